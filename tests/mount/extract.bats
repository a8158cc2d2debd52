#!/usr/bin/env bats
# extract.bats: getting files out with no mount and no write to the disks.
# Each test sets DISKS for itself, which shellcheck mistakes for a lost change.
# shellcheck disable=SC2030,SC2031
# shellcheck source=damage.bash
source "$BATS_TEST_DIRNAME/damage.bash"

setup() {
    scratch_setup 60
}

teardown() {
    scratch_teardown
}

fill_with_oddities() {
    fill_pool 6M
    mkdir -m 2750 "$MNT/odd"
    local name
    for name in $'new\nline' '"quoted"' -dash $'\xff\xfe' "$(printf 'x%.0s' {1..255})"; do
        printf %s "$name" >"$MNT/odd/$name"
    done
    truncate -s 1G "$MNT/sparse"
    echo middle | dd of="$MNT/sparse" bs=1M seek=3 conv=notrunc status=none
    truncate -s 64M "$MNT/sparse"
    mkfifo "$MNT/pipe"
    ((EUID != 0)) || chown -h 1234:5678 "$MNT/big" "$MNT/symlink" "$MNT/odd"
    chmod 4711 "$MNT/big"
    setfacl -m u:4321:r "$MNT/sparse"
    mkdir -m 500 "$MNT/closed"
    remember
}

@test "extract copies everything, with links, holes and attributes, from read-only disks" {
    local disk before
    new_pool_on_drives 4 1
    fill_with_oddities
    unmount_pool
    unplug "${DISKS[0]}"
    DISKS=("${DISKS[@]:1}")
    before=$(fingerprint)
    # The first extraction is from writable disks, since only those can show that it tries no write.
    reset_counts "${DISKS[@]}"
    exits 0 sdfs extract --to "$SCRATCH/first" "${DISKS[@]}"
    assert_no_writes "${DISKS[@]}"

    for disk in "${DISKS[@]}"; do
        drive_remount "$disk" ro
    done
    exits 0 sdfs extract --to "$SCRATCH/out" "${DISKS[@]}"
    assert_intact "$SCRATCH/out"
    assert_contains "$(getfacl -np "$SCRATCH/out/sparse")" user:4321:r--
    [[ $SCRATCH/out/hard-link -ef $SCRATCH/out/tree/xt_mark.h ]]
    assert_that "$(raw_bytes "$SCRATCH/out/sparse") < $MIB"
    assert_equal "$(fingerprint)" "$before"
}

@test "extract needs no /dev/fuse, and --only takes one folder" {
    make_chroot_without_devices
    new_pool 3 1
    fill_pool 1M
    unmount_pool
    exits 0 chroot "$SCRATCH" /sdfs extract --to /out --only /tree /disk{0..2}
    assert_equal "$(ls -A "$SCRATCH/out")" tree
    diff -r /usr/include/linux/netfilter "$SCRATCH/out/tree"
    exits 1 sdfs extract --to "$SCRATCH/none" --only /absent "${DISKS[@]}"
    assert_contains "$ERR" /absent
}

@test "extract saves the rest of a file with an unrecoverable stripe, and every other file" {
    local saved
    new_pool 4 1
    fill_pool
    cp "$MNT/big" "$SCRATCH/original"
    locate "$MNT/big"
    unmount_pool
    wipe "$(disk_of "${SHARDS[0]}")"
    spoil_stripe 3 "${SHARDS[@]:1}"
    exits 1 sdfs extract --to "$SCRATCH/out" "${DISKS[@]}"
    assert_contains "$OUT$ERR" /big
    diff -r /usr/include/linux/netfilter "$SCRATCH/out/tree"
    saved=("$SCRATCH"/out/big*)
    assert_equal "$(stat -c %s "${saved[@]}")" $((12 * MIB))
    assert_that "$(cmp -l "$SCRATCH/original" "${saved[0]}" | wc -l) <= 12 * $SECTOR_BYTES"
}

@test "extract never overwrites a file" {
    new_pool 3 1
    fill_pool 1M
    unmount_pool
    mkdir "$SCRATCH/out"
    echo precious >"$SCRATCH/out/big"
    exits 1 sdfs extract --to "$SCRATCH/out" "${DISKS[@]}"
    assert_equal "$(<"$SCRATCH/out/big")" precious
}
