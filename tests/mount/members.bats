#!/usr/bin/env bats
# members.bats: disks that do not mount, move, join another pool, split or lose their metadata.
# Each test sets DISKS for itself, which shellcheck mistakes for a lost change.
# shellcheck disable=SC2030,SC2031
# shellcheck source=damage.bash
source "$BATS_TEST_DIRNAME/damage.bash"

setup() {
    scratch_setup 60
}

teardown() {
    scratch_teardown
}

@test "nothing is written under a drive that did not mount, and a blank one there is rebuilt" {
    make_sized_disks 128M 128M 128M 128M
    create_pool 1
    mount_pool
    fill_pool
    unmount_pool
    umount "${DISKS[1]}"

    mount_pool
    assert_matches "$(<"$LOG")" "${DISKS[1]}.*missing"
    assert_equal "$(disk_status "${DISKS[1]}" state)" missing
    assert_intact
    random_file "$MNT/new" 5M
    remember
    run sdfs-scrub repair "$MNT"
    assert_that "$status == 4 || $status == 5"
    assert_matches "$output" "${DISKS[1]}.*mounted"
    unmount_pool
    exits 4 sdfs-scrub repair "${DISKS[@]}"
    assert_equal "$(ls -A "${DISKS[1]}")" ""

    mount_pool
    mount_drive "${DISKS[1]}" 128M
    exits 1 sdfs-scrub repair "$MNT"
    assert_clean
    unmount_pool
    assert_survives_loss 1
}

@test "nothing is written under a drive that is unmounted while the pool runs" {
    make_sized_disks 128M 128M 128M
    create_pool 1
    mount_pool
    umount --lazy "${DISKS[0]}"
    fill_pool
    run sdfs-scrub repair "$MNT"
    remount_pool
    assert_equal "$(ls -A "${DISKS[0]}")" ""
    assert_intact
}

@test "repair leaves alone a member's directory that has become another pool's disk" {
    new_pool 3 1
    write_synced_file old
    wipe "${DISKS[0]}"
    write_synced_file new
    mkdir "$SCRATCH/other"
    sdfs create --parity 1 "${DISKS[0]}" "$SCRATCH/other"
    local before
    before=$(fingerprint "${DISKS[0]}")
    run sdfs-scrub repair "$MNT"
    assert_equal "$(fingerprint "${DISKS[0]}")" "$before"
    assert_equal "$(pool_status .state)" degraded
    cmp "$SCRATCH/old" "$MNT/old"
}

@test "writes leave alone a member's directory that has become another pool's disk" {
    local before
    new_pool 3 1
    write_synced_file old
    remount_pool
    wipe "${DISKS[0]}"
    mkdir "$SCRATCH/other"
    sdfs create --parity 1 "${DISKS[0]}" "$SCRATCH/other"
    before=$(fingerprint "${DISKS[0]}")
    write_synced_file new
    assert_equal "$(pool_status .state)" degraded
    remount_pool "${DISKS[@]:1}"
    assert_equal "$(fingerprint "${DISKS[0]}")" "$before"
    cmp "$SCRATCH/new" "$MNT/new"
}

@test "mount never takes over an empty directory" {
    new_pool 3 1
    unmount_pool
    wipe "${DISKS[0]}"
    mount_pool
    fill_pool
    unmount_pool
    assert_equal "$(ls -A "${DISKS[0]}")" ""
}

