#!/usr/bin/env bash
# Compiles the core, with every application, for a microcontroller and for WebAssembly.
# It uses rustup's targets where they are installed, and otherwise builds `core` and `alloc` with Debian's
# rustc-web, cargo-web and rust-web-src.
set -euo pipefail
cd "$(dirname "$0")/no-std"

for target in thumbv7em-none-eabihf wasm32-unknown-unknown; do
    build=(build --locked --target "$target" --target-dir ../../target/cross)
    if [[ -d $(rustc --print sysroot)/lib/rustlib/$target ]]; then
        cargo "${build[@]}"
    elif [[ -d $(/usr/bin/rustc --print sysroot 2>/dev/null)/lib/rustlib/src/rust/library ]]; then
        RUSTC=/usr/bin/rustc RUSTC_BOOTSTRAP=1 /usr/bin/cargo "${build[@]}" -Zbuild-std=core,alloc
    else
        echo "run 'rustup target add $target', or install rustc-web, cargo-web and rust-web-src" >&2
        exit 1
    fi
done
