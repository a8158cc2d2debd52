#!/usr/bin/env bats
# sdfs-code.bats: tests the command line of sdfs-code, which must be on PATH.

bats_require_minimum_version 1.5.0

# refused TEXT ARGUMENT...: sdfs-code rejects the arguments, with a message that contains TEXT.
refused() {
    local expected=$1
    shift
    run -2 --separate-stderr timeout 10 sdfs-code "$@"
    [ -z "$output" ]
    # shellcheck disable=SC2154 # run sets stderr
    [[ $stderr == *"$expected"* ]]
}

@test "matrix prints the paper's five matrices exactly" {
    local table=$BATS_TEST_DIRNAME/paper-matrices.txt
    [ "$(grep -c '^-n' "$table")" = 5 ]
    grep '^-n' "$table" | while read -r -a arguments; do
        printf '\n%s\n' "${arguments[*]}"
        sdfs-code matrix "${arguments[@]}"
    done | diff - <(grep -v '^#' "$table")
}

@test "matrix writes given coefficients as powers" {
    run -0 sdfs-code matrix -n 2 -m 1 -s 1 -r 2 -w 4 --coefficients 3,9
    [ "$output" = $'1 a^4 0 0\n0 0 a^8 a^12\n1 a^14 a^13 a^12' ]
    refused "not a power" matrix -n 3 -m 1 -s 1 -r 2 -p 17 --coefficients 3,2
}

@test "matrix prints check A before B when m is 3" {
    run -0 sdfs-code matrix -n 5 -m 3 -r 1 -w 8
    [ "${lines[3]}" = "1 a^3 a^6 a^9 a^12" ]
    [ "${lines[4]}" = "1 a^254 a^253 a^252 a^251" ]
}

@test "verify accepts the paper's largest example" {
    run -0 sdfs-code verify -n 5 -m 2 -r 51 -w 8 --json
    [ "$output" = '{"sd": true, "patterns": 116280, "counterexample": null}' ]
}

@test "verify gives a counterexample one row past the order" {
    run -1 sdfs-code verify -n 4 -m 2 -r 4 -w 4 --json
    [ "$output" = '{"sd": false, "patterns": 168, "counterexample": {"disks": [1, 2], "sectors": [[0, 3], [3, 0]]}}' ]
    run -1 sdfs-code verify -n 4 -m 2 -r 4 -w 4
    [[ $output == "not SD"*"disks: 1 2"*"(0, 3) (3, 0)" ]]
}

@test "verify builds the code on the element that -a gives" {
    run -0 sdfs-code verify -n 5 -m 1 -r 17 -w 8 -a 8
    run -1 sdfs-code verify -n 5 -m 1 -r 18 -w 8 -a 8
}

@test "a job too large is refused with its pattern count, unless forced" {
    local code=(-n 40 -m 4 -r 1000 -w 8)
    refused "59219074980000 patterns" verify "${code[@]}"
    refused "--force" search "${code[@]}"
    run -1 timeout 10 sdfs-code verify --force "${code[@]}" --coefficients 1,1,1,1,1,1
}

@test "a long job shows progress on standard error, with no bar off a terminal" {
    run -124 --separate-stderr timeout 2 sdfs-code verify -n 40 -m 4 -r 1000 -w 16 --force
    [ -z "$output" ]
    [[ $stderr == *"% of 59219074980000 patterns done" && $stderr != *$'\r'* ]]
}

@test "search gives the same result for the same seed, and what it finds passes verify" {
    local shape=(-n 5 -m 1 -s 3 -w 8)
    local form='^\{"rows": ([0-9]+), "coefficients": \[([0-9, ]+)\], "tested": [1-9][0-9]*, "pruned": [1-9][0-9]*\}$'
    run -0 sdfs-code search "${shape[@]}" -r 20 --tries 300 --seed 9 --json
    [ "$output" = "$(sdfs-code search "${shape[@]}" -r 20 --tries 300 --seed 9 --json)" ]
    [ "$output" != "$(sdfs-code search "${shape[@]}" -r 20 --tries 300 --seed 10 --json)" ]
    [[ $output =~ $form ]]
    sdfs-code verify "${shape[@]}" -r "${BASH_REMATCH[1]}" --coefficients "${BASH_REMATCH[2]// /}"
}

@test "search says when it finds nothing" {
    run -1 sdfs-code search -n 20 -m 2 -r 3 -w 4 --tries 5
    [[ $output == *"rows: 0"* && $output == *"saved by shortening: 10"* ]]
}

@test "wrong usage exits 2 and says what to change" {
    refused "give a command"
    refused "unknown command" prove -n 4 -m 1 -r 2 -w 8
    refused "unexpected argument" verify 4
    refused "--help" verify --colour
    refused "required" verify -n 4 -w 8
    refused "decimal number" verify -n 4x -m 1 -r 2 -w 8
    refused "decimal number" verify -n -4 -m 1 -r 2 -w 8
    refused "decimal number" verify -n 4294967300 -m 1 -r 2 -w 8
    refused "exactly one" verify -n 4 -m 1 -r 2 -w 8 -p 17
    refused "prime" verify -n 4 -m 1 -r 2 -p 15
    refused "needs coefficients" verify -n 4 -m 1 -s 3 -r 2 -w 8
    refused "m + s = 3" verify -n 4 -m 1 -r 2 -w 8 --coefficients 1,2
    refused "decimal number" verify -n 4 -m 1 -r 2 -w 8 --coefficients 1,,2
    refused "fit in w bits" verify -n 4 -m 1 -r 2 -w 4 --coefficients 1,2,16
    refused "search only" verify -n 4 -m 1 -r 2 -w 8 --seed 1
}

@test "a full disk under standard output is an error" {
    run -2 sh -c 'sdfs-code matrix -n 5 -m 1 -r 3 -w 4 >/dev/full'
    [[ $output == *"cannot write"* ]]
}

@test "the examples in the help work" {
    run -0 sdfs-code --version
    [[ $output == "sdfs-code "[0-9]* ]]
    run -0 sdfs-code verify --help
    [ "$(grep -c '^  sdfs-code ' <<<"$output")" = 3 ]
    grep '^  sdfs-code ' <<<"$output" | sh -e
}