@test "disks that come back in another order and under other names need no rebuild" {
    local ids shards
    new_pool 4 1
    fill_pool
    ids=("$(disk_status "${DISKS[0]}" id)" "$(disk_status "${DISKS[1]}" id)")
    [[ ${ids[0]} != "${ids[1]}" ]]
    unmount_pool
    mv "${DISKS[0]}" "$SCRATCH/new name"
    mv "${DISKS[1]}" "${DISKS[0]}"
    DISKS=("${DISKS[3]}" "${DISKS[0]}" "${DISKS[2]}" "$SCRATCH/new name")
    shards=$(fingerprint "${DISKS[@]/%//data}")

    mount_pool
    assert_intact
    assert_clean
    assert_equal "$(disk_status "$SCRATCH/new name" id)" "${ids[0]}"
    assert_equal "$(disk_status "$SCRATCH/disk0" id)" "${ids[1]}"
    assert_equal "$(fingerprint "${DISKS[@]/%//data}")" "$shards"
}

@test "mount refuses a disk together with its clone, and names both" {
    new_pool 3 1
    unmount_pool
    cp -a "${DISKS[0]}" "$SCRATCH/clone"
    exits 1 sdfs mount "${DISKS[@]}" "$SCRATCH/clone" "$MNT"
    assert_contains "$ERR" "${DISKS[0]}"
    assert_contains "$ERR" "$SCRATCH/clone"
}

@test "each half of a pool mounts read-only and says why, and together they are writable" {
    local before first
    new_pool 4 2
    fill_pool
    unmount_pool
    before=$(fingerprint)
    for first in 0 2; do
        mount_pool "${DISKS[@]:first:2}"
        assert_matches "$(<"$LOG")" 'read-only.*(half|majority|quorum)|(half|majority|quorum).*read-only'
        assert_intact
        exits 1 env LC_ALL=C touch "$MNT/new"
        assert_contains "$ERR" "Read-only file system"
        unmount_pool
    done
    assert_equal "$(fingerprint)" "$before"
    mount_pool
    assert_intact
    touch "$MNT/new"
    assert_clean
}

@test "halves that were written apart are refused together, and either can be kept" {
    local before
    new_pool 4 2
    fill_pool
    remount_pool -o degraded "${DISKS[@]:0:2}"
    echo kept >"$MNT/first half"
    remember
    remount_pool -o degraded "${DISKS[@]:2}"
    echo dropped >"$MNT/second half"
    unmount_pool

    before=$(fingerprint)
    exits 1 sdfs mount "${DISKS[@]}" "$MNT"
    assert_matches "$ERR" 'disk[01].*disk[23]|disk[23].*disk[01]'
    assert_matches "$ERR" 'empty.*repair'
    exits 8 sdfs-scrub repair "${DISKS[@]}"
    assert_equal "$(fingerprint)" "$before"

    wipe "${DISKS[@]:2}"
    exits 1 sdfs-scrub repair "${DISKS[@]}"
    assert_clean
    assert_survives_loss 2
}

@test "with more disks gone than the parity the pool is read-only and gives no wrong byte" {
    local file unreadable=0
    new_pool 6 1
    fill_pool
    cp -a "$MNT" "$SCRATCH/original"
    remount_pool -o degraded "${DISKS[@]:2}"
    exits 1 touch "$MNT/new"
    assert_equal "$(pool_status .state)" damaged
    for file in "$MNT"/big "$MNT"/tree/*.h; do
        if ! LC_ALL=C cmp "$file" "$SCRATCH/original/${file#"$MNT"/}" >"$SCRATCH/cmp" 2>&1; then
            assert_contains "$(<"$SCRATCH/cmp")" "Input/output error"
            unreadable=$((unreadable + 1))
        fi
    done
    assert_that "$unreadable > 0"
    remount_pool
    assert_intact
    assert_clean
}

# ruin_metadata delete|shorten|corrupt DISK...
ruin_metadata() {
    local how=$1 disk file
    for disk in "${@:2}"; do
        for file in "$disk"/{roots,pages}.*; do
            case $how in
            delete) rm "$file" ;;
            shorten) truncate -s 1000 "$file" ;;
            corrupt) spoil "$file" 0 $(($(stat -c %s "$file") / SECTOR_BYTES)) ;;
            esac
        done
    done
}

@test "one good copy of the metadata is enough, and repair restores the others" {
    local how good=0
    new_pool 4 1
    fill_pool 2M
    unmount_pool
    for how in delete shorten corrupt; do
        # Each round relies on a copy that the round before restored.
        ruin_metadata "$how" "${DISKS[@]:0:good}" "${DISKS[@]:good+1}"
        mount_pool -o noheal
        assert_intact
        assert_matches "$(<"$LOG")" "${DISKS[good + 1]}"
        exits 1 sdfs-scrub repair "$MNT"
        assert_clean
        unmount_pool
        good=$((good + 1))
    done
    assert_survives_loss 1
}

@test "with no good copy of the metadata the pool is refused, never shown empty" {
    local how before
    for how in delete shorten corrupt; do
        new_pool 3 1
        fill_pool 1M
        unmount_pool
        ruin_metadata "$how" "${DISKS[@]}"
        before=$(fingerprint)
        exits 1 sdfs mount "${DISKS[@]}" "$MNT"
        assert_matches "$ERR" 'metadata|root'
        exits 8 sdfs-scrub repair "${DISKS[@]}"
        assert_equal "$(fingerprint)" "$before"
        rm -r "${DISKS[@]}"
    done
}

@test "with sound roots but no good page the pool is refused too" {
    local before
    new_pool 4 1
    fill_pool 1M
    unmount_pool
    rm "${DISKS[@]/%//pages.0}"
    before=$(fingerprint)
    exits 1 sdfs mount "${DISKS[@]}" "$MNT"
    assert_matches "$ERR" metadata
    assert_equal "$(fingerprint)" "$before"
}
