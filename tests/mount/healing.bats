#!/usr/bin/env bats
# healing.bats: a mounted pool takes disks back and repairs known damage, with no command.
# shellcheck source=damage.bash
source "$BATS_TEST_DIRNAME/damage.bash"

setup() {
    scratch_setup 60
    EVENTS=$SCRATCH/events
    : >"$EVENTS"
    cat >"$SCRATCH/hook" <<END
#!/bin/sh
echo "\$SDFS_EVENT \$SDFS_DISK" >>$EVENTS
END
    chmod +x "$SCRATCH/hook"
    HOOK_OPTION=on_event=$SCRATCH/hook
}

teardown() {
    scratch_teardown
}

# assert_event EVENT [DISK]: the on_event program is told of it.
assert_event() {
    wait_until 5 grep -qxF "$1 ${2:-}" "$EVENTS"
}

# Makes an unmounted pool of 3 drives, each with all 12 MiB of the old data. FLAKY is the first.
# With less parity, new data would avoid a disk that is out, and leave it no shard to catch up on.
new_pool_with_old_data() {
    new_pool_on_drives 3 2
    FLAKY=${DISKS[0]}
    fill_pool 12M
    unmount_pool
}

# From then on, every read shows in the drives' counts.
write_what_is_missed() {
    random_file "$MNT/missed" 1M
    sync_pool
    assert_equal "$(pool_status .state)" degraded
    evict "${DISKS[@]:1}"
    reset_counts "${DISKS[@]:1}"
}

# The pool heals without reading the old data, and FLAKY then holds everything.
assert_catches_up() {
    wait_until_healed
    assert_that "$(drive_count read_bytes "${DISKS[@]:1}") < 6 * $MIB"
    assert_logged "disk $FLAKY has come back"
    assert_logged "healing: rebuilding shards"
    assert_logged "healing has finished"
    assert_event disk_returned "$FLAKY"
    assert_event damage_repaired
    remember
    remount_pool -o ro "$FLAKY"
    assert_intact
}

@test "the search for a missing disk wakes no other, and it gets only what it missed" {
    new_pool_with_old_data
    unplug "$FLAKY"
    mount_pool -o "$HOOK_OPTION"
    write_what_is_missed
    # The pool looks for the disk every 2 seconds.
    sleep 2.6
    assert_equal "$(drive_count reads "${DISKS[@]:1}") reads" "0 reads"
    assert_no_writes "${DISKS[@]:1}"
    drive_mount "$FLAKY"
    assert_catches_up
}

@test "a disk that was left out for being late is taken back, and gets only what it missed" {
    new_pool_with_old_data
    mount_pool -o "$HOOK_OPTION,disk_timeout=0.5"
    drive_order "$FLAKY" stall 1
    write_what_is_missed
    drive_order "$FLAKY" recover
    assert_catches_up
}

@test "a disk that refused writes for a while is taken back, and gets only what it missed" {
    new_pool_with_old_data
    mount_pool -o "$HOOK_OPTION"
    chattr -R +i "$FLAKY"
    write_what_is_missed
    wait_until 5 disk_is "$FLAKY" state failing
    give_healing_time_to_begin
    assert_equal "$(grep -F "has come back" "$LOG")" ""
    chattr -R -i "$FLAKY"
    assert_catches_up
}

# status_mentions TEXT: it leaves the whole status in SCRATCH/status.
status_mentions() {
    sdfs status "$MNT" >"$SCRATCH/status" || true
    grep -qF "$1" "$SCRATCH/status"
}

@test "status gives the way back for a disk whose filesystem has turned read-only" {
    local commands
    new_pool_on_drives 3 2
    drive_turn_read_only "${DISKS[0]}"
    write_synced_file missed
    wait_until 5 status_mentions "filesystem is read-only"
    mapfile -t commands < <(grep '^  sdfs' "$SCRATCH/status")
    exits 0 bash -c "${commands[0]}"
    drive_remount "${DISKS[0]}"
    exits 0 bash -c "${commands[1]}" 3>&-
    wait_until_healed
    exits 0 sdfs unmount "$MNT"
    mount_pool -o ro "${DISKS[0]}"
    cmp "$SCRATCH/missed" "$MNT/missed"
}

@test "a disk that failed every read for a while is trusted again" {
    new_pool_with_old_data
    mount_pool -o "$HOOK_OPTION"
    evict "$FLAKY"
    drive_order "$FLAKY" fail_reads 1
    assert_intact
    # The pool tries the disk at once, and must not be taken in by a read that needs no drive.
    give_healing_time_to_begin
    assert_equal "$(disk_status "$FLAKY" state)" failing
    drive_order "$FLAKY" recover
    wait_until_healed
    assert_logged "disk $FLAKY has come back"
    assert_event disk_returned "$FLAKY"
    assert_equal "$(pool_status .can_lose_disks)" 2
    remount_pool -o ro "$FLAKY"
    assert_intact
}

@test "a bad sector that a check has found is repaired" {
    local shard row
    new_pool_with_old_data
    mount_pool -o "$HOOK_OPTION"
    read -r shard row _ < <(runs_on_disk "$MNT/big" "$FLAKY")
    make_unreadable "$shard" "$row"
    exits 4 sdfs-scrub check "$MNT"
    wait_until_healed
    has_no_bad_sectors "$FLAKY"
    assert_logged "healing has finished"
    assert_event damage_repaired
    assert_clean
}

@test "with ro or noheal, a disk that is behind stays behind" {
    local option before
    new_pool 3 1
    remount_pool "${DISKS[@]:1}"
    write_synced_file missed
    unmount_pool
    before=$(fingerprint "${DISKS[0]}/data")
    for option in ro noheal; do
        mount_pool -o "$option"
        give_healing_time_to_begin
        assert_equal "$(pool_status '[.heals, .healing, .disks[0].state] | @json')" \
            '[false,null,"stale"]'
        unmount_pool
        assert_equal "$(fingerprint "${DISKS[0]}/data")" "$before"
    done
    mount_pool
    wait_until_healed
    assert_equal "$(pool_status .heals)" true
}

is_rebuilding_shards() {
    [[ $(pool_status '.healing | .work == "rebuilding shards" and .done_bytes > 0') == true ]]
}

@test "healing gives way to an unmount and to a command" {
    make_disks 3
    new_drive "${DISKS[0]}" ext4 320M sync
    create_pool 2
    mount_pool "${DISKS[@]:1}"
    fill_pool 48M
    unmount_pool
    reset_counts "${DISKS[0]}"
    drive_slow_down "${DISKS[0]}"

    mount_pool
    wait_until 10 is_rebuilding_shards
    exits 1 sdfs status "$MNT"
    assert_matches "$OUT" '^Healing: +rebuilding shards'
    assert_contains "$OUT" "nothing to run"
    exits 1 sdfs status --prometheus "$MNT"
    assert_matches "$OUT" '^sdfs_pool_healing\{.*\} 1$'
    unmount_pool

    mount_pool
    wait_until 10 is_rebuilding_shards
    exits 0 sdfs compact "$MNT"
    # The disk lacks 48 MiB, and neither the unmount nor the command has waited for all of it.
    assert_that "$(drive_count written_bytes "${DISKS[0]}") < 40 * $MIB"
    assert_equal "$(pool_status .state)" degraded

    drive_order "${DISKS[0]}" recover
    remount_pool
    wait_until_healed
    remount_pool -o ro "${DISKS[0]}"
    assert_intact
}
