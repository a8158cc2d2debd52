#!/usr/bin/env bats
# regressions.bats: histories of several steps, in which a pool must not lose data or boast.
# shellcheck disable=SC2030,SC2031

load helpers

setup() { scratch_setup; }
teardown() { scratch_teardown; }

put() {
    random_file "$SCRATCH/$1" 300K
    cp "$SCRATCH/$1" "$MNT/$1"
    sync_pool
}

take_away() {
    mv "$1" "$1.away"
}

bring_back() {
    mv "$1.away" "$1"
}

# Leaves disk 0 as a disk that dropped out of a running pool: it holds "old" but not "new".
leave_first_disk_behind() {
    new_pool 3 1
    put old
    cp -a "${DISKS[0]}" "$SCRATCH/early"
    put new
    put newer
    unmount_pool
    rm -r "${DISKS[0]}"
    mv "$SCRATCH/early" "${DISKS[0]}"
}

@test "repair does not roll newer disks back to the commit that a minority shows" {
    leave_first_disk_behind
    take_away "${DISKS[1]}"
    take_away "${DISKS[2]}"
    mount_pool
    bring_back "${DISKS[1]}"
    bring_back "${DISKS[2]}"
    run sdfs-scrub repair "$MNT"
    remount_pool
    cmp "$SCRATCH/new" "$MNT/new"
    assert_contains "$output" "mount it again"
}

@test "a disk that has lost its roots does not make a majority of a stale one" {
    leave_first_disk_behind
    rm "${DISKS[1]}"/roots.*
    take_away "${DISKS[2]}"
    mount_pool
    assert_equal "$(pool_status .writable)" false
    bring_back "${DISKS[2]}"
    remount_pool
    cmp "$SCRATCH/new" "$MNT/new"
}

@test "a disk put back from an old copy counts for nothing until its shards are repaired" {
    leave_first_disk_behind
    mount_pool
    mkdir "$SCRATCH/added"
    sdfs add "$SCRATCH/added" "$MNT"
    DISKS+=("$SCRATCH/added")
    remount_pool
    assert_equal "$(pool_status '"\(.state) \(.can_lose_disks)"')" "degraded 0"
    exits 1 sdfs-scrub repair "$MNT"
    assert_equal "$(pool_status '"\(.state) \(.can_lose_disks)"')" "healthy 1"
}

@test "lowering the parity deletes no copy of the metadata that stale disks still need" {
    local disk offset
    new_pool 4 2
    unmount_pool
    mount_pool -o degraded "${DISKS[@]:0:2}"
    put only-on-two-disks
    unmount_pool
    for disk in "${DISKS[@]:0:2}"; do
        offset=$(grep -m1 -abo only-on-two-disks "$disk/pages.0" | head -1)
        spoil "$disk/pages.0" $((${offset%%:*} / SECTOR_BYTES))
    done
    exits 0 sdfs reshape --parity 1 "${DISKS[@]}"
    mount_pool
    assert_equal "$(ls "$MNT")" only-on-two-disks
    cmp "$SCRATCH/only-on-two-disks" "$MNT/only-on-two-disks"
}

@test "metadata that only a replaced disk holds is called lost, and comes back with that disk" {
    new_pool 2 1
    cp -a /usr/include/linux/netfilter "$MNT/tree"
    unmount_pool
    mount_pool -o degraded "${DISKS[0]}"
    setfattr -n user.note -v kept "$MNT/tree/xt_mark.h"
    unmount_pool
    mount_pool
    put new
    unmount_pool

    take_away "${DISKS[0]}"
    mkdir "${DISKS[0]}"
    exits 1 sdfs replace "${DISKS[0]}" "${DISKS[0]}" "${DISKS[1]}"
    exits 1 sdfs status --json "${DISKS[@]}"
    assert_equal "$(jq -r .state <<<"$OUT")" damaged

    mount_pool -o ro "${DISKS[@]}" "${DISKS[0]}.away"
    assert_equal "$(getfattr --only-values -n user.note "$MNT/tree/xt_mark.h")" kept
    unmount_pool
    exits 1 sdfs-scrub repair "${DISKS[@]}" "${DISKS[0]}.away"
    mount_pool
    assert_equal "$(getfattr --only-values -n user.note "$MNT/tree/xt_mark.h")" kept
    assert_equal "$(pool_status .state)" healthy
}

