#!/bin/bash
# Every task keeps the mean load of the job's hosts, until the job ends:
#
#   consensus keygen cluster.secret; sbatch deploy/slurm/mesh.sbatch
#
#SBATCH --job-name=mesh
#SBATCH --ntasks=4
#SBATCH --no-kill
set -euo pipefail

export CONSENSUS_SECRET_FILE=${CONSENSUS_SECRET_FILE:-$PWD/cluster.secret}
export FIRST_PORT=$((20000 + SLURM_JOB_ID % 100 * 100))
# All join the first task of the first three hosts.
CONSENSUS_JOIN=$(scontrol show hostnames | head -n 3 | sed "s/$/:$FIRST_PORT/")
export CONSENSUS_JOIN

# --no-kill keeps the job when a host other than the first fails.
srun --label --no-kill --wait=0 --kill-on-bad-exit=0 bash -c '
    while cut -d " " -f 1 /proc/loadavg; do sleep 5; done |
        consensus-node --mesh --name "$SLURM_PROCID" --bind ":$((FIRST_PORT + SLURM_LOCALID))" --value -'
