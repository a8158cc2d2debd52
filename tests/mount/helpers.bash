# helpers.bash: scratch pools for the bats tests that go through a real mount.
#
#   load ../mount/helpers
#   setup() { scratch_setup; }          # or in setup_file, with teardown_file
#   teardown() { scratch_teardown; }
#   @test "..." { new_pool 6 1; cp file "$MNT"; remount_pool; cmp file "$MNT/file"; }
#
# The programs are found on PATH, which tests/run.sh sets. The variables that tests may use:
#   SCRATCH  a private directory in memory      DISKS       the pool's directories (an array)
#   MNT      the mount point                    DAEMON_PID  the daemon that mount_pool started
#   LOG      that daemon's standard error       TOP         the top of the source tree
# shellcheck shell=bash disable=SC2034

bats_require_minimum_version 1.5.0

TOP=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
SECTOR_BYTES=4096

# shellcheck source=drive.bash
source "$TOP/tests/mount/drive.bash"

fail() {
    printf '%s\n' "$*" >&2
    return 1
}

# cannot_run REASON: skips a test whose requirements are missing. In CI, the test fails instead.
cannot_run() {
    if [[ ${CI:-} == true ]]; then
        fail "cannot run: $1"
    else
        skip "$1"
    fi
}

need_root() {
    ((EUID == 0)) || cannot_run "needs root"
}

need_command() {
    command -v "$1" >/dev/null || cannot_run "needs $1"
}

# wait_until SECONDS COMMAND...: polls until the command succeeds.
wait_until() {
    local deadline=$((SECONDS + $1 * ${TEST_TIME_FACTOR:-1})) pause_ms=5 pause
    shift
    until "$@"; do
        ((SECONDS <= deadline)) || fail "gave up waiting for: $*" || return
        # The pause needs no new process and grows longer, to leave the CPU to what is being
        # awaited.
        printf -v pause 0.%03d "$pause_ms"
        read -r -t "$pause" <>"$SCRATCH/.never" || true
        pause_ms=$((pause_ms < 100 ? pause_ms * 3 / 2 : pause_ms))
    done
}

