#!/usr/bin/python3
# The synchronicity predictor foresees the fsyncs of real programs that run together.
#
# machine: --pm 256M --disk 512M
#
# The module does not mark its own work here. Its trace says where each write went, and a preloaded
# library adds each fsync to that trace. A write was synchronous if its file was then synced, with
# fewer than THRESHOLD blocks written since the sync before.

import os
import re
import subprocess
from collections import Counter, defaultdict
from pathlib import Path

from lib import BLOCK, expect_eq, fresh_volume, run

THRESHOLD = 1024
TRACING = Path("/sys/kernel/tracing")

# Every write of a block or more counts as large, so the predictor alone says where it goes.
OPTIONS = "small_write=4K,large_write=4K"

INSERT = "insert into t select randomblob(3000) from generate_series(1, {});"
UPDATE = "update t set v = randomblob(3000) where rowid % 500 = {};"
SQL = " ".join(["create table t(v);", INSERT.format(2000), *map(UPDATE.format, range(150))])
ROCKSDB = "--benchmarks=fillrandom --sync=1 --num=1500 --value_size=4096 --compression_type=none"
APPEND = "dd if=/dev/zero of=file bs=256K oflag=append conv=notrunc,fsync status=none"
GIT = "git --work-tree=$(echo /usr/lib/python3*/asyncio) -c user.name=a -c user.email=a@b"

# Each load's commands, and the least percentage of its blocks that must be foreseen. A new file is
# expected to be synced, so small ones that never are count only towards the total.
LOADS = {
    "sqlite3": (f"sqlite3 db '{SQL}'", 65),
    "db_bench": (f"db_bench --db=db {ROCKSDB} --write_buffer_size=1048576", 75),
    "git": (f"git init -q; {GIT} add .; {GIT} commit -qm all; git gc -q", 0),
    "rsync --fsync": ("rsync -r --fsync /usr/lib/python3*/email .", 95),
    "tar -c": ("tar -cf archive -C /usr include", 55),
    "cp -r": ("cp -r /usr/lib/python3*/encodings .", 0),
    "dd, fsync each 1 MiB": (f"for _ in $(seq 12); do {APPEND} count=4; done", 95),
    "dd, fsync each 6 MiB": (f"for _ in $(seq 6); do {APPEND} count=24; done", 85),
}


def trace_loads(volume):
    """Run the loads together, each in a directory of its own, and return their trace."""
    source = Path(__file__).parent / "programs/mark_syncs.c"
    run("gcc", "-Wall", "-Werror", "-shared", "-fPIC", "-o", "/tmp/mark_syncs.so", source)
    (TRACING / "buffer_size_kb").write_text("8192")
    (TRACING / "trace_clock").write_text("global")
    (TRACING / "events/tpfs/tpfs_place/enable").write_text("1")
    running = {}
    for name, (script, _) in LOADS.items():
        (volume / name).mkdir()
        running[name] = subprocess.Popen(
            ["sh", "-ec", script],
            cwd=volume / name,
            env=os.environ | {"LD_PRELOAD": "/tmp/mark_syncs.so", "LOAD": name},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
    for name, process in running.items():
        output, _ = process.communicate()
        assert process.returncode == 0, f"{name} failed:\n{output.decode()}"
    trace = (TRACING / "trace").read_text()
    kept, written = re.search(r"entries-written: (\d+)/(\d+)", trace).groups()
    expect_eq(kept, written, "events in the trace")
    return trace


def intervals(volume, trace):
    """Yield a file's load, its writes from one sync to the next, and whether that sync came.

    A write is its length and its place.
    """
    device = volume.root.stat().st_dev
    event = rf"(\w+): dev {os.major(device)}:{os.minor(device)} ino (\d+) (.*)"
    writes = defaultdict(list)
    for kind, inode, details in re.findall(event, trace):
        inode = int(inode)
        if kind == "tpfs_place":
            length, place = re.fullmatch(r"offset \d+ len (\d+) to (\w+)", details).groups()
            writes[inode].append((int(length), place))
        else:
            yield details.removeprefix("by "), writes.pop(inode, []), kind == "synced"
    for name in LOADS:
        for path in (volume / name).rglob("*"):
            yield name, writes.pop(path.lstat().st_ino, []), False
    expect_eq(dict(writes), {}, "writes to files that went unseen")


def blocks_in(length):
    return -(-length // BLOCK)


def score(volume, trace):
    """For each load, count its blocks, those that were synchronous, and those foreseen rightly."""
    scores = {name: Counter() for name in LOADS}
    for name, writes, was_synced in intervals(volume, trace):
        was_synchronous = was_synced and sum(blocks_in(length) for length, _ in writes) < THRESHOLD
        for length, place in writes:
            if length >= BLOCK:
                blocks, was_right = blocks_in(length), (place != "disk") == was_synchronous
                scores[name].update(
                    blocks=blocks, synchronous=blocks * was_synchronous, right=blocks * was_right
                )
    return scores


def percent(counts, kind):
    return 100 * counts[kind] / counts["blocks"]


with fresh_volume("/dev/vdb", options=OPTIONS) as volume:
    scores = score(volume, trace_loads(volume))
    expect_eq(volume.count("placed_overflow"), 0, "writes that went elsewhere than planned")
    own_right = volume.count("predicted_sync_right", "predicted_async_right")
    own_wrong = volume.count("predicted_sync_wrong", "predicted_async_wrong")

total = sum(scores.values(), Counter())
for name, counts in [*scores.items(), ("all", total)]:
    shares = ", ".join(f"{percent(counts, it):.0f}% {it}" for it in ("synchronous", "right"))
    print(f"{name}: {counts['blocks']} blocks, {shares}")
print(f"by the module's own counters: {100 * own_right / (own_right + own_wrong):.0f}% right")

for name, (_, least) in LOADS.items():
    assert percent(scores[name], "right") >= least, f"{name} is under {least}% right"
best_constant = max(percent(total, "synchronous"), 100 - percent(total, "synchronous"))
assert percent(total, "right") >= best_constant + 15, "a fixed answer would do nearly as well"
