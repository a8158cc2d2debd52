#!/usr/bin/env bats
# refusals.bats: bad input gets one clear message and changes nothing.
# shellcheck source=damage.bash
source "$BATS_TEST_DIRNAME/damage.bash"

setup() {
    scratch_setup 60
}

teardown() {
    scratch_teardown
}

# refuses CODES CAUSE COMMAND...: exits with one of the codes, gives one message that matches CAUSE
# and leaves everything under DISKS as it was.
refuses() {
    local codes=$1 cause=$2 before message got=0
    shift 2
    before=$(fingerprint)
    OUT=$("$@" 2>"$SCRATCH/stderr") || got=$?
    ERR=$(<"$SCRATCH/stderr")
    echo "$*: $ERR"
    assert_matches "$got" "^($codes)$"
    assert_equal "$OUT" ""
    # A warning may name the same disk and cause, so it must not pass for the refusal.
    message=$(sed /warning/d <<<"$ERR")
    assert_matches "$message" "$cause"
    assert_equal "$(grep -c '^sdfs' <<<"$message") message" "1 message"
    assert_equal "$(fingerprint)" "$before"
}

assert_nothing_mounted() {
    assert_equal "$(grep -F " $SCRATCH/" /proc/self/mounts | grep fuse)" ""
}

@test "create refuses too few directories for the parity" {
    local parity
    make_disks 3
    for parity in 1 2 3; do
        refuses '1|2' "at least $((parity + 1))" sdfs create --parity "$parity" "${DISKS[@]:0:parity}"
    done
}

@test "create refuses an impossible parity" {
    local parity
    make_disks 6
    for parity in 0 4 -1 two 1.5 '' 4294967297; do
        refuses '1|2' parity sdfs create --parity "$parity" "${DISKS[@]}"
    done
}

@test "create refuses a width that the disks or the parity rule out" {
    make_disks 4
    refuses '1|2' width sdfs create --width 5 "${DISKS[@]}"
    refuses '1|2' width sdfs create --parity 2 --width 2 "${DISKS[@]}"
}

@test "create refuses more rows than the code allows, and names the most that fit" {
    make_disks 6
    refuses '1|2' '\b42\b' sdfs create --rows 43 "${DISKS[@]}"
    refuses '1|2' '\b48\b' sdfs create --code ring --rows 49 "${DISKS[@]}"
    exits 0 sdfs create --dry-run --rows 42 "${DISKS[@]}"
    exits 0 sdfs create --dry-run --code ring --rows 48 "${DISKS[@]}"
    assert_equal "$(find "${DISKS[@]}" -mindepth 1)" ""
}

@test "create refuses one directory given twice, under any name" {
    make_disks 3
    ln -s disk1 "$SCRATCH/alias"
    refuses 1 'disk1.*(twice|same directory)' sdfs create "${DISKS[@]}" "${DISKS[1]}/"
    refuses 1 'twice|same directory' sdfs create "${DISKS[@]}" "$SCRATCH/alias"
}

@test "create refuses a directory inside another" {
    make_disks 3
    mkdir "${DISKS[0]}/inner"
    refuses 1 'inner.*inside' sdfs create "${DISKS[@]}" "${DISKS[0]}/inner"
    refuses 1 'inner.*inside' sdfs create "${DISKS[0]}/inner" "${DISKS[@]}"
}

@test "create refuses a directory that holds anything but lost+found" {
    make_disks 3
    mkdir "${DISKS[0]}/lost+found"
    echo precious >"${DISKS[2]}/.hidden"
    refuses 1 'disk2.*not empty' sdfs create "${DISKS[@]}"
    rm "${DISKS[2]}/.hidden"
    create_pool 1
}

@test "create refuses a path that is missing or no directory" {
    make_disks 3
    touch "$SCRATCH/file"
    refuses 1 absent sdfs create "${DISKS[@]}" "$SCRATCH/absent"
    refuses 1 '/file.*directory' sdfs create "${DISKS[@]}" "$SCRATCH/file"
}

@test "create takes back what it wrote when the last disk cannot be written" {
    make_disks 3
    new_drive "${DISKS[2]}"
    drive_turn_read_only "${DISKS[2]}"
    exits 1 sdfs create "${DISKS[@]}"
    assert_matches "$ERR" 'disk2.*Read-only'
    assert_equal "$(find "${DISKS[@]}" -mindepth 1)" ""
}

