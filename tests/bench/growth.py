"""The rows of the suite `hot` that are about size and age."""

import itertools
import os
import random
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import memory
from devices import BLOCK, GIB, KIB, MIB, Devices, run
from loads import make_file
from results import Ratio
from rows import finding
from systems import XFS

BYTES_FOR_EACH_EXTENT = 48


def movers_seconds(volume):
    """The CPU time of the volume's kernel threads, which are named after its PM."""
    threads = run("pgrep", "--parent=2", "--full", f"tpfs.*{volume.stats.parent.name}").split()
    reports = [Path("/proc", it, "sched").read_text() for it in threads]
    return sum(float(re.search(r"sum_exec_runtime *: *([\d.]+)", it)[1]) for it in reports) / 1000


def many_extents(rig):
    """Both files are several times PM's threshold, so the movers demote as fast as they grow."""
    counts, each_turn = [rig.shrunk(100_000), rig.shrunk(1_000_000)], rig.shrunk(8192)
    pm = max(rig.shrunk(384), 16) // 2 * 2 * MIB
    volumes, workers, heap = [], {}, {}
    for count, name, size in zip(counts, ["TPFS", "TPFS, ten times"], [GIB, 5 * GIB], strict=True):
        volumes.append(volume := rig.mount(rig.tpfs(pm, name), size))
        capacity = count + each_turn * rig.settings.rounds
        workers[volume] = rig.worker("extents", capacity, volume.file)
        before = memory.kernel_heap()
        _, seconds = workers[volume].turn(count=count, verb="write")
        heap[count] = (memory.kernel_heap() - before) / count
        rig.note(f"Writing {count:,} extents took {seconds:.0f} s.")

    def demoted(volume):
        return volume.count("migrated_basic_blocks", "migrated_group_blocks")

    def write(volume):
        return workers[volume].turn(count=each_turn, verb="write")

    def read(volume):
        return workers[volume].turn(0.05, verb="read")

    before = {it: (movers_seconds(it), demoted(it)) for it in volumes}
    writes = rig.race("Writes, a second", volumes, write, apart=True)
    steps = []
    for volume, (seconds, blocks) in before.items():
        if demoted(volume) == blocks:
            raise RuntimeError(f"{volume.name} demoted nothing while it was written")
        steps.append((movers_seconds(volume) - seconds) / (demoted(volume) - blocks))
    rig.note(f"The movers took {steps[0] * 1e6:.1f} and {steps[1] * 1e6:.1f} µs of CPU a block.")
    reads = rig.race("Reads, a second", volumes, read, turns=5, warm_up=1)

    for what, rates in ("a write", writes), ("a read", reads):
        yield finding(f"Cost of {what}, large / small", Ratio.of(*rates.values()), "at most", 1.5)
    yield finding("Movers' CPU for a block, large / small", steps[1] / steps[0], "at most", 1.5)
    for count, each in heap.items():
        yield finding(f"DRAM for each of {count:,}, bytes", each, "at most", BYTES_FOR_EACH_EXTENT)


def few_extents(rig):
    for each in 2, 4, 10:
        files = memory.EXTENTS // each
        held = memory.measure(Devices(rig.settings.pm, None), files, shuffled=False)["held"]
        yield finding(f"DRAM for each of {each}, bytes", held, "at most", BYTES_FOR_EACH_EXTENT)


def churn(volume, held):
    """Fills a volume with `held` bytes of files, and then writes as much again, each file in the
    room of some that are deleted at random. Sizes are log-uniform, from 16 KiB to 8 MiB."""
    rng, files, written, present = random.Random(1), [], 0, 0
    for number in itertools.count():
        size = int(16 * KIB * 512 ** rng.random()) // BLOCK * BLOCK
        while present + size > held:
            path, freed = files.pop(rng.randrange(len(files)))
            path.unlink()
            present -= freed
        make_file(path := volume.root / str(number % 16) / str(number), size)
        files.append((path, size))
        present, written = present + size, written + size
        if written >= 2 * held:
            return


def aged_volume(rig):
    """It counts and does not time, so the systems age at once."""
    disk = max(rig.shrunk(2 * GIB), 512 * MIB)
    volumes = [rig.mount(it, disk) for it in [rig.tpfs(64 * MIB), *rig.peers(XFS)]]

    def age(volume):
        for directory in range(16):
            (volume.root / str(directory)).mkdir()
        space = os.statvfs(volume.root)
        churn(volume, space.f_bavail * space.f_frsize * 4 // 5)

    with ThreadPoolExecutor() as pool:
        list(pool.map(age, volumes))
    rig.write_files([it.file for it in volumes], disk // 8)
    ours, *theirs = (it.extents() for it in volumes)
    for count in theirs:
        yield finding("Extents on XFS", count)
    yield finding("Extents", ours, "at most", max([32, *(2 * count for count in theirs)]))
