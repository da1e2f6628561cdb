#!/bin/bash
# An image of PM or of a disk from earlier in the same mount is refused, a whole copy of a volume can
# be mounted beside it once it has its own UUID, and no write goes to PM that has been moved away.
#
# machine: --pm 16M --pm 16M --disk 16M --disk 16M

. "${0%/*}/lib.sh"

pm=/dev/pmem0 pm_copy=/dev/pmem1 disk=/dev/vdb disk_copy=/dev/vdc

copy() {
	dd if="$1" of="$2" bs=4M iflag=direct oflag=direct status=none
}

copy_frozen() {
	fsfreeze --freeze /mnt
	copy $pm $pm_copy
	copy $disk $disk_copy
	fsfreeze --unfreeze /mnt
}

# put LETTER FILE
put() {
	head -c 2M /dev/zero | tr '\0' "$1" | dd of="$2" bs=2M iflag=fullblock status=none
}

crash() {
	xfs_io -x -c shutdown /mnt
	umount /mnt
}

# refused REGEX PMEM DISK: by the helper, by the kernel and by fsck.
refused() {
	expect_error "$3: $1" mount -t tpfs -o disk="$3" "$2" /mnt
	dmesg --clear
	expect_match "$(mount -i -t tpfs -o disk="$3" "$2" /mnt 2>&1 || dmesg)" "$3: $1" "the kernel's message"
	expect_error "$3: $1" fsck.tpfs -y "$2" "$3"
}

mkfs.tpfs -q -L data $pm $disk
mount -t tpfs $pm /mnt
tpfs pin --tier 1 /mnt
put A /mnt/old
sync

step "old images, beside devices that have moved on"
copy_frozen
rm /mnt/old
put B /mnt/new
sync
crash
refused "is newer than the PM" $pm_copy $disk
refused "is stale" $pm $disk_copy

step "old PM, beside a disk that has discarded what it names"
mount -t tpfs $pm /mnt
copy_frozen
rm /mnt/new
fstrim /mnt
crash
refused "is newer than the PM" $pm_copy $disk

step "a copy beside its original"
mount -t tpfs -o disk=$disk $pm /mnt
put C /mnt/file
umount /mnt
copy $pm $pm_copy
copy $disk $disk_copy
expect_error "doubled.*tpfs uuid" mount -t tpfs $pm /mnt
tpfs uuid -L copy $pm_copy $disk_copy
mount -t tpfs $pm /mnt
mount --mkdir -t tpfs $pm_copy /copy
cmp /mnt/file /copy/file
expect_error "$pm_copy: is mounted on /copy" tpfs uuid $pm_copy $disk_copy
expect_error "$pm: is mounted on /mnt" tpfs upgrade $pm
umount /mnt /copy
fsck.tpfs -n $pm_copy

step "a volume of the first release, with its PM under device-mapper"
for image in pm:$pm disk1:$disk disk2:$disk_copy; do
	xz -dc "${0%/*}/../releases/1/unmounted/${image%:*}.xz" |
		dd of="${image#*:}" bs=4M iflag=fullblock oflag=direct status=none
done
# Two pieces that meet are still one range of memory.
dmsetup create --noudevsync pm <<<"0 16000 linear $pm 0"$'\n'"16000 16768 linear $pm 16000"
expect_error "is under device-mapper" tpfs upgrade /dev/dm-0
expect_match "$(mount -t tpfs /dev/dm-0 /mnt 2>&1)" "is under device-mapper" "the warning"
head -c 12K /dev/urandom | tee /mnt/kept >/mnt/poisoned
fsfreeze --freeze /mnt
fsfreeze --unfreeze /mnt
echo more >>/mnt/kept
cp /mnt/kept /tmp/kept

block=$(filefrag -v -b4096 /mnt/poisoned | awk '$1 == "0:" { print $4 + 0 }')
dmsetup suspend --noudevsync pm
copy $pm $pm_copy
dmsetup resume --noudevsync pm
echo "$((block * 8)) 8" >/sys/block/pmem0/badblocks
expect_error "Input/output error" cat /mnt/poisoned

dmsetup reload pm --table "0 32768 linear $pm_copy 0"
dmsetup resume --noudevsync pm
expect_error "Input/output error|Read-only" touch /mnt/lost
umount /mnt
dmsetup remove --noudevsync pm
tpfs upgrade $pm_copy
mount -t tpfs $pm_copy /mnt
cmp /tmp/kept /mnt/kept
umount /mnt
