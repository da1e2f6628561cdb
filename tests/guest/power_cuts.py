#!/usr/bin/python3
# A power cut at a random moment loses nothing that SQLite, RocksDB or a rename had acknowledged.
#
# machine: --ram 512M --pm 24M --disk 512M
# boot cut*:
# boot finish:
#
# Each load is a numbered series of operations. After each one it stores the number in a file
# outside the guest, so a load must be found at that number or at the next.

import ctypes
import itertools
import os
import random
import sqlite3
import time
from pathlib import Path

from lib import KIB, Volume, expect_eq, noise, opened, run, run_each

VOLUME = Volume()
OUTSIDE = Path("/share")
# With these, data is always on its way between the tiers.
OPTIONS = (
    "max_utilization=20,idle_seconds=1,checkpoint_seconds=1,sync_threshold=32,large_write=128K"
)
PATTERN = noise(512 * KIB)


def value_of(number, size):
    start = number % 4099
    return b"%12d" % number + PATTERN[start : start + size - 12]


class Table:
    """A database in which operation N gives key `N % KEYS` a new value."""

    KEYS = 500

    def state_after(self, count):
        numbers = range(max(count - self.KEYS, 0), count)
        return {number % self.KEYS: value_of(number, self.SIZE) for number in numbers}

    def apply(self, number):
        self.put(number % self.KEYS, value_of(number, self.SIZE))


class Sqlite(Table):
    SIZE = 900

    def __init__(self, name):
        self.database = sqlite3.connect(VOLUME / name, isolation_level=None)
        self.database.execute(f"pragma journal_mode = {name}")
        self.database.execute("pragma synchronous = full")
        self.database.execute("create table if not exists rows (key integer primary key, value)")

    def put(self, key, value):
        self.database.execute("replace into rows values (?, ?)", [key, value])

    def state(self):
        expect_eq(self.database.execute("pragma integrity_check").fetchall(), [("ok",)], "SQLite")
        return dict(self.database.execute("select key, value from rows"))


class Rocksdb(Table):
    SIZE = 3000

    def __init__(self, name):
        self.library = ctypes.CDLL(next(Path("/usr/lib/x86_64-linux-gnu").glob("librocksdb.so.*")))
        options = self.call("options_create")
        self.call("options_set_create_if_missing", options, 1)
        self.call("options_set_write_buffer_size", options, ctypes.c_size_t(256 * KIB))
        self.call("options_set_keep_log_file_num", options, ctypes.c_size_t(1))
        self.synchronous = self.call("writeoptions_create")
        self.call("writeoptions_set_sync", self.synchronous, 1)
        self.database = self.checked("open", options, bytes(VOLUME / name))

    def call(self, name, *arguments):
        function = getattr(self.library, f"rocksdb_{name}")
        function.restype = ctypes.c_void_p
        return ctypes.c_void_p(function(*arguments))

    def checked(self, name, *arguments):
        error = ctypes.c_char_p()
        result = self.call(name, *arguments, ctypes.byref(error))
        assert error.value is None, error.value
        return result

    @staticmethod
    def sized(data):
        return data, ctypes.c_size_t(len(data))

    def put(self, key, value):
        pair = *self.sized(b"%d" % key), *self.sized(value)
        self.checked("put", self.database, self.synchronous, *pair)

    def state(self):
        options, size, found = self.call("readoptions_create"), ctypes.c_size_t(), {}
        for key in range(self.KEYS):
            wanted = self.sized(b"%d" % key)
            if value := self.checked("get", self.database, options, *wanted, ctypes.byref(size)):
                found[key] = ctypes.string_at(value, size.value)
        return found


