"""How costs grow with the number of files, all of them empty and in one directory."""

import time

from loads import FILES
from systems import MOUNT, run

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
    return {count: measure(devices.large_pm, count) for count in COUNTS}


def table(results):
    few, many = results.values()
    lines = ["### Ten times the files, in seconds\n"]
    lines += ["| Step | {:,} | {:,} | Ratio |".format(*results), "|---|--:|--:|--:|"]
    for step, seconds in few.items():
        lines.append(f"| {step} | {seconds:.2f} | {many[step]:.2f} | {many[step] / seconds:.1f} |")
    return "\n".join(lines) + "\n"
