#!/usr/bin/env bats
# daemon.bats: how a daemon starts and ends, whom it serves, and its on_event program.
# shellcheck source=../mount/damage.bash
source "$BATS_TEST_DIRNAME/../mount/damage.bash"

setup() {
    scratch_setup
}

teardown() {
    scratch_teardown
}

OTHER_USER=(setpriv --reuid 65534 --regid 65534 --clear-groups)

mount_in_background() {
    exits 0 sdfs mount -o "log=$LOG" "${DISKS[@]}" "$MNT"
}

start_slow_check() {
    start sdfs-scrub check --limit 1M "$@"
    CHECK=$!
    wait_until 10 running_job_is check "$@"
}

running_job_is() {
    [[ $(sdfs-scrub progress --json "${@:2}" | jq -r .job) == "$1" ]]
}

# write_hook LINE: writes an on_event program, HOOK, that logs its event to EVENTS and runs LINE.
# Its name holds "; false", which would break it if the daemon ran it through a shell.
write_hook() {
    HOOK="$SCRATCH/hook; false" EVENTS=$SCRATCH/events
    : >"$EVENTS"
    cat >"$HOOK" <<END
#!/bin/sh
echo "\$SDFS_EVENT|\$SDFS_DISK|\$SDFS_MOUNT|\$SDFS_COUNT|\$SDFS_MESSAGE" >>$EVENTS
$1
END
    chmod +x "$HOOK"
}

hook_received() {
    grep -q "^$1|" "$EVENTS"
}

@test "mount returns once the pool works, passes on its warnings and keeps no pipe open" {
    make_disks 3
    create_pool 1
    wipe "${DISKS[1]}"
    OUT=$(sdfs mount -o "log=$LOG" "${DISKS[@]}" "$MNT" 2>&1 7>&1)
    echo works >"$MNT/file"
    assert_matches "$OUT" "^sdfs: warning: .*${DISKS[1]}"
    wait_until 5 grep -q "warning: .*${DISKS[1]}" "$LOG"
    exits 0 sdfs unmount "$MNT"
    exits 1 sdfs unmount "$MNT"
}

@test "a signal makes the daemon save everything, unmount and succeed" {
    local signal
    make_disks 3
    create_pool 1
    for signal in TERM HUP; do
        mount_pool -o commit=600
        echo "$signal" >"$MNT/$signal"
        kill "-$signal" "$DAEMON_PID"
        wait "$DAEMON_PID"
        run ! is_mounted "$MNT"
    done
    mount_pool
    assert_equal "$(cat "$MNT/TERM" "$MNT/HUP")" $'TERM\nHUP'
}

@test "the dead mount that kill -9 leaves is cleared by unmount, and by mount" {
    new_pool 3 1
    echo kept >"$MNT/file"
    sync_pool
    kill -KILL "$DAEMON_PID"
    exits 1 sdfs status "$MNT"
    assert_contains "$ERR" "has died"
    exits 0 sdfs unmount "$MNT"
    run ! is_mounted "$MNT"

    mount_pool
    kill -KILL "$DAEMON_PID"
    mount_in_background
    assert_equal "$(<"$MNT/file")" kept
    assert_equal "$(mounts_under "$MNT")" "$MNT"
}

@test "a busy unmount says so and leaves the pool working" {
    new_pool 3 1
    cd "$MNT"
    exits 1 sdfs unmount "$MNT"
    assert_contains "$ERR" "$MNT is busy"
    echo works >file
    cd /
    unmount_pool
}

@test "a pool that lives on in a bind mount is named, and its exit leaves a newer mount alone" {
    need_root
    new_pool 2 1
    local first=$DAEMON_PID
    mkdir "$SCRATCH"/{bound,other1,other2}
    mount --bind "$MNT" "$SCRATCH/bound"
    exits 1 sdfs unmount "$MNT"
    assert_contains "$ERR" "kill $first"
    exits 1 sdfs mount -f "${DISKS[@]}" "$MNT"
    assert_contains "$ERR" "kill $first"

    exits 0 sdfs create "$SCRATCH"/other?
    mount_pool "$SCRATCH"/other?
    kill "$first"
    wait "$first"
    is_mounted "$MNT"
}

@test "after a plain umount the next command waits for the last commit" {
    make_disks 2
    new_drive "${DISKS[0]}"
    create_pool 1
    mount_pool
    drive_slow_down "${DISKS[0]}"
    random_file "$MNT/file" 6M
    remember
    fusermount3 -u "$MNT"
    mount_in_background
    assert_intact
    assert_equal "$(pool_status .state)" healthy
}

