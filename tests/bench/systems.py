"""The file systems that are measured, each made afresh for one run."""

import contextlib
import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from devices import MIB, Devices, mapped, partition, run, size_of, wipe

MOUNT = Path("/mnt/bench")

# The least that TPFS takes, so that a few seconds of an emulated CPU overflow it many times.
SMALL_PM = 16 * MIB
LARGE_PM = 1024 * MIB
# dm-pcache refuses less.
PCACHE_PM = 512 * MIB


@dataclass(frozen=True)
class System:
    name: str
    make: Callable
    pm: int = LARGE_PM

    @contextlib.contextmanager
    def fresh(self, devices, index=0):
        with partition(devices.pm, index + 1, index * self.pm, self.pm) as pm:
            wipe(pm)
            with self.make(Devices(pm, devices.disk)) as root:
                yield root


@contextlib.contextmanager
def side_by_side(systems, devices):
    """They share the PM equally. Only one may use the disk."""
    share = LARGE_PM // len(systems) // (2 * MIB) * (2 * MIB)
    with contextlib.ExitStack() as stack:
        yield [
            stack.enter_context(replace(system, pm=share).fresh(devices, index))
            for index, system in enumerate(systems)
        ]


@contextlib.contextmanager
def mounted(kind, source, options="defaults"):
    """The first is at MOUNT."""
    root = MOUNT
    while root.is_mount():
        root = Path(f"{root}-next")
    root.mkdir(parents=True, exist_ok=True)
    run("mount", "-t", kind, "-o", options, source, root)
    try:
        yield root
    finally:
        # Shutting down spares a slow disk the wait for work that is no longer measured.
        if kind != "tmpfs":
            run("xfs_io", "-x", "-c", "shutdown", root)
        run("umount", root)


def mkfs_ext4(device, *options):
    quick = "lazy_itable_init=1,lazy_journal_init=1,nodiscard,assume_storage_prezeroed=1"
    run("mkfs.ext4", "-q", "-F", "-b", 4096, "-E", quick, *options, device)


def ext4_dax(devices):
    mkfs_ext4(devices.pm)
    return mounted("ext4", devices.pm, "dax=always")


def xfs_dax(devices):
    # Without --unsupported, it takes at least 300 MB.
    run("mkfs.xfs", "--unsupported", "-q", "-f", "-m", "reflink=0", devices.pm)
    return mounted("xfs", devices.pm, "dax=always")


def xfs(devices):
    run("mkfs.xfs", "-q", "-f", "-K", devices.disk)
    return mounted("xfs", devices.disk)


def ext4(devices):
    mkfs_ext4(devices.disk)
    return mounted("ext4", devices.disk)


def ext4_journal_in_pm(devices):
    run("mke2fs", "-q", "-F", "-b", 4096, "-O", "journal_dev", devices.pm)
    mkfs_ext4(devices.disk, "-J", f"device={devices.pm}")
    return mounted("ext4", devices.disk, "data=journal")


def xfs_log_in_pm(devices):
    # Without --unsupported, a log takes at least 64 MiB.
    log = f"logdev={devices.pm}"
    run("mkfs.xfs", "--unsupported", "-q", "-f", "-K", "-l", log, devices.disk)
    return mounted("xfs", devices.disk, log)


def ext4_on(target):
    """`target` is a device-mapper table's line, after its bounds."""

    @contextlib.contextmanager
    def make(devices):
        with mapped("bench", devices.disk, target.format(**vars(devices))) as cached:
            mkfs_ext4(cached)
            with mounted("ext4", cached) as root:
                yield root

    return make


def tpfs(name, pm=SMALL_PM, disk=True, options="defaults"):
    def make(devices):
        run("mkfs.tpfs", "-q", "-f", devices.pm, *([devices.disk] if disk else []))
        return mounted("tpfs", devices.pm, options)

    return System(name, make, pm)


def source():
    """The PM of the TPFS volume under test."""
    return Path(run("findmnt", "--noheadings", "--output", "SOURCE", MOUNT).strip())


def sysfs():
    return Path("/sys/fs/tpfs", source().name)


def counters():
    return {path.name: int(path.read_text()) for path in sysfs().glob("stats/*")}


def status(root=MOUNT):
    return json.loads(run("tpfs", "status", "--json", root))


def pm_pressure():
    """What the TPFS volume under test has taken, and what it holds in PM, over the size of that."""
    pm = status()["tiers"][0]
    written = sum(value for name, value in counters().items() if name.startswith("write_"))
    return written / size_of(source()), pm["used_bytes"] / pm["total_bytes"]


TPFS = tpfs("TPFS")
TPFS_IN_PM = tpfs("TPFS, roomy PM", LARGE_PM)
TPFS_PM_ONLY = tpfs("TPFS, PM only", LARGE_PM, disk=False)

TMPFS = System("tmpfs", lambda _: mounted("tmpfs", "none"))
XFS = System("XFS", xfs)
EXT4 = System("ext4", ext4)
WITHOUT_PM = [XFS, EXT4]
PCACHE = System("dm-pcache", ext4_on("pcache {pm} {disk}"), PCACHE_PM)
BARE_DISK = System("The bare disk", lambda devices: contextlib.nullcontext(Path(devices.disk)))

DAX = [System("ext4-DAX", ext4_dax), System("XFS-DAX", xfs_dax)]
LOGS_IN_PM = [
    System("ext4, journal in PM", ext4_journal_in_pm, SMALL_PM),
    System("XFS, log in PM", xfs_log_in_pm, SMALL_PM),
]
DM_CACHES = [
    System("ext4 on dm-writecache", ext4_on("writecache p {disk} {pm} 4096 0"), SMALL_PM),
    replace(PCACHE, name="ext4 on dm-pcache"),
]