now_ms() {
    echo $((${EPOCHREALTIME//[.,]/} / 1000))
}

# ---- Scratch space, time limits and clean-up ----

# scratch_setup [SECONDS]: the test fails if it is still running after SECONDS (default 60).
# TEST_TIME_FACTOR multiplies every limit, for slow machines and sanitizers.
# shellcheck disable=SC2120
scratch_setup() {
    [[ -r /dev/fuse && -w /dev/fuse ]] || cannot_run "needs access to /dev/fuse" || return
    SCRATCH=$(mktemp -d "${TMPDIR:-/tmp}/sdfs-test.XXXXXX")
    if ((EUID != 0)) || ! mount -t tmpfs -o size=8G sdfs-test "$SCRATCH"; then
        rmdir "$SCRATCH"
        SCRATCH=$(mktemp -d /dev/shm/sdfs-test.XXXXXX)
    fi
    SCRATCH=$(realpath "$SCRATCH")
    chmod 755 "$SCRATCH"
    MNT=$SCRATCH/mnt LOG=$SCRATCH/daemon.log DISKS=() DAEMON_PID=
    export SCRATCH MNT LOG
    export SDFS_THOROUGH_ASSERTIONS=1
    mkdir "$MNT"
    # Nothing writes to this pipe, so reading it with a timeout is a sleep that needs no process.
    mkfifo "$SCRATCH/.never"
    : >"$SCRATCH/.pids"
    local owner=$BASHPID
    watchdog $((${1:-60} * ${TEST_TIME_FACTOR:-1})) "$owner" 3>&- 4>&- &
    WATCHDOG_PID=$!
    disown
}

# watchdog SECONDS TEST_PID: ends the test after that time. It kills the daemons and drives too,
# because no signal can interrupt a call that is waiting for one of them.
watchdog() {
    trap - DEBUG ERR EXIT
    set +eET
    read -r -t "$1" <>"$SCRATCH/.never"
    echo "the test ran past its limit of $1 seconds" >&2
    local self=$BASHPID victims
    mapfile -t victims < <(descendants "$2" "$self")
    kill -TERM "$2"
    kill -KILL "${victims[@]}" 2>/dev/null
}

# descendants PID EXCEPT: prints the ids of all processes below PID, apart from EXCEPT's subtree.
descendants() {
    local child
    for child in $(ps -o pid= --ppid "$1"); do
        if ((child != $2)); then
            echo "$child"
            descendants "$child" "$2"
        fi
    done
}

# start COMMAND...: runs it in the background, until teardown at the latest. Its id is in $!.
start() {
    "$@" 3>&- 4>&- &
    echo "$! $(start_time $!)" >>"$SCRATCH/.pids"
}

# Prints when a process started, which tells it from a later one with the same id. Prints nothing
# for a process that has ended.
start_time() {
    local line fields
    { read -r line <"/proc/$1/stat"; } 2>/dev/null || return 0
    read -r -a fields <<<"${line##*) }"
    [[ ${fields[0]} == Z ]] || echo "${fields[19]}"
}

has_ended() {
    [[ -z $(start_time "$1") ]]
}

# Kills the processes from `start` that are still running.
kill_started() {
    local pid started running=()
    while read -r pid started; do
        if [[ -n $started && $(start_time "$pid") == "$started" ]]; then
            running+=("$pid")
        fi
    done <"$SCRATCH/.pids"
    ((${#running[@]} > 0)) || return 0
    {
        kill -KILL "${running[@]}" || true
        wait "${running[@]}"
    } 2>/dev/null || true
}

# Prints the mount points at or below a directory, newest first, without touching them.
mounts_under() {
    local point
    tac /proc/self/mountinfo | cut -d ' ' -f 5 | grep -F -- "${1// /\\040}" |
        while read -r point; do
            printf -v point %b "${point//\\/\\0}"
            [[ $point != "$1" && $point != "$1"/* ]] || printf '%s\n' "$point"
        done
}

is_mounted() {
    [[ $(</proc/self/mountinfo) == *" ${1// /\\040} "r[ow]* ]]
}

# Removes a mount even if it is busy or its daemon is dead.
detach() {
    if ((EUID == 0)); then
        umount --no-canonicalize --force --lazy "$1"
    else
        fusermount3 -uz "$1"
    fi
}

scratch_teardown() {
    [[ -n ${SCRATCH:-} ]] || return 0
    local point
    cd /
    # bats shows this only for a test that failed.
    [[ ! -s $LOG ]] || tail -n 30 "$LOG" | sed 's/^/daemon: /'
    release_drives
    kill_started
    remove_drives
    kill -KILL "$WATCHDOG_PID" 2>/dev/null || true
    while read -r point; do
        detach "$point" || true
    done < <(mounts_under "$SCRATCH")
    rm -rf --one-file-system "$SCRATCH"
}

# ---- Disks and pools ----

# mount_drive DIRECTORY SIZE: puts a blank filesystem of that size there. Needs root.
mount_drive() {
    need_root || return
    mkdir -p "$1"
    mount -t tmpfs -o "size=$2,mode=755" sdfs-test "$1"
}

# make_disks COUNT: sets DISKS to empty directories, which share one device.
make_disks() {
    local i
    DISKS=()
    for ((i = 0; i < $1; i++)); do
        DISKS+=("$SCRATCH/disk$i")
    done
    mkdir "${DISKS[@]}"
}

# make_sized_disks SIZE...: sets DISKS to one filesystem of each size, such as 64M. Needs root.
make_sized_disks() {
    local size
    DISKS=()
    for size; do
        DISKS+=("$SCRATCH/disk${#DISKS[@]}")
        mount_drive "${DISKS[-1]}" "$size" || return
    done
}

# create_pool PARITY [OPTION...]: creates a pool on DISKS.
create_pool() {
    sdfs create --parity "$@" "${DISKS[@]}" >"$SCRATCH/create.out" 2>&1 ||
        fail "sdfs create failed: $(<"$SCRATCH/create.out")"
}

# new_pool DISKS PARITY [OPTION...]: makes the directories and the pool, and mounts it.
new_pool() {
    make_disks "$1" && create_pool "${@:2}" && mount_pool
}

# mount_pool [-o OPTIONS] [DIRECTORY...]: mounts DISKS, or the given directories, at MNT.
# It waits for MOUNT_SECONDS, which is 30 unless a test sets it. A test of what a command repairs
# sets HEALING=off, as the pool would otherwise do that work first.
# shellcheck disable=SC2120
mount_pool() {
    local options=()
    if [[ ${1:-} == -o ]]; then
        options=(-o "$2")
        shift 2
    fi
    [[ ${HEALING:-on} == on ]] || options+=(-o noheal)
    (($# > 0)) || set -- "${DISKS[@]}"
    # Under nohup, the daemon would otherwise start with SIGHUP ignored.
    start env --default-signal=HUP sdfs mount -f "${options[@]}" "$@" "$MNT" >"$LOG" 2>&1
    DAEMON_PID=$!
    wait_until "${MOUNT_SECONDS:-30}" mounted_or_ended || return
    is_mounted "$MNT" || fail "sdfs mount failed: $(<"$LOG")" || return
    stat "$MNT" >/dev/null
}

mounted_or_ended() {
    is_mounted "$MNT" || has_ended "$DAEMON_PID"
}

# Unmounts the pool, and fails unless the daemon also exits with success.
unmount_pool() {
    sdfs unmount "$MNT" || return
    wait "$DAEMON_PID" || fail "the daemon exited with $?"
}

# shellcheck disable=SC2120
remount_pool() {
    unmount_pool && mount_pool "$@"
}

# Ends the daemon with SIGKILL and clears the dead mount away.
kill_daemon() {
    kill -KILL "$DAEMON_PID" || return
    wait "$DAEMON_PID" 2>/dev/null || true
    detach "$MNT"
}

# Makes files and their names durable. Plain `sync` never reaches a FUSE daemon.
sync_pool() {
    sync "$MNT"
}

# pool_status FILTER [POOL...]: prints a jq filter's result on the status, healthy or not.
pool_status() {
    local filter=$1 json
    shift
    if (($# == 0)); then
        if is_mounted "$MNT"; then set -- "$MNT"; else set -- "${DISKS[@]}"; fi
    fi
    json=$(sdfs status --json "$@") || [[ -n $json ]] || return
    jq -r "$filter" <<<"$json"
}

# disk_status DIRECTORY KEY: prints one field of the disk at that path.
disk_status() {
    pool_status ".disks[] | select(.path == \"$1\") | .$2"
}

# disk_is DIRECTORY KEY VALUE: succeeds if that field of the disk's status has that value.
disk_is() {
    [[ $(disk_status "$1" "$2") == "$3" ]]
}

# Prints how much space the files under the given directories (default DISKS) take.
# shellcheck disable=SC2120
raw_bytes() {
    (($# > 0)) || set -- "${DISKS[@]}"
    du -scB1 "$@" 2>/dev/null | tail -n 1 | cut -f 1
}

# ---- Assertions ----

assert_equal() {
    [[ $1 == "$2" ]] || fail "got '$1', wanted '$2'"
}

# assert_that EXPRESSION: the arithmetic expression is true. Expand the variables in it, so that a
# failure shows their values.
assert_that() {
    (($1)) || fail "not true: $1"
}

# assert_matches TEXT REGEX: a line of the text matches the extended regular expression, in any
# case.
assert_matches() {
    grep -aqiE -- "$2" <<<"$1" || fail "no match for '$2' in: $1"
}

assert_contains() {
    [[ $1 == *"$2"* ]] || fail "no '$2' in: $1"
}

# exits CODE COMMAND...: the command exits with that code. What it printed is left in OUT and ERR.
exits() {
    local wanted=$1 got=0
    shift
    OUT=$("$@" 2>"$SCRATCH/stderr") || got=$?
    ERR=$(<"$SCRATCH/stderr")
    ((got == wanted)) || fail "exit $got, wanted $wanted: $*"$'\n'"$OUT"$'\n'"$ERR"
}

# wait_for_exit PID CODE: the background command ends with that code.
wait_for_exit() {
    local got=0
    wait "$1" || got=$?
    assert_equal "exit $got" "exit $2"
}

# assert_running PID...
assert_running() {
    local pid
    for pid; do
        ! has_ended "$pid" || fail "process $pid has ended" || return
    done
}

# ---- Files and manifests ----

# random_file PATH SIZE
random_file() {
    head -c "$2" /dev/urandom >"$1"
}

# Prints every name under a directory with its attributes and checksum. Fails if a read does.
manifest() (
    set -o pipefail
    export LC_ALL=C
    cd "$1" || exit
    find . -mindepth 1 -printf '%p %y %m %U:%G %T@' \
        \( -type d -printf '\0' -o -printf ' %s %n %l\0' \) | sort -z | tr '\0' '\n' || exit
    # The cksum of coreutils 9.1 takes a read error for the end of the file, so count the bytes.
    bytes=$(find . -type f -printf '%s\n' | awk '{ sum += $1 } END { printf "%.0f", sum }') || exit
    find . -type f -print0 | sort -z | xargs -0r cksum | awk -v left="$bytes" '
        { print }
        /^[0-9]+ [0-9]+ \.\// { left -= $2 }
        END { exit left != 0 }'
)

# remember [DIRECTORY]: takes the manifest (of MNT by default) that assert_intact compares with.
# shellcheck disable=SC2120
remember() {
    manifest "${1:-$MNT}" >"$SCRATCH/manifest" && [[ -s $SCRATCH/manifest ]]
}

# assert_intact [DIRECTORY]: the files match the manifest that `remember` took. Remount first, or
# the kernel's cache answers in place of the disks.
# shellcheck disable=SC2120
assert_intact() {
    manifest "${1:-$MNT}" >"$SCRATCH/manifest.now" || fail "some files cannot be read" || return
    diff -a "$SCRATCH/manifest" "$SCRATCH/manifest.now" >"$SCRATCH/manifest.diff" ||
        fail "the files differ: $(head -n 20 "$SCRATCH/manifest.diff")"
}

# fingerprint [DIRECTORY...]: prints a checksum that changes if anything under the directories
# (default DISKS) is made, written or removed.
# shellcheck disable=SC2120
fingerprint() {
    (($# > 0)) || set -- "${DISKS[@]}"
    {
        find "$@" -printf '%p %y %s %T@\n'
        find "$@" -type f -exec cksum {} +
    } | LC_ALL=C sort | cksum
}

# ---- Damage to chosen disks and sectors ----

# wipe DIRECTORY...: leaves each disk empty.
wipe() {
    find "$@" -mindepth 1 -delete
}

# spoil PATH SECTOR [COUNT]: overwrites existing sectors of a file with random bytes.
spoil() {
    local count=${3:-1}
    (($(stat -c %s "$1") >= ($2 + count) * SECTOR_BYTES)) || fail "$1 has no sector $2" || return
    dd if=/dev/urandom of="$1" bs="$SECTOR_BYTES" seek="$2" count="$count" conv=notrunc \
        iflag=fullblock status=none
}

# locate FILE: finds the tallest run that holds part of a mounted file. Sets SHARDS (paths by
# column, parity last), RUN_ROW (its first row), RUN_ROWS and RUN_STRIPES. A sector's number in a
# shard is its row, and rows RUN_STRIPES apart share a stripe.
locate() {
    local fields
    sdfs map --json "$1" >"$SCRATCH/map.json" || return
    mapfile -t fields < <(jq -r '.pieces | max_by(.run_rows) |
        .run_first_row, .run_rows, .run_stripes, .shards[].path' "$SCRATCH/map.json")
    ((${#fields[@]} >= 5)) || fail "$1 has no data" || return
    RUN_ROW=${fields[0]} RUN_ROWS=${fields[1]} RUN_STRIPES=${fields[2]} SHARDS=("${fields[@]:3}")
}

# metadata_copies label|root|page: prints "SECTOR PATH" for each copy. A commit moves roots and
# pages, so ask a pool that is mounted read-only.
metadata_copies() {
    sdfs map --metadata --json "$MNT" |
        jq -er --arg kind "$1" '.copies[] | select(.kind == $kind) | "\(.sector) \(.path)"'
}

# Prints the directory of the disk that holds a shard.
disk_of() {
    printf '%s\n' "${1%/data/*}"
}
