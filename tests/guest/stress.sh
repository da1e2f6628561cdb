#!/bin/bash
# stress-ng's file system stressors, over a small PM and little memory, upset neither kernel nor fsck.
#
# machine: --ram 768M --pm 32M --disk 2G
#
# The stressor sync-file takes 1 GiB of that disk, whatever size it is told.
# With --duration they go on for that long, beside fsx and with most of the memory taken away.

. "${0%/*}/lib.sh"

STRESSORS=(
	access acl aiol chattr chdir chmod chown copy-file dentry dir dirdeep dirmany fallocate fcntl
	fiemap filename flock fpunch fsize fstat getdent handle hdd io-uring iomix lease link lockf
	metamix mknod mmap msync open readahead rename seek sendfile symlink sync-file touch utime xattr
)
# So many at a time, so that they meet each other.
BATCH=6
# What the page cache, the inodes and the stressors are left with.
SPARE_MIB=160

duration=${DURATION:-0}

run_batches() {
	local first batch

	for ((first = 0; first < ${#STRESSORS[@]}; first += BATCH)); do
		batch=("${STRESSORS[@]:first:BATCH}")
		step "${batch[*]}"
		stress-ng --quiet --verify --temp-path /mnt --timeout $((duration > 0 ? 20 : 4)) \
			--all 1 --with "$(IFS=, && echo "${batch[*]}")" \
			--{copy-file,hdd,iomix,fallocate,fiemap,readahead}-bytes=128M \
			--mmap-file --{mmap,msync}-bytes=8M --dirdeep-inodes=200
	done
}

# Keeps the page cache too small for what passes through it.
stream() {
	until [[ -e /tmp/stop ]]; do
		dd if=/dev/zero of=/mnt/stream bs=1M count=$((SPARE_MIB + 40)) status=none
		sleep 5
	done
}

counter() {
	awk -v name="$1" '$1 ~ name { sum += $2 } END { print sum }' "$2"
}

run_under_pressure() {
	local start=$SECONDS fsx reclaimed

	# With no swap, this memory cannot be reclaimed.
	mkdir /tmp/ballast
	mount -t tmpfs -o size=100% none /tmp/ballast
	fallocate --length $(($(counter MemAvailable /proc/meminfo) / 1024 - SPARE_MIB))M /tmp/ballast/file

	run_fsx /mnt/fsx /tmp/stop &
	fsx=$!
	stream &
	while ((SECONDS - start < duration)); do
		run_batches
	done
	touch /tmp/stop
	wait $!
	wait $fsx

	reclaimed=$(counter 'pgsteal_(kswapd|direct)' /proc/vmstat)
	echo "$((SECONDS - start)) s; $reclaimed pages reclaimed"
	((reclaimed > 0)) || fail "memory was never short"
}

mkfs.tpfs -q /dev/pmem0 /dev/vdb
mount -t tpfs /dev/pmem0 /mnt
dmesg --clear
cd /mnt
if ((duration > 0)); then
	run_under_pressure
else
	run_batches
fi
cd /
umount /mnt
# stress-ng asks the VFS for a kind of lock that it no longer has.
expect_eq "$(dmesg --level emerg,alert,crit,err,warn | sed /LOCK_MAND/d)" "" "the kernel log"
fsck.tpfs -n /dev/pmem0
