"""The devices under test, and running commands on them."""

import contextlib
import ctypes
import fcntl
import struct
import subprocess
from dataclasses import dataclass
from pathlib import Path

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
BLOCK = 4 * KIB

BLKPG, ADD_PARTITION, DELETE_PARTITION = 0x1269, 1, 2


@dataclass(frozen=True)
class Devices:
    pm: str
    disk: str


def run(*command):
    words = [str(word) for word in command]
    done = subprocess.run(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if done.returncode != 0:
        raise RuntimeError(f"{' '.join(words)} failed:\n{done.stdout}")
    return done.stdout


def size_of(device):
    with Path(device).open("rb") as file:
        return file.seek(0, 2)


def wipe(device, size=MIB):
    run("dd", "if=/dev/zero", f"of={device}", "bs=1M", f"count={size // MIB}", "oflag=direct")


def change_partition(device, change, number, start, size):
    partition = ctypes.create_string_buffer(struct.pack("qqi132x", start, size, number))
    request = struct.pack("iiiP", change, 0, len(partition), ctypes.addressof(partition))
    with Path(device).open("rb") as file:
        fcntl.ioctl(file, BLKPG, request)


@contextlib.contextmanager
def partition(device, number, start, size):
    """Unlike a device-mapper target, it costs its user nothing."""
    change_partition(device, ADD_PARTITION, number, start, size)
    try:
        yield f"{device}{'p' * device[-1].isdigit()}{number}"
    finally:
        change_partition(device, DELETE_PARTITION, number, start, size)


@contextlib.contextmanager
def mapped(name, device, target):
    """`target` is a device-mapper table's line, after its bounds, which are those of `device`."""
    run("dmsetup", "create", name, "--table", f"0 {size_of(device) // 512} {target}")
    try:
        run("dmsetup", "mknodes", name)
        yield f"/dev/mapper/{name}"
    finally:
        run("dmsetup", "remove", "--retry", name)


class Shelf:
    """Devices of one kind, which are dealt out in partitions."""

    def __init__(self, devices, margin=0):
        # For each device, the start of its free space, and the end of each partition.
        self.ends = {device: [margin] for device in devices}

    def room(self, device):
        return size_of(device) - self.ends[device][-1]

    @contextlib.contextmanager
    def take(self, size):
        """From the device with the most room, so that systems share one only if they must."""
        device = max(self.ends, key=self.room)
        if size > self.room(device):
            raise RuntimeError(f"none of {', '.join(self.ends)} has {size // MIB} MiB left")
        ends = self.ends[device]
        with partition(device, len(ends), ends[-1], size) as part:
            ends.append(ends[-1] + size)
            try:
                yield part
            finally:
                ends.pop()
