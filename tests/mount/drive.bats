#!/usr/bin/env bats
# drive.bats: the test drive itself. Other tests prove nothing unless it fails as it is told to.
load helpers

setup() {
    scratch_setup 30
    DRIVE=$SCRATCH/drive
}

teardown() {
    scratch_teardown
}

# read_sectors FIRST COUNT
read_sectors() {
    dd if="$DRIVE/file" of=/dev/null iflag=direct,skip_bytes,fullblock \
        skip=$(($1 * SECTOR_BYTES)) bs=$(($2 * SECTOR_BYTES)) count=1 status=none
}

# write_sector SECTOR [DD OPERAND...]
write_sector() {
    dd if=/dev/urandom of="$DRIVE/file" oflag=direct conv=notrunc bs="$SECTOR_BYTES" seek="$1" \
        count=1 status=none "${@:2}"
}

new_drive_with_file() {
    new_drive "$DRIVE" "$@"
    random_file "$DRIVE/file" 4M
    reset_counts "$DRIVE"
}

# takes_at_least MS COMMAND...
takes_at_least() {
    local began
    began=$(now_ms)
    "${@:2}"
    assert_that "$(now_ms) - $began >= $1"
}

sector_fails_until_rewritten() {
    new_drive_with_file "$1"
    make_unreadable "$DRIVE/file" 700
    read_sectors 0 700
    read_sectors 701 323
    exits 1 read_sectors 700 1
    exits 1 read_sectors 0 1024
    assert_equal "$(drive_count bad_sectors "$DRIVE")" 1
    write_sector 700
    read_sectors 0 1024
}

@test "only the chosen sector of a file is unreadable, until it is rewritten: ext4" {
    sector_fails_until_rewritten ext4
    assert_equal "$(drive_count failed_reads "$DRIVE")" 2
    has_no_bad_sectors "$DRIVE"
}

@test "only the chosen sector of a file is unreadable, until it is rewritten: XFS" {
    sector_fails_until_rewritten xfs
    assert_equal "$(drive_count failed_reads "$DRIVE")" 2
    has_no_bad_sectors "$DRIVE"
}

# btrfs may try a failed direct read again through its cache, and writes the new sector elsewhere.
@test "only the chosen sector of a file is unreadable, until it is rewritten: btrfs" {
    sector_fails_until_rewritten btrfs
}

@test "a slow failure holds up the reads behind it" {
    new_drive_with_file
    make_unreadable "$DRIVE/file" 0
    drive_order "$DRIVE" failure_ms 60000
    start read_sectors 0 1
    local failing=$!
    wait_until 10 count_is_at_least 1 failed_reads "$DRIVE"
    start read_sectors 9 1
    local behind=$!
    sleep 0.2
    assert_running "$failing" "$behind"
    drive_order "$DRIVE" recover
    wait_for_exit "$failing" 1
    wait_for_exit "$behind" 0
}

@test "delays and failures apply to the requests that they name" {
    new_drive_with_file
    drive_order "$DRIVE" pause_ms 200
    takes_at_least 200 read_sectors 0 1
    drive_order "$DRIVE" read_ms 100
    takes_at_least 100 read_sectors 0 1
    drive_order "$DRIVE" write_ms 100
    takes_at_least 100 write_sector 0
    drive_order "$DRIVE" recover
    drive_order "$DRIVE" write_ms_per_mib 25600
    takes_at_least 100 write_sector 0
    assert_equal "$(drive_count read_bytes "$DRIVE")" $((2 * SECTOR_BYTES))
    exits 1 drive_order "$DRIVE" stall soon

    drive_order "$DRIVE" recover
    drive_order "$DRIVE" fail_flushes 1
    write_sector 0
    exits 1 sync "$DRIVE/file"
    drive_order "$DRIVE" fail_writes 1
    exits 1 write_sector 0
    read_sectors 0 1
    drive_order "$DRIVE" fail_reads 1
    exits 1 read_sectors 0 1
}

# Stands for a test that stalls a drive, waits for it, and is then killed with no teardown.
stall_and_wait() {
    new_drive_with_file
    drive_order "$DRIVE" stall 1
    start write_sector 0
    wait_until 10 count_is_at_least 1 busy "$DRIVE"
    echo $! >"$SCRATCH/writer"
    wait
}

@test "a test that is killed during a stall leaves no process and no loop device" {
    need_root
    start stall_and_wait
    local test=$!
    wait_until 20 test -s "$SCRATCH/writer"
    assert_running "$(<"$SCRATCH/writer")"
    kill -KILL "$test"
    wait_until 10 has_ended "$(<"$SCRATCH/writer")"
    drive_unmount "$DRIVE"
}
