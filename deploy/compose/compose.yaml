# docker compose up -d --build: Postgres, Kamailio and two replicas. docs/deployment.md goes on from there.

x-confined: &confined
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-bases: &bases
  DEBIAN_IMAGE: ${DEBIAN_IMAGE:-debian:bookworm-slim}

services:
  mcalert:
    <<: *confined
    image: ${MCALERT_IMAGE:-mcalert}
    build:
      context: ../..
      dockerfile: deploy/image/Dockerfile
      args:
        <<: *bases
        RUST_IMAGE: ${RUST_IMAGE:-rust:1-slim-bookworm}
        BINARY: ${BINARY:-}
        PROFILE: ${PROFILE:-release}
    deploy:
      replicas: ${REPLICAS:-2}
    restart: unless-stopped
    stop_grace_period: 15s
    environment:
      MCALERT_DOMAIN: ${DOMAIN:-mc.example.org}
      MCALERT_DATABASE__URL_FILE: /secrets/database-url
      MCALERT_ADMIN__TOKEN_FILE: /secrets/admin-token
      MCALERT_AUTH__ISSUER: ${ISSUER:-https://trial.invalid}
      # The trial keys count only while no identity server is named.
      MCALERT_AUTH__JWKS_URL: ${JWKS_URL:-}
      MCALERT_SIP__OUTBOUND: sip:${SERVER_NET:-172.29.51}.254:6060;transport=tcp;lr
      MCALERT_SIP__TRUSTED_PEERS: ${SERVER_NET:-172.29.51}.254/32
      # Passed on when they are set, for a slow machine.
      MCALERT_DATABASE__DEADLINE:
      MCALERT_DELIVERY__LEASE:
    command: [serve, --config, /secrets/mcalert.toml]
    volumes: ["secrets:/secrets:ro"]
    networks: [admin, servers, database]
    ports: ["127.0.0.1:${ADMIN_PORTS:-8080-8089}:8080"]
    depends_on:
      postgres: {condition: service_healthy}

  kamailio:
    <<: *confined
    build: {context: .., dockerfile: compose/Dockerfile, target: kamailio, args: *bases}
    restart: unless-stopped
    init: true
    environment:
      MC_DOMAIN: ${DOMAIN:-mc.example.org}
      IMS_DOMAIN: ${IMS_DOMAIN:-}
      CLIENT_ADDRESS: ${CLIENT_NET:-172.29.50}.254:5060
      SERVER_ADDRESS: ${SERVER_NET:-172.29.51}.254:6060
      SERVER_NETWORK: ${SERVER_NET:-172.29.51}.0/24
      REPLICA_HOST: mcalert
      # "open" lets whoever reaches the port register as any user. "digest" reads /etc/kamailio/subscribers.
      REGISTRATION: ${REGISTRATION:-open}
    tmpfs: ["/run/kamailio:mode=1777"]
    networks:
      clients: {ipv4_address: "${CLIENT_NET:-172.29.50}.254"}
      servers: {ipv4_address: "${SERVER_NET:-172.29.51}.254"}
    ports: ["127.0.0.1:${SIP_PORT:-5060}:5060/udp", "127.0.0.1:${SIP_PORT:-5060}:5060/tcp"]

  postgres:
    <<: *confined
    build: {context: .., dockerfile: compose/Dockerfile, target: postgres, args: *bases}
    restart: unless-stopped
    shm_size: 256m
    tmpfs: ["/run/postgresql:mode=1777"]
    volumes: ["data:/var/lib/postgresql", "secrets:/secrets:ro"]
    networks: [database]
    depends_on:
      setup: {condition: service_completed_successfully}

  # Makes the secrets and the trial tokens that are missing, and ends.
  setup:
    <<: *confined
    build: {context: .., dockerfile: compose/Dockerfile, target: setup, args: *bases}
    environment:
      DOMAIN: ${DOMAIN:-mc.example.org}
    volumes: ["secrets:/secrets", "trial:/trial"]
    network_mode: none

  # docker compose run --rm client --user sip:alice@mc.example.org --token-file /trial/alice
  client:
    <<: *confined
    image: ${MCALERT_IMAGE:-mcalert}
    profiles: [client]
    entrypoint: [mcalert, client, --core, "tcp:${CLIENT_NET:-172.29.50}.254:5060"]
    healthcheck: {disable: true}
    volumes: ["trial:/trial:ro"]
    networks: [clients]

networks:
  clients:
    ipam: {config: [{subnet: "${CLIENT_NET:-172.29.50}.0/24"}]}
  servers:
    internal: true
    ipam: {config: [{subnet: "${SERVER_NET:-172.29.51}.0/24"}]}
  database:
    internal: true
  admin: {}

volumes:
  data: {}
  secrets: {}
  trial: {}
