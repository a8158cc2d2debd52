#!/usr/bin/env bats
# disks.bats: add, remove, replace and reshape, on mounted and unmounted pools, and interrupted.
# Each test sets DISKS for itself, which shellcheck mistakes for a lost change.
# shellcheck disable=SC2030,SC2031
# shellcheck source=damage.bash
source "$BATS_TEST_DIRNAME/damage.bash"

setup() {
    scratch_setup 120
}

teardown() {
    scratch_teardown
}

# Prints each "CODE WIDTH PARITY" that a mounted file's data has.
shapes_of() {
    sdfs map --json "$1" | jq -r '[.pieces[] | "\(.code) \(.width) \(.parity)"] | unique[]'
}

# on_pool mounted|unmounted COMMAND...: runs the sdfs command on the pool in that state. The pool
# must be mounted beforehand.
on_pool() {
    if [[ $1 == mounted ]]; then
        exits 0 sdfs "${@:2}" "$MNT"
    else
        unmount_pool
        exits 0 sdfs "${@:2}" "${DISKS[@]}"
    fi
}

# assert_pool_is_sound PARITY: the pool is healthy, has exactly DISKS as its members, and survives
# the loss of PARITY disks. It is mounted afterwards.
assert_pool_is_sound() {
    ! is_mounted "$MNT" || unmount_pool
    assert_clean
    assert_equal "$(pool_status '[.parity, (.disks | length)] | @csv')" "$1,${#DISKS[@]}"
    assert_survives_loss "$1"
    mount_pool
}

run_every_disk_command() {
    new_pool 3 1
    fill_pool 6M
    mkdir "$SCRATCH"/{added,successor}

    on_pool "$1" add "$SCRATCH/added"
    DISKS+=("$SCRATCH/added")
    assert_pool_is_sound 1
    random_file "$MNT/new" 2M
    remember
    assert_equal "$(shapes_of "$MNT/big"), $(shapes_of "$MNT/new")" "gf8 3 1, gf8 4 1"

    on_pool "$1" reshape --parity 2 --code ring
    assert_pool_is_sound 2
    assert_equal "$(shapes_of "$MNT/big")" "ring 4 2"

    on_pool "$1" replace "${DISKS[0]}" "$SCRATCH/successor"
    DISKS[0]=$SCRATCH/successor
    assert_pool_is_sound 2

    on_pool "$1" remove "$(disk_status "${DISKS[1]}" id)"
    DISKS=("${DISKS[0]}" "${DISKS[@]:2}")
    assert_pool_is_sound 2

    on_pool "$1" reshape --parity 1 --width 2
    assert_pool_is_sound 1
    assert_equal "$(shapes_of "$MNT/big")" "ring 2 1"
}

@test "a mounted pool stays sound through add, reshape, replace and remove" {
    run_every_disk_command mounted
}

@test "an unmounted pool stays sound through add, reshape, replace and remove" {
    run_every_disk_command unmounted
}

@test "an added disk is usable at once, a fixed width stays, and reshape evens the disks out" {
    local before
    make_sized_disks 128M 128M 128M
    create_pool 1 --width 3
    mount_pool
    fill_pool 128M
    before=$(pool_status .free_bytes)
    mount_drive "$SCRATCH/added" 128M
    exits 0 sdfs add "$SCRATCH/added" "$MNT"
    DISKS+=("$SCRATCH/added")
    assert_that "$(pool_status .free_bytes) > $before + 32 * $MIB"
    exits 0 sdfs reshape "$MNT"
    assert_equal "$(shapes_of "$MNT/big")" "gf8 3 1"
    assert_that "$(pool_status '[.disks[].used_bytes] | max - min') < 24 * $MIB"
    remount_pool
    assert_intact
}

@test "remove and reshape refuse at the start if the data would not fit" {
    local before
    make_sized_disks 64M 64M 64M 64M
    create_pool 1
    mount_pool
    fill_pool 130M
    unmount_pool
    before=$(fingerprint)
    exits 1 sdfs remove "${DISKS[0]}" "${DISKS[@]}"
    assert_matches "$ERR" 'space|room|fit|hold'
    exits 1 sdfs reshape --parity 2 "${DISKS[@]}"
    assert_matches "$ERR" 'space|room|fit|hold'
    assert_equal "$(fingerprint)" "$before"
}

@test "remove rebuilds around a lost disk" {
    new_pool 4 1
    fill_pool
    unmount_pool
    rm -r "${DISKS[0]}"
    exits 0 sdfs remove "${DISKS[0]}" "${DISKS[@]}"
    DISKS=("${DISKS[@]:1}")
    assert_pool_is_sound 1
}

@test "replace reads from the old disk, and a copy of that disk is ignored afterwards" {
    local old
    new_pool 4 1
    fill_pool
    locate "$MNT/big"
    unmount_pool
    old=$(disk_of "${SHARDS[0]}")
    cp -a "$old" "$SCRATCH/copy of old"
    # Without the old disk this stripe would be one sector past recovery.
    spoil_stripe 3 "${SHARDS[@]:1}"
    mkdir "$SCRATCH/successor"
    exits 0 sdfs replace "$old" "$SCRATCH/successor" "${DISKS[@]}"
    DISKS=("${DISKS[@]/"$old"/$SCRATCH/successor}")
    assert_pool_is_sound 1
    remount_pool "$SCRATCH/copy of old" "${DISKS[@]}"
    assert_equal "$(pool_status '.disks | length')" 4
    assert_contains "$(<"$LOG")" "copy of old"
    assert_intact
}

@test "replace finishes in one pass with 2 disks dead and 2 bad sectors in every stripe" {
    local shard row stripes lost
    make_disks 6
    new_drive "${DISKS[3]}"
    create_pool 2
    mount_pool
    fill_pool 24M
    runs_on_disk "$MNT/big" "${DISKS[2]}" >"$SCRATCH/corrupt"
    runs_on_disk "$MNT/big" "${DISKS[3]}" >"$SCRATCH/unreadable"
    unmount_pool
    rm -r "${DISKS[@]:0:2}"
    while read -r shard row stripes; do
        spoil "$shard" "$row" "$stripes"
    done <"$SCRATCH/corrupt"
    while read -r shard row stripes; do
        make_unreadable "$shard" $((row + stripes)) "$stripes"
    done <"$SCRATCH/unreadable"
    [[ -s $SCRATCH/corrupt && -s $SCRATCH/unreadable ]]

    for lost in 0 1; do
        mkdir "$SCRATCH/successor$lost"
        exits 0 sdfs replace "${DISKS[lost]}" "$SCRATCH/successor$lost" "${DISKS[@]}"
        DISKS[lost]=$SCRATCH/successor$lost
    done
    mount_pool -o ro
    assert_intact
    unmount_pool
    run sdfs-scrub repair "${DISKS[@]}"
    assert_that "$status <= 1"
    assert_pool_is_sound 2
}

@test "replace rebuilds around an unrecoverable stripe, whose ranges stay EIO through a reshape" {
    local lost
    new_pool 4 1
    fill_pool
    cp "$MNT/big" "$SCRATCH/original"
    locate "$MNT/big"
    unmount_pool
    lost=$(disk_of "${SHARDS[0]}")
    rm -r "$lost"
    spoil_stripe 3 "${SHARDS[@]:1}"
    mkdir "$SCRATCH/successor"
    run sdfs replace "$lost" "$SCRATCH/successor" "${DISKS[@]}"
    assert_matches "$output" 'lost|beyond|damaged'
    DISKS=("${DISKS[@]/"$lost"/$SCRATCH/successor}")
    assert_equal "$(pool_status '[.state, .disks[].state] | unique | @csv')" '"damaged","ok"'

    for _ in before after; do
        # The successor must stand in for a second disk.
        mount_pool -o ro "${DISKS[@]/"$(disk_of "${SHARDS[3]}")"/$SCRATCH/absent}"
        diff -r /usr/include/linux/netfilter "$MNT/tree"
        remount_pool
        exits 4 sdfs-scrub check --json "$MNT"
        assert_equal "$(reported '.damaged_files[].path')" /big
        assert_that "$(reported '[.damaged_files[].ranges[][1]] | add') <= 6 * $SECTOR_BYTES"
        assert_report_is_exact /big "$SCRATCH/original"
        run sdfs reshape --parity 2 "$MNT"
        unmount_pool
    done
}

# interrupt BYTES DISK COMMAND...: kills the daemon once the command has written BYTES to DISK.
interrupt() {
    local bytes=$1 disk=$2 command
    shift 2
    reset_counts "$disk"
    drive_slow_down "$disk"
    start sdfs "$@" "$MNT"
    command=$!
    wait_until 60 count_is_at_least "$bytes" written_bytes "$disk"
    kill_daemon
    wait_for_exit "$command" 1
    drive_order "$disk" recover
}

# The filesystem is mounted with "sync", so a command cannot get ahead of the drive's counts by
# writing to the page cache.
new_synchronous_drive() {
    new_drive "$1" ext4 1G sync
}

new_small_disk_pool() {
    make_sized_disks 128M 128M 128M 128M
    create_pool 1
    mount_pool -o commit=1
    fill_pool 96M
}

@test "an interrupted replace resumes without rewriting the finished part" {
    local successor=$SCRATCH/successor
    new_small_disk_pool
    unmount_pool
    wipe "${DISKS[0]}"
    mount_pool -o commit=1
    new_synchronous_drive "$successor"
    interrupt $((26 * MIB)) "$successor" replace "${DISKS[0]}" "$successor"

    mount_pool -o noheal "${DISKS[@]}" "$successor"
    assert_intact
    assert_equal "$(pool_status '[.state, .can_lose_disks] | @csv')" '"degraded",0'
    assert_matches "$(disk_status "$successor" state)" 'stale'
    reset_counts "$successor"
    exits 0 sdfs replace "${DISKS[0]}" "$successor" "$MNT"
    # The disk's whole share is 32 MiB.
    assert_that "$(drive_count written_bytes "$successor") < 26 * $MIB"
    DISKS[0]=$successor
    assert_pool_is_sound 1
}

# Adds a disk whose writes can be slowed and counted.
add_faulty_disk() {
    new_synchronous_drive "$SCRATCH/added"
    exits 0 sdfs add "$SCRATCH/added" "$MNT"
    DISKS+=("$SCRATCH/added")
}

@test "an interrupted remove keeps the protection, and finishes when run again" {
    new_small_disk_pool
    add_faulty_disk
    interrupt $((12 * MIB)) "${DISKS[4]}" remove "${DISKS[0]}"
    assert_survives_loss 1
    exits 0 sdfs remove "${DISKS[0]}" "${DISKS[@]}"
    DISKS=("${DISKS[@]:1}")
    assert_pool_is_sound 1
}

@test "an interrupted reshape reports only the old parity, and finishes when run again" {
    new_small_disk_pool
    add_faulty_disk
    interrupt $((12 * MIB)) "${DISKS[4]}" reshape --parity 2
    assert_equal "$(pool_status .can_lose_disks)" 1
    assert_survives_loss 1
    exits 0 sdfs reshape --parity 2 "${DISKS[@]}"
    assert_pool_is_sound 2
}

@test "an interrupted compact loses nothing, and finishes when run again" {
    new_small_disk_pool
    add_faulty_disk
    scatter overwrite 1 65536 0 512 "$MNT/big"
    remember
    sync_pool
    interrupt $((4 * MIB)) "${DISKS[4]}" compact
    exits 0 sdfs compact "${DISKS[@]}"
    assert_that "$(raw_bytes "${DISKS[@]/%//data}") * 100 <= 96 * $MIB * 4 / 3 * 110"
    assert_pool_is_sound 1
}

# Keeps eight files, each named for its checksum, and replaces the oldest again and again.
write_until_stopped() {
    local sum names=()
    while [[ ! -e $SCRATCH/stop ]]; do
        random_file "$SCRATCH/next" $((RANDOM * 16 + 1))
        read -r sum _ < <(cksum "$SCRATCH/next")
        cp "$SCRATCH/next" "$MNT/busy/.part"
        mv "$MNT/busy/.part" "$MNT/busy/$sum"
        names+=("$sum")
        ((${#names[@]} <= 8)) || flock "$SCRATCH/busy.lock" rm "$MNT/busy/${names[-9]}"
        echo wrote >>"$SCRATCH/activity"
    done
}

# Checks each file against the checksum in its name. It reads with O_DIRECT, so that the bytes come
# from the disks.
verify_once() {
    local file sum
    flock 9
    for file in "$MNT"/busy/[0-9]* "${KEPT[@]}"; do
        [[ -e $file || $file == "$MNT"/kept/* ]] || continue
        read -r sum _ < <(dd if="$file" iflag=direct bs=1M status=none | cksum)
        assert_equal "$sum" "${file##*/}"
    done
    echo verified >>"$SCRATCH/activity"
} 9>"$SCRATCH/busy.lock"

verify_until_stopped() {
    while [[ ! -e $SCRATCH/stop ]]; do
        verify_once
        sleep 0.05
    done
}

@test "a pool in use survives added disks, more parity, two dead disks and a removal" {
    local workers=() size sum disk i
    make_drives 3 ext4 136M
    create_pool 1
    mount_pool
    mkdir "$MNT"/{busy,kept}
    KEPT=()
    for size in 1 5000 300K 4M 20M; do
        random_file "$SCRATCH/next" "$size"
        read -r sum _ < <(cksum "$SCRATCH/next")
        cp "$SCRATCH/next" "$MNT/kept/$sum"
        KEPT+=("$MNT/kept/$sum")
    done
    start write_until_stopped
    workers+=($!)
    start verify_until_stopped
    workers+=($!)

    for size in 96M 192M 256M; do
        mount_drive "$SCRATCH/added$size" "$size"
        run_while_busy add "$SCRATCH/added$size"
        DISKS+=("$SCRATCH/added$size")
    done
    run_while_busy reshape --parity 2
    assert_equal "$(pool_status .can_lose_disks)" 2
    for disk in "${DISKS[@]:0:2}"; do
        drive_fail "$disk"
        drive_shut_down "$disk"
    done
    verify_once
    for i in 0 1; do
        disk=$SCRATCH/successor$i
        mount_drive "$disk" 128M
        run_while_busy replace "${DISKS[i]}" "$disk"
        DISKS[i]=$disk
    done
    run_while_busy remove "${DISKS[2]}"
    DISKS=("${DISKS[@]:0:2}" "${DISKS[@]:3}")

    touch "$SCRATCH/stop"
    wait_for_exit "${workers[0]}" 0
    wait_for_exit "${workers[1]}" 0
    remember
    assert_pool_is_sound 2
}

# Runs an sdfs command on the busy pool. The files must then verify, and the writer must have made
# progress since the command began.
run_while_busy() {
    : >"$SCRATCH/activity"
    exits 0 sdfs "$@" "$MNT"
    verify_once
    wait_until 20 grep -q wrote "$SCRATCH/activity"
}
