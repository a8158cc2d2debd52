#!/usr/bin/env bash
# run.sh: takes each safeguard of list.txt out of a copy of the source, and requires its test to fail.
set -euo pipefail
cd "$(dirname "$0")/../.."
readonly LIST=tests/safeguards/list.txt
readonly COPY=$PWD/build/safeguards
readonly TIME_LIMIT_S=300

usage() {
    cat <<END
usage: tests/safeguards/run.sh [--dry-run]

Prints the table for docs/safety.md, and fails if a test has passed without its safeguard.
With --dry-run it builds nothing, and only checks that the list still fits the source.
END
}

die() {
    echo "tests/safeguards/run.sh: $*" >&2
    exit 1
}

# ---- Reading the list ----

# These have an element for each change.
safeguards=() tests=() files=() olds=() news=()

read_list() {
    local line safeguard test file old=
    while IFS= read -r line; do
        case $line in
        '' | '#'*) ;;
        'safeguard '*) safeguard=${line#* } ;;
        'test '*) test=${line#* } ;;
        'file '*) file=${line#* } ;;
        '- '*) old+=${old:+$'\n'}${line:2} ;;
        '+'*)
            safeguards+=("$safeguard") tests+=("$test") files+=("$file")
            olds+=("$old") news+=("${line:2}")
            old=
            ;;
        *) die "$LIST has a line that means nothing: $line" ;;
        esac
    done <"$LIST"
}

# changed_source INDEX: prints that change's file, with the change made.
changed_source() {
    local source old=${olds[$1]}
    source=$(<"${files[$1]}")
    [[ $source == *"$old"* && $source != *"$old"*"$old"* ]] ||
        die "${files[$1]} does not hold this exactly once: $old"
    printf '%s\n' "${source/"$old"/"${news[$1]}"}"
}

# ---- Running the tests ----

make_copy() {
    rm -rf "$COPY"
    mkdir -p "$COPY"
    git ls-files -z --cached --others --exclude-standard | xargs -0 cp --parents -t "$COPY"
    # A change may leave a variable or a function unused.
    meson setup -Dwerror=false "$COPY/build" "$COPY" >"$COPY/log" || die "see $COPY/log"
}

# passes TEST: builds and runs it. A test that cannot be built or does not end has shown nothing.
passes() {
    local words status=0
    read -r -a words <<<"$1"
    ninja -C "$COPY/build" "${words[0]}" >"$COPY/log" || die "the build failed; see $COPY/log"
    (cd "$COPY/build" && timeout "$TIME_LIMIT_S" "${words[@]}"; exit) &>"$COPY/log" || status=$?
    ((status != 124)) || die "$1 did not end"
    ((status == 0))
}

require_all_to_pass() {
    local test
    while read -r test; do
        passes "$test" || die "$test fails with every safeguard in place; see $COPY/log"
    done < <(printf '%s\n' "${tests[@]}" | sort -u)
}

require_each_to_fail() {
    local i verdict missed=0
    for i in "${!tests[@]}"; do
        changed_source "$i" >"$COPY/${files[i]}"
        verdict=caught
        if passes "${tests[i]}"; then
            verdict=MISSED
            missed=$((missed + 1))
        fi
        cp "${files[i]}" "$COPY/${files[i]}"
        echo "$verdict: ${files[i]}: ${olds[i]%%$'\n'*} => ${news[i]}" >&2
    done
    ((missed == 0)) || die "$missed of ${#tests[@]} changes made no test fail"
}

# ---- The table ----

print_table() {
    local i name changes=0
    echo '| safeguard | ways to take it out | test that then fails |'
    echo '|---|---|---|'
    for i in "${!tests[@]}"; do
        changes=$((changes + 1))
        [[ ${safeguards[i]} != "${safeguards[i + 1]:-}" ]] || continue
        name=${tests[i]#tests/}
        [[ $name != *' '* ]] || name=${name##*/}
        echo "| ${safeguards[i]} | $changes | \`$name\` |"
        changes=0
    done
}

case ${1:-} in
'' | --dry-run) ;;
-h | --help) usage && exit ;;
*) usage >&2 && exit 2 ;;
esac
read_list
for index in "${!tests[@]}"; do
    changed_source "$index" >/dev/null
done
if (($# == 0)); then
    make_copy
    require_all_to_pass
    require_each_to_fail
fi
print_table
