#!/usr/bin/env bash
# run.sh: installs what is missing, builds, runs the tests and counts the results.
set -euo pipefail
shopt -s nullglob
cd "$(dirname "$0")/.."

usage() {
    cat <<END
usage: tests/run.sh [NAME...]

With no NAME, runs every test. A NAME is one of:
  meson          all the compiled tests
  a meson test   as "meson test -C build --list" shows it, without its suite
  a folder       of tests/, such as "mount": its bats files
  a bats file    such as "loss" or "mount/loss"

JOBS sets how many run at once (default: the number of cores, at most 4). One more bats file than
that runs at once, as they spend much of their time waiting.
TEST_TIME_FACTOR multiplies the time limits, for a slow machine.
END
}

if [[ ${1:-} == -h || ${1:-} == --help ]]; then
    usage
    exit
fi

tools/build.sh tests
export BUILD=$PWD/build
for folder in "$BUILD"/{bin,tools,tools/code} "$BUILD"/tests/*/; do
    PATH=${folder%/}:$PATH
done
PATH=$PATH:/usr/sbin:/sbin
jobs=${JOBS:-$(($(nproc) < 4 ? $(nproc) : 4))}
logs=$(mktemp -d)
trap 'rm -rf "$logs"' EXIT

mapfile -t known_meson < <(meson introspect --tests build | jq -r '.[].name')
meson_tests=() bats_files=()

select_tests() {
    local name=$1 candidate before=$((${#meson_tests[@]} + ${#bats_files[@]}))
    for candidate in "${known_meson[@]}"; do
        case $name in
        '' | meson | "$candidate") meson_tests+=("$candidate") ;;
        esac
    done
    for candidate in tests/*/*.bats; do
        case $candidate in
        "$name" | tests/"$name"/* | tests/"$name".bats | tests/*/"$name".bats) ;;
        *) [[ -z $name ]] || continue ;;
        esac
        bats_files+=("$candidate")
    done
    if ((${#meson_tests[@]} + ${#bats_files[@]} == before)); then
        echo "tests/run.sh: no test is called '$name'" >&2
        usage >&2
        exit 2
    fi
}

# Each runner leaves one line a test in $logs/*.results: passed, failed or skipped. A runner that
# fails without naming a test counts as a failure of its own.
count_silent_failure() {
    grep -qx failed "$1" || echo failed >>"$1"
}

run_meson() {
    local status=0 json=build/meson-logs/testlog.json
    : >"$json"
    meson test -C build --no-rebuild --print-errorlogs --num-processes "$jobs" \
        --timeout-multiplier "${TEST_TIME_FACTOR:-1}" "${meson_tests[@]}" || status=$?
    jq -r '{OK: "passed", EXPECTEDFAIL: "passed", SKIP: "skipped"}[.result] // "failed"' "$json" \
        >"$logs/meson.results"
    ((status == 0)) || count_silent_failure "$logs/meson.results"
}

run_bats() {
    local log=$logs/${1//\//-} status=0 began=$SECONDS
    tests/support/isolate.sh bats --tap --timing "$1" >"$log" 2>&1 </dev/null || status=$?
    sed -n -e 's/^ok .* # skip.*/skipped/p' -e 's/^ok .*/passed/p' -e 's/^not ok .*/failed/p' \
        "$log" >"$log.results"
    ((status == 0)) || count_silent_failure "$log.results"
    printf '\n== %s (%d s)\n%s\n' "$1" $((SECONDS - began)) "$(<"$log")"
}

(($# > 0)) || set -- ''
for name; do
    select_tests "$name"
done

((${#meson_tests[@]} == 0)) || run_meson
running=0
for file in "${bats_files[@]}"; do
    if ((running++ > jobs)); then
        wait -n
    fi
    run_bats "$file" &
done
wait

count() {
    cat "$logs"/*.results | grep -cx "$1" || true
}
passed=$(count passed) failed=$(count failed) skipped=$(count skipped)
echo
for file in "${bats_files[@]}"; do
    sed -n "s|^not ok [0-9]*|FAILED $file:|p" "$logs/${file//\//-}"
done
if ((skipped > 0)); then
    echo "$passed passed, $failed failed, $skipped skipped"
else
    echo "$passed passed, $failed failed"
fi
((failed == 0 && passed + skipped > 0))
