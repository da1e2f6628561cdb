#!/bin/bash
# With the fstab line of docs/installing.md, systemd has fsck.tpfs repair the volume, and mounts it.
#
# machine: --pm 32M --disk 32M

. "${0%/*}/lib.sh"

pm=/dev/pmem0 units=/etc/systemd/system

mkfs.tpfs -q -L data $pm /dev/vdb
mount -t tpfs $pm /mnt
echo kept >/mnt/file
tpfs migrate --to 1 /mnt/file
umount /mnt
# The kernel refuses a damaged label, so only the checker can make this volume mount.
printf X | dd of=/dev/vdb bs=1 seek=14 conv=fsync status=none

echo '/dev/disk/by-label/data /data tpfs defaults 0 2' >/etc/fstab
cat >$units/report.service <<-END
	[Unit]
	DefaultDependencies=no
	Wants=local-fs.target systemd-udevd.service systemd-udev-trigger.service
	After=local-fs.target
	[Service]
	StandardOutput=append:/root/report
	ExecStart=sh -c 'cat /data/file; umount /data; echo done'
END
mkdir $units/systemd-{fsck@,udev-trigger}.service.d /root/generators
printf '[Service]\nStandardOutput=append:/root/report\n' >$units/systemd-fsck@.service.d/report.conf

# An emulated CPU would take a minute over the devices and the generators that do not matter here.
printf '[Service]\nExecStart=\nExecStart=udevadm trigger --action=add %s\n' $pm \
	>$units/systemd-udev-trigger.service.d/only.conf
ln -s /usr/lib/systemd/system-generators/systemd-fstab-generator /root/generators

step "systemd boots, as process 1 of a namespace"
container=test SYSTEMD_GENERATOR_PATH=/root/generators unshare --pid --kill-child --mount-proc --cgroup \
	/usr/lib/systemd/systemd --unit=report.service --show-status=no --log-target=null &
wait_until 300 grep -qsx "done" /root/report
kill -KILL $!
expect_match "$(</root/report)" "vdb: its TPFS disk label is damaged; rewritten.*kept" "the report"
