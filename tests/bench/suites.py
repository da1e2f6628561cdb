"""What is compared with what."""

from collections.abc import Callable
from dataclasses import dataclass

import loads
from systems import MIB


@dataclass(frozen=True)
class Scenario:
    """One load on several systems. Ratios are of the first to each of the others."""

    title: str
    load: Callable
    systems: list[str]
    disk: str = "fast"


DAX = ["ext4-DAX", "XFS-DAX", "tmpfs"]
LOCKS = [f"TPFS range_lock={lock}" for lock in ["atomic", "interval", "inode"]]
JOURNALS = ["TPFS", "TPFS journal=off", "ext4, equal journal in PM"]
IN_PM = ["TPFS, roomy PM", "TPFS, PM only", *DAX]


def basics(_):
    small = ["TPFS", "ext4, journal in PM", *DAX]
    overwrite = loads.micro("-wf -u 0.3", 64 * MIB)
    return [
        Scenario("128-byte append + fsync", loads.micro("-af -b 128 -u 0.3"), small),
        Scenario("4 KiB overwrite + fsync, in PM", overwrite, IN_PM),
        Scenario("4 KiB random read, in PM", loads.micro("-u 0.3", 64 * MIB), IN_PM),
        Scenario("RocksDB fillseq, sync", loads.rocksdb_fillseq, small),
        Scenario("SQLite inserts, DELETE mode", loads.sqlite_inserts("delete"), ["TPFS", *DAX]),
        Scenario("SQLite inserts, WAL mode", loads.sqlite_inserts("wal"), ["TPFS", *DAX]),
        Scenario("Large stream, MiB/s", loads.stream(256 * MIB), ["TPFS", "XFS on the disk"]),
    ]


def locks(_):
    """Shaped like FxMark's DWOM and DRBM: each thread keeps to its own block of one file."""
    return [
        Scenario(
            f"Shared file, {name}, {threads} thread{'s' * (threads > 1)}",
            loads.micro(f"-p {flag} -t {threads} -u 0.3 -s 1.5", 16 * MIB),
            LOCKS,
        )
        for name, flag in [("overwrites", "-w"), ("reads", "")]
        for threads in [1, 2]
    ]


def journal(small_pm_size):
    """The warm-up is long enough for the journals to fill, so checkpoints are running."""
    hot_blocks = small_pm_size // 8 // 4096 // 4
    patterns = {"hot set fits": f"-n {hot_blocks}", "Zipf 1.04": "-z 1.04", "uniform": ""}
    return [
        Scenario(
            f"4 KiB overwrite + fsync of 8 x PM, {disk}",
            loads.on_disk(
                {name: f"-wf {flags} {timing}" for name, flags in patterns.items()},
                8 * small_pm_size,
            ),
            JOURNALS,
            disk,
        )
        for disk, timing in [("sata", "-u 2 -s 2"), ("hdd", "-u 5 -s 7")]
    ]


SUITES = {suite.__name__: suite for suite in [basics, locks, journal]}
