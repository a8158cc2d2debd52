#!/usr/bin/env bash
# lint.sh: checks all C and all shell. It needs the build that "tools/build.sh ci" makes.
set -euo pipefail
cd "$(dirname "$0")/.."

files() {
    git ls-files -z --cached --others --exclude-standard -- "$@"
}

echo "== clang-format"
files '*.c' '*.h' | xargs -0 clang-format --dry-run -Werror

echo "== shellcheck"
files '*.sh' '*.bash' '*.bats' .ci/run | xargs -0 shellcheck --external-sources --source-path=SCRIPTDIR

echo "== direction of includes"
.ci/check-includes.sh

echo "== clang-tidy"
files '*.c' | xargs -0 -n 4 -P "$(nproc)" clang-tidy -p build --quiet 2>&1 |
    sed '/^[0-9]* warnings\? generated\.$/d'
