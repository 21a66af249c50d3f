#!/usr/bin/env bash
# Builds the command as it was released, from this repository's history, and prints the binary's path.
# The tests in cli/tests/cli/released.rs run it beside today's.
set -euo pipefail
cd "$(dirname "$0")/.."

readonly RELEASE=c26575c
folder=$PWD/target/released-$RELEASE

if [[ ! -d $folder/source ]]; then
    if ! git cat-file -e "$RELEASE^{commit}" 2>/dev/null; then
        echo "released.sh: this clone lacks commit $RELEASE; run \`git fetch --unshallow\`" >&2
        exit 1
    fi
    mkdir -p "$folder"
    unpacked=$(mktemp -d "$folder/unpacking.XXXXXX")
    git archive "$RELEASE" | tar -x -C "$unpacked"
    mv -T "$unpacked" "$folder/source"
fi

# Only the cryptography is optimised, which makes the build several times shorter.
settings=(--config profile.dev.opt-level=0 --config profile.dev.debug=false
    --config 'profile.dev.package."*".opt-level=0')
for package in curve25519-dalek ring sha2; do
    settings+=(--config "profile.dev.package.$package.opt-level=2")
done
cargo build --quiet --locked "${settings[@]}" --manifest-path "$folder/source/cli/Cargo.toml" --target-dir "$folder/build"
echo "$folder/build/debug/relaygrid"
