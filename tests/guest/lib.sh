# shellcheck shell=bash
# What every shell case sources. Any command that fails ends the case, and says where.

set -Eeuo pipefail
shopt -s inherit_errexit
trap 'echo "FAIL: ${BASH_SOURCE[0]##*/}:$LINENO: status $? from: $BASH_COMMAND" >&2' ERR

# fail MESSAGE
fail() {
	local frame=1

	# Blame the case's line, not the helper's.
	while [[ ${BASH_SOURCE[frame]} == "${BASH_SOURCE[0]}" ]]; do
		frame=$((frame + 1))
	done
	echo "FAIL: ${BASH_SOURCE[frame]##*/}:${BASH_LINENO[frame - 1]}: $*" >&2
	exit 1
}

# step TITLE
step() {
	echo "-- $*"
}

# expect_eq ACTUAL EXPECTED WHAT
expect_eq() {
	[[ $1 == "$2" ]] || fail "$3: got '$1', expected '$2'"
}

# expect_match ACTUAL REGEX WHAT
expect_match() {
	[[ $1 =~ $2 ]] || fail "$3: got '$1', expected a match for '$2'"
}

# expect_status STATUS COMMAND...
expect_status() {
	local status=0

	"${@:2}" || status=$?
	expect_eq "$status" "$1" "exit status of '${*:2}'"
}

# expect_error REGEX COMMAND...
# COMMAND must fail, and say why on its standard error.
expect_error() {
	local message

	if message=$("${@:2}" 2>&1 >/dev/null); then
		fail "'${*:2}' succeeded"
	fi
	expect_match "$message" "$1" "message of '${*:2}'"
}

# expect_kernel_log REGEX
expect_kernel_log() {
	[[ $(dmesg) =~ $1 ]] || fail "the kernel log has no match for '$1'"
}

# wait_until SECONDS COMMAND...
wait_until() {
	local deadline=$((SECONDS + $1))

	until "${@:2}"; do
		((SECONDS < deadline)) || fail "'${*:2}' still fails after $1 s"
		sleep 0.2
	done
}

as_nobody() {
	setpriv --reuid=65534 --regid=65534 --clear-groups "$@"
}

# run_fsx FILE STOP_FILE
# Check reads, writes, mappings and holes against each other, until STOP_FILE exists.
run_fsx() {
	local seed=0 settings=/tmp/${1##*/}.toml

	cat >"$settings" <<-END
		flen = 6291456
		[opsize]
		max = 262144
		[weights]
		close_open = 0.2
		fsync = 0.5
		posix_fallocate = 0.3
		punch_hole = 0.3
		posix_fadvise = 0.3
		sendfile = 0.3
		copy_file_range = 0.3
	END
	until [[ -e $2 ]]; do
		fsx -f "$settings" -N 300 -S $((++seed)) -P /tmp "$1" >/dev/null
	done
	echo "fsx: $((seed * 300)) operations"
}
