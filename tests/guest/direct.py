#!/usr/bin/python3
# Direct I/O is asynchronous, holds nothing up while a disk is slow, and works at any alignment.
#
# machine: --pm 32M --disk 128M --disk 128M

import contextlib
import ctypes
import fcntl
import mmap
import os
import struct
from pathlib import Path

from lib import (
    BLOCK,
    KIB,
    MIB,
    Child,
    drop_caches,
    expect_eq,
    fails_with,
    fresh_volume,
    migrate,
    noise,
    opened,
    placement,
    run,
    run_each,
    stallable_disk,
    stalled,
    tiers,
    wait_until,
    write_in_pieces,
)

libc = ctypes.CDLL(None, use_errno=True)
Long = ctypes.c_long
DIRECT = os.O_RDWR | os.O_CREAT | os.O_DIRECT
IO_SETUP, IO_DESTROY, IO_GETEVENTS, IO_SUBMIT = 206, 207, 208, 209
READ, WRITE = 0, 1
STATX_DIOALIGN, STATX_DIO_READ_ALIGN = 0x2000, 0x20000
FS_IOC_SHUTDOWN = 0x8004587D


def aligned(data):
    buffer = mmap.mmap(-1, len(data))
    buffer[:] = data
    return buffer


class Ring:
    """Requests made with io_submit."""

    def __init__(self):
        self.context, self.buffers = Long(0), []
        expect_eq(libc.syscall(IO_SETUP, 64, ctypes.byref(self.context)), 0, "io_setup")

    def close(self):
        libc.syscall(IO_DESTROY, self.context)

    def submit(self, opcode, fd, buffer, offset):
        address = ctypes.addressof(ctypes.c_char.from_buffer(buffer))
        fields = (len(self.buffers), 0, 0, opcode, 0, fd, address, len(buffer), offset)
        request = ctypes.create_string_buffer(struct.pack("QIIHhIQQq16x", *fields))
        pointer = ctypes.pointer(Long(ctypes.addressof(request)))
        expect_eq(libc.syscall(IO_SUBMIT, self.context, Long(1), pointer), 1, "io_submit")
        self.buffers.append(buffer)
        return buffer

    def read(self, fd, length, offset):
        return self.submit(READ, fd, aligned(b"?" * length), offset)

    def write(self, fd, data, offset):
        self.submit(WRITE, fd, aligned(data), offset)

    def events(self, least):
        events, most = (Long * (4 * 64))(), Long(64)
        count = libc.syscall(IO_GETEVENTS, self.context, Long(least), most, events, None)
        return [events[4 * index : 4 * index + 3 : 2] for index in range(count)]

    def expect_nothing_done(self):
        expect_eq(self.events(0), [], "requests that ended with their disk stalled")

    def results(self):
        """Wait for all the requests, and return their results in order."""
        results = [result for _, result in sorted(self.events(len(self.buffers)))]
        self.buffers = []
        return results


def ring():
    return contextlib.closing(Ring())


def disk_reads(name):
    return int(Path(f"/sys/block/{name}/stat").read_text().split()[0])


def write_to_tier(path, data, offset, tier):
    path.touch()
    run("tpfs", "pin", "--tier", tier, path)
    with opened(path) as fd:
        os.pwrite(fd, data, offset)
        os.fsync(fd)


def reads_overlap_and_hold_nothing_up():
    data = noise(2 * MIB)
    with stallable_disk() as disk, fresh_volume(disk) as volume, ring() as aio:
        (path := volume / "file").write_bytes(data)
        migrate(path, 1)
        used = volume.used(1)
        with opened(path, DIRECT) as fd:
            with stalled():
                places = range(0, len(data), 128 * KIB)
                buffers = [aio.read(fd, BLOCK, offset) for offset in places]
                unaligned = aio.read(fd, 100, 7)
                waiter = Child(lambda: os.pread(fd, 100, 7)).sleeps_in("read_iter")
                os.pwrite(fd, aligned(bytes(BLOCK)), 0)
                os.ftruncate(fd, 0)
                aio.expect_nothing_done()
                expect_eq(volume.used(1), used, "use of the disk while it is read")
            expect_eq(aio.results(), [BLOCK] * len(places) + [100], "lengths")
            waiter.finish()
        for buffer, offset in zip(buffers, places, strict=True):
            expect_eq(buffer[:], data[offset : offset + BLOCK], f"the block at {offset}")
        expect_eq(unaligned[:], data[7:107], "the unaligned read")
        expect_eq(volume.used(1), used - len(data), "use of the disk afterwards")


