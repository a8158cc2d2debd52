#!/usr/bin/env bash
# check-includes.sh: fails if a source file includes a header from a layer above its own.
set -euo pipefail
cd "$(dirname "$0")/.."

# What each folder may include besides itself. fs/tree and fs/upkeep stand side by side.
up_to_members='fs/base fs/disk fs/members'
up_to_pool="$up_to_members fs/meta fs/store fs/pool"
declare -A may_use=(
    [codec]=''
    [fs/base]=''
    [fs/disk]='fs/base'
    [fs/members]='fs/base fs/disk'
    [fs/meta]=$up_to_members
    [fs/store]="$up_to_members fs/meta codec"
    [fs/pool]="$up_to_members fs/meta fs/store"
    [fs/tree]=$up_to_pool
    [fs/upkeep]=$up_to_pool
    [fs/control]="$up_to_pool fs/tree fs/upkeep"
    [fs/fuse]="$up_to_pool fs/tree fs/upkeep fs/control"
    [tools]="$up_to_pool fs/tree fs/upkeep fs/control fs/fuse codec"
)

layer_of() {
    [[ $1 =~ ^(fs/[^/]+|[^/]+)/ ]] && echo "${BASH_REMATCH[1]}"
}

faults=0 checked=0
while IFS=: read -r file line text; do
    header=${text#*[\"<]}
    header=${header%%[\">]*}
    # Angle brackets name a system header, unless the tree has one by that name.
    [[ $text == *'"'"$header"* || -f $header ]] || continue
    checked=$((checked + 1))
    from=$(layer_of "$file")
    if [[ ! -v may_use[$from] ]]; then
        problem="$from is not a known layer"
    elif [[ $header == *..* || ! -f $header ]]; then
        problem="write the path of $header from the top of the tree"
    elif [[ " $from ${may_use[$from]} " != *" $(layer_of "$header") "* ]]; then
        problem="$from may not include $header"
    else
        continue
    fi
    echo "$file:$line: $problem" >&2
    faults=$((faults + 1))
done < <(grep -rnE --include='*.[ch]' '^\s*#\s*include\s*["<]' codec fs tools)

echo "$checked includes checked, $faults wrong"
((checked > 0 && faults == 0))
