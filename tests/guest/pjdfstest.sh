#!/bin/bash
# pjdfstest finds no departure from POSIX.
#
# machine: --pm 32M --disk 256M

. "${0%/*}/lib.sh"

cat >/tmp/pjdfstest.toml <<END
[features]
posix_fallocate = {}
utime_now = {}
utimensat = {}
rename_ctime = {}
secondary_fs = "/dev/shm"

[settings]
# Longer than a tick of the clock that stamps files.
naptime = 0.02
allow_remount = true

[dummy_auth]
entries = [["nobody", "nogroup"], ["fsgqa", "fsgqa"], ["fsgqa2", "fsgqa2"]]
END

mkfs.tpfs -q /dev/pmem0 /dev/vdb
mount -t tpfs /dev/pmem0 /mnt
pjdfstest -c /tmp/pjdfstest.toml -p /mnt >/tmp/log || {
	grep -v 'ok$' /tmp/log
	fail "pjdfstest failed"
}
tail -n 1 /tmp/log
expect_match "$(tail -n 1 /tmp/log)" " 0 failed, .* [1-9][0-9][0-9] passed" "summary"
umount /mnt
fsck.tpfs -n /dev/pmem0
