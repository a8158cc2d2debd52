#!/usr/bin/env bats
# backing.bats: backing filesystems that shut down, or that compress and cache on their own.
# shellcheck source=damage.bash
source "$BATS_TEST_DIRNAME/damage.bash"

setup() {
    scratch_setup 60
}

teardown() {
    scratch_teardown
}

# new_pool_with_drive TYPE [MOUNT OPTIONS]: the first of 3 disks, DRIVE, has that filesystem.
new_pool_with_drive() {
    make_disks 3
    DRIVE=${DISKS[0]}
    new_drive "$DRIVE" "$1" 320M "${2:-}"
    create_pool 1
    mount_pool
}

can_unmount() {
    umount "$1" 2>/dev/null
}

# dead_filesystem_is_released TYPE COMMAND...: shuts down one disk's backing filesystem, and then
# runs only the command. That must make the daemon close its files there, so that it can be
# unmounted.
dead_filesystem_is_released() {
    local HEALING=off
    new_pool_with_drive "$1"
    fill_pool 4M
    # This leaves the daemon with files open for reading, besides those for writing.
    remount_pool
    cat "$MNT"/tree/*.h >/dev/null
    random_file "$MNT/before" 4M
    sync_pool
    drive_shut_down "$DRIVE"
    "${@:2}"
    wait_until 5 can_unmount "$DRIVE"
    assert_equal "$(pool_status .state)" degraded

    random_file "$MNT/meanwhile" 1M
    sync_pool
    remember
    wait_until 10 has_no_loop_device "$DRIVE.drive"
    drive_mount "$DRIVE"
    exits 1 sdfs-scrub repair "$MNT"
    assert_clean
    unmount_pool
    assert_survives_loss 1
}

write_a_file() {
    dd if=/dev/urandom of="$MNT/after" bs=1M count=1 conv=fsync status=none
}

# One file alone might have only its parity on that drive.
read_files() {
    dd if="$MNT/big" of=/dev/null iflag=direct bs=1M status=none
    dd if="$MNT/before" of=/dev/null iflag=direct bs=1M status=none
}

@test "a write makes the daemon release a dead ext4, and a repair takes it back" {
    dead_filesystem_is_released ext4 write_a_file
}

@test "a read makes the daemon release a dead XFS, and a repair takes it back" {
    dead_filesystem_is_released xfs read_files
}

@test "status makes the daemon release a dead ext4, and a repair takes it back" {
    dead_filesystem_is_released ext4 run sdfs status "$MNT"
}

@test "status makes the daemon release a dead XFS, and a repair takes it back" {
    dead_filesystem_is_released xfs run sdfs status "$MNT"
}

# mount_dead_drives_again DIRECTORY...: each gets a new loop device, while the pool stays mounted.
mount_dead_drives_again() {
    local drive
    for drive; do
        wait_until 5 can_unmount "$drive"
        wait_until 10 has_no_loop_device "$drive.drive"
        drive_mount "$drive"
    done
}

# write_through_shutdown DIRECTORY...: shuts these filesystems down in the middle of a synced write.
write_through_shutdown() {
    local drive
    {
        head -c 2M /dev/urandom
        for drive; do
            drive_shut_down "$drive"
        done
        head -c 2M /dev/urandom
    } | dd of="$MNT/interrupted" bs=1M iflag=fullblock oflag=sync status=none
}

reads_from_disks_as() {
    dd if="$1" iflag=direct bs=1M status=none 2>/dev/null | cmp -s - "$2"
}

# Only a write whose sync has failed may be called lost.
assert_nothing_is_called_lost() {
    sdfs status "$MNT" >"$SCRATCH/status" || true
    assert_equal "$(sed 's/not yet synced is lost//' "$LOG" "$SCRATCH/status" |
        grep -iE 'beyond recovery|\<lost\>|damaged sectors|backup|% full|sdfs replace')" ""
}

new_pool_with_original() {
    make_drives "$1" "$2"
    create_pool 1
    mount_pool
    random_file "$SCRATCH/original" 6M
    cp "$SCRATCH/original" "$MNT/kept"
    remount_pool
}

# The unmount fails, as it reports the write that was not saved, but it does unmount.
mount_again_as_advised() {
    exits 1 sdfs status "$MNT"
    exits 0 bash -c "$(grep '^  sdfs' <<<"$OUT")" 3>&-
}

assert_works_again() {
    wait_until_healed
    write_synced_file after
    reads_from_disks_as "$MNT/kept" "$SCRATCH/original"
    assert_clean
    exits 0 sdfs unmount "$MNT"
}

@test "when 2 of 4 filesystems die in a write and return, nothing is lost and status leads on" {
    new_pool_with_original 4 ext4
    exits 1 write_through_shutdown "${DISKS[@]:0:2}"
    run ! reads_from_disks_as "$MNT/kept" "$SCRATCH/original"
    assert_nothing_is_called_lost

    mount_dead_drives_again "${DISKS[@]:0:2}"
    assert_logged "disk ${DISKS[0]} has come back"
    assert_logged "disk ${DISKS[1]} has come back"
    wait_until 10 reads_from_disks_as "$MNT/kept" "$SCRATCH/original"
    assert_nothing_is_called_lost
    mount_again_as_advised
    assert_works_again
}

@test "when 1 of 3 XFS filesystems dies in a write, it mounts again and the pool heals" {
    new_pool_with_original 3 xfs
    write_through_shutdown "${DISKS[0]}"
    assert_equal "$(pool_status .state)" degraded
    mount_dead_drives_again "${DISKS[0]}"
    wait_until_healed
    assert_nothing_is_called_lost
    cp "$MNT/interrupted" "$SCRATCH"
    assert_works_again
    mount_pool -o ro "${DISKS[@]:0:2}"
    cmp "$SCRATCH/interrupted" "$MNT/interrupted"
}

@test "when every filesystem of an idle pool dies and returns, the pool goes on" {
    local drive
    new_pool_with_original 3 ext4
    for drive in "${DISKS[@]}"; do
        drive_shut_down "$drive"
    done
    assert_nothing_is_called_lost
    mount_dead_drives_again "${DISKS[@]}"
    wait_until 10 reads_from_disks_as "$MNT/kept" "$SCRATCH/original"
    # Until the healer has looked, status may rightly offer to replace a disk that it found absent.
    for drive in "${DISKS[@]}"; do
        wait_until 20 grep -qF "disk $drive has come back" "$LOG"
    done
    assert_nothing_is_called_lost
    assert_works_again
}

# Prints those files at or below a path that have a compressed extent.
compressed_files() {
    find "$1" -type f -exec sh -c 'filefrag -e "$1" | grep -q encoded' sh {} \; -print
}

@test "on btrfs the pool's files are NOCOW, and are not compressed even under compress-force" {
    new_pool_with_drive btrfs compress-force=zstd
    seq 1000000 >"$MNT/text"
    unmount_pool
    sync -f "$DRIVE"
    assert_equal "$(compressed_files "$DRIVE")" ""
    find "$DRIVE" -type f -size +0 -exec lsattr {} + >"$SCRATCH/attributes"
    assert_contains "$(<"$SCRATCH/attributes")" "$DRIVE/data/"
    assert_equal "$(awk '$1 !~ /C/' "$SCRATCH/attributes")" ""

    # Any other file is compressed there, which shows that the check above can fail.
    seq 1000000 >"$DRIVE/text"
    sync -f "$DRIVE"
    assert_equal "$(compressed_files "$DRIVE")" "$DRIVE/text"
}

@test "on btrfs a check finds an unreadable sector of a shard that is in the page cache" {
    local shard row
    new_pool_with_drive btrfs
    fill_pool 4M
    read -r shard row _ < <(runs_on_disk "$MNT/big" "$DRIVE")
    unmount_pool
    cat "$shard" >/dev/null
    mark_unreadable "$shard" $((row + 5))
    cat "$shard" >/dev/null
    assert_equal "$(drive_count failed_reads "$DRIVE")" 0

    exits 4 sdfs-scrub check --json "${DISKS[@]}"
    assert_equal "$(reported '[.bad_sectors, .lost_sectors] | @csv')" 1,0
    mount_pool
    exits 4 sdfs-scrub check --json "$MNT"
    assert_equal "$(reported '[.bad_sectors, .lost_sectors] | @csv')" 1,0
}

# Prints the lines of OUT and ERR that warn of what a bad sector would cost.
sector_warnings() {
    grep -F "one bad sector" <<<"$OUT"$'\n'"$ERR" || true
}

@test "create warns of a btrfs that compresses" {
    make_drives 2 btrfs 320M compress=zstd
    exits 0 sdfs create "${DISKS[@]}"
    assert_contains "$(sector_warnings)" "${DISKS[0]}"
}

@test "add warns of a btrfs that compresses, but neither it nor create warns of ext4" {
    make_drives 3
    exits 0 sdfs create "${DISKS[@]:0:2}"
    assert_equal "$(sector_warnings)" ""
    exits 0 sdfs add "${DISKS[2]}" "${DISKS[@]:0:2}"
    assert_equal "$(sector_warnings)" ""

    mount_pool
    new_drive "$SCRATCH/added" btrfs 320M compress=zstd
    exits 0 sdfs add "$SCRATCH/added" "$MNT"
    assert_contains "$(sector_warnings)" "$SCRATCH/added"
}
