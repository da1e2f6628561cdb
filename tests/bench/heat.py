"""The rows of the suite `hot` that are about reading."""

import os
import re
import time
from pathlib import Path

from devices import BLOCK, KIB, MIB, run
from results import Ratio
from rig import timed
from rows import against, finding
from systems import EXT4, PCACHE, PCACHE_PM, XFS

THETA = 1.2
# Enough reads to know a share within half a point.
PROBE_READS = 4000


def percent_from_pm(volume, reader, reads=PROBE_READS):
    """Nothing else may read the volume meanwhile."""
    before = volume.count("read_pm_bytes")
    reader.turn(count=reads)
    return 100 * (volume.count("read_pm_bytes") - before) / (reads * BLOCK)


class Zipf:
    """One file of eight times PM. Its hot set is its most popular blocks, as many as half of PM."""

    def __init__(self, rig, write_percent):
        self.rig, self.size = rig, rig.shrunk(8 * PCACHE_PM)
        kinds = [rig.tpfs(PCACHE_PM), *rig.peers(XFS, PCACHE)]
        # dm-pcache maps PM from the start of the device, whatever its partition, so it goes first.
        self.volumes = [rig.mount(it, self.size + 768 * MIB) for it in reversed(kinds)][::-1]
        self.tpfs = self.volumes[0]
        seconds = timed(lambda: rig.put_files_on_disk(self.volumes, self.size))
        rig.note(f"Writing the files took {seconds:.0f} s.")

        self.loads = {
            it: rig.io(f"-D -z {THETA} -w {write_percent}", it.file) for it in self.volumes
        }
        hot_blocks = self.size // 16 // BLOCK
        self.hot_reader = rig.io(f"-D -z {THETA} -n {hot_blocks} -r 2", self.tpfs.file)

    def hit_rate(self):
        return percent_from_pm(self.tpfs, self.hot_reader, self.rig.shrunk(PROBE_READS))

    def warm_and_race(self):
        # TPFS comes last, so that its heat does not fade while it waits. XFS has nothing to warm.
        for volume in reversed(self.volumes):
            if volume.name != XFS.name:
                self.loads[volume].turn(self.rig.shrunk(30.0))
        yield finding("Hot reads from PM after 30 s, %", self.hit_rate(), "at least", 90)

        def take_turn(volume):
            return self.loads[volume].turn(self.rig.shrunk(1.0))

        rates = self.rig.race("Operations, a second", self.volumes, take_turn, apart=True)
        yield from against(rates, {XFS.name: 5, PCACHE.name: 1.2})

    def scan(self):
        """The load goes on beside the scan. Both pause for a probe after each eighth."""
        load, scanner = self.loads[self.tpfs], self.rig.io(f"-D -q -b {MIB}", self.tpfs.file)
        before, during = self.hit_rate(), []
        for _ in range(8):
            scanner.begin(count=self.size // MIB // 8)
            while scanner.is_busy():
                load.turn(0.2)
            scanner.finish()
            during.append(self.hit_rate())
        load.turn(self.rig.shrunk(3.0))
        after = self.hit_rate()
        shares = ", ".join(f"{it:.1f}" for it in [before, *during, after])
        self.rig.note(f"Hot reads from PM before, during and after the scan, %: {shares}")
        # Otherwise there would be nothing to lose.
        yield finding("Hot reads from PM before a scan, %", before, "at least", 90)
        yield finding("Points lost during a scan, at worst", before - min(during), "at most", 5)
        yield finding("Points lost after it", before - after, "at most", 5)


def zipf_reads(rig):
    zipf = Zipf(rig, write_percent=0)
    yield from zipf.warm_and_race()
    yield from zipf.scan()


def zipf_mixed(rig):
    return Zipf(rig, write_percent=10).warm_and_race()


def eviction(rig):
    """A file that is pinned to PM pushes the hot blocks out, and itself goes to no disk."""
    volume, hot, reads = rig.mount(rig.tpfs(64 * MIB)), 32 * MIB, 1000
    rig.put_files_on_disk([volume], 256 * MIB)
    reader = rig.io(f"-D -n {hot // BLOCK}", volume.file)
    written = volume.disk_bytes()["written"]

    deadline = time.monotonic() + rig.shrunk(30.0)
    while (before := percent_from_pm(volume, reader, reads)) < 95 and time.monotonic() < deadline:
        reader.turn(0.5)
    (pinned := volume.root / "pinned").mkdir()
    run("tpfs", "pin", "--tier", 0, pinned)
    rig.write_files([pinned / "file"], 44 * MIB)
    time.sleep(2)
    after = percent_from_pm(volume, reader, reads)
    os.sync()

    rig.note(f"PM served {before:.0f}% of the reads before, and {after:.0f}% after.")
    # Otherwise writing nothing would show nothing.
    yield finding("MiB evicted", hot / MIB * (before - after) / 100, "at least", 8)
    yield finding(
        "Bytes written to the disk", volume.disk_bytes()["written"] - written, "at most", 0
    )


def on_and_off(rig, switch, pm):
    kinds = [rig.tpfs(pm), rig.tpfs(pm, f"TPFS {switch}=off", options=f"{switch}=off")]
    return [rig.mount(it) for it in kinds]


def gain(rates):
    """Two volumes that do the same can differ by a few percent."""
    return finding("On / off", Ratio.of(*rates.values()), "over", 1.05)


def fill_dram(rig):
    """With the cache of a sparse file, as large as all of DRAM."""
    total = int(re.search(r"MemTotal: *(\d+)", Path("/proc/meminfo").read_text())[1]) * KIB
    with (filler := rig.mount(EXT4).file).open("wb") as file:
        file.truncate(rig.shrunk(total))
    run("dd", f"if={filler}", "of=/dev/null", "bs=1M")


def read_migration(rig):
    """It is for reads that crowd PM while DRAM's bandwidth is idle."""
    volumes, size = on_and_off(rig, "read_migration", 256 * MIB), rig.shrunk(64 * MIB)
    rig.write_files([it.file for it in volumes], size, "-S")
    fill_dram(rig)
    readers = {it: [rig.io(f"-b {16 * KIB} -r {n}", it.file) for n in [1, 2]] for it in volumes}

    def read_for(volume, seconds):
        for reader in readers[volume]:
            reader.begin(seconds)
        turns = [reader.finish() for reader in readers[volume]]
        return sum(done for done, _ in turns), max(took for _, took in turns)

    read_for(volumes[0], rig.shrunk(12.0))
    rates = rig.race("Reads, a second", volumes, lambda it: read_for(it, 0.05), turns=10, warm_up=2)
    yield finding("MiB moved", volumes[0].count("migrated_read_blocks") * BLOCK / MIB, "over", 0)
    yield gain(rates)


def reverse_migration(rig):
    """It is for reads of disk data while PM is idle."""
    volumes = on_and_off(rig, "reverse_migration", 256 * MIB)
    rig.put_files_on_disk(volumes, rig.shrunk(64 * MIB))
    readers = {it: rig.io(f"-D -b {64 * KIB}", it.file) for it in volumes}
    # Each has a disk of its own, which sets its pace.
    for reader in readers.values():
        reader.begin(rig.shrunk(12.0))
    for reader in readers.values():
        reader.finish()
    yield gain(rig.race("Reads, a second", volumes, lambda it: readers[it].turn(0.5), warm_up=1))
