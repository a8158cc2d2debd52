# helpers.bash: what the POSIX tests add to the mount helpers.
# shellcheck shell=bash

load ../mount/helpers

# run_in_mount OPTIONS PROGRAM...: runs the program in MNT. Whenever it asks for a remount or a
# crash (see driver.h), the pool is mounted again with these options.
run_in_mount() {
    local options=$1 request requests answers program
    shift
    mkfifo "$SCRATCH/requests" "$SCRATCH/answers"
    start exec_with_request_pipes "$@"
    program=$!
    exec {requests}<"$SCRATCH/requests" {answers}>"$SCRATCH/answers"
    while read -r -u "$requests" request; do
        if [[ $request == crash ]]; then kill_daemon; else unmount_pool; fi
        mount_pool -o "$options"
        echo >&"$answers"
    done
    exec {requests}<&- {answers}>&-
    rm "$SCRATCH/requests" "$SCRATCH/answers"
    wait "$program"
}

exec_with_request_pipes() {
    cd "$MNT" && exec "$@" 5>"$SCRATCH/requests" 6<"$SCRATCH/answers"
}

# new_shared_pool DISKS PARITY: makes and mounts a pool that every user may enter.
new_shared_pool() {
    need_root
    make_disks "$1"
    create_pool "$2"
    mount_pool -o allow_other
}

# Unmounts, and checks every sector and that the metadata agrees with itself.
assert_scrub_is_clean() {
    unmount_pool
    exits 0 sdfs-scrub check "${DISKS[@]}"
}

# as_user ID COMMAND...
as_user() {
    setpriv --reuid "$1" --regid "$1" --clear-groups "${@:2}"
}

# mount_ext4 IMAGE DIRECTORY SIZE: makes the filesystem and mounts it through a loop device.
mount_ext4() {
    need_command mkfs.ext4
    [[ -w /dev/loop-control ]] || cannot_run "needs loop devices"
    mkfs.ext4 -q -b 4096 -I 256 "$1" "$3"
    mkdir "$2"
    mount -o loop,noatime "$1" "$2"
}
