# shellcheck shell=bash
# Paths, messages and locks for every script.

set -euo pipefail
shopt -s inherit_errexit

CHECKOUT=$(realpath "$(dirname "${BASH_SOURCE[0]}")/../..")
CACHE=$(realpath -m "${TPFS_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/tpfs}")
export CHECKOUT CACHE

# Debian keeps mke2fs and chroot off an ordinary user's PATH.
PATH=$PATH:/usr/sbin:/sbin

say() {
	printf '%s\n' "$*" >&2
}

die() {
	say "${0##*/}: $*"
	exit 1
}

as_root() {
	if ((EUID == 0)); then
		"$@"
	else
		sudo --preserve-env=http_proxy,https_proxy "$@"
	fi
}

# Print the words of list files, one a line, without their comments.
words_in() {
	sed 's/#.*//' "$@" | grep --only-matching '[^[:space:]]\+'
}

# with_lock FILE WHAT COMMAND...
# Run COMMAND while no other process holds FILE.
with_lock() {
	local file=$1 what=$2
	shift 2

	mkdir -p "${file%/*}"
	{
		if ! flock --nonblock 9; then
			say "Waiting for another run to finish with $what"
			flock 9
		fi
		# A daemon that COMMAND leaves behind must not keep the lock.
		"$@" 9>&-
	} 9>"$file"
}
