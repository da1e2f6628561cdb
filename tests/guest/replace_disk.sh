#!/bin/bash
# A volume's only disk is replaced under a verifying load, with a power cut half way through.
#
# machine: --pm 32M --disk 256M --disk 256M
# boot begin:
# boot finish:

. "${0%/*}/lib.sh"

old=/dev/dm-0 new=/dev/vdc

# At an offset, or mount.tpfs would find the same label on the device beneath.
# set_up_old READ_DELAY_MS
set_up_old() {
	dmsetup create --noudevsync old --table "0 500000 delay /dev/vdb 2048 $1 /dev/vdb 2048 0"
}

# fio_job NAME OPTION...
fio_job() {
	fio --directory=/mnt --name="$1" --verify=crc32c --verify_fatal=1 --verify_state_save=0 \
		--output=/tmp/"$1".log "${@:2}"
}

settled_files() {
	fio_job settled --size=48M --nrfiles=12 --rw=write --bs=1M "$@"
}

busy_file() {
	fio_job busy --size=8M --rw=randwrite --bs=4K --sync=1 "$@"
}

start_load() {
	busy_file --verify_backlog=64 --time_based --runtime=1h &
	load=$!
}

old_holds() {
	tpfs status --json /mnt | grep -o '"index":1,[^}]*"used_bytes":[0-9]*' | grep -o '[0-9]*$'
}

is_half_empty() {
	(($(old_holds) < $1 / 2))
}

begin() {
	set_up_old 50
	mkfs.tpfs -q /dev/pmem0 $old
	mount -t tpfs -o group_size=2M /dev/pmem0 /mnt
	settled_files --do_verify=0 --end_fsync=1
	busy_file --do_verify=0
	tpfs migrate --to 1 /mnt
	start_load

	tpfs device add /mnt $new
	full=$(old_holds)
	tpfs device evacuate /mnt $old &
	wait_until 300 is_half_empty "$full"
	kill -STOP $!
	(($(old_holds) > 0)) || fail "the evacuation ended before the power could fail"
	kill -0 $load
}

finish() {
	set_up_old 0
	fsck.tpfs -n /dev/pmem0
	mount -t tpfs /dev/pmem0 /mnt
	expect_match "$(tpfs status /mnt)" "$old .* evacuating" "status"
	expect_error "evacuate it first" tpfs device remove /mnt $old
	busy_file --verify_only --verify_header_seed=0 --verify_write_sequence=0

	busy_file --verify_backlog=64 --loops=2 &
	tpfs device evacuate /mnt $old
	tpfs device remove /mnt $old
	wait $!
	dmsetup remove --noudevsync old
	umount /mnt

	fsck.tpfs -n /dev/pmem0
	mount -t tpfs /dev/pmem0 /mnt
	settled_files --verify_only
	umount /mnt
}

"$1"
