# contestants.bash: drives each filesystem through the same few verbs.
#
# NAME_create makes a filesystem of parity $parity over "${disks[@]}" and mounts it on $mnt.
# NAME_settle returns once everything written is durable and redundant. NAME_lose takes the first
# disk from an unmounted filesystem and mounts the rest, and NAME_rebuild replaces it with $spare.
# A contestant skips the rows that need a verb which it lacks.
# shellcheck shell=bash disable=SC2154  # run.sh and rows.bash set the variables

readonly IMAGE_SIZE=16G

sdfs_create() {
    "$sdfs" create --parity "$parity" "${disks[@]}"
    sdfs_mount
}
sdfs_mount() {
    "$sdfs" mount -f "${disks[@]}" "$mnt" &
    daemon=$!
    await mountpoint -q "$mnt"
}
sdfs_unmount() {
    "$sdfs" unmount "$mnt"
    wait "$daemon"
    daemon=
}
sdfs_settle() { sync "$mnt"; }
sdfs_scrub() { "$sdfs_scrub" check "$mnt"; }
sdfs_clean() { "$sdfs" compact "$mnt"; }
sdfs_lose() {
    find "${disks[0]}" -mindepth 1 -delete
    sdfs_mount
}
sdfs_rebuild() { "$sdfs" replace "${disks[0]}" "$spare" "$mnt"; }

attach_loop() {
    local direct=on
    [[ $place != tmpfs ]] || direct=off
    truncate -s "$IMAGE_SIZE" "$1/image"
    loops+=("$(losetup --find --show --direct-io="$direct" "$1/image")")
}
btrfs_create() {
    local disk
    for disk in "${disks[@]}"; do attach_loop "$disk"; done
    mkfs.btrfs -q -d "raid$((4 + parity))" -m raid1c3 --csum xxhash "${loops[@]}"
    btrfs_mount
}
btrfs_mount() {
    mount -t btrfs -o "noatime${1:-}$(printf ',device=%s' "${loops[@]}")" "${loops[0]}" "$mnt"
}
btrfs_unmount() { umount "$mnt"; }
btrfs_settle() { sync -f "$mnt"; }
btrfs_scrub() { btrfs scrub start -B "$mnt"; }
btrfs_clean() { btrfs balance start -d "$mnt"; }
btrfs_lose() {
    btrfs device scan --forget "${loops[0]}"
    losetup --detach "${loops[0]}"
    loops=("${loops[@]:1}")
    rm "${disks[0]}/image"
    btrfs_mount ,degraded
    attach_loop "$spare"
}
btrfs_rebuild() { btrfs replace start -B -K 1 "${loops[-1]}" "$mnt"; }

# The daemon gets its own socket, lock and pool list, so it cannot touch any real ZFS pool.
zfs_start() {
    zfs-fuse --no-daemon --no-kstat-mount &
    daemon=$!
    await zpool list
}
zfs_create() {
    local folder images=("${disks[@]/%//image}")
    for folder in /run /var/lib/zfs; do
        mount -t tmpfs scratch "$folder"
        scratch_mounts+=("$folder")
    done
    mkdir /run/lock
    truncate -s "$IMAGE_SIZE" "${images[@]}" "$spare/image"
    zfs_start
    zpool create -O atime=off -m "$mnt" bench "raidz$parity" "${images[@]}"
}
zfs_mount() {
    local disk search=()
    for disk in "${disks[@]}"; do search+=(-d "$disk"); done
    zfs_start
    zpool import "${search[@]}" bench
}
# The daemon is stopped as well, because that is the only way to empty its cache.
zfs_unmount() {
    zpool export bench
    stop_daemon
}
# sync(2) does not reach a FUSE daemon, but setting a property waits for a whole transaction group.
zfs_settle() { zfs set bench:mark="$EPOCHREALTIME" bench; }
zfs_finished() { [[ $(zpool status bench) == *"$1 completed"*"with 0 errors"* ]]; }
zfs_scrub() {
    zpool scrub bench
    await zfs_finished scrub
}
zfs_lose() {
    rm "${disks[0]}/image"
    zfs_mount
}
zfs_rebuild() {
    zpool replace bench "${disks[0]}/image" "$spare/image"
    await zfs_finished resilver
}

# The last disks hold the parity. mergerfs puts a file on the first of the emptiest disks.
snapraid_run() { snapraid --conf "$work/snapraid.conf" --test-skip-device --quiet "$@"; }
snapraid_create() {
    local index level
    for index in "${!disks[@]}"; do
        level=$((${#disks[@]} - index))
        if ((level > parity)); then
            mkdir "${disks[index]}/files"
            echo "data d$index ${disks[index]}/files"
        else
            echo "$level-parity ${disks[index]}/parity"
        fi
        ((level > parity + 1)) || echo "content ${disks[index]}/content"
    done >"$work/snapraid.conf"
    snapraid_mount
}
snapraid_mount() {
    local branches
    branches=$(printf '%s/files:' "${disks[@]:0:${#disks[@]}-parity}")
    mergerfs -f -o cache.files=off,category.create=mfs,minfreespace=1M "${branches%:}" "$mnt" &
    daemon=$!
    await mountpoint -q "$mnt"
}
snapraid_unmount() {
    umount "$mnt"
    wait "$daemon"
    daemon=
}
snapraid_settle() {
    sync -f "${disks[@]}"
    snapraid_run --force-empty sync
}
snapraid_scrub() { snapraid_run --plan full scrub; }
snapraid_lose() {
    local holder=("$work"/disks/*/files/large)
    rm "${holder[0]}"
    snapraid_mount
}
snapraid_rebuild() {
    snapraid_run --filter-missing fix
    sync -f "${disks[@]}"
}

plain_create() { plain_mount; }
plain_mount() { mount --bind "${disks[0]}" "$mnt"; }
plain_unmount() { umount "$mnt"; }
plain_settle() { sync -f "$mnt"; }
