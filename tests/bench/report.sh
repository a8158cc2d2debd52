#!/bin/bash
# report.sh: prints the medians of the figures that `run.sh -o` kept, and sdfs's ratio to each peer.
# With --ratios it prints only the work, peer, ratio and target of each row, between tabs.
set -euo pipefail
export LC_ALL=C

ratios_only=0
if [[ ${1:-} == --ratios ]]; then ratios_only=1 && shift; fi
if (($# == 0)); then
    echo "usage: $0 [--ratios] RESULTS..." >&2
    exit 2
fi

awk -F '\t' -v ratios_only=$ratios_only '
function median(row, who,    n) {
    n = count[row, who]
    return (sorted[row, who, int((n + 1) / 2)] + sorted[row, who, int(n / 2) + 1]) / 2
}
function shown(value) { return sprintf(value >= 100 ? "%.0f" : "%.3g", value) }
function figure(row, who) { return count[row, who] ? shown(median(row, who)) : "-" }
function spread(row, who) {
    if (count[row, who] < 2)
        return ""
    return shown(sorted[row, who, 1]) ".." shown(sorted[row, who, count[row, who]])
}

# Above 1, sdfs is the better. A target written "<N" bounds the figure rather than the ratio.
function judge(row,    ours, theirs, met) {
    ratio = verdict = ""
    if (!count[row, "sdfs"] || !count[row, peer[row]])
        return
    ours = median(row, "sdfs")
    theirs = median(row, peer[row])
    ratio = better[row] == "more" ? ours / theirs : theirs / ours
    if (target[row] == "-")
        return
    met = target[row] ~ /^</ ? ours <= substr(target[row], 2) + 0 : ratio >= target[row] + 0
    verdict = target[row] (met ? " met" : " MISSED")
}

function print_compared(row,    i) {
    if (!headed++) {
        printf "%-32s %-5s", "work", "unit"
        for (i = 1; i <= 5; i++)
            if (entered[names[i]])
                printf " %8s", names[i]
        printf "  %-13s %-12s %s\n", "sdfs : peer", "target", "range of sdfs"
    }
    printf "%-32s %-5s", work[row], unit[row]
    for (i = 1; i <= 5; i++)
        if (entered[names[i]])
            printf " %8s", figure(row, names[i])
    printf "  %-13s %-12s %s\n", ratio == "" ? "" : sprintf("%.2f x %s", ratio, peer[row]),
        verdict, spread(row, "sdfs")
}

function print_alone(row,    smaller, growth) {
    smaller = row
    if (sub(/-1m:/, "-100k:", smaller) + sub(/-10g:/, "-1g:", smaller) &&
        count[smaller, "sdfs"] && median(smaller, "sdfs") > 0)
        growth = sprintf("%.2f x the smaller", median(row, "sdfs") / median(smaller, "sdfs"))
    printf "%-76s %8s  %-16s %s\n", row, figure(row, "sdfs"), spread(row, "sdfs"), growth
}

NR == FNR {
    if (!/^#/) {
        table[++table_rows] = $1
        peer[$1] = $3; target[$1] = $4; better[$1] = $5; unit[$1] = $6; work[$1] = $7
    }
    next
}
{
    if (!seen[$1]++ && !($1 in peer))
        alone[++alone_rows] = $1
    entered[$2] = 1
    for (i = ++count[$1, $2]; i > 1 && sorted[$1, $2, i - 1] > $3 + 0; i--)
        sorted[$1, $2, i] = sorted[$1, $2, i - 1]
    sorted[$1, $2, i] = $3 + 0
}
END {
    split("sdfs btrfs zfs snapraid plain", names, " ")
    for (r = 1; r <= table_rows; r++) {
        row = table[r]
        judge(row)
        if (ratios_only && ratio != "")
            printf "%s\t%s\t%.2f\t%s\n", work[row], peer[row], ratio, target[row]
        else if (!ratios_only && seen[row])
            print_compared(row)
    }
    for (r = 1; r <= alone_rows && !ratios_only; r++)
        print_alone(alone[r])
}' "$(dirname "$0")/rows.tsv" "$@"
