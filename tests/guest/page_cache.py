#!/usr/bin/python3
# Data on a disk uses the page cache as on any file system, and a slow disk holds up only its users.
#
# machine: --pm 64M --disk 320M

import contextlib
import ctypes
import mmap
import os
import random
import re
import resource
import signal
import struct
import threading
from pathlib import Path

from lib import (
    BLOCK,
    KIB,
    MAP_DIRECT,
    MIB,
    Child,
    drop_caches,
    expect_eq,
    extents,
    fails_with,
    fresh_volume,
    migrate,
    noise,
    opened,
    run,
    run_each,
    stallable_disk,
    stalled,
    tiers,
    wait_until,
    write_in_pieces,
)

libc = ctypes.CDLL(None, use_errno=True)
PM, DISK = 0, 1
SYS_CACHESTAT, SYNC_FILE_RANGE_ALL, SYNC_FILE_RANGE_WRITE = 451, 7, 2
DATA = noise(8 * MIB)


def traffic():
    """The bytes that the disk has read and written, and its flushes."""
    fields = [int(it) for it in Path("/sys/block/vdb/stat").read_text().split()]
    return fields[2] * 512, fields[6] * 512, fields[15]


@contextlib.contextmanager
def counting_traffic():
    counts, before = [], traffic()
    yield counts
    counts.extend(now - then for now, then in zip(traffic(), before, strict=True))


@contextlib.contextmanager
def cold_file(volume, data=DATA):
    (path := volume / "file").write_bytes(data)
    migrate(path, DISK)
    drop_caches()
    with opened(path) as fd:
        yield fd


def call(function, *arguments):
    words = [ctypes.c_long(it) if isinstance(it, int) else it for it in arguments]
    assert function(*words) == 0, os.strerror(ctypes.get_errno())


def address_of(mapped):
    return ctypes.addressof(ctypes.c_char.from_buffer(mapped))


def cachestat(fd):
    """The file's pages that are cached, and that are dirty."""
    call(libc.syscall, SYS_CACHESTAT, fd, bytes(16), answer := ctypes.create_string_buffer(40), 0)
    return struct.unpack_from("QQ", answer)


