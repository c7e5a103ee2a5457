# A coordinator and a container for each node:
#
#   NODES=8 PROTOCOL=flow TOPOLOGY=grid Q=1000 docker compose up
#
# FOLDER holds your own files, and OPTIONS takes any option of `consensus run`:
#
#   FOLDER=./lab NODES=6 PROTOCOL=mine.py:step OPTIONS="--data data.npz --rounds 300" docker compose up
#
# To watch it at http://localhost:8780, slow it down and add the dashboard:
#
#   NODES=8 PACE=0.2 docker compose --profile dashboard up
#
# The record goes to a new folder under runs/. Files in examples/ are also at /examples.

x-image: &image
  build:
    context: .
    args:
      BASE_IMAGE: ${BASE_IMAGE:-python:3.13-slim}
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  read_only: true
  tmpfs: [/tmp]

services:
  # Makes the secret on the first start, and then exits. Docker creates runs/ as root, so this step
  # starts as root, with no network, to hand that folder to the coordinator and the checkout's group.
  setup:
    <<: *image
    user: "0:0"
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER, FSETID]
    network_mode: none
    volumes:
      - secret:/secret
      - ./runs:/runs
      - ./examples:/examples:ro
    command:
      - sh
      - -ec
      - |
        [ -s /secret/key ] || consensus keygen /secret/key >/dev/null
        chown 10001:10001 /secret/key
        chown "10001:$$(stat -c %g /examples)" /runs
        chmod 2775 /runs

  coordinator:
    <<: *image
    depends_on: &after-setup
      setup: {condition: service_completed_successfully}
    volumes:
      - secret:/secret:ro
      - ./runs:/runs
      - ./examples:/examples:ro
      - ${FOLDER:-./examples}:/folder:ro
    working_dir: /folder
    # An empty variable leaves its option at the default.
    environment:
      CONSENSUS_BIND: 0.0.0.0:5555
      CONSENSUS_SECRET_FILE: /secret/key
      CONSENSUS_NODES: ${NODES:-4}
      CONSENSUS_PROTOCOL: ${PROTOCOL:-}
      CONSENSUS_TOPOLOGY: ${TOPOLOGY:-}
      CONSENSUS_Q: ${Q:-}
      CONSENSUS_VALUES: ${VALUES:-}
      CONSENSUS_SCHEDULE: ${SCHEDULE:-}
      CONSENSUS_PACE: ${PACE:-}
      CONSENSUS_TIMEOUT: ${TIMEOUT:-}
      CONSENSUS_ON_LOSS: ${ON_LOSS:-}
      OPTIONS: ${OPTIONS:-}
    # OPTIONS is split into words as a shell would split it, but nothing in it is run or expanded.
    command:
      - python3
      - -Pc
      - |
        import os, shlex, time
        os.umask(0o002)
        out = time.strftime("/runs/%Y-%m-%d-%H%M%S", time.gmtime())
        words = ["consensus-coordinator", "--out", out, *shlex.split(os.environ["OPTIONS"])]
        os.execvp(words[0], words)

  # A replica cannot learn its number, so the coordinator hands out names, values and data.
  node:
    <<: *image
    depends_on: *after-setup
    deploy:
      replicas: ${NODES:-4}
    volumes:
      - secret:/secret:ro
      - ./examples:/examples:ro
      - ${FOLDER:-./examples}:/folder:ro
    working_dir: /folder
    environment:
      CONSENSUS_COORDINATOR: coordinator:5555
      CONSENSUS_SECRET_FILE: /secret/key
      CONSENSUS_PROTOCOL: ${PROTOCOL:-}
      OPTIONS: ${OPTIONS:-}
    # Of OPTIONS, a node takes only those that it must share with the coordinator.
    command:
      - python3
      - -Pc
      - |
        import argparse, os, shlex
        parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
        parser.add_argument("--protocol")
        parser.add_argument("--cluster")
        shared = vars(parser.parse_known_args(shlex.split(os.environ["OPTIONS"]))[0])
        words = ["consensus-node", *(f"--{name}={text}" for name, text in shared.items() if text)]
        os.execvp(words[0], words)

  # It keeps the run's last picture until you stop it.
  dashboard:
    <<: *image
    profiles: [dashboard]
    depends_on: *after-setup
    networks: [default, published]
    ports: ["127.0.0.1:${DASHBOARD_PORT:-8780}:8780"]
    volumes:
      - secret:/secret:ro
    command: [consensus, dashboard, "coordinator:5555", --bind, "0.0.0.0:8780", --secret-file, /secret/key]

networks:
  default:
    internal: true
  published: # Docker publishes no port of an internal network

volumes:
  secret:
