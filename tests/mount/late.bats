#!/usr/bin/env bats
# late.bats: drives that answer slowly or not at all. A late drive must not be treated as lost.
#
# With a disk_timeout of T, a read is late after T/2 (at most 2 seconds), a commit may leave a disk
# out after T, and a call that cannot do without the disk fails after 20 T.
# shellcheck source=damage.bash
source "$BATS_TEST_DIRNAME/damage.bash"

setup() {
    scratch_setup 60
}

teardown() {
    scratch_teardown
}

# within SECONDS COMMAND...: the command succeeds within that time. Unlike timeout(1), this returns
# even if the command cannot be killed.
within() {
    start "${@:2}"
    local pid=$!
    wait_until "$1" has_ended "$pid" || fail "still running after $1 seconds: ${*:2}" || return
    wait "$pid"
}

# Makes a pool of 4 drives with parity 1, and unmounts it. The file "big" is a copy of
# SCRATCH/original, and its bytes from OFFSET on are on the drive SLOW. The file "small" is on
# another drive, and SPARE is a third.
new_unmounted_pool() {
    local small_shard slow_shard disk
    new_pool_on_drives 4 1
    random_file "$SCRATCH/original" 8M
    cp "$SCRATCH/original" "$MNT/big"
    sync_pool
    echo kept >"$MNT/small"
    sync_pool
    small_shard=$(sdfs map --json "$MNT/small" | jq -er '.pieces[0] | .shards[.column].path')
    read -r OFFSET slow_shard < <(sdfs map --json "$MNT/big" |
        jq -er --arg avoided "$(disk_of "$small_shard")/" '
            [.pieces[] | select(.shards[.column].path | startswith($avoided) | not)] |
            max_by(.length) | select(.length >= 128 * 4096) |
            "\(.offset - .offset % 4096 + 8192) \(.shards[.column].path)"')
    SLOW=$(disk_of "$slow_shard")
    for disk in "${DISKS[@]}"; do
        [[ $disk == "$SLOW" || $disk == "$(disk_of "$small_shard")" ]] || SPARE=$disk
    done
    unmount_pool
    evict "${DISKS[@]}"
}

# mount_degraded_pool OPTIONS: mounts the pool without SPARE. That uses up the parity, so a read
# from SLOW has to wait for it.
mount_degraded_pool() {
    new_unmounted_pool
    unplug "$SPARE"
    mount_pool -o "$1"
    stat "$MNT/big" "$MNT/small" >/dev/null
}

# start_reader NUMBER: reads that sector after OFFSET, with one request, into SCRATCH/read.NUMBER.
start_reader() {
    start env LC_ALL=C dd if="$MNT/big" of="$SCRATCH/read.$1" iflag=direct,skip_bytes \
        skip=$((OFFSET + $1 * SECTOR_BYTES)) bs="$SECTOR_BYTES" count=1 status=none \
        2>>"$SCRATCH/readers.log"
}

# assert_read_succeeds PID NUMBER: that reader from start_reader ends soon, with the right bytes.
assert_read_succeeds() {
    wait_until 6 has_ended "$1"
    wait_for_exit "$1" 0
    cmp -n "$SECTOR_BYTES" -i "0:$((OFFSET + $2 * SECTOR_BYTES))" "$SCRATCH/read.$2" \
        "$SCRATCH/original"
}

assert_no_errors_counted() {
    assert_no_loss_recorded &&
        assert_equal "$(pool_status '[.disks[] | .read_errors, .write_errors] | add') errors" \
            "0 errors"
}

# write_note TEXT: succeeds once the file "note" is durable.
write_note() {
    LC_ALL=C dd of="$MNT/note" conv=fsync status=none <<<"$1"
}

# assert_note_is_durable TEXT: the file "note" holds that text after the daemon has been killed.
assert_note_is_durable() {
    kill_daemon
    mount_pool
    assert_equal "$(<"$MNT/note")" "$1"
}

@test "a late read is served from parity long before disk_timeout, and is reported as late" {
    new_unmounted_pool
    mount_pool
    drive_order "$SLOW" stall 1
    start_reader 0
    assert_read_succeeds $! 0

    assert_equal "$(pool_status '.disks[] | select(.late) | .path')" "$SLOW"
    assert_that "$(disk_status "$SLOW" late_calls) > 0"
    assert_equal "$(disk_status "$SLOW" state)" ok
    run sdfs status "$MNT"
    assert_matches "$(grep -F "$SLOW" <<<"$output")" '\<late\>'
    assert_contains "$(grep -F "$SLOW" <<<"$output")" "not answering"
    assert_matches "$(grep -F "$SLOW" "$LOG")" '\<late\>'

    drive_order "$SLOW" stall 0
    wait_until 5 disk_is "$SLOW" late false
    assert_that "$(disk_status "$SLOW" late_calls) > 0"
    assert_no_errors_counted
    assert_equal "$(pool_status .state)" healthy
}

@test "a read that parity cannot serve waits past disk_timeout, for a disk shown as failing" {
    mount_degraded_pool disk_timeout=1
    drive_order "$SLOW" stall 1
    start_reader 0
    local reader=$!
    sleep 2
    assert_running "$reader"
    assert_equal "$(disk_status "$SLOW" state)" failing
    assert_no_errors_counted

    drive_order "$SLOW" stall 0
    assert_read_succeeds "$reader" 0
    wait_until 5 disk_is "$SLOW" state ok
    assert_no_errors_counted
}

@test "a read gives EIO after 20 times disk_timeout, and nothing is recorded as lost" {
    local began
    mount_degraded_pool disk_timeout=0.3
    drive_order "$SLOW" stall 1
    began=$(now_ms)
    start_reader 0
    local reader=$!
    wait_until 10 has_ended "$reader"
    assert_that "$(now_ms) - $began >= 5000"
    wait_for_exit "$reader" 1
    assert_contains "$(<"$SCRATCH/readers.log")" "Input/output error"
    assert_no_errors_counted

    drive_order "$SLOW" stall 0
    wait_until 5 disk_is "$SLOW" late false
    cmp "$SCRATCH/original" "$MNT/big"
    assert_no_errors_counted
}

@test "a signal ends a read that waits for a drive" {
    mount_degraded_pool rw
    drive_order "$SLOW" stall 1
    start_reader 0
    local reader=$!
    wait_until 10 count_is_at_least 1 busy "$SLOW"
    kill -TERM "$reader"
    wait_until 4 has_ended "$reader"
    wait_for_exit "$reader" 143

    drive_order "$SLOW" stall 0
    cmp "$SCRATCH/original" "$MNT/big"
    assert_no_errors_counted
}

@test "100 readers that wait for a drive hold up no other user" {
    local readers=() i
    mount_degraded_pool rw
    drive_order "$SLOW" stall 1
    for i in {0..99}; do
        start_reader "$i"
        readers+=($!)
    done
    wait_until 10 count_is_at_least 1 busy "$SLOW"
    # By now every read has become late, and has found that parity cannot help.
    sleep 2.5
    within 5 mkdir "$MNT/folder"
    within 5 stat -f "$MNT" >/dev/null
    within 5 dd if="$MNT/small" of="$SCRATCH/small" iflag=direct bs=4K status=none
    assert_equal "$(<"$SCRATCH/small")" kept
    within 5 disk_is "$SLOW" late true
    assert_running "${readers[@]}"

    drive_order "$SLOW" stall 0
    wait "${readers[@]}"
    cat "$SCRATCH"/read.{0..99} |
        cmp -n $((100 * SECTOR_BYTES)) -i "0:$OFFSET" - "$SCRATCH/original"
    assert_no_errors_counted
}

@test "readers that wait through the page cache hold up no other cached read" {
    local readers=() i
    mount_degraded_pool disk_timeout=1
    for i in {0..39}; do
        cp "$MNT/big" "$MNT/copy$i"
    done
    drive_order "$SLOW" stall 1
    for i in {0..39}; do
        start dd if="$MNT/copy$i" of=/dev/null iflag=skip_bytes skip="$OFFSET" count=1 status=none
        readers+=($!)
    done
    sleep 1
    within 5 cp "$MNT/small" "$SCRATCH/small"
    assert_running "${readers[@]}"
    drive_order "$SLOW" stall 0
    wait "${readers[@]}"
}

@test "100 lookups that wait for a page hold up no other user, and lose no uncommitted change" {
    local disk i lookups=()
    new_pool_on_drives 2 1
    mkdir "$MNT/near" "$MNT/far"
    (cd "$MNT/far" && seq -f %0200g 4000 | xargs touch)
    mkdir "$MNT"/folder{0..99}
    for i in {0..99}; do
        ln -s "$(printf %03000d "$i")" "$MNT/folder$i/link"
    done
    remount_cold -o disk_timeout=1,commit=60
    # A commit does hold up others while it waits for a page, so its pages are read beforehand.
    echo first >"$MNT/near/note"
    sync_pool
    stat --format=%i "$MNT/far" "$MNT"/folder{0..99}/link >/dev/null
    evict "${DISKS[@]}"
    echo kept >"$MNT/near/note"
    for disk in "${DISKS[@]}"; do
        drive_order "$disk" stall 1
    done
    start ls -l "$MNT/far" >"$SCRATCH/listing" 2>&1
    local lister=$!
    for i in {0..99}; do
        start readlink "$MNT/folder$i/link" >/dev/null
        lookups+=($!)
    done
    sleep 1.5
    within 2 stat -f "$MNT" >/dev/null
    assert_running "$lister" "${lookups[@]}"

    for disk in "${DISKS[@]}"; do
        drive_order "$disk" stall 0
    done
    wait "$lister"
    wait "${lookups[@]}"
    assert_equal "$(grep -c '^-' "$SCRATCH/listing")" 4000
    assert_no_errors_counted
    remount_pool
    assert_equal "$(<"$MNT/near/note")" kept
}

@test "a scrub that waits for a drive holds up no fsync, and can be cancelled" {
    new_unmounted_pool
    mount_pool -o disk_timeout=1
    drive_order "$SLOW" stall 1
    start sdfs-scrub check "$MNT" >/dev/null 2>&1
    local scrub=$!
    wait_until 5 disk_is "$SLOW" late true
    within 5 write_note kept
    assert_running "$scrub"
    exits 0 sdfs-scrub cancel "$MNT"
    wait_until 5 has_ended "$scrub"
    wait_for_exit "$scrub" $((32 + 4)) # cancelled, and a disk is left out
    assert_no_errors_counted
}

@test "a drive that hangs can be replaced" {
    new_unmounted_pool
    mount_pool -o disk_timeout=0.5
    drive_order "$SLOW" stall 1
    mkdir "$SCRATCH/new"
    within 8 sdfs replace "$(disk_status "$SLOW" id)" "$SCRATCH/new" "$MNT"
    assert_clean
    cmp "$SCRATCH/original" "$MNT/big"
}

@test "SIGTERM ends the waits of a pool whose drives hang, and unmounts it" {
    mount_degraded_pool disk_timeout=0.2
    drive_order "$SLOW" stall 1
    start_reader 0
    local reader=$!
    echo unsaved >"$MNT/note"
    wait_until 5 disk_is "$SLOW" late true
    kill -TERM "$DAEMON_PID"
    wait_until 2 has_ended "$reader"
    wait_until 10 grep -q 'were not saved' "$LOG"
    run ! is_mounted "$MNT"
    drive_order "$SLOW" stall 0
    wait_for_exit "$DAEMON_PID" 1
}

@test "a commit leaves a silent disk out after disk_timeout, and a repair takes it back" {
    local began
    new_pool_on_drives 4 1 disk_timeout=1,noheal
    drive_order "${DISKS[1]}" stall 1
    began=$(now_ms)
    within 6 write_note first
    assert_that "$(now_ms) - $began >= 900"
    assert_equal "$(pool_status '.disks[] | select(.state != "ok") | .path')" "${DISKS[1]}"
    assert_equal "$(disk_status "${DISKS[1]}" state)" failing
    assert_equal "$(disk_status "${DISKS[1]}" late)" true
    assert_no_errors_counted

    drive_order "${DISKS[1]}" stall 0
    wait_until 5 disk_is "${DISKS[1]}" late false
    exits 1 sdfs-scrub repair "$MNT"
    assert_clean
    assert_note_is_durable first
}

none_is_late() {
    [[ $(pool_status 'any(.disks[]; .late)') == false ]]
}

@test "with no quorum fsync fails after 20 times disk_timeout, but the changes are kept" {
    local began disk
    new_pool_on_drives 3 1 disk_timeout=0.3
    for disk in "${DISKS[@]:0:2}"; do
        drive_order "$disk" stall 1
    done
    began=$(now_ms)
    exits 1 within 10 write_note kept
    assert_that "$(now_ms) - $began >= 5000"
    assert_contains "$ERR" "Input/output error"
    assert_no_errors_counted
    within 5 mkdir "$MNT/later"

    for disk in "${DISKS[@]:0:2}"; do
        drive_order "$disk" stall 0
    done
    # Until the drives have answered, the commit is still overdue.
    wait_until 10 none_is_late
    within 10 sync_pool
    assert_note_is_durable kept
    [[ -d $MNT/later ]]
}

@test "a pause of all the drives together leaves the pool healthy" {
    local disk
    new_pool_on_drives 4 1 disk_timeout=1
    reset_counts "${DISKS[@]}"
    for disk in "${DISKS[@]}"; do
        drive_order "$disk" pause_ms 2500
    done
    within 10 write_note kept
    assert_equal "$(pool_status '[.disks[].late_calls > 0] | any')" true
    assert_no_errors_counted
    assert_clean
    assert_note_is_durable kept
}

@test "a drive that writes slowly but steadily stays in the pool" {
    new_pool_on_drives 3 1 disk_timeout=1
    random_file "$SCRATCH/original" 48M
    # Its share of the file takes it about three times disk_timeout.
    drive_slow_down "${DISKS[0]}"
    drive_order "${DISKS[0]}" write_ms 20
    dd if="$SCRATCH/original" of="$MNT/file" bs=1M conv=fsync status=none
    assert_equal "$(pool_status .state)" healthy
    drive_order "${DISKS[0]}" recover
    assert_no_errors_counted
    assert_clean
    unmount_pool
    mount_pool -o ro "${DISKS[@]:0:2}"
    cmp "$SCRATCH/original" "$MNT/file"
}
