"""What each part of the journal contributes. These count bytes and writes, not time."""

import random
import sqlite3

import loads
import results
from devices import MIB, run
from systems import counters, status, tpfs


def sqlite_updates(root):
    database = sqlite3.connect(root / "db", isolation_level=None)
    database.execute("create table rows (id integer primary key, count, text)")
    database.execute("begin")
    database.executemany("insert into rows values (?, 0, ?)", [(n, "x" * 200) for n in range(5000)])
    database.execute("commit")
    run("tpfs", "migrate", "--to", 1, root / "db")
    rng = random.Random(1)
    for _ in range(2000):
        database.execute("update rows set count = count + 1 where id = ?", [rng.randrange(5000)])
    database.close()


def skewed(operations):
    def load(root):
        loads.make_file(root / "file", 32 * MIB)
        while status()["journal"]["total_writes"] < operations:
            run(loads.MICRO, "-w", "-z", 1.04, "-s", 1, root / "file")

    return load


def wear():
    journal = status()["journal"]
    return journal["most_writes"] / (journal["total_writes"] / (journal["total_bytes"] / 4096))


def per_write(name):
    def measure():
        counted = counters()
        return counted[name] / (counted["write_journal_bytes"] / 4096)

    return measure


ABLATIONS = [
    (
        "Bytes stored in the journal for each 4 KiB written, SQLite updates",
        "journal_delta",
        sqlite_updates,
        per_write("journal_stored_bytes"),
    ),
    (
        "Blocks checkpointed for each one written, Zipf 1.04",
        "journal_collect",
        skewed(30_000),
        per_write("journal_checkpoint_blocks"),
    ),
    (
        "Writes to the most written block over the mean, Zipf 1.04",
        "journal_wear",
        skewed(200_000),
        wear,
    ),
]


def measure_all(devices):
    rows = []
    for title, switch, load, measure in ABLATIONS:
        row = {"title": title, "switch": switch}
        for setting in ["on", "off"]:
            # Nothing is promoted, so that every write is the journal's to deal with.
            options = f"{switch}={setting},reverse_migration=off,journal_rewrites=100000"
            with tpfs("TPFS", 32 * MIB, options=options).fresh(devices) as root:
                load(root)
                row[setting] = measure()
        rows.append(row)
    return rows


def table(measured):
    rows = [[it["title"], it["switch"], f"{it['on']:.3f}", f"{it['off']:.3f}"] for it in measured]
    return results.table("Ablations", ["Measure", "Switch", "On", "Off"], rows)
