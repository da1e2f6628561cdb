#!/bin/bash
# Twenty rounds of insmod, mount, work, umount and rmmod leak nothing.
#
# machine: --ram 512M --pm 16M --disk 128M --append kmemleak=on

. "${0%/*}/lib.sh"

work() {
	mkdir /mnt/dir
	dd if=/dev/zero of=/mnt/dir/cached bs=5M count=1 status=none
	dd if=/dev/zero of=/mnt/dir/demoted bs=48K count=250 status=none
	dd if=/dev/zero of=/mnt/dir/demoted bs=100 count=1 conv=notrunc status=none
	ln -s dir/cached /mnt/link
	setfacl -m u:7:r /mnt/link
	cp /bin/true /mnt/true
	/mnt/true
	rm -rf /mnt/old /mnt/link /mnt/true
	mv /mnt/dir /mnt/old
}

mkfs.tpfs -q /dev/pmem0 /dev/vdb
rmmod tpfs
for _ in {1..20}; do
	insmod /opt/tpfs/tpfs.ko
	mount -t tpfs /dev/pmem0 /mnt
	work
	umount /mnt
	rmmod tpfs
done

step "nothing is left behind"
expect_status 1 pgrep ^tpfs
expect_status 1 test -e /sys/fs/tpfs
expect_status 1 grep -q tpfs /proc/filesystems /proc/slabinfo
find-leaks true

step "the devices are free, and mounting loads the module"
fsck.tpfs -n /dev/pmem0
mount -t tpfs /dev/pmem0 /mnt
expect_eq "$(stat -c %s /mnt/old/cached)" 5242880 "size"
