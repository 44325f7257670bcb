#!/usr/bin/env bash
# Runs a command in a network namespace of its own, where tests may add firewall rules.
set -euo pipefail
export PATH="$PATH:/usr/sbin:/sbin" QUIRE_OWN_NETWORK=1
as_root=()
[ "$(id -u)" = 0 ] || as_root=(--map-current-user --keep-caps)
exec unshare --net "${as_root[@]}" bash -c 'ip link set lo up && exec "$@"' isolated "$@"
