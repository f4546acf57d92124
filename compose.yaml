# Set the four passwords in .env, in letters and digits. docs/operations.md has the commands.
x-logins: &logins
  ROWFENCE_API_URL: postgres://portal_api:${API_PASSWORD:?}@db/portal
  ROWFENCE_AUTH_URL: postgres://portal_auth:${AUTH_PASSWORD:?}@db/portal

services:
  db:
    image: postgres:18
    environment:
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
    configs:
      - { source: database, target: /docker-entrypoint-initdb.d/portal.sql }
    volumes: ["data:/var/lib/postgresql"]
    healthcheck: { test: pg_isready --host 127.0.0.1, interval: 2s, retries: 30 }

  migrate:
    build: .
    entrypoint: [sh, -c, rowfence migrate && rowfence setup]
    environment:
      <<: *logins
      ROWFENCE_MIGRATE_URL: postgres://portal_migrate:${MIGRATE_PASSWORD:?}@db/portal
    depends_on:
      db: { condition: service_healthy }

  server:
    build: .
    environment:
      <<: *logins
      ROWFENCE_PUBLIC_URL: http://localhost:8080
      ROWFENCE_SECRET_KEY: ${SECRET_KEY:-}
    ports: ["127.0.0.1:8080:8080"]
    stop_grace_period: 25s
    depends_on:
      migrate: { condition: service_completed_successfully }

configs:
  database:
    content: |
      create role portal_migrate login createrole password '${MIGRATE_PASSWORD:?}';
      create database portal owner portal_migrate;

volumes:
  data:
