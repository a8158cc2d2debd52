#!/usr/bin/env bats
# format.bats: pools that earlier versions wrote still open and are upgraded, and newer ones are left
# alone.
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
    DISKS=("$SCRATCH"/disk?)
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

UPGRADE_NOTICE='upgrading the pool from format 1 to format 2'

# label_versions [DIRECTORY...]: prints the format versions that their labels have, each once.
label_versions() {
    (($# > 0)) || set -- "${DISKS[@]}"
    find "$@" -name 'label.*' -exec od -An -tu1 -j8 -N1 {} \; | sort -u | xargs
}

@test "a pool of format 1 is not changed by reading it, or by a command that is refused" {
    local before
    unpack format-1-gf8
    before=$(fingerprint)
    mount_pool -o ro
    assert_holds_the_fixture
    assert_clean
    unmount_pool
    assert_clean
    exits 1 sdfs add "${DISKS[0]}" "${DISKS[@]}"
    exits 1 sdfs remove "$SCRATCH/stranger" "${DISKS[@]}"
    assert_equal "$(fingerprint)" "$before"
}

@test "the first writable mount upgrades a pool of format 1, and only that one says so" {
    unpack format-1-gf8
    assert_equal "$(label_versions)" 1
    mount_pool
    unmount_pool
    assert_contains "$(<"$LOG")" "$UPGRADE_NOTICE"
    assert_equal "$(label_versions)" 2

    mount_pool
    assert_holds_the_fixture
    unmount_pool
    exits 1 grep upgrading "$LOG"
    assert_clean
}

@test "a disk that missed the upgrade is upgraded when a repair takes it back" {
    unpack format-1-gf8
    mv "${DISKS[3]}" "$SCRATCH/away"
    mount_pool
    mv "$SCRATCH/away" "${DISKS[3]}"
    assert_equal "$(label_versions "${DISKS[3]}")" 1
    exits 1 sdfs-scrub repair "$MNT"
    assert_equal "$(label_versions)" 2
    assert_clean
    assert_holds_the_fixture
}

# finish_stopped COMMAND ARGUMENT...: a program of format 1 was killed during this command. The pool
# reads intact as it was left, and running the command again upgrades it.
finish_stopped() {
    unpack "format-1-stopped-$1"
    mount_pool -o ro
    assert_holds_the_fixture
    remember
    unmount_pool
    exits 0 sdfs "$@" "${DISKS[@]}"
    assert_contains "$OUT$ERR" "$UPGRADE_NOTICE"
}

# assert_settled_on PARITY DIRECTORY...: those disks are the whole pool, and protect it fully.
assert_settled_on() {
    DISKS=("${@:2}")
    assert_equal "$(pool_status '[.disks[].path] | sort | join(" ")')" "${DISKS[*]}"
    assert_equal "$(pool_status '[.parity, any(.disks[]; .leaving)] | @tsv')" "$1"$'\tfalse'
    assert_equal "$(label_versions)" 2
    assert_clean
    assert_survives_loss "$1"
}

@test "an add that was stopped under format 1 is finished by running it again" {
    finish_stopped add "$SCRATCH/disk4"
    assert_settled_on 1 "$SCRATCH"/disk{0..4}
}

@test "a remove that was stopped under format 1 is finished by running it again" {
    finish_stopped remove "$SCRATCH/disk1"
    assert_settled_on 1 "$SCRATCH"/disk{0,2,3}
}

@test "a replace that was stopped under format 1 is finished by running it again" {
    finish_stopped replace "$SCRATCH/disk1" "$SCRATCH/disk4"
    assert_settled_on 1 "$SCRATCH"/disk{0,2,3,4}
}

@test "a reshape that was stopped under format 1 is finished by running it again" {
    finish_stopped reshape --parity 2
    assert_settled_on 2 "$SCRATCH"/disk{0..3}
}

# set_byte FILE OFFSET HEX: rewrites one byte of a label or root, and then the XXH3 checksum at byte
# 4088 of its sector.
set_byte() {
    local sector=$(($2 / SECTOR_BYTES * SECTOR_BYTES)) sum i bytes=
    printf %b "\\x$3" | dd of="$1" bs=1 seek="$2" conv=notrunc status=none
    sum=$(head -c $((sector + 4088)) "$1" | tail -c 4088 | xxhsum -H3 | grep -oE '[0-9a-f]{16}')
    for ((i = 14; i >= 0; i -= 2)); do
        bytes+="\\x${sum:i:2}"
    done
    printf %b "$bytes" | dd of="$1" bs=1 seek=$((sector + 4088)) conv=notrunc status=none
}

@test "a newer format is refused by name and left untouched, even if only one disk has it" {
    local label before
    unpack format-1-gf8
    for label in "${DISKS[2]}"/label.*; do
        set_byte "$label" 8 07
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

# make_pool_with_feature OFFSET: sets the highest flag of the word at that offset, in every root.
make_pool_with_feature() {
    local roots
    unpack format-1-gf8
    mount_pool
    unmount_pool
    for roots in "$SCRATCH"/disk?/roots.*; do
        set_byte "$roots" $(($1 + 7)) 80
        set_byte "$roots" $((SECTOR_BYTES + $1 + 7)) 80
    done
}

@test "a pool with an unknown read-only feature mounts read-only, says why, and is left untouched" {
    local before reason='read-only flags 0x8000000000000000.*upgrade sdfs'
    make_pool_with_feature 4040
    mkdir "$SCRATCH/blank"
    before=$(fingerprint "${DISKS[@]}" "$SCRATCH/blank")
    mount_pool
    assert_holds_the_fixture
    exits 1 touch "$MNT/new"
    assert_contains "$ERR" 'Read-only file system'
    assert_matches "$(pool_status .read_only_reason)" "$reason"
    unmount_pool
    assert_matches "$(<"$LOG")" "$reason"

    exits 0 sdfs-scrub repair "${DISKS[@]}"
    assert_matches "$ERR" "nothing can be repaired.*$reason"
    exits 1 sdfs replace "${DISKS[0]}" "$SCRATCH/blank" "${DISKS[@]}"
    assert_matches "$ERR" "$reason"
    assert_equal "$(fingerprint "${DISKS[@]}" "$SCRATCH/blank")" "$before"
}

@test "a pool with an unknown refuse feature is refused by name and left untouched" {
    local before reason='disk0.*refuse flags 0x8000000000000000.*upgrade sdfs'
    make_pool_with_feature 4048
    before=$(fingerprint)
    exits 1 sdfs mount -o ro "${DISKS[@]}" "$MNT"
    assert_matches "$ERR" "$reason"
    exits 8 sdfs-scrub repair "${DISKS[@]}"
    assert_matches "$ERR" "$reason"
    assert_equal "$(fingerprint)" "$before"
}
