#!/usr/bin/env bats
# sectors.bats: an unreadable sector is rewritten after only a few failed reads. The number matters,
# because a real drive spends seconds on each failure and serves nothing else meanwhile.
# shellcheck source=damage.bash
source "$BATS_TEST_DIRNAME/damage.bash"

setup() {
    scratch_setup 60
}

teardown() {
    scratch_teardown
}

# Only the drive BAD_DRIVE can fail. It is the first disk, which is asked first for metadata.
new_filled_pool() {
    make_disks 4
    BAD_DRIVE=${DISKS[0]}
    new_drive "$BAD_DRIVE"
    create_pool 1
    mount_pool
    fill_pool 8M
}

# Chooses a sector of "big" that lies on BAD_DRIVE, well inside a piece. Sets SHARD and ROW to its
# position on the disk, and OFFSET to its position in the file.
choose_data_sector() {
    read -r OFFSET ROW SHARD < <(sdfs map --json "$MNT/big" | jq -er --arg disk "$BAD_DRIVE/" '
        [.pieces[] | select(.shards[.column].path | startswith($disk))] | max_by(.rows) |
        select(.rows >= 128) |
        "\(.offset - .skip_bytes + 100 * 4080) \(.first_row + 100) \(.shards[.column].path)"')
}

# pool_with_bad_data COUNT [MOUNT OPTIONS]: mounts a pool with that many bad sectors in a row.
pool_with_bad_data() {
    new_filled_pool
    choose_data_sector
    remount_cold -o "${2:-rw}"
    make_unreadable "$SHARD" "$ROW" "$1"
}

# mount_with_bad_copy label|root|page: mounts a pool in which one such copy is unreadable. The drive
# takes longer than disk_timeout to fail each read of it.
mount_with_bad_copy() {
    local sector path
    new_filled_pool
    remount_pool -o ro
    read -r sector path < <(copy_on "$BAD_DRIVE" "$1")
    unmount_pool
    make_unreadable "$path" "$sector"
    drive_order "$BAD_DRIVE" failure_ms 800
    mount_pool -o disk_timeout=0.5
}

# assert_recovered MOST: the sectors are rewritten, after at most that many failed reads in all.
assert_recovered() {
    assert_rewritten "$BAD_DRIVE" "$1"
    assert_no_loss_recorded
    assert_clean
    remount_cold
    assert_intact
    assert_failed_reads "$BAD_DRIVE" "$1"
}

@test "a bad sector that repeated small reads meet costs at most 3 failures until rewritten" {
    pool_with_bad_data 1
    for _ in 1 2 3 4; do
        dd if="$MNT/big" of=/dev/null iflag=direct,skip_bytes skip=$((OFFSET - OFFSET % 4096)) \
            bs=8K count=1 status=none
    done
    assert_recovered 3
}

@test "a slow bad sector that only a reader meets costs the pool no disk" {
    pool_with_bad_data 1 disk_timeout=0.5
    drive_order "$BAD_DRIVE" failure_ms 2000
    spoil "$SHARD" 0 # its wrong checksum gives the pool something to commit meanwhile
    assert_intact
    assert_rewritten "$BAD_DRIVE" 3
    assert_clean
}

@test "a slow bad sector is rewritten even if it gets its disk left out of a commit" {
    # Healing would take the disk back, and so hide whether the read alone has this effect.
    pool_with_bad_data 1 disk_timeout=0.5,noheal
    drive_order "$BAD_DRIVE" failure_ms 2500
    assert_intact
    dd if=/dev/zero of="$MNT/new" count=1 conv=fsync status=none
    assert_equal "$(disk_status "$BAD_DRIVE" state)" failing
    assert_rewritten "$BAD_DRIVE" 3
}

@test "a bad sector that read-ahead meets costs at most 3 failures until rewritten" {
    pool_with_bad_data 1
    assert_intact
    assert_recovered 3
}

@test "a check leaves a bad sector alone, and with the repair after it costs at most 3 failures" {
    pool_with_bad_data 1 noheal
    exits 4 sdfs-scrub check --json "$MNT"
    assert_equal "$(reported '[.bad_sectors, .lost_sectors] | @csv')" 1,0
    # A rewrite in the background would have come by now.
    sleep 1
    sync -f "$BAD_DRIVE"
    assert_equal "$(drive_count bad_sectors "$BAD_DRIVE")" 1
    exits 1 sdfs-scrub repair "$MNT"
    assert_recovered 3
}

@test "a repair reports a sector that is slow to fail as one bad sector" {
    pool_with_bad_data 1 disk_timeout=1
    drive_order "$BAD_DRIVE" failure_ms 1200
    exits 1 sdfs-scrub repair --json "$MNT"
    assert_equal "$(reported '[.bad_sectors, .lost_sectors] | @csv')" 1,0
    assert_recovered 3
}

@test "a sector that is slow to fail costs a replace at most 3 failures until rewritten" {
    new_filled_pool
    choose_data_sector
    unmount_pool
    rm -r "${DISKS[1]}"
    mount_pool -o disk_timeout=1
    make_unreadable "$SHARD" "$ROW"
    drive_order "$BAD_DRIVE" failure_ms 1200
    mkdir "$SCRATCH/successor"
    exits 0 sdfs replace "${DISKS[1]}" "$SCRATCH/successor" "$MNT"
    DISKS[1]=$SCRATCH/successor
    assert_recovered 3
}

@test "a bad sector costs a compact at most 3 failures" {
    new_filled_pool
    choose_data_sector
    # All that is left of the file is a MiB that holds the sector, so the cleaner must move it.
    local kept=$((OFFSET - MIB / 4))
    fallocate --punch-hole --offset 0 --length "$kept" "$MNT/big"
    truncate -s $((kept + MIB)) "$MNT/big"
    remember
    remount_cold
    make_unreadable "$SHARD" "$ROW"
    exits 0 sdfs compact "$MNT"
    assert_failed_reads "$BAD_DRIVE" 3
    assert_no_loss_recorded
    remount_cold
    # The shard is deleted, so there is nothing to rewrite.
    [[ ! -e $SHARD ]]
    assert_intact
    assert_clean
    assert_failed_reads "$BAD_DRIVE" 3
}

@test "a bad sector in a page that a reader needs costs at most 3 failures until rewritten" {
    local sector
    new_filled_pool
    unmount_pool
    sector=$(page_of_link_target "$BAD_DRIVE")
    make_unreadable "$BAD_DRIVE/pages.0" "$sector"
    mount_pool
    assert_intact
    assert_recovered 3
}

@test "a bad sector in a page costs a mount at most 3 failures until rewritten" {
    mount_with_bad_copy page
    assert_recovered 3
}

@test "a bad sector in a root costs a mount at most 3 failures until rewritten" {
    mount_with_bad_copy root
    assert_recovered 3
}

@test "a bad sector in a label costs a mount at most 3 failures until rewritten" {
    mount_with_bad_copy label
    assert_recovered 3
}

@test "16 bad sectors in a row cost a reader at most 6 failures until rewritten" {
    pool_with_bad_data 16
    assert_intact
    assert_recovered 6
}

# short_file_with_bad_data TYPE COUNT: reads a short file with that many bad sectors. Short extents
# are read through the page cache, where each backing filesystem retries failed reads in its own
# way.
short_file_with_bad_data() {
    make_drives 3 "$1"
    create_pool 1
    mount_pool
    fill_pool 3500K
    BAD_DRIVE=$(disk_of "$(sdfs map --json "$MNT/big" |
        jq -er '.pieces | max_by(.rows) | .shards[.column].path')")
    choose_data_sector
    remount_cold
    make_unreadable "$SHARD" "$ROW" "$2"
    assert_intact
}

@test "a bad sector in a short file costs at most 3 failures on XFS" {
    short_file_with_bad_data xfs 1
    assert_recovered 3
}

@test "16 bad sectors in a row in a short file cost at most 6 failures on btrfs" {
    short_file_with_bad_data btrfs 16
    assert_recovered 6
}

@test "16 bad sectors in a row cost a repair at most 6 failures until rewritten" {
    pool_with_bad_data 16
    exits 1 sdfs-scrub repair "$MNT"
    assert_recovered 6
}
