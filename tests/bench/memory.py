"""The DRAM that an extent takes, and whether the kernel can have it back."""

import os
import random
import re
import time
from pathlib import Path

import results
from devices import run
from systems import TPFS_PM_ONLY

EXTENTS = 50_000
CGROUPS = Path("/tmp/cgroups")


def kernel_heap():
    """Inodes are on slabs that count as reclaimable. All else of TPFS's is counted here."""
    # What waits for an RCU grace period is not free yet.
    time.sleep(0.5)
    sizes = re.findall(r"(?:SUnreclaim|VmallocUsed): *(\d+)", Path("/proc/meminfo").read_text())
    return sum(map(int, sizes)) << 10


def reclaim():
    """Has the kernel free what it can, as it does when memory runs short."""
    CGROUPS.mkdir(exist_ok=True)
    run("mount", "-t", "cgroup2", "none", CGROUPS)
    try:
        (CGROUPS / "memory.reclaim").write_text("1T")
    except BlockingIOError:
        pass  # There was not so much.
    finally:
        run("umount", CGROUPS)


def write_blocks(path, blocks):
    """A gap after each block makes it an extent."""
    file = os.open(path, os.O_WRONLY)
    for block in blocks:
        os.pwrite(file, b"x", 2 * block * 4096)
    os.close(file)


def measure(devices, files, shuffled):
    blocks = list(range(EXTENTS // files))
    if shuffled:
        random.Random(1).shuffle(blocks)
    with TPFS_PM_ONLY.fresh(devices) as root:
        reclaim()
        empty = kernel_heap()
        paths = [root / str(number) for number in range(files)]
        for path in paths:
            path.touch()
        before = kernel_heap()
        for path in paths:
            write_blocks(path, blocks)
        written = kernel_heap()
        reclaim()
        return {"held": (written - before) / EXTENTS, "kept": (kernel_heap() - empty) / EXTENTS}


def measure_all(devices):
    return {
        "One file, in order": measure(devices, 1, shuffled=False),
        "One file, in random order": measure(devices, 1, shuffled=True),
        "Files of 10 extents": measure(devices, EXTENTS // 10, shuffled=False),
        "Files of 4 extents": measure(devices, EXTENTS // 4, shuffled=False),
        "Files of 1 extent": measure(devices, EXTENTS, shuffled=False),
    }


def table(measured):
    rows = [[name, f"{it['held']:.0f}", f"{it['kept']:.0f}"] for name, it in measured.items()]
    return results.table("Bytes of DRAM for each extent", ["Layout", "Held", "After reclaim"], rows)
