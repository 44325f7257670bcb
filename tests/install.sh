#!/usr/bin/env bash
# Installs the last commit as a user would, outside the checkout: from a git URL, and from the packaged crates. Then
# builds the example in a crate of its own. This is three builds, so CI runs only `tests/install.sh --packages`,
# which checks that each package has every file that its code names.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

cargo package --quiet --workspace --exclude quire-harness --no-verify --allow-dirty --target-dir "$scratch"
for crate in "$scratch"/package/*.crate; do
    tar -xzf "$crate" -C "$scratch"
done
for package in "$scratch"/quire*; do
    # This follows every `mod`, and fails at one that has no file.
    (cd "$package" && cargo fmt --check -- --config-path "$OLDPWD/rustfmt.toml")
    { grep -rHoP --include='*.rs' 'include_(str|bytes)!\("\K[^"]+' "$package" || true; } |
        while IFS=: read -r source included; do
            test -f "$(dirname "$source")/$included" || { echo "$source lacks $included" >&2; exit 1; }
        done
done
[ "${1:-}" != --packages ] || exit 0

repository=$PWD
cd "$scratch"
export CARGO_TARGET_DIR=$scratch/target
try() {
    test "$("$1/bin/quire" demo -qAt -c "SELECT count(*) FROM quire.nodes WHERE state = 'up'")" = 3
}

cargo install --debug --locked --git "file://$repository" --root from-git
try from-git

# These stand in for the registry.
patches=()
for package in quire*; do
    patches+=(--config "patch.crates-io.${package%-*}.path='$scratch/$package'")
done
cargo install --debug "${patches[@]}" --path quiredb-* --root from-crates
try from-crates

cargo new --quiet --vcs none user
cp quiredb-*/examples/bank.rs user/src/main.rs
echo 'quiredb = "*"' >>user/Cargo.toml
test "$(cargo run "${patches[@]}" --manifest-path user/Cargo.toml)" = $'Ada has 900\nGrace has 1100'
echo 'Quire installs from git and from its packages, and can be depended on.'
