#!/usr/bin/env bash
# isolate.sh COMMAND...: runs the command in a mount namespace of its own, where that is allowed.
#
# A new namespace holds a copy of every mount, which keeps a pool in use after it is unmounted.
# Some tests make namespaces, so tests that run side by side must not see each other's pools.
set -euo pipefail

if [[ ${1:-} != --inside ]]; then
    unshare --mount true 2>/dev/null || exec "$@"
    exec unshare --mount --propagation private "$0" --inside "$@"
fi
shift
# For the same reason, let go of the copies of pools and test drives that were mounted already.
mounts_of_other_tests() {
    findmnt --raw --noheadings --types fuse.sdfs,fuse.sdfs-drive --output TARGET || true
    findmnt --raw --noheadings --types ext4,xfs,btrfs --output TARGET | grep '/sdfs-test\.[^/]*/'
}
while read -r point; do
    printf -v point %b "$point"
    [[ $PWD/ == "$point"/* ]] || umount --no-canonicalize --lazy "$point" 2>/dev/null || true
done < <(mounts_of_other_tests)
exec "$@"
