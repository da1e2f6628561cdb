#!/bin/bash
# Under each range lock, readers never see a torn write, and appends neither overlap nor vanish.
#
# machine: --cpus 4 --pm 32M --disk 256M

. "${0%/*}/lib.sh"

gcc -O1 -Wall -Werror -pthread -o /tmp/shared_file "${0%/*}/programs/shared_file.c"
mkfs.tpfs -q /dev/pmem0 /dev/vdb

for lock in atomic interval inode; do
	step "range_lock=$lock"
	# The movers demote all the time, so the writes meet migration and the journal too.
	mount -t tpfs -o "range_lock=$lock,max_utilization=1,idle_seconds=0,checkpoint_seconds=1" \
		/dev/pmem0 /mnt
	for load in append extend torn; do
		/tmp/shared_file $load /mnt/$load
	done
	for counter in logs_cleaned migrated_group_blocks; do
		(($(</sys/fs/tpfs/pmem0/stats/$counter) > 0)) || fail "$counter is 0"
	done
	before=$(cat /mnt/* | md5sum)
	umount /mnt

	mount -t tpfs -o ro /dev/pmem0 /mnt
	expect_eq "$(cat /mnt/* | md5sum)" "$before" "contents after replay"
	umount /mnt
done
fsck.tpfs -n /dev/pmem0
