# shellcheck shell=bash
# The cache: directories that are named after their inputs and made once.
#
# Each kind of entry has two functions. NAME_dir prints where the entry belongs and
# makes nothing; need_NAME makes it, and what it depends on, unless it is there.

# entry_dir NAME < INPUTS
entry_dir() {
	echo "$CACHE/$1-$(sha256sum | cut -c1-12)"
}

is_made() {
	[[ -e $1.done ]]
}

# make_entry DIR WHAT RECIPE [ARGUMENT...]
# Fill DIR by running `RECIPE DIR ARGUMENT...`. Only a recipe that succeeded marks its
# entry as made, so a recipe must cope with what an interrupted run left in DIR.
make_entry() {
	with_lock "$1.lock" "$2" make_locked_entry "$@"
}

make_locked_entry() {
	local dir=$1 what=$2 recipe=$3
	shift 3

	is_made "$dir" && return
	mkdir -p "$dir"
	run_step "Preparing $what" "$dir.log" "$recipe" "$dir" "$@"
	touch "$dir.done"
}

# run_step TITLE LOG COMMAND...
# Run a long command with its output in LOG, showing progress and explaining a failure.
run_step() {
	local title=$1 log=$2 start=$SECONDS status
	shift 2

	say "$title (log: $log)"
	# Testing the pipeline's status would switch off `set -e` inside COMMAND.
	set +e
	(
		set -e
		"$@"
	) </dev/null 2>&1 | tee "$log" | show_progress
	status=${PIPESTATUS[0]}
	set -e

	if ((status != 0)); then
		tail -n 30 "$log" >&2
		die "${title,} failed; the whole log is $log"
	fi
	say "  done in $((SECONDS - start)) s"
}

# Sample standard input: in place on a terminal, now and then in a log.
show_progress() {
	local start=$SECONDS shown=$SECONDS line

	while read -r line; do
		if [[ -t 2 ]] && ((SECONDS > shown)); then
			printf '  %4d s  %.68s\e[K\r' $((SECONDS - start)) "$line" >&2
			shown=$SECONDS
		elif ((SECONDS >= shown + 30)); then
			printf '  %4d s  %.68s\n' $((SECONDS - start)) "$line" >&2
			shown=$SECONDS
		fi
	done
	[[ ! -t 2 ]] || printf '\e[K' >&2
}