class Names:
    """A tree that goes round a cycle of atomic changes, and never calls fsync."""

    CYCLE = 8
    FILES = 12
    SIZES = (13, 5000, 70_001, 300_000, 400_000)

    def __init__(self, name):
        self.top = VOLUME / name
        self.scratch = VOLUME / f"{name}.new"
        self.top.mkdir(exist_ok=True)

    def contents(self, lap):
        return value_of(lap, self.SIZES[lap % len(self.SIZES)])

    def apply(self, number):
        lap, phase = divmod(number, self.CYCLE)
        file, first, second = (self.top / it for it in [str(lap % self.FILES), "a", "b"])
        match phase:
            case 0:
                self.scratch.write_bytes(self.contents(lap))
                if lap < self.FILES:
                    run("sync", self.scratch)
                self.scratch.rename(file)
            case 1:
                first.mkdir()
            case 2:
                (first / "link").hardlink_to(file)
            case 3:
                first.rename(second)
            case 4:
                (second / "link").rename(self.top / "link")
            case 5:
                second.rmdir()
            case 6:
                os.setxattr(self.top, "user.lap", value_of(lap, 200))
            case 7:
                (self.top / "link").unlink()

    def state_after(self, count):
        lap, phase = divmod(count - 1, self.CYCLE)
        laps = range(max(lap + 1 - self.FILES, 0), lap + 1)
        state = {str(it % self.FILES): self.contents(it) for it in laps}
        extra = [[], ["a"], ["a", "a/link"], ["b", "b/link"], ["b", "link"], ["link"], ["link"], []]
        state |= {it: self.contents(lap) if "link" in it else None for it in extra[phase]}
        if (marked := lap - (phase < 6)) >= 0:
            state["user.lap"] = value_of(marked, 200)
        return state

    def state(self):
        paths = {str(path.relative_to(self.top)): path for path in self.top.rglob("*")}
        state = {name: None if it.is_dir() else it.read_bytes() for name, it in paths.items()}
        return state | {name: os.getxattr(self.top, name) for name in os.listxattr(self.top)}


LOADS = {"delete": Sqlite, "wal": Sqlite, "rocksdb": Rocksdb, "left": Names, "right": Names}


def acknowledged(name):
    path = OUTSIDE / name
    return int(path.read_text() or 0) if path.exists() else 0


def verify(name):
    """Return the load, and how many of its operations have happened."""
    load, least = LOADS[name](name), acknowledged(name)
    found = load.state()
    counts = [count for count in (least, least + 1) if found == load.state_after(count)]
    assert counts, f"{name} is not as it was after {least} operations, or after one more"
    return load, counts[0]


def carry_on(name, progress, start):
    """Write a byte to `progress` once verified, and another once under way."""
    load, found = verify(name)
    with opened(OUTSIDE / name) as record:
        os.pwrite(record, b"%12d" % found, 0)
        os.write(progress, b"+")
        os.read(start, 1)
        for number in itertools.count(found):
            load.apply(number)
            os.pwrite(record, b"%12d" % (number + 1), 0)
            if number == found:
                os.write(progress, b"+")


def recover():
    if not (OUTSIDE / "formatted").exists():
        VOLUME.format("/dev/vdb")
        (OUTSIDE / "formatted").touch()
    run("fsck.tpfs", "-n", VOLUME.pm)
    VOLUME.mount(OPTIONS)


def cut():
    """Returning cuts the power, while the loads are still running."""
    recover()
    start, starter = os.pipe()
    pipes = []
    for name in LOADS:
        progress, writer = os.pipe()
        if os.fork() == 0:
            carry_on(name, writer, start)
        os.close(writer)
        pipes.append(progress)
    # A load that started early would take the CPU from those still being checked.
    assert all(os.read(progress, 1) for progress in pipes), "a load failed its check"
    os.write(starter, b"+" * len(LOADS))
    assert all(os.read(progress, 1) for progress in pipes), "a load failed to start"
    time.sleep(random.uniform(0.2, 2))
    expect_eq(os.waitpid(-1, os.WNOHANG), (0, 0), "a load that has ended")


def finish():
    recover()
    for name in LOADS:
        count = verify(name)[1]
        print(f"{name}: {count} operations")
        assert count > 0


run_each(cut, finish)
