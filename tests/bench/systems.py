"""The file systems that are measured, each made afresh for one run."""

import contextlib
import subprocess
from dataclasses import dataclass
from pathlib import Path

MOUNT = Path("/mnt/bench")
MIB = 1 << 20


@dataclass(frozen=True)
class Devices:
    large_pm: str
    small_pm: str
    disk: str


def run(*command):
    words = [str(word) for word in command]
    done = subprocess.run(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if done.returncode != 0:
        raise RuntimeError(f"{' '.join(words)} failed:\n{done.stdout}")
    return done.stdout


def size_of(device):
    return int(run("blockdev", "--getsize64", device))


def wipe(*devices):
    for device in devices:
        with Path(device).open("wb") as file:
            file.write(bytes(64 << 10))


@contextlib.contextmanager
def mounted(kind, source, options="defaults"):
    MOUNT.mkdir(parents=True, exist_ok=True)
    run("mount", "-t", kind, "-o", options, source, MOUNT)
    try:
        yield MOUNT
    finally:
        # Shutting down spares a slow disk the wait for work that is no longer measured.
        if kind != "tmpfs":
            run("xfs_io", "-x", "-c", "shutdown", MOUNT)
        run("umount", MOUNT)


def mkfs_ext4(device, *options):
    quick = "lazy_itable_init=1,lazy_journal_init=1,nodiscard,assume_storage_prezeroed=1"
    run("mkfs.ext4", "-q", "-F", "-b", 4096, "-E", quick, *options, device)


def tmpfs(_):
    return mounted("tmpfs", "none")


def ext4_dax(devices):
    mkfs_ext4(devices.large_pm)
    return mounted("ext4", devices.large_pm, "dax=always")


def xfs_dax(devices):
    run("mkfs.xfs", "-q", "-f", "-m", "reflink=0", devices.large_pm)
    return mounted("xfs", devices.large_pm, "dax=always")


def xfs(devices):
    run("mkfs.xfs", "-q", "-f", "-K", devices.disk)
    return mounted("xfs", devices.disk)


def ext4_journal_in_pm(devices, share=1):
    """data=journal, with a journal that takes `1 / share` of the small PM."""
    # Like TPFS's headers, the blocks at the start of the device come on top.
    whole = size_of(devices.small_pm) // 4096
    blocks = min(whole, whole // share + 4)
    run("mke2fs", "-q", "-F", "-b", 4096, "-O", "journal_dev", devices.small_pm, blocks)
    mkfs_ext4(devices.disk, "-J", f"device={devices.small_pm}")
    return mounted("ext4", devices.disk, "data=journal")


def xfs_log_in_pm(devices):
    run("mkfs.xfs", "-q", "-f", "-K", "-l", f"logdev={devices.small_pm}", devices.disk)
    return mounted("xfs", devices.disk, f"logdev={devices.small_pm}")


def tpfs(pm, disk=True, options="defaults"):
    def make(devices):
        device = getattr(devices, pm)
        wipe(device, devices.disk)
        run("mkfs.tpfs", "-q", "-f", device, *([devices.disk] if disk else []))
        return mounted("tpfs", device, options)

    return make


SYSTEMS = {
    "tmpfs": tmpfs,
    "ext4-DAX": ext4_dax,
    "XFS-DAX": xfs_dax,
    "XFS on the disk": xfs,
    "ext4, journal in PM": ext4_journal_in_pm,
    "ext4, equal journal in PM": lambda devices: ext4_journal_in_pm(devices, share=8),
    "XFS, log in PM": xfs_log_in_pm,
    "TPFS": tpfs("small_pm"),
    "TPFS journal=off": tpfs("small_pm", options="journal=off"),
    "TPFS, roomy PM": tpfs("large_pm"),
    "TPFS, PM only": tpfs("large_pm", disk=False),
    **{
        f"TPFS range_lock={lock}": tpfs("large_pm", disk=False, options=f"range_lock={lock}")
        for lock in ["atomic", "interval", "inode"]
    },
}
