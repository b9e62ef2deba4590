#!/bin/bash
# run.sh PROGRAM [-FLAG...]   runs one fuzz target, and prints how many inputs it took
# run.sh PROGRAM FILE         runs it on one input
set -euo pipefail
program=$1
shift

FUZZ_SCRATCH=$(mktemp -d -p "$([ -w /dev/shm ] && echo /dev/shm)" stagefs-fuzz.XXXXXX)
trap 'chmod -R u+rwX "$FUZZ_SCRATCH"; rm -rf "$FUZZ_SCRATCH"' EXIT
export FUZZ_SCRATCH FUZZ_CORPUS=${FUZZ_CORPUS:-$FUZZ_SCRATCH/corpus} G_SLICE=always-malloc
export UBSAN_OPTIONS=print_stacktrace=1
mkdir -p "$FUZZ_CORPUS"
[ -f "${1:-}" ] || set -- "$@" -close_fd_mask=2 "$FUZZ_CORPUS"

# Older sanitizer runtimes crash at random where the kernel randomises addresses widely.
fixed_addresses=(setarch --addr-no-randomize)
"${fixed_addresses[@]}" true 2>/dev/null || fixed_addresses=()

if ! "${fixed_addresses[@]}" "$program" -timeout=120 -handle_xfsz=0 -artifact_prefix="$program-" "$@" 2>"$program.log"; then
	tail -n 80 "$program.log"
	exit 1
fi
awk -v name="${program##*/}" '$2 == "DONE" { edges = $4 }
	$1 == "Done" { print name ": " $2 " executions in " $5 " s, " edges " edges covered, no fault" }' "$program.log"
