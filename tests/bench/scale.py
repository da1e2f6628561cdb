"""How costs grow with the number of files, all of them empty and in one directory."""

import time

import results
from devices import run
from loads import FILES
from systems import MOUNT

COUNTS = [100_000, 1_000_000]


def timed(*command):
    start = time.monotonic()
    run(*command)
    return time.monotonic() - start


def measure(pm, count):
    """Return the seconds of each step. Listing and looking up start with empty caches."""

    def each_file(action):
        return timed(FILES, action, count, MOUNT / "dir")

    def mount():
        return timed("mount", "-t", "tpfs", pm, MOUNT)

    run("mkfs.tpfs", "-q", "-f", pm)
    MOUNT.mkdir(parents=True, exist_ok=True)
    mount()
    (MOUNT / "dir").mkdir()
    seconds = {"Create": each_file("create")}
    run("umount", MOUNT)
    seconds["Clean mount"] = mount()
    run("xfs_io", "-x", "-c", "shutdown", MOUNT)
    run("umount", MOUNT)
    seconds["fsck"] = timed("fsck.tpfs", "-n", pm)
    seconds["Mount after a crash"] = mount()
    seconds["List"] = each_file("list")
    seconds["Look up"] = each_file("look-up")
    seconds["Delete"] = each_file("delete")
    run("umount", MOUNT)
    return seconds


def measure_all(devices):
    return {count: measure(devices.pm, count) for count in COUNTS}


def table(measured):
    few, many = measured.values()
    rows = [[it, f"{few[it]:.2f}", f"{many[it]:.2f}", f"{many[it] / few[it]:.1f}"] for it in few]
    heads = ["Step", *(f"{count:,}" for count in measured), "Ratio"]
    return results.table("Ten times the files, in seconds", heads, rows)
