#!/usr/bin/python3
# Each threshold and each migration starts under a load made for it, and not under its opposite.
#
# machine: --pm 32M --disk 512M

import os
import random
import time
from functools import partial

from lib import (
    BLOCK,
    KIB,
    MIB,
    drop_caches,
    expect_eq,
    extents,
    fresh_volume,
    keep_doing,
    migrate,
    noise,
    opened,
    overlaid,
    run,
    run_each,
    tiers,
    wait_until,
    write_in_pieces,
)

PM, DISK = 0, 1
DEMOTED = ("migrated_basic_blocks", "migrated_group_blocks")
BALANCED = ("migrated_read_blocks", "migrated_reverse_blocks")

# The dataflow threshold wants four seconds running.
LONGER_THAN_DATAFLOW = 7


def reader(*paths):
    def read():
        for path in paths:
            with opened(path, os.O_RDONLY) as fd:
                while os.read(fd, MIB):
                    pass

    return read


def settle(volume):
    wait_until(lambda: volume.read("mover") != "working", "the movers rest")


def utilization_threshold():
    with fresh_volume("/dev/vdb", options="read_migration=off") as volume:

        def threshold_is(percent):
            return lambda: volume.read("utilization_threshold") == str(percent)

        expect_eq(volume.read("utilization_threshold"), "70", "the threshold with no traffic")
        # Several files, since a second mover passes over any that the first one holds.
        old = [volume / f"old-{index}" for index in range(8)]
        for path in old:
            write_in_pieces(path, noise(MIB))
        wait_until(threshold_is(50), "writes have lowered the threshold")
        expect_eq(volume.count("utilization_triggers", *DEMOTED), 0, "activity below it")

        # Reads make room for more in PM.
        wait_until(threshold_is(90), "reads have raised the threshold", reader(*old))
        volume.tune(min_utilization=90)
        write_in_pieces(volume / "new", noise(10 * MIB, 1))
        time.sleep(2)
        expect_eq(volume.count(*DEMOTED), 0, "blocks demoted below the higher threshold")

        volume.tune(min_utilization=50)
        rewrite = partial(write_in_pieces, volume / "new", noise(MIB, 1))
        wait_until(lambda: volume.count(*DEMOTED) > 0, "writes have started demotion", rewrite)
        settle(volume)
        assert volume.count("utilization_triggers") > 0
        assert any(DISK in tiers(path) for path in old), "the coldest data goes"
        expect_eq(tiers(volume / "new"), {PM}, "tiers of the newest file")


def basic_and_group_migration():
    with fresh_volume("/dev/vdb", options="idle_seconds=0") as volume:
        # Files of one extent have nothing to merge.
        for index in range(100):
            (volume / f"small-{index}").write_bytes(noise(BLOCK, index))
        volume.tune(max_utilization=1)
        wait_until(lambda: volume.count("migrated_basic_blocks") > 0, "basic migration")
        settle(volume)
        expect_eq(volume.count("migrated_group_blocks"), 0, "blocks moved in groups")

        volume.tune(max_utilization=90)
        data, order = noise(2 * MIB), list(range(0, 2 * MIB, BLOCK))
        random.Random(1).shuffle(order)
        with opened(path := volume / "scattered") as fd:
            for offset in order:
                os.pwrite(fd, data[offset : offset + BLOCK], offset)
        assert len(extents(path)) > 400
        volume.tune(max_utilization=1)
        wait_until(lambda: tiers(path) == {DISK}, "group migration")
        expect_eq(extents(path), [(0, 2 * MIB, DISK)], "extents")
        expect_eq(volume.count("migrated_group_blocks"), len(order), "blocks moved in groups")
        drop_caches()
        expect_eq(path.read_bytes(), data, "contents")


def read_migration():
    with fresh_volume("/dev/vdb") as volume:
        paths = [volume / f"file-{index}" for index in range(8)]
        for index, path in enumerate(paths):
            write_in_pieces(path, noise(MIB, index))

        def read_and_write():
            reader(*paths)()
            for index, path in enumerate(paths):
                write_in_pieces(path, noise(MIB, index)[:100])

        keep_doing(read_and_write, LONGER_THAN_DATAFLOW)
        expect_eq(volume.count(*BALANCED), 0, "blocks moved of files that are also written")

        wait_until(lambda: volume.count("migrated_read_blocks") > 0, "it moves", reader(*paths))
        assert volume.count("dataflow_triggers") > 0 and volume.count("read_dominated") >= 8
        expect_settling(volume, reader(*paths))
        for index, path in enumerate(paths):
            expect_eq(path.read_bytes(), noise(MIB, index), "contents")


