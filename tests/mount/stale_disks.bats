#!/usr/bin/env bats
# stale_disks.bats: disks that missed commits, were put back from a copy or lost files. The pool
# must neither go back to their old state nor count them as protection.
# Each test sets DISKS for itself, which shellcheck mistakes for a lost change.
# shellcheck disable=SC2030,SC2031
# shellcheck source=damage.bash
source "$BATS_TEST_DIRNAME/damage.bash"

setup() {
    scratch_setup 60
    HEALING=off
}

teardown() {
    scratch_teardown
}

change_files() {
    random_file "$MNT/new" 5M
    dd if=/dev/urandom of="$MNT/big" bs=1M seek=2 count=3 conv=notrunc iflag=fullblock status=none
    rm -r "$MNT/tree"
    remember
}

@test "a disk that was away never brings old files back, and repair brings it up to date" {
    new_pool 5 2
    fill_pool
    remount_pool "${DISKS[@]:1}"
    change_files
    remount_pool
    assert_intact
    assert_equal "$(disk_status "${DISKS[0]}" state)" stale
    exits 1 sdfs status "$MNT"
    assert_matches "$OUT" 'stale|behind'
    exits 1 sdfs-scrub repair "$MNT"
    assert_clean
    unmount_pool
    assert_survives_loss 2
}

@test "repair takes back a disk that returns while the pool is mounted" {
    new_pool 3 1
    fill_pool
    unmount_pool
    mv "${DISKS[0]}" "$SCRATCH/away"
    mount_pool
    change_files
    mv "$SCRATCH/away" "${DISKS[0]}"
    exits 1 sdfs-scrub repair "$MNT"
    assert_clean
    unmount_pool
    assert_survives_loss 1
}

@test "a disk restored from an old copy is seen to be behind" {
    new_pool 3 1
    fill_pool
    unmount_pool
    cp -a "${DISKS[0]}" "$SCRATCH/old"
    mount_pool
    change_files
    unmount_pool
    wipe "${DISKS[0]}"
    cp -a "$SCRATCH/old/." "${DISKS[0]}"
    mount_pool
    assert_equal "$(disk_status "${DISKS[0]}" state)" stale
    assert_intact
    exits 1 sdfs-scrub repair "$MNT"
    unmount_pool
    assert_survives_loss 1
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
    write_synced_file old
    cp -a "${DISKS[0]}" "$SCRATCH/early"
    write_synced_file new
    write_synced_file newer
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

@test "a disk that has lost its roots does not form a majority with a stale one" {
    leave_first_disk_behind
    rm "${DISKS[1]}"/roots.*
    take_away "${DISKS[2]}"
    mount_pool
    assert_equal "$(pool_status .writable)" false
    bring_back "${DISKS[2]}"
    remount_pool
    cmp "$SCRATCH/new" "$MNT/new"
}

@test "a disk put back from an old copy gives no protection until its shards are repaired" {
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

@test "a disk that is put back from a copy under a mounted pool is repaired, and locked again" {
    new_pool 3 1
    write_synced_file old
    remount_pool
    cp -a "${DISKS[0]}" "$SCRATCH/copy"
    wipe "${DISKS[0]}"
    cp -a "$SCRATCH/copy/." "${DISKS[0]}"
    write_synced_file new
    exits 1 sdfs-scrub repair "$MNT"
    write_synced_file newer
    assert_equal "$(pool_status .state)" healthy
    exits 1 flock --nonblock "${DISKS[0]}/lock" true
}

@test "lowering the parity deletes no copy of the metadata that stale disks still need" {
    local disk offset
    new_pool 4 2
    unmount_pool
    mount_pool -o degraded "${DISKS[@]:0:2}"
    write_synced_file only-on-two-disks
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
    write_synced_file new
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

@test "adding a disk does not make an emptied member count as healthy" {
    new_pool 3 1
    write_synced_file old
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
    write_synced_file old
    locate "$MNT/old"
    unmount_pool
    rm "${SHARDS[0]}"
    mount_pool
    cmp "$SCRATCH/old" "$MNT/old"
    assert_equal "$(pool_status '"\(.state) \(.can_lose_disks)"')" "degraded 0"
    exits 1 sdfs-scrub repair "$MNT"
    assert_equal "$(pool_status .state)" healthy
}
