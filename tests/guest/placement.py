#!/usr/bin/python3
# Writes go where figures 2 and 3 of the TPFS paper send them.
#
# machine: --pm 128M --disk 1G

import mmap
import os
from pathlib import Path

from lib import (
    BLOCK,
    KIB,
    MAP_DIRECT,
    MIB,
    drop_caches,
    expect_eq,
    extents,
    fails_with,
    fresh_volume,
    noise,
    opened,
    placement,
    run,
    run_each,
    step,
    tiers,
    wait_until,
)

PM, DISK = 0, 1


def disk_traffic():
    """The bytes read from the disk, and written to it."""
    fields = Path("/sys/block/vdb/stat").read_text().split()
    return int(fields[2]) * 512, int(fields[6]) * 512


def figure_2():
    head, tail = noise(24 * MIB), noise(8 * BLOCK, 1)
    with fresh_volume("/dev/vdb") as volume, opened(path := volume / "file") as fd:
        step("(a) three large asynchronous writes go to the page cache, for the disk")
        for offset in range(0, len(head), 8 * MIB):
            os.write(fd, head[offset : offset + 8 * MIB])
        expect_eq(placement(path), [(0, 24 * MIB, DISK)], "placement")
        expect_eq(volume.count("write_pm_bytes"), 0, "bytes written to PM")

        step("(b) fsync writes them back")
        os.fsync(fd)
        expect_eq(placement(path), [(0, 24 * MIB, DISK)], "placement")
        assert disk_traffic()[1] >= len(head)

        step("(c) eight small synchronous appends go to PM")
        for offset in range(0, len(tail), BLOCK):
            os.write(fd, tail[offset : offset + BLOCK])
            os.fsync(fd)
        expect_eq(placement(path), [(0, 24 * MIB, DISK), (24 * MIB, 8 * BLOCK, PM)], "placement")

        step("(d) the file goes cold while PM is over its threshold, and migrates")
        # If the ballast moved too, it could take the place on disk that follows the file.
        (volume / "ballast").write_bytes(noise(3 * MIB))
        run("tpfs", "pin", "--tier", PM, volume / "ballast")
        volume.tune(idle_seconds=0, max_utilization=1)
        wait_until(lambda: tiers(path) == {DISK}, "the appends have migrated")
        expect_eq(extents(path), [(0, 24 * MIB + 8 * BLOCK, DISK)], "extents")
        volume.tune(max_utilization=90)
        drop_caches()

        step("(e) a read fetches them to the page cache, and not a whole group")
        before = disk_traffic()[0]
        expect_eq(os.pread(fd, len(tail), len(head)), tail, "the appends")
        expect_eq(os.pread(fd, len(tail), len(head)), tail, "the appends")
        expect_eq(disk_traffic()[0] - before, len(tail), "bytes read from the disk")
        expect_eq(tiers(path), {DISK}, "tiers")

        step("(f) a mapping that asks for PM brings the head of the file there")
        with mmap.mmap(fd, 16 * BLOCK, MAP_DIRECT) as mapped:
            expect_eq(mapped[:], head[: 16 * BLOCK], "the mapping")
        rest = len(head) + len(tail) - 16 * BLOCK
        expect_eq(placement(path), [(0, 16 * BLOCK, PM), (16 * BLOCK, rest, DISK)], "placement")


def figure_3():
    with fresh_volume("/dev/vdb") as volume:

        def tiers_after(name, sizes, flags=0, sync=False, rewrite=False):
            with opened(volume / name, os.O_RDWR | os.O_CREAT | flags) as fd:
                for size in sizes:
                    os.pwrite(fd, bytes(size), 0) if rewrite else os.write(fd, bytes(size))
                    if sync:
                        os.fsync(fd)
            found = tiers(volume / name)
            (volume / name).unlink()
            return found

        expect_eq(tiers_after("small", [16 * KIB] * 500), {PM}, "small and asynchronous")
        expect_eq(tiers_after("fsync", [2 * MIB] * 4, sync=True), {PM}, "large and synchronous")
        expect_eq(tiers_after("osync", [8 * MIB], os.O_SYNC), {PM}, "O_SYNC")
        expect_eq(tiers_after("odsync", [8 * MIB], os.O_DSYNC), {PM}, "O_DSYNC")
        expect_eq(tiers_after("large", [8 * MIB]), {DISK}, "large and asynchronous")
        expect_eq(tiers_after("stream", [128 * KIB] * 64), {PM, DISK}, "a stream")

        volume.tune(sync_threshold=1)
        expect_eq(tiers_after("few", [128 * KIB] * 5, rewrite=True), {PM}, "five large rewrites")
        expect_eq(tiers_after("more", [128 * KIB] * 6, rewrite=True), {DISK}, "six large rewrites")
        unstable = [128 * KIB] * 5 + [16 * KIB, 128 * KIB]
        expect_eq(tiers_after("reset", unstable, rewrite=True), {PM}, "a small rewrite in between")


def tunables_and_traces():
    with fresh_volume("/dev/vdb", options="group_size=4MiB,range_lock=interval") as volume:
        expect_eq(volume.read("group_size"), str(4 * MIB), "group_size")
        volume.tune(group_size="8m")
        with fails_with("EINVAL"):
            volume.tune(max_utilization=96)
        assert "max_utilization must be a number from 1 to 95" in run("dmesg")
        shown = run("findmnt", "-no", "FS-OPTIONS", volume.root).strip()
        expect_eq(shown, f"rw,group_size={8 * MIB},range_lock=interval", "options")
        volume.remount(f"{shown},journal=off")
        expect_eq(volume.read("journal"), "off", "journal")

        tracing = Path("/sys/kernel/tracing")
        (tracing / "events/tpfs/enable").write_text("1")
        (volume / "file").write_bytes(bytes(100))
        run("tpfs", "migrate", "--to", DISK, volume / "file")
        (tracing / "events/tpfs/enable").write_text("0")
        ino, trace = (volume / "file").stat().st_ino, (tracing / "trace").read_text()
        assert f"ino {ino} offset 0 len 100 to pm" in trace, trace
        assert f"ino {ino} blocks 1 to tier 1 kind requested" in trace, trace


run_each(figure_2, figure_3, tunables_and_traces)
