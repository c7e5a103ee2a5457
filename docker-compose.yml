# A coordinator and a container for each node:
#
#   NODES=8 PROTOCOL=flow TOPOLOGY=grid Q=1000 docker compose up
#
# The record goes to a new folder under runs/. Files in examples/ are at /examples.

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
    environment:
      CONSENSUS_BIND: 0.0.0.0:5555
      CONSENSUS_SECRET_FILE: /secret/key
      CONSENSUS_NODES: ${NODES:-4}
      CONSENSUS_PROTOCOL: ${PROTOCOL:-synchronous}
      CONSENSUS_TOPOLOGY: ${TOPOLOGY:-ring}
      CONSENSUS_Q: ${Q:-1000000}
      CONSENSUS_VALUES: ${VALUES:-ramp}
      CONSENSUS_SCHEDULE: ${SCHEDULE:-static}
      CONSENSUS_PACE: ${PACE:-0}
      CONSENSUS_TIMEOUT: ${TIMEOUT:-60}
      CONSENSUS_ON_LOSS: ${ON_LOSS:-abort}
    command:
      - sh
      - -c
      - umask 002; exec consensus-coordinator --out "/runs/$$(date -u +%Y-%m-%d-%H%M%S)"

  # A replica cannot learn its number, so the coordinator hands out names and values.
  node:
    <<: *image
    depends_on: *after-setup
    deploy:
      replicas: ${NODES:-4}
    volumes:
      - secret:/secret:ro
    environment:
      CONSENSUS_COORDINATOR: coordinator:5555
      CONSENSUS_SECRET_FILE: /secret/key
    command: [consensus-node]

networks:
  default:
    internal: true

volumes:
  secret:
