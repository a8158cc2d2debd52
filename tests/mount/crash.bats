#!/usr/bin/env bats
# crash.bats: the daemon is killed in mid-copy. The simulator covers real power cuts.
# shellcheck source=damage.bash
source "$BATS_TEST_DIRNAME/damage.bash"

setup() {
    scratch_setup 60
}

teardown() {
    scratch_teardown
}

# Copies the original again and again, and notes each copy once it is synced.
copy_and_sync() {
    local i=0
    while cp "$SCRATCH/original" "$MNT/synced$i" && sync "$MNT/synced$i" "$MNT"; do
        echo "synced$((i++))" >>"$SCRATCH/acknowledged"
    done 2>/dev/null
}

copy_without_sync() {
    local i=0
    while cp "$SCRATCH/original" "$MNT/unsynced$((i++))"; do :; done 2>/dev/null
}

has_acknowledged() {
    (($(wc -l <"$SCRATCH/acknowledged") >= $1))
}

assert_holds_what_was_synced() {
    local name
    diff -r /usr/include/linux/netfilter "$MNT/old"
    while read -r name; do
        cmp "$SCRATCH/original" "$MNT/$name"
    done <"$SCRATCH/acknowledged"
    # A copy that was not synced may be short, but it must be a prefix of the original.
    for name in "$MNT"/*synced*; do
        cmp -n "$(stat -c %s "$name")" "$SCRATCH/original" "$name"
    done
}

# survives_kill DISKS PARITY: kills the daemon during two streams of copies. All that was synced
# must be there afterwards, and also once PARITY disks have been wiped.
survives_kill() {
    local seed=${SEED:-$1$2} writers=()
    echo "SEED=$seed"
    RANDOM=$seed
    new_pool "$@"
    cp -a /usr/include/linux/netfilter "$MNT/old"
    remount_pool
    random_file "$SCRATCH/original" $((MIB + RANDOM * 64))
    : >"$SCRATCH/acknowledged"
    start copy_and_sync
    writers+=($!)
    start copy_without_sync
    writers+=($!)
    wait_until 30 has_acknowledged $((3 + RANDOM % 5))
    kill -KILL "$DAEMON_PID"
    wait "${writers[@]}" || true
    wait_for_exit "$DAEMON_PID" 137
    detach "$MNT"

    mount_pool -o ro
    assert_holds_what_was_synced
    unmount_pool

    wipe "${DISKS[@]:RANDOM % ($1 - $2 + 1):$2}"
    mount_pool -o degraded
    assert_holds_what_was_synced
    exits 1 sdfs-scrub repair "$MNT"
    assert_clean
}

@test "2 disks, parity 1: synced data survives kill -9 and then the loss of a disk" {
    survives_kill 2 1
}

@test "3 disks, parity 1: synced data survives kill -9 and then the loss of a disk" {
    survives_kill 3 1
}

@test "4 disks, parity 2: synced data survives kill -9 and then the loss of 2 disks" {
    survives_kill 4 2
}

@test "6 disks, parity 1: synced data survives kill -9 and then the loss of a disk" {
    survives_kill 6 1
}

@test "6 disks, parity 2: synced data survives kill -9 and then the loss of 2 disks" {
    survives_kill 6 2
}

@test "8 disks, parity 3: synced data survives kill -9 and then the loss of 3 disks" {
    survives_kill 8 3
}

@test "a change that nobody synced is committed by the timer" {
    new_pool 3 1
    remount_pool -o commit=1
    fill_pool 1M
    sleep 2
    kill_daemon
    mount_pool
    assert_intact
    assert_clean
}

@test "a file that was open and deleted at the kill gives its space back" {
    local empty held
    new_pool 3 1
    empty=$(raw_bytes)
    random_file "$MNT/doomed" 32M
    exec {held}<"$MNT/doomed"
    rm "$MNT/doomed"
    sync_pool
    kill_daemon
    exec {held}<&-
    mount_pool
    wait_until 20 takes_at_most $((empty + 8 * MIB))
    assert_clean
}
