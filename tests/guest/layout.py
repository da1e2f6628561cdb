#!/usr/bin/python3
# Files stay in few extents: on an aged disk, side by side, and after overwrites.
#
# machine: --pm 32M --disk 384M

import mmap
import os
import random
import time
from pathlib import Path

from lib import (
    KIB,
    MIB,
    drop_caches,
    expect_eq,
    extents,
    fresh_volume,
    migrate,
    noise,
    opened,
    run_each,
    tiers,
    wait_until,
    write_in_pieces,
)

DISK = "/dev/vdb"


def aligned(data):
    """A copy that direct I/O can use."""
    buffer = mmap.mmap(-1, len(data))
    buffer.write(data)
    return buffer


def expect_few_extents(path, most):
    found = [item for item in extents(path) if item[2] > 0]
    assert 0 < len(found) <= most, f"{path} has {len(found)} extents on disk: {found[:10]}"


def disk_writes():
    return int(Path("/sys/block/vdb/stat").read_text().split()[4])


def wait_until_at_rest(volume):
    """The movers look again each second, so three of those with no write are the end."""

    def writes_nothing():
        before = disk_writes(), volume.count("migrated_defrag_blocks")
        time.sleep(3)
        is_idle = volume.status()["mover"] == "idle"
        return is_idle and (disk_writes(), volume.count("migrated_defrag_blocks")) == before

    wait_until(writes_nothing, "the volume rests")


def an_aged_disk_keeps_long_runs():
    chance, data, files, used = random.Random(0), memoryview(aligned(noise(MIB))), {}, 0
    with fresh_volume(DISK, options="defrag=off,sync_threshold=1") as volume:
        for number in range(800):
            path, size = volume / f"{number}", chance.randrange(16, 512) * 4 * KIB
            with opened(path, os.O_WRONLY | os.O_CREAT | os.O_DIRECT) as fd:
                # Preallocation ages a disk with no I/O, though it gives the final size away.
                if number < 600:
                    os.posix_fallocate(fd, 0, size)
                else:
                    for offset in range(0, size, MIB):
                        os.write(fd, data[: min(MIB, size - offset)])
            files[path], used = size, used + size
            while used > 384 * MIB * 4 // 5:
                (victim := chance.choice(list(files))).unlink()
                used -= files.pop(victim)

        with opened(volume / "new") as fd:
            for _ in range(48):
                os.write(fd, data)
        expect_few_extents(volume / "new", 32)


def files_that_grow_side_by_side():
    data = aligned(noise(MIB))
    ways = {"cached": (0, MIB), "direct": (os.O_DIRECT, MIB), "demoted": (os.O_DSYNC, 50 * KIB)}
    with fresh_volume(DISK, options="defrag=off,sync_threshold=1") as volume:
        for way, (flags, step) in ways.items():
            paths = [volume / f"{way}{number}" for number in range(3)]
            fds = [os.open(path, os.O_WRONLY | os.O_CREAT | flags) for path in paths]
            for _ in range(20 * MIB // step):
                for fd in fds:
                    os.write(fd, memoryview(data)[:step])
            for fd, path in zip(fds, paths, strict=True):
                os.close(fd)
                expect_few_extents(path, 6)


def overwrite_at_random(path, data, flags, step, count):
    chance = random.Random(step)
    with opened(path, os.O_WRONLY | flags) as fd:
        for number in range(count):
            offset, piece = chance.randrange(len(data) // step) * step, noise(step, number)
            os.pwrite(fd, aligned(piece), offset)
            data[offset : offset + step] = piece
        os.fsync(fd)


def an_overwritten_file_is_joined():
    options = "defrag=off,defrag_seconds=1,sync_threshold=1,large_write=256K"
    with fresh_volume(DISK, options=options) as volume:
        path, data = volume / "table", bytearray(noise(32 * MIB))
        path.write_bytes(data)
        os.sync()

        def scatter():
            overwrite_at_random(path, data, os.O_DIRECT, 256 * KIB, 40)
            overwrite_at_random(path, data, os.O_DSYNC, 128 * KIB, 20)
            assert len(extents(path)) > 40, extents(path)

        def check():
            expect_few_extents(path, 4)
            drop_caches()
            assert path.read_bytes() == data, "the file has changed"

        scatter()
        overwrite_at_random(path, data, os.O_DSYNC, 8 * KIB, 1000)
        migrate(path, 1)
        expect_eq(tiers(path), {1}, "its tiers")
        expect_eq(volume.status()["journal"]["live_bytes"], 0, "the journal")
        check()

        scatter()
        volume.tune(defrag="on")
        wait_until(lambda: len(extents(path)) <= 6, "the movers have joined it")
        wait_until_at_rest(volume)
        check()


def idle_movers_make_long_runs():
    with fresh_volume(DISK, options="defrag=off,defrag_seconds=1") as volume:
        with opened(volume / "ballast") as fd:
            os.posix_fallocate(fd, 0, 300 * MIB)
        (folder := volume / "small").mkdir()
        for number in range(300):
            write_in_pieces(folder / f"{number}", noise(256 * KIB, number), 64 * KIB)
        migrate(folder, 1)
        for number in range(0, 300, 2):
            (folder / f"{number}").unlink()

        volume.tune(defrag="on")
        wait_until(lambda: volume.count("migrated_defrag_blocks") > 0, "the movers begin")
        wait_until_at_rest(volume)
        with opened(volume / "new") as fd:
            os.posix_fallocate(fd, 0, 24 * MIB)
        expect_few_extents(volume / "new", 4)
        drop_caches()
        for number in range(1, 300, 2):
            assert (folder / f"{number}").read_bytes() == noise(256 * KIB, number), number


run_each(
    an_aged_disk_keeps_long_runs,
    files_that_grow_side_by_side,
    an_overwritten_file_is_joined,
    idle_movers_make_long_runs,
)
