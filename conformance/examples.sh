#!/usr/bin/env bash
# Runs every example on loopback, and plays the game in tmux.
set -euo pipefail
cd "$(dirname "$0")/.."
# `cargo test` makes no program of an example that has tests. With `--tests`, the rest of its build is reused.
cargo build --locked --workspace --tests --examples
bin=$PWD/target/debug/examples
cd "$(mktemp -d)"
started=()
tmux() { command tmux -S "$PWD/tmux" "$@"; }
trap 'kill "${started[@]}" 2>/dev/null; tmux kill-server 2>/dev/null; rm -rf "$PWD"' EXIT

# Waits for a command's output to have a text.
sees() {
    for _ in $(seq 600); do
        grep -qF -- "$1" <<<"$("${@:2}")" && return
        sleep 0.1
    done
    "${@:2}" || true
    echo "never saw: $1" >&2
    return 1
}

sees 'e2-e4' timeout 60 "$bin/bridge"
sees 'seed 3' timeout 60 "$bin/counter"

"$bin/own_shell" 127.0.0.1:4100 >heard &
started+=($!)
for chat in chat chat_mio chat_async_std; do
    echo "hello from $chat" | timeout 60 "$bin/$chat" 127.0.0.1:0 127.0.0.1:4100 >/dev/null 2>&1
    sees "\"hello from $chat\"" cat heard
done

open() { tmux new-session -d -s "$1" "'$bin/arena' $2; sleep 300"; }
open host 'host arena.txt'
sees Playing tmux capture-pane -pt host
open player 'play arena.txt'
open cheat 'play arena.txt --cheat'
open spectator 'watch arena.txt'
sees Playing tmux capture-pane -pt player
sees Playing tmux capture-pane -pt cheat
# The first coin is nine squares from the left and three from the top.
tmux send-keys -t player -N 40 Left
tmux send-keys -t player -N 12 Up
tmux send-keys -t player -N 9 Right
tmux send-keys -t player -N 3 Down
sees 'takes a coin' tmux capture-pane -pt spectator
# One jump might happen to be a single step.
tmux send-keys -t cheat Up Up
for screen in host player spectator; do sees 'is convicted' tmux capture-pane -pt $screen; done
sees 'will not let this key in' tmux capture-pane -pt cheat
tmux capture-pane -pt spectator
