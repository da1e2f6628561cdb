#!/bin/bash
# Bad input to mkfs, mount and fsck is refused, naming device and cause, with nothing written.
#
# machine: --pm 32M --pm 32M --disk 16M --disk 16M --disk 16M --disk 8M

. "${0%/*}/lib.sh"

pm=/dev/pmem0 other_pm=/dev/pmem1 disk=/dev/vdb other_disk=/dev/vdc spare=/dev/vdd tiny=/dev/vde

# The sectors written to each disk. No counter sees stores to PM, but mkfs and the module both
# change the superblock before anything else.
digest() {
	local device counts

	for device in $disk $spare; do
		read -ra counts <"/sys/block/${device##*/}/stat"
		echo "${counts[6]}"
	done
	dd if=$pm bs=16K count=1 iflag=direct status=none | cksum
}

# refused REGEX COMMAND...
refused() {
	local before
	before=$(digest)

	expect_error "$@"
	expect_eq "$(digest)" "$before" "the devices after '${*:2}'"
}

# Both the helper and the kernel, which mount -i calls directly, must refuse.
# mount_refused HELPER_REGEX KERNEL_REGEX OPTIONS
mount_refused() {
	local before message
	before=$(digest)

	expect_error "$1" mount -t tpfs -o "$3" $pm /mnt
	dmesg --clear
	if message=$(mount -i -w -t tpfs -o "$3" $pm /mnt 2>&1); then
		fail "the kernel accepted -o $3"
	fi
	expect_match "$message $(dmesg)" "$2" "the kernel's message for -o $3"
	expect_eq "$(digest)" "$before" "the devices after mount -o $3"
}

# set_features OFFSET BITS: store a feature word in both superblocks, with valid checksums.
set_features() {
	python3 - $pm "$@" <<-'END'
		import os, sys
		device = os.open(sys.argv[1], os.O_RDWR | os.O_SYNC)
		offset, bits = int(sys.argv[2]), int(sys.argv[3], 0)
		for base in 0, os.lseek(device, -4096, os.SEEK_END):
		    block = bytearray(os.pread(device, 1280, base))
		    block[offset:offset + 8] = bits.to_bytes(8, "little")
		    crc = 0xFFFFFFFF
		    for byte in block:
		        crc ^= byte
		        for _ in range(8):
		            crc = crc >> 1 ^ (crc & 1) * 0x82F63B78
		    os.pwrite(device, block + crc.to_bytes(4, "little"), base)
	END
}

copy_label() {
	dd if="$1" of="$2" bs=4096 count=1 iflag=direct oflag=direct status=none
}

step "mkfs: unfit devices"
refused "$disk: does not support DAX" mkfs.tpfs -f $disk
refused "$tiny: is too small" mkfs.tpfs -f $pm $disk $tiny
refused "$disk: is named twice" mkfs.tpfs $pm $disk $disk:2
refused "$disk:9: bad tier" mkfs.tpfs $pm $disk:9
refused "/dev/null: is not a block device" mkfs.tpfs $pm /dev/null
printf '\x55\xaa' | dd of=$spare bs=1 seek=510 conv=fsync status=none
refused "$spare: holds a DOS partition table" mkfs.tpfs $pm $spare

step "mkfs: devices in use"
dmsetup create --noudevsync holder --table "0 2048 linear $disk 0"
refused "$disk: is in use by /dev/dm-0" mkfs.tpfs -f $pm $disk
dmsetup remove --noudevsync holder
mkfs.ext4 -qF $disk
refused "$disk: holds an ext4" mkfs.tpfs $pm $disk
mount -o ro $disk /mnt
refused "$disk: is mounted on /mnt" mkfs.tpfs -f $pm $disk
umount /mnt
refused "$pm: holds no TPFS superblock" mount -t tpfs $pm /mnt
refused "$disk: does not support DAX" mount -t tpfs $disk /mnt

step "mkfs -f leaves no signature behind"
mkfs.tpfs -qf $pm $disk
expect_eq "$(wipefs --noheadings --output TYPE $disk)" PMBR "signatures"
mkfs.tpfs -q $other_pm $other_disk
refused "$pm: holds a TPFS volume" mkfs.tpfs $pm

step "a mounted volume"
mount -t tpfs -o ro $pm /mnt
refused "$pm: is mounted on /mnt" mkfs.tpfs -f $pm
refused "$disk: is in use" mkfs.tpfs -f $other_pm $disk
refused "$pm: is mounted on /mnt" fsck.tpfs -y $pm
refused "$pm: is already mounted on /mnt" mount.tpfs -o ro $pm /mnt
umount /mnt

step "mount: options"
mount_refused "bogus" "bogus" "disk=$disk,bogus"
mount_refused "max_utilization must be a number from 1 to 95" "from 1 to 95" "disk=$disk,max_utilization=99"
mount_refused "must be read-only" "must be read-only" "disk=$disk,norecovery"

step "mount: feature bits"
set_features 32 0x41
mount_refused "$pm: uses unknown incompatible features 0x40" "$pm: uses unknown" "disk=$disk"
set_features 32 1
set_features 24 0x80
mount_refused "$pm: uses unknown features 0x80 that allow only" "allow only reading" "disk=$disk"
mount -t tpfs -o ro $pm /mnt
umount /mnt
set_features 24 0

step "mount: wrong disks"
refused "$disk: is a disk of a TPFS volume" mount -t tpfs $disk /mnt
mount_refused "$other_disk: belongs to another volume" "$other_disk: belongs to another" "disk=$other_disk"
mount_refused "$spare: holds no TPFS disk label" "$spare: holds no TPFS disk label" "disk=$spare"
copy_label $disk $spare
refused "doubled: $disk and $spare" mount -t tpfs $pm /mnt
mount_refused "doubled: $disk and $spare" "$spare: is doubled" "disk=$disk,disk=$spare"

mount -t tpfs -o disk=$disk $pm /mnt
umount /mnt
mount_refused "$spare: is stale" "$spare: is stale" "disk=$spare"
dd if=/dev/zero of=$disk bs=4096 count=1 oflag=direct status=none
refused "$spare: is stale" mount -t tpfs $pm /mnt
dd if=/dev/zero of=$spare bs=4096 count=1 oflag=direct status=none
mount_refused "$pm: disk 1 .* is missing" "$pm: disk .* is missing" rw
expect_status 4 fsck.tpfs -n $pm
mount -t tpfs -o degraded,ro $pm /mnt
expect_match "$(tpfs status /mnt)" "disk 1 .* missing" "status"
umount /mnt
