"""Describes volumes and interfaces: once under a release, and ever after for comparison."""

import ctypes
import os
from pathlib import Path

from lib import run

TOP = Path(__file__).parents[2]
RELEASES = TOP / "releases"
HEADER = TOP / "uapi/tpfs.h"

DEVICES = {"pm": "/dev/pmem0", "disk1": "/dev/vdb", "disk2": "/dev/vdc"}

libc = ctypes.CDLL(None, use_errno=True)


def checked(result):
    """Turn a C function's failure into an exception."""
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def volumes_of(release):
    found = sorted(image.parent for image in release.glob("*/pm.xz"))
    assert found, f"{release} has no volume"
    return found


def load(images):
    """Copy a folder of images to the guest's devices."""
    copy = 'xz -dc "$0" | dd of="$1" bs=4M iflag=fullblock oflag=direct status=none'
    for name, device in DEVICES.items():
        run("bash", "-o", "pipefail", "-c", copy, images / f"{name}.xz", device)
