#!/bin/bash
# Other tools do not take a member for blank or for theirs, and mkfs takes only what mount takes.
#
# machine: --pm 32M --pm 32M --disk 320M --disk 32M

. "${0%/*}/lib.sh"

pm=/dev/pmem0 other_pm=/dev/pmem1 disk=/dev/vdb small=/dev/vdc

# is_guarded DEVICE
is_guarded() {
	expect_match "$(blkid --probe "$1")" 'PTTYPE="PMBR"' "what blkid finds on $1"
	expect_match "$(wipefs "$1")" PMBR "what wipefs finds on $1"
	expect_error "partition table" mkfs.xfs "$1"
	expect_error "partitioned|PMBR signature" pvcreate "$1"
}

# keeps_a_file PMEM
keeps_a_file() {
	mount -t tpfs "$1" /mnt
	echo kept >/mnt/file
	tpfs migrate --to 1 /mnt/file
	umount /mnt
	mount -t tpfs "$1" /mnt
	expect_eq "$(</mnt/file)" kept "contents"
	umount /mnt
}

# disk_refused DEVICE REGEX: by mkfs, by device add, and by mount when it holds a member's label.
disk_refused() {
	expect_error "$1: $2" mkfs.tpfs -f $pm "$1"
	mkfs.tpfs -qf $pm $small
	mount -t tpfs $pm /mnt
	expect_error "$1: $2" tpfs device add -f /mnt "$1"
	umount /mnt
	dd if=$small of="$1" bs=8K count=1 iflag=direct oflag=direct status=none
	expect_error "$2" mount -t tpfs -o disk="$1" $pm /mnt
}

step "nothing is left to revive"
mkfs.ext4 -qF $pm
mkfs.ext4 -qF -b 4096 $disk
mkfs.tpfs -qf $pm $disk
for device in $pm $disk; do
	expect_match "$(e2fsck -n "$device" 2>&1 || true)" "superblock could not be read" "e2fsck on $device"
done
mkfs.btrfs -qf $disk
mkfs.tpfs -qf $pm
mount -t tpfs $pm /mnt
tpfs device add -f /mnt $disk
umount /mnt
expect_error "bad magic" btrfs inspect-internal dump-super --super 1 $disk
mkfs.xfs -qf -d agcount=3 $disk
mkfs.tpfs -qf $pm $disk
expect_match "$(xfs_repair -n $disk 2>&1 || true)" "could not find valid secondary" "xfs_repair"

step "members do not look blank, even after they are written"
keeps_a_file $pm
is_guarded $pm
is_guarded $disk
blockdev --rereadpt $pm $disk
expect_eq "$(lsblk --noheadings --list --output NAME $pm $disk | sort | xargs)" "pmem0 vdb" "devices and partitions"
mount $pm /mnt
expect_eq "$(findmnt --noheadings --output FSTYPE /mnt)" tpfs "the type that mount detects"

step "a disk that is added is guarded, and one that is removed is blank"
tpfs device add /mnt $small
tpfs device remove /mnt $small
expect_eq "$(wipefs $small)" "" "signatures"
tpfs device add /mnt $small
umount /mnt
is_guarded $small

step "a member that was wiped or reused is left alone"
for device in $pm $disk; do
	wipefs --quiet --all --force "$device"
	expect_error "$device: has been wiped" mount -t tpfs $pm /mnt
	expect_status 8 fsck.tpfs -p $pm
	expect_status 1 fsck.tpfs -y $pm
done
keeps_a_file $pm
for device in $small $pm; do
	expect_match "$(mkswap "$device" 2>&1)" "PMBR partition table detected" "mkswap's warning"
	expect_error "$device: has been wiped" mount -t tpfs $pm /mnt
	expect_status 8 fsck.tpfs -y $pm
done

step "members that are partitions"
printf '2048,24MiB\n,4097\n' | sfdisk --quiet $other_pm
echo 2048 | sfdisk --quiet --wipe always $small
expect_error "${other_pm}p2: .*multiple of 4 KiB" mkfs.tpfs ${other_pm}p2
expect_error "${other_pm}p2: .*multiple of 4 KiB" mount -t tpfs ${other_pm}p2 /mnt
mkfs.tpfs -qf ${other_pm}p1 ${small}1
keeps_a_file ${other_pm}p1
is_guarded ${other_pm}p1
is_guarded ${small}1

step "partitions do not outlive their table"
mkfs.tpfs -qf $other_pm $small
expect_eq "$(lsblk --noheadings --list --output NAME $other_pm $small | sort | xargs)" "pmem1 vdc" "devices and partitions"

step "sectors of 4 KiB, and larger ones"
truncate --size 32M /dev/shm/image
loop=$(losetup --find --show --partscan --sector-size 4096 /dev/shm/image)
mkfs.tpfs -qf $pm "$loop"
keeps_a_file $pm
is_guarded "$loop"
losetup --sector-size 8192 "$loop"
disk_refused "$loop" "has sectors of 8192 bytes"
losetup --detach "$loop"

step "a zoned disk"
mount -t configfs none /sys/kernel/config
mkdir /sys/kernel/config/nullb/zoned
for setting in size=32 memory_backed=1 zoned=1 zone_size=4 zone_nr_conv=1 power=1; do
	echo "${setting#*=}" >"/sys/kernel/config/nullb/zoned/${setting%=*}"
done
disk_refused /dev/zoned "is a zoned disk"
rmdir /sys/kernel/config/nullb/zoned

step "a write-protected disk"
blockdev --setro $disk
expect_error "$disk: is write-protected" mkfs.tpfs -f $pm $disk
blockdev --setrw $disk
keeps_a_file $pm

step "PM under device-mapper"
dmsetup create --noudevsync striped --table "0 65536 striped 2 4096 $pm 0 $other_pm 0"
expect_error "dm-0: is under device-mapper" mkfs.tpfs -f /dev/dm-0
dmsetup remove --noudevsync striped
dmsetup create --noudevsync linear --table "0 65536 linear $pm 0"
expect_error "dm-0: is under device-mapper" mkfs.tpfs -f /dev/dm-0
expect_error "dm-0: is under device-mapper" mount -t tpfs /dev/dm-0 /mnt
mount -t tpfs -o ro /dev/dm-0 /mnt
expect_eq "$(</mnt/file)" kept "contents"
expect_error "is under device-mapper" mount -o remount,rw /mnt
umount /mnt
