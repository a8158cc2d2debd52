#!/usr/bin/env bats
# loss.bats: any m disks and any two more sectors may be lost, for every shape and code.
# shellcheck source=damage.bash
source "$BATS_TEST_DIRNAME/damage.bash"

setup() {
    scratch_setup 120
}

teardown() {
    scratch_teardown
}

# Sets LOST to PARITY neighbouring disks. Each call moves on by one disk, to vary the loss.
choose_next_disks() {
    local twice=("${DISKS[@]}" "${DISKS[@]}")
    FIRST_LOST=$(((${FIRST_LOST:-0} + 1) % ${#DISKS[@]}))
    LOST=("${twice[@]:FIRST_LOST:PARITY}")
}

is_lost() {
    local disk
    for disk in "${LOST[@]}"; do
        [[ $1 != "$disk"/* ]] || return 0
    done
    return 1
}

# choose_damage row|stripe|parity|page|root|label: chooses the next damage. It sets LOST to the
# disks to wipe, and BAD_SECTORS to a list of "SECTOR PATH" for sectors of that kind on the other
# disks.
choose_damage() {
    local shard copy left=() last_row
    choose_next_disks
    locate "$MNT/big"
    while [[ $1 == parity ]] && is_lost "${SHARDS[-1]}"; do
        choose_next_disks
    done
    for shard in "${SHARDS[@]}"; do
        is_lost "$shard" || left+=("$shard")
    done
    # With one disk left a row has only one more sector to lose.
    [[ $1 != row || ${#left[@]} -gt 1 ]] || set -- stripe

    case $1 in
    row) BAD_SECTORS=("$RUN_ROW ${left[0]}" "$RUN_ROW ${left[1]}") ;;
    stripe)
        BAD_SECTORS=("$RUN_ROW ${left[0]}" "$((RUN_ROW + RUN_STRIPES)) ${left[${#left[@]} / 2]}")
        ;;
    parity)
        # A row's parity, and the end of the last data column, where the stripe's own parity lies.
        last_row=$((RUN_ROW + RUN_ROWS - 1))
        shard=${SHARDS[-PARITY - 1]}
        ! is_lost "$shard" || shard=${left[-1]}
        BAD_SECTORS=("$((last_row - RUN_STRIPES)) ${left[-1]}" "$last_row $shard")
        ;;
    *)
        BAD_SECTORS=()
        while read -r copy; do
            is_lost "${copy#* }" || BAD_SECTORS+=("$copy")
        done < <(metadata_copies "$1")
        assert_that "${#BAD_SECTORS[@]} >= 3"
        ;;
    esac
}

# Wipes the disks in LOST, and spoils the first two of BAD_SECTORS.
do_damage() {
    wipe "${LOST[@]}"
    spoil "${BAD_SECTORS[0]#* }" "${BAD_SECTORS[0]%% *}"
    spoil "${BAD_SECTORS[1]#* }" "${BAD_SECTORS[1]%% *}"
}

# Starts and ends with the pool mounted read-only, which repairs nothing and moves nothing.
lose_then_repair() {
    echo "damaging: $1"
    choose_damage "$1"
    unmount_pool
    do_damage

    mount_pool -o ro
    assert_intact
    exits 4 sdfs-scrub check --json "$MNT"
    assert_equal "$(reported '[.missing_disks, .bad_sectors, .lost_sectors] | @csv')" "$PARITY,2,0"
    unmount_pool

    exits 1 sdfs-scrub repair "${DISKS[@]}"
    assert_clean
    mount_pool -o ro
}

# As lose_then_repair, but the pool takes writes while it is degraded and is repaired while mounted.
lose_write_then_repair_mounted() {
    choose_damage row
    unmount_pool
    do_damage

    mount_pool -o degraded
    assert_matches "$(<"$LOG")" missing
    assert_equal "$(pool_status '[.state, .can_lose_disks] | @tsv')" $'degraded\t0'
    assert_intact
    random_file "$MNT/written-degraded" 3M
    remember
    exits 1 sdfs-scrub repair "$MNT"
    assert_clean
    remount_pool -o ro
}

# survives_every_kind_of_damage DISKS PARITY [OPTION...]
survives_every_kind_of_damage() {
    local target
    PARITY=$2
    new_pool "$@"
    fill_pool 8M
    remount_pool -o ro
    diff -r /usr/include/linux/netfilter "$MNT/tree"
    lose_write_then_repair_mounted
    for target in row stripe parity page root label; do
        lose_then_repair "$target"
    done
    assert_intact
}

# loses_only_what_it_must DISKS PARITY [OPTION...]: one stripe loses a sector more than the code
# covers. Only the ranges that the scrub reports may then be unreadable.
loses_only_what_it_must() {
    local name row column parity=$2
    new_pool "$@"
    mkdir "$MNT/folder"
    for name in before victim after; do
        random_file "$SCRATCH/$name" 3M
        cp "$SCRATCH/$name" "$MNT/folder"
        sync_pool
    done
    ln "$MNT/folder/victim" "$MNT/other name"
    locate "$MNT/folder/victim"
    unmount_pool
    for ((column = 0; column < parity; column++)); do
        wipe "$(disk_of "${SHARDS[column]}")"
    done
    spoil_stripe 3 "${SHARDS[@]:parity}"

    mount_pool -o ro
    cmp "$SCRATCH/before" "$MNT/folder/before"
    cmp "$SCRATCH/after" "$MNT/folder/after"
    exits 4 sdfs-scrub check --json "$MNT"
    assert_equal "$(reported '[.damaged_files[].path] | sort | @csv')" '"/folder/victim","/other name"'
    row=$(($1 * SECTOR_BYTES))
    assert_that "$(reported '[.damaged_files[0].ranges[][1]] | add') <= 3 * $row"
    assert_report_is_exact /folder/victim "$SCRATCH/victim"
}

@test "2 disks, parity 1: survive the loss of a disk and two sectors, wherever they lie" {
    survives_every_kind_of_damage 2 1
}

@test "3 disks, parity 1: survive the loss of a disk and two sectors, wherever they lie" {
    survives_every_kind_of_damage 3 1
}

@test "4 disks, parity 2: survive the loss of 2 disks and two sectors, wherever they lie" {
    survives_every_kind_of_damage 4 2
}

@test "6 disks, parity 1: survive the loss of a disk and two sectors, wherever they lie" {
    survives_every_kind_of_damage 6 1
}

@test "6 disks, parity 2: survive the loss of 2 disks and two sectors, wherever they lie" {
    survives_every_kind_of_damage 6 2
}

@test "8 disks, parity 3: survive the loss of 3 disks and two sectors, wherever they lie" {
    survives_every_kind_of_damage 8 3
}

@test "the ring code survives lost disks and two sectors on 6 disks with parity 1" {
    survives_every_kind_of_damage 6 1 --code ring
}

@test "the ring code survives lost disks and two sectors on 4 disks with parity 2" {
    survives_every_kind_of_damage 4 2 --code ring
}

@test "the ring code survives lost disks and two sectors on 8 disks with parity 3" {
    survives_every_kind_of_damage 8 3 --code ring
}

@test "stripes of 4 rows survive lost disks and two sectors" {
    survives_every_kind_of_damage 6 2 --rows 4
}

@test "ring stripes of 3 rows survive lost disks and two sectors" {
    survives_every_kind_of_damage 3 1 --code ring --rows 3
}

@test "2 disks, parity 1: a third bad sector loses only the reported ranges" {
    loses_only_what_it_must 2 1
}

@test "3 disks, parity 1: a third bad sector loses only the reported ranges" {
    loses_only_what_it_must 3 1
}

@test "4 disks, parity 2: a third bad sector loses only the reported ranges" {
    loses_only_what_it_must 4 2
}

@test "6 disks, parity 1: a third bad sector loses only the reported ranges" {
    loses_only_what_it_must 6 1
}

@test "6 disks, parity 2: a third bad sector loses only the reported ranges" {
    loses_only_what_it_must 6 2
}

@test "8 disks, parity 3: a third bad sector loses only the reported ranges" {
    loses_only_what_it_must 8 3
}

@test "the ring code: a third bad sector loses only the reported ranges" {
    loses_only_what_it_must 6 2 --code ring
}

@test "a burst of 64 KiB in a full run is survived with two disks gone" {
    new_pool 6 2
    fill_pool 24M
    locate "$MNT/big"
    unmount_pool
    wipe "$(disk_of "${SHARDS[0]}")" "$(disk_of "${SHARDS[1]}")"
    spoil "${SHARDS[2]}" $((RUN_ROW + 5)) 16
    mount_pool -o ro
    assert_intact
    unmount_pool
    exits 1 sdfs-scrub repair "${DISKS[@]}"
    assert_clean
}

@test "a read writes the repaired sector back" {
    new_pool 4 1
    fill_pool
    locate "$MNT/big"
    unmount_pool
    cp "${SHARDS[0]}" "$SCRATCH/sound"
    spoil "${SHARDS[0]}" "$RUN_ROW"
    mount_pool
    assert_intact
    unmount_pool
    cmp "${SHARDS[0]}" "$SCRATCH/sound"
    assert_equal "$(disk_status "$(disk_of "${SHARDS[0]}")" checksum_errors)" 1
}

@test "swapped, shortened and deleted shards are noticed and rebuilt" {
    new_pool 8 3
    fill_pool
    locate "$MNT/big"
    unmount_pool
    mv "${SHARDS[0]}" "$SCRATCH/swap"
    mv "${SHARDS[1]}" "${SHARDS[0]}"
    mv "$SCRATCH/swap" "${SHARDS[1]}"
    truncate -s 10000 "${SHARDS[2]}"
    mount_pool -o ro
    assert_intact
    unmount_pool
    exits 1 sdfs-scrub repair "${DISKS[@]}"
    rm "${SHARDS[@]:3:3}"
    exits 1 sdfs-scrub repair "${DISKS[@]}"
    assert_clean
    mount_pool
    assert_intact
}

@test "/usr/include and 1 GiB survive a lost disk, within 23% overhead and 256 MiB of memory" {
    local empty
    PARITY=1
    new_pool 6 1
    empty=$(raw_bytes)
    truncate -s 1G "$SCRATCH/big"
    scatter torrent 1 "$MIB" 0 1024 "$SCRATCH/big"
    cp "$SCRATCH/big" "$MNT"
    sync_pool
    assert_that "($(raw_bytes) - $empty) * 100 <= 123 * 1024 * $MIB"
    cp -a /usr/include "$MNT"
    assert_under_256_mib
    remount_pool -o ro
    assert_matches_originals

    choose_damage row
    unmount_pool
    do_damage
    mount_pool
    assert_matches_originals
    exits 1 sdfs-scrub repair "$MNT"
    assert_clean
    assert_under_256_mib
}

assert_matches_originals() {
    cmp "$SCRATCH/big" "$MNT/big"
    remember /usr/include
    assert_intact "$MNT/include"
}

assert_under_256_mib() {
    assert_that "$(awk '/^VmHWM/ { print $2 }' "/proc/$DAEMON_PID/status") < 256 * 1024"
}
