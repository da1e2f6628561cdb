#!/bin/bash
# The guest is the machine that was asked for, and a power cut loses only what it should.
#
# machine: --ram 512M --pm 32M --pm 64M --disk 64M --disk 32M:sata
# boot before_cut: --cpus 1
# boot after_cut: --cpus 4 --append runner.marker=1

. "${0%/*}/lib.sh"

# store DEVICE BLOCK TEXT [DD_OPERAND...]
store() {
	printf '%-4096s' "$3" | dd of="$1" bs=4096 seek="$2" iflag=fullblock status=none "${@:4}"
}

# load DEVICE BLOCK
load() {
	dd if="$1" bs=4096 skip="$2" count=1 status=none | tr -d ' \0'
}

before_cut() {
	step "hardware"
	expect_eq "$(nproc)" 1 "CPUs"
	expect_eq "$(blockdev --getsize64 /dev/pmem{0,1} /dev/vd{b,c} | numfmt --to=iec | xargs)" \
		"32M 64M 64M 32M" "device sizes"
	expect_eq "$(cat /sys/block/pmem{0,1}/queue/dax | xargs)" "1 1" "DAX support"

	step "module and tools"
	rmmod tpfs
	insmod /opt/tpfs/tpfs.ko
	expect_error "File exists" insmod /opt/tpfs/tpfs.ko
	hash tpfs {mkfs,fsck,mount}.tpfs fsx pjdfstest fio db_bench sqlite3 stress-ng
	test -x /sbin/mount.tpfs

	step "writes"
	store /dev/pmem1 0 in-pm oflag=direct
	store /dev/vdb 0 flushed conv=fsync
	echo shared >/share/note
	# The last close of a block device would write its cache back.
	exec 3</dev/vdb
	store /dev/vdb 1 only-cached
	sleep infinity <&3 &
}

after_cut() {
	expect_eq "$(nproc)" 4 "CPUs"
	expect_match "$(</proc/cmdline)" "runner.marker=1" "kernel command line"
	expect_eq "$(load /dev/pmem1 0)" in-pm "PM"
	expect_eq "$(load /dev/vdb 0)" flushed "the flushed block"
	expect_eq "$(load /dev/vdb 1)" "" "the block that was only cached"
	expect_eq "$(</share/note)" shared "/share"
}

"$1"
