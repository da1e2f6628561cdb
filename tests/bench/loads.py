"""Plain reads and writes. A load takes a mount point, and returns a rate, or rates by name."""

import json
import os
import time
from pathlib import Path

from devices import MIB, run, wipe
from systems import counters, sysfs

MICRO, FILES = Path("/tmp/micro"), Path("/tmp/files")

NOISE = memoryview(os.urandom(2 * MIB))

# Table 3 of the TPFS paper.
ZIPF_THETAS = {"90/10": 1.04, "80/20": 0.88, "70/30": 0.71, "60/40": 0.44, "50/50": 0}


def build():
    for program in MICRO, FILES:
        source = Path(__file__).with_name(f"{program.name}.c")
        run("gcc", "-O2", "-pthread", "-o", program, source, "-lm")


def make_file(path, size, flags=0):
    """With O_SYNC it stays in PM, on any TPFS volume that has the room."""
    file = os.open(path, os.O_WRONLY | os.O_CREAT | flags)
    for done in range(0, size, len(NOISE)):
        os.write(file, NOISE[: size - done])
    os.fsync(file)
    os.close(file)


def micro(flags_by_name, size=0):
    """Several runs of micro.c in turn on one file."""

    def load(root):
        make_file(root / "file", size)
        return {
            name: float(run(MICRO, *flags.split(), root / "file"))
            for name, flags in flags_by_name.items()
        }

    return load


def micro_in_turns(flags, size):
    """For several systems at once, each with the file in PM."""

    def load(roots):
        files = [root / "file" for root in roots]
        for file in files:
            make_file(file, size, os.O_SYNC)
        return [float(rate) for rate in run(MICRO, *flags.split(), *files).split()]

    return load


def fio_zipf(size):
    """4 KiB reads, and then synchronous writes, at each locality. Reads start with cold caches."""

    def job(kind, locality, theta):
        distribution = f"zipf:{theta}" if theta else "random"
        options = [f"--rw=rand{kind}", f"--random_distribution={distribution}", "--stonewall"]
        return [f"--name={kind}s {locality}", *options]

    def load(root):
        make_file(root / "file", size)
        jobs = [job(kind, *it) for kind in ["read", "write"] for it in ZIPF_THETAS.items()]
        common = "--output-format=json --thread --sync=1 --norandommap --gtod_reduce=1"
        timing = "--time_based --ramp_time=300ms --runtime=1"
        options = [f"--filename={root}/file", *common.split(), *timing.split()]
        report = json.loads(run("fio", *options, *(word for it in jobs for word in it)))
        return {it["jobname"]: it["read"]["iops"] + it["write"]["iops"] for it in report["jobs"]}

    return load


def mib_per_second(size, work):
    start = time.monotonic()
    work()
    return size / MIB / (time.monotonic() - start)


def stream(size):
    """The final fsync is included."""

    def load(root):
        options = [f"of={root}/file", "bs=1M", f"count={size // MIB}", "conv=fsync"]
        return mib_per_second(size, lambda: run("dd", "if=/dev/zero", *options))

    return load


def demotion(size):
    """How fast the movers empty PM of files of 1 MiB, or else a bare disk takes long writes."""

    def load(root):
        if root.is_block_device():
            return mib_per_second(size, lambda: wipe(root, size))
        for number in range(size // MIB):
            make_file(root / str(number), MIB, os.O_SYNC)
        volume, start = sysfs(), time.monotonic()
        (volume / "max_utilization").write_text("1")
        for state in ["idle\n", "working\n"]:
            while (volume / "mover").read_text() == state:
                time.sleep(0.01)
        seconds, moved = time.monotonic() - start, counters()
        blocks = moved["migrated_basic_blocks"] + moved["migrated_group_blocks"]
        return blocks * 4096 / MIB / seconds

    return load
