#!/usr/bin/python3
# A failing disk loses nothing that was durable, and says what it did lose; a full volume recovers.
#
# machine: --pm 32M --disk 128M --disk 128M

import contextlib
import errno
import os
import time
from pathlib import Path

from lib import (
    BLOCK,
    MIB,
    Volume,
    drop_caches,
    expect_eq,
    fails_with,
    fresh_volume,
    migrate,
    noise,
    on_one_cpu,
    opened,
    run,
    run_each,
    tiers,
    wait_until,
    write_in_pieces,
)

SECTORS = 127 * MIB // 512
# At an offset, or mount.tpfs would find a dead disk's superblock on the device beneath it.
BENEATH = "/dev/vdb 2048"
HEALTHY = f"0 {SECTORS} linear {BENEATH}"
DEAD = f"0 {SECTORS} error"
UNRELIABLE = "/dev/dm-0"


def load_table(table):
    run("dmsetup", "reload", "unreliable", "--table", table)
    run("dmsetup", "resume", "--nolockfs", "--noudevsync", "unreliable")


@contextlib.contextmanager
def dead_disk():
    load_table(DEAD)
    yield
    load_table(HEALTHY)


def a_failed_migration_keeps_the_good_copy():
    with fresh_volume(UNRELIABLE, options="idle_seconds=0") as volume:
        write_in_pieces(path := volume / "file", noise(4 * MIB))
        with dead_disk():
            volume.tune(max_utilization=1)
            wait_until(lambda: volume.read("mover") == "io_error", "the mover says why it is stuck")
            assert "migration failed" in run("dmesg")
            expect_eq((tiers(path), path.read_bytes()), ({0}, noise(4 * MIB)), "the file")
        wait_until(lambda: 1 in tiers(path), "the mover has tried again")
        drop_caches()
        expect_eq(path.read_bytes(), noise(4 * MIB), "contents")


def fsync_reports_a_lost_write_once():
    with fresh_volume(UNRELIABLE) as volume, opened(path := volume / "file") as fd:
        os.write(fd, noise(5 * MIB))
        os.fsync(fd)
        # So that PM has no room for what the disk refuses.
        (volume / "ballast").write_bytes(noise(21 * MIB))
        run("tpfs", "pin", "--tier", 0, volume / "ballast")
        os.pwrite(fd, noise(7 * MIB, 1), 0)
        with dead_disk(), fails_with("EIO"):
            os.fsync(fd)
        os.fsync(fd)
        expect_eq(path.read_bytes(), noise(5 * MIB), "what was durable")


def a_flaky_disk_loses_nothing_that_fsync_acknowledged():
    with fresh_volume(UNRELIABLE, options="max_utilization=10,idle_seconds=0") as volume:
        load_table(f"0 {SECTORS} flakey {BENEATH} 1 1 1 error_writes")
        outcomes = {}

        def write_one():
            number = len(outcomes)
            with opened(volume / str(number)) as fd:
                try:
                    # A write that fails part of the way is short, and the next gives the error.
                    rest = noise(size_of(number), number)
                    while rest:
                        rest = rest[os.write(fd, rest) :]
                    os.fsync(fd)
                    outcomes[number] = True
                except OSError as error:
                    assert error.errno in (errno.EIO, errno.ENOSPC), error
                    outcomes[number] = False
            time.sleep(0.25)

        def size_of(number):
            return 5 * MIB if number % 2 else 300_000

        def has_seen_enough():
            large = [it for number, it in outcomes.items() if number % 2]
            return large.count(True) > 2 and volume.status()["devices"][1]["errors"]["write"] > 1

        wait_until(has_seen_enough, "writes have failed and succeeded", write_one)
        load_table(HEALTHY)
        drop_caches()
        for number, acknowledged in outcomes.items():
            found, written = (volume / str(number)).read_bytes(), noise(size_of(number), number)
            expect_eq(found, written if acknowledged else written[: len(found)], f"file {number}")


def a_vanished_disk_takes_only_its_own_data():
    volume = Volume().format(f"{UNRELIABLE}:2", "/dev/vdc:1").mount()
    for tier in range(3):
        (volume / str(tier)).write_bytes(noise(MIB, tier))
        migrate(volume / str(tier), tier)
    drop_caches()
    device = Path("/sys/block/vdc/device").resolve()
    driver = (device / "driver").resolve()
    (driver / "unbind").write_text(device.name)

    assert "has vanished" in run("dmesg")
    expect_eq([it["missing"] for it in volume.status()["devices"]], [False, False, True], "missing")
    with fails_with("EIO"):
        (volume / "1").read_bytes()
    with opened(volume / "new") as fd:
        os.write(fd, noise(6 * MIB))
        os.fsync(fd)
    expect_eq(tiers(volume / "new") - {0}, {2}, "tiers of new data")
    run("umount", volume.root)

    (driver / "bind").write_text(device.name)
    volume.mount()
    for tier in range(3):
        expect_eq((volume / str(tier)).read_bytes(), noise(MIB, tier), "contents")
    expect_eq((volume / "new").read_bytes(), noise(6 * MIB), "contents")
    volume.unmount()


