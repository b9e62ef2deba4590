# Bash completion for the three stagefs programs. Each is asked what it takes, so nothing is listed here.
# shellcheck shell=bash

_stagefs() {
	mapfile -t COMPREPLY < <("${1/#\~/$HOME}" --complete "${COMP_WORDS[@]:1:COMP_CWORD}" 2>/dev/null)
}

_stagefs_server() {
	local help words=
	help=$("${1/#\~/$HOME}" --help 2>/dev/null)
	if [[ $2 == -* ]]; then
		words=$(grep -oE -- '--[a-z][a-z-]*' <<<"$help" | sort -u)
	elif [[ $1 == *pump && $COMP_CWORD == 1 ]]; then
		words=$(sed -nE '/^Commands:/,/^$/s/^  ([a-z]+).*/\1/p' <<<"$help")
	fi
	mapfile -t COMPREPLY < <(compgen -W "$words" -- "$2")
}

complete -o default -F _stagefs stagefs
complete -o default -F _stagefs_server stagefs-pump stagefs-surrogate
