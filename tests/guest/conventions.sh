#!/bin/bash
# udev's links, fstab, the options in /proc/mounts, renamed disks and odd paths all work as usual.
#
# machine: --pm 32M --disk 64M --disk 64M

. "${0%/*}/lib.sh"

pm=/dev/pmem0 uuid=6f1c0e52-8a3d-4b7e-9c41-d2a5f0b3e798
odd=/tmp/$'a b,c:1\xff'

step "links by UUID and by label"
start-udev
mkfs.tpfs -q -U $uuid -L 'my data' $pm /dev/vdb
wait_until 60 test -e '/dev/disk/by-label/my\x20data'
udevadm settle
expect_eq "$(realpath /dev/disk/by-uuid/$uuid)" $pm "the link by UUID"
expect_eq "$(lsblk -no FSTYPE $pm) $(lsblk -no FSTYPE /dev/vdb)" "tpfs tpfs_member" "types"

step "a file's contents do not hide the volume"
# The second header of LUKS2, in a block of the journal.
printf 'SKUL\xba\xbe\0\2%253s\1\0\0' '' | tr ' ' '\0' | dd of=$pm bs=64K seek=1 conv=fsync status=none
udevadm trigger --settle $pm
expect_eq "$(blkid --probe --output value --match-tag TYPE $pm)" crypto_LUKS "what blkid finds"
expect_eq "$(lsblk -no FSTYPE $pm)" tpfs "the type"

step "fstab, which loads the module"
rmmod tpfs
for source in UUID=$uuid 'LABEL=my\040data'; do
	echo "$source /mnt tpfs group_size=8MiB,journal_max_write=16k,noatime 0 2" >/etc/fstab
	expect_match "$(fsck -A -p)" "$pm: clean" "fsck's verdict"
	mount --all
	mount --all
	expect_eq "$(findmnt --noheadings --output SOURCE /mnt)" $pm "the source"
	mount -o remount,lazytime,range_lock=inode,dax /mnt
	shown=$(findmnt --noheadings --output OPTIONS /mnt)
	umount /mnt
done
udevadm control --exit

step "the options that are shown are accepted back"
mount -t tpfs -o "$shown" $pm /mnt
expect_eq "$(findmnt --noheadings --output OPTIONS /mnt)" "$shown" "options"
expect_match "$shown" "group_size=8388608,range_lock=inode,journal_max_write=16384" "options"
echo kept >/mnt/file
tpfs migrate --to 1 /mnt/file
umount /mnt

step "a disk that has another name"
dd if=/dev/vdb of=/dev/vdc bs=4M iflag=direct oflag=direct status=none
blkdiscard --quiet --force /dev/vdb
mkdir "$odd"
mount -t tpfs $pm "$odd"
expect_eq "$(<"$odd/file")" kept "contents"

step "odd paths"
ln -s /dev/vdb "$odd.disk"
expect_eq "$(tpfs device add "$odd" "$odd.disk:2")" '/tmp/a b,c:1\xff.disk: added to tier 2, with 64 MiB' \
	"the report"
umount "$odd"
mount -t tpfs -o "disk=\"$odd.disk\"" $pm "$odd"

step "each failure is one line"
# fails_in_one_line REGEX COMMAND...
fails_in_one_line() {
	expect_error "^tpfs: [^"$'\n'"]*$1[^"$'\n'"]*$" "${@:2}"
}
mkdir -m 700 "$odd/closed"
for command in status map "migrate --to 1" "pin --tier 1" unpin; do
	read -ra words <<<"tpfs $command"
	fails_in_one_line "/absent: No such file" "${words[@]}" /absent
	fails_in_one_line "/tmp: is not on a TPFS mount" "${words[@]}" /tmp
	fails_in_one_line "closed: Permission denied" as_nobody "${words[@]}" "$odd/closed"
done
for command in add evacuate remove; do
	fails_in_one_line "/absent: No such file" tpfs device $command /absent /dev/vdb
	fails_in_one_line "/absent: No such file" tpfs device $command "$odd" /absent
	fails_in_one_line "/tmp: is not on a TPFS mount" tpfs device $command /tmp /dev/vdb
	fails_in_one_line "needs CAP_SYS_ADMIN" as_nobody tpfs device $command "$odd" /dev/vdb
done
fails_in_one_line "no such tier: 5" tpfs migrate --to 5 "$odd"
fails_in_one_line "no such tier: 5" tpfs pin --tier 5 "$odd"
umount "$odd"
for command in mkfs fsck probe; do
	fails_in_one_line "/absent: No such file" tpfs $command /absent
	fails_in_one_line "$pm: Permission denied" as_nobody tpfs $command $pm
done
fails_in_one_line "/absent: No such file" tpfs mount $pm /absent
fails_in_one_line "$pm: Permission denied" as_nobody tpfs mount $pm /mnt
