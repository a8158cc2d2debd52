#!/usr/bin/env bash
# build.sh: installs the packages that are missing and builds into build/.
#
#   tools/build.sh programs   sdfs and sdfs-scrub, and what the demo needs
#   tools/build.sh tests      everything, and what tests/run.sh needs
#   tools/build.sh ci         the same, with the linters, sanitizers and cross compiler
set -euo pipefail
cd "$(dirname "$0")/.."

for_programs=(gcc libc6-dev meson ninja-build pkgconf fuse3 libfuse3-dev libgf-complete-dev
    libjansson-dev libmount-dev libsqlite3-dev libxxhash-dev scdoc jq)
for_tests=(libcmocka-dev libisal-dev bats procps acl attr e2fsprogs fio rsync sqlite3 systemd
    xxhash xz-utils xfsprogs btrfs-progs)
for_ci=(git clang clang-format clang-tidy libclang-rt-dev shellcheck qemu-user
    gcc-aarch64-linux-gnu libc6-dev-arm64-cross)

as_root() {
    if ((EUID == 0)); then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo "$@"
    else
        echo "$0: this needs root, and there is no sudo. As root, run: $*" >&2
        return 1
    fi
}

install_missing() {
    local package missing=()
    for package; do
        if ! dpkg-query -Wf '${db:Status-Status}\n' "$package" 2>/dev/null | grep -x installed \
            >/dev/null; then
            missing+=("$package")
        fi
    done
    ((${#missing[@]} > 0)) || return 0
    echo "Installing ${missing[*]}"
    # One broken source among several fails the update, yet may not matter to the install.
    as_root apt-get update -qq || true
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# Installing Debian's prometheus would start a server, so only this one program is unpacked.
unpack_promtool() (
    if command -v promtool >/dev/null || [[ -x build/bin/promtool ]]; then
        return
    fi
    mkdir -p build/bin
    cd build/bin
    apt-get download -qq -o APT::Sandbox::User=root prometheus 2>/dev/null || {
        as_root apt-get update -qq || true
        apt-get download -qq -o APT::Sandbox::User=root prometheus
    }
    dpkg-deb --fsys-tarfile prometheus_*.deb | tar -x --strip-components=3 ./usr/bin/promtool
    rm prometheus_*.deb
)

case ${1:-} in
programs) packages=("${for_programs[@]}") targets=(tools/sdfs tools/sdfs-scrub) ;;
tests) packages=("${for_programs[@]}" "${for_tests[@]}") targets=(all) ;;
ci) packages=("${for_programs[@]}" "${for_tests[@]}" "${for_ci[@]}") targets=(all) ;;
*)
    echo "usage: $0 programs|tests|ci" >&2
    exit 2
    ;;
esac

if command -v apt-get >/dev/null; then
    install_missing "${packages[@]}"
    [[ $1 == programs ]] || unpack_promtool
else
    [[ $1 == programs ]] || packages+=(prometheus)
    echo "There is no apt-get here, so nothing is installed for you. You need your" \
        "distribution's equivalents of these Debian packages: ${packages[*]}" >&2
fi

# Configured anew each time, as a library may have been installed since the last.
options=()
[[ $1 == programs ]] || options+=(-Dtests=enabled)
[[ ! -f build/build.ninja ]] || options+=(--reconfigure)
echo "Building in $PWD/build"
if ! output=$(meson setup "${options[@]}" build 2>&1 && ninja -C build "${targets[@]}" 2>&1); then
    printf '%s\n' "$output" >&2
    exit 1
fi
