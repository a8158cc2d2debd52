#!/usr/bin/env bash
# soak.sh [FILESYSTEM:PLACE...]: runs the job of rebuild.bats with default mount options, on drives
# that take 35 seconds to fail a read. The cases mostly sleep, so they run side by side.
set -euo pipefail
cd "$(dirname "$0")/../.."

(($# > 0)) || set -- ext4:data xfs:data btrfs:data ext4:page ext4:root
for case; do
    if [[ ! $case =~ ^(ext4|xfs|btrfs):(data|page|root)$ ]]; then
        echo "usage: $0 [ext4|xfs|btrfs:data|page|root]..." >&2
        exit 2
    fi
done

tools/build.sh tests
PATH=$PWD/build/tools:$PWD/build/tests/support:$PATH:/usr/sbin:/sbin
# A case that cannot run must not pass for one that did.
export CI=true JOB_OPTIONS='' JOB_FAILURE_MS=${JOB_FAILURE_MS:-35000}

run_case() {
    local output status=0
    output=$(JOB_FILESYSTEM=${1%:*} JOB_PLACE=${1#*:} tests/support/isolate.sh \
        bats --tap --timing --filter 'variables choose' tests/mount/rebuild.bats 2>&1 </dev/null) ||
        status=$?
    printf '\n== %s\n%s\n' "$1" "$output"
    [[ $status == 0 && $output == *$'\nok 1 '* ]]
}

pids=()
for case; do
    run_case "$case" &
    pids+=($!)
done
failed=0
for pid in "${pids[@]}"; do
    wait "$pid" || failed=$((failed + 1))
done
printf '\n%d passed, %d failed\n' $(($# - failed)) "$failed"
((failed == 0))