@test "adding a disk does not take an emptied one for sound" {
    new_pool 3 1
    put old
    remount_pool
    wipe "${DISKS[0]}"
    touch "$MNT/new"
    sync_pool
    mkdir "$SCRATCH/added"
    sdfs add "$SCRATCH/added" "$MNT"
    assert_equal "$(pool_status '"\(.state) \(.can_lose_disks)"')" "degraded 0"
    assert_equal "$(ls -A "${DISKS[0]}")" ""
    exits 1 sdfs-scrub repair "$MNT"
    assert_equal "$(pool_status .state)" healthy
}

@test "a read that finds a shard gone lowers the protection that status shows" {
    new_pool 3 1
    put old
    locate "$MNT/old"
    unmount_pool
    rm "${SHARDS[0]}"
    mount_pool
    cmp "$SCRATCH/old" "$MNT/old"
    assert_equal "$(pool_status '"\(.state) \(.can_lose_disks)"')" "degraded 0"
    exits 1 sdfs-scrub repair "$MNT"
    assert_equal "$(pool_status .state)" healthy
}

@test "time for which the daemon was stopped does not count against a disk" {
    make_disks 3
    new_drive "${DISKS[0]}"
    create_pool 1
    mount_pool -o disk_timeout=3
    drive_order "${DISKS[0]}" stall 1
    start dd if=/dev/null of="$MNT/new" conv=fsync status=none
    local syncing=$!
    sleep 1
    kill -STOP "$DAEMON_PID"
    sleep 3
    kill -CONT "$DAEMON_PID"
    sleep 0.5
    drive_order "${DISKS[0]}" stall 0
    wait "$syncing"
    assert_equal "$(pool_status .state)" healthy
}

@test "a directory inside the pool cannot become one of its disks" {
    new_pool 3 1
    need_root
    mkdir "$MNT/inner" "$SCRATCH/bound"
    ln -s "$MNT/inner" "$SCRATCH/link"
    mount --bind "$MNT/inner" "$SCRATCH/bound"
    for way_in in "$MNT/inner" "$SCRATCH/link" "$SCRATCH/bound"; do
        exits 1 sdfs add "$way_in" "$MNT"
        assert_contains "$ERR" "inside the pool itself"
        exits 1 sdfs replace "${DISKS[0]}" "$way_in" "$MNT"
        assert_contains "$ERR" "inside the pool itself"
    done
    assert_equal "$(ls -A "$MNT/inner")" ""
    assert_equal "$(pool_status '.disks | length')" 3
}

@test "repair leaves alone a member's directory that has become another pool's disk" {
    new_pool 3 1
    put old
    wipe "${DISKS[0]}"
    put new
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
    put old
    remount_pool
    wipe "${DISKS[0]}"
    mkdir "$SCRATCH/other"
    sdfs create --parity 1 "${DISKS[0]}" "$SCRATCH/other"
    before=$(fingerprint "${DISKS[0]}")
    put new
    assert_equal "$(pool_status .state)" degraded
    remount_pool "${DISKS[@]:1}"
    assert_equal "$(fingerprint "${DISKS[0]}")" "$before"
    cmp "$SCRATCH/new" "$MNT/new"
}

@test "a disk that is put back from a copy under a mounted pool is repaired, and locked again" {
    new_pool 3 1
    put old
    remount_pool
    cp -a "${DISKS[0]}" "$SCRATCH/copy"
    wipe "${DISKS[0]}"
    cp -a "$SCRATCH/copy/." "${DISKS[0]}"
    put new
    exits 1 sdfs-scrub repair "$MNT"
    put newer
    assert_equal "$(pool_status .state)" healthy
    exits 1 flock --nonblock "${DISKS[0]}/lock" true
}
