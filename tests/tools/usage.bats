#!/usr/bin/env bats
# usage.bats: help, mistakes on the command line, awkward paths and completion.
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

commands_of() {
    "$1" --help | sed -n '/^Commands:/,/^$/s/^  \([a-z]*\) .*/\1/p'
}

@test "every command has --version, and --help with an example, and its manual agrees" {
    local program command option manual seen=0
    for program in sdfs sdfs-scrub; do
        manual=$(<"$TOP/tools/man/$program.1.scd")
        for command in $(commands_of "$program"); do
            exits 0 "$program" "$command" --version
            assert_matches "$OUT" "^$program [0-9]+\.[0-9]+"
            exits 0 "$program" "$command" --help
            assert_contains "$OUT" $'Example:\n'"  $program $command "
            assert_contains "$manual" "*$command*"
            while read -r option; do
                assert_contains "$manual" "$option"
            done < <(grep -oE -- '--[a-z-]+|^      [a-z_]+' <<<"$OUT")
            seen=$((seen + 1))
        done
    done
    assert_equal "$seen" 17
}

@test "a command with no arguments is wrong usage, and says what it needs" {
    local command
    exits 2 sdfs
    exits 16 sdfs-scrub
    for command in $(commands_of sdfs); do
        exits 2 sdfs "$command"
        assert_contains "$OUT$ERR" "sdfs: $command needs"
    done
    for command in $(commands_of sdfs-scrub); do
        exits 16 sdfs-scrub "$command"
        assert_contains "$OUT$ERR" "sdfs-scrub: $command needs"
    done
}

@test "a typo is named, with a suggestion of what was meant" {
    exits 2 sdfs stauts "$MNT"
    assert_contains "$ERR" "'stauts'; did you mean 'status'"
    exits 2 sdfs umount "$MNT"
    assert_contains "$ERR" "did you mean 'unmount'"
    exits 16 sdfs-scrub repair --limt 1M "$MNT"
    assert_contains "$ERR" "--limt; did you mean --limit"
    exits 2 sdfs mount -o noatime,alow_other a b "$MNT"
    assert_contains "$ERR" "'alow_other'; did you mean 'allow_other'"
    exits 2 sdfs a:b "$MNT" -o rw,nonsense
    assert_contains "$ERR" "unknown mount option 'nonsense'"
}

@test "a value that is not quite a number is refused" {
    local value
    for value in '' -1 0 1x 1e3 0x10 nan 10MM 99999999999999999999999; do
        exits 16 sdfs-scrub check --limit "$value" "$MNT"
        exits 2 sdfs create --parity "$value" a b
        exits 2 sdfs mount -o "commit=$value" a b "$MNT"
    done
}

@test "paths may hold spaces, commas and colons, and be relative or symbolic links" {
    cd "$SCRATCH"
    DISKS=("$SCRATCH/one two" "$SCRATCH/three,four" "$SCRATCH/five:six")
    MNT="$SCRATCH/a, b:c"
    mkdir "${DISKS[@]}" "$MNT"
    ln -s three,four link
    exits 0 sdfs create 'one two/' ./link five:six
    mount_pool 'five\:six:one two:link/'
    echo kept >"$MNT/file"
    exits 0 sdfs status 'a, b:c/'
    assert_equal "$(pool_status '.disks[].path' five:six | sort)" \
        "$(printf '%s\n' "${DISKS[@]}" | sort)"
    remount_pool
    assert_equal "$(<"$MNT/file")" kept
    assert_equal "$(findmnt -no SOURCE -t fuse.sdfs --mountpoint "$MNT")" \
        "$SCRATCH/one two:$SCRATCH/three,four:$SCRATCH/five\\:six"
}

@test "a forgotten mount point, or one that would hide the disks, is refused" {
    make_disks 3
    create_pool 1
    exits 1 sdfs mount -o "log=$LOG" "${DISKS[@]}"
    assert_contains "$ERR" "forget the mount point"
    exits 1 sdfs mount -o "log=$LOG" "${DISKS[@]}" "$SCRATCH"
    assert_contains "$ERR" "would hide the disk"
}

@test "a directory inside the pool is refused as its disk, and one inside a disk for extract" {
    new_pool 3 1
    mkdir "$MNT/inner"
    exits 1 sdfs add "$MNT/inner" "$MNT"
    assert_contains "$ERR" "inside the pool itself"
    exits 1 sdfs status "$MNT/inner"
    assert_contains "$ERR" "give its mount point, $MNT"
    exits 1 sdfs extract --to "$SCRATCH/out" "${DISKS[@]}"
    assert_contains "$ERR" "mounted on $MNT"
    unmount_pool
    exits 1 sdfs status "$MNT"
    assert_contains "$ERR" "no pool is mounted on $MNT"
    ln -s "${DISKS[2]}" "$SCRATCH/unlisted"
    exits 1 sdfs extract --to "$SCRATCH/unlisted/out" "${DISKS[@]:0:2}"
    assert_contains "$ERR" "inside the disk ${DISKS[2]}"
    exits 1 sdfs extract --to "$SCRATCH/out" --only ../inner "${DISKS[@]}"
    [[ ! -e ${DISKS[2]}/out && ! -e $SCRATCH/out && ! -e $SCRATCH/inner ]]
}

@test "output that cannot be written is a failure" {
    make_disks 2
    create_pool 1
    exits 1 sh -c 'sdfs status "$@" >/dev/full' - "${DISKS[@]}"
    exits 8 sh -c 'sdfs-scrub check "$@" >/dev/full' - "${DISKS[@]}"
}

# completions WORD...: prints what bash offers for the last word of that command line.
completions() {
    COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
    _sdfs "$1" "${*: -1}" "${*: -2:1}"
    echo "${COMPREPLY[*]}"
}

@test "bash completes commands, options and their values" {
    # shellcheck source=../../tools/system/completion.bash
    source "$TOP/tools/system/completion.bash"
    assert_equal "$(completions sdfs re)" "remove replace reshape"
    assert_equal "$(completions sdfs-scrub repair --o)" --older-than
    assert_equal "$(completions sdfs-code verify --co)" --coefficients
    assert_equal "$(completions sdfs create --code '')" "gf8 ring"
    assert_equal "$(completions sdfs mount -o ro,al)" ro,allow_other
    assert_equal "$(completions sdfs status /mn)" ""
}
