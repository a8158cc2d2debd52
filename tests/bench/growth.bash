# growth.bash: the rows that have no peer. They record figures named "ROW: what (unit)".
# shellcheck shell=bash disable=SC2154  # run.sh and rows.bash set the variables

# daemon_mib FIELD: prints a memory figure from the daemon's /proc status, such as VmRSS, in MiB.
daemon_mib() {
    awk -v key="$1:" '$1 == key { print $2 / 1024 }' "/proc/$daemon/status"
}

# Prints the size of the metadata on one disk. Both places of a page count once they are written.
# Space that is only preallocated reads as zeros, so the sparse copy leaves it out.
metadata_bytes() {
    cp --sparse=always <(cat "${disks[0]}"/pages.*) "$work/pages"
    du --block-size=1 "$work/pages" | cut -f1
    rm "$work/pages"
}

# Times the command that users run, which returns once the mount works.
time_mount() {
    timed 64 "$sdfs" mount "${disks[@]}" "$mnt"
    record "$1: mount (s)" "$seconds"
    "$sdfs" unmount "$mnt"
}

# finish_writing ROW AMOUNT UNIT EMPTY_BYTES: records the memory, the metadata for each UNIT and the
# time to mount, and leaves the pool mounted with empty caches.
finish_writing() {
    record "$1: peak memory while writing (MiB)" "$(daemon_mib VmHWM)"
    unmount_and_evict
    record "$1: metadata on each disk (bytes a $3)" "$(calculate "($(metadata_bytes) - $4) / $2")"
    time_mount "$1"
    sdfs_mount
}

# finish_reading ROW AMOUNT UNIT: records the time to scrub each UNIT, the memory and the
# descriptors.
finish_reading() {
    timed 256 sdfs_scrub
    record "$1: scrub (us a $3)" "$(calculate "$seconds * 1e6 / $2")"
    record "$1: peak memory, reading and scrub (MiB)" "$(daemon_mib VmHWM)"
    local descriptors=("/proc/$daemon/fd"/*)
    record "$1: open descriptors" ${#descriptors[@]}
}

# Makes the kernel forget the mount's names, so that each walk reaches the daemon.
forget_names() { mount -i -o remount "$mnt"; }
walk() { find "$mnt" -printf '%s\n' >/dev/null; }

# The files hold about 100 bytes each, so that a million of them fit in memory.
grow_files() {
    local row=$1 count=$2 empty_bytes
    sdfs_create
    empty_bytes=$(metadata_bytes)
    timed $((count / 300)) durably "$workload" tiny-files "$mnt/tree" "$count"
    record "$row: create (us a file)" "$(calculate "$seconds * 1e6 / $count")"
    finish_writing "$row" "$count" file "$empty_bytes"
    timed $((count / 600)) walk
    record "$row: walk (us a file)" "$(calculate "$seconds * 1e6 / $count")"
    record "$row: memory after one walk (MiB)" "$(daemon_mib VmRSS)"
    for _ in {2..10}; do
        forget_names
        walk
    done
    record "$row: memory after ten walks (MiB)" "$(daemon_mib VmRSS)"
    finish_reading "$row" "$count" file
}

count_names() { names=$(find "$mnt/flat" -mindepth 1 -maxdepth 1 -printf . | wc -c); }

# Creates all the names in one directory, in random order.
grow_names() {
    local row=$1 count=$2 names
    sdfs_create
    timed $((count / 300)) durably "$workload" flat-folder "$mnt/flat" "$count"
    record "$row: create (us a name)" "$(calculate "$seconds * 1e6 / $count")"
    remount
    timed 256 count_names
    ((names == count))
    record "$row: readdir (us a name)" "$(calculate "$seconds * 1e6 / $count")"
}

grow_bytes() {
    local row=$1 mib=$(($2 * 1024)) empty_bytes part total=0
    sdfs_create
    empty_bytes=$(metadata_bytes)
    # Each GiB is timed alone, because the effect of `workload warm` lasts only a few seconds.
    for ((part = 0; part < $2; part++)); do
        timed 2560 "$workload" write "$mnt/$part" 1024
        total=$(calculate "$total + $seconds")
        "$workload" evict "$mnt/$part"
    done
    record "$row: write (us a MiB)" "$(calculate "$total * 1e6 / $mib")"
    finish_writing "$row" "$2" GiB "$empty_bytes"
    for ((part = 0, total = 0; part < $2; part++)); do
        timed 1280 "$workload" read "$mnt/$part" 1024
        total=$(calculate "$total + $seconds")
        "$workload" evict "$mnt/$part"
    done
    record "$row: read (us a MiB)" "$(calculate "$total * 1e6 / $mib")"
    finish_reading "$row" "$mib" MiB
}

group_files_100k() { grow_files files-100k 100000; }
group_files_1m() { grow_files files-1m 1000000; }
group_names_100k() { grow_names names-100k 100000; }
group_names_1m() { grow_names names-1m 1000000; }
group_bytes_1g() { grow_bytes bytes-1g 1; }
group_bytes_10g() { grow_bytes bytes-10g 10; }

# record_figures ROW COMMAND...: the command prints lines of a name, a tab and a value.
record_figures() {
    local name value
    "${@:2}" | while IFS=$'\t' read -r name value; do record "$1: $name" "$value"; done
}

shrink_disks() {
    local disk
    for disk in "${disks[@]}"; do
        mount -t tmpfs -o size=256M small "$disk"
        scratch_mounts+=("$disk")
    done
}

# Many threads, buffers of every size and a busy cleaner are what fragments a heap.
group_churn() {
    shrink_disks
    sdfs_create
    seq 16 | xargs -I '{}' "$workload" write "$mnt/{}" 48
    seq 16 | xargs -P 16 -I '{}' "$workload" churn "$mnt/{}" 200
    record "churn: peak memory (MiB)" "$(daemon_mib VmHWM)"
}

group_amplification() {
    local percent block_kib
    shrink_disks
    for percent in 50 80; do
        for block_kib in 4 256; do
            record_figures amplification "$programs/amplification" $percent $block_kib "${disks[@]}"
            find "${disks[@]}" -mindepth 1 -delete
        done
    done
}

group_slow_disks() {
    "$workload" warm 1536
    record_figures slow-disks "$programs/slow_disks" "${disks[@]}"
}
