#!/usr/bin/python3
# The journal outgrows its area and is checkpointed without cutting files up; an unmount leaves it
# as it is; and a disk that seeks gets few requests, for a checkpoint and for a scan.
#
# machine: --pm 32M --disk 256M --disk 256M:hdd

import os
import random
from pathlib import Path

from lib import (
    BLOCK,
    KIB,
    MIB,
    drop_caches,
    expect_eq,
    extents,
    fresh_volume,
    migrate,
    noise,
    opened,
    run,
    run_each,
    step,
    wait_until,
)

STEADY = "defrag=off,journal_seek_micros=10000000"


def disk_counts(name):
    """Return the reads, the writes, and the bytes written."""
    fields = Path(f"/sys/block/{name}/stat").read_text().split()
    return int(fields[0]), int(fields[4]), int(fields[6]) * 512


def counted(name, work):
    before = disk_counts(name)
    work()
    return [after - earlier for after, earlier in zip(disk_counts(name), before, strict=True)]


def journalled(volume):
    return volume.status()["journal"]["live_bytes"]


def checkpoint(volume):
    volume.tune(checkpoint_seconds=1)
    wait_until(lambda: journalled(volume) == 0, "the journal is empty")
    volume.tune(checkpoint_seconds=300)


def streamed(path, size):
    data = bytearray(noise(size))
    path.write_bytes(data)
    migrate(path, 1)
    return data


def overwrite(path, data, count, piece):
    rng = random.Random(count)
    with opened(path, os.O_WRONLY | os.O_DSYNC) as fd:
        for index in rng.sample(range(len(data) // piece), count):
            data[index * piece : (index + 1) * piece] = new = rng.randbytes(piece)
            os.pwrite(fd, new, index * piece)


def expect_contents(path, data):
    drop_caches()
    assert path.read_bytes() == data, f"{path} has the wrong contents"


def overwrites_leave_a_file_in_its_extents():
    with fresh_volume("/dev/vdb", options=STEADY) as volume:
        path = volume / "file"
        data = streamed(path, 48 * MIB)
        before = extents(path)

        step("as long as they fit in PM, they reach no disk, even at an unmount")
        written = counted("vdb", lambda: overwrite(path, data, 768, 16 * KIB))[2]
        expect_eq((written, journalled(volume)), (0, 12 * MIB), "bytes written, and journalled")
        expect_eq(counted("vdb", volume.unmount)[2], BLOCK, "bytes written: the label")
        assert "clean" in run("fsck.tpfs", "-n", "-f", volume.pm)
        volume.mount("ro")
        expect_eq(journalled(volume), 12 * MIB, "bytes journalled")
        expect_contents(path, data)

        step("beyond that, checkpoints keep up")
        volume.remount(f"rw,{STEADY}")
        overwrite(path, data, 2500, 16 * KIB)
        assert volume.count("journal_checkpoint_blocks") * BLOCK > 8 * MIB
        expect_eq(extents(path), before, "extents")
        expect_contents(path, data)


def a_preallocated_file_is_filled_where_it_lies():
    size, record = 28 * MIB, 15_000
    with fresh_volume("/dev/vdb", options=STEADY) as volume:
        path, data = volume / "file", noise(size)
        run("fallocate", "--length", size, path)
        with opened(path, os.O_WRONLY | os.O_DSYNC) as fd:
            for offset in range(0, size, record):
                os.write(fd, data[offset : offset + record])
        expect_contents(path, data)
        checkpoint(volume)
        expect_eq(extents(path), [(0, size, 1)], "extents")
        expect_contents(path, data)


def a_disk_that_seeks_gets_few_requests():
    with fresh_volume("/dev/vdc", options="defrag=off") as volume:
        path = volume / "table"
        data = streamed(path, 24 * MIB)
        overwrite(path, data, 1000, 8 * KIB)

        step("for a scan beneath the journalled blocks")
        reads = counted("vdc", lambda: expect_contents(path, data))[0]
        assert reads <= 100, f"{reads} reads"

        step("for a checkpoint")
        requests = sum(counted("vdc", lambda: checkpoint(volume))[:2])
        assert requests <= 200, f"{requests} requests"
        assert len(extents(path)) <= 3, extents(path)
        expect_contents(path, data)


run_each(
    overwrites_leave_a_file_in_its_extents,
    a_preallocated_file_is_filled_where_it_lies,
    a_disk_that_seeks_gets_few_requests,
)
