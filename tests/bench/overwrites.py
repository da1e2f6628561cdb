"""The rows of the suite `hot` that are about small writes, and what they do to later reads."""

import os
import time

from devices import BLOCK, GIB, KIB, MIB
from results import Ratio
from rig import drop_caches
from rows import Finding, against, finding
from systems import XFS, status

SYNCED_WRITES = "-w 100 -f 1"


def uniform(rig):
    kinds = [rig.tpfs(512 * MIB), rig.tpfs(512 * MIB, "PM-only TPFS", disk=False)]
    # Twice the journal.
    volumes, size = [rig.mount(it) for it in kinds], rig.shrunk(128 * MIB)
    rig.put_files_on_disk(volumes, size)
    before = volumes[0].extents()
    writers = {it: rig.io(SYNCED_WRITES, it.file) for it in volumes}
    # By then 98% of the blocks have been written.
    for writer in writers.values():
        writer.turn(count=4 * size // BLOCK)

    rates = rig.race("Writes, a second", volumes, lambda it: writers[it].turn(0.2), 4, apart=True)
    yield from against(rates, {"PM-only TPFS": 0.9})
    yield finding("Extents afterwards", volumes[0].extents(), "at most", before)


def then_cold_read(rig):
    """As many writes as the file has blocks. The disk sets the pace, so one round is enough."""
    kinds = [rig.tpfs(32 * MIB), rig.tpfs(32 * MIB, "TPFS journal=off", options="journal=off")]
    volumes, size = [rig.mount(it) for it in kinds], rig.shrunk(256 * MIB)
    rig.put_files_on_disk(volumes, size)

    def take_turn(volume):
        _, writing = rig.io(f"{SYNCED_WRITES} -z 1.04", volume.file).turn(count=size // BLOCK)
        drop_caches()
        _, reading = rig.cat(volume.file)
        times = f"wrote for {writing:.1f} s and read for {reading:.1f} s"
        rig.note(f"{volume.name} {times}, and left {volume.extents():,} extents.")
        return 2 * size / MIB, writing + reading

    rates = rig.race("Written and read, MiB/s", volumes, take_turn, rounds=1)
    yield finding("On / off", Ratio.of(*rates.values()), "over", 1)


def idled(rig):
    """XFS would take six minutes over these writes, and gets ten seconds' worth. It overwrites in
    place, so more would not change where its file lies."""
    volumes = [rig.mount(it) for it in [rig.tpfs(64 * MIB), *rig.peers(XFS)]]
    size = rig.shrunk(128 * MIB)
    rig.put_files_on_disk(volumes, size)
    writers = [rig.io(f"{SYNCED_WRITES} -b {8 * KIB}", it.file) for it in volumes]

    done, seconds = writers[0].turn(count=rig.shrunk(6000))
    rig.note(f"{done:,} writes took {seconds:.1f} s, and left {volumes[0].extents():,} extents.")
    idle_until = time.monotonic() + rig.shrunk(60.0)
    for writer in writers[1:]:
        writer.turn(rig.shrunk(10.0))
    time.sleep(max(0, idle_until - time.monotonic()))
    yield finding("Extents after the minute", volumes[0].extents())

    def take_turn(volume):
        drop_caches()
        # A file in pieces would take many minutes.
        return rig.cat(volume.file, limit=30)

    yield from against(rig.race("Reads, MiB/s", volumes, take_turn, rounds=1), {XFS.name: 0.8})


def tail_latency(rig):
    """The appends always go to TPFS. It is the bulk writer that takes turns on the systems."""
    size, lead_in, seconds = 4 * GIB, 1.5, rig.shrunk(3.0)
    volumes = tpfs, _ = [rig.mount(it, size) for it in [rig.tpfs(64 * MIB), XFS]]
    appender = rig.worker("appends", tpfs.root / "log")
    # Writes this small go to PM. The syncs keep XFS from leaving its work for later.
    flags = f"-q -w 100 -b {32 * KIB} -f 512 -l {size - GIB}"
    writers = {it: rig.io(flags, it.file) for it in volumes}
    was_over = []

    def take_turn(volume):
        writers[volume].begin(lead_in + seconds + 0.5)
        time.sleep(lead_in)
        turn = appender.turn(seconds)
        if volume is tpfs:
            state = status(tpfs.root)
            full = 100 * state["tiers"][0]["used_bytes"] / state["tiers"][0]["total_bytes"]
            was_over.append(full >= state["utilization_threshold"])
        writers[volume].finish()
        os.sync()
        while status(tpfs.root)["mover"] == "working":
            time.sleep(0.1)
        return turn

    rates = rig.race(
        "One over the p99.9 in seconds, by the bulk writer's system", volumes, take_turn
    )
    same, other = ([1000 / rate for rate in it] for it in rates.values())
    for name, each in ("the same volume", same), ("XFS", other):
        yield Finding(f"p99.9 with the writer on {name}, ms", ", ".join(f"{it:.2f}" for it in each))
    yield finding("Rounds with PM under its threshold", was_over.count(False), "at most", 0)
    yield finding("The first / the second", Ratio.of(same, other), "at most", 3)
