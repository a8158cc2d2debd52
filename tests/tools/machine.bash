# machine.bash: a machine with sdfs installed, made of a mount namespace. Its /usr/local, /sbin,
# /mnt, /dev, /run, fstab, documentation and units are the test's own, so commands run as the docs
# give them.
# shellcheck shell=bash source=../mount/damage.bash
source "$(dirname "${BASH_SOURCE[0]}")/../mount/damage.bash"

setup_file() {
    export STAGE=$BATS_FILE_TMPDIR/stage
    meson install -C "${BUILD:-$TOP/build}" --no-rebuild --quiet --destdir "$STAGE"
    chmod -R a+rX "$STAGE"
}

setup() {
    need_root
    scratch_setup
    mkdir "$SCRATCH"/{mnt/{pool,disk{1..6}},units,dev}
    cp -a "$STAGE/usr/local" "$SCRATCH/local"
    cp -a "$STAGE/sbin" "$SCRATCH/sbin"
    cp -a /dev/{null,zero,urandom,fuse} "$SCRATCH/dev"
    chmod 666 "$SCRATCH/dev/fuse"
    ln -s /proc/self/fd "$SCRATCH/dev/fd"
    : >"$SCRATCH/fstab"
    start unshare --mount --propagation private "$TOP/tests/support/isolate.sh" --inside bash -ec \
        "$(declare -f mount_system_directories); mount_system_directories
        : >$SCRATCH/ready; exec sleep infinity"
    MACHINE=$!
    wait_until 10 test -e "$SCRATCH/ready"
}

# Runs in the new namespace, and covers the system's directories with the test's own.
mount_system_directories() {
    mount -t tmpfs none /run
    mount -t overlay -o "lowerdir=$SCRATCH/sbin:/sbin" none /sbin
    mount --bind "$SCRATCH/dev" /dev
    mount --bind "$SCRATCH/mnt" /mnt
    mount --bind "$SCRATCH/fstab" /etc/fstab
    mount --bind "$SCRATCH/units" /etc/systemd/system
    mount --bind "$SCRATCH/local/share/doc" /usr/share/doc
    mount --bind "$SCRATCH/local" /usr/local
}

teardown() {
    [[ -z ${MACHINE:-} ]] || inside umount -icfl /mnt/pool || true
    scratch_teardown
}

# inside COMMAND...: runs the command in the test's machine.
inside() {
    nsenter --mount --target "$MACHINE" \
        env PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin SYSTEMD_OFFLINE=1 "$@"
}

# new_inside_pool COUNT: creates a pool on up to 4 disks, and sets DISKS to their paths inside.
new_inside_pool() {
    DISKS=(/mnt/disk{1..4})
    DISKS=("${DISKS[@]:0:$1}")
    exits 0 inside sdfs create "${DISKS[@]}"
}

inside_status() {
    inside sdfs status --json /mnt/pool | jq -r "$1"
}

# Prints how many pools are mounted on the machine's /mnt/pool.
pool_mounts() {
    grep -c ' /mnt/pool fuse.sdfs ' "/proc/$MACHINE/mounts" || true
}
