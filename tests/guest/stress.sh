#!/bin/bash
# stress-ng's file system stressors, over a small PM and little memory, upset neither kernel nor fsck.
#
# machine: --ram 768M --pm 32M --disk 1G

. "${0%/*}/lib.sh"

STRESSORS=(
	access acl aiol chattr chdir chmod chown copy-file dentry dir dirdeep dirmany fallocate fcntl
	fiemap filename flock fpunch fsize fstat getdent handle hdd io-uring iomix lease link lockf
	metamix mknod mmap msync open readahead rename seek sendfile symlink sync-file touch utime xattr
)

mkfs.tpfs -q /dev/pmem0 /dev/vdb
mount -t tpfs /dev/pmem0 /mnt
cd /mnt

# Six at a time, so that they meet each other.
for ((first = 0; first < ${#STRESSORS[@]}; first += 6)); do
	batch=("${STRESSORS[@]:first:6}")
	step "${batch[*]}"
	stress-ng --quiet --verify --temp-path /mnt --timeout "${DURATION:-4}" \
		--all 1 --with "$(IFS=, && echo "${batch[*]}")" \
		--{copy-file,hdd,iomix,fallocate,fiemap,readahead,sync-file}-bytes=128M \
		--mmap-file --{mmap,msync}-bytes=8M --dirdeep-inodes=200
done

cd /
umount /mnt
fsck.tpfs -n /dev/pmem0
