#!/usr/bin/env bats
# umount.bats: umount(8) with the installed helper, and signals that must end the daemon.
# shellcheck source=machine.bash
source "$BATS_TEST_DIRNAME/machine.bash"

# start_inside COMMAND...: as `start`, so that $! is the command's own process.
start_inside() {
    start nsenter --mount --target "$MACHINE" "$@"
}

is_pool_mounted() {
    (($(pool_mounts) > 0))
}

# start_daemon [OPTIONS]: the commit timer is set so long that only an unmount can save a file.
start_daemon() {
    start_inside sdfs mount -f -o "commit=600${1:+,$1}" "${DISKS[@]}" /mnt/pool 2>>"$LOG"
    DAEMON_PID=$!
    wait_until 10 is_pool_mounted
    inside stat -f /mnt/pool >/dev/null
}

start_new_pool() {
    new_inside_pool 2
    start_daemon "${1:-}"
}

copy_in() {
    random_file "$SCRATCH/mnt/original" "${1:-1M}"
    inside dd if=/mnt/original of=/mnt/pool/file bs=1M status=none
}

# Kills the daemon, and checks that the disks alone hold the file from copy_in.
assert_copy_is_durable() {
    kill -KILL "$DAEMON_PID" 2>/dev/null || true
    wait "$DAEMON_PID" 2>/dev/null || true
    rm -rf "$SCRATCH/mnt/out"
    exits 0 inside sdfs extract --to /mnt/out "${DISKS[@]}"
    cmp "$SCRATCH/mnt/original" "$SCRATCH/mnt/out/file"
}

# Prints how many entries the pool has in utab, where libmount records which helper unmounts it.
utab_entries() {
    inside grep -c ' TARGET=/mnt/pool ' /run/mount/utab || true
}

has_entered_pool() {
    [[ $(readlink "/proc/$1/cwd") == /mnt/pool ]]
}

keep_busy() {
    start_inside env -C /mnt/pool sleep infinity
    HOLDER=$!
    wait_until 5 has_entered_pool "$HOLDER"
}

@test "right after a copy, umount leaves everything durable and the disks free" {
    inside mount -t tmpfs none /mnt/disk1
    start_new_pool log=/mnt/disk1/log
    # The bind mount keeps the contents of the disk, and does not make the original busy.
    inside mount --bind /mnt/disk1 /mnt/disk6
    copy_in 32M
    inside umount /mnt/pool /mnt/disk1
    inside mount --bind /mnt/disk6 /mnt/disk1
    assert_copy_is_durable
    assert_equal "$(utab_entries)" 0
}

@test "the forms that systemd and scripts use all run the helper" {
    local form
    new_inside_pool 2
    for form in '-c /mnt/pool' '-a -t fuse.sdfs' '-n /mnt/pool/' '-l /mnt/pool' '-R /mnt/pool'; do
        start_daemon
        # shellcheck disable=SC2086
        exits 0 inside umount -v $form
        assert_contains "$ERR" "umount.fuse.sdfs: /mnt/pool is unmounted"
        has_ended "$DAEMON_PID"
        assert_equal "$(utab_entries)" 0
    done
    exits 32 inside /sbin/umount.fuse.sdfs /mnt/pool -t fuse.sdfs
    assert_contains "$ERR" "no pool is mounted"
    exits 1 inside /sbin/umount.fuse.sdfs /mnt/pool -x

    start_daemon
    exits 0 inside unshare --mount sh -c \
        "umount -ic /mnt/pool && umount -v -c -N $MACHINE /mnt/pool"
    assert_contains "$ERR" "umount.fuse.sdfs: /mnt/pool is unmounted"
    assert_equal "$(pool_mounts)" 0
}

@test "a busy mount is refused, or with -r saved and made read-only" {
    start_new_pool noexec
    copy_in
    keep_busy
    exits 32 inside umount /mnt/pool
    assert_contains "$ERR" "/mnt/pool is busy"
    assert_equal "$(utab_entries)" 1
    exits 0 inside umount -r /mnt/pool
    assert_matches "$(inside findmnt -no OPTIONS /mnt/pool)" '^ro,nosuid,nodev,noexec'
    assert_copy_is_durable
    exits 0 inside umount /mnt/pool
    assert_contains "$ERR" "had died"
    assert_equal "$(pool_mounts) $(utab_entries)" "0 0"
}

@test "a pool that lives on in a bind mount is unmounted with everything saved" {
    start_new_pool
    copy_in
    inside mount --bind /mnt/pool /mnt/disk6
    exits 0 inside umount /mnt/pool
    assert_equal "$ERR|$(pool_mounts) $(utab_entries)" "|0 0"
    inside touch /mnt/disk6/still-works
    assert_copy_is_durable
}

