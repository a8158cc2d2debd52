# rows.bash: the measurements. Each group_NAME gets empty disks and measures the rows that were
# asked for among those that rows.tsv gives it.
# shellcheck shell=bash disable=SC2154  # run.sh sets the variables

readonly SMALL_FILES=10000 TREE_FILES=20000 RANDOM_READS=20000 RANDOM_WRITES=10000 APPENDS=2000
readonly UPDATE_MIB=256 LATENCY_MIB=256

record() { printf '%s\t%s\t%s\n' "$1" "$contestant" "$2" >>"$results"; }
calculate() { awk "BEGIN { printf \"%.6g\", $1 }"; }
# Converts MiB to MB.
megabytes() { calculate "$1 * 1.048576"; }

# These test for, and call, one of the current contestant's functions in contestants.bash.
has_verb() { declare -F "${contestant}_$1" >/dev/null; }
verb() { "${contestant}_$1"; }

disk_bytes() { du -s --block-size=1 "$work/disks" | cut -f1; }

# timed MIB COMMAND...: sets $seconds to the time that the command takes. It first touches the MIB
# of memory that the command will use, for the reason given at `warm` in workload.c.
timed() {
    "$workload" warm "$1"
    local start=$EPOCHREALTIME
    "${@:2}"
    seconds=$(calculate "$EPOCHREALTIME - $start")
}

# rate ROW AMOUNT MIB COMMAND...: runs the command. If the row was asked for, it records AMOUNT
# divided by the command's time. MIB is as for `timed`.
rate() {
    if wanted "$1"; then
        timed "${@:3}"
        record "$1" "$(calculate "$2 / $seconds")"
    else
        "${@:4}"
    fi
}

# Runs the command, and then waits until all that it wrote is durable and redundant.
durably() {
    "$@"
    verb settle
}

unmount_and_evict() {
    verb unmount
    [[ $place == tmpfs ]] && return
    sync -f "$work"
    "$workload" evict "$work/disks"
}

remount() {
    unmount_and_evict
    verb mount
}

# write_large ROW MIB: a write needs memory both for the page cache and for the disks.
write_large() {
    rate "$1" "$(megabytes "$2")" $(($2 * 5 / 2)) durably "$workload" write "$mnt/large" "$2"
}
read_large() { rate "$1" "$(megabytes "$2")" $(($2 * 5 / 4)) "$workload" read "$mnt/large" "$2"; }

group_large() {
    verb create
    write_large write "$size_mib"
    if wanted read; then
        remount
        read_large read "$size_mib"
    fi
    if wanted random-read; then
        remount
        rate random-read $RANDOM_READS 256 "$workload" random-read "$mnt/large" $RANDOM_READS
    fi
    if wanted scrub && has_verb scrub; then
        remount
        rate scrub "$(megabytes "$size_mib")" 256 verb scrub
    fi
    if wanted degraded-read rebuild && has_verb lose; then
        unmount_and_evict
        verb lose
        # SnapRAID cannot serve a file whose disk is gone.
        if wanted degraded-read && [[ $contestant != snapraid ]]; then
            read_large degraded-read "$size_mib"
            "$workload" evict "$mnt"
            "$workload" evict "$work/disks"
        fi
        if wanted rebuild; then
            rate rebuild "$(megabytes "$size_mib")" "$size_mib" verb rebuild
            "$workload" read "$mnt/large" "$size_mib"
        fi
    fi
}

make_small_files() { file_bytes=$("$workload" small-files "$mnt/small" $SMALL_FILES); }
list_tree() { ls -lR "$mnt" >/dev/null; }

group_small() {
    local empty_bytes file_bytes
    verb create
    verb unmount
    empty_bytes=$(disk_bytes)
    verb mount
    rate create $SMALL_FILES 512 durably make_small_files
    verb unmount
    if wanted space; then
        record space "$(calculate "($(disk_bytes) - $empty_bytes) / $file_bytes")"
    fi
    verb mount
    wanted list remove || return 0
    durably "$workload" tiny-files "$mnt/tiny" $((TREE_FILES - SMALL_FILES))
    remount
    rate list $TREE_FILES 256 list_tree
    if wanted remove; then
        remount
        rate remove $TREE_FILES 256 durably rm -r "$mnt/small" "$mnt/tiny"
    fi
}

# Runs a command that ends with fsync. That makes the data redundant on every contestant but
# SnapRAID, which computes its parity only when it is told to.
protected() {
    "$@"
    [[ $contestant != snapraid ]] || verb settle
}

group_update() {
    verb create
    if wanted random-write; then
        durably "$workload" write "$mnt/large" $UPDATE_MIB
        remount
        rate random-write $RANDOM_WRITES 512 \
            protected "$workload" random-write "$mnt/large" $RANDOM_WRITES
    fi
    if wanted append; then
        rate append $APPENDS 512 protected "$workload" append "$mnt/log" $APPENDS
    fi
}

write_four_files() {
    seq 4 | xargs -P 4 -I '{}' "$workload" write "$mnt/part{}" $((size_mib / 4))
}

group_writers() {
    verb create
    rate four-writers "$(megabytes "$size_mib")" $((size_mib * 5 / 2)) durably write_four_files
}

group_parity2() {
    [[ $contestant == @(sdfs|btrfs) ]] || return 0
    # shellcheck disable=SC2034  # read by NAME_create
    local parity=2
    verb create
    write_large write-parity2 "$size_mib"
    wanted read-parity2 || return 0
    remount
    read_large read-parity2 "$size_mib"
}

# latency ROW COMMAND...: records the 99th percentile of the time for an uncached 4 KiB read, while
# the command runs.
latency() {
    wanted "$1" || return 0
    local microseconds
    "$workload" evict "$mnt"
    "$workload" warm 1024
    microseconds=$({ "${@:2}" >&2 && echo; } | "$workload" latency "$mnt/large" 99)
    record "$1" "$microseconds"
}

commit_often() {
    local round
    for round in {1..10}; do
        "$workload" small-files "$mnt/batch$round" 200
        durably "$workload" write "$mnt/batch$round/large" 8
    done
}

# The holes are made inside the measurement, or a background cleaner could finish before it began.
punch_and_clean() {
    "$workload" punch-half "$mnt/holed" $LATENCY_MIB
    verb clean
}

group_latency() {
    has_verb clean || return 0
    verb create
    "$workload" write "$mnt/large" $LATENCY_MIB
    durably "$workload" write "$mnt/holed" $LATENCY_MIB
    remount
    latency p99-idle sleep 0.5
    latency p99-commit commit_often
    latency p99-scrub verb scrub
    latency p99-clean punch_and_clean
}
