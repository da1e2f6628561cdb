#!/bin/bash
# Each command does its job on a mounted volume, and says clearly when it cannot.
#
# machine: --pm 64M --disk 128M:hdd --disk 128M --disk 128M

. "${0%/*}/lib.sh"

pm=/dev/pmem0 slow=/dev/vdb fast=/dev/vdc spare=/dev/vdd
odd=/mnt/tree/$'a b,c:\xff\e[1m'

# json EXPRESSION COMMAND...: evaluate Python on the command's output, which is "it".
json() {
	"${@:2}" | python3 -c "import json, sys; it = json.load(sys.stdin); print($1)"
}

tiers_of() {
	tpfs map --json "$1" | grep -o '"tier":[0-9]' | cut -d: -f2 | sort -u | xargs
}

mount_options() {
	findmnt --noheadings --output OPTIONS /mnt
}

step "mkfs sorts disks by speed"
mkfs.tpfs -L demo $pm $slow $fast
expect_match "$(tpfs probe $fast)" "ID_TPFS_TIER=1" "the fast disk"
expect_match "$(tpfs probe $slow)" "ID_TPFS_TIER=2" "the slow disk"
mkfs.tpfs -qf -L demo $pm $fast:1 $spare:2

step "mount follows mount(8)"
echo "$pm /mnt tpfs defaults,nofail,x-a=b,_netdev,nosuid,noatime,dirsync,journal=off 0 0" >/tmp/fstab
mount --fstab /tmp/fstab --all
expect_eq "$(findmnt --noheadings --output SOURCE /mnt)" $pm "the source"
expect_match "$(mount_options)" "^rw,nosuid,noatime,dirsync,journal=off$" "options"
mount -o remount,ro,nodev,journal=on /mnt
expect_match "$(mount_options)" "^ro,nosuid,nodev,noatime,dirsync$" "options after a remount"
expect_error "/mnt: is mounted read-only" tpfs device add /mnt $slow
mount -o remount,rw /mnt
touch /mnt/writable
umount /mnt
mount -s -t tpfs -o bogus,sync,lazytime,strictatime $pm /mnt
expect_match "$(mount_options)" "^rw,sync,lazytime$" "options"
umount /mnt

step "a disk under device-mapper is found once"
dmsetup create --noudevsync upper --table "0 $(blockdev --getsz $fast) linear $fast 0"
expect_match "$(mount.tpfs -fv $pm /mnt)" "disk 1 is /dev/dm-0" "the disks"
dmsetup remove --noudevsync upper

step "a write-protected volume mounts read-only"
blockdev --setro $pm
mount -t tpfs $pm /mnt
expect_match "$(mount_options)" "^ro," "options"
umount /mnt
blockdev --setrw $pm
mount -t tpfs $pm /mnt

step "map, migrate and pin"
mkdir -p /mnt/tree/sub /mnt/tree/other-volume
head -c 10000 /dev/urandom | tee /mnt/outside "$odd" >/mnt/tree/sub/small
head -c 6M /dev/urandom >/tmp/big
cp /tmp/big /mnt/tree/big
ln -s ../outside /mnt/tree/link
mkfifo /mnt/tree/fifo
mount -t tmpfs none /mnt/tree/other-volume
touch /mnt/tree/other-volume/file

tpfs migrate --to 2 /mnt/tree
expect_eq "$(json it tpfs map --json "$odd")" "[{'length': 10000, 'offset': 0, 'pm_bytes': 0, 'tier': 2}]" "the map"
expect_eq "$(tiers_of /mnt/tree) $(tiers_of /mnt/outside)" "2 0" "tiers inside and outside the tree"
tpfs migrate --to 0 /mnt/tree/big
expect_eq "$(tiers_of /mnt/tree/big)" 0 "tiers"
tpfs pin --tier 1 /mnt/tree/sub
echo new >/mnt/tree/sub/new
sync /mnt/tree/sub/new
expect_eq "$(tiers_of /mnt/tree/sub)" 1 "tiers under a pin"
expect_match "$(tpfs map /mnt/tree/sub/new)" "pinned to tier 1" "the map"
tpfs map /mnt/tree | tee /tmp/map
expect_status 1 grep -q $'\e' /tmp/map
tpfs map /mnt/tree/big
tpfs unpin /mnt/tree
expect_eq "$(json '{f["pin"] for f in it}' tpfs map --json /mnt/tree)" "{None}" "pins"
umount /mnt/tree/other-volume

step "status"
tpfs status /mnt
expect_eq "$(json 'it["label"], [t["tier"] for t in it["tiers"] if 0 < t["used_bytes"] < t["total_bytes"]]' \
	tpfs status --json /mnt)" "demo [0, 1, 2]" "the label, and the tiers in use"
expect_eq "$({ tpfs status --json --watch /mnt || (($? == 141)); } | head -2 | wc -l)" 2 "reports"

step "failures"
expect_error "^tpfs: /mnt/tree: no such tier: 5; the volume has 0, 1, 2$" tpfs migrate --to 5 /mnt/tree
expect_error "^tpfs: /tmp: is not on a TPFS mount$" tpfs status /tmp
expect_error "^tpfs: /mnt/outside: permission denied" as_nobody tpfs migrate --to 1 /mnt/outside
chown 65534 /mnt/outside
as_nobody tpfs pin --tier 1 /mnt/outside
expect_error "needs CAP_SYS_ADMIN$" as_nobody tpfs pin --tier 0 /mnt/outside
expect_error "needs CAP_SYS_ADMIN$" as_nobody tpfs device evacuate /mnt $fast
expect_error "$slow: is not a disk of the volume" tpfs device remove /mnt $slow
expect_error "$pm: is the volume's PM" tpfs device evacuate /mnt $pm
expect_error "$fast: is already part of this volume" tpfs device add -f /mnt $fast
expect_error "$slow: holds a disk of a TPFS volume" tpfs device add /mnt $slow

step "replacing a disk"
tpfs migrate --to 2 /mnt/tree/big
expect_error "$spare: still holds 6.* evacuate it first" tpfs device remove /mnt $spare
tpfs device evacuate /mnt $spare
expect_match "$(tpfs status /mnt)" "$spare .* evacuating" "status"
tpfs device evacuate --cancel /mnt $spare
expect_eq "$(json '{d["evacuating"] for d in it["devices"]}' tpfs status --json /mnt)" "{False}" "evacuating"
tpfs device remove /mnt $spare
tpfs device add /mnt $spare:3
tpfs migrate --to 3 /mnt/tree/big
umount /mnt

fsck -t tpfs -n $pm
mount -t tpfs $pm /mnt
expect_eq "$(tiers_of /mnt/tree/big)" 3 "tiers"
cmp /tmp/big /mnt/tree/big
umount /mnt