def reverse_migration():
    with fresh_volume("/dev/vdb") as volume:
        hot, cold, in_pm = volume / "hot", volume / "cold", volume / "in-pm"
        for path in hot, cold, in_pm:
            write_in_pieces(path, noise(2 * MIB))
        migrate(hot, DISK)
        migrate(cold, DISK)

        keep_doing(reader(hot, in_pm), LONGER_THAN_DATAFLOW)
        expect_eq(volume.count("dataflow_triggers", *BALANCED), 0, "activity under balanced reads")

        wait_until(lambda: volume.count("migrated_reverse_blocks") > 0, "it is back", reader(hot))
        expect_settling(volume, reader(hot))
        expect_eq(extents(hot), [(0, 2 * MIB, DISK)], "extents")
        expect_eq((overlaid(hot), overlaid(cold)), (2 * MIB, 0), "bytes copied to PM")
        before = volume.count("read_pm_bytes")
        expect_eq(hot.read_bytes(), noise(2 * MIB), "contents")
        expect_eq(volume.count("read_pm_bytes") - before, 2 * MIB, "bytes read from PM")


def expect_settling(volume, read):
    """A steady load must reach a stretch, longer than the threshold's, in which nothing moves."""

    def is_quiet():
        before = volume.count(*BALANCED, *DEMOTED)
        keep_doing(read, LONGER_THAN_DATAFLOW)
        return volume.count(*BALANCED, *DEMOTED) == before

    assert any(is_quiet() for _ in range(3)), "the data keeps moving"


def log_migration():
    with fresh_volume("/dev/vdb") as volume:
        # Attributes live in the log, so these files fill PM with nothing but metadata.
        def add_files(numbers):
            for number in numbers:
                (volume / str(number)).touch()
                os.setxattr(volume / str(number), "user.value", noise(60 * KIB, number))

        add_files(range(250))
        time.sleep(2)
        expect_eq(volume.count("logs_demoted"), 0, "logs demoted from a PM with room")
        add_files(range(250, 600))
        assert volume.count("logs_demoted") > 0

        volume.unmount()
        volume.mount()
        for number in range(0, 600, 7):
            value = os.getxattr(volume / str(number), "user.value")
            expect_eq(value, noise(60 * KIB, number), "an attribute")
        for number in range(100, 600):
            (volume / str(number)).unlink()
        expect_eq(volume.count("logs_promoted"), 0, "logs that came back unwritten")
        for number in range(100):
            (volume / str(number)).write_text("written")
        assert volume.count("logs_promoted") > 0


def untouched_files_freezing_and_read_only():
    with fresh_volume("/dev/vdb") as volume:
        write_in_pieces(volume / "file", noise(8 * MIB))
        volume.unmount()
        volume.mount("ro,idle_seconds=0,max_utilization=1")
        time.sleep(2)
        expect_eq(volume.count(*DEMOTED), 0, "blocks demoted while read-only")

        volume.remount("rw,max_utilization=90")
        run("fsfreeze", "--freeze", volume.root)
        volume.tune(max_utilization=1)
        time.sleep(2)
        expect_eq(volume.count(*DEMOTED), 0, "blocks demoted while frozen")
        run("fsfreeze", "--unfreeze", volume.root)
        wait_until(lambda: volume.count(*DEMOTED) > 1500, "a file never opened is demoted")


def pins():
    with fresh_volume("/dev/vdb", options="idle_seconds=0") as volume:
        for name, tier in ("fast", PM), ("slow", DISK):
            (volume / name).mkdir()
            run("tpfs", "pin", "--tier", tier, volume / name)
        (fast := volume / "fast/file").write_bytes(noise(5 * MIB))
        (slow := volume / "slow/file").write_bytes(noise(100))
        write_in_pieces(volume / "pressure", noise(40 * MIB))
        expect_eq((tiers(fast), tiers(slow)), ({PM}, {DISK}), "tiers")
        run("tpfs", "unpin", fast)
        volume.tune(max_utilization=1)
        wait_until(lambda: DISK in tiers(fast), "the unpinned file is demoted")


run_each(
    utilization_threshold,
    basic_and_group_migration,
    read_migration,
    reverse_migration,
    log_migration,
    untouched_files_freezing_and_read_only,
    pins,
)
