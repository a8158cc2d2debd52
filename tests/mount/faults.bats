#!/usr/bin/env bats
# faults.bats: drives that return errors, turn read-only, fill up or hang, and idle ones.
# shellcheck source=damage.bash
source "$BATS_TEST_DIRNAME/damage.bash"

setup() {
    scratch_setup 60
}

teardown() {
    scratch_teardown
}

# new_faulty_pool DISKS PARITY [MOUNT OPTIONS]: every disk can be made to go wrong.
new_faulty_pool() {
    local disk
    make_disks "$1"
    for disk in "${DISKS[@]}"; do
        make_faulty "$disk"
    done
    create_pool "$2"
    mount_pool -o "${3:-rw}"
}

# copy_through COMMAND...: runs the command in the middle of a copy, which must not notice.
copy_through() {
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

# copy_outlives FAULT [MOUNT OPTIONS]
copy_outlives() {
    local errors
    new_faulty_pool 5 1 "${2:-rw}"
    local bad=${DISKS[2]}
    copy_through fault_on "$bad" "$1"
    assert_equal "$(pool_status .state)" degraded
    assert_equal "$(disk_status "$bad" state)" failing
    exits 1 sdfs status "$MNT"
    assert_contains "$OUT" "$bad"
    assert_matches "$(<"$LOG")" degraded
    assert_matches "$(grep -cF "$bad" "$LOG")" '^[1-3]$'
    errors=$(disk_status "$bad" write_errors)
    assert_that "$errors > 0"

    fault_off "$bad" "$1"
    remount_pool
    assert_intact
    assert_that "$(disk_status "$bad" write_errors) >= $errors"
    assert_equal "$(pool_status .state)" degraded
    exits 1 sdfs-scrub repair "$MNT"
    assert_clean
    unmount_pool
    assert_survives_loss 1
}

@test "a copy outlives a disk that turns read-only" {
    copy_outlives read-only
}

@test "a copy outlives a disk that fails every call" {
    copy_outlives broken
}

@test "a copy outlives a disk that takes writes but fails to flush them" {
    copy_outlives bad-flush
}

@test "a copy outlives a disk that hangs" {
    copy_outlives hang disk_timeout=2
}

fill_drive() {
    cat /dev/zero >"$1/filler" 2>/dev/null || true
}

@test "a copy outlives a disk that something else fills, which is called full and not failing" {
    make_sized_disks 128M 128M 128M 128M 128M
    create_pool 1
    mount_pool
    copy_through fill_drive "${DISKS[2]}"
    assert_matches "$(disk_status "${DISKS[2]}" state)" '^(ok|stale)$'
    run sdfs status "$MNT"
    assert_matches "$output" "${DISKS[2]}.*full|full.*${DISKS[2]}"
    run sdfs-scrub repair "$MNT"
    assert_that "$status <= 1"
    unmount_pool
    assert_survives_loss 1
}

@test "a pool mounts with a read-only disk, and still reads from it" {
    new_faulty_pool 4 1
    fill_pool
    unmount_pool
    fault_on "${DISKS[0]}" read-only
    mount_pool
    random_file "$MNT/new" 1M
    rm "$MNT/new"
    unmount_pool
    mount_pool -o ro "${DISKS[@]:0:3}"
    assert_intact
}

@test "one unreadable sector costs one erasure, and repair rewrites it" {
    new_faulty_pool 4 1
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
    assert_equal "$(find "${DISKS[@]/%/.control}" -path '*/bad/*')" ""
    assert_clean
}

@test "64 KiB of unreadable sectors are survived with a disk gone, and logged once" {
    local i
    new_faulty_pool 6 1
    fill_pool 24M
    locate "$MNT/big"
    unmount_pool
    wipe "$(disk_of "${SHARDS[0]}")"
    for i in {1..16}; do
        make_unreadable "${SHARDS[1]}" $((RUN_ROW + i))
    done
    mount_pool
    assert_intact
    assert_matches "$(grep -cF "$(disk_of "${SHARDS[1]}")" "$LOG")" '^[1-3]$'
}

@test "reads go round a disk that hangs, waiting for it only once, and status answers" {
    new_faulty_pool 4 1
    fill_pool 24M
    locate "$MNT/big"
    local hung
    hung=$(disk_of "${SHARDS[0]}")
    remount_pool -o disk_timeout=2
    fault_on "$hung" hang
    # A third of these would take 2 seconds each if every read waited. No read-ahead joins them.
    local began=$SECONDS i
    for i in {0..47}; do
        dd if="$MNT/big" of=/dev/null iflag=direct bs=4K skip=$((i * 128)) count=1 status=none
    done
    assert_intact
    assert_that "$SECONDS - $began < 15 * ${TEST_TIME_FACTOR:-1}"
    exits 1 timeout 5 sdfs status --json "$MNT"
    assert_equal "$(reported '.disks[] | select(.state != "ok") | .path')" "$hung"
}

@test "status answers within 5 seconds and names a disk that has only just begun to hang" {
    new_faulty_pool 3 1
    fault_on "${DISKS[1]}" hang
    run timeout 5 sdfs status "$MNT"
    assert_that "$status <= 1"
    assert_matches "$output" "${DISKS[1]}.*(answer|respond|hang|hung)"
}

# Busy with requests that never wait, the daemon looks less often for one that is stuck.
@test "an fsync that hangs in the midst of quick requests holds up no others" {
    new_faulty_pool 3 1
    echo kept >"$MNT/other"
    mkdir "$MNT/names"
    sync_pool
    forget_calls "${DISKS[1]}"
    fault_on "${DISKS[1]}" hang
    start dd if=/dev/zero of="$MNT/log" bs=1 count=5000 conv=fsync status=none
    local syncing=$!
    wait_until 20 has_moved 1 write "${DISKS[1]}"
    exits 0 timeout 10 mkdir "$MNT/names/new"
    exits 0 timeout 10 dd if="$MNT/other" iflag=direct of=/dev/null status=none
    fault_off "${DISKS[1]}" hang
    wait "$syncing"
    assert_equal "$(pool_status .state)" healthy
}

@test "a pool mounts without a disk that hangs from the start" {
    new_faulty_pool 3 1
    fill_pool 2M
    unmount_pool
    fault_on "${DISKS[0]}" hang
    mount_pool -o disk_timeout=1
    assert_intact
    assert_contains "$(<"$LOG")" "${DISKS[0]}"
}

@test "when too many disks fail, fsync fails and the pool turns read-only and says why" {
    new_faulty_pool 4 1
    fill_pool 2M
    sync_pool
    fault_on "${DISKS[0]}" bad-flush
    fault_on "${DISKS[1]}" bad-flush
    exits 1 dd if=/dev/urandom of="$MNT/new" bs=64K count=1 conv=fsync
    exits 1 env LC_ALL=C mkdir "$MNT/folder"
    assert_contains "$ERR" "Read-only file system"
    assert_matches "$(<"$LOG")" read-only
    exits 1 sdfs status "$MNT"
    assert_matches "$OUT" read-only

    kill_daemon
    fault_off "${DISKS[0]}" bad-flush
    fault_off "${DISKS[1]}" bad-flush
    mount_pool
    rm -f "$MNT/new"
    assert_intact
}

has_been_quiet() {
    forget_calls "${DISKS[@]}"
    sleep "$1"
    [[ -z $(calls "${DISKS[@]}") ]]
}

@test "an idle pool leaves its disks alone, and so do df and a repeated ls" {
    new_faulty_pool 3 1 commit=1
    fill_pool
    rm "$MNT/tree/xt_set.h"
    sync_pool
    ls -lR "$MNT" >/dev/null
    wait_until 15 has_been_quiet 1.5
    has_been_quiet 6 || fail "an idle pool asked for: $(calls "${DISKS[@]}")"

    for _ in 1 2 3; do
        df "$MNT" >/dev/null
        ls -lR "$MNT" >/dev/null
    done
    # statfs is answered from the backing filesystem's memory.
    assert_equal "$(calls "${DISKS[@]}" | grep -v '^statfs')" ""
}

@test "reading healthy files writes to no disk" {
    new_faulty_pool 3 1 commit=1
    fill_pool
    remount_pool -o commit=1
    wait_until 15 has_been_quiet 0.5
    assert_intact
    sleep 1.5
    has_moved $((12 * MIB)) read "${DISKS[@]}"
    assert_equal "$(calls "${DISKS[@]}" | grep -vE '^(read|open|getattr|statfs) ')" ""
}