def healthy_devices_stay_readable():
    with fresh_volume(f"{UNRELIABLE}:1", "/dev/vdc:2") as volume:
        for tier in range(3):
            (volume / str(tier)).write_bytes(noise(MIB, tier))
            migrate(volume / str(tier), tier)

        def check():
            drop_caches()
            with fails_with("EIO"):
                (volume / "1").read_bytes()
            for tier in 0, 2:
                expect_eq((volume / str(tier)).read_bytes(), noise(MIB, tier), "contents")

        with dead_disk():
            check()
            run("umount", volume.root)
            volume.mount("degraded,ro")
            check()
            run("umount", volume.root)
        volume.mount()
        expect_eq((volume / "1").read_bytes(), noise(MIB, 1), "contents after the disk's return")


def a_full_journal_does_not_wait_for_a_slow_disk():
    area_only = fresh_volume(UNRELIABLE, options="journal_borrow=off")
    with area_only as volume, opened(path := volume / "file") as fd:
        data = bytearray(noise(16 * MIB))
        os.write(fd, data)
        os.fsync(fd)
        load_table(f"0 {SECTORS} delay {BENEATH} 0 {BENEATH} 300")
        for offset in range(0, len(data), 2 * BLOCK):
            data[offset : offset + BLOCK] = bytes(BLOCK)
            os.pwrite(fd, bytes(BLOCK), offset)
        load_table(HEALTHY)
        assert volume.count("journal_overflows") > 0 and volume.count("write_pm_bytes") > 0
        expect_eq(path.read_bytes(), data, "contents")


@on_one_cpu()
def bad_pm_gives_eio_and_is_not_reused():
    with fresh_volume() as volume:
        (path := volume / "file").write_bytes(noise(3 * BLOCK))
        block = int(
            run("filefrag", "-v", "-b4096", path).splitlines()[3].split(":")[2].split(".")[0]
        )
        Path("/sys/block/pmem0/badblocks").write_text(f"{(block + 1) * 8} 8")
        with opened(path) as fd:
            expect_eq(os.pread(fd, BLOCK, 0), noise(3 * BLOCK)[:BLOCK], "a good block")
            with fails_with("EIO"):
                os.pread(fd, BLOCK, BLOCK)
        path.unlink()
        # It is free again, and the first that a new file would get.
        path.write_bytes(noise(3 * BLOCK))
        expect_eq(path.read_bytes(), noise(3 * BLOCK), "a new file")
        assert "is bad, and is not used" in run("dmesg")


def a_full_volume_recovers():
    with fresh_volume("/dev/vdc") as volume:
        free = os.statvfs(volume.root).f_bfree
        with opened(volume / "large") as fd, fails_with("ENOSPC"):
            while True:
                os.write(fd, bytes(4 * MIB))
        with fails_with("ENOSPC"):
            for number in range(100_000):
                write_in_pieces(volume / str(number), bytes(5 * BLOCK))
        # New files are refused first. What is left is for those that exist.
        with opened(volume / "large", os.O_WRONLY | os.O_APPEND) as fd, fails_with("ENOSPC"):
            while True:
                os.write(fd, bytes(5 * BLOCK))
        os.sync()
        assert os.statvfs(volume.root).f_bavail < 16, "ENOSPC came early"
        os.truncate(volume / "large", MIB + 1)
        for path in volume.root.iterdir():
            path.unlink()
        assert free - os.statvfs(volume.root).f_bfree < 8


run("dmsetup", "create", "unreliable", "--noudevsync", "--table", HEALTHY)
run_each(
    a_failed_migration_keeps_the_good_copy,
    fsync_reports_a_lost_write_once,
    a_flaky_disk_loses_nothing_that_fsync_acknowledged,
    healthy_devices_stay_readable,
    a_full_journal_does_not_wait_for_a_slow_disk,
    a_full_volume_recovers,
    a_vanished_disk_takes_only_its_own_data,
    bad_pm_gives_eio_and_is_not_reused,
)
