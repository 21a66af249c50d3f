#!/usr/bin/env bash
# Sends 1 GiB to four processes on loopback, and prints the time and each one's peak memory. Needs Linux.
#
#   large-file.sh PATH-TO-RELAYGRID
set -euo pipefail

binary=$1 folder=$(mktemp -d) pids=()
trap 'kill "${pids[@]}"; wait; rm -r "$folder"' EXIT
head -c 1G /dev/urandom >"$folder/large"

start() {
    "$binary" file "${@:2}" --json --listen 127.0.0.1:0 >"$folder/$1.log" 2>/dev/null &
    pids+=($!)
}

# await LOG TEXT
await() {
    for _ in {1..6000}; do
        if grep -qs "$2" "$folder/$1.log"; then return; fi
        sleep 0.1
    done
    echo "$1 never printed $2" >&2
    exit 1
}

start 1 receive large "$folder/1"
await 1 listening
portal=$(sed -n '1s/.*"addr":"\([^"]*\)".*/\1/p' "$folder/1.log")
for i in 2 3 4; do start "$i" receive large "$folder/$i" --portal "$portal"; done
SECONDS=0
start sender send large "$folder/large" --portal "$portal"
await sender '"count":4'
echo "four processes held it after $SECONDS s"
for pid in "${pids[@]}"; do grep VmHWM "/proc/$pid/status"; done
for i in 1 2 3 4; do cmp "$folder/large" "$folder/$i/large"; done
