"""RocksDB and SQLite, with every write synchronous."""

import re
import sqlite3
import subprocess
import time
from pathlib import Path

from devices import MIB, run

VALUE_BYTES = 1000
DB_BENCH = ["db_bench", "--compression_type=none", f"--value_size={VALUE_BYTES}"]
# A memtable that is small beside the run, so that tables are written during it.
DB_BENCH += [f"--write_buffer_size={4 * MIB}"]
RATES = Path("/tmp/db_bench.csv")


def rocksdb_fill(benchmark, seconds):
    """db_bench cannot end these by time, so it reports each second until it is killed."""

    def each_second():
        return [int(line.split(",")[1]) for line in RATES.read_text().splitlines()[1:]]

    def load(root):
        RATES.write_text("")
        options = [f"--db={root}/{benchmark}", f"--benchmarks={benchmark}", "--sync=1"]
        options += ["--num=1000000", "--report_interval_seconds=1", f"--report_file={RATES}"]
        output = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with subprocess.Popen([*DB_BENCH, *options], **output) as filling:
            while len(each_second()) <= seconds:
                if filling.poll() is not None:
                    raise RuntimeError(f"{' '.join(filling.args)} ended early")
                time.sleep(0.25)
            filling.kill()
        return sum(each_second()[1 : seconds + 1]) / seconds

    return load


def rocksdb_reads(size):
    def load(root):
        options = [f"--db={root}/db", f"--num={size // VALUE_BYTES}", "--duration=2"]
        report = run(*DB_BENCH, *options, "--benchmarks=fillseq,flush,readseq,readrandom")
        rates = re.findall(r"^(read\w+) .*? (\d+) ops/sec", report, re.MULTILINE)
        return {name: float(rate) for name, rate in rates}

    return load


def sqlite_inserts(mode, seconds):
    """One row in each transaction. The first second is not counted."""

    def insert_for(database, seconds):
        start, count = time.monotonic(), 0
        while (elapsed := time.monotonic() - start) < seconds:
            database.execute("insert into rows (text) values (?)", ["x" * VALUE_BYTES])
            count += 1
        return count / elapsed

    def load(root):
        database = sqlite3.connect(root / "db", isolation_level=None)
        database.execute(f"pragma journal_mode={mode}")
        database.execute("pragma synchronous=full")
        database.execute("create table rows (id integer primary key, text)")
        insert_for(database, 1)
        rate = insert_for(database, seconds)
        database.close()
        return rate

    return load
