#!/usr/bin/env bash
# The tests that need other programs: PostgreSQL, its tools, and a firewall. It installs them with
# apt where they are missing.
set -euo pipefail
cd "$(dirname "$0")/.."
export PATH="$PATH:/usr/sbin:/sbin"

has_postgres() { compgen -G '/usr/lib/postgresql/*/bin/initdb' >/dev/null; }
if ! has_postgres || ! command -v nft >/dev/null || ! command -v ip >/dev/null; then
    sudo=()
    [ "$(id -u)" = 0 ] || sudo=(sudo)
    "${sudo[@]}" apt-get update
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y postgresql nftables iproute2
fi
PATH="$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1):$PATH"

# The build comes first, since the namespace has no way out to fetch crates.
cargo test --locked --test external --no-run
tests/isolated.sh cargo test --locked --offline --test external -- "$@"
