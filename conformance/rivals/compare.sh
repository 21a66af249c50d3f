#!/usr/bin/env bash
# Runs the rivals and `relaygrid bench` in turn, each in a network namespace of its own, and prints the ratios.
# It needs Linux, root, `ip` and `jq`. usage: compare.sh [ROUNDS [ONLY]], as in compare.sh 5 'Hz (iroh|tokio)'
set -euo pipefail
cd "$(dirname "$0")/../.."
rivals=${RIVALS:-target/rivals/release/rivals} relaygrid=${RELAYGRID:-target/release/relaygrid}
[[ -v RIVALS ]] || cargo build --release --locked --manifest-path conformance/rivals/Cargo.toml --target-dir target/rivals
[[ -v RELAYGRID ]] || cargo build --release --locked
runs=$(mktemp) only=${2:-.}
trap 'rm -f "$runs"' EXIT

# LOAD SYSTEM MESSAGES OPTION...
# With `loss` set, every packet also takes 40 ms, and so many in a hundred are lost.
run() {
    local load=$1 system=$2 messages=$3 command line figures
    shift 3
    [[ "$load $system" =~ $only ]] || return 0
    case $system in
        tokio | mio) command=("$relaygrid" bench --runtime "$system") ;;
        realtime) command=("$relaygrid" bench --realtime) ;;
        iroh-signed) command=("$rivals" iroh-gossip --sign) ;;
        iroh-unsigned) command=("$rivals" iroh-gossip) ;;
        gossipsub | zenoh) command=("$rivals" "$system") ;;
    esac
    line=(unshare -n sh -c 'ip link set lo up && exec "$@"' sh)
    [[ -z ${loss:-} ]] || line=(conformance/wan/run 40 "$loss")
    # Under loss, a rival's nodes sometimes fail to find each other in time.
    for attempt in 1 2 3; do
        figures=$(timeout 180 "${line[@]}" "${command[@]}" --nodes "${nodes:-16}" --messages "$messages" "$@") && break
        echo "$load $system: attempt $attempt failed" >&2
        ((attempt < 3)) || return 1
    done
    jq -c --arg load "$load" --arg system "$system" --arg options "$*" --argjson round "$round" \
        '. + {$load, $system, $options, $round}' <<<"$figures" | tee -a "$runs" >&2
}

lossy() {
    for percent in 1 5; do
        for system in realtime tokio zenoh gossipsub iroh-unsigned; do
            loss=$percent nodes=8 run "8 players at $percent% loss" "$system" 4800 --size 64 --senders 8 --rate 480
        done
    done
    for system in tokio zenoh iroh-unsigned; do
        loss=1 nodes=2 run "2 nodes at 1% loss" "$system" 3000 --size 1024 --window 256
    done
}

# LOAD SIZE, then the messages for us and Zenoh, for iroh-gossip and for gossipsub.
saturated() {
    # Above a window of 256, iroh-gossip loses messages.
    run "$1" iroh-unsigned "$4" --size "$2" --window 256
    for window in 4096 16384; do run "$1" tokio "$3" --size "$2" --window "$window"; done
    for window in 4096 16384; do
        for system in mio zenoh; do run "$1" "$system" "$3" --size "$2" --window "$window"; done
    done
    run "$1 at window 128" tokio "$3" --size "$2" --window 128
    run "$1 at window 128" iroh-unsigned "$4" --size "$2" --window 128
    run "$1 at window 128" gossipsub "$5" --size "$2" --window 128
}

# LOAD MESSAGES OPTION...
paced() {
    for system in iroh-signed tokio iroh-unsigned mio realtime zenoh gossipsub; do run "$1" "$system" "${@:2}" --size 64; done
}

for round in $(seq "${1:-3}"); do
    lossy
    saturated "64 B" 64 400000 30000 1500
    saturated "1 KiB" 1024 60000 20000 1500
    paced "60 Hz" 3840 --senders 16 --rate 960
    paced "100 Hz" 400 --rate 100
done

# Each system is taken at its best options. A ratio is the median of those of the rounds.
jq -rs '
    def median: sort | (.[(length - 1) / 2 | floor] + .[length / 2 | floor]) / 2;
    def key: if .rate == null then "deliveries_per_sec" elif .load | test("loss") then "latency_p99_us"
        elif .senders > 1 then "cpu_us_per_delivery" else "latency_p50_us" end;
    def figure: map(.[key]) | median;
    def rounded: . * 100 | round / 100;
    group_by(.load)[]
    | (group_by(.system) | map(group_by(.options) | max_by(figure))) as $best
    | def over($system): . as $theirs | $best[] | select(.[0].system == $system)
        | ", \($system) over it \([., $theirs] | transpose | map(.[0][.[0] | key] / .[1][.[1] | key]) | median | rounded)";
      "\n\(.[0].load): \(.[0] | key)",
      ($best[] | "  \(.[0].system) \(.[0].options): \(figure | rounded)"
        + ([over("tokio", "realtime")] | add)
        + ", median \(map(.latency_p50_us) | median) us"
        + ", CPU \(map(.cpu_us_per_delivery) | median | rounded) us, wire \(map(.wire_bytes_per_delivery) | median | rounded) B"
        + ", delivered \(map(.delivered_ratio) | min)")
' "$runs"
