#!/usr/bin/env bats
# space.bats: full pools, what df promises, and dead space coming back.
# Each test sets DISKS for itself, which shellcheck mistakes for a lost change.
# shellcheck disable=SC2030,SC2031
# shellcheck source=damage.bash
source "$BATS_TEST_DIRNAME/damage.bash"

setup() {
    scratch_setup 180
}

teardown() {
    scratch_teardown
}

# new_sized_pool PARITY SIZE...
new_sized_pool() {
    make_sized_disks "${@:2}"
    create_pool "$1"
    mount_pool
}

available_bytes() {
    df -B1 --output=avail "$MNT" | tail -n 1 | tr -d ' '
}

has_available() {
    (($(available_bytes) == $1))
}

# fill_up PREFIX: writes files until the pool is full, and sets WRITTEN to the bytes it accepted.
# The refusal must come from write: whatever was accepted has to be synced and to read back.
fill_up() {
    local i=0
    [[ -e $SCRATCH/original ]] || random_file "$SCRATCH/original" 4M
    while LC_ALL=C dd if="$SCRATCH/original" of="$MNT/$1$((i++))" bs=1M status=none \
        2>"$SCRATCH/stderr"; do :; done
    assert_matches "$(<"$SCRATCH/stderr")" '(writing|open).*No space left'
    sync_pool
    WRITTEN=$(bytes_in "$MNT/$1"*)
}

bytes_in() {
    stat -c %s "$@" | awk '{ sum += $1 } END { printf "%.0f\n", sum }'
}

assert_filling_reads_back() {
    local file
    for file in "$MNT"/*; do
        cmp -n "$(stat -c %s "$file")" "$SCRATCH/original" "$file"
    done
}

# Fills the pool, and asserts that it took within 5% of what df had shown as available.
assert_df_was_right() {
    local promised
    promised=$(available_bytes)
    fill_up file
    assert_that "$WRITTEN * 100 >= $promised * 95 && $WRITTEN * 100 <= $promised * 105"
}

@test "a full pool of 64 MiB disks refuses writes, yet mounts, scrubs, deletes and compacts" {
    local doomed freed file
    new_sized_pool 1 64M 64M 64M 64M
    assert_df_was_right
    assert_that "$WRITTEN >= 192 * $MIB * 2 / 3"
    # Small writes use up whatever space the large ones left.
    exits 1 env LC_ALL=C dd if="$SCRATCH/original" of="$MNT/tail" bs=512
    assert_contains "$ERR" "No space left"
    remember
    remount_pool
    assert_intact
    assert_filling_reads_back
    assert_clean
    exits 0 sdfs compact "$MNT"

    doomed=("$MNT"/file*[02468])
    freed=$(bytes_in "${doomed[@]}")
    rm "${doomed[@]}"
    exits 0 sdfs compact "$MNT"
    fill_up again
    assert_that "$WRITTEN * 100 >= $freed * 90"
    remember
    unmount_pool
    assert_survives_loss 1
}

@test "a pool filled with small files refuses more, and can be emptied" {
    local i=0
    new_sized_pool 1 64M 64M 64M
    fill_up file
    rm "$MNT"/file[01]
    while LC_ALL=C cp -a /usr/include/linux "$MNT/tree$((i++))" 2>"$SCRATCH/stderr"; do :; done
    assert_equal "$(grep -v 'No space left' "$SCRATCH/stderr")" ""
    remember
    remount_pool
    assert_intact
    rm -r "${MNT:?}"/*
    fill_up file
    assert_that "$WRITTEN >= 128 * $MIB / 2"
}

@test "a writer on a full pool waits for the cleaner, with no command" {
    local doomed freed
    new_sized_pool 1 64M 64M 64M
    fill_up file
    for doomed in "$MNT"/file*; do
        truncate -s '<2M' "$doomed"
    done
    freed=$((WRITTEN - $(bytes_in "$MNT"/file*)))
    fill_up again
    assert_that "$WRITTEN * 100 >= $freed * 90"
    remount_pool
    assert_filling_reads_back
}

@test "df is right with one small disk, which status calls full and not failing" {
    new_sized_pool 1 64M 256M 256M
    assert_df_was_right
    assert_equal "$(pool_status '[.state, .disks[].state] | unique | @csv')" '"healthy","ok"'
    exits 0 sdfs status "$MNT"
    assert_matches "$OUT" "${DISKS[0]}.*full|full.*${DISKS[0]}"
    remember
    unmount_pool
    assert_survives_loss 1
}

@test "df is right once something else has filled a disk" {
    new_sized_pool 1 128M 128M 128M 128M
    cat /dev/zero >"${DISKS[0]}/filler" 2>/dev/null || true
    # The pool looks at its disks when it has something to write, not while it idles.
    random_file "$MNT/first" 1M
    sync_pool
    assert_df_was_right
    assert_equal "$(disk_status "${DISKS[0]}" state)" ok
    remember
    unmount_pool
    assert_survives_loss 1
}

@test "df, status and the log say so when other data has filled two of four disks" {
    local disk
    new_sized_pool 1 64M 64M 64M 64M
    random_file "$MNT/doomed" 1M
    sync_pool
    for disk in "${DISKS[@]:0:2}"; do
        cat /dev/zero >"$disk/filler" 2>/dev/null || true
    done
    wait_until 5 has_available 0
    exits 1 env LC_ALL=C touch "$MNT/refused"
    assert_contains "$ERR" "No space left"
    assert_equal "$(pool_status '[.free_bytes, .crowded_out] | @csv')" 0,true
    assert_equal "$(pool_status '[.disks[].filled_from_outside] | @csv')" true,true,false,false
    exits 0 sdfs status "$MNT"
    assert_contains "$OUT" "${DISKS[1]} (full of other data)"
    assert_contains "$OUT" "Next, delete some of the other data"
    wait_until 5 grep -q "other data has filled ${DISKS[1]}" "$LOG"
    rm "$MNT/doomed"
    sync_pool

    rm "${DISKS[0]}/filler"
    assert_equal "$(pool_status .crowded_out)" false
    assert_df_was_right
}

@test "a disk that is added to a full pool can be filled, as df says" {
    local share
    new_sized_pool 1 128M 128M 128M
    fill_up old
    share=$((WRITTEN / 2))
    DISKS+=("$SCRATCH/disk3")
    mount_drive "${DISKS[3]}" 128M
    exits 0 sdfs add "${DISKS[3]}" "$MNT"
    assert_df_was_right
    assert_that "$WRITTEN * 100 >= $share * 90"
    assert_equal "$(pool_status .can_lose_disks)" 1
    remount_pool
    assert_filling_reads_back
}

@test "mixed disks give back the space of every other file, as df says" {
    local doomed freed
    new_sized_pool 1 64M 64M 64M 256M 256M
    random_file "$SCRATCH/original" 1M
    fill_up old
    doomed=("$MNT"/old*[02468])
    freed=$(bytes_in "${doomed[@]}")
    rm "${doomed[@]}"
    assert_df_was_right
    assert_that "$WRITTEN * 100 >= $freed * 90"
    assert_equal "$(pool_status .can_lose_disks)" 1
    exits 1 grep "other data" "$LOG"
}

@test "df is right when the directories share a device" {
    mount_drive "$SCRATCH/shared" 384M
    DISKS=("$SCRATCH"/shared/disk{0..3})
    mkdir "${DISKS[@]}"
    create_pool 1
    assert_matches "$(<"$SCRATCH/create.out")" 'warning.*(device|filesystem)'
    mount_pool
    assert_df_was_right
    remount_pool
    assert_filling_reads_back
}

@test "disks of 1, 1, 2, 2, 4 and 4 units hold 90% of the best placement, as df says" {
    new_sized_pool 1 128M 128M 256M 256M 512M 512M
    assert_df_was_right
    # 10 units, less the checksums (16 of 4096 bytes) and a stripe's 2 sectors in some 200.
    assert_that "$WRITTEN * 100 >= 90 * (1280 * $MIB * 4080 / 4096 * 99 / 100)"
    assert_equal "$(pool_status .can_lose_disks)" 1
    assert_clean
}

@test "the space of deleted and overwritten data is reclaimed with no command" {
    local empty i
    new_sized_pool 1 256M 256M 256M
    empty=$(raw_bytes)
    random_file "$SCRATCH/original" 64M
    cp "$SCRATCH/original" "$MNT/whole"
    rm "$MNT/whole"
    wait_until 30 takes_at_most $((empty + 16 * MIB))

    # Here an eighth of each segment stays live, so only the cleaner can reclaim the rest.
    cp "$SCRATCH/original" "$MNT/thinned"
    sync_pool
    for ((i = 0; i < 64; i++)); do
        fallocate -p -o "$i"M -l 896K "$MNT/thinned"
        fallocate -p -o "$i"M -l 896K "$SCRATCH/original"
    done
    wait_until 60 takes_at_most $((empty + 40 * MIB))
    remount_pool
    cmp "$SCRATCH/original" "$MNT/thinned"
}

@test "a pool 80% full takes random overwrites of ten times its size" {
    local size pieces file piece=65536 seed=${SEED:-1}
    echo "SEED=$seed"
    new_sized_pool 1 64M 64M 64M 64M
    size=$(available_bytes)
    pieces=$((size * 8 / 10 / piece))
    for file in "$SCRATCH/reference" "$MNT/file"; do
        head -c $((pieces * piece)) /dev/zero | tr '\0' x >"$file"
        scatter overwrite "$seed" "$piece" 0 $((size * 10 / piece)) "$file"
    done
    remount_pool
    cmp "$SCRATCH/reference" "$MNT/file"
    assert_clean
}

@test "a 2 GiB torrent written through mmap is intact, and compacts to the size of a plain copy" {
    local file empty pieces=131072 seed=${SEED:-1}
    echo "SEED=$seed"
    new_pool 6 1
    empty=$(raw_bytes)
    for file in "$SCRATCH/reference" "$MNT/torrent"; do
        truncate -s 2G "$file"
        scatter torrent "$seed" 16384 0 2048 "$file"
    done
    remount_pool
    cmp -n 256M "$SCRATCH/reference" "$MNT/torrent"
    for file in "$SCRATCH/reference" "$MNT/torrent"; do
        scatter torrent "$seed" 16384 2048 "$pieces" "$file"
    done
    exits 0 sdfs compact "$MNT"
    remount_pool
    cmp "$SCRATCH/reference" "$MNT/torrent"
    # A plain copy takes 1.216 bytes a byte on these disks.
    assert_that "($(raw_bytes) - $empty) * 1000 <= 2048 * $MIB * 1216 * 11 / 10"
}

@test "hard links and clones share their data, through compact and a remount" {
    local one_copy
    new_pool 4 1
    mkdir "$MNT/downloads" "$MNT/library"
    random_file "$SCRATCH/original" 32M
    cp "$SCRATCH/original" "$MNT/downloads/film"
    sync_pool
    one_copy=$(raw_bytes)
    ln "$MNT/downloads/film" "$MNT/library/film"
    mv "$MNT/library/film" "$MNT/library/Film (2001)"
    assert_equal "$(stat -c '%i %h' "$MNT/library/Film (2001)")" "$(stat -c '%i 2' "$MNT/downloads/film")"
    cp "$MNT/downloads/film" "$MNT/clone"
    rm "$MNT/downloads/film"

    # A reshape moves every byte, which compact need not.
    exits 0 sdfs reshape --code ring "$MNT"
    exits 0 sdfs compact "$MNT"
    remount_pool
    assert_that "$(raw_bytes) <= $one_copy + 8 * $MIB"
    assert_equal "$(stat -c %h "$MNT/library/Film (2001)")" 1
    cmp "$SCRATCH/original" "$MNT/library/Film (2001)"
    cmp "$SCRATCH/original" "$MNT/clone"
}

@test "compact works on an unmounted pool, and puts a scattered file back in order" {
    local before
    new_pool 4 1
    truncate -s 16M "$MNT/file"
    scatter overwrite 1 16384 0 4096 "$MNT/file"
    remember
    unmount_pool
    exits 0 sdfs compact "${DISKS[@]}"
    before=$(raw_bytes "${DISKS[@]/%//data}")
    assert_that "$before * 100 <= 16 * $MIB * 4 / 3 * 110"
    mount_pool
    assert_intact
    exits 0 sdfs map --json "$MNT/file"
    assert_that "$(reported '.pieces | length') < 1024 / 8"
}

@test "the metadata's own space is used again" {
    local round first first_sectors
    new_pool 3 1
    for round in 1 2 3 4; do
        cp -a /usr/include/linux "$MNT"
        sync_pool
        rm -r "$MNT/linux"
        exits 0 sdfs compact "$MNT"
        exits 0 sdfs-scrub check --json "$MNT"
        ((round > 1)) || first=$(raw_bytes) first_sectors=$(reported .sectors_checked)
    done
    assert_that "$(raw_bytes) * 100 <= $first * 110"
    # The files of pages grow in steps larger than these rounds, so count the pages as well.
    assert_that "$(reported .sectors_checked) * 100 <= $first_sectors * 110"
}
