#!/usr/bin/env bash
# The tests that need other programs: PostgreSQL, its tools, a firewall, and Python with some clients. It
# installs what is missing, with apt and pip.
set -euo pipefail
cd "$(dirname "$0")/.."
export PATH="$PATH:/usr/sbin:/sbin"

has_postgres() { compgen -G '/usr/lib/postgresql/*/bin/initdb' >/dev/null; }
if ! has_postgres || ! command -v nft >/dev/null || ! command -v ip >/dev/null ||
    ! command -v strace >/dev/null || ! python3 -c 'import ensurepip' 2>/dev/null; then
    sudo=()
    [ "$(id -u)" = 0 ] || sudo=(sudo)
    "${sudo[@]}" apt-get update
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y postgresql nftables iproute2 python3-venv strace
fi
PATH="$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1):$PATH"

python="$PWD/target/python"
if ! cmp -s tests/external/requirements.txt "$python/requirements.txt"; then
    python3 -m venv --clear "$python"
    "$python/bin/pip" install --quiet --requirement tests/external/requirements.txt
    cp tests/external/requirements.txt "$python"
fi
PATH="$python/bin:$PATH"

# The build comes first, since the namespace has no way out to fetch crates.
cargo test --locked --test external --no-run
tests/isolated.sh cargo test --locked --offline --test external -- "$@"
