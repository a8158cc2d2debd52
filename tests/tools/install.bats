#!/usr/bin/env bats
# install.bats: what `meson install` delivers, and running unattended: fstab, units and mail.
# shellcheck source=machine.bash
source "$BATS_TEST_DIRNAME/machine.bash"

write_fstab() {
    printf '%s /mnt/pool fuse.sdfs %s 0 0\n' "$1" "$2" >"$SCRATCH/fstab"
}

@test "the programs, the library, the manuals and the completion are installed" {
    local program
    cd "$STAGE/usr/local"
    for program in sdfs sdfs-scrub sdfs-code; do
        exits 0 inside "$program" --version
        assert_contains "$(<"share/man/man1/$program.1")" ".TH \"$program\""
        assert_matches "$(<"share/bash-completion/completions/$program")" "^complete .* $program\b"
    done
    [[ -f include/sdcode.h && -n $(find lib* -name libsdcode.so) ]]
    assert_equal "$(readlink "$STAGE/sbin/umount.fuse.sdfs")" /usr/local/bin/sdfs
}

@test "an installation with a prefix of its own stays inside it" {
    exits 0 meson setup --prefix "$SCRATCH/own" -Dtests=disabled "$SCRATCH/build" "$TOP"
    exits 0 meson introspect --installed "$SCRATCH/build"
    assert_contains "$OUT" umount.fuse.sdfs
    assert_equal "$(jq -r '.[]' <<<"$OUT" | grep -v "^$SCRATCH/own/")" ""
}

@test "systemd accepts the units, and the service repairs the pool that its name gives" {
    local command
    exits 0 inside systemd-analyze verify --man=no sdfs-scrub@mnt-pool.{service,timer}
    assert_equal "$OUT$ERR" ""
    new_inside_pool 2
    exits 0 inside sdfs mount "${DISKS[@]}" /mnt/pool
    command=$(sed -n 's/^ExecStart=//p' "$STAGE/usr/local/lib/systemd/system/sdfs-scrub@.service")
    exits 0 inside sh -c "${command/\%f//mnt/pool}"
    assert_equal "$(inside_status '.last_scrub > 0')" true
}

@test "mount -a takes the usual options, returns with the files readable, and can be run twice" {
    mkdir "$SCRATCH/mnt/a b,c:d"
    exits 0 inside sdfs create /mnt/disk1 /mnt/disk2 '/mnt/a b,c:d'
    write_fstab '/mnt/disk1:/mnt/disk2:/mnt/a\040b,c\:d' \
        defaults,nofail,noatime,nodiratime,lazytime,nosuid,_netdev,x-systemd.after=/mnt/disk1,commit=2
    exits 0 inside setsid mount -a -T "$SCRATCH/fstab"
    inside sh -c 'echo kept >/mnt/pool/file'
    exits 0 inside mount -a -T "$SCRATCH/fstab"
    assert_equal "$(pool_mounts)" 1
    assert_matches "$(inside findmnt -no OPTIONS /mnt/pool)" 'nosuid.*noatime'

    inside umount /mnt/pool
    mv "$SCRATCH/mnt/disk1" "$SCRATCH/late"
    mkdir "$SCRATCH/mnt/disk1"
    exits 0 inside mount /mnt/pool
    assert_matches "$ERR" 'warning.*/mnt/disk1'
    assert_equal "$(inside cat /mnt/pool/file)" kept
}

@test "with every directory empty, mount -a fails, names them, and mounts and creates nothing" {
    write_fstab /mnt/disk1:/mnt/disk2 nofail
    run ! inside mount -a -T "$SCRATCH/fstab"
    assert_matches "$output" '/mnt/disk1.*/mnt/disk2'
    assert_equal "$(pool_mounts)" 0
    assert_equal "$(find "$SCRATCH/mnt" -mindepth 2)" ""
}

@test "a misspelt option in fstab is named" {
    new_inside_pool 2
    write_fstab /mnt/disk1:/mnt/disk2 noatim
    run ! inside mount -a
    assert_contains "$output" "'noatim'; did you mean 'noatime'"
}

@test "the mail example sends the event and the status" {
    printf '#!/bin/sh\n{ echo "$@"; cat; } >/mnt/draft && mv /mnt/draft /mnt/mail\n' \
        >"$SCRATCH/local/bin/mail"
    chmod +x "$SCRATCH/local/bin/mail"
    new_inside_pool 3
    wipe "$SCRATCH/mnt/disk2"
    exits 0 inside sdfs mount -o on_event=/usr/local/share/doc/sdfs/examples/mail-event.sh \
        "${DISKS[@]}" /mnt/pool
    wait_until 10 test -e "$SCRATCH/mnt/mail"
    assert_matches "$(<"$SCRATCH/mnt/mail")" 'disk_missing root$'
    assert_matches "$(<"$SCRATCH/mnt/mail")" '^Health: +degraded'
}

@test "an ordinary user runs a pool of their own, which root can control too" {
    local user=(inside setpriv --reuid 65534 --regid 65534 --clear-groups)
    chown 65534 "$SCRATCH"/mnt/*
    exits 0 "${user[@]}" sdfs create /mnt/disk1 /mnt/disk2
    exits 0 "${user[@]}" sdfs mount /mnt/disk1 /mnt/disk2 /mnt/pool
    exits 0 "${user[@]}" cp /etc/passwd /mnt/pool
    exits 0 "${user[@]}" sdfs-scrub check /mnt/pool
    exits 0 inside sdfs status /mnt/pool
    exits 0 inside sdfs-scrub check /mnt/disk1
    exits 1 "${user[@]}" env -C /mnt/pool sdfs unmount /mnt/pool
    assert_contains "$ERR" "is busy"
    exits 0 "${user[@]}" sdfs unmount /mnt/pool
    assert_equal "$(pool_mounts)" 0
}
