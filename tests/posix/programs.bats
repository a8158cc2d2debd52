#!/usr/bin/env bats
# programs.bats: everyday programs work in a mount as they do on any other filesystem.

load helpers

setup() { scratch_setup 180; }
teardown() { scratch_teardown; }

make_varied_tree() (
    mkdir -p "$1/shared/inner"
    cd "$1" || exit
    setfacl -m u:61001:rwx,d:g:61002:rx shared
    random_file shared/large 3M
    echo text >shared/inner/small
    truncate -s 20M sparse
    ln shared/large second-name
    ln -s shared/inner/small link
    ln -s nowhere dangling
    mkfifo fifo
    setfacl -m u:61002:r shared/inner/small
    setfattr -n user.note -v 0x00ff00 shared/large
    setfattr -n trusted.note -v folder shared
    chown -h 61001:61002 shared/large link
    chown 61002:0 shared/inner
    chmod 4750 shared/large
    chmod 3775 shared/inner
    touch -h -d '2001-02-03 04:05:06.123456789' shared/large link shared
)

# Prints the extended attributes of everything under a directory, which include the ACLs.
attributes_of() (
    cd "$1" && find . -print0 | sort -z | xargs -0 getfattr -h -d -m - -e hex
)

@test "cp -a and rsync -aAX keep owners, modes, ACLs, attributes and times" {
    need_root
    need_command rsync
    need_command setfacl
    need_command setfattr
    mount_ext4 "$SCRATCH/image" "$SCRATCH/plain" 64M
    local tree=$SCRATCH/plain/tree copy
    make_varied_tree "$tree"
    new_pool 4 1
    cp -a "$tree" "$MNT/by-cp"
    rsync -aAXH --modify-window=-1 "$tree/" "$MNT/by-rsync"
    remount_pool
    remember "$tree"
    for copy in by-cp by-rsync; do
        assert_intact "$MNT/$copy"
        assert_equal "$(attributes_of "$MNT/$copy")" "$(attributes_of "$tree")"
        exits 0 rsync -aAXH --modify-window=-1 --itemize-changes "$tree/" "$MNT/$copy"
        assert_equal "$OUT" ""
    done
}

# A remount in place makes the kernel drop this mount's unused names and inodes, as drop_caches
# would for the whole machine.
keep_dropping_caches() {
    while [[ ! -e $SCRATCH/enough ]]; do
        mount -i -o remount "$MNT" || return
        sleep 0.1
    done
}

inode_numbers() {
    find "$MNT" -printf '%p %i\n' | sort
}

@test "tar unpacks and packs 50,000 files while the kernel's caches are dropped" {
    need_root
    local folder dropper
    for folder in "$SCRATCH"/tree/{0..49}; do
        mkdir -p "$folder"
        seq -f "$folder %g" 1000 | split -l 1 -a 3 - "$folder/"
    done
    tar -cf "$SCRATCH/in.tar" -C "$SCRATCH" tree
    new_pool 4 1
    start keep_dropping_caches
    dropper=$!
    exits 0 tar -xf "$SCRATCH/in.tar" -C "$MNT"
    assert_equal "$ERR" ""
    inode_numbers >"$SCRATCH/inodes"
    exits 0 tar -cf "$SCRATCH/out.tar" -C "$MNT" tree
    assert_equal "$ERR" ""
    touch "$SCRATCH/enough"
    wait "$dropper"
    remount_pool
    inode_numbers | cmp - "$SCRATCH/inodes"
    assert_equal "$(cut -d ' ' -f 2 "$SCRATCH/inodes" | sort -u | wc -l)" 50052
    mkdir "$SCRATCH/back"
    tar -xf "$SCRATCH/out.tar" -C "$SCRATCH/back"
    diff -r "$SCRATCH/tree" "$SCRATCH/back/tree"
}

# commit_rows FIRST: inserts every second row from that number on. It appends each row's number to
# SCRATCH/committed.FIRST once its transaction has committed.
commit_rows() {
    {
        echo '.timeout 60000'
        echo 'PRAGMA synchronous = FULL;'
        seq "$1" 2 200000 | sed 's/.*/INSERT INTO rows VALUES (&, randomblob(3000)); SELECT &;/'
    } | stdbuf -oL sqlite3 -bail "$MNT/db" >"$SCRATCH/committed.$1"
}

both_have_committed() {
    [[ -s $SCRATCH/committed.1 && -s $SCRATCH/committed.2 ]] &&
        (($(cat "$SCRATCH"/committed.* | wc -l) >= $1))
}

@test "two SQLite writers in WAL mode lose no synced commit when the daemon is killed" {
    need_command sqlite3
    new_pool 4 1
    exits 0 sqlite3 "$MNT/db" 'PRAGMA journal_mode = WAL; CREATE TABLE rows (id INTEGER PRIMARY KEY, b)'
    assert_equal "$OUT" wal
    local writers=() first
    for first in 1 2; do
        start commit_rows $first
        writers+=($!)
    done
    # This many rows make SQLite checkpoint its write-ahead log at least once.
    wait_until 60 both_have_committed 1000
    kill_daemon
    wait "${writers[@]}" || true
    mount_pool
    assert_equal "$(sqlite3 "$MNT/db" 'PRAGMA integrity_check')" ok
    sqlite3 "$MNT/db" 'SELECT id FROM rows' | sort >"$SCRATCH/present"
    assert_equal "$(sort "$SCRATCH"/committed.* | comm -23 - "$SCRATCH/present")" ""
}

names_in() {
    find "$1" -mindepth 1 -printf '%P\0' | LC_ALL=C sort -z | od -An -tx1
}

@test "odd names come back byte for byte, and scrub reports tell them apart" {
    local name names=($'new\nline' 'new\nline' "it's \"quoted\"" -rf $'\xff\xfe' $'\xff\xfd'
        $'\e[31mred' '%s%n' "$(printf 'n%.0s' {1..255})")
    mkdir "$SCRATCH/tree"
    for name in "${names[@]}"; do random_file "$SCRATCH/tree/$name" 20K; done
    new_pool 3 1
    cp -a "$SCRATCH/tree/." "$MNT"
    exits 1 touch "$MNT/${names[-1]}n"
    assert_matches "$ERR" 'name too long'
    remount_pool
    assert_equal "$(names_in "$MNT")" "$(names_in "$SCRATCH/tree")"
    unmount_pool
    exits 0 sdfs extract --to "$SCRATCH/extracted" "${DISKS[@]}"
    diff -r "$SCRATCH/tree" "$SCRATCH/extracted"

    find "${DISKS[@]/%//data}" -type f -delete
    exits 4 sdfs-scrub check --json "${DISKS[@]}"
    assert_equal "$(jq '.damaged_files | map(.path_hex // .path) | unique | length' <<<"$OUT")" 9
    jq -e '.damaged_files | any(.path == "/new\nline") and any(.path_hex == "2ffffe")' <<<"$OUT"
    exits 4 sdfs-scrub check "${DISKS[@]}"
    assert_equal "$(grep -a 'new.*line' <<<"$OUT" | grep -ao '/new.*line' | sort -u | wc -l)" 2
    [[ $OUT$ERR != *$'\e'* ]]
}

@test "other users enter only with allow_other, and then as permissions allow" {
    need_root
    new_pool 3 1
    chmod 777 "$MNT"
    exits 2 as_user 61001 ls "$MNT"
    remount_pool -o allow_other
    as_user 61001 mkdir -m 777 "$MNT/folder"
    as_user 61001 install -m 600 /etc/passwd "$MNT/folder/private"
    assert_equal "$(stat -c %u:%g "$MNT/folder/private")" 61001:61001
    assert_equal "$(as_user 61002 ls "$MNT/folder")" private
    exits 1 as_user 61002 cat "$MNT/folder/private"
    assert_matches "$ERR" 'permission denied'
    as_user 61002 mv "$MNT/folder/private" "$MNT/moved"
    as_user 61001 cmp /etc/passwd "$MNT/moved"
    as_user 61002 rm -f "$MNT/moved"
    assert_equal "$(ls -A "$MNT")" folder
}

fio_jobs() {
    fio --directory="$MNT" --size=16M --verify=crc32c --verify_state_save=0 --verify_fatal=1 \
        --randseed=1 --rw=randwrite --output="$SCRATCH/fio.out" "$@" \
        --name=buffered --bsrange=1k-128k --bs_unaligned --fsync=64 \
        --name=direct --bs=16k --direct=1 --ioengine=libaio --iodepth=8 \
        --name=mapped --bs=8k --ioengine=mmap \
        --name=sequential --rw=write --bs=1M || fail "$(<"$SCRATCH/fio.out")"
}

@test "fio verifies what it wrote, also after a remount with a disk missing" {
    need_command fio
    new_pool 6 1
    fio_jobs
    assert_scrub_is_clean
    wipe "${DISKS[2]}"
    mount_pool
    fio_jobs --verify_only
}

@test "this project builds inside a mount, and the result runs from there" {
    new_pool 4 1
    mkdir "$MNT/source"
    cp -a "$TOP"/{codec,fs,tools,meson.build,meson_options.txt} "$MNT/source"
    meson setup --buildtype=plain -Dtests=disabled "$MNT/build" "$MNT/source"
    ninja -C "$MNT/build" tools/sdfs
    remount_pool
    exits 0 ninja -C "$MNT/build" -n tools/sdfs
    assert_contains "$OUT" 'no work to do'
    exits 0 "$MNT/build/tools/sdfs" status "$MNT"
}

@test "an ext4 image on a loop device passes e2fsck" {
    need_root
    new_pool 4 1
    mount_ext4 "$MNT/image" "$SCRATCH/inner" 256M
    cp -a "$TOP"/{codec,fs,tests} "$SCRATCH/inner"
    random_file "$SCRATCH/inner/kept" 20M
    random_file "$SCRATCH/inner/trimmed" 20M
    sync -f "$SCRATCH/inner"
    rm "$SCRATCH/inner/trimmed"
    sync -f "$SCRATCH/inner"
    fstrim "$SCRATCH/inner"
    remember "$SCRATCH/inner"
    umount "$SCRATCH/inner"
    wait_until 10 no_loop_device_has "$MNT/image"
    remount_pool
    e2fsck -fn "$MNT/image"
    mount -o loop,ro "$MNT/image" "$SCRATCH/inner"
    assert_intact "$SCRATCH/inner"
}

no_loop_device_has() {
    [[ -z $(losetup --associated "$1") ]]
}
