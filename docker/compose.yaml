# Two relays in front of a three-node JetStream cluster. docs/deploy.md says how to fill ./secrets first.
name: conclave

x-relay: &relay
  build:
    context: ..
    dockerfile: docker/Dockerfile
  # The owner of ./secrets, whose keys nobody else can read.
  user: ${CONCLAVE_USER:-1000:1000}
  environment:
    CONCLAVE_RELAY_NATS: nats://nats-1:4222,nats://nats-2:4222,nats://nats-3:4222?replicas=3
    CONCLAVE_RELAY_TLS_CERT: /secrets/relay.crt
    CONCLAVE_RELAY_TLS_KEY: /secrets/relay.key
    CONCLAVE_RELAY_API_KEYS: /secrets/keys.txt
  # The folder is mounted, not its files, so that a replaced file is seen.
  volumes: ["./secrets:/secrets:ro"]
  networks: [outside, inside]
  depends_on:
    nats-1: { condition: service_healthy }
    nats-2: { condition: service_healthy }
    nats-3: { condition: service_healthy }
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  ulimits:
    nofile: 65536
  restart: unless-stopped

x-nats: &nats
  image: nats:2.10-alpine
  command: ["nats-server", "-c", "/etc/nats/conclave.conf"]
  networks: [inside]
  healthcheck:
    test: ["CMD", "wget", "-q", "-O", "/dev/null", "http://127.0.0.1:8222/healthz"]
    interval: 2s
    start_period: 60s
  restart: unless-stopped

services:
  relay-1:
    <<: *relay
    ports: ["46380:46380"]
  relay-2:
    <<: *relay
    ports: ["46390:46380"]
  nats-1:
    <<: *nats
    environment: { NATS_NAME: nats-1 }
    volumes: ["./nats.conf:/etc/nats/conclave.conf:ro", "nats-1:/data"]
  nats-2:
    <<: *nats
    environment: { NATS_NAME: nats-2 }
    volumes: ["./nats.conf:/etc/nats/conclave.conf:ro", "nats-2:/data"]
  nats-3:
    <<: *nats
    environment: { NATS_NAME: nats-3 }
    volumes: ["./nats.conf:/etc/nats/conclave.conf:ro", "nats-3:/data"]

networks:
  outside: {}
  inside: { internal: true }

volumes:
  nats-1: {}
  nats-2: {}
  nats-3: {}
