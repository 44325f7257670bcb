#!/usr/bin/env bash
# The tests that need other programs: PostgreSQL, its tools, a firewall, a browser, and clients in Python,
# JavaScript and Java. It installs what is missing, with apt, pip and npm.
set -euo pipefail
cd "$(dirname "$0")/.."
export PATH="$PATH:/usr/sbin:/sbin"

missing=()
compgen -G '/usr/lib/postgresql/*/bin/initdb' >/dev/null || missing+=(postgresql)
python3 -c 'import ensurepip' 2>/dev/null || missing+=(python3-venv)
[ -e /usr/share/java/postgresql.jar ] || missing+=(libpostgresql-jdbc-java)
for pair in nft:nftables ip:iproute2 strace:strace npm:npm javac:default-jdk-headless chromium:chromium curl:curl \
    openssl:openssl; do
    command -v "${pair%:*}" >/dev/null || missing+=("${pair#*:}")
done
if [ ${#missing[@]} != 0 ]; then
    sudo=()
    [ "$(id -u)" = 0 ] || sudo=(sudo)
    "${sudo[@]}" apt-get update
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y "${missing[@]}"
fi
PATH="$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1):$PATH"

python="$PWD/target/python"
if ! cmp -s tests/external/requirements.txt "$python/requirements.txt"; then
    python3 -m venv --clear "$python"
    "$python/bin/pip" install --quiet --requirement tests/external/requirements.txt
    cp tests/external/requirements.txt "$python"
fi
PATH="$python/bin:$PATH"

scripts=tests/external
if ! cmp -s "$scripts/package-lock.json" "$scripts/node_modules/installed.json"; then
    npm ci --prefix "$scripts" --no-audit --no-fund
    cp "$scripts/package-lock.json" "$scripts/node_modules/installed.json"
fi

# The build comes first, since the namespace has no way out to fetch crates.
cargo test --locked --test external --no-run
tests/isolated.sh cargo test --locked --offline --test external -- "$@"
