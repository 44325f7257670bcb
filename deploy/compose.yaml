# Three nodes on one host. Keep the two secrets: the same ones are needed at every start.
#
#   (umask 077; printf 'QUIRE_PASSWORD=%s\nCLUSTER_SECRET=%s\n' $(openssl rand -hex 16) $(openssl rand -hex 32) > .env)
#   docker compose up --wait
#
# Clients connect at 127.0.0.1, ports 5441 to 5443. The status page is at ports 8441 to 8443.
name: quire

x-node: &node
  build: { context: .., dockerfile: deploy/Dockerfile }
  restart: unless-stopped
  stop_grace_period: 45s
  cap_drop: [ALL]
  secrets:
    - { source: password, uid: "5433", mode: 0400 }
    - { source: cluster-secret, uid: "5433", mode: 0400 }

x-environment: &environment
  QUIRE_PASSWORD_FILE: /run/secrets/password
  QUIRE_CLUSTER_SECRET_FILE: /run/secrets/cluster-secret
  # n1 founds the cluster, since this is its own address. Before replacing its volume, make this n2's.
  QUIRE_JOIN: 172.28.54.11:7433

services:
  n1:
    <<: *node
    environment: { <<: *environment, QUIRE_NODE: n1, QUIRE_PEER_LISTEN: "172.28.54.11:7433" }
    networks: { peers: { ipv4_address: 172.28.54.11 } }
    ports: ["127.0.0.1:5441:5433", "127.0.0.1:8441:8433"]
    volumes: ["n1:/var/lib/quire"]
  n2:
    <<: *node
    environment: { <<: *environment, QUIRE_NODE: n2, QUIRE_PEER_LISTEN: "172.28.54.12:7433" }
    networks: { peers: { ipv4_address: 172.28.54.12 } }
    ports: ["127.0.0.1:5442:5433", "127.0.0.1:8442:8433"]
    volumes: ["n2:/var/lib/quire"]
  n3:
    <<: *node
    environment: { <<: *environment, QUIRE_NODE: n3, QUIRE_PEER_LISTEN: "172.28.54.13:7433" }
    networks: { peers: { ipv4_address: 172.28.54.13 } }
    ports: ["127.0.0.1:5443:5433", "127.0.0.1:8443:8433"]
    volumes: ["n3:/var/lib/quire"]

networks:
  peers:
    ipam: { config: [{ subnet: 172.28.54.0/24 }] }

secrets:
  password: { environment: QUIRE_PASSWORD }
  cluster-secret: { environment: CLUSTER_SECRET }

volumes: { n1: {}, n2: {}, n3: {} }
