#!/usr/bin/env bats
# faults.bats: drives that return errors, turn read-only, fill up or hang, and idle ones.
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

# run_during_copy COMMAND...: runs the command in the middle of a copy, which must still succeed.
run_during_copy() {
    random_file "$SCRATCH/original" 32M
    {
        head -c 16M "$SCRATCH/original"
        "$@" >&2
        tail -c 16M "$SCRATCH/original"
    } | dd of="$MNT/copy" bs=1M iflag=fullblock conv=fsync status=none
    cp -a /usr/include/linux/netfilter "$MNT/tree"
    sync_pool
    cmp "$SCRATCH/original" "$MNT/copy"
    remember
}

# copy_survives COMMAND [ARGUMENT...]: runs the command in the middle of a copy, with the drive BAD
# as its first argument. The copy must succeed, and the pool must report BAD as failing.
copy_survives() {
    make_disks 5
    BAD=${DISKS[2]}
    new_drive "$BAD"
    create_pool 1
    mount_pool -o "${POOL_OPTIONS:-rw}"
    run_during_copy "$1" "$BAD" "${@:2}"
    assert_equal "$(pool_status .state)" degraded
    # The disk shows as stale for a moment whenever the pool tries it again.
    wait_until 5 disk_is "$BAD" state failing
    exits 1 sdfs status "$MNT"
    assert_contains "$OUT" "$BAD"
    assert_matches "$(<"$LOG")" degraded
    assert_matches "$(grep -cF "$BAD" "$LOG")" '^[1-3]$'
}

# Once BAD works again, the pool still knows of its errors, and a repair takes it back.
assert_disk_is_taken_back() {
    local errors
    errors=$(disk_status "$BAD" write_errors)
    drive_order "$BAD" recover
    unmount_pool
    drive_remount "$BAD"
    mount_pool -o noheal
    assert_intact
    assert_that "$(disk_status "$BAD" write_errors) >= $errors"
    assert_equal "$(pool_status .state)" degraded
    exits 1 sdfs-scrub repair "$MNT"
    assert_clean
    unmount_pool
    assert_survives_loss 1
}

@test "a copy survives a disk that turns read-only" {
    copy_survives drive_turn_read_only
    assert_that "$(disk_status "$BAD" write_errors) > 0"
    assert_disk_is_taken_back
}

@test "a copy survives a drive that fails every request" {
    copy_survives drive_fail
    assert_that "$(disk_status "$BAD" write_errors) > 0"
    assert_disk_is_taken_back
}

@test "a copy survives a disk that takes writes but fails to flush them" {
    copy_survives drive_order fail_flushes 1
    assert_that "$(disk_status "$BAD" write_errors) > 0"
    assert_disk_is_taken_back
}

@test "a copy survives a disk that hangs" {
    POOL_OPTIONS=disk_timeout=2 copy_survives drive_order stall 1
    assert_that "$(disk_status "$BAD" late_calls) > 0"
    assert_equal "$(disk_status "$BAD" write_errors)" 0
    assert_disk_is_taken_back
}

fill_drive() {
    cat /dev/zero >"$1/filler" 2>/dev/null || true
}

@test "a copy survives a disk that something else fills, which is shown as full and not failing" {
    make_sized_disks 128M 128M 128M 128M 128M
    create_pool 1
    mount_pool
    run_during_copy fill_drive "${DISKS[2]}"
    assert_matches "$(disk_status "${DISKS[2]}" state)" '^(ok|stale)$'
    run sdfs status "$MNT"
    assert_matches "$output" "${DISKS[2]}.*full|full.*${DISKS[2]}"
    run sdfs-scrub repair "$MNT"
    assert_that "$status <= 1"
    unmount_pool
    assert_survives_loss 1
}

@test "a pool mounts with a read-only disk, and still reads from it" {
    new_pool_on_drives 4 1
    fill_pool
    unmount_pool
    drive_remount "${DISKS[0]}" ro
    mount_pool
    random_file "$MNT/new" 1M
    rm "$MNT/new"
    unmount_pool
    mount_pool -o ro "${DISKS[@]:0:3}"
    assert_intact
}

@test "one unreadable sector costs one erasure, and repair rewrites it" {
    new_pool_on_drives 4 1
    fill_pool
    locate "$MNT/big"
    unmount_pool
    wipe "$(disk_of "${SHARDS[0]}")"
    make_unreadable "${SHARDS[1]}" $((RUN_ROW + 3))
    make_unreadable "${SHARDS[2]}" $((RUN_ROW + 3 + RUN_STRIPES))

    mount_pool -o ro
    assert_intact
    assert_that "$(disk_status "$(disk_of "${SHARDS[1]}")" read_errors) > 0"
    exits 4 sdfs-scrub check --json "$MNT"
    assert_equal "$(reported '[.bad_sectors, .lost_sectors] | @csv')" 2,0
    unmount_pool
    exits 1 sdfs-scrub repair "${DISKS[@]}"
    assert_equal "$(drive_count bad_sectors "${DISKS[@]}")" 0
    assert_clean
}

@test "64 KiB of unreadable sectors are survived with a disk gone, and logged once" {
    new_pool_on_drives 6 1
    fill_pool 24M
    locate "$MNT/big"
    unmount_pool
    wipe "$(disk_of "${SHARDS[0]}")"
    make_unreadable "${SHARDS[1]}" $((RUN_ROW + 1)) 16
    mount_pool
    assert_intact
    assert_matches "$(grep -cF "$(disk_of "${SHARDS[1]}")" "$LOG")" '^[1-3]$'
}

