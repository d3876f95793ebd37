# docker compose up -d
# docker compose exec -T proxy cat /var/lib/tsig-proxy/updater.key > updater.key
# dig @127.0.0.1 -p 5300 -k updater.key example.test AXFR
x-hardened: &hardened
  user: "65532:65532"
  read_only: true
  cap_drop: [ALL]
  security_opt: [no-new-privileges:true]

services:
  # Makes the keys and copies the zone, the first time.
  init:
    <<: *hardened
    build: &build {context: ../.., dockerfile: deploy/Dockerfile}
    entrypoint: [sh, -ec]
    command:
      - |
        cd /var/lib/tsig-proxy
        for key in updater proxy-to-bind; do [ -s $$key.key ] || tsig-proxy keygen $$key --out $$key.key; done
        [ -s example.zone ] || cat /config/example.zone >example.zone
    volumes: &volumes ["./config:/config:ro", "data:/var/lib/tsig-proxy"]

  # Holds the loopback that the other two share, so that either can restart alone.
  network:
    <<: *hardened
    build: *build
    init: true
    entrypoint: [sleep]
    command: [infinity]
    ports: ["127.0.0.1:5300:5300/udp", "127.0.0.1:5300:5300/tcp", "127.0.0.1:9530:9530"]
    restart: unless-stopped

  proxy:
    <<: *hardened
    build: *build
    command: [run, --config, /config/tsig-proxy.toml]
    volumes: *volumes
    network_mode: service:network
    restart: unless-stopped
    depends_on:
      init: {condition: service_completed_successfully}

  bind:
    <<: *hardened
    image: internetsystemsconsortium/bind9:9.18
    entrypoint: [/usr/sbin/named]
    command: [-g, -c, /config/named.conf]
    volumes: *volumes
    network_mode: service:network
    restart: unless-stopped
    depends_on:
      init: {condition: service_completed_successfully}

volumes:
  data:
