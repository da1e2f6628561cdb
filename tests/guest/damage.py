#!/usr/bin/python3
# Damage to one sector or one disk costs only what lay there.
#
# machine: --pm 32M --disk 64M --disk 64M

import contextlib
import json
import mmap
import os
import subprocess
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
)

SECTORS = 63 * MIB // 512
# At an offset, or the tools would find its label on the device beneath it.
HEALTHY = f"0 {SECTORS} dust /dev/vdb 2048 512"
DUSTY = "/dev/dm-0"
BAD_PM = Path("/sys/block/pmem0/badblocks")


def load_table(table):
    run("dmsetup", "reload", "dusty", "--table", table)
    run("dmsetup", "resume", "--nolockfs", "--noudevsync", "dusty")


@contextlib.contextmanager
def bad_sector_at(needle):
    """Makes the disk's sector that holds `needle` unreadable."""
    drop_caches()
    sector = Path(DUSTY).read_bytes().index(needle) // 512
    run("dmsetup", "message", "dusty", 0, "addbadblock", sector)
    run("dmsetup", "message", "dusty", 0, "enable")
    yield
    load_table(HEALTHY)


@contextlib.contextmanager
def unplugged(name):
    device = Path("/sys/block", name, "device").resolve()
    driver = (device / "driver").resolve()
    (driver / "unbind").write_text(device.name)
    yield
    (driver / "bind").write_text(device.name)


def exits_with(status, *command):
    done = subprocess.run([str(it) for it in command], capture_output=True, text=True)
    expect_eq(done.returncode, status, f"the status of {command}: {done.stdout}{done.stderr}")
    return done.stdout


def unreadable_blocks(path, expected):
    """The blocks that give EIO. The others must be right."""
    failed = []
    with opened(path) as fd:
        for offset in range(0, len(expected), BLOCK):
            try:
                expect_eq(os.pread(fd, BLOCK, offset), expected[offset : offset + BLOCK], "data")
            except OSError:
                with fails_with("EIO"):
                    os.pread(fd, BLOCK, offset)
                failed.append(offset // BLOCK)
    return failed


def files_on(volume, device):
    return json.loads(run("tpfs", "map", "--json", "--device", device, volume.root))


def a_dead_disk_is_closed_and_its_cached_writes_go_elsewhere():
    with fresh_volume(f"{DUSTY}:1", "/dev/vdc:2") as volume, opened(volume / "file") as fd:

        def disk():
            return volume.status()["devices"][1]

        os.write(fd, noise(4 * MIB))
        load_table(f"0 {SECTORS} error")
        # Writeback fails unasked, and reclaim must then leave the only copy alone.
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        wait_until(lambda: disk()["failing"], "the disk is closed")
        Path("/proc/sys/vm/drop_caches").write_text("1")
        os.fsync(fd)
        assert disk()["errors"]["write"] > 0
        assert "failing, " in run("tpfs", "status", volume.root)
        assert "disk 1: cannot write at block" in run("dmesg")
        (volume / "new").write_bytes(noise(4 * MIB, 1))
        drop_caches()
        expect_eq((tiers(volume / "file"), tiers(volume / "new")), ({2}, {2}), "tiers")
        expect_eq((volume / "file").read_bytes(), noise(4 * MIB), "contents")

        load_table(HEALTHY)
        wait_until(lambda: not disk()["failing"], "the disk is open again")
        migrate(volume / "new", 1)


def a_bad_sector_stays_behind_and_is_named():
    with fresh_volume(f"{DUSTY}:1", "/dev/vdc:2") as volume:
        data = noise(100 * BLOCK) + b"needle".ljust(BLOCK) + noise(155 * BLOCK, 1)
        (volume / "dir").mkdir()
        for name, contents in ("before", noise(MIB)), ("hit", data), ("later", noise(MIB)):
            (volume / name).write_bytes(contents)
            migrate(volume / name, 1)
        with bad_sector_at(b"needle  "):
            expect_eq(unreadable_blocks(volume / "hit", data), [100], "unreadable blocks")
            assert volume.status()["devices"][1]["errors"]["read"] > 0
            listed = exits_with(1, "tpfs", "device", "evacuate", volume / "dir", DUSTY)
            expect_eq(listed, f"{volume / 'hit'}: 4 KiB not moved\n", "what evacuate lists")
            stuck = [{"path": str(volume / "hit"), "bytes": BLOCK}]
            expect_eq(files_on(volume, DUSTY), stuck, "files on the disk")
            with opened(volume / "hit") as fd:
                os.pwrite(fd, data[100 * BLOCK : 101 * BLOCK], 100 * BLOCK)
            run("tpfs", "device", "evacuate", volume.root, DUSTY)
        drop_caches()
        expect_eq((volume / "hit").read_bytes(), data, "contents")


def fsck_gives_up_only_the_log_on_a_bad_sector():
    def tag(number):
        return b"<%d>" % number * 200

    with fresh_volume(DUSTY, options="idle_seconds=0") as volume:
        for number in range(100):
            (volume / str(number)).write_text(str(number))
            os.setxattr(volume / str(number), "user.tag", tag(number))
        volume.tune(max_utilization=1, log_utilization=1)
        run("tpfs", "pin", "--tier", 0, volume.root)
        (volume / "ballast").write_bytes(bytes(MIB))
        wait_until(lambda: volume.count("logs_demoted") >= 100, "the logs are on the disk")
    with bad_sector_at(b"<50><50>"):
        said = exits_with(1, "fsck.tpfs", "-y", volume.pm)
        expect_eq([it for it in said.splitlines() if not it.startswith("/50: ")][:-1], [], said)
        volume.mount()
        for number in set(range(100)) - {50}:
            expect_eq((volume / str(number)).read_text(), str(number), "contents")
            expect_eq(os.getxattr(volume / str(number), "user.tag"), tag(number), "attribute")
        volume.unmount()


@on_one_cpu()
def bad_pm_under_metadata_is_survived_and_cleared():
    with fresh_volume("/dev/vdc") as volume:
        (volume / "file").write_bytes(noise(MIB))
    blocks = int(Path("/sys/block/pmem0/size").read_text()) // 8
    # A superblock, transaction journals, the inode map, and the data journal's two kinds of header.
    for sectors in [0, 12, 24, 32, 40], [blocks * 8 - 8]:
        for sector in sectors:
            BAD_PM.write_text(f"{sector} 1")
        volume.mount()
        (volume / "file").rename(volume / "renamed")
        (volume / "renamed").rename(volume / "file")
        expect_eq((volume / "file").read_bytes(), noise(MIB), "contents")
        run("umount", volume.root)
        assert "has bad sectors; cleared" in exits_with(1, "fsck.tpfs", "-p", volume.pm)
        expect_eq(BAD_PM.read_text(), "", "bad sectors")

    volume.mount()
    names = [volume / str(number) for number in range(12)]
    for path in names:
        path.touch()
    page = names[-1].stat().st_ino >> 4
    BAD_PM.write_text(f"{page * 8 + 7} 1")
    (volume / "new").touch()
    assert (volume / "new").stat().st_ino >> 4 != page
    run("umount", volume.root)
    exits_with(1, "fsck.tpfs", "-y", volume.pm)
    volume.mount()
    assert all(path.exists() for path in names)
    volume.unmount()


def a_disk_removed_in_good_order_keeps_its_cached_writes():
    volume = Volume().format("/dev/vdc").mount()
    (volume / "file").write_bytes(noise(6 * MIB))
    with unplugged("vdc"):
        expect_eq(tiers(volume / "file"), {1}, "tiers")
        run("umount", volume.root)
    volume.mount()
    expect_eq((volume / "file").read_bytes(), noise(6 * MIB), "contents")
    volume.unmount()


def a_forgotten_disk_costs_only_its_ranges():
    data = noise(64 * BLOCK)
    with fresh_volume("/dev/vdc:1", f"{DUSTY}:2") as volume, opened(path := volume / "file") as fd:
        lost = volume.status()["devices"][1]["uuid"]
        os.write(fd, data)
        migrate(path, 2)
        run("fallocate", "--punch-hole", "-o", 8 * BLOCK, "-l", 2 * BLOCK, path)
        run("fallocate", "-o", 8 * BLOCK, "-l", 2 * BLOCK, path)
        volume.tune(small_write="4K", large_write="4K", sync_threshold=1)
        os.pwrite(fd, data[8 * BLOCK : 10 * BLOCK], 8 * BLOCK)
        os.fsync(fd)
        expect_eq(files_on(volume, lost), [{"path": str(path), "bytes": 2 * BLOCK}], "files")

    with unplugged("vdc"):
        assert "/file: had 8 KiB on disk 1" in exits_with(4, "fsck.tpfs", "-y", volume.pm)
        assert "/file: had 8 KiB on disk 1" in run("tpfs", "device", "forget", volume.pm, lost)
        volume.mount()
        assert volume.status()["devices"][1]["forgotten"]
        expect_eq(unreadable_blocks(path, data), [8, 9], "unreadable blocks")
        with opened(path) as fd:
            with mmap.mmap(fd, len(data)) as mapped:
                expect_eq(mapped[7 * BLOCK], data[7 * BLOCK], "a mapped neighbour")
            os.pwrite(fd, data[8 * BLOCK : 9 * BLOCK], 8 * BLOCK)
        volume.unmount()
        volume.mount()
        expect_eq(unreadable_blocks(path, data), [9], "unreadable blocks")
        exits_with(1, "tpfs", "device", "remove", volume.root, lost)
        with opened(path) as fd:
            os.pwrite(fd, data[9 * BLOCK : 10 * BLOCK], 9 * BLOCK)
        run("tpfs", "device", "evacuate", volume.root, lost)
        run("tpfs", "device", "remove", volume.root, lost)
        expect_eq(path.read_bytes(), data, "contents")
        volume.unmount()


run("dmsetup", "create", "dusty", "--noudevsync", "--table", HEALTHY)
run_each(
    a_dead_disk_is_closed_and_its_cached_writes_go_elsewhere,
    a_bad_sector_stays_behind_and_is_named,
    fsck_gives_up_only_the_log_on_a_bad_sector,
    bad_pm_under_metadata_is_survived_and_cleared,
    a_disk_removed_in_good_order_keeps_its_cached_writes,
    a_forgotten_disk_costs_only_its_ranges,
)
