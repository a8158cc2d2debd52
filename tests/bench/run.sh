#!/bin/bash
# run.sh: gives the same work to sdfs and to its peers, and prints the medians.
set -Eeuo pipefail
shopt -s inherit_errexit
export LC_ALL=C

here=$(dirname "$(readlink -f "$0")")
readonly here DISK_COUNT=6

usage() {
    cat <<EOF
usage: $0 [OPTION]...    (as root, with about 6 GiB of memory free; bytes-10g needs 16)
  -r ROWS         with commas; "table" (the default) is every row that has a peer, "growth" is
                  files-*, names-* and bytes-*, and "all" is everything
  -c CONTESTANTS  with commas, of sdfs, btrfs, zfs, snapraid and plain; "peer" is the one that
                  each row is judged against (the default is sdfs,peer, with the rest in one run)
  -n RUNS         runs of each, interleaved (3)
  -d PLACE        the directory that holds the disks, or "tmpfs" (the default)
  -s MIB          the size of the large file (1024)
  -b BUILD        the build directory (build)
  -o FILE         keep each run's figures, for report.sh and chart.sh
example: $0 -r write,read -c sdfs,peer -n 5
rows:
EOF
    awk -F '\t' '!/^#/ { printf "  %-15s %s\n", $1, $7 }' "$here/rows.tsv"
}

refuse() {
    echo "$0: $1" >&2
    exit 2
}

arguments=("$@")
rows=table contestants='' runs=3 place=tmpfs size_mib=1024
build=$here/../../build results=
while getopts r:c:n:d:s:b:o:h option; do
    case $option in
    r) rows=$OPTARG ;;
    c) contestants=$OPTARG ;;
    n) runs=$OPTARG ;;
    d) place=$OPTARG ;;
    s) size_mib=$OPTARG ;;
    b) build=$OPTARG ;;
    o) results=$OPTARG ;;
    h) usage && exit 0 ;;
    *) refuse "see -h" ;;
    esac
