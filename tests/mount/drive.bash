# drive.bash: real filesystems on block devices that fail, stall or slow down on demand.
#
#   new_drive "$SCRATCH/disk0" xfs
#   drive_order "$SCRATCH/disk0" stall 1
#
# It needs root.
#
# A drive is named by the directory at which its filesystem is mounted. Its image and the mount of
# tests/support/drive.c are in DIRECTORY.drive. The orders and counts are listed in
# tests/support/mechanism.h. helpers.bash loads this file, and its scratch_teardown clears up.
#
# Nothing can be left behind, however a test ends. A drive's process dies with the test, which fails
# every request that waits for it, and the kernel frees a loop device when its filesystem goes.
# shellcheck shell=bash

# ---- Making, mounting and removing ----

# new_drive DIRECTORY [ext4|xfs|btrfs [SIZE [MOUNT OPTIONS]]]: mounts an empty filesystem there.
# Do not call it in a subshell, because the drive's process ends when its parent does.
new_drive() {
    local directory=$1 type=${2:-ext4} size=${3:-320M} home=$1.drive
    need_root || return
    [[ -w /dev/loop-control ]] || cannot_run "needs loop devices" || return
    need_command "mkfs.$type" || return
    mkdir -p "$directory" "$home/served"
    truncate -s "$size" "$home/image"
    format_image "$type" "$home/image"
    echo "$type" >"$home/type"

    drive "$home/image" "$home/served" 3>&- 4>&- &
    echo "$! $(start_time $!) $directory" >>"$SCRATCH/.drives"
    disown
    wait_until 10 test -e "$home/served/medium"
    drive_mount "$directory" "${4:-}"
    [[ $type != ext4 ]] || rmdir "$directory/lost+found"
}

# make_drives COUNT [TYPE [SIZE [MOUNT OPTIONS]]]: sets DISKS to that many new drives.
make_drives() {
    DISKS=()
    while ((${#DISKS[@]} < $1)); do
        DISKS+=("$SCRATCH/disk${#DISKS[@]}")
        new_drive "${DISKS[-1]}" "${@:2}"
    done
}

# A new image reads as zeros, so the journal need not be cleared.
format_image() {
    case $1 in
    ext4) mkfs.ext4 -q -b 4096 -m 0 -N 4096 -J size=4 -E lazy_journal_init=1 "$2" ;;
    xfs) mkfs.xfs -q -s size=4096 "$2" ;;
    btrfs) mkfs.btrfs -q "$2" >/dev/null ;;
    *) fail "a drive cannot hold $1" ;;
    esac
}

# drive_mount DIRECTORY [MOUNT OPTIONS]: mounts the drive's filesystem through a loop device.
drive_mount() {
    local type options=loop,noatime
    type=$(<"$1.drive/type")
    # Work that a filesystem does by itself in the background would disturb the counts.
    case $type in
    ext4) options+=,errors=remount-ro,noinit_itable,no_prefetch_block_bitmaps ;;
    btrfs) options+=,nodiscard ;;
    esac
    mount -t "$type" -o "$options${2:+,$2}" "$1.drive/served/medium" "$1" || return
    # Otherwise some kernels pass each request on a page at a time.
    losetup --direct-io=on "/dev/$(loop_devices_under "$1.drive")"
}

# drive_unmount DIRECTORY: fails if the filesystem is in use.
drive_unmount() {
    umount "$1" && wait_until 10 has_no_loop_device "$1.drive"
}

# drive_remount DIRECTORY [MOUNT OPTIONS]: empties the filesystem's caches and clears its errors.
drive_remount() {
    drive_unmount "$1" && drive_mount "$@"
}

# Prints the names of the loop devices whose files are below a directory. It asks sysfs, as
# losetup would open every loop device of the machine, and so keep other tests' devices attached.
loop_devices_under() {
    { grep -lsF -- "$1/" /sys/block/loop*/loop/backing_file || true; } | cut -d / -f 4
}

has_no_loop_device() {
    [[ -z $(loop_devices_under "$1") ]]
}

# Ends every stall and delay. A process that waits for a drive cannot be killed until then.
release_drives() {
    local directory
    [[ -e $SCRATCH/.drives ]] || return 0
    while read -r _ _ directory; do
        drive_order "$directory" recover 2>/dev/null || true
    done <"$SCRATCH/.drives"
}

# Unmounts the filesystems while their drives still answer, and then ends the drives.
remove_drives() {
    local pid started directory
    [[ -e $SCRATCH/.drives ]] || return 0
    while read -r pid started directory; do
        ! is_mounted "$directory" || detach "$directory" || true
        [[ $(start_time "$pid") != "$started" ]] || kill -KILL "$pid" || true
    done <"$SCRATCH/.drives"
}

# ---- Orders and counts ----

# drive_order DIRECTORY ORDER [NUMBER]: sends one of the orders in tests/support/mechanism.h.
drive_order() {
    echo "${*:2}" 1<>"$1.drive/served/orders"
}

# drive_fail DIRECTORY: every request fails, until the order "recover".
drive_fail() {
    drive_order "$1" fail_reads 1
    drive_order "$1" fail_writes 1
    drive_order "$1" fail_flushes 1
}

