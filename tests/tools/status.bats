#!/usr/bin/env bats
# status.bats: the three forms of `sdfs status`, and what appears only on a terminal.
# Each test sets DISKS for itself, which shellcheck mistakes for a lost change.
# shellcheck disable=SC2030,SC2031
# shellcheck source=../mount/helpers.bash
source "$BATS_TEST_DIRNAME/../mount/helpers.bash"

setup() {
    scratch_setup
}

teardown() {
    scratch_teardown
}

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