def one_read_goes_to_every_place_at_once():
    part = MIB
    data = bytearray(noise(4 * part + 1000))
    data[2 * part : 3 * part] = bytes(part)
    with stallable_disk() as disk, fresh_volume(f"{disk}:1", "/dev/vdc:2") as volume:
        path = volume / "file"
        volume.tune(sync_threshold=1)
        with opened(path) as fd:
            os.pwrite(fd, data[3 * part :], 3 * part)
            migrate(path, 2)
            os.pwrite(fd, data[part : 2 * part], part)
            os.fsync(fd)
        write_in_pieces(path, data[:part])
        expect_eq([tier for _, _, tier in placement(path)], [0, 1, 2], "tiers")
        with opened(path, DIRECT) as fd, ring() as aio:
            with stalled():
                before = disk_reads("vdc")
                buffer = aio.read(fd, 5 * part, 0)
                wait_until(lambda: disk_reads("vdc") > before, "the other disk has been read")
                aio.expect_nothing_done()
            expect_eq(aio.results(), [len(data)], "length")
        expect_eq(buffer[:], data.ljust(5 * part, b"?"), "the buffer, untouched past the end")


def reads_work_with_any_buffer():
    data = noise(33 * MIB + 777)
    with fresh_volume("/dev/vdb") as volume, ring() as aio:
        write_to_tier(path := volume / "file", data, 0, 1)
        with opened(path, DIRECT) as fd:
            memory = memoryview(mmap.mmap(-1, 34 * MIB))
            for skew, length, offset in (
                (0, 512, 512),
                (1, BLOCK, BLOCK),
                (0, 3 * BLOCK + 5, 0),
                (512, 3 * MIB, 512),
                (3, 70001, 12345),
                (0, BLOCK, len(data) - 777),
                (0, BLOCK, len(data)),
            ):
                count = os.preadv(fd, [memory[skew : skew + length]], offset)
                what = f"{length} bytes at {offset}"
                expect_eq(bytes(memory[skew : skew + count]), data[offset : offset + length], what)
            pieces = [memory[:512], memory[:0], memory[BLOCK : 2 * BLOCK], memory[MIB : MIB + 9]]
            expect_eq(os.preadv(fd, pieces, BLOCK), 512 + BLOCK + 9, "length")
            expect_eq(b"".join(pieces), data[BLOCK : 2 * BLOCK + 521], "a read of several pieces")

            aio.submit(READ, fd, memory, 0)
            expect_eq(aio.results(), [len(data)], "length")
            assert memory[: len(data)] == data, "a read of several transfers"
            expect_eq(libc.pread(fd, Long(BLOCK), Long(BLOCK), Long(0)), -1, "a read to nowhere")

            # The pages are another file's, which must hear that they have changed.
            with opened(other := volume / "other") as target:
                os.ftruncate(target, MIB)
                with mmap.mmap(target, MIB) as mapped:
                    expect_eq(os.preadv(fd, [mapped], 0), MIB, "length")
        drop_caches()
        expect_eq(other.read_bytes(), data[:MIB], "a read into a mapping")


def writes_overlap_and_hold_nothing_up():
    old, new = noise(4 * MIB), noise(8 * MIB, seed=1)
    with stallable_disk() as disk, fresh_volume(disk) as volume, ring() as aio:
        # Half of them replace data, one fills preallocated blocks, and the rest extend the file.
        write_to_tier(path := volume / "file", old, 0, 1)
        with opened(path, DIRECT) as fd:
            os.posix_fallocate(fd, 4 * MIB, MIB)
            expect_eq(path.read_bytes(), old + bytes(MIB), "contents, which are now cached")
            with stalled():
                for offset in reversed(range(0, len(new), MIB)):
                    aio.write(fd, new[offset : offset + MIB], offset)
                aio.expect_nothing_done()
                expect_eq(path.read_bytes(), old + bytes(MIB), "contents meanwhile")
            expect_eq(aio.results(), [MIB] * 8, "lengths")
            expect_eq(volume.count("write_direct_bytes"), len(new), "bytes that needed no copy")
            with stalled():
                buffer = aio.read(fd, len(new), 0)
            expect_eq(aio.results(), [len(new)], "length")
            assert buffer[:] == new, "a direct read before a sync"
            expect_eq(path.read_bytes(), new, "contents")

            with stalled():
                unaligned = Child(lambda: os.pwrite(fd, new[: MIB + 1], len(new)))
                unaligned.sleeps_in("folio_wait_writeback")
                expect_eq(os.pread(fd, 100, len(new)), new[:100], "a write on its way")
            unaligned.finish()


