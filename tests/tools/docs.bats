#!/usr/bin/env bats
# docs.bats: runs the commands of the guide and of the recovery page as they are written. Each test
# of the latter is named after the section that it follows. It also checks the names of source files
# and functions in all the docs.
# A test may add to DISKS for itself, which shellcheck mistakes for a lost change.
# shellcheck disable=SC2030,SC2031
# shellcheck source=machine.bash
source "$BATS_TEST_DIRNAME/machine.bash"

# blocks PAGE LANGUAGE [HEADING]: prints the lines of those code blocks.
blocks() {
    local line heading='' language=''
    while IFS= read -r line; do
        case $line in
        '## '*) heading=${line#'## '} ;;
        '```'*) language=${line#'```'} ;;
        *) [[ $language != "$2" || $heading != "${3:-$heading}" ]] || printf '%s\n' "$line" ;;
        esac
    done <"$TOP/docs/$1"
}

# A mounted pool with the files "file" and "unwanted".
set_the_scene() {
    new_inside_pool "${1:-4}"
    random_file "$SCRATCH/mnt/original" 2M
    mount_inside
    inside cp /mnt/original /mnt/pool/file
    inside cp /mnt/original /mnt/pool/unwanted
    inside sync /mnt/pool
}

mount_inside() {
    exits 0 inside sdfs mount "${DISKS[@]}" /mnt/pool
}

while_unmounted() {
    exits 0 inside sdfs unmount /mnt/pool
    "$@"
    mount_inside
}

# follow STATUS...: runs the section's commands, which must exit with these statuses in turn.
follow() {
    local commands command
    mapfile -t commands < <(blocks recovery.md sh "${BATS_TEST_DESCRIPTION//\\/}")
    assert_equal "${#commands[@]}" "$#"
    for command in "${commands[@]}"; do
        exits "$1" inside bash -c "$command"
        shift
    done
}

assert_recovered() {
    assert_equal "$(inside_status .state)" healthy
    inside cmp /mnt/original /mnt/pool/file
}

# spoil_columns COUNT ROWS: of the file's first stripe.
spoil_columns() {
    local shard
    while read -r shard; do
        spoil "$SCRATCH$shard" 0 "$2"
    done < <(inside sdfs map --json /mnt/pool/file | jq -r ".pieces[0].shards[:$1][].path")
}

@test "the guide, from top to bottom" {
    blocks guide.md fstab >"$SCRATCH/fstab"
    # No systemd runs here, so the timer can be enabled but not started.
    blocks guide.md sh | sed '/^systemctl/s/ --now//' >"$SCRATCH/guide.sh"
    inside bash -ex "$SCRATCH/guide.sh"
    inside diff -r /etc/skel /mnt/pool/first
    assert_equal "$(inside_status '[.state, .parity, (.disks[].path)] | sort | @csv')" \
        '2,"/mnt/disk3","/mnt/disk4","/mnt/disk5","healthy"'
    [[ -L $SCRATCH/units/timers.target.wants/sdfs-scrub@mnt-pool.timer ]]
}

@test "every section of the recovery page has its test" {
    assert_equal "$(sed -n 's/^## //p' "$TOP/docs/recovery.md")" \
        "$(sed -n 's/\\//g; s/^@test "\([A-Z"].*\)" {$/\1/p' "$BATS_TEST_FILENAME")"
}

# Prints the docs as one line, so that a phrase is found wherever its line was broken.
joined_docs() {
    cat "$TOP"/README.md "$TOP"/docs/*.md | tr -s '\n ' ' '
}

@test "the source files that the docs name exist" {
    local paths path
    mapfile -t paths < <(joined_docs | tr '`' '\n' | grep -xE '(codec|fs|tests|tools)/[a-z_/.-]*')
    assert_that "${#paths[@]} > 50"
    for path in "${paths[@]}"; do
        ls "$TOP/$path" >/dev/null
    done
}

@test "each function is in the file where the docs say that it is" {
    local phrases phrase name path
    # shellcheck disable=SC2016 # The backquotes are Markdown's.
    mapfile -t phrases < <(joined_docs | grep -oE '`\w+` in `[a-z_/]+\.[ch]`' | tr -d '`')
    assert_that "${#phrases[@]} > 20"
    for phrase in "${phrases[@]}"; do
        read -r name _ path <<<"$phrase"
        # A definition starts in the first column, and a call does not.
        grep -qE "^[a-z].*\\<$name\\>" "$TOP/$path" || fail "$name is not defined in $path"
    done
}

@test "A disk is dead or failing" {
    set_the_scene
    while_unmounted rm -r "$SCRATCH/mnt/disk2"
    follow 0
    assert_recovered
}

@test "A blank drive is in the dead one's place" {
    set_the_scene
    while_unmounted wipe "$SCRATCH/mnt/disk2"
    follow 1
    assert_recovered
}

@test "There is no spare drive" {
    set_the_scene
    while_unmounted rm -r "$SCRATCH/mnt/disk2"
    follow 0
    assert_recovered
}

# Runs an sdfs command on the unmounted pool, which fails when it comes to write a large shard.
fail_halfway() {
    exits 1 inside bash -c 'trap "" XFSZ; ulimit -f 600; sdfs "$@"' - "$@" "${DISKS[@]}"
}

@test "A job is unfinished" {
    set_the_scene
    exits 0 inside sdfs unmount /mnt/pool
    fail_halfway replace /mnt/disk1 /mnt/disk5
    DISKS+=(/mnt/disk5)
    fail_halfway remove /mnt/disk2
    exits 0 inside sdfs mount -o noheal "${DISKS[@]}" /mnt/pool
    assert_equal "$(inside_status '[.disks[] | select(.leaving).path] | @csv')" \
        '"/mnt/disk1","/mnt/disk2"'
    follow 0 0
    assert_equal "$(inside_status '[.disks[] | select(.leaving | not).path] | @csv')" \
        '"/mnt/disk1","/mnt/disk2","/mnt/disk3","/mnt/disk4"'
    assert_recovered
}

@test "A file gives \"Input/output error\"" {
    set_the_scene
    spoil_columns 4 2
    follow 4
    assert_matches "$OUT" '^damaged: /file'
}

@test "The pool mounted read-only" {
    set_the_scene 2
    while_unmounted rm -r "$SCRATCH/mnt/disk2"
    exits 1 inside touch /mnt/pool/new
    follow 0 0
    inside touch /mnt/pool/new
}

@test "\"Transport endpoint is not connected\"" {
    set_the_scene
    exits 0 inside sdfs unmount /mnt/pool
    start nsenter --mount --target "$MACHINE" sdfs mount -f "${DISKS[@]}" /mnt/pool
    local daemon=$!
    wait_until 10 inside test -e /mnt/pool/file
    kill -KILL "$daemon"
    follow 0
    assert_recovered
}

@test "The pool is full" {
    local disk
    for disk in /mnt/disk{1..5}; do
        inside mount -t tmpfs -o size=64M none "$disk"
    done
    set_the_scene
    exits 1 inside cp /dev/zero /mnt/pool/unwanted
    follow 0 0 0
    assert_equal "$(inside_status '[(.disks | length), .free_bytes > .size_bytes / 2] | @csv')" 5,true
    inside cp /mnt/original /mnt/pool/newer
    assert_recovered
}

@test "The pool cannot be mounted" {
    set_the_scene
    exits 0 inside sdfs unmount /mnt/pool
    rm "$SCRATCH/dev/fuse"
    follow 0
    cmp "$SCRATCH/mnt/original" "$SCRATCH/mnt/rescue/file"
}

@test "the table of safeguards is the one that their script prints, and they are all in the source" {
    exits 0 "$TOP/tests/safeguards/run.sh" --dry-run
    assert_equal "$(sed -n '/^| safeguard |/,/^$/p' "$TOP/docs/safety.md")" "$OUT"
}
