#!/usr/bin/python3
# The movers' writes are charged to whoever caused them, and a throttled cgroup or a stalled disk
# holds up nothing else.
#
# machine: --pm 32M --disk 256M --disk 256M

import contextlib
import os
from pathlib import Path

from lib import (
    BLOCK,
    MIB,
    Child,
    expect_eq,
    fresh_volume,
    migrate,
    noise,
    opened,
    run_each,
    stallable_disk,
    stalled,
    tiers,
    wait_until,
    write_in_pieces,
)

CGROUPS = Path("/sys/fs/cgroup")
DEMOTED = "migrated_basic_blocks", "migrated_group_blocks"


class Cgroup:
    def __init__(self, name, disk):
        (CGROUPS / "cgroup.subtree_control").write_text("+io")
        self.path = CGROUPS / name
        self.path.mkdir()
        self.disk = Path(f"/sys/block/{disk}/dev").read_text().strip()

    @contextlib.contextmanager
    def joined(self):
        (self.path / "cgroup.procs").write_text("0")
        yield
        (CGROUPS / "cgroup.procs").write_text("0")

    def limit(self, bytes_per_second):
        (self.path / "io.max").write_text(f"{self.disk} wbps={bytes_per_second}")

    def written(self):
        for line in (self.path / "io.stat").read_text().splitlines():
            disk, *fields = line.split()
            if disk == self.disk and fields:
                return int(dict(field.split("=") for field in fields)["wbytes"])
        return 0


def overwrite_every_other_block(path, count):
    with opened(path) as fd:
        for block in range(0, 2 * count, 2):
            os.pwrite(fd, noise(BLOCK, block), block * BLOCK)


def pass_through_pm(volume, name):
    """Write more than PM holds, in small pieces, and see the movers take it to the first tier."""
    before, data = volume.count(*DEMOTED), noise(40 * MIB)
    Child(lambda: write_in_pieces(volume / name, data)).finish()
    wait_until(lambda: (volume.count(*DEMOTED) - before) * BLOCK >= 12 * MIB, "it is demoted")
    assert 1 in tiers(volume / name)
    expect_eq((volume / name).read_bytes(), data, "contents")


def the_writer_pays():
    group = Cgroup("payer", "vdb")
    with fresh_volume("/dev/vdb") as volume:
        with group.joined():
            write_in_pieces(volume / "file", noise(8 * MIB))
        volume.tune(idle_seconds=0, max_utilization=1)
        wait_until(lambda: tiers(volume / "file") == {1}, "the file is demoted")
        expect_eq(group.written(), 8 * MIB, "bytes charged for demotion")

        volume.tune(max_utilization=90)
        with group.joined():
            overwrite_every_other_block(volume / "file", 256)
        volume.tune(journal_seek_micros=10**7, journal="off")
        wait_until(lambda: volume.count("journal_checkpoint_blocks") == 256, "it is checkpointed")
        expect_eq(group.written(), 9 * MIB, "bytes charged with the checkpoint's")


def a_throttled_cgroup_holds_up_nobody_else():
    group = Cgroup("throttled", "vdb")
    group.limit(100)
    with fresh_volume("/dev/vdb") as volume:
        with group.joined():
            for index in range(6):
                write_in_pieces(volume / f"throttled{index}", noise(MIB, index))
        pass_through_pm(volume, "other")
        for index in range(6):
            expect_eq(tiers(volume / f"throttled{index}"), {0}, "tiers of a throttled file")
        group.limit("max")
        wait_until(lambda: group.written() > 0, "its own data leaves")


def a_stalled_disk_gets_little_and_holds_up_no_other():
    with stallable_disk() as slow, fresh_volume("/dev/vdc:1", f"{slow}:2") as volume:
        group = Cgroup("stalled", "dm-0")
        with group.joined():
            for name in "abcd":
                (volume / name).write_bytes(noise(4 * MIB))
        for name in "abcd":
            migrate(volume / name, 2)
        with group.joined():
            for name in "abcd":
                overwrite_every_other_block(volume / name, 100)
        before = group.written()
        with stalled():
            volume.tune(checkpoint_seconds=1)
            wait_until(lambda: group.written() > before, "a checkpoint has begun")
            pass_through_pm(volume, "other")
            queued = (group.written() - before) // BLOCK
            assert queued <= 4, f"{queued} requests are queued on the disk"
        wait_until(lambda: volume.status()["journal"]["live_bytes"] == 0, "the checkpoint ends")


run_each(
    the_writer_pays,
    a_throttled_cgroup_holds_up_nobody_else,
    a_stalled_disk_gets_little_and_holds_up_no_other,
)
