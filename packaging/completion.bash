# shellcheck shell=bash
# Completion for nvheap and nvheap-fsck. Commands, flags and mount options are read from --help.

_nvheap_offer() {
    mapfile -t COMPREPLY < <(compgen -W "$1" -- "$2")
}

# usage: _nvheap_mount_options PROGRAM LIST. Readline replaces only what follows the last "=".
_nvheap_mount_options() {
    local options last=${2##*,} kept=${2%"${2##*[,=]}"}
    kept=${kept##*=}
    options=$("$1" mount --help 2>/dev/null |
        sed -nE 's/^ {6}([a-z_]+=?(, [a-z_]+)*).*/\1/p' | tr , ' ')
    if [[ $last == durability=* ]]; then
        options="disk pmem process" last=${last#*=}
    fi
    mapfile -t COMPREPLY < <(compgen -P "$kept" -W "$options" -- "$last")
    [[ ${COMPREPLY[*]} != *= ]] || compopt -o nospace 2>/dev/null
}

_nvheap() {
    local program=${1/#\~/$HOME} words command=()
    COMPREPLY=()
    read -ra words <<<"${COMP_LINE:0:COMP_POINT}"
    [[ ${COMP_LINE:COMP_POINT-1:1} != [[:space:]] ]] || words+=("")
    local current=${words[-1]} previous=${words[-2]}
    [[ $program == *fsck* || ${#words[@]} -eq 2 ]] || command=("${words[1]}")

    if [[ " ${words[*]:0:${#words[@]}-1} " == *" -- "* ]]; then
        return
    elif [[ ${command[*]} == mount && $previous =~ ^(-f?o|--options)$ ]]; then
        _nvheap_mount_options "$program" "$current"
    elif [[ $current == -* ]]; then
        _nvheap_offer "$("$program" "${command[@]}" --help 2>/dev/null |
            grep -oE '(^|[[ |])--?[A-Za-z][a-z-]*' | tr -d '[ |' | sort -u)" "$current"
    elif [[ $program != *fsck* && ${#words[@]} -eq 2 ]]; then
        _nvheap_offer "$("$program" --help 2>/dev/null | sed -nE 's/^  ([a-z]+) .*/\1/p')" "$current"
    elif [[ ${command[*]} == umount ]]; then
        mapfile -t COMPREPLY < <(findmnt -lno TARGET -t fuse.nvheap 2>/dev/null |
            while IFS= read -r point; do
                [[ $point != "$current"* ]] || printf '%q\n' "$point"
            done)
    fi
}

# Where it offers nothing, the shell offers file names.
complete -o default -F _nvheap nvheap nvheap-fsck