@test "unmount fails if the last changes could not be saved" {
    local disk
    new_pool_on_drives 2 1
    for disk in "${DISKS[@]}"; do
        drive_order "$disk" fail_flushes 1
    done
    mkdir "$MNT/unsaved"
    exits 1 sdfs unmount "$MNT"
    assert_contains "$ERR" "could not be saved"
    wait_for_exit "$DAEMON_PID" 1
}

@test "Ctrl-C, a vanished client and an unmount each cancel the job" {
    new_pool 3 1
    random_file "$MNT/file" 32M
    sync_pool
    start_slow_check "$MNT"
    kill -INT "$CHECK"
    wait_for_exit "$CHECK" 32

    start_slow_check "$MNT"
    kill -KILL "$CHECK"
    wait_until 10 running_job_is null "$MNT"

    start_slow_check "$MNT"
    exits 0 sdfs-scrub pause "$MNT"
    unmount_pool
    wait_for_exit "$CHECK" 32

    start_slow_check "${DISKS[@]}"
    exits 1 sdfs mount -f "${DISKS[@]}" "$MNT"
    assert_contains "$ERR" "in use by process $CHECK"
    kill -INT "$CHECK"
    wait_for_exit "$CHECK" 32
}

@test "Ctrl-C leaves no partial file in an extraction" {
    new_pool 2 1
    random_file "$MNT/file" 32M
    unmount_pool
    new_drive "$SCRATCH/out" ext4 128M sync
    drive_slow_down "$SCRATCH/out"
    start sdfs extract --to "$SCRATCH/out" "${DISKS[@]}"
    wait_until 10 test -s "$SCRATCH/out/file"
    kill -INT $!
    wait_for_exit $! 1
    assert_equal "$(ls -A "$SCRATCH/out")" ""
}

@test "a copy of a mounted pool is not mistaken for it" {
    make_disks 2
    create_pool 1
    mkdir "$SCRATCH/copy" "$SCRATCH/new"
    cp -a "${DISKS[@]}" "$SCRATCH/copy"
    mount_pool
    exits 0 sdfs add "$SCRATCH/new" "$SCRATCH"/copy/*
    assert_equal "$(pool_status '.disks | length' "${DISKS[@]}")" 2
    assert_equal "$(pool_status '.disks | length' "$SCRATCH"/copy/* "$SCRATCH/new")" 3
}

@test "another user cannot ask, change or unmount a pool" {
    need_root
    cp "$(command -v sdfs)" "$SCRATCH"
    new_pool 3 1
    remount_pool -o allow_other
    local arguments
    for arguments in status compact unmount "remove ${DISKS[0]}"; do
        # shellcheck disable=SC2086
        exits 1 "${OTHER_USER[@]}" "$SCRATCH/sdfs" $arguments "$MNT"
        assert_contains "$ERR" "only root and the user"
    done
    assert_equal "$(pool_status '.disks | length')" 3
}

@test "on_event gets the details with no shell, and a stuck program holds nothing up" {
    make_disks 3
    create_pool 1
    write_hook "exec timeout 30 tail --pid=$BASHPID -f /dev/null"
    rm -r "${DISKS[1]}"
    mount_pool -o "on_event=$HOOK"
    wait_until 5 hook_received disk_missing
    assert_contains "$(<"$EVENTS")" "disk_missing|${DISKS[1]}|$MNT|1|"
    echo works >"$MNT/file"
    remount_pool
    assert_equal "$(<"$MNT/file")" works
    exits 1 sdfs mount -f -o "on_event=$SCRATCH/absent" "${DISKS[@]}" "$MNT"
    assert_contains "$ERR" "on_event program $SCRATCH/absent"
}

@test "repeats of an event are held back, and reported together" {
    new_pool 3 1
    write_hook :
    random_file "$MNT/file" 1M
    remount_pool -o "on_event=$HOOK"
    locate "$MNT/file"
    for _ in 1 2 3; do
        # shellcheck disable=SC2153 # set by locate
        spoil "${SHARDS[0]}" "$RUN_ROW"
        exits 1 sdfs-scrub repair "$MNT"
    done
    wait_until 5 hook_received damage_repaired
    assert_equal "$(grep -c '^damage_repaired|' "$EVENTS")" 1
    unmount_pool
    wait_until 5 grep -q "^damage_repaired|.*|$MNT|2|" "$EVENTS"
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
