#!/usr/bin/python3
# A full volume can be overwritten, one user cannot stop it, and bulk writers leave others their PM.
#
# machine: --pm 16M --disk 48M --disk 512M:hdd

import contextlib
import itertools
import mmap
import os
import subprocess
from pathlib import Path

from lib import (
    BLOCK,
    KIB,
    MIB,
    drop_caches,
    expect_eq,
    fails_with,
    fresh_volume,
    migrate,
    noise,
    opened,
    run,
    run_each,
    tiers,
    wait_until,
    write_in_pieces,
)

NOBODY = 65534


@contextlib.contextmanager
def as_nobody():
    os.seteuid(NOBODY)
    try:
        yield
    finally:
        os.seteuid(0)


def fill(fd, sizes=(4 * MIB, 64 * KIB, BLOCK, BLOCK)):
    for size in sizes:
        with fails_with("ENOSPC"):
            while True:
                os.write(fd, bytes(size))
        os.fsync(fd)


def check_overwrites(volume):
    data = bytearray(noise(3 * MIB))
    write_in_pieces(path := volume / "file", data)
    migrate(path, len(volume.status()["tiers"]) - 1)
    rows = "select randomblob(1000) from generate_series(1, 1000)"
    run("sqlite3", volume / "db", f"create table t(b); insert into t {rows}")
    with opened(volume / "filler") as filler, opened(path) as fd, opened(volume / "log") as log:
        os.posix_fallocate(log, 0, 256 * KIB)
        fill(filler)
        for offset, size in (5, 100), (BLOCK, BLOCK), (1, 2 * MIB), (MIB, MIB), (0, 2 * MIB):
            data[offset : offset + size] = noise(size, size)
            expect_eq(os.pwrite(fd, noise(size, size), offset), size, "bytes written")
            fill(filler, [BLOCK])
        with mmap.mmap(fd, 0) as mapped:
            mapped[-3:] = data[-3:] = b"end"
        for offset in range(0, 256_000, 1000):
            os.pwrite(log, noise(1000, offset), offset)
            os.fsync(log)
    deletion = "pragma journal_mode=memory; delete from t where rowid % 2"
    run("sqlite3", volume / "db", deletion)
    drop_caches()
    expect_eq(path.read_bytes(), data, "contents")
    expect_eq((volume / "log").read_bytes()[255_000:256_000], noise(1000, 255_000), "last record")
    expect_eq(run("sqlite3", volume / "db", "select count(*) from t"), "500\n", "rows")


def a_full_volume_can_be_overwritten():
    for disks in [], ["/dev/vdb"]:
        with fresh_volume(*disks) as volume:
            check_overwrites(volume)


def check_deleting_most(volume, paths):
    kept = {path: path.stat().st_ino for path in paths[::10]}
    goal = volume.used(0) - len(paths) * BLOCK // 12 * 8 // 10
    for path in set(paths) - set(kept):
        path.unlink()
    wait_until(lambda: volume.used(0) <= goal, "the inodes' pages are free")
    assert volume.count("inodes_moved") > len(kept) // 2
    volume.unmount()
    volume.mount()
    expect_eq({path: path.stat().st_ino for path in kept}, kept, "inode numbers")


def creation_fails_first():
    with fresh_volume("/dev/vdb") as volume:
        (log := volume / "log").touch()
        # This leaves room for few enough files to make them quickly.
        write_in_pieces(volume / "pinned", noise(11 * MIB))
        run("tpfs", "pin", "--tier", 0, volume / "pinned")
        (volume / "open").mkdir()
        (volume / "open").chmod(0o777)
        with as_nobody(), fails_with("ENOSPC"):
            for made in itertools.count():
                os.mknod(volume / f"open/{made}")
        assert os.statvfs(volume.root).f_ffree < made // 20, "df -i shows room"

        with opened(log) as fd:
            for _ in range(300):
                os.write(fd, bytes(BLOCK))
                os.fsync(fd)
        for number in range(100):
            os.mknod(volume / f"root-{number}")
        check_deleting_most(volume, [volume / f"open/{it}" for it in range(made)])


def a_pin_that_would_not_fit_moves_nothing():
    with fresh_volume("/dev/vdb") as volume:
        (tree := volume / "tree").mkdir()
        for name in "abc":
            (tree / name).write_bytes(noise(5 * MIB))
        migrate(tree, 1)

        def refusal(path):
            command = ["tpfs", "pin", "--tier", "0", path]
            done = subprocess.run(command, capture_output=True, text=True)
            expect_eq((done.returncode, tiers(tree / "c")), (1, {1}), "status and tiers")
            return done.stderr

        assert "15 MiB wanted, room for 12." in (message := refusal(tree)), message
        expect_eq(tiers(tree / "a"), {1}, "tiers")
        run("tpfs", "pin", "--tier", 0, tree / "a", tree / "b")
        volume.unmount()
        volume.mount()
        assert "5 MiB wanted, room for 2." in (message := refusal(tree / "c")), message


def small_synchronous_writes_keep_their_pm():
    with fresh_volume("/dev/vdc") as volume, opened(path := volume / "log") as log:
        dd = ["dd", "if=/dev/zero", "status=none"]
        bulk = [
            subprocess.Popen([*dd, f"of={volume / 'large'}", "bs=1M", "count=64"]),
            subprocess.Popen([*dd, f"of={volume / 'small'}", "bs=32k"]),
        ]

        tracing = "/sys/kernel/tracing"
        for name, value in ("filter", f"ino == {path.stat().st_ino}"), ("enable", "1"):
            Path(f"{tracing}/events/tpfs/tpfs_place/{name}").write_text(value)
        wait_until(lambda: (volume / "small").exists(), "the writers have begun")
        wait_until(lambda: (volume / "small").stat().st_size > 32 * MIB, "PM is outgrown")
        for _ in range(200):
            os.write(log, bytes(200))
            os.fsync(log)
        for writer in bulk:
            writer.kill()
            writer.wait()
        assert volume.count("writer_waits") > 0, "PM was never short"
        trace = run("cat", f"{tracing}/trace")
        expect_eq(trace.count(" to pm"), 200, "appends that went to PM")
        for name in "large", "small":
            (volume / name).unlink()


run_each(
    a_full_volume_can_be_overwritten,
    creation_fails_first,
    a_pin_that_would_not_fit_moves_nothing,
    small_synchronous_writes_keep_their_pm,
)
