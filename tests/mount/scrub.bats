#!/usr/bin/env bats
# scrub.bats: what the scrubber finds, what it may touch, and how it is controlled.
# shellcheck source=damage.bash
source "$BATS_TEST_DIRNAME/damage.bash"

setup() {
    scratch_setup 60
}

teardown() {
    scratch_teardown
}

shard_sums() {
    find "${DISKS[@]/%//data}" -type f -exec cksum {} + | sort
}

is_scrubbing() {
    [[ $(scrub_progress .job) != null ]]
}

scrub_progress() {
    sdfs-scrub progress --json "$MNT" | jq -r "$1"
}

has_scrubbed() {
    (($(scrub_progress '.done_bytes // 0') >= $1))
}

@test "check reports bad data and bad parity and alters nothing; repair restores every byte" {
    local sound before
    new_pool 6 2
    fill_pool
    locate "$MNT/big"
    unmount_pool
    sound=$(shard_sums)
    spoil "${SHARDS[0]}" "$RUN_ROW"
    spoil "${SHARDS[1]}" $((RUN_ROW + 1))
    spoil "${SHARDS[-1]}" $((RUN_ROW + 2))
    spoil "${SHARDS[-2]}" $((RUN_ROW + 3))

    before=$(fingerprint)
    exits 4 sdfs-scrub check --json "${DISKS[@]}"
    assert_equal "$(reported '[.bad_sectors, .repaired_sectors, .damaged_files] | @json')" '[4,0,[]]'
    assert_that "$(reported .sectors_checked) * $SECTOR_BYTES >= $(raw_bytes "${DISKS[@]/%//data}")"
    assert_equal "$(fingerprint)" "$before"

    before=$(shard_sums)
    mount_pool -o noheal
    exits 4 sdfs-scrub check "$MNT"
    assert_equal "$(shard_sums)" "$before"

    exits 1 sdfs-scrub repair --json "$MNT"
    assert_equal "$(reported '[.bad_sectors, .repaired_sectors, .lost_sectors] | @csv')" 4,4,0
    assert_equal "$(shard_sums)" "$sound"
    assert_that "$(pool_status '.last_scrub != null | if . then 1 else 0 end')"
    exits 0 sdfs-scrub repair "$MNT"
    unmount_pool
    assert_survives_loss 2
}

@test "one flipped bit is found anywhere in a data or parity sector" {
    local shard byte row=0 sound
    new_pool 3 1
    fill_pool
    locate "$MNT/big"
    unmount_pool
    sound=$(shard_sums)
    for shard in "${SHARDS[0]}" "${SHARDS[-1]}"; do
        for byte in 0 4079 4080 4087 4088 4095; do
            byte=$(((RUN_ROW + row++) * SECTOR_BYTES + byte))
            printf %b "\\0$(printf %o $(($(od -An -tu1 -j "$byte" -N1 "$shard") ^ 1)))" |
                dd of="$shard" bs=1 seek="$byte" conv=notrunc status=none
        done
    done
    exits 1 sdfs-scrub repair --json "${DISKS[@]}"
    assert_equal "$(reported .repaired_sectors)" 12
    assert_equal "$(shard_sums)" "$sound"
}

@test "repair leaves a stripe that it cannot recover untouched, and repairs the others" {
    local shard ruined
    new_pool 6 1
    fill_pool
    locate "$MNT/big"
    unmount_pool
    for shard in "${SHARDS[@]:0:4}"; do
        spoil "$shard" "$RUN_ROW"
    done
    ruined=$(shard_sums)
    spoil "${SHARDS[0]}" $((RUN_ROW + 1))
    exits 5 sdfs-scrub repair --json "${DISKS[@]}"
    assert_equal "$(reported '[.repaired_sectors, .lost_sectors, .damaged_files[].path] | @csv')" \
        '1,4,"/big"'
    assert_equal "$(shard_sums)" "$ruined"
    assert_equal "$(pool_status '"\(.state) \(.can_lose_disks)"')" "damaged 0"

    # Deleting the file is the way back to health.
    mount_pool
    rm "$MNT/big"
    exits 0 sdfs compact "$MNT"
    run sdfs-scrub repair "$MNT"
    assert_that "$status <= 1"
    assert_clean
}

@test "reports name any file unambiguously" {
    local name=$'-"odd\n\e[31m\xff' shard
    new_pool 6 1
    random_file "$MNT/$name" 2M
    locate "$MNT/$name"
    for shard in "${SHARDS[@]:0:4}"; do
        spoil "$shard" "$RUN_ROW"
    done
    exits 4 sdfs-scrub check --json "$MNT"
    assert_equal "$(reported '.damaged_files[].path_hex')" \
        "$(printf /%s "$name" | od -An -tx1 | tr -d ' \n')"
    exits 4 sdfs-scrub check "$MNT"
    assert_contains "$OUT" odd
    [[ $OUT$ERR != *$'\e'* && $OUT$ERR != *$'odd\n'* ]]
}

@test "a mounted scrub reads the disks again, whatever was read before" {
    local shard
    make_disks 3
    new_drive "${DISKS[0]}"
    create_pool 1
    mount_pool
    fill_pool
    assert_clean
    reset_counts "${DISKS[0]}"
    assert_clean
    assert_that "$(drive_count read_bytes "${DISKS[0]}") >= 6 * $MIB"

    # A descriptor kept from an earlier read would still show the sound shard.
    locate "$MNT/big"
    shard=${SHARDS[0]}
    [[ $(disk_of "$shard") != "${DISKS[0]}" ]] || shard=${SHARDS[1]}
    cp "$shard" "$SCRATCH/spoilt"
    spoil "$SCRATCH/spoilt" "$RUN_ROW"
    mv "$SCRATCH/spoilt" "$shard"
    exits 4 sdfs-scrub check --json "$MNT"
    assert_equal "$(reported .bad_sectors)" 1
}

@test "--older-than skips what was verified recently, but not known damage" {
    local all
    new_pool 3 1
    fill_pool
    remount_pool
    exits 0 sdfs-scrub repair --json "$MNT"
    all=$(reported .sectors_checked)
    exits 0 sdfs-scrub repair --json --older-than 1 "$MNT"
    assert_that "$(reported .sectors_checked) < $all / 4"
    exits 0 sdfs-scrub repair --json --older-than 0 "$MNT"
    assert_that "$(reported .sectors_checked) > $all * 3 / 4"

    unmount_pool
    wipe "${DISKS[0]}"
    exits 1 sdfs-scrub repair --older-than 1 "${DISKS[@]}"
    assert_clean
}

@test "--limit holds the scrub back" {
    local began
    new_pool 3 1
    fill_pool 32M
    began=${EPOCHREALTIME/[.,]/}
    exits 0 sdfs-scrub check --limit 32M "$MNT"
    # 48 MiB lie on the disks, and the last read need not be waited for.
    assert_that "${EPOCHREALTIME/[.,]/} - $began >= 1000000"
}

@test "a scrub can be watched, paused, resumed and cancelled, and only one runs at a time" {
    local scrub paused_at
    new_pool 3 1
    fill_pool 64M
    exits 8 sdfs-scrub pause "$MNT"
    start sdfs-scrub check --limit 16M "$MNT"
    scrub=$!
    wait_until 10 has_scrubbed 1
    assert_equal "$(scrub_progress '[.job, .paused, .total_bytes > .done_bytes] | @csv')" \
        '"check",false,true'
    run sdfs status "$MNT"
    assert_matches "$output" 'check.*%'
    exits 8 sdfs-scrub repair "$MNT"

    exits 0 sdfs-scrub pause "$MNT"
    sleep 0.7
    paused_at=$(scrub_progress .done_bytes)
    echo still usable >"$MNT/new"
    sync_pool
    sleep 1
    assert_equal "$(scrub_progress '[.paused, .done_bytes] | @csv')" "true,$paused_at"

    exits 0 sdfs-scrub resume "${DISKS[@]}"
    wait_until 10 has_scrubbed $((paused_at + 1))
    exits 0 sdfs-scrub cancel "$MNT"
    wait_for_exit "$scrub" 32
    assert_equal "$(scrub_progress .job)" null
    assert_equal "$(pool_status .last_scrub)" null
}

@test "a scrub of an unmounted pool can be cancelled too" {
    local scrub
    new_pool 3 1
    fill_pool 32M
    unmount_pool
    start sdfs-scrub repair --limit 1M "${DISKS[@]}"
    scrub=$!
    wait_until 10 sdfs-scrub cancel "${DISKS[@]}" 2>/dev/null
    wait_for_exit "$scrub" 32
    assert_clean
}

@test "an interrupted repair goes on where it stopped, after a restart too" {
    local all scrub before
    make_sized_disks 128M 128M 128M
    create_pool 1
    mount_pool
    fill_pool 64M
    remount_pool
    exits 0 sdfs-scrub check --json "$MNT"
    all=$(reported .sectors_checked)
    start sdfs-scrub repair --json --limit $((24 / ${TEST_TIME_FACTOR:-1} + 1))M "$MNT" >"$SCRATCH/report"
    scrub=$!
    wait_until 20 has_scrubbed $((40 * MIB))
    exits 0 sdfs-scrub cancel "$MNT"
    wait_for_exit "$scrub" 32
    before=$(jq .sectors_checked "$SCRATCH/report")
    remount_pool

    # Only the metadata, and the segment that was interrupted, are read twice.
    exits 0 sdfs-scrub repair --json "$MNT"
    assert_that "$before + $(reported .sectors_checked) >= $all"
    assert_that "$before + $(reported .sectors_checked) <= $all * 5 / 4"
    exits 0 sdfs-scrub repair --json "$MNT"
    assert_that "$(reported .sectors_checked) > $all * 9 / 10"
}

# Writes, verifies and deletes files until SCRATCH/stop exists. SCRATCH/rounds counts the rounds.
churn() {
    local i=0
    while [[ ! -e $SCRATCH/stop ]]; do
        cp "$SCRATCH/original" "$MNT/churn$((i % 4))"
        sync_pool
        cmp "$SCRATCH/original" "$MNT/churn$((i % 4))"
        rm -f "$MNT/churn$(((i + 2) % 4))"
        echo $((++i)) >>"$SCRATCH/rounds"
    done
    rm "$MNT"/churn*
}

@test "scrubs find nothing wrong while files are written and deleted" {
    local writer
    new_pool 4 1
    fill_pool
    random_file "$SCRATCH/original" 3M
    : >"$SCRATCH/rounds"
    start churn
    writer=$!
    until grep -qx 40 "$SCRATCH/rounds" || has_ended "$writer"; do
        exits 0 sdfs-scrub check "$MNT"
        exits 0 sdfs-scrub repair "$MNT"
    done
    touch "$SCRATCH/stop"
    wait_for_exit "$writer" 0
    remount_pool
    assert_intact
}

@test "another user can neither start nor stop a scrub" {
    need_root
    local command other=(setpriv --reuid 65534 --regid 65534 --clear-groups)
    cp "$(command -v sdfs-scrub)" "$SCRATCH"
    new_pool 3 1
    fill_pool
    remount_pool -o allow_other
    "${other[@]}" ls "$MNT/tree" >/dev/null
    exits 8 "${other[@]}" "$SCRATCH/sdfs-scrub" repair "$MNT"
    assert_matches "$ERR" 'root|permission'
    start sdfs-scrub check --limit 1M "$MNT"
    wait_until 10 is_scrubbing
    for command in pause resume cancel; do
        exits 8 "${other[@]}" "$SCRATCH/sdfs-scrub" "$command" "$MNT"
    done
    assert_equal "$(scrub_progress '[.job, .paused] | @csv')" '"check",false'
}
