"""The hardware of a guest, as the command line describes it."""

import re
from argparse import ArgumentTypeError
from dataclasses import dataclass

MIB = 1 << 20
GIB = 1 << 30

# The kernel maps PM in units of this size.
MEMORY_ALIGNMENT = 2 * MIB

# An unthrottled emulated disk moves about 400 MB/s. It plays the Optane SSD of the TPFS
# paper's table 1 (2.5 GB/s), so that table's other disks are slowed by the same factor.
SLOWDOWN = 2500 / 400


@dataclass(frozen=True)
class Throttle:
    bytes_per_second: int
    requests_per_second: int

    @classmethod
    def scaled(cls, bytes_per_second: float, latency: float) -> "Throttle":
        return cls(round(bytes_per_second / SLOWDOWN), round(1 / (latency * SLOWDOWN)))


DISK_PROFILES = {
    "fast": None,
    "sata": Throttle.scaled(500e6, latency=80e-6),
    "hdd": Throttle.scaled(100e6, latency=10e-3),
}


@dataclass(frozen=True)
class Disk:
    size: int
    throttle: Throttle | None = None


@dataclass(frozen=True)
class Machine:
    cpus: int
    ram: int
    pm: list[int]
    disks: list[Disk]


def parse_size(text: str) -> int:
    match = re.fullmatch(r"([1-9]\d*)([KMGT])(i?B)?", text, re.IGNORECASE)
    if not match:
        raise ArgumentTypeError(f"'{text}' is not a size such as 128M or 2G")
    return int(match[1]) << 10 * ("KMGT".index(match[2].upper()) + 1)


def parse_memory_size(text: str) -> int:
    size = parse_size(text)
    if size % MEMORY_ALIGNMENT:
        raise ArgumentTypeError(f"'{text}' is not a multiple of 2M")
    return size


def parse_disk(text: str) -> Disk:
    size, _, profile = text.partition(":")
    if profile and profile not in DISK_PROFILES:
        raise ArgumentTypeError(f"'{profile}' is not one of {', '.join(DISK_PROFILES)}")
    return Disk(parse_size(size), DISK_PROFILES[profile or "fast"])
