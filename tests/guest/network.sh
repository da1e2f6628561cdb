#!/bin/bash
# Over the guest's loopback, NFS exports a volume whose lower tier is a network block device.
#
# machine: --pm 32M

. "${0%/*}/lib.sh"

step "a tier on NBD"
truncate --size 256M /tmp/remote.img
cat >/tmp/nbd.conf <<-END
	[generic]
	listenaddr = 127.0.0.1
	[remote]
	exportname = /tmp/remote.img
	flush = true
END
nbd-server -C /tmp/nbd.conf
wait_until 60 nbd-client -name remote 127.0.0.1 /dev/nbd0
mkfs.tpfs -q /dev/pmem0 /dev/nbd0
mount -t tpfs /dev/pmem0 /mnt

head -c 6M /dev/urandom >/tmp/data
cp /tmp/data /mnt/data
tpfs migrate --to 1 /mnt/data
umount /mnt
mount -t tpfs /dev/pmem0 /mnt
expect_match "$(tpfs map /mnt/data)" "Tier 1 +6 MiB 100%" "the map"
cmp /tmp/data /mnt/data

step "an NFS client"
mount -t nfsd none /proc/fs/nfsd
mkdir -p /tmp/client /var/lib/nfs/v4recovery
exportfs -o rw,no_root_squash,no_subtree_check,fsid=0 127.0.0.1:/mnt
rpc.mountd --no-nfs-version 3
rpc.nfsd --host 127.0.0.1 --no-nfs-version 3 --grace-time 10 --lease-time 10
mount -t nfs4 127.0.0.1:/ /tmp/client

cmp /tmp/data /tmp/client/data
mkdir /tmp/client/dir
cp /tmp/data /tmp/client/dir/copy
mv /tmp/client/dir/copy /tmp/client/dir/moved
setfattr -n user.x -v y /tmp/client/dir/moved
rm /tmp/client/data
# The server must now find the files from their handles alone.
sync
echo 3 >/proc/sys/vm/drop_caches
cmp /tmp/data /tmp/client/dir/moved
expect_eq "$(cd /tmp/client && echo ./* ./*/*)" "./dir ./dir/moved" "names"
umount /tmp/client
rpc.nfsd 0
exportfs -uf 127.0.0.1:/mnt

expect_eq "$(getfattr --only-values --absolute-names -n user.x /mnt/dir/moved)" y "an attribute"
tpfs migrate --to 0 /mnt/dir/moved
cmp /tmp/data /mnt/dir/moved
wait_until 60 umount /mnt
fsck.tpfs -n /dev/pmem0