@test "-f unmounts a busy pool whose daemon is stopped, and warns" {
    start_new_pool
    copy_in
    keep_busy
    kill -STOP "$DAEMON_PID"
    exits 0 inside timeout $((3 * ${TEST_TIME_FACTOR:-1})) umount -f /mnt/pool
    assert_matches "$ERR" "warning: .*has not said that everything is saved"
    assert_equal "$(pool_mounts) $(utab_entries)" "0 0"
    kill -CONT "$DAEMON_PID"
    wait_for_exit "$DAEMON_PID" 0
    assert_copy_is_durable
}

@test "an ordinary user's umount runs the helper" {
    local user=(inside setpriv --reuid 65534 --regid 65534 --clear-groups)
    chown 65534 "$SCRATCH"/mnt/*
    exits 0 "${user[@]}" sdfs create /mnt/disk1 /mnt/disk2
    exits 0 "${user[@]}" sdfs mount /mnt/disk1 /mnt/disk2 /mnt/pool
    assert_equal "$ERR" ""
    exits 0 "${user[@]}" umount -v /mnt/pool
    assert_equal "$ERR|$(pool_mounts)" "umount.fuse.sdfs: /mnt/pool is unmounted|0"
}

@test "a mount from fstab keeps its options in utab, and no way of ending leaves an entry" {
    new_inside_pool 2
    echo /mnt/disk1:/mnt/disk2 /mnt/pool fuse.sdfs _netdev,x-systemd.after=/mnt >"$SCRATCH/fstab"
    exits 0 inside mount /mnt/pool
    assert_matches "$(inside findmnt -mno OPTIONS /mnt/pool)" '_netdev,x-systemd.after=/mnt$'
    exits 0 inside umount -v /mnt/pool
    assert_contains "$ERR" umount.fuse.sdfs
    assert_equal "$(utab_entries)" 0

    start_daemon
    kill -KILL "$DAEMON_PID"
    wait_for_exit "$DAEMON_PID" 137
    exits 0 inside sdfs mount "${DISKS[@]}" /mnt/pool
    assert_equal "$(utab_entries)" 1
    exits 0 inside sdfs unmount /mnt/pool

    start_daemon
    assert_equal "$(utab_entries)" 1
    kill -TERM "$DAEMON_PID"
    wait_for_exit "$DAEMON_PID" 0
    assert_equal "$(utab_entries)" 0
}

# assert_ends_on SIGNAL: the signal ends the daemon. A daemon that is waiting for its own reply
# cannot be killed, so on failure its FUSE connection is aborted to avoid leaving it behind.
assert_ends_on() {
    local device
    device=$(awk '$5 == "/mnt/pool" { print $3 }' "/proc/$MACHINE/mountinfo")
    kill "-$1" "$DAEMON_PID"
    if ! wait_until 5 has_no_threads "$DAEMON_PID"; then
        inside mount -t fusectl none /mnt/disk5
        inside tee "/mnt/disk5/${device#0:}/abort" <<<1
        fail "SIG$1 did not end the daemon"
    fi
}

# The first thread of a process can be a zombie while another still runs.
has_no_threads() {
    local threads=("/proc/$1/task/"*)
    has_ended "$1" && ((${#threads[@]} <= 1))
}

@test "a program that writes through a mapping and seeks does not keep the daemon alive" {
    local signal
    new_inside_pool 2
    for signal in TERM KILL TERM KILL; do
        start_daemon
        : >"$SCRATCH/looping"
        start_inside mapped_seeks loop /mnt/pool >"$SCRATCH/looping" 2>/dev/null
        wait_until 10 test -s "$SCRATCH/looping"
        assert_ends_on "$signal"
        inside umount -icl /mnt/pool 2>/dev/null || true
    done
}

@test "neither a locked utab nor a log that nobody reads keeps the daemon alive" {
    local log lock
    new_inside_pool 2
    mkfifo "$SCRATCH/mnt/log"
    start_inside sdfs mount -f -o log=/mnt/log "${DISKS[@]}" /mnt/pool
    DAEMON_PID=$!
    wait_until 5 grep -qE 'wait_for_partner|fifo_open' "/proc/$DAEMON_PID/wchan"
    assert_ends_on TERM

    exec {log}<>"$SCRATCH/mnt/log"
    run ! dd if=/dev/zero of="$SCRATCH/mnt/log" bs=4K oflag=nonblock
    start_daemon log=/mnt/log
    exec {lock}<"/proc/$MACHINE/root/run/mount/utab.lock"
    flock "$lock"
    assert_ends_on TERM
    wait_for_exit "$DAEMON_PID" 0
    exec {log}<&- {lock}<&-
}
