#!/usr/bin/env bats
# format.bats: pools that earlier versions wrote still open, and newer ones are left alone.
# shellcheck source=damage.bash
source "$BATS_TEST_DIRNAME/damage.bash"

setup() {
    scratch_setup 60
}

teardown() {
    scratch_teardown
}

unpack() {
    tar --extract --no-same-owner --file "$BATS_TEST_DIRNAME/fixtures/$1.tar.xz" -C "$SCRATCH"
    DISKS=("$SCRATCH"/disk{0..3})
}

# The mounted pool holds exactly what fixtures/make.sh wrote.
assert_holds_the_fixture() (
    cd "$MNT" || exit
    assert_equal "$(find . -mindepth 1 -printf '%T@\n' | uniq -c | xargs)" "12 981173106.1234567890"
    assert_equal "$(stat -c '%n %A %u:%g' folder numbers pipe device empty)" "\
folder drwxr-sr-x 0:0
numbers -rw-r--r-- 1234:5678
pipe prw-r--r-- 0:0
device crw-r--r-- 0:0
empty -rw-r--r-- 0:0"
    assert_equal "$(stat -c %t:%T device) $(stat -c %s empty)" "1:3 0"
    assert_equal "$(<$'new\nline \xff')" "odd name"
    assert_equal "$(readlink symlink) $(<symlink)" "folder/inner/small small"
    assert_equal "$(stat -c '%i %h' hard-link)" "$(stat -c '%i 2' folder/inner/small)"
    assert_equal "$(getfattr --only-values -n user.colour numbers)" blue
    assert_contains "$(getfacl -n clone)" user:4321:r--
    assert_contains "$(getfacl -n folder)" default:group:8765:r-x

    seq 90000 >"$SCRATCH/wanted"
    cmp "$SCRATCH/wanted" numbers
    echo changed | dd of="$SCRATCH/wanted" bs=1 seek=100000 conv=notrunc status=none
    cmp "$SCRATCH/wanted" clone
    shared=$(first_piece numbers)
    assert_equal "$(first_piece clone)" "$shared"

    truncate -s 0 "$SCRATCH/wanted"
    echo island | dd of="$SCRATCH/wanted" bs=1M seek=2 status=none
    truncate -s 5M "$SCRATCH/wanted"
    cmp "$SCRATCH/wanted" sparse
    assert_that "$(raw_bytes sparse) < $MIB"
)

first_piece() {
    sdfs map --json "$1" | jq -ce '.pieces[0] // empty | [.segment, .column, .first_row]'
}

# fixture_reads_intact FIXTURE PARITY: the stored pool reads intact, and does so again after the
# loss of PARITY disks and two more sectors.
fixture_reads_intact() {
    local column
    unpack "$1"
    assert_clean
    mount_pool
    assert_holds_the_fixture
    echo new >"$MNT/new"
    rm "$MNT/new"
    locate "$MNT/numbers"
    unmount_pool

    for ((column = 0; column < $2; column++)); do
        wipe "$(disk_of "${SHARDS[column]}")"
    done
    spoil_stripe 2 "${SHARDS[@]:$2}"
    mount_pool -o ro
    assert_holds_the_fixture
    unmount_pool
    exits 1 sdfs-scrub repair "${DISKS[@]}"
    assert_clean
}

@test "a gf8 pool of format 1 reads intact, both healthy and degraded" {
    fixture_reads_intact format-1-gf8 1
}

@test "a ring pool of format 1 reads intact, both healthy and degraded" {
    fixture_reads_intact format-1-ring 2
}

# set_version LABEL VERSION: rewrites the format version at byte 8 of a label, and then the sector's
# XXH3 checksum at byte 4088.
set_version() {
    local sum i bytes=
    printf %b "\\x$2" | dd of="$1" bs=1 seek=8 conv=notrunc status=none
    sum=$(head -c 4088 "$1" | xxhsum -H3 | grep -oE '[0-9a-f]{16}')
    for ((i = 14; i >= 0; i -= 2)); do
        bytes+="\\x${sum:i:2}"
    done
    printf %b "$bytes" | dd of="$1" bs=1 seek=4088 conv=notrunc status=none
}

@test "a newer format is refused by name and left untouched, even if only one disk has it" {
    local label before
    unpack format-1-gf8
    for label in "${DISKS[2]}"/label.*; do
        set_version "$label" 7
    done
    mkdir "$SCRATCH/blank"
    before=$(fingerprint)
    exits 1 sdfs mount "${DISKS[@]}" "$MNT"
    assert_matches "$ERR" 'disk2.*(format|version) 7'
    exits 8 sdfs-scrub repair "${DISKS[@]}"
    assert_matches "$ERR" 'disk2.*(format|version) 7'
    exits 1 sdfs add "$SCRATCH/blank" "${DISKS[@]}"
    exits 1 sdfs compact "${DISKS[@]}"
    exits 1 sdfs create "${DISKS[@]}"
    assert_equal "$(fingerprint)" "$before"
}
