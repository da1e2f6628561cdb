"""Data that lies on a disk, beside XFS and ext4 on the same kind of disk."""

import re
import tempfile
from pathlib import Path

from devices import KIB, MIB, run
from rig import CAT_BYTES, drop_caches, timed
from rows import Finding, Row, against
from systems import EXT4, XFS

PM = 64 * MIB
DATA = 4 * PM
VOLUME = 3 * DATA


def mount_all(rig, **how):
    return [rig.mount(it, VOLUME, **how) for it in [rig.tpfs(PM), *rig.peers(XFS, EXT4)]]


def with_files(rig, **how):
    volumes = mount_all(rig, **how)
    rig.put_files_on_disk(volumes, rig.shrunk(DATA))
    return volumes


def timed_turns(rig, volumes, flags, seconds):
    workers = {it: rig.io(flags, it.file) for it in volumes}
    return lambda volume: workers[volume].turn(rig.shrunk(seconds))


def reads(flags, target, is_cached=False, delay_ms=0):
    def measure(rig):
        volumes = with_files(rig, delay_ms=delay_ms)
        for volume in volumes * is_cached:
            rig.cat(volume.file)
        take_turn = timed_turns(rig, volumes, flags, 0.05)
        rates = rig.race("Reads, a second", volumes, take_turn, turns=10, warm_up=4)
        return against(rates, {"XFS": target})

    return measure


def overwrites(flags, target):
    def measure(rig):
        # A copy on write goes to blocks that an overwrite in place would never touch.
        volumes = with_files(rig, is_touched=True)
        take_turn = timed_turns(rig, volumes, f"-D -w 100 -e aio {flags}", 0.4)
        rates = rig.race("Writes, a second", volumes, take_turn, turns=2, warm_up=3, apart=True)
        return against(rates, {"XFS": target})

    return measure


def cold_cat(rig):
    volumes = with_files(rig)

    def take_turn(volume):
        drop_caches()
        return rig.cat(volume.file)

    return against(rig.race("Reads, MiB/s", volumes, take_turn, turns=2), {"XFS": 0.95})


def qemu_image(rig):
    """A raw image in memory gets the same writes, and says what each qcow2 image should hold."""
    volumes, size = mount_all(rig, is_touched=True), rig.shrunk(DATA)
    model = Path(rig.enter_context(tempfile.TemporaryDirectory(dir="/dev/shm")), "model")
    rig.write_files([model], size)

    def convert(volume):
        volume.file.unlink(missing_ok=True)
        command = ["qemu-img", "convert", "-t", "none", "-f", "raw", "-O", "qcow2"]
        return size / MIB, timed(lambda: run(*command, model, volume.file))

    def bench(path, count, length, *flags):
        """The step scatters the requests over the image."""
        shape = ["-c", count, "-d", 16, "-s", length, "-S", 273 * length]
        report = run("qemu-img", "bench", *shape, *flags, path)
        return count, float(re.search(r"completed in ([\d.]+) seconds", report)[1])

    direct = ["-f", "qcow2", "-t", "none", "-i", "native"]
    reading = [rig.shrunk(6000), 4 * KIB]
    writing = [rig.shrunk(1500), 64 * KIB, "-w", "--pattern", 0xA5]

    def check():
        drop_caches()
        for volume in volumes:
            run("qemu-img", "check", "-T", "none", volume.file)
            run("qemu-img", "compare", "-f", "raw", "-F", "qcow2", model, volume.file)

    rates = rig.race("Converting, MiB/s", volumes, convert, apart=True)
    yield from against(rates, {"XFS": 0.9}, "Converting")
    check()
    rates = rig.race("Reads, a second", volumes, lambda it: bench(it.file, *reading, *direct))
    yield from against(rates, {"XFS": 0.9}, "4 KiB reads")
    rates = rig.race(
        "Writes, a second", volumes, lambda it: bench(it.file, *writing, *direct), apart=True
    )
    yield from against(rates, {"XFS": 0.9}, "64 KiB writes")
    bench(model, *writing, "-f", "raw")
    check()
    yield Finding("`qemu-img check` and `compare`", "pass", met=True)


def lmdb(rig):
    volumes, fills = mount_all(rig, is_touched=True), 2 * rig.settings.rounds
    # A record takes a quarter of a page.
    each_fill = -(-rig.shrunk(DATA) // KIB // fills)
    workers = {it: rig.worker("records", each_fill * fills, it.root) for it in volumes}

    def race(title, verb, limits, **how):
        def take_turn(volume):
            return workers[volume].turn(verb=verb, **limits)

        rates = rig.race(f"{title}, records a second", volumes, take_turn, **how)
        return against(rates, {"XFS": 0.9}, title)

    def check():
        for worker in workers.values():
            worker.turn(verb="close")
        drop_caches()
        for worker in workers.values():
            worker.turn(verb="check")

    yield from race("Filling", "fill", {"count": each_fill}, turns=2, apart=True)
    rig.note(f"The database has {(volumes[0].root / 'data.mdb').stat().st_size // MIB} MiB.")
    check()
    yield from race("Random reads", "get", {"seconds": rig.shrunk(0.05)}, turns=10, warm_up=4)
    updating = {"seconds": rig.shrunk(0.4)}
    yield from race("Updates", "put", updating, turns=2, warm_up=3, apart=True)
    check()
    yield Finding("Every record, read from cold", "pass", met=True)


DEEP_AIO, DEEP_URING = "-D -e aio -d 32", "-D -e uring -d 32"

ROWS = [
    Row("aio-slow", "4 KiB direct reads, AIO, 32 deep, 2 ms", reads(DEEP_AIO, 0.9, delay_ms=2)),
    Row("uring-slow", "The same with io_uring", reads(DEEP_URING, 0.9, delay_ms=2)),
    Row("aio", "4 KiB direct reads, AIO, 32 deep", reads(DEEP_AIO, 0.9)),
    Row("uring", "The same with io_uring", reads(DEEP_URING, 0.9)),
    Row("direct", "The same, one at a time", reads("-D", 0.9)),
    Row("write-1m", "1 MiB direct overwrites, 8 deep", overwrites(f"-d 8 -b {MIB}", 0.9)),
    Row("write-16k", "16 KiB direct overwrites, 32 deep", overwrites(f"-d 32 -b {16 * KIB}", 1)),
    Row("map-scan", "Mapped scan, cached", reads("-e map -q", 0.8, is_cached=True)),
    Row("map-random", "Mapped random reads, cached", reads("-e map", 0.8, is_cached=True)),
    Row("cached-random", "Cached random reads", reads("", 0.95, is_cached=True)),
    Row("cold-cat", "Cold `cat`", cold_cat),
    Row("cached-cat", "Cached `cat`", reads(f"-q -b {CAT_BYTES}", 0.95, is_cached=True)),
    Row("qemu-img", "A qcow2 image with `-t none`", qemu_image),
    Row("lmdb", "LMDB, four times PM", lmdb),
]