# drive_slow_down DIRECTORY: it writes 10 MiB a second, until the order "recover".
drive_slow_down() {
    drive_order "$1" write_ms_per_mib 100
}

# drive_turn_read_only DIRECTORY: ext4 finds an error, and refuses changes until it is remounted.
drive_turn_read_only() {
    echo "on cue" >"/sys/fs/ext4/$(loop_devices_under "$1.drive")/trigger_fs_error"
}

# drive_shut_down DIRECTORY: ext4 or XFS gives up, and fails even what its caches could answer.
drive_shut_down() {
    xfs_io -x -c shutdown "$1"
}

# drive_count NAME DIRECTORY...: prints the sum of that count over the drives.
drive_count() {
    local name=$1 directory counts sum=0
    shift
    for directory; do
        counts=$'\n'$(<"$directory.drive/served/counts") || return
        [[ $counts =~ $'\n'$name\ ([0-9]+) ]] || fail "a drive has no count '$name'" || return
        sum=$((sum + BASH_REMATCH[1]))
    done
    echo "$sum"
}

# count_is_at_least NUMBER NAME DIRECTORY...: succeeds if the drives' count is at least NUMBER.
count_is_at_least() {
    (($(drive_count "${@:2}") >= $1))
}

# reset_counts DIRECTORY...: what was written before is flushed first, so it is never counted.
reset_counts() {
    local directory
    for directory; do
        sync -f "$directory"
        drive_order "$directory" reset_counts
    done
}

# assert_no_writes DIRECTORY...: since reset_counts, nothing was flushed or written, not even to the
# page cache.
assert_no_writes() {
    assert_equal "$(drive_count flushes "$@") flushes" "0 flushes" || return
    sync -f "$@"
    assert_equal "$(drive_count writes "$@") writes" "0 writes"
}

# evict PATH...: drops the files at or below each path from the page cache, so that the next read of
# them reaches the drive.
evict() {
    sync -f "$@"
    find "$@" -type f -exec dd if={} iflag=nocache count=0 status=none \;
}

# ---- Unreadable sectors ----

# Prints the directory of the drive that holds a file.
drive_of() {
    stat -c %m "$1"
}

# drive_offsets FILE SECTOR [COUNT]: prints the byte at which each of those sectors is on the drive.
drive_offsets() {
    local home addresses
    home=$(drive_of "$1").drive
    sync -f "$1"
    addresses=$(fiemap_addresses "$1" "$2" "${3:-1}") || return
    if [[ $(<"$home/type") == btrfs ]]; then
        btrfs_physical_offsets "$home/image" "$addresses"
    else
        echo "$addresses"
    fi
}

# fiemap_addresses FILE SECTOR COUNT: prints the address that the filesystem reports for each
# sector. It fails on a compressed extent, whose sectors have no addresses of their own.
fiemap_addresses() {
    filefrag -e -b"$SECTOR_BYTES" "$1" | tr .: '  ' |
        awk -v first="$2" -v count="$3" -v bytes="$SECTOR_BYTES" '
            $1 ~ /^[0-9]+$/ && !/encoded|inline|unknown/ {
                for (sector = first; sector < first + count; sector++) {
                    if (sector >= $2 && sector <= $3) {
                        printf "%.0f\n", ($4 + sector - $2) * bytes
                        found++
                    }
                }
            }
            END { exit found != count }' ||
        fail "$1 lacks $3 uncompressed sectors from sector $2"
}

# btrfs_physical_offsets IMAGE ADDRESSES: FIEMAP gives btrfs's logical addresses, which its chunk
# tree maps to the device. Data chunks have one stripe here.
btrfs_physical_offsets() {
    btrfs inspect-internal dump-tree -t chunk "$1" | awk -v addresses="$2" '
        $5 == "CHUNK_ITEM" { start[++chunks] = $6 + 0 }
        $1 == "length" { size[chunks] = $2 }
        $1 == "stripe" && $2 == 0 { physical[chunks] = $6 }
        END {
            count = split(addresses, address, "\n")
            for (i = 1; i <= count; i++) {
                for (chunk = 1; chunk <= chunks; chunk++) {
                    within = address[i] - start[chunk]
                    if (within >= 0 && within < size[chunk]) {
                        printf "%.0f\n", physical[chunk] + within
                        found++
                    }
                }
            }
            exit found != count
        }' || fail "no chunk of $1 holds: $2"
}

# mark_unreadable FILE SECTOR [COUNT]: makes the sectors unreadable on the drive. A read may still
# succeed from the page cache.
mark_unreadable() {
    local directory offsets offset
    directory=$(drive_of "$1")
    offsets=$(drive_offsets "$@") || return
    for offset in $offsets; do
        drive_order "$directory" unreadable "$offset"
    done
}

# make_unreadable FILE SECTOR [COUNT]: the next read of these sectors fails.
make_unreadable() {
    mark_unreadable "$@" && evict "$1"
}

# has_no_bad_sectors DIRECTORY...: succeeds if every bad sector has been rewritten. It flushes
# first, so a rewrite that was still in the page cache counts.
has_no_bad_sectors() {
    sync -f "$@" && (($(drive_count bad_sectors "$@") == 0))
}
