#!/bin/sh
# Checks the NEON kernel, under qemu-user, against the answers of the native gf-complete path.
# Exits 77 (skipped) without gcc-aarch64-linux-gnu and qemu-user.
set -eu

for tool in aarch64-linux-gnu-gcc qemu-aarch64; do
    if ! command -v "$tool" >/dev/null; then
        echo "skipped: $tool is not installed"
        exit 77
    fi
done

cd "$(dirname "$0")/../.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

build() {
    compiler=$1
    shift
    "$compiler" -std=c17 -D_GNU_SOURCE -Wall -Wextra -Wconversion -Werror -I. \
        tests/codec/kernel_answers.c codec/kernel.c "$@"
}
build cc -O0 codec/field.c codec/kernels/*.c -lgf_complete -pthread -o "$work/native"
build aarch64-linux-gnu-gcc -O2 -static -DKERNEL='"neon"' codec/kernels/neon.c \
    codec/kernels/portable.c -o "$work/neon"

"$work/native" >"$work/expected"
qemu-aarch64 "$work/neon" >"$work/actual"
test -s "$work/expected"
cmp "$work/expected" "$work/actual"
echo "NEON agrees with the portable path on $(wc -l <"$work/actual") jobs"
