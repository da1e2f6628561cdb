"""What every Python case imports: a volume to work on, and assertions."""

import contextlib
import errno
import json
import os
import random
import signal
import subprocess
import sys
import time
import traceback
from pathlib import Path

KIB, MIB = 1 << 10, 1 << 20
BLOCK = 4 * KIB
# The flags of a mapping that leads straight to PM: MAP_SHARED_VALIDATE and MAP_SYNC.
MAP_DIRECT = 0x3 | 0x80000


def run(*command, **options):
    """Run a command that must succeed, and return its output."""
    done = subprocess.run(
        [str(word) for word in command],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        **options,
    )
    assert done.returncode == 0, f"{command} exited with {done.returncode}:\n{done.stdout}"
    return done.stdout


def step(title):
    print("--", title, flush=True)


def expect_eq(actual, expected, what):
    if actual != expected:
        raise AssertionError(f"{what}: got {actual!r:.300}, expected {expected!r:.300}")


@contextlib.contextmanager
def fails_with(name):
    try:
        yield
    except OSError as error:
        expect_eq(error.errno, getattr(errno, name), f"errno of '{error}'")
    else:
        raise AssertionError(f"it succeeded, rather than fail with {name}")


@contextlib.contextmanager
def on_one_cpu():
    """Each CPU has its own free blocks and inodes, so only the one that freed them reuses them."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(allowed)])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def wait_until(condition, what, meanwhile=lambda: time.sleep(0.1)):
    """The limit only ends a test that would hang. It judges no speed."""
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        meanwhile()


def keep_doing(work, seconds):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        work()


def noise(size, seed=0):
    """Bytes in which no block repeats, made fast enough for an emulated CPU."""
    pattern = random.Random(seed).randbytes(min(size, 64 * KIB + 1))
    return (pattern * (size // max(len(pattern), 1) + 1))[:size]


@contextlib.contextmanager
def opened(path, flags=os.O_RDWR | os.O_CREAT):
    fd = os.open(path, flags, 0o644)
    try:
        yield fd
    finally:
        os.close(fd)


def write_in_pieces(path, data, piece=32 * KIB):
    """Write with calls that are small enough to go to PM."""
    with opened(path) as fd:
        for offset in range(0, len(data), piece):
            os.pwrite(fd, data[offset : offset + piece], offset)


def extents(path):
    """Return (offset, length, tier) for each extent."""
    found = json.loads(run("tpfs", "map", "--json", path))
    return [(item["offset"], item["length"], item["tier"]) for item in found]


def overlaid(path):
    """Return how many of its bytes on disks have an overlay in PM."""
    return sum(item["pm_bytes"] for item in json.loads(run("tpfs", "map", "--json", path)))


def placement(path):
    """Like extents, joining neighbours on one tier."""
    joined = []
    for offset, length, tier in extents(path):
        if joined and joined[-1][2] == tier and sum(joined[-1][:2]) == offset:
            joined[-1] = (joined[-1][0], joined[-1][1] + length, tier)
        else:
            joined.append((offset, length, tier))
    return joined


def tiers(path):
    return {tier for _, _, tier in extents(path)}


def migrate(path, tier):
    run("tpfs", "migrate", "--to", tier, path)


def drop_caches():
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


class Child:
    """A process that does `work`, for a call that may not return at once."""

    def __init__(self, work):
        self.status = None
        self.pid = os.fork()
        if self.pid == 0:
            try:
                work()
                os._exit(0)
            except BaseException:
                traceback.print_exc()
                os._exit(1)

    def has_ended(self):
        if self.status is None:
            pid, status = os.waitpid(self.pid, os.WNOHANG)
            self.status = os.waitstatus_to_exitcode(status) if pid else None
        return self.status is not None

    def is_in(self, function):
        return function in Path(f"/proc/{self.pid}/stack").read_text()

    def sleeps_in(self, function):
        wait_until(lambda: self.has_ended() or self.is_in(function), f"it sleeps in {function}")
        assert not self.has_ended(), f"it ended with {self.status} before {function}"
        return self

    def finish(self, status=0):
        wait_until(self.has_ended, "the process has ended")
        expect_eq(self.status, status, "how the process ended")

    def kill(self):
        os.kill(self.pid, signal.SIGKILL)
        self.finish(-signal.SIGKILL)


@contextlib.contextmanager
def stallable_disk():
    """All but the start of /dev/vdb, as a disk whose requests wait during `stalled`."""
    sectors = int(Path("/sys/block/vdb/size").read_text()) - 2048
    table = f"0 {sectors} linear /dev/vdb 2048"
    run("dmsetup", "create", "stallable", "--noudevsync", "--table", table)
    yield "/dev/dm-0"
    run("dmsetup", "remove", "stallable", "--noudevsync")


@contextlib.contextmanager
def stalled():
    run("dmsetup", "suspend", "--nolockfs", "--noudevsync", "stallable")
    try:
        yield
    finally:
        run("dmsetup", "resume", "--nolockfs", "--noudevsync", "stallable")


@contextlib.contextmanager
def frozen(volume):
    run("fsfreeze", "--freeze", volume.root)
    yield
    run("fsfreeze", "--unfreeze", volume.root)


@contextlib.contextmanager
def traced(events):
    """Record the events, each with its filter, and give a function that returns the record."""
    (instance := Path("/sys/kernel/tracing/instances/test")).mkdir()
    for event, condition in events.items():
        if condition:
            (instance / "events" / event / "filter").write_text(condition)
        (instance / "events" / event / "enable").write_text("1")
    yield (instance / "trace").read_text
    instance.rmdir()


class Volume:
    def __init__(self, pm="/dev/pmem0", root="/mnt"):
        self.pm = pm
        self.root = Path(root)
        self.sysfs = Path("/sys/fs/tpfs") / Path(pm).name

    def __truediv__(self, name):
        return self.root / name

    def format(self, *disks):
        run("mkfs.tpfs", "-q", "-f", self.pm, *disks)
        return self

    def mount(self, options="defaults"):
        self.root.mkdir(exist_ok=True)
        run("mount", "-t", "tpfs", "-o", options, self.pm, self.root)
        return self

    def unmount(self):
        """Unmount, and have fsck judge what was done."""
        run("umount", self.root)
        run("fsck.tpfs", "-n", self.pm)

    def remount(self, options):
        run("mount", "-o", f"remount,{options}", self.root)

    def count(self, *counters):
        return sum(int((self.sysfs / "stats" / name).read_text()) for name in counters)

    def read(self, name):
        return (self.sysfs / name).read_text().strip()

    def tune(self, **values):
        for name, value in values.items():
            (self.sysfs / name).write_text(str(value))

    def status(self):
        return json.loads(run("tpfs", "status", "--json", self.root))

    def used(self, tier):
        return next(item["used_bytes"] for item in self.status()["tiers"] if item["tier"] == tier)


@contextlib.contextmanager
def fresh_volume(*disks, options="defaults"):
    volume = Volume().format(*disks).mount(options)
    yield volume
    volume.unmount()


def run_each(*checks):
    """Run the checks, or the one that the boot is named after."""
    chosen = [check for check in checks if sys.argv[1:] in ([], [check.__name__])]
    assert chosen, f"no check is named {' '.join(sys.argv[1:])}"
    for check in chosen:
        step(check.__name__.replace("_", " "))
        check()
