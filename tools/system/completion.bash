# Completion for sdfs, sdfs-scrub and sdfs-code. Commands and options are read from --help.
# shellcheck shell=bash

_sdfs_words() {
    local program=$1 word=$2 previous=$3 command=${COMP_WORDS[1]}
    if ((COMP_CWORD == 1)); then
        echo --help --version
        "$program" --help | sed -n '/^Commands:/,/^$/s/^  \([a-z]*\) .*/\1/p'
    elif [[ $previous == --code ]]; then
        echo gf8 ring
    elif [[ $previous == --parity ]]; then
        echo 1 2 3
    elif [[ $previous == -o ]]; then
        local before=${word%"${word##*,}"} option
        for option in $("$program" mount --help | sed -n 's/^      \([a-z_]\+=\?\).*/\1/p'); do
            [[ $before == *[^[:alnum:]_,-]* ]] || echo "$before$option"
        done
    elif [[ $word == -* ]]; then
        echo --help
        "$program" "$command" --help | grep -o -e '--[a-z][a-z-]*' -e '^  -[a-z] '
    fi
}

# With no word to offer, bash completes a path.
_sdfs() {
    mapfile -t COMPREPLY < <(compgen -W "$(_sdfs_words "$@" 2>/dev/null)" -- "$2" | sort -u)
    if [[ $3 == -o ]]; then
        compopt -o nospace 2>/dev/null || true
    fi
}

complete -o default -F _sdfs sdfs sdfs-scrub sdfs-code
