#!/bin/bash
# fsx with mapped, direct and asynchronous I/O, and fio with verify, see nothing of data being
# forced between three tiers.
#
# machine: --pm 64M --disk 256M --disk 256M

. "${0%/*}/lib.sh"

duration=${DURATION:-30}

moved() {
	cat /sys/fs/tpfs/pmem0/stats/migrated_"$1"_blocks
}

# Half of the time even short writes count as large, so that many direct ones go to a disk.
swap_large_write() {
	local volume=/sys/fs/tpfs/pmem0

	if (($(<$volume/large_write) > 4096)); then
		echo 4K | tee $volume/{small,large}_write >/dev/null
	else
		echo 64K >$volume/small_write
		echo 128K >$volume/large_write
	fi
}

force_between_tiers() {
	local tier message

	until [[ -e /tmp/stop ]]; do
		for tier in 1 0 2 1 2 0; do
			# A file may be busy: a mover has it, or a mapped page is pinned.
			message=$(tpfs migrate --to $tier /mnt/{fsx*,fio.*} 2>&1) ||
				expect_match "$message" "busy|in use" "failure of a migration"
		done
		swap_large_write
	done
}

gcc -O1 -Wall -Werror -shared -fPIC -o /tmp/go_direct.so "${0%/*}/programs/go_direct.c"
mkfs.tpfs -q /dev/pmem0 /dev/vdb:1 /dev/vdc:2
# With these, the movers never rest and many writes go through the page cache.
mount -t tpfs -o max_utilization=25,idle_seconds=1,checkpoint_seconds=2,sync_threshold=64,large_write=128K \
	-o tier_utilization=1 /dev/pmem0 /mnt
truncate -s 8M /mnt/{fsx,fsx.direct,fio.psync,fio.mmap,fio.direct}

run_fsx /mnt/fsx /tmp/stop &
fsx=$!
WAYS=/tmp/ways LD_PRELOAD=/tmp/go_direct.so run_fsx /mnt/fsx.direct /tmp/stop &
direct_fsx=$!
force_between_tiers &
forcer=$!

fio --directory=/mnt --size=8M --rw=randwrite --bsrange=4K-256K --verify=crc32c --verify_fatal=1 \
	--verify_backlog=32 --verify_state_save=0 --time_based --runtime="$duration" --thread \
	--name=psync --filename=fio.psync --fsync=16 \
	--name=mmap --filename=fio.mmap --ioengine=mmap \
	--name=direct --filename=fio.direct --ioengine=libaio --iodepth=4 --direct=1 |
	grep -E 'err=|issued'
touch /tmp/stop
wait $fsx
wait $direct_fsx
wait $forcer

expect_eq "$(sort -u /tmp/ways | xargs)" "$(echo {aio,cached,direct,uring}-{read,write})" "ways taken"
for kind in requested fault group tier; do
	echo "$kind migration: $(moved $kind) blocks"
	(($(moved $kind) > 0)) || fail "no $kind migration happened"
done
umount /mnt
fsck.tpfs -n /dev/pmem0
