"""The loads. Each takes a mount point, and returns operations a second, or those by name."""

import os
import re
import sqlite3
import time
from pathlib import Path

from systems import MIB, run

MICRO, FILES = Path("/tmp/micro"), Path("/tmp/files")


def build():
    for program in MICRO, FILES:
        source = Path(__file__).with_name(f"{program.name}.c")
        run("gcc", "-O2", "-pthread", "-o", program, source, "-lm")


def make_file(path, size):
    piece = os.urandom(8 * MIB)
    with path.open("wb", buffering=0) as file:
        for done in range(0, size, len(piece)):
            file.write(piece[: size - done])
        os.fsync(file.fileno())


def make_in_pm(path, size):
    """Synchronous writes stay in PM on any TPFS volume that has the room."""
    fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_SYNC)
    for _ in range(size // MIB):
        os.write(fd, bytes(MIB))
    os.close(fd)


def micro(flags, size=0):
    def load(root):
        make_in_pm(root / "file", size)
        return float(run(MICRO, *flags.split(), root / "file"))

    return load


def on_disk(flags_by_name, size):
    """Several loads in turn on one file, which is slow to make."""

    def load(root):
        make_file(root / "file", size)
        return {
            name: float(run(MICRO, *flags.split(), root / "file"))
            for name, flags in flags_by_name.items()
        }

    return load


def stream(size):
    """MiB a second, fsync included."""

    def load(root):
        start = time.monotonic()
        run("dd", "if=/dev/zero", f"of={root}/file", "bs=1M", f"count={size // MIB}", "conv=fsync")
        return size / MIB / (time.monotonic() - start)

    return load


def rocksdb_fillseq(root):
    options = ["--benchmarks=fillseq", "--sync=1", "--num=6000"]
    report = run("db_bench", f"--db={root}/db", "--compression_type=none", *options)
    return float(re.search(r"(\d+) ops/sec", report)[1])


def sqlite_inserts(mode):
    def load(root):
        database = sqlite3.connect(root / "db", isolation_level=None)
        database.execute(f"pragma journal_mode={mode}")
        database.execute("pragma synchronous=full")
        database.execute("create table rows (id integer primary key, text)")
        start, count = time.monotonic(), 0
        while (elapsed := time.monotonic() - start) < 2:
            database.execute("insert into rows (text) values (?)", ["x" * 100])
            count += 1
        database.close()
        return count / elapsed

    return load