@test "another pool's disk is refused by create, mount, add, replace and repair" {
    make_disks 7
    local ours=("${DISKS[@]:0:3}") theirs=("${DISKS[@]:3:3}")
    exits 0 sdfs create "${ours[@]}"
    exits 0 sdfs create "${theirs[@]}"
    refuses 1 'disk3.*pool' sdfs create "${DISKS[6]}" "${theirs[0]}"
    refuses 1 'disk3.*pool' sdfs mount "${ours[@]}" "${theirs[0]}" "$MNT"
    refuses 1 'disk3.*pool' sdfs add "${theirs[0]}" "${ours[@]}"
    refuses 1 'disk3.*pool' sdfs replace "${ours[0]}" "${theirs[0]}" "${ours[@]}"
    refuses 8 'disk3.*pool' sdfs-scrub repair "${ours[@]:1}" "${theirs[0]}"
    assert_nothing_mounted
}

@test "mount refuses a mount point that is inside a disk, is a disk, or is missing" {
    make_disks 3
    create_pool 1
    mkdir "${DISKS[0]}/inner"
    refuses 1 'inner.*inside' sdfs mount "${DISKS[@]}" "${DISKS[0]}/inner"
    refuses '1|2' 'disk2' sdfs mount "${DISKS[@]}"
    refuses 1 absent sdfs mount "${DISKS[@]}" "$SCRATCH/absent"
    assert_nothing_mounted
}

@test "mount refuses one directory given twice" {
    make_disks 3
    create_pool 1
    refuses 1 'disk1.*(twice|same directory)' sdfs mount "${DISKS[@]}" "${DISKS[1]}" "$MNT"
    assert_nothing_mounted
}

@test "mount refuses directories that are all empty, and names them" {
    make_disks 3
    refuses 1 disk0 sdfs mount "${DISKS[@]}" "$MNT"
    assert_contains "$ERR" "${DISKS[2]}"
    assert_nothing_mounted
}

@test "a pool in use is not mounted again or made anew" {
    new_pool 3 1
    mkdir "$SCRATCH/second"
    refuses 1 'in use|already mounted' sdfs mount "${DISKS[@]}" "$SCRATCH/second"
    refuses 1 'disk0.*pool' sdfs create "${DISKS[@]}"
    echo still working >"$MNT/file"
    assert_clean
}

@test "mount says so when there is no /dev/fuse" {
    make_chroot_without_devices
    make_disks 3
    create_pool 1
    refuses 1 /dev/fuse chroot "$SCRATCH" /sdfs mount /disk{0..2} /mnt
}

@test "the scrubber tells wrong usage from a pool that it cannot open" {
    make_disks 3
    refuses 8 disk0 sdfs-scrub check "${DISKS[@]}"
    refuses 8 disk0 sdfs-scrub repair "${DISKS[@]}"
    create_pool 1
    refuses 16 fast sdfs-scrub check --limit fast "${DISKS[@]}"
    refuses 16 soon sdfs-scrub repair --older-than soon "${DISKS[@]}"
}

@test "disk commands refuse what cannot be done before they change anything" {
    make_disks 4
    local pool=("${DISKS[@]:0:3}")
    exits 0 sdfs create --parity 2 "${pool[@]}"
    touch "${DISKS[3]}/precious"
    refuses 1 'disk3.*not empty' sdfs add "${DISKS[3]}" "${pool[@]}"
    refuses 1 'disk1' sdfs add "${pool[1]}" "${pool[@]}"
    refuses 1 'disk3.*not empty' sdfs replace "${pool[0]}" "${DISKS[3]}" "${pool[@]}"
    refuses 1 'disk3' sdfs remove "${DISKS[3]}" "${pool[@]}"
    refuses 1 parity sdfs remove "${pool[0]}" "${pool[@]}"
    refuses '1|2' 'parity' sdfs reshape --parity 3 "${pool[@]}"
}

@test "a directory inside the pool cannot become one of its disks" {
    new_pool 3 1
    need_root
    mkdir "$MNT/inner" "$SCRATCH/bound"
    ln -s "$MNT/inner" "$SCRATCH/link"
    mount --bind "$MNT/inner" "$SCRATCH/bound"
    for way_in in "$MNT/inner" "$SCRATCH/link" "$SCRATCH/bound"; do
        exits 1 sdfs add "$way_in" "$MNT"
        assert_contains "$ERR" "inside the pool itself"
        exits 1 sdfs replace "${DISKS[0]}" "$way_in" "$MNT"
        assert_contains "$ERR" "inside the pool itself"
    done
    assert_equal "$(ls -A "$MNT/inner")" ""
    assert_equal "$(pool_status '.disks | length')" 3
}