@test "reads bypass a disk that hangs, waiting for it only once, and status answers" {
    new_pool_on_drives 4 1
    fill_pool 24M
    locate "$MNT/big"
    local hung
    hung=$(disk_of "${SHARDS[0]}")
    remount_cold -o disk_timeout=2
    drive_order "$hung" stall 1
    # If every read waited for the disk, a third of these would take 2 seconds each. They are too
    # far apart to trigger read-ahead.
    local began=$SECONDS i
    for i in {0..47}; do
        dd if="$MNT/big" of=/dev/null iflag=direct bs=4K skip=$((i * 128)) count=1 status=none
    done
    assert_intact
    assert_that "$SECONDS - $began < 15 * ${TEST_TIME_FACTOR:-1}"
    wait_until 5 disk_is "$hung" state failing
    exits 1 timeout 5 sdfs status --json "$MNT"
    assert_equal "$(reported '.disks[] | select(.state != "ok") | .path')" "$hung"
}

# A filesystem on a stalled drive still answers from memory, and an idle pool asks for nothing else.
# So this disk is in another pool, whose daemon is stopped: no call to it returns, as on a network
# filesystem whose server has gone.
@test "status answers within 5 seconds and names a disk that has only just begun to hang" {
    mkdir "$SCRATCH"/{remote,server0,server1}
    DISKS=("$SCRATCH"/server?)
    create_pool 1
    MNT=$SCRATCH/remote LOG=$SCRATCH/server.log mount_pool
    local server=$DAEMON_PID
    make_disks 3
    DISKS[1]=$SCRATCH/remote
    create_pool 1
    mount_pool
    kill -STOP "$server"
    run timeout 5 sdfs status "$MNT"
    assert_that "$status <= 1"
    assert_matches "$output" "${DISKS[1]}.*(answer|respond|hang|hung)"
}

# While requests are quick, the daemon checks less often for one that is stuck. It must find it.
@test "an fsync that hangs in the midst of quick requests holds up no others" {
    new_pool_on_drives 3 1
    echo kept >"$MNT/other"
    mkdir "$MNT/names"
    sync_pool
    reset_counts "${DISKS[1]}"
    drive_order "${DISKS[1]}" stall 1
    start dd if=/dev/zero of="$MNT/log" bs=1 count=5000 conv=fsync status=none
    local syncing=$!
    wait_until 20 count_is_at_least 1 busy "${DISKS[1]}"
    exits 0 timeout 10 mkdir "$MNT/names/new"
    exits 0 timeout 10 dd if="$MNT/other" iflag=direct of=/dev/null status=none
    drive_order "${DISKS[1]}" stall 0
    wait "$syncing"
    assert_equal "$(pool_status .state)" healthy
}

@test "a pool mounts without a disk that hangs from the start" {
    new_pool_on_drives 3 1
    fill_pool 2M
    unmount_pool
    drive_remount "${DISKS[0]}"
    drive_order "${DISKS[0]}" stall 1
    mount_pool -o disk_timeout=1
    assert_intact
    assert_contains "$(<"$LOG")" "${DISKS[0]}"
}

@test "when too many disks fail, fsync fails and the pool turns read-only and says why" {
    local disk
    new_pool_on_drives 4 1
    fill_pool 2M
    sync_pool
    drive_order "${DISKS[0]}" fail_flushes 1
    drive_order "${DISKS[1]}" fail_flushes 1
    exits 1 dd if=/dev/urandom of="$MNT/new" bs=64K count=1 conv=fsync
    exits 1 env LC_ALL=C mkdir "$MNT/folder"
    assert_contains "$ERR" "Read-only file system"
    assert_matches "$(<"$LOG")" read-only
    exits 1 sdfs status "$MNT"
    assert_matches "$OUT" read-only

    kill_daemon
    for disk in "${DISKS[@]:0:2}"; do
        drive_order "$disk" recover
        drive_remount "$disk"
    done
    mount_pool
    rm -f "$MNT/new"
    assert_intact
}

# From now on every read or write of the pool's files shows in the drives' counts.
watch_drives() {
    evict "${DISKS[@]}"
    reset_counts "${DISKS[@]}"
}

assert_drives_unused() {
    assert_equal "$(drive_count reads "${DISKS[@]}") reads" "0 reads" &&
        assert_no_writes "${DISKS[@]}"
}

# has_been_quiet SECONDS: succeeds if no drive is read or written for that long.
has_been_quiet() {
    watch_drives
    sleep "$1"
    assert_drives_unused
}

@test "an idle pool leaves its disks alone, and so do df and a repeated ls" {
    new_pool_on_drives 3 1 commit=1
    fill_pool
    rm "$MNT/tree/xt_set.h"
    sync_pool
    ls -lR "$MNT" >/dev/null
    wait_until 15 has_been_quiet 1.5
    has_been_quiet 6

    watch_drives
    for _ in 1 2 3; do
        df "$MNT" >/dev/null
        ls -lR "$MNT" >/dev/null
    done
    assert_drives_unused
}

@test "reading healthy files writes to no disk" {
    new_pool_on_drives 3 1 commit=1
    fill_pool
    remount_pool -o commit=1
    wait_until 15 has_been_quiet 0.5
    watch_drives
    assert_intact
    sleep 1.5
    assert_that "$(drive_count read_bytes "${DISKS[@]}") >= 12 * $MIB"
    assert_no_writes "${DISKS[@]}"
}
