#!/usr/bin/env bats
# semantics.bats: system calls mean in a mount what they mean on any Linux filesystem.

load helpers

setup() { scratch_setup 120; }
teardown() { scratch_teardown; }

# run_cases TOPIC: runs the cmocka program built from TOPIC.c in a new pool.
run_cases() {
    new_shared_pool 4 1
    run_in_mount allow_other "posix_$1"
    assert_scrub_is_clean
}

@test "renames, links, special files, listings and file handles work as on Linux" {
    run_cases names
}

@test "mappings, appends, direct and synchronous calls, locks, holes and copies work as on Linux" {
    run_cases contents
}

@test "whatever else happens to a file, a byte written through a mapping is never called a hole" {
    new_pool 3 1
    mapped_seeks random "$MNT" "${SEED:-1}" "${STEPS:-6000}"
}

@test "a page that a read left cached past the end of a file is not called a hole once written" {
    new_pool 3 1
    mapped_seeks race "$MNT" 100
}

@test "owners, modes and ACLs decide what each user may do" {
    run_cases permissions
}

@test "times and extended attributes are kept, and change when they should" {
    run_cases attributes
}

@test "each limit can be met exactly, and going past it gives its errno" {
    run_cases limits
}

# compare_with_ext4 DEFAULT_SEED: set SEED for another sequence of calls, or STEPS for a longer one.
compare_with_ext4() {
    mount_ext4 "$SCRATCH/image" "$SCRATCH/plain" 2G
    mkdir -m 777 "$SCRATCH/plain/top" "$MNT/top"
    run_in_mount allow_other differential "$SCRATCH/plain/top" "$MNT/top" \
        "${SEED:-$1}" "${STEPS:-12000}"
}

@test "random calls give what they give on ext4" {
    new_shared_pool 6 1
    compare_with_ext4 1
    assert_scrub_is_clean
}

@test "random calls give what they give on ext4 with a disk missing" {
    new_shared_pool 5 2
    unmount_pool
    wipe "${DISKS[1]}"
    mount_pool -o allow_other
    compare_with_ext4 2
    unmount_pool
    exits 1 sdfs-scrub repair "${DISKS[@]}"
    exits 0 sdfs-scrub check "${DISKS[@]}"
}

takes_less_than() {
    (($(raw_bytes) < $1))
}

@test "a file that was unlinked and open at a crash gives its space back" {
    new_pool 4 1
    local empty_bytes held
    empty_bytes=$(raw_bytes)
    random_file "$MNT/held" 64M
    exec {held}<"$MNT/held"
    rm "$MNT/held"
    sync_pool
    assert_that "$(raw_bytes) > $empty_bytes + 64 * 2**20"
    kill_daemon
    exec {held}<&-
    mount_pool
    wait_until 20 takes_less_than $((empty_bytes + 8 * 2 ** 20))
    assert_scrub_is_clean
}

@test "cp of a 10 GiB file writes no data" {
    new_pool 4 1
    random_file "$SCRATCH/part" 32M
    cp "$SCRATCH/part" "$MNT/part"
    local parts=() before piece
    for piece in {1..320}; do parts+=("$MNT/part"); done
    # cat shares extents as cp does, so the file fits in the pool although it has no holes.
    cat "${parts[@]}" >"$MNT/large"
    sync_pool
    assert_equal "$(stat -c '%s %b' "$MNT/large")" "$((10 << 30)) $((10 << 21))"
    before=$(raw_bytes)
    cp "$MNT/large" "$MNT/copy"
    sync_pool
    assert_that "$(raw_bytes) - $before < 8 * 2**20"
    rm "$MNT/large" "$MNT/part"
    remount_pool
    assert_equal "$(stat -c '%s %b' "$MNT/copy")" "$((10 << 30)) $((10 << 21))"
    for piece in 0 128 319; do
        cmp -n 32M "$SCRATCH/part" "$MNT/copy" 0 $((piece << 25))
    done
    assert_scrub_is_clean
}

use_own_pool() {
    set -eux
    umask 0
    trap 'fusermount3 -uzq mnt || true' EXIT
    mkdir a b c mnt
    sdfs create a b c
    sdfs mount a b c mnt
    echo mine >mnt/file
    sdfs status mnt
    sdfs-scrub repair mnt
    sdfs unmount mnt
    test ! -e mnt/file
    sdfs-scrub check a b c
    sdfs mount a b c mnt
    test "$(cat mnt/file)" = mine
    sdfs unmount mnt
}

@test "an ordinary user makes, mounts, scrubs and unmounts a pool that only they can read" {
    need_root
    local user=65534
    install -d -o $user "$SCRATCH/home"
    install -D -t "$SCRATCH/bin" "$(command -v sdfs)" "$(command -v sdfs-scrub)"
    # Containers often keep /dev/fuse for root, so the test has its own in its own namespace.
    mknod -m 666 "$SCRATCH/fuse" c 10 229
    export -f use_own_pool
    # shellcheck disable=SC2016
    PATH=$SCRATCH/bin:$PATH env -C "$SCRATCH/home" unshare --mount --pid --fork --kill-child \
        --mount-proc bash -c 'mount --bind "$SCRATCH/fuse" /dev/fuse && exec "$@"' - \
        setpriv --reuid $user --regid $user --clear-groups bash -c use_own_pool
    assert_that "$(find "$SCRATCH"/home/[abc]/data -type f | wc -l) >= 3"
    assert_equal "$(find "$SCRATCH"/home/[abc] -mindepth 1 \( -perm /077 -o ! -uid $user \))" ""
}
