# A mesh that grows and shrinks while it runs:
#
#   docker compose -f docker-compose.mesh.yml up -d --scale sensor=8
#   docker compose -f docker-compose.mesh.yml logs -f
#
# Each sensor's reading is a random whole number from 15 to 25.

services:
  setup:
    extends: {file: docker-compose.yml, service: setup}

  sensor:
    build:
      context: .
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.13-slim}
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    read_only: true
    depends_on:
      setup: {condition: service_completed_successfully}
    volumes:
      - secret:/secret:ro
    environment:
      CONSENSUS_SECRET_FILE: /secret/key
    # The service's name stands for all its containers, so no sensor is special.
    command:
      - sh
      - -c
      - |
        reading=$$(shuf -i 15-25 -n 1); echo "reading $$reading" >&2
        exec consensus-node --mesh --bind :7001 --join sensor:7001 --name "$$(hostname)" \
            --value "$$reading" --json

networks:
  default:
    internal: true

volumes:
  secret:
