#!/usr/bin/env bash
# demo.sh: copies a folder into a scratch pool, destroys a disk and two sectors, and repairs it.
set -euo pipefail

die() {
    echo "demo.sh: $*" >&2
    exit 1
}

if [[ ${1:-} == -h || ${1:-} == --help ]] || (($# > 1)); then
    echo "usage: tools/demo.sh [FOLDER]    FOLDER is only read; the default is /usr/include"
    exit $(($# > 1 ? 2 : 0))
fi
(($# == 0)) || [[ -d $1 ]] || die "$1 is not a folder"

# Tests that have built already name the build in BUILD.
if [[ -z ${BUILD:-} ]]; then
    top=$(cd "$(dirname "$0")/.." && pwd)
    "$top/tools/build.sh" programs
    BUILD=$top/build
fi
PATH=$BUILD/tools:$PATH
folder=$(realpath -- "${1:-/usr/include}")

say() {
    printf '\n# %s\n' "$*"
}

# expect CODE COMMAND...: shows the command, runs it, and ends the demo on any other exit code.
expect() {
    local wanted=$1 got=0 word line='$'
    shift
    for word; do
        [[ $word =~ ^[[:alnum:]_./=:,+-]+$ ]] || word=${word@Q}
        line+=" $word"
    done
    printf '%s\n' "$line"
    "$@" || got=$?
    ((got == wanted)) || die "that command exited with $got, not $wanted"
}

run() {
    expect 0 "$@"
}

# diff cannot compare pipes, sockets or devices, so those are only checked to exist.
compare() {
    if [[ -z $(find "$folder" ! -type f ! -type d ! -type l -print -quit) ]]; then
        run diff -r --no-dereference "$folder" pool/copy
    else
        echo "(comparing file by file, as the folder holds special files)"
        [[ $(contents "$folder") == "$(contents pool/copy)" ]] || die "the copy differs"
    fi
    echo "Every file matches."
}

contents() (
    cd "$1"
    find . -printf '%p %y %l\n' -type f -exec cksum {} + 2>&1 | LC_ALL=C sort
)

clean_up() {
    cd /
    if [[ $(</proc/self/mounts) == *"/${scratch##*/}/pool "* ]]; then
        sdfs unmount "$scratch/pool" || fusermount3 -uz "$scratch/pool"
    fi
    rm -rf --one-file-system "$scratch"
}

scratch=$(realpath "$(mktemp -d "${TMPDIR:-/var/tmp}/sdfs-demo.XXXXXX")")
trap clean_up EXIT
[[ $scratch != "${folder%/}"/* ]] ||
    die "$folder holds the demo's own scratch directory; set TMPDIR to a place outside it"
[[ -n $(find "$folder" -type f -size +0 -print -quit) ]] ||
    die "$folder holds no data to damage; name a folder with some files"
disks=(disk1 disk2 disk3 disk4 disk5 disk6)

say "Six directories stand in for six disks. The pool may lose one of them and two more sectors."
run cd "$scratch"
run mkdir "${disks[@]}" pool
run sdfs create --parity 1 "${disks[@]}"
run sdfs mount "${disks[@]}" pool

say "Copy the folder in."
run cp -a "$folder" pool/copy

# Aim at the largest file: the disk that holds its first bytes, and two more sectors of that stripe.
IFS= read -r -d '' largest < <(find pool/copy -type f -printf '%b %p\0' | sort -zrn)
mapfile -t aim < <(sdfs map --json "${largest#* }" | jq -r '.pieces[0] |
    .first_row, .shards[(.column + (0, 1, 2)) % .width].path')
((${#aim[@]} == 4)) || die "sdfs map did not locate ${largest#* }"
row=${aim[0]}
aim=("${aim[@]#"$scratch"/}")
run sdfs unmount pool

say "Wipe one disk, and overwrite two sectors of one stripe on two others."
run find "${aim[1]%%/*}" -mindepth 1 -delete
for shard in "${aim[@]:2}"; do
    run dd if=/dev/urandom of="$shard" bs=4096 seek="$row" count=1 conv=notrunc status=none
done

say "The pool still mounts. Read-only, so that reading does not repair the sectors yet."
run sdfs mount -o ro "${disks[@]}" pool
expect 1 sdfs status pool
compare
run sdfs unmount pool

say "Repair rebuilds the disk and the sectors. Exit code 1 means that damage was repaired."
expect 1 sdfs-scrub repair "${disks[@]}"

say "The pool is healthy again."
run sdfs mount "${disks[@]}" pool
run sdfs-scrub check pool
run sdfs status pool
compare

say "Clean up."
run sdfs unmount pool
run cd /
run rm -r "$scratch"
