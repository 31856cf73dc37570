#!/bin/bash
# Runs fuzz targets side by side under a memory cap, and prints how many inputs each one tried.
#
#   fuzz/run.sh [SECONDS [TARGET...]]     by default, every target for 300 s
set -euo pipefail
cd "$(dirname "$0")"

seconds=${1:-300}
targets=("${@:2}")
((${#targets[@]})) || mapfile -t targets < <(cargo fuzz list)
# Starting from the workspace's lock file fuzzes the versions that are shipped.
cp ../Cargo.lock .
# Sanitizers need a nightly compiler, and coffer has no unsafe code.
cargo fuzz build --sanitizer none --codegen-units 16

TMPDIR=$(mktemp -d -p /dev/shm)
export TMPDIR
trap 'rm -rf "$TMPDIR"' EXIT
mkdir -p artifacts
declare -A running
for target in "${targets[@]}"; do
    mkdir -p "corpus/$target"
    # Without a sanitizer libFuzzer sees only memory in use, so the kernel has to refuse a huge reservation.
    prlimit --data=$((1 << 30)) "target/$(rustc --print host-tuple)/release/$target" "corpus/$target" \
        -max_total_time="$seconds" -timeout=20 -rss_limit_mb=512 -print_final_stats=1 \
        -artifact_prefix="artifacts/$target-" 2>"artifacts/$target.log" &
    running[$target]=$!
done

status=0
for target in "${targets[@]}"; do
    if wait "${running[$target]}"; then
        echo "$target: $(sed -n 's/^stat::number_of_executed_units: *//p' "artifacts/$target.log") inputs"
    else
        echo "$target: FAILED; see fuzz/artifacts/$target.log"
        status=1
    fi
done
exit $status