def resident(mapped):
    pages = ctypes.create_string_buffer(len(mapped) // BLOCK)
    call(libc.mincore, address_of(mapped), len(mapped), pages)
    return sum(page & 1 for page in pages.raw)


def a_mapping_leaves_its_data_on_the_disk():
    with fresh_volume("/dev/vdb") as volume, cold_file(volume) as fd, mmap.mmap(fd, 0) as mapped:
        before, used = extents(volume / "file"), volume.used(PM)
        mapped.madvise(mmap.MADV_RANDOM)
        with counting_traffic() as counts:
            for offset in random.Random(1).sample(range(0, len(DATA), BLOCK), 100):
                expect_eq(mapped[offset], DATA[offset], "a byte")
            os.sync()
        expect_eq(counts[:2], [100 * BLOCK, 0], "bytes read and written")

        mapped.madvise(mmap.MADV_NORMAL)
        faults = resource.getrusage(resource.RUSAGE_SELF)
        assert all(mapped[at] == DATA[at] for at in range(0, len(DATA), BLOCK))
        after = resource.getrusage(resource.RUSAGE_SELF)
        taken = after.ru_minflt + after.ru_majflt - faults.ru_minflt - faults.ru_majflt
        assert taken < len(DATA) // BLOCK // 4, f"a scan took {taken} faults"

        mapped[MIB : MIB + 3] = b"new"
        mapped.flush()
        expect_eq(extents(volume / "file"), before, "extents after loads and a store")
        assert volume.used(PM) <= used + 4 * BLOCK
        mapped.madvise(mmap.MADV_DONTNEED)
        drop_caches()
        expect_eq((resident(mapped), os.pread(fd, 3, MIB)), (0, b"new"), "what the disk has")


def the_cache_can_be_seen_and_steered():
    def forget():
        mapped.madvise(mmap.MADV_DONTNEED)
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)

    pages = len(DATA) // BLOCK
    with fresh_volume("/dev/vdb") as volume, cold_file(volume) as fd, mmap.mmap(fd, 0) as mapped:
        expect_eq((resident(mapped), cachestat(fd)), (0, (0, 0)), "cold pages")
        with fails_with("EAGAIN"):
            os.preadv(fd, [bytearray(1)], 0, os.RWF_NOWAIT)
        os.pread(fd, len(DATA), 0)
        expect_eq((resident(mapped), cachestat(fd)), (pages, (pages, 0)), "pages once read")
        expect_eq(os.preadv(fd, [bytearray(1)], 0, os.RWF_NOWAIT), 1, "bytes read with no wait")
        for advise in (
            lambda: os.posix_fadvise(fd, 0, MIB, os.POSIX_FADV_WILLNEED),
            lambda: mapped.madvise(mmap.MADV_WILLNEED, 0, MIB),
            lambda: call(libc.readahead, fd, 0, MIB),
        ):
            forget()
            expect_eq(resident(mapped), 0, "pages once they are not needed")
            advise()
            wait_until(lambda: resident(mapped) == MIB // BLOCK, "the advice has been taken")

        call(libc.mlock, address_of(mapped), len(DATA))
        migrate(volume / "file", PM)
        migrate(volume / "file", DISK)
        drop_caches()
        expect_eq(resident(mapped), pages, "pages that are locked")
        call(libc.munlock, address_of(mapped), len(DATA))
        mapped.madvise(mmap.MADV_REMOVE, BLOCK, BLOCK)
        expect_eq(os.lseek(fd, 0, os.SEEK_HOLE), BLOCK, "the first hole")


def a_warm_cache_outlives_its_last_close():
    with fresh_volume("/dev/vdb") as volume:
        with cold_file(volume) as fd:
            os.pread(fd, len(DATA), 0)
        Path("/proc/sys/vm/drop_caches").write_text("2")
        with counting_traffic() as counts:
            expect_eq((volume / "file").read_bytes(), DATA, "contents")
        expect_eq(counts[0], 0, "bytes read again after inodes were reclaimed")


def a_core_dump_has_what_was_changed_in_private():
    def crash():
        os.chdir("/tmp")
        resource.setrlimit(resource.RLIMIT_CORE, (-1, -1))
        private = mmap.mmap(fd, BLOCK, mmap.MAP_PRIVATE)
        for index in range(64):
            private[index] = secret(index)
        os.abort()

    def secret(index):
        return (index * 73 + 5) % 256

    Path("/proc/sys/kernel/core_pattern").write_text("core")
    with fresh_volume("/dev/vdb") as volume, opened(volume / "file") as fd:
        os.write(fd, bytes(BLOCK))
        Child(crash).finish(-signal.SIGABRT)
    [core] = Path("/tmp").glob("core*")
    assert bytes(map(secret, range(64))) in core.read_bytes()


def a_range_can_be_written_back():
    with fresh_volume("/dev/vdb") as volume, opened(volume / "file") as fd:
        os.write(fd, DATA[: 6 * MIB])
        expect_eq(cachestat(fd)[1], 6 * MIB // BLOCK, "dirty pages")
        with counting_traffic() as counts:
            call(libc.sync_file_range, fd, 0, 4 * MIB, SYNC_FILE_RANGE_ALL)
        expect_eq(counts[1:], [4 * MIB, 0], "bytes written, and flushes")


def writeback_is_charged_to_the_writer():
    def write():
        (group / "cgroup.procs").write_text("0")
        (volume / "file").write_bytes(DATA[: 6 * MIB])

    Path("/sys/fs/cgroup/cgroup.subtree_control").write_text("+io +memory")
    (group := Path("/sys/fs/cgroup/writer")).mkdir()
    with fresh_volume("/dev/vdb") as volume:
        Child(write).finish()
        os.sync()
        charged = int((group / "io.stat").read_text().split("wbytes=")[1].split()[0])
        assert 6 * MIB <= charged < 7 * MIB, charged


def flushes_are_shared_and_only_made_when_asked_for():
    with fresh_volume("/dev/vdb") as volume:
        volume.tune(sync_threshold=1)
        os.sync()
        with counting_traffic() as counts:
            for index in range(30):
                with opened(volume / f"file{index}") as fd:
                    os.write(fd, DATA[:MIB])
                    os.write(fd, b"after")
                    os.pwrite(fd, b"within", 100)
        expect_eq(counts[2], 0, "flushes for small writes after large ones")
        with counting_traffic() as counts:
            run("sync", "--file-system", volume.root)
        assert 1 <= counts[2] <= 4, f"{counts[2]} flushes for 30 files"
        drop_caches()
        expected = DATA[:100] + b"within" + DATA[106:MIB] + b"after"
        expect_eq((volume / "file7").read_bytes(), expected, "contents")
        with opened(volume / "file7") as fd:
            os.pwrite(fd, b"next", 2 * MIB)
        assert PM in tiers(volume / "file7")


def a_stalled_disk_holds_up_nobody_else():
    def carries_on():
        """Readahead may be waiting for any block but this."""
        os.pwrite(fd, DATA[:BLOCK], len(DATA))
        expect_eq(os.pread(fd, BLOCK, len(DATA)), DATA[:BLOCK], "a block in PM")

    def faults_beside_changes_to_its_mappings(flags):
        mapped = mmap.mmap(fd, 0, flags)
        load = threading.Thread(target=libc.strlen, args=[ctypes.c_long(address_of(mapped))])
        load.start()
        stack = Path(f"/proc/self/task/{load.native_id}/stack")
        wait_until(lambda: re.search("folio_(lock|wait)", stack.read_text()), "the fault waits")
        call(libc.mprotect, address_of(mapped) + MIB, BLOCK, mmap.PROT_READ)
        os._exit(0)

    with stallable_disk() as disk, fresh_volume(disk) as volume, cold_file(volume) as fd:
        with stalled():
            for flags in mmap.MAP_SHARED, MAP_DIRECT:
                Child(lambda flags=flags: faults_beside_changes_to_its_mappings(flags)).finish()
            reader = Child(lambda: os.pread(fd, 1, 0)).sleeps_in("folio_wait")
            writer = Child(lambda: os.pwrite(fd, b"part", 3 * MIB)).sleeps_in("folio_wait")
            Child(carries_on).finish()
        reader.finish()
        writer.finish()

        os.pwrite(fd, DATA[: 5 * MIB], len(DATA) + MIB)
        with stalled():
            syncer = Child(lambda: os.fsync(fd)).sleeps_in("writeback")
            Child(carries_on).finish()
        syncer.finish()


def pages_stay_stable_for_a_device_that_asks():
    with stallable_disk() as disk, fresh_volume(disk) as volume, opened(volume / "file") as fd:
        for is_stable in False, True:
            Path("/sys/block/dm-0/queue/stable_writes").write_text(str(int(is_stable)))
            os.pwrite(fd, DATA[: 6 * MIB], 0)
            with stalled():
                call(libc.sync_file_range, fd, 0, 0, SYNC_FILE_RANGE_WRITE)
                writer = Child(lambda: os.pwrite(fd, b"changed", 10 * KIB))
                if is_stable:
                    writer.sleeps_in("folio_wait_writeback")
                else:
                    writer.finish()
            writer.finish()

        # Such a device gets a copy of what leaves PM.
        write_in_pieces(path := volume / "small", DATA[:MIB])
        migrate(path, DISK)
        drop_caches()
        expect_eq(path.read_bytes(), DATA[:MIB], "what was demoted")


def small_mappings_of_pm_are_written_back_to_it():
    with fresh_volume("/dev/vdb") as volume:
        write_in_pieces(path := volume / "file", DATA[: 64 * KIB])
        with counting_traffic() as counts, opened(path) as fd, mmap.mmap(fd, 0) as mapped:
            mapped[5000:5003] = b"new"
            mapped.flush()
        expect_eq((counts, tiers(path)), ([0, 0, 0], {PM}), "disk traffic, and tiers")
        drop_caches()
        expect_eq(path.read_bytes(), DATA[:5000] + b"new" + DATA[5003 : 64 * KIB], "contents")


run_each(
    a_mapping_leaves_its_data_on_the_disk,
    the_cache_can_be_seen_and_steered,
    a_warm_cache_outlives_its_last_close,
    a_core_dump_has_what_was_changed_in_private,
    a_range_can_be_written_back,
    writeback_is_charged_to_the_writer,
    flushes_are_shared_and_only_made_when_asked_for,
    a_stalled_disk_holds_up_nobody_else,
    pages_stay_stable_for_a_device_that_asks,
    small_mappings_of_pm_are_written_back_to_it,
)