def writes_work_with_any_buffer():
    data = bytearray(noise(2 * MIB))
    stable_writes = Path("/sys/block/vdb/queue/stable_writes")
    with fresh_volume("/dev/vdb") as volume, ring() as aio:
        write_to_tier(path := volume / "file", data, 0, 1)
        with opened(path, DIRECT | os.O_DSYNC) as fd:
            memory = memoryview(aligned(noise(MIB + BLOCK, seed=1)))
            for skew, offset, is_stable in (0, 0, 0), (1, BLOCK, 0), (512, MIB, 0), (0, MIB, 1):
                stable_writes.write_text(str(is_stable))
                aio.submit(WRITE, fd, memory[skew : skew + MIB], offset)
                expect_eq(aio.results(), [MIB], "length")
                data[offset : offset + MIB] = memory[skew : skew + MIB]
                expect_eq(path.read_bytes(), data, f"contents after a write from {skew}")
            stable_writes.write_text("0")
            expect_eq(volume.count("write_direct_bytes"), 4 * MIB, "bytes past the cache")

            with mmap.mmap(fd, len(data)) as mapped:
                expect_eq(os.pwrite(fd, memoryview(mapped)[:MIB], BLOCK), MIB, "length")
                data[BLOCK : BLOCK + MIB] = data[:MIB]
                expect_eq(mapped[:], data, "the mapping that a write came from")
            # What O_DSYNC has promised needs nothing more.
            fcntl.ioctl(fd, FS_IOC_SHUTDOWN, struct.pack("I", 2))
        run("umount", volume.root)
        volume.mount()
        expect_eq(path.read_bytes(), data, "contents after a shutdown")


def small_writes_go_to_pm_and_failed_ones_elsewhere():
    data = bytearray(noise(2 * MIB))
    with stallable_disk() as disk, fresh_volume(f"{disk}:1", "/dev/vdc:2") as volume:
        (path := volume / "file").write_bytes(data)
        migrate(path, 1)
        with opened(path, DIRECT) as fd, ring() as aio:
            with stalled():
                aio.write(fd, bytes(4 * BLOCK), BLOCK)
                expect_eq(aio.results(), [4 * BLOCK], "length")
            data[BLOCK : 5 * BLOCK] = bytes(4 * BLOCK)
            expect_eq(path.read_bytes(), data, "contents")

            run("tpfs", "pin", "--tier", 1, path)
            with stalled():
                aio.write(fd, data := noise(2 * MIB, seed=1), 0)
                sectors = Path("/sys/block/dm-0/size").read_text().strip()
                run("dmsetup", "reload", "stallable", "--table", f"0 {sectors} error")
            expect_eq(aio.results(), [len(data)], "length")
            os.fsync(fd)
        expect_eq(volume.count("direct_writes_redone"), 1, "writes made again")
        drop_caches()
        expect_eq((tiers(path), path.read_bytes()), ({2}, data), "place and contents")
        with stalled():
            table = f"0 {sectors} linear /dev/vdb 2048"
            run("dmsetup", "reload", "stallable", "--table", table)


def fio_verifies_through_io_uring():
    with fresh_volume("/dev/vdb") as volume:
        options = (
            "--direct=1 --ioengine=io_uring --iodepth=8 --size=12M --rw=randwrite --verify=md5"
        )
        options += " --verify_state_save=0 --thread --bsrange=4k-2m --loops=2"
        jobs = "--name=plain --name=registered --fixedbufs"
        run("fio", f"--directory={volume.root}", *options.split(), *jobs.split())
        assert volume.count("write_direct_bytes") > 0, "no write went straight to the disk"


def statx_gives_the_alignments_that_need_no_copy():
    with fresh_volume("/dev/vdb") as volume:
        (path := volume / "file").touch()
        found = ctypes.create_string_buffer(256)
        expect_eq(
            libc.statx(0, bytes(path), 0, STATX_DIOALIGN | STATX_DIO_READ_ALIGN, found), 0, "statx"
        )
        expect_eq(struct.unpack_from("II20xI", found, 152), (512, BLOCK, 512), "alignments")


def requests_that_may_not_wait_do_not():
    data = noise(MIB)
    with stallable_disk() as disk, fresh_volume(disk) as volume:
        write_to_tier(cold := volume / "cold", data, 0, 1)
        drop_caches()
        with opened(cold) as on_disk, stalled():
            for flags in os.O_RDWR | os.O_CREAT, DIRECT, DIRECT | os.O_APPEND:
                with opened(volume / f"small{flags}", flags) as fd:
                    buffer = aligned(data[:BLOCK])
                    expect_eq(os.pwritev(fd, [buffer], 0, os.RWF_NOWAIT), BLOCK, "bytes written")
                    buffer[:] = bytes(BLOCK)
                    expect_eq(os.preadv(fd, [buffer], 0, os.RWF_NOWAIT), BLOCK, "bytes read")
                    expect_eq(buffer[:], data[:BLOCK], "what was read")
            with fails_with("EAGAIN"):
                os.preadv(on_disk, [buffer], 0, os.RWF_NOWAIT)
            with fails_with("EAGAIN"):
                os.pwritev(on_disk, [b"part of a block"], 5, os.RWF_NOWAIT)
        expect_eq(cold.read_bytes(), data, "contents")


run_each(
    reads_overlap_and_hold_nothing_up,
    one_read_goes_to_every_place_at_once,
    reads_work_with_any_buffer,
    writes_overlap_and_hold_nothing_up,
    writes_work_with_any_buffer,
    small_writes_go_to_pm_and_failed_ones_elsewhere,
    fio_verifies_through_io_uring,
    statx_gives_the_alignments_that_need_no_copy,
    requests_that_may_not_wait_do_not,
)
