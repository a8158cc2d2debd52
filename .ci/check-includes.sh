#!/usr/bin/env bash
# check-includes.sh: fails if a source file includes a header from a layer above its own.
set -euo pipefail
cd "$(dirname "$0")/.."

# What each folder may include besides itself.
declare -A may_use=(
    [codec]=''
    [fs/disk]=''
    [fs/meta]='fs/disk'
    [fs/store]='fs/meta fs/disk codec'
    [fs/tree]='fs/store fs/meta fs/disk'
    [fs/upkeep]='fs/tree fs/store fs/meta fs/disk'
    [fs/fuse]='fs/upkeep fs/tree fs/store fs/meta fs/disk'
    [tools]='fs/fuse fs/upkeep fs/tree fs/store fs/meta fs/disk codec'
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
