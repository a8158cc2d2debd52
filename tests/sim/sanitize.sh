#!/bin/sh
# Runs the unit tests, the simulator and the fuzzers under AddressSanitizer and
# UndefinedBehaviorSanitizer, and the threaded workload under ThreadSanitizer.
#
# usage: tests/sim/sanitize.sh [SECONDS]
#
# Each fuzzer gets a fixed number of seeded runs, or else SECONDS. The builds, and any input that
# made a fuzzer fail, are kept under build/sanitize.
set -eu
cd "$(dirname "$0")/../.."
out=build/sanitize
fuzzers="label root pages records request"
export UBSAN_OPTIONS=print_stacktrace=1 TSAN_OPTIONS=halt_on_error=1

spared=$PWD/tests/sim/unsanitized.txt

configure() {
    [ -f "$out/$1/build.ninja" ] ||
        CC=clang meson setup "$out/$1" -Db_lundef=false -Doptimization=1 -Db_sanitize="$2" \
            -Dc_args="-fsanitize-ignorelist='$spared' -fsanitize-coverage-ignorelist='$spared' $3"
}

configure address address,undefined '-fno-sanitize-recover=all -fsanitize=fuzzer-no-link'
meson test -C $out/address --print-errorlogs --suite unit --suite cases --suite threads
ninja -C $out/address tests/sim/sim
$out/address/tests/sim/sim all 1 1
# The paths that clean up after an error are where a sanitizer finds most.
for scenario in synced_data_survives_any_errors failed_allocations_lose_nothing \
    commands_finish_after_errors heavy_damage_gives_right_bytes_or_eio; do
    $out/address/tests/sim/sim $scenario
done

configure thread thread -Wno-unused-command-line-argument
meson test -C $out/thread --print-errorlogs --suite threads --repeat 3

for name in $fuzzers; do
    ninja -C $out/address "tests/fuzz/fuzz_$name"
    corpus=$out/corpus/$name
    rm -rf "$corpus"
    mkdir -p "$corpus"
    runs=300 longest=256
    if [ "$name" = request ]; then
        runs=300000 longest=20000
        split -l 1 tests/fuzz/request.seeds "$corpus/seed-"
    fi
    length="-runs=$runs"
    [ $# -eq 0 ] || length="-max_total_time=$1"
    "$out/address/tests/fuzz/fuzz_$name" -seed=1 "$length" -max_len=$longest -len_control=0 \
        -timeout=30 -verbosity=0 -print_final_stats=1 -artifact_prefix="$out/$name-" "$corpus"
done
