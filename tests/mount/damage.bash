# damage.bash: what the tests in this folder share: sample files, lost disks and their checks.
# shellcheck shell=bash disable=SC2034,SC2153
# shellcheck source=helpers.bash
source "$(dirname "${BASH_SOURCE[0]}")/helpers.bash"

MIB=1048576

# fill_pool [SIZE]: writes a real tree of small files and one large file, "big", and remembers them.
# shellcheck disable=SC2120
fill_pool() {
    random_file "$MNT/big" "${1:-12M}"
    sync_pool
    cp -a /usr/include/linux/netfilter "$MNT/tree"
    ln "$MNT/tree/xt_mark.h" "$MNT/hard-link"
    ln -s tree/xt_mark.h "$MNT/symlink"
    remember
}

# write_synced_file NAME: makes a durable file in the pool, and keeps its original in SCRATCH.
write_synced_file() {
    random_file "$SCRATCH/$1" 300K
    cp "$SCRATCH/$1" "$MNT/$1"
    sync_pool
}

# Prints a jq filter's result on the JSON that `exits` left in OUT.
reported() {
    jq -r "$1" <<<"$OUT"
}

# assert_clean [POOL...]: nothing is left to repair.
# shellcheck disable=SC2120
assert_clean() {
    if (($# == 0)); then
        if is_mounted "$MNT"; then set -- "$MNT"; else set -- "${DISKS[@]}"; fi
    fi
    exits 0 sdfs-scrub check "$@"
    exits 0 sdfs status --json "$@"
    assert_equal "$(reported '[.state, .can_lose_disks == .parity] | @tsv')" $'healthy\ttrue'
}

is_healed() {
    [[ $(pool_status '.state == "healthy" and .healing == null and .running == null') == true ]]
}

# Waits for the mounted pool to become healthy by itself, and to come to rest.
wait_until_healed() {
    wait_until 20 is_healed || fail "$(sdfs status "$MNT")"
}

# A pool starts on its work as soon as it is mounted, and looks for more twice a second. Nothing
# shows that it has chosen to do none.
give_healing_time_to_begin() {
    sleep 0.6
}

# assert_logged TEXT: the daemon's log has that text, or soon will.
assert_logged() {
    wait_until 5 grep -qF -- "$1" "$LOG"
}

# assert_survives_loss COUNT: the pool, which must be unmounted, reads intact when any COUNT
# neighbouring disks of DISKS are absent.
assert_survives_loss() {
    local first twice=("${DISKS[@]}" "${DISKS[@]}")
    for first in "${!DISKS[@]}"; do
        mount_pool -o ro "${twice[@]:first+$1:${#DISKS[@]}-$1}"
        assert_equal "$(pool_status '[.disks[] | select(.state == "missing")] | length')" "$1"
        assert_intact
        unmount_pool
    done
}

# spoil_stripe COUNT SHARD...: spoils COUNT sectors in the first stripe of the run that `locate`
# found. Each is in a row of its own, and they are spread over the given shards.
spoil_stripe() {
    local count=$1 i
    shift
    local shards=("$@")
    for ((i = 0; i < count; i++)); do
        spoil "${shards[i % $#]}" $((RUN_ROW + i * RUN_STRIPES))
    done
}

# Prints "SHARD FIRST_ROW STRIPES" for each run of a mounted file that lies on the given disk.
runs_on_disk() {
    sdfs map --json "$1" | jq -r --arg disk "$2/" '[.pieces[] |
        select(.run_rows >= 2 * .run_stripes) |
        "\(.shards[].path | select(startswith($disk))) \(.run_first_row) \(.run_stripes)"] |
        unique[]'
}

# assert_only_ranges_lost FILE ORIGINAL "OFFSET LENGTH"...: both ends of each range give EIO, and
# every page that no range touches holds the right bytes.
assert_only_ranges_lost() {
    local file=$1 original=$2 range offset length byte from=0 page
    page=$(getconf PAGESIZE)
    shift 2
    (($# > 0)) || fail "no range was reported"
    for range; do
        read -r offset length <<<"$range"
        for byte in "$offset" $((offset + length - 1)); do
            exits 1 env LC_ALL=C dd if="$file" of=/dev/null bs=1 skip="$byte" count=1
            assert_contains "$ERR" "Input/output error"
        done
        assert_same_range "$file" "$original" "$from" $((offset - offset % page))
        from=$((offset + length + page - 1))
        from=$((from - from % page))
    done
    assert_same_range "$file" "$original" "$from" "$(stat -c %s "$original")"
}

# assert_same_range FILE ORIGINAL START END: the two files agree between those byte offsets.
assert_same_range() {
    (($4 <= $3)) ||
        dd if="$1" bs=1M iflag=skip_bytes,count_bytes skip="$3" count=$(($4 - $3)) status=none |
        cmp -i "0:$3" -n $(($4 - $3)) - "$2"
}

# assert_report_is_exact PATH ORIGINAL: the scrub report in OUT lists exactly the ranges that PATH
# has lost.
assert_report_is_exact() {
    local ranges
    mapfile -t ranges < <(jq -r --arg path "$1" \
        '.damaged_files[] | select(.path == $path) | .ranges | sort[] | "\(.[0]) \(.[1])"' <<<"$OUT")
    assert_only_ranges_lost "$MNT$1" "$2" "${ranges[@]}"
}

# takes_at_most BYTES: succeeds if the pool uses no more than that on all its disks together.
takes_at_most() {
    (($(raw_bytes) <= $1))
}

# Makes SCRATCH a chroot that holds /sdfs and no /dev. A mount namespace would be simpler, but it
# would keep the mounts of the tests that run beside this one in use.
make_chroot_without_devices() {
    need_root
    cp "$(command -v sdfs)" "$SCRATCH"
    ldd "$SCRATCH/sdfs" | grep -o '/[^ ]*' | xargs cp -L --parents -t "$SCRATCH"
    mkdir "$SCRATCH/proc"
    mount -t proc proc "$SCRATCH/proc"
}

# new_pool_on_drives DISKS PARITY [MOUNT OPTIONS]: every disk is on a drive of drive.bash.
new_pool_on_drives() {
    make_drives "$1"
    create_pool "$2"
    mount_pool -o "${3:-rw}"
}

# remount_cold [-o OPTIONS]: mounts the pool again, with none of its files in any cache.
# shellcheck disable=SC2120
remount_cold() {
    unmount_pool
    evict "${DISKS[@]}"
    mount_pool "$@"
}

# unplug DIRECTORY...: removes these drives of an unmounted pool, and leaves their mount points
# empty.
unplug() {
    local directory
    for directory; do
        drive_unmount "$directory"
    done
}

# Prints the sector of pages.0, on the given disk, that holds the target of fill_pool's symbolic
# link. A manifest must read that page, and no commit moves it.
page_of_link_target() {
    local found
    found=$(grep -aboF tree/xt_mark.h "$1/pages.0" | cut -d : -f 1)
    assert_matches "${found//$'\n'/ }" '^[0-9]+$' || return
    echo $((found / SECTOR_BYTES))
}

# copy_on DIRECTORY label|root|page: prints "SECTOR PATH" for the first such copy on that disk.
copy_on() {
    metadata_copies "$2" | grep -F -m 1 " $1/"
}

# assert_rewritten DIRECTORY MOST [SECONDS]: the drive's bad sectors are rewritten within SECONDS
# (default 10), and it has failed from 1 to MOST reads by then.
assert_rewritten() {
    wait_until "${3:-10}" has_no_bad_sectors "$1" || return
    assert_failed_reads "$1" "$2"
}

# assert_failed_reads DIRECTORY MOST: the drive has failed from 1 to MOST reads.
assert_failed_reads() {
    local failed_reads
    failed_reads=$(drive_count failed_reads "$1")
    ((failed_reads >= 1 && failed_reads <= $2)) ||
        fail "$1 failed $failed_reads reads, wanted 1 to $2"
}

# The pool is writable, and has recorded no lost data and no checksum error. A late disk or an
# unreadable sector must not be counted as either.
assert_no_loss_recorded() {
    local filter='{damaged: (.state == "damaged"), writable, segments_with_loss,
        checksum_errors: ([.disks[].checksum_errors] | add)} | @json'
    assert_equal "$(pool_status "$filter")" \
        '{"damaged":false,"writable":true,"segments_with_loss":0,"checksum_errors":0}'
}
