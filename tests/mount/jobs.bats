#!/usr/bin/env bats
# jobs.bats: jobs that are interrupted, cancelled or called off, and what status advises then.
# Each test sets DISKS for itself, which shellcheck mistakes for a lost change.
# shellcheck disable=SC2030,SC2031
# shellcheck source=damage.bash
source "$BATS_TEST_DIRNAME/damage.bash"

setup() {
    scratch_setup 90
}

teardown() {
    scratch_teardown
}

# ---- Catching a job on its way ----

# The filesystem is mounted with "sync", so a job cannot get ahead of the drive.
new_slow_drive() {
    SLOW=$1
    new_drive "$SLOW" ext4 320M sync
}

job_is() {
    [[ $(sdfs-scrub progress --json "$MNT" | jq -r .job) == "$1" ]]
}

slow_down() {
    reset_counts "$SLOW"
    drive_order "$SLOW" write_ms_per_mib 400
}

# pause_after BYTES: pauses the running job once SLOW has begun to write that much.
pause_after() {
    wait_until 20 count_is_at_least "$1" written_bytes "$SLOW"
    exits 0 sdfs-scrub pause "$MNT"
    drive_order "$SLOW" recover
}

# start_and_pause BYTES COMMAND...: runs the command on the pool, as JOB, and then does pause_after.
start_and_pause() {
    slow_down
    start "${@:2}" "$MNT" >"$SCRATCH/job.out" 2>&1
    JOB=$!
    pause_after "$1"
}

# stop_job HOW: ends JOB, and leaves the pool unmounted.
stop_job() {
    case $1 in
    crash) sync_pool && kill_daemon ;;
    unmount) unmount_pool ;;
    cancel) exits 0 sdfs-scrub cancel "$MNT" ;;
    *) kill "-$1" "$JOB" ;;
    esac
    if wait "$JOB" 2>/dev/null; then
        fail "the job had finished"
    fi
    if is_mounted "$MNT"; then
        wait_until 10 job_is null
        unmount_pool
    fi
}

# ---- Interrupting and cancelling ----

new_pool_with_slow_drive() {
    make_disks 4
    new_slow_drive "${DISKS[3]}"
    create_pool 1
    mount_pool
    fill_pool 48M
    sync_pool
}

# Each begin_* makes a pool, and leaves that job paused in it. It sets COMMAND to the job's command,
# and FINISHED to a jq filter that is true of the pool's status only once the job has finished.

begin_remove() {
    new_pool_with_slow_drive
    COMMAND=(sdfs remove "${DISKS[0]}") FINISHED='.disks | length == 3'
    start_and_pause "$MIB" "${COMMAND[@]}"
}

begin_reshape() {
    new_pool_with_slow_drive
    COMMAND=(sdfs reshape --parity 2) FINISHED='.can_lose_disks == 2'
    start_and_pause $((2 * MIB)) "${COMMAND[@]}"
}

begin_compact() {
    local used
    new_pool_with_slow_drive
    # This is too little dead space for the pool to reclaim it unasked.
    scatter overwrite 1 65536 0 128 "$MNT/big"
    remember
    sync_pool
    used=$(pool_status '[.disks[].used_bytes] | add')
    COMMAND=(sdfs compact) FINISHED="[.disks[].used_bytes] | add < $used - 6 * $MIB"
    start_and_pause "$MIB" "${COMMAND[@]}"
}

# begin_replace [DISKS]: replaces OLD, the first disk, with NEW.
begin_replace() {
    new_pool "${1:-3}" 1
    fill_pool 8M
    OLD=${DISKS[0]} NEW=$SCRATCH/new
    new_slow_drive "$NEW"
    COMMAND=(sdfs replace "$OLD" "$NEW") FINISHED='all(.disks[]; .leaving | not)'
    start_and_pause "$MIB" "${COMMAND[@]}"
    DISKS+=("$NEW")
}

new_disk_is_listed() {
    disk_is "$SLOW" joining true
}

# An add writes only metadata, so there is little time to catch it in.
begin_add() {
    new_pool 3 1
    fill_pool 1M
    new_slow_drive "$SCRATCH/new"
    COMMAND=(sdfs add "$SLOW") FINISHED='all(.disks[]; .joining | not)'
    drive_order "$SLOW" write_ms 20
    start "${COMMAND[@]}" "$MNT" >"$SCRATCH/job.out" 2>&1
    JOB=$!
    wait_until 10 sdfs-scrub pause "$MNT" 2>/dev/null
    drive_order "$SLOW" recover
    wait_until 10 new_disk_is_listed
    DISKS+=("$SLOW")
}

begin_repair() {
    new_pool 3 1
    fill_pool 4M
    # The rate is stored with the job, and makes it last about a second.
    COMMAND=(sdfs-scrub repair --limit 6M) FINISHED='.last_scrub != null'
    start "${COMMAND[@]}" "$MNT" >"$SCRATCH/job.out" 2>&1
    JOB=$!
    wait_until 10 sdfs-scrub pause "$MNT" 2>/dev/null
}

