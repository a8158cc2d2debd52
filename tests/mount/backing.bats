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

can_unmount_drive() {
    umount "$DRIVE" 2>/dev/null
}

# dead_filesystem_is_released TYPE COMMAND...: shuts down one disk's backing filesystem, and then
# runs only the command. That must make the daemon close its files there, so that it can be
# unmounted.
dead_filesystem_is_released() {
    new_pool_with_drive "$1"
    fill_pool 4M
    # This leaves the daemon with files open for reading, besides those for writing.
    remount_pool
    cat "$MNT"/tree/*.h >/dev/null
    random_file "$MNT/before" 4M
    sync_pool
    drive_shut_down "$DRIVE"
    "${@:2}"
    wait_until 5 can_unmount_drive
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
