#!/usr/bin/env bats
# status.bats: the three forms of `sdfs status`, and what appears only on a terminal.
# Each test sets DISKS for itself, which shellcheck mistakes for a lost change.
# shellcheck disable=SC2030,SC2031
# shellcheck source=../mount/damage.bash
source "$BATS_TEST_DIRNAME/../mount/damage.bash"

setup() {
    scratch_setup
}

teardown() {
    scratch_teardown
}

parity_is() {
    [[ $(pool_status .parity) == "$1" ]]
}

# on_terminal COMMAND_LINE: runs it with a pseudo-terminal as its output.
on_terminal() {
    script -qec "$1" /dev/null </dev/null
}

@test "the JSON has every documented key, mounted or not" {
    local filter='[.state, .parity, .can_lose_disks, .last_scrub, .size_bytes >= .free_bytes,
        .free_bytes > 0, (.disks | length), (.disks[0] | (.id | test("^[0-9a-f]{16}$")), .state,
        .size_bytes > .used_bytes, .read_errors, .write_errors, .checksum_errors)] | @json'
    local wanted='["healthy",2,2,null,true,true,4,true,"ok",true,0,0,0]'
    new_pool 4 2
    assert_equal "$(pool_status "$filter")" "$wanted"
    assert_equal "$(pool_status .mount_point "${DISKS[1]}")" "$MNT"
    unmount_pool
    assert_equal "$(pool_status "$filter")" "$wanted"
    assert_equal "$(pool_status .mount_point)" null
}

@test "health comes first, and the command that comes last can be pasted into a shell" {
    DISKS=("$SCRATCH/it's" "$SCRATCH/two words" "$SCRATCH/"$'bell\a$(false)')
    mkdir "${DISKS[@]}" "$SCRATCH/NEW_DIRECTORY"
    create_pool 1
    exits 0 sdfs status "${DISKS[@]}"
    assert_matches "$(head -n 1 <<<"$OUT")" '^Health: +healthy$'
    assert_matches "$OUT" '^Survives: .* 1 disk'

    rm -r "${DISKS[0]}"
    exits 1 sdfs status "${DISKS[@]}"
    assert_matches "$(head -n 1 <<<"$OUT")" 'degraded: 1 disk missing'
    assert_matches "$OUT" "^[0-9a-f]{16} +missing .*it's"
    assert_contains "$OUT" 'bell\x07'
    cd "$SCRATCH"
    exits 0 bash -c "$(tail -n 1 <<<"$OUT")"
    exits 0 sdfs status "${DISKS[@]:1}" NEW_DIRECTORY
}

@test "a path that is not UTF-8 gets path_hex, and promtool accepts the metrics" {
    need_command promtool
    DISKS=("$SCRATCH/"$'\xff\n"\\' "$SCRATCH/plain" "$SCRATCH/lost")
    mkdir "${DISKS[@]}"
    create_pool 1
    rm -r "${DISKS[2]}"
    assert_equal "$(pool_status '.disks[].path_hex // empty')" \
        "$(printf %s "${DISKS[0]}" | od -An -v -tx1 | tr -d ' \n')"
    exits 1 sdfs status --prometheus "${DISKS[@]}"
    promtool check metrics <<<"$OUT"
    assert_matches "$OUT" '^sdfs_pool_state\{.*state="degraded"\} 1$'
    assert_matches "$OUT" '^sdfs_disk_state\{.*/lost",state="missing"\} 1$'
    assert_matches "$OUT" '^sdfs_pool_can_lose_disks\{.*\} 0$'
}

@test "status of an unmounted pool ends, and names a disk that hangs" {
    make_disks 3
    new_drive "${DISKS[0]}"
    mkdir "${DISKS[0]}/inner"
    local hung=${DISKS[0]}
    DISKS[0]=$hung/inner
    create_pool 1
    drive_remount "$hung"
    drive_order "$hung" stall 1
    exits 1 timeout $((5 * ${TEST_TIME_FACTOR:-1})) sdfs status "$(IFS=:; echo "${DISKS[*]}")"
    assert_matches "$OUT" "(missing|failing) .*$hung"
}

@test "the command that status gives after an interrupted reshape makes the pool healthy" {
    make_disks 4
    new_drive "${DISKS[0]}" ext4 1G sync
    create_pool 1
    mount_pool
    random_file "$MNT/file" 160M
    sync_pool
    reset_counts "${DISKS[0]}"
    drive_slow_down "${DISKS[0]}"
    start sdfs reshape --parity 2 "$MNT"
    local reshape=$!
    wait_until 20 parity_is 2
    # The reshape copies the metadata first. This much has been written only once it moves data.
    wait_until 20 count_is_at_least $((4 * MIB)) written_bytes "${DISKS[0]}"
    exits 0 sdfs-scrub cancel "$MNT"
    drive_order "${DISKS[0]}" recover
    wait_for_exit "$reshape" 1
    exits 1 sdfs status "$MNT"
    exits 0 bash -c "$(tail -n 1 <<<"$OUT")"
    assert_clean
}

@test "colour and the progress bar appear only on a terminal" {
    new_pool 3 1
    random_file "$MNT/file" 8M
    sync_pool
    assert_contains "$(NO_COLOR='' on_terminal "sdfs status $MNT")" $'\e[32mhealthy'
    [[ $(NO_COLOR=1 on_terminal "sdfs status $MNT") != *$'\e'* ]]
    [[ $(sdfs status "$MNT") != *$'\e'* ]]
    assert_matches "$(on_terminal "sdfs-scrub check --limit 12M $MNT")" '\[#+-*\] check.*/s.*left'
    exits 0 sdfs-scrub check --limit 24M "$MNT"
    assert_equal "$ERR" ""
}

# To find the device behind /dev/root, libmount reads /proc/cmdline and may go on to probe every
# drive. A FIFO that nobody writes stands in for a drive that hangs during that search.
@test "status does not search for the device that the system was booted from" {
    need_root
    new_pool 2 1
    mkdir "$SCRATCH/root"
    mkfifo "$SCRATCH/silent"
    # shellcheck disable=SC2016 # The inner shell expands these.
    exits 0 unshare --mount sh -ec '
        mount --no-canonicalize -t tmpfs /dev/root "$1/root"
        mount --bind "$1/silent" /proc/cmdline
        timeout 10 sdfs status "$2"' - "$SCRATCH" "$MNT"
}