assert_job_has_finished() {
    wait_until_healed
    assert_equal "$(pool_status "$FINISHED")" true
    assert_clean
    remount_pool -o ro "${DISKS[@]:0:1}" "${DISKS[@]:2}"
    assert_intact
}

# goes_on_after HOW JOB: the next mount finishes a job that stop_job has stopped in that way.
goes_on_after() {
    "begin_$2"
    stop_job "$1"
    [[ $1 == crash || $1 == KILL ]] || assert_contains "$(<"$SCRATCH/job.out")" "next mounted"
    assert_equal "$(pool_status "$FINISHED")" false
    mount_pool
    assert_logged "going on with the unfinished $2"
    assert_logged "the $2 has finished"
    assert_job_has_finished
}

# The unmounted pool does not go on with its job, until COMMAND is run again.
assert_stays_stopped() {
    mount_pool
    give_healing_time_to_begin
    assert_equal "$(pool_status "[.running, ($FINISHED)] | @json")" '[null,false]'
    assert_equal "$(grep -F "going on" "$LOG")" ""
    exits 0 "${COMMAND[@]}" "$MNT"
    assert_job_has_finished
}

# stays_stopped_after HOW JOB
stays_stopped_after() {
    "begin_$2"
    stop_job "$1"
    assert_contains "$(<"$SCRATCH/job.out")" "the $2 was cancelled"
    assert_stays_stopped
}

@test "an add goes on after a crash" {
    goes_on_after crash add
}

@test "a remove goes on after its command was sent SIGTERM" {
    goes_on_after TERM remove
}

@test "a replace goes on after an unmount" {
    goes_on_after unmount replace
}

@test "a reshape goes on after a crash" {
    goes_on_after crash reshape
}

@test "a compact goes on after its command was killed" {
    goes_on_after KILL compact
}

@test "a repair goes on after an unmount" {
    goes_on_after unmount repair
}

@test "a replace stays stopped after Ctrl-C" {
    stays_stopped_after INT replace
}

@test "a remove stays stopped after Ctrl-C, even if its command is killed straight afterwards" {
    begin_remove
    # While the daemon is stopped, it cannot see the request apart from the command's end.
    kill -STOP "$DAEMON_PID"
    kill -INT "$JOB"
    wait_until 10 grep -q stopping "$SCRATCH/job.out"
    kill -KILL "$JOB"
    wait_for_exit "$JOB" 137
    kill -CONT "$DAEMON_PID"
    wait_until 10 job_is null
    unmount_pool
    assert_stays_stopped
}

@test "a reshape stays stopped after a cancel" {
    stays_stopped_after cancel reshape
}

@test "a job that the mount has resumed is shown, can be paused, and stays stopped if cancelled" {
    begin_remove
    stop_job unmount
    slow_down
    mount_pool
    wait_until 10 job_is remove
    pause_after "$MIB"
    exits 0 sdfs-scrub progress "$MNT"
    assert_matches "$OUT" '^remove: .*paused'
    give_healing_time_to_begin
    # The drive's share of the data is 24 MiB.
    assert_that "$(drive_count written_bytes "$SLOW") < 16 * $MIB"

    exits 0 sdfs-scrub cancel "$MNT"
    assert_logged "the remove was cancelled"
    unmount_pool
    assert_stays_stopped
}

# ---- Following the advice of status ----

# Saves the disks of the unmounted pool, which are plain directories from now on.
save_disks() {
    mkdir "$SCRATCH/saved"
    cp -a "${DISKS[@]}" "$SCRATCH/saved"
    ! is_mounted "${SLOW:-none}" || drive_unmount "$SLOW"
    SAVED_DISKS=("${DISKS[@]}")
}

# restore_disks DEAD...: puts the saved disks back, apart from those named, and mounts the pool.
restore_disks() {
    DISKS=("${SAVED_DISKS[@]}")
    rm -rf "${DISKS[@]}" "$SCRATCH"/spare*
    cp -a "$SCRATCH"/saved/* "$SCRATCH"
    rm -rf "$@"
    mount_pool
}

# Sets ADVICE to the commands that status gives, and CONDITIONS to the sentence before each.
# Commands that follow one sentence are joined.
read_advice() {
    local line sentence
    ADVICE=() CONDITIONS=()
    run sdfs status "$MNT"
    echo "$output"
    for line in "${lines[@]}"; do
        if [[ $line != '  sdfs'* ]]; then
            sentence=$line
        elif [[ $sentence ]]; then
            ADVICE+=("$line") CONDITIONS+=("$sentence") sentence=
        else
            ADVICE[-1]+=" &&$line"
        fi
    done
}

# Status gives no command while the pool is healing.
has_advice() {
    read_advice
    ((${#ADVICE[@]} > 0))
}

# follow_advice INDEX: does what that sentence asks of the user, and runs its command as printed.
follow_advice() {
    local spare disk
    for disk in "${SAVED_DISKS[@]}"; do
        [[ ! -e $disk ]] || continue
        case ${CONDITIONS[$1]} in
        *"once that works"*) [[ $disk != "$NEW" ]] || cp -a "$SCRATCH/saved/${disk##*/}" "$disk" ;;
        *"bring back"*) cp -a "$SCRATCH/saved/${disk##*/}" "$disk" ;;
        *"a blank one in its place"*) mkdir "$disk" ;;
        esac
    done
    spare=$(mktemp -d "$SCRATCH/spare.XXXX")
    echo "running: ${ADVICE[$1]}"
    run bash -c "${ADVICE[$1]/NEW_DIRECTORY/$spare}" 3>&-
    echo "$output"
    [[ $status == 0 || ($status == 1 && ${ADVICE[$1]} == *repair*) ]]
}

