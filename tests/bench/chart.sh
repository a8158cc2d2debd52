#!/bin/bash
# chart.sh: draws sdfs's ratio to the peer of each row as SVG, from the figures of `run.sh -o`.
set -euo pipefail
export LC_ALL=C

if (($# == 0)); then
    echo "usage: $0 RESULTS... >CHART.svg" >&2
    exit 2
fi

# The scale is logarithmic, so twice as good and half as good get bars of one length.
"$(dirname "$0")/report.sh" --ratios "$@" | awk -F '\t' '
function x(ratio) {
    ratio = ratio > 16 ? 16 : ratio < 1 / 8 ? 1 / 8 : ratio
    return 510 + 60 * log(ratio) / log(2)
}
function text(left, top, anchor, words) {
    printf "<text x=\"%d\" y=\"%d\" text-anchor=\"%s\">%s</text>\n", left, top, anchor, words
}
function box(left, top, width, height, colour) {
    printf "<rect x=\"%.1f\" y=\"%d\" width=\"%.1f\" height=\"%d\" fill=\"%s\"/>\n",
        left, top, width, height, colour
}
{ label[NR] = $1 " (" ($2 == "zfs" ? "zfs-fuse" : $2) ")"; ratios[NR] = $3 }
END {
    if (!NR) {
        print "chart.sh: no row has figures for both sdfs and its peer" > "/dev/stderr"
        exit 1
    }
    bottom = 40 + 22 * NR
    printf "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 800 %d\"", bottom + 30
    print " font-family=\"sans-serif\" font-size=\"12\">"
    box(0, 0, 800, bottom + 30, "white")
    text(400, 22, "middle", "sdfs against the peer named in each row: right of 1 x, sdfs is better")
    for (tick = 1 / 8; tick <= 16; tick *= 2) {
        box(x(tick), 36, 1, bottom - 34, tick == 1 ? "#444" : "#ddd")
        text(x(tick), bottom + 18, "middle", (tick < 1 ? "1/" 1 / tick : tick) " x")
    }
    for (i = 1; i <= NR; i++) {
        top = 18 + 22 * i
        end = x(ratios[i])
        text(285, top + 12, "end", label[i])
        if (ratios[i] >= 1) {
            box(x(1), top, end - x(1), 16, "#2b6cb0")
            text(end + 5, top + 12, "start", ratios[i])
        } else {
            box(end, top, x(1) - end, 16, "#dd6b20")
            text(end - 5, top + 12, "end", ratios[i])
        }
    }
    print "</svg>"
}'
