"""The devices under test, and running commands on them."""

import contextlib
import ctypes
import fcntl
import struct
import subprocess
from dataclasses import dataclass
from pathlib import Path

MIB = 1 << 20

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


def change_partition(device, change, index, size):
    partition = ctypes.create_string_buffer(struct.pack("qqi132x", index * size, size, index + 1))
    request = struct.pack("iiiP", change, 0, len(partition), ctypes.addressof(partition))
    with Path(device).open("rb") as file:
        fcntl.ioctl(file, BLKPG, request)


@contextlib.contextmanager
def part_of(pm, size, index):
    """A partition of `size` bytes, which unlike a device-mapper target costs its user nothing."""
    change_partition(pm, ADD_PARTITION, index, size)
    try:
        yield f"{pm}p{index + 1}"
    finally:
        change_partition(pm, DELETE_PARTITION, index, size)
