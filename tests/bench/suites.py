"""What is compared with what."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import databases
import loads
import systems
from devices import MIB
from systems import DAX, DM_CACHES, LOGS_IN_PM, TMPFS, TPFS, TPFS_IN_PM, TPFS_PM_ONLY, System, tpfs


@dataclass(frozen=True)
class Target:
    """The first system should be `ratio` times the best of `peers`, which `label` names."""

    ratio: float
    label: str
    peers: list[System]


@dataclass(frozen=True)
class Scenario:
    """One load on several systems. Ratios are of the first to each of the others."""

    title: str
    load: Callable
    systems: list[System]
    disk: str = "fast"
    targets: list[Target] = field(default_factory=list)
    # Whether all are mounted at once, for a load that takes their roots and returns their rates.
    is_side_by_side: bool = False


def judged(title, load, subject, *targets, disk="fast"):
    """A scenario with the systems that its targets name, and tmpfs if they ask for a lead."""
    peers = [peer for target in targets for peer in target.peers]
    peers += [TMPFS] * any(target.ratio > 1 for target in targets)
    return Scenario(title, load, [subject, *dict.fromkeys(peers)], disk, list(targets))


def close_race(title, load, *targets):
    """A difference of a few percent shows only if the systems run at the same time."""
    return replace(judged(title, load, TPFS_IN_PM, *targets), is_side_by_side=True)


def over_dax(ratio):
    return Target(ratio, "the better DAX peer", DAX)


def over_logs(ratio):
    return Target(ratio, "ext4 or XFS, log in PM", LOGS_IN_PM)


NEAR_PM_ONLY = Target(0.97, "PM-only TPFS", [TPFS_PM_ONLY])
SQLITE_MODES = ["DELETE", "PERSIST", "WAL"]


def targets(filebench):
    def in_pm(flags):
        return loads.micro_in_turns(f"{flags} -u 0.3", 64 * MIB)

    append = loads.micro({"": "-af -b 128 -u 0.3"})
    yield judged("128-byte append + fsync", append, TPFS, over_dax(8))
    fillseq = databases.rocksdb_fill("fillseq", 9)
    yield judged("RocksDB fillseq, sync", fillseq, TPFS, over_logs(10), over_dax(3))
    for mode in SQLITE_MODES:
        yield judged(f"SQLite, {mode}", databases.sqlite_inserts(mode, 6), TPFS, over_dax(1.5))

    not_atomic = Target(0.9, "ext4-DAX", DAX[:1])
    yield close_race("4 KiB overwrite + fsync", in_pm("-wf"), not_atomic, NEAR_PM_ONLY)
    yield close_race("4 KiB random read", in_pm(""), over_dax(1), NEAR_PM_ONLY)

    near_xfs = Target(0.95, "XFS on the disk", [systems.XFS])
    yield judged("Large stream, MiB/s", loads.stream(256 * MIB), TPFS, near_xfs)
    near_disk = Target(0.9, "the bare disk", [systems.BARE_DISK])
    yield judged("Demotion, MiB/s", loads.demotion(192 * MIB), TPFS_IN_PM, near_disk, disk="sata")

    if filebench:
        over_caches = Target(2, "the better dm cache", DM_CACHES)
        yield judged("varmail", filebench.load("varmail", 6), TPFS, over_logs(5), over_caches)
        fileserver = filebench.load("fileserver", 3, nfiles=500)
        yield judged("fileserver", fileserver, TPFS_IN_PM, over_dax(1.3), NEAR_PM_ONLY)
        yield judged("webserver", filebench.load("webserver", 3), TPFS_IN_PM, over_dax(1))


# What the loads of the sweeps keep, or write where they keep little.
DATA = 8 * systems.SMALL_PM


def applications(filebench):
    yield "fio", loads.fio_zipf(DATA)
    for benchmark in ["fillseq", "filluniquerandom"]:
        yield f"RocksDB {benchmark}", databases.rocksdb_fill(benchmark, 6)
    yield "RocksDB", databases.rocksdb_reads(DATA)
    for mode in SQLITE_MODES:
        yield f"SQLite, {mode}", databases.sqlite_inserts(mode, 3)
    if filebench:
        yield "fileserver", filebench.load("fileserver", 4, nfiles=DATA // (128 << 10))
        for workload in ["webserver", "webproxy", "varmail"]:
            yield workload, filebench.load(workload, 4, nfiles=DATA // (16 << 10))
        yield "oltp", filebench.load("oltp", 4, nshadows=20, ndbwriters=2, usermode=2000)


def pm(filebench):
    """Every load, with from an eighth of its data in PM to all of it."""
    sizes = [tpfs(f"TPFS, PM 1/{share}", DATA // share) for share in [8, 4, 2]]
    tiered = [*sizes, tpfs("TPFS, PM 1/1", DATA), *LOGS_IN_PM, *DM_CACHES]
    for title, load in applications(filebench):
        yield Scenario(f"{title}, fast", load, [*tiered, TPFS_IN_PM, TPFS_PM_ONLY, *DAX, TMPFS])
        yield Scenario(f"{title}, sata", load, tiered, "sata")


def groups(_):
    """A group is at most an eighth of PM, so this PM lets the largest be tried."""
    sizes = [
        tpfs(f"TPFS group_size={size}", 576 * MIB, options=f"group_size={size},max_utilization=20")
        for size in ["16M", "64K", "256K", "1M", "4M", "64M"]
    ]
    # What is left of PM must have filled before the timing starts.
    for disk, warm_up in [("fast", 3), ("sata", 8)]:
        appends = loads.micro({"": f"-af -b 16384 -u {warm_up} -s 4"})
        yield Scenario(f"16 KiB append + fsync, {disk}", appends, sizes, disk)


def locks(_):
    """Shaped like FxMark's DWOM and DRBM: each thread keeps to its own block of one file."""
    kinds = [
        tpfs(f"TPFS range_lock={lock}", systems.LARGE_PM, False, f"range_lock={lock}")
        for lock in ["atomic", "interval", "inode"]
    ]
    for name, flag in [("overwrites", "-w"), ("reads", "")]:
        for threads, label in [(1, "1 thread"), (2, "2 threads")]:
            load = loads.micro({"": f"-p {flag} -t {threads} -u 0.3 -s 1.5"}, 16 * MIB)
            yield Scenario(f"Shared file, {name}, {label}", load, kinds)


def journal(_):
    """The warm-up is long enough for the journals to fill, so checkpoints are running."""
    # This gives the smallest journal that ext4 can equal. Its first blocks are headers.
    size = 32 * MIB
    equal = System("ext4, equal journal in PM", systems.ext4_journal_in_pm, size // 8 + (16 << 10))
    kinds = [tpfs("TPFS", size), tpfs("TPFS journal=off", size, options="journal=off"), equal]
    patterns = {"hot set fits": "-n 256", "Zipf 1.04": "-z 1.04", "uniform": ""}
    for disk, timing in [("sata", "-u 2 -s 2"), ("hdd", "-u 5 -s 7")]:
        load = loads.micro({name: f"-wf {it} {timing}" for name, it in patterns.items()}, 8 * size)
        yield Scenario(f"4 KiB overwrite + fsync of 8 x PM, {disk}", load, kinds, disk)


SUITES = {suite.__name__: suite for suite in [targets, pm, groups, locks, journal]}
