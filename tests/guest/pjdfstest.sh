#!/bin/bash
# pjdfstest finds no departure from POSIX.
#
# machine: --pm 32M --disk 256M

. "${0%/*}/lib.sh"

# run_suite ALLOW_REMOUNT [PATTERN]
run_suite() {
	cat >/tmp/pjdfstest.toml <<-END
		[features]
		posix_fallocate = {}
		utime_now = {}
		utimensat = {}
		rename_ctime = {}
		secondary_fs = "/dev/shm"

		[settings]
		# Longer than a tick of the clock that stamps files.
		naptime = 0.02
		allow_remount = $1

		[dummy_auth]
		entries = [["nobody", "nogroup"], ["fsgqa", "fsgqa"], ["fsgqa2", "fsgqa2"]]
	END
	pjdfstest -c /tmp/pjdfstest.toml -p /mnt "${@:2}" >/tmp/log || {
		grep -v 'ok$' /tmp/log >&2
		fail "pjdfstest failed"
	}
	tail -n 1 /tmp/log
}

mkfs.tpfs -q /dev/pmem0 /dev/vdb
mount -t tpfs /dev/pmem0 /mnt
expect_match "$(run_suite false)" " 0 failed, .* [1-9][0-9][0-9] passed" "summary"
# Other cases leave deleted files open, which keeps any file system from going read-only.
expect_match "$(run_suite true erofs)" " 0 failed, 0 skipped, [1-9][0-9]* passed" "summary"
umount /mnt
fsck.tpfs -n /dev/pmem0
