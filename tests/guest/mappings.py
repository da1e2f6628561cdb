#!/usr/bin/python3
# Mappings of PM are direct and huge.
# Both kinds can exceed PM, and agree with read, write and each other.
#
# machine: --pm 32M --disk 512M

import ctypes
import mmap
import os
import shutil
import signal
from pathlib import Path

from lib import (
    BLOCK,
    KIB,
    MAP_DIRECT,
    MIB,
    Child,
    drop_caches,
    expect_eq,
    fresh_volume,
    frozen,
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

PM, DISK = 0, 1
BOTH_KINDS = MAP_DIRECT, mmap.MAP_SHARED


def on_disk(path, data):
    path.write_bytes(data)
    migrate(path, DISK)
    drop_caches()
    return opened(path)


def coherence():
    for flags in BOTH_KINDS:
        coherence_of(flags)


def coherence_of(flags):
    data = bytearray(noise(MIB + 100))
    with fresh_volume("/dev/vdb") as volume, on_disk(path := volume / "file", data) as fd:
        with mmap.mmap(fd, len(data), flags) as mapped:
            for tier in PM, DISK, PM:
                migrate(path, tier)
                mapped[5000:5005] = data[5000:5005] = b"map%02d" % tier
                os.pwrite(fd, b"call%d" % tier, 5003)
                data[5003:5008] = b"call%d" % tier
                expect_eq(mapped[:], data, "the mapping")
                expect_eq(os.pread(fd, 2 * MIB, 0), data, "the file")

            # The buffer of a write is the range that it replaces, and that of a read its source.
            with memoryview(mapped) as view:
                expect_eq(os.pwrite(fd, view[10 : 10 + 3 * BLOCK], 0), 3 * BLOCK, "bytes written")
                data[: 3 * BLOCK] = data[10 : 10 + 3 * BLOCK]
                expect_eq(os.preadv(fd, [view[BLOCK : 2 * BLOCK]], 0), BLOCK, "bytes read")
                data[BLOCK : 2 * BLOCK] = data[:BLOCK]
            expect_eq(mapped[:], data, "the mapping")

        with mmap.mmap(fd, len(data), mmap.MAP_PRIVATE) as private:
            private[:3] = b"own"
            expect_eq(os.pread(fd, 3, 0), data[:3], "the file under a private store")


def the_two_kinds_see_each_other():
    data = bytearray(noise(MIB))
    with fresh_volume("/dev/vdb") as volume:
        with (
            on_disk(path := volume / "file", data) as fd,
            mmap.mmap(fd, 0) as cached,
            mmap.mmap(fd, 0, MAP_DIRECT) as direct,
        ):
            for turn, tier in enumerate([DISK, PM, DISK]):
                migrate(path, tier)
                for offset, writer in enumerate(
                    [cached, direct, direct, cached, cached], 9 * BLOCK
                ):
                    writer[offset] = data[offset] = 10 * turn + offset % 10
                    expect_eq((cached[:], direct[:]), (data, data), "the mappings")

            def futex(mapped, operation, value):
                word = ctypes.c_int.from_buffer(mapped)
                return ctypes.CDLL(None).syscall(202, ctypes.byref(word), operation, value, None)

            cached[:4] = data[:4] = bytes(4)
            waiter = Child(lambda: futex(cached, 0, 0)).sleeps_in("futex")
            expect_eq(futex(direct, 1, 1), 1, "waiters woken through the other kind")
            waiter.finish()
            maps = Path("/proc/self/maps").read_text()
            expect_eq(maps.count(f" {path}\n"), 2, "mappings under the file's name")
        drop_caches()
        expect_eq(path.read_bytes(), data, "the file")


def cut_off_bytes_stay_gone():
    for flags in BOTH_KINDS:
        cut_off_bytes_under(flags)


def cut_off_bytes_under(flags):
    with fresh_volume("/dev/vdb") as volume, opened(volume / "file") as fd:
        os.write(fd, b"x" * 2 * BLOCK)
        with mmap.mmap(fd, 2 * BLOCK, flags) as mapped:
            expect_eq(mapped[BLOCK], ord("x"), "a byte")
            os.ftruncate(fd, 10)
            expect_eq(mapped[:BLOCK], b"x" * 10 + bytes(BLOCK - 10), "the last block")
            mapped[20:25] = b"after"
            if (child := os.fork()) == 0:
                os._exit(mapped[BLOCK])
            expect_eq(os.WTERMSIG(os.waitpid(child, 0)[1]), signal.SIGBUS, "signal past the end")
            os.ftruncate(fd, 2 * BLOCK)
            expect_eq(mapped[:], b"x" * 10 + bytes(2 * BLOCK - 10), "the regrown file")


def huge_faults():
    data = noise(4 * MIB)
    with fresh_volume("/dev/vdb") as volume, on_disk(path := volume / "file", data) as fd:
        expect_eq(tiers(path), {DISK}, "tiers")
        with mmap.mmap(fd, len(data), MAP_DIRECT) as mapped:
            mapped[3 * MIB] = data[3 * MIB]
            expect_eq(placement(path), [(0, 2 * MIB, DISK), (2 * MIB, 2 * MIB, PM)], "placement")
            expect_eq(volume.count("huge_faults"), 1, "huge faults")
            # One huge page takes no further fault, where 512 small ones would.
            faults = Path("/proc/self/stat").read_text().split()[9]
            assert all(mapped[at] == data[at] for at in range(2 * MIB, 4 * MIB, BLOCK))
            assert int(Path("/proc/self/stat").read_text().split()[9]) - int(faults) < 100
            os.pwrite(fd, b"split", 3 * MIB)
            expect_eq(mapped[:], data[: 3 * MIB] + b"split" + data[3 * MIB + 5 :], "the mapping")


def data_in_pm_is_mapped_directly_unasked():
    data = noise(4 * MIB)
    with fresh_volume("/dev/vdb") as volume, on_disk(path := volume / "file", data) as fd:
        migrate(path, PM)
        with mmap.mmap(fd, 0, prot=mmap.PROT_READ) as mapped:
            expect_eq(mapped[:], data, "the mapping")
            expect_eq(volume.count("huge_faults"), 2, "huge faults")
            migrate(path, DISK)
            expect_eq(mapped[:], data, "the mapping of what has left PM")
            expect_eq(tiers(path), {DISK}, "tiers after reading it")


def larger_than_pm():
    size = 80 * MIB
    with fresh_volume("/dev/vdb") as volume, opened(path := volume / "file") as fd:
        os.ftruncate(fd, size)
        with mmap.mmap(fd, size, MAP_DIRECT) as mapped:
            for offset in range(0, size, MIB):
                mapped[offset : offset + MIB] = noise(MIB, offset)
            for offset in range(0, size, 5 * MIB):
                expect_eq(mapped[offset : offset + MIB], noise(MIB, offset), "the mapping")
        expect_eq(tiers(path), {PM, DISK}, "tiers")
        for offset in range(0, size, MIB):
            expect_eq(os.pread(fd, MIB, offset), noise(MIB, offset), "the file")


def read_only_and_frozen():
    data = noise(100 * KIB + 1)
    with fresh_volume("/dev/vdb") as volume:
        shutil.copy("/bin/echo", volume / "echo")
        (path := volume / "file").write_bytes(data)
        migrate(volume.root, DISK)
        volume.remount("ro")
        expect_eq(run(volume / "echo", "cold"), "cold\n", "a program on a read-only mount")
        with (
            opened(path, os.O_RDONLY) as fd,
            mmap.mmap(fd, 0, MAP_DIRECT, mmap.PROT_READ) as mapped,
        ):
            expect_eq(mapped[:], data, "a read-only mapping")
            expect_eq(tiers(path), {DISK}, "tiers")
            volume.remount("rw")
            write_in_pieces(path, b"new")
            expect_eq(mapped[:], b"new" + data[3:], "the mapping after a remount")

        migrate(path, DISK)
        with opened(path) as fd, mmap.mmap(fd, 0, MAP_DIRECT) as mapped:
            with frozen(volume):
                seen = mapped[:]
            expect_eq(seen, b"new" + data[3:], "a mapping while frozen")
            mapped[:3] = b"old"
            expect_eq(path.read_bytes(), b"old" + data[3:], "the file after a thaw")


def a_copy_made_beside_a_store_is_dropped_by_the_next():
    def watch():
        expect_eq(mapped[:3], b"old", "the copy")
        os.read(stored, 1)
        expect_eq(mapped[:3], b"new", "the other mapping's store")

    def store(offset):
        mapped[offset : offset + 3] = b"new"

    stored, tell = os.pipe()
    with (
        stallable_disk() as disk,
        fresh_volume(disk) as volume,
        on_disk(volume / "file", b"old".ljust(MIB)) as fd,
    ):
        os.pwrite(fd, bytes(BLOCK), MIB)
        with mmap.mmap(fd, MIB + BLOCK, MAP_DIRECT) as mapped:
            with stalled():
                with frozen(volume):
                    watcher = Child(watch).sleeps_in("PageCache")
                other = Child(lambda: store(MIB))
                wait_until(lambda: other.has_ended() or other.is_in("wait_while"), "a store")
            other.finish()
            watcher.sleeps_in("pipe_read")
            store(0)
            os.write(tell, b"!")
            watcher.finish()


def direct_io():
    def cached_bytes():
        return int(Path("/proc/meminfo").read_text().split("\nCached:")[1].split()[0]) * KIB

    with fresh_volume("/dev/vdb") as volume, mmap.mmap(-1, 16 * MIB) as buffer:
        with opened(path := volume / "file", os.O_RDWR | os.O_CREAT | os.O_DIRECT) as fd:
            buffer[:] = data = noise(len(buffer))
            before = cached_bytes()
            os.write(fd, buffer)
            os.fsync(fd)
            os.write(fd, data[:BLOCK])
            assert cached_bytes() - before < 4 * MIB
            expect_eq(placement(path), [(0, 16 * MIB, DISK), (16 * MIB, BLOCK, PM)], "placement")
            before = cached_bytes()
            expect_eq(os.preadv(fd, [buffer], BLOCK), len(buffer), "bytes read")
            assert cached_bytes() - before < 4 * MIB
            expect_eq(buffer[:], data[BLOCK:] + data[:BLOCK], "data from both kinds of extent")

        # A disk's direct read pins the pages of a mapping.
        for flags in BOTH_KINDS:
            with opened(path) as fd, mmap.mmap(fd, BLOCK, flags) as mapped:
                mapped[:] = bytes(BLOCK)
                with opened("/dev/vda", os.O_RDONLY | os.O_DIRECT) as disk:
                    os.readv(disk, [mapped])
                with opened("/dev/vda", os.O_RDONLY) as disk:
                    expect_eq(os.pread(fd, BLOCK, 0), os.read(disk, BLOCK), "a block read into it")


run_each(
    coherence,
    the_two_kinds_see_each_other,
    cut_off_bytes_stay_gone,
    huge_faults,
    data_in_pm_is_mapped_directly_unasked,
    larger_than_pm,
    read_only_and_frozen,
    a_copy_made_beside_a_store_is_dropped_by_the_next,
    direct_io,
)
