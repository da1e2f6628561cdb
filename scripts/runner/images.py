"""The files behind a guest's PM and disks."""

import os
import tempfile
from collections.abc import Callable
from itertools import count, takewhile
from pathlib import Path
from string import ascii_lowercase

from . import CACHE, RunnerError


def pm_name(index: int) -> str:
    return f"pmem{index}.img"


def disk_name(index: int) -> str:
    letters = ascii_lowercase[1:]  # vda is the root.
    if index >= len(letters):
        raise RunnerError(f"a guest takes at most {len(letters)} disks")
    return f"vd{letters[index]}.img"


def kept_sizes(state: Path, name: Callable[[int], str]) -> list[int]:
    """Return the sizes of the images of one kind that earlier boots left in `state`."""
    images = takewhile(Path.exists, (state / name(index) for index in count()))
    return [image.stat().st_size for image in images]


def open_pm_image(state: Path | None, name: str, size: int) -> int:
    """PM that is not kept is plain memory, since the host's writeback would stall the guest."""
    if state:
        return open_image(state, name, size)
    image = os.memfd_create(name, 0)
    os.ftruncate(image, size)
    return image


def open_image(state: Path | None, name: str, size: int) -> int:
    """Open a sparse image. Without `state` it has no name, so no crash can leave it behind."""
    if state:
        image = os.open(state / name, os.O_RDWR | os.O_CREAT, 0o666)
        kept_size = os.fstat(image).st_size
        if kept_size not in (0, size):
            raise RunnerError(f"{state / name} holds {kept_size} bytes, not the {size} asked for")
    else:
        image, path = tempfile.mkstemp(dir=CACHE)
        Path(path).unlink()
    os.ftruncate(image, size)
    return image
