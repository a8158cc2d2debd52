#!/usr/bin/env bats
# rebuild.bats: the job that sdfs exists for. A pool loses as many disks as it has parity, and then
# meets two bad sectors that each take a drive longer than disk_timeout to fail.
#
# These variables choose the case. The defaults scale the times down; soak.sh uses real ones.
#   JOB_FILESYSTEM   ext4, xfs or btrfs
#   JOB_PLACE        where the sectors are: data (in one stripe), page or root (copies of the same)
#   JOB_PARITY       how many disks are lost. Three are left.
#   JOB_FAILURE_MS   how long a drive takes to fail each read of a bad sector
#   JOB_OPTIONS      the pool's mount options. Set it to nothing for the defaults.
# shellcheck source=damage.bash
source "$BATS_TEST_DIRNAME/damage.bash"

: "${JOB_FILESYSTEM:=ext4}" "${JOB_PLACE:=data}" "${JOB_PARITY:=1}" "${JOB_FAILURE_MS:=1200}"
: "${JOB_OPTIONS=disk_timeout=1}"

# Long enough for the two drives to fail 3 reads each, one after the other.
FAILING_SECONDS=$((6 * JOB_FAILURE_MS / 1000))
MOUNT_SECONDS=$((30 + FAILING_SECONDS))

setup() {
    scratch_setup $((60 + 3 * FAILING_SECONDS))
}

teardown() {
    scratch_teardown
}

# Each choose_*_damage looks at the mounted pool. It sets LOST to the disks to lose, and BAD_SECTORS
# to "SECTOR PATH" for two sectors on other disks, which a reader of all the files cannot avoid.

choose_data_damage() {
    local shard
    locate "$MNT/big"
    LOST=()
    for shard in "${SHARDS[@]:0:JOB_PARITY}"; do
        LOST+=("$(disk_of "$shard")")
    done
    local row=$((RUN_ROW + 3 * RUN_STRIPES))
    BAD_SECTORS=("$row ${SHARDS[JOB_PARITY]}" "$((row + RUN_STRIPES)) ${SHARDS[JOB_PARITY + 1]}")
}

# The copies of a page are tried in the order of the disks, so only the last one is left sound.
choose_page_damage() {
    local disk sector
    LOST=("${DISKS[@]:0:JOB_PARITY}") BAD_SECTORS=()
    for disk in "${DISKS[@]:JOB_PARITY:2}"; do
        sector=$(page_of_link_target "$disk")
        BAD_SECTORS+=("$sector $disk/pages.0")
    done
}

choose_root_damage() {
    local disk
    LOST=("${DISKS[@]:0:JOB_PARITY}") BAD_SECTORS=()
    for disk in "${DISKS[@]:JOB_PARITY:2}"; do
        BAD_SECTORS+=("$(copy_on "$disk" root)")
    done
}

# Sets BAD_DRIVES to the drives that hold BAD_SECTORS.
make_sectors_slow() {
    local entry sector path
    BAD_DRIVES=()
    for entry in "${BAD_SECTORS[@]}"; do
        read -r sector path <<<"$entry"
        BAD_DRIVES+=("$(drive_of "$path")")
        make_unreadable "$path" "$sector"
        drive_order "${BAD_DRIVES[-1]}" failure_ms "$JOB_FAILURE_MS"
    done
    assert_equal "$(drive_count bad_sectors "${BAD_DRIVES[@]}")" 2
}

replace_lost_disks() {
    local i
    for i in "${!DISKS[@]}"; do
        if ! is_mounted "${DISKS[i]}"; then
            new_drive "$SCRATCH/successor$i" "$JOB_FILESYSTEM"
            exits 0 sdfs replace "${DISKS[i]}" "$SCRATCH/successor$i" "$MNT"
            DISKS[i]=$SCRATCH/successor$i
        fi
    done
}

rebuild_with_slow_sectors() {
    local drive
    make_drives $((JOB_PARITY + 3)) "$JOB_FILESYSTEM"
    create_pool "$JOB_PARITY"
    mount_pool -o "${JOB_OPTIONS:-rw}"
    cp -a /usr/include/linux "$MNT/headers"
    fill_pool 16M
    # A read-only pool makes no commit, which would move the root.
    remount_pool -o ro
    "choose_${JOB_PLACE}_damage"
    unmount_pool
    evict "${DISKS[@]}"
    unplug "${LOST[@]}"
    make_sectors_slow

    mount_pool -o "${JOB_OPTIONS:-rw}"
    assert_intact
    assert_no_loss_recorded
    replace_lost_disks
    for drive in "${BAD_DRIVES[@]}"; do
        assert_rewritten "$drive" 3 $((10 + FAILING_SECONDS))
    done
    assert_no_loss_recorded
    assert_clean

    remount_cold -o ro
    assert_intact
    for drive in "${BAD_DRIVES[@]}"; do
        assert_failed_reads "$drive" 3
    done
}

@test "a pool survives lost disks and 2 slow sectors, in the case that the variables choose" {
    rebuild_with_slow_sectors
}

@test "a pool survives 2 lost disks and 2 slow sectors in a stripe on XFS" {
    JOB_FILESYSTEM=xfs JOB_PARITY=2 rebuild_with_slow_sectors
}

@test "a pool survives a lost disk and 2 slow sectors in a stripe on btrfs" {
    JOB_FILESYSTEM=btrfs rebuild_with_slow_sectors
}

@test "a pool survives a lost disk and 2 slow copies of a metadata page" {
    JOB_PLACE=page rebuild_with_slow_sectors
}

@test "a pool survives a lost disk and 2 slow copies of its root" {
    JOB_PLACE=root rebuild_with_slow_sectors
}