is_at_rest() {
    [[ $(pool_status '.healing == null and .running == null') == true ]]
}

needs_nothing() {
    local filter='.state == "healthy" and .writable and all(.disks[]; .leaving | not)'
    [[ $(pool_status "$filter") == true ]]
}

# every_advice_works DEAD...: without those disks, each command that status gives succeeds. The
# first that it gives from then on leads to a healthy pool within two more steps.
every_advice_works() {
    local choice=0 choices=1 members
    for ((choice = 0; choice < choices; choice++)); do
        echo "==== dead: $*, choice $choice"
        restore_disks "$@"
        wait_until 10 has_advice
        choices=${#ADVICE[@]}
        follow_advice "$choice"
        for _ in 1 2; do
            wait_until 10 is_at_rest
            ! needs_nothing || break
            wait_until 10 has_advice
            follow_advice 0
        done
        wait_until 10 needs_nothing
        touch "$MNT/probe"
        rm "$MNT/probe"
        mapfile -t members < <(pool_status '.disks[].path')
        exits 0 sdfs unmount "$MNT"
        exits 0 sdfs-scrub check "${members[@]}"
        mount_pool -o ro "${members[@]:1}"
        assert_intact
        unmount_pool
    done
}

@test "each way that status offers out of a cancelled remove works" {
    begin_remove
    stop_job cancel
    save_disks
    every_advice_works
    every_advice_works "${DISKS[0]}"
}

@test "each way that status offers out of a cancelled replace works, whichever disks are dead" {
    begin_replace
    stop_job cancel
    save_disks
    every_advice_works
    every_advice_works "$OLD"
    every_advice_works "$OLD" "$NEW"
}

@test "each way that status offers out of a cancelled replace works on a pair" {
    begin_replace 2
    stop_job cancel
    save_disks
    every_advice_works "$NEW"
    every_advice_works "$OLD"
    every_advice_works "$OLD" "$NEW"
}

has_begun_to_read() {
    (($(pool_status '.running.done_bytes // 0') > 0))
}

# cancel_rebuild_in_place DISK: wipes that disk of the unmounted pool, and begins to rebuild it as NEW.
cancel_rebuild_in_place() {
    NEW=$1
    wipe "$NEW"
    mount_pool
    start sdfs-scrub repair --limit 100K "$MNT" >/dev/null 2>&1
    JOB=$!
    wait_until 10 has_begun_to_read
    stop_job cancel
}

@test "each way that status offers out of a cancelled rebuild in place works" {
    new_pool 3 1
    fill_pool 2M
    unmount_pool
    cancel_rebuild_in_place "${DISKS[0]}"
    save_disks
    every_advice_works
    every_advice_works "$NEW"
}

@test "status has a replacement finished before a removal that needs its disk" {
    make_disks 3
    new_slow_drive "${DISKS[2]}"
    create_pool 1
    mount_pool
    fill_pool 8M
    start_and_pause "$MIB" sdfs remove "${DISKS[0]}"
    stop_job cancel
    cancel_rebuild_in_place "${DISKS[1]}"
    mount_pool
    wait_until 10 has_advice
    follow_advice 0
    wait_until 10 has_advice
    follow_advice 0
    wait_until 10 needs_nothing
    assert_intact
}

@test "status does not advise a removal for which too few disks work" {
    make_disks 3
    new_slow_drive "${DISKS[2]}"
    create_pool 1
    mount_pool
    fill_pool 8M
    start_and_pause "$MIB" sdfs remove "${DISKS[0]}"
    stop_job cancel
    save_disks
    every_advice_works "${DISKS[1]}"
}

@test "each way that status offers works once another disk was added in a dead one's place" {
    new_pool 3 1
    fill_pool 1M
    unmount_pool
    wipe "${DISKS[0]}"
    exits 0 sdfs add "${DISKS[0]}" "${DISKS[@]:1}"
    save_disks
    every_advice_works
}

@test "each way that status offers out of a cancelled add works" {
    begin_add
    stop_job cancel
    save_disks
    every_advice_works
}

@test "each way that status offers to a pair with a dead disk works" {
    new_pool 2 1
    fill_pool 1M
    unmount_pool
    save_disks
    every_advice_works "${DISKS[0]}"
}

@test "adding the old disk calls off a replace" {
    begin_replace
    stop_job cancel
    mount_pool
    exits 0 sdfs add "$OLD" "$MNT"
    assert_contains "$OUT" "Called off the replacement of $OLD"
    assert_contains "$OUT" "Removed $NEW"
    assert_equal "$(disk_status "$NEW" id)" ""
    assert_job_has_finished
}
