# A server, a proxy, a primary and two standbys. Run `make deb` first.
# It is for trying mlcache: nothing has a password or TLS, so the network is closed and no port is published.

x-build: &build
  context: ..
  dockerfile: docker/Dockerfile
  args:
    BASE: ${BASE:-debian:bookworm-slim}

x-often: &often
  interval: 2s
  timeout: 5s
  retries: 5
  start_period: 60s

x-postgres: &postgres
  image: mlcache-postgres
  build: {<<: *build, target: postgres}
  # Small, and without the OS cache, so that a small benchmark reaches the tier.
  command: sh -c 'exec start-postgres -c cluster_name=$$NAME -c shared_buffers=32MB -c mlcache.os_cache=bypass'
  volumes: [socket:/run/mlcache]
  healthcheck:
    <<: *often
    test: [CMD, pg_isready, --host, 127.0.0.1]

x-standby: &standby
  <<: *postgres
  depends_on:
    primary: {condition: service_healthy}

services:
  # `--scale server=3` makes three, and the proxy finds them all under this name.
  server:
    image: mlcache
    build: {<<: *build, target: cache}
    command: mlcache-server --listen 0.0.0.0:7432 --insecure --memory 512MB --metrics 0.0.0.0:9432
    healthcheck:
      <<: *often
      test: [CMD, mlcache, status]

  proxy:
    image: mlcache
    build: {<<: *build, target: cache}
    command: mlcache-proxy --server server:7432 --metrics 0.0.0.0:9433
    volumes: [socket:/run/mlcache]
    depends_on:
      server: {condition: service_healthy}
    healthcheck:
      <<: *often
      test: [CMD, mlcache, status, --socket, /run/mlcache/proxy.sock]

  primary:
    <<: *postgres
    environment: {NAME: primary}
    depends_on:
      proxy: {condition: service_healthy}

  standby-1:
    <<: *standby
    environment: {NAME: standby-1, PRIMARY: primary}

  standby-2:
    <<: *standby
    environment: {NAME: standby-2, PRIMARY: primary}

volumes:
  socket:

networks:
  default:
    internal: true