done
((OPTIND > $#)) || refuse "unexpected argument '${!OPTIND}'; see -h"
[[ $runs =~ ^[1-9][0-9]*$ ]] || refuse "-n takes a positive number"
[[ $size_mib =~ ^[1-9][0-9]{2,}$ ]] || refuse "-s takes a number from 100 up"
[[ $place == tmpfs || -d $place ]] || refuse "$place is not a directory"
((EUID == 0)) || refuse "only root can set up loop devices and mounts"

# In a mount namespace of its own, nothing that the benchmark mounts can outlive it.
unshare --mount true || refuse "it needs a mount namespace of its own"
[[ -n ${SDFS_BENCH_UNSHARED:-} ]] ||
    SDFS_BENCH_UNSHARED=1 exec "$here/../support/isolate.sh" "$0" "${arguments[@]}"

build=$(readlink -m "$build")
programs=$build/tests/bench workload=$build/tests/bench/workload
# shellcheck disable=SC2034  # used by contestants.bash
sdfs=$build/tools/sdfs sdfs_scrub=$build/tools/sdfs-scrub parity=1
[[ -x $workload ]] || refuse "$workload is missing; build the project, or give -b"

# shellcheck source=tests/bench/contestants.bash
source "$here/contestants.bash"
# shellcheck source=tests/bench/rows.bash
source "$here/rows.bash"
# shellcheck source=tests/bench/growth.bash
source "$here/growth.bash"

declare -A chosen_rows=() group_peers=() known_rows=([all]=1 [table]=1 [growth]=1)
groups=()
while IFS=$'\t' read -r row group peer _; do
    known_rows[$row]=1
    family=table
    [[ $peer != - ]] || family=$row
    [[ $row != @(files|names|bytes)-* ]] || family=growth
    [[ ,$rows, == *,@(all|"$row"|"$family"),* ]] || continue
    chosen_rows[$row]=1
    [[ -v group_peers[$group] ]] || groups+=("$group")
    group_peers[$group]+=",$peer"
done < <(grep -v '^#' "$here/rows.tsv")
for row in ${rows//,/ }; do
    [[ -v known_rows[$row] ]] || refuse "no row is called '$row'; see -h"
done
for contestant in ${contestants//,/ }; do
    [[ $contestant == peer ]] || has_verb create ||
        refuse "no contestant is called '$contestant'; see -h"
done

# wanted ROW...: succeeds if any of these rows was asked for.
wanted() {
    local row
    for row; do [[ ! -v chosen_rows[$row] ]] || return 0; done
    return 1
}

# Succeeds if $contestant is to be measured in this $run of this $group. Only sdfs takes part in a
# group that has no peer. Without -c, every contestant takes part in the first run.
takes_part() {
    local peers=${group_peers[$group]}, entered=${contestants:-sdfs,peer}
    if [[ $peers == ,-, ]]; then
        [[ $contestant == sdfs ]]
    else
        [[ -z $contestants && $run == 1 ]] || [[ ,$entered, == *,$contestant,* ]] ||
            [[ ,$entered, == *,peer,* && $peers == *,$contestant,* ]]
    fi
}

# await COMMAND...: retries until it succeeds, for as long as the daemon lives, up to 5 minutes.
await() {
    local deadline=$((SECONDS + 300))
    until "$@" >/dev/null 2>&1; do
        kill -0 "$daemon"
        ((SECONDS < deadline))
        sleep 0.02
    done
}

stop_daemon() {
    kill "$daemon" 2>/dev/null || true
    wait "$daemon" || true
    daemon=
}

make_disks() {
    local index
    disks=() spare=$work/disks/spare
    for ((index = 0; index < DISK_COUNT; index++)); do disks+=("$work/disks/$index"); done
    mkdir -p "${disks[@]}" "$spare" "$mnt"
    [[ $place == tmpfs ]] || return 0
    for disk in "${disks[@]}" "$spare"; do
        mount -t tmpfs -o size=4G,mode=755 disk "$disk"
        scratch_mounts+=("$disk")
    done
}

remove_disks() {
    if grep -qF " $mnt " /proc/self/mounts; then umount --lazy "$mnt"; fi
    [[ -z $daemon ]] || stop_daemon
    ((${#loops[@]} == 0)) || losetup --detach "${loops[@]}"
    ((${#scratch_mounts[@]} == 0)) || umount --lazy "${scratch_mounts[@]}"
    loops=() scratch_mounts=()
    rm -rf "$work/disks"
}

finish() {
    local status=$?
    set +e
    trap '' INT TERM
    if ((status != 0)); then
        echo "$0: $contestant failed in the group '$group':"
        tail -n 20 "$work/log"
    fi >&4
    remove_disks
    rm -rf --one-file-system "$work"
}

if [[ $place == tmpfs ]]; then
    work=$(mktemp -d -t sdfs-bench.XXXXXX)
else
    work=$(mktemp -d -p "$(readlink -f "$place")" sdfs-bench.XXXXXX)
fi
mnt=$work/mnt daemon='' loops=() scratch_mounts=() results=${results:-$work/results}
exec 4>&2
trap finish EXIT
trap 'exit 130' INT TERM
trap 'echo "failed: $BASH_COMMAND" >&2' ERR
: >"$results"
ulimit -n 1024

for ((run = 1; run <= runs; run++)); do
    for group in "${groups[@]}"; do
        for contestant in sdfs btrfs zfs snapraid plain; do
            takes_part || continue
            [[ ! -t 2 ]] || printf '\r\e[Krun %d of %d: %s, %s' $run "$runs" "$group" $contestant >&2
            make_disks
            {
                "group_$group"
                if mountpoint -q "$mnt"; then verb unmount; fi
            } >"$work/log" 2>&1
            remove_disks
        done
    done
done
[[ ! -t 2 ]] || printf '\r\e[K' >&2
"$here/report.sh" "$results"
