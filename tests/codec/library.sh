#!/bin/sh
# Usage: library.sh EXAMPLE LIBRARY HEADER
# Checks that the example works, and that the shared library exports exactly what its header
# declares.
set -eu

recovered=$("$1")
test "$recovered" = "recovered row 0 of disk 0
recovered row 0 of disk 1
recovered row 1 of disk 1
recovered row 1 of disk 3
recovered row 2 of disk 1"

exported=$(nm -D --defined-only "$2" | awk '$3 !~ /^_/ { print $3 }' | sort)
declared=$(grep -o 'sd_[a-z_]*(' "$3" | tr -d '(' | sort -u)
echo "exported: $exported"
test "$exported" = "$declared"
