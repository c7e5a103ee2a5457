#!/bin/bash
# A script on a blind cluster:  sbatch deploy/slurm/train.sbatch train.py ARGS
#
# Plain `srun python train.py` also works, since rank 0 then starts a coordinator. This recipe
# starts its own, in order to give it options. Make the secret first, in a folder that all hosts
# share: consensus keygen cluster.secret
#
#SBATCH --job-name=train
#SBATCH --ntasks=4
#SBATCH --no-kill
set -euo pipefail

export CONSENSUS_SECRET_FILE=${CONSENSUS_SECRET_FILE:-$PWD/cluster.secret}
port=$((20000 + SLURM_JOB_ID % 10000))

consensus-coordinator --blind --bind "0.0.0.0:$port" --nodes "$SLURM_NTASKS" \
    --on-loss continue --join-timeout 600 &
coordinator=$!

# --wait=0 and --kill-on-bad-exit=0 let the others go on when one task dies, and --no-kill when
# a whole host does. The job still ends with the first host, on which this script runs.
CONSENSUS_COORDINATOR=$(hostname):$port srun --no-kill --wait=0 --kill-on-bad-exit=0 python "$@"
wait "$coordinator"
