#!/usr/bin/python3
# Linux's interfaces beyond POSIX work as they do on ext4, on data in PM and on disk.
#
# machine: --pm 64M --disk 512M

import ctypes
import fcntl
import mmap
import os
import re
import signal
import stat
import struct
import time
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
    on_one_cpu,
    opened,
    run,
    run_each,
    traced,
)

AT_FDCWD, AT_SYMLINK_FOLLOW = -100, 0x400
NOREPLACE, EXCHANGE, WHITEOUT = 1, 2, 4
MAX_FILE_SIZE = (4 << 50) - BLOCK

libc = ctypes.CDLL(None, use_errno=True)


def call(function, *arguments):
    result = function(*(bytes(it) if isinstance(it, Path) else it for it in arguments))
    if result < 0:
        raise OSError(ctypes.get_errno(), function.__name__)
    return result


def xfs_io(path, *commands):
    return run("xfs_io", "-x", *(word for command in commands for word in ["-c", command]), path)


def fallocate_seek_and_fiemap():
    with fresh_volume("/dev/vdb") as volume:
        for tier in 0, 1:
            (path := volume / str(tier)).write_bytes(data := bytearray(noise(64 * KIB)))
            migrate(path, tier)
            xfs_io(path, "fpunch 4000 9000", "fzero 20000 100", "fcollapse 32k 8k")
            xfs_io(path, "finsert 40k 4k", "falloc 0 80k", "falloc -k 80k 1m")
            data[4000:13000], data[20000:20100] = bytes(9000), bytes(100)
            del data[32 * KIB : 40 * KIB]
            data[40 * KIB : 40 * KIB] = bytes(BLOCK)
            expect_eq(path.read_bytes(), data.ljust(80 * KIB, b"\0"), "contents")
            expect_eq(path.stat().st_blocks * 512, 80 * KIB + MIB, "allocated bytes")
            with opened(path) as fd:
                expect_eq(os.lseek(fd, 0, os.SEEK_HOLE), BLOCK, "the first hole")
                expect_eq(os.lseek(fd, BLOCK, os.SEEK_DATA), 3 * BLOCK, "the data after it")
                with fails_with("ENXIO"):
                    os.lseek(fd, 60 * KIB, os.SEEK_DATA)
            assert xfs_io(path, "fiemap -v").split()[-1] == "0x801", "last, and unwritten"
            assert "[" not in xfs_io(path, "fiemap -a"), "there are no attributes"
            os.setxattr(path, "user.x", bytes(BLOCK))
            assert "0x301" in xfs_io(path, "fiemap -av"), "attributes are inline"


def unnamed_files_and_renames():
    def rename(old, new, flags):
        call(libc.renameat2, AT_FDCWD, volume / old, AT_FDCWD, volume / new, flags)

    with fresh_volume() as volume:
        with opened(volume.root, os.O_RDWR | os.O_TMPFILE) as fd:
            os.write(fd, b"unnamed")
            source = Path(f"/proc/self/fd/{fd}")
            call(libc.linkat, AT_FDCWD, source, AT_FDCWD, volume / "a", AT_SYMLINK_FOLLOW)
        (volume / "b").mkdir()
        with fails_with("EEXIST"):
            rename("a", "b", NOREPLACE)
        rename("a", "b", EXCHANGE)
        rename("b", "a/c", WHITEOUT)
        drop_caches()
        expect_eq((volume / "a/c").read_text(), "unnamed", "contents")
        assert (volume / "b").is_char_device() and (volume / "b").stat().st_rdev == 0


def times_and_flags():
    def read_updates_atime():
        os.utime(path, ns=(time.time_ns() + 10**12, 0))
        before = path.stat().st_atime_ns
        path.read_text()
        after = path.stat().st_atime_ns
        drop_caches()
        expect_eq(path.stat().st_atime_ns, after, "the stored atime")
        return after != before

    with fresh_volume() as volume:
        (path := volume / "file").write_text("x")
        birth = run("stat", "--format=%.9W", path)
        assert abs(float(birth) - time.time()) < 600
        for mode, expected in ("strictatime", True), ("lazytime", True), ("noatime", False):
            volume.remount(mode)
            expect_eq(read_updates_atime(), expected, f"an update under {mode}")
        expect_eq(run("stat", "--format=%.9W", path), birth, "the birth time")

        for flag, mode in ("i", "a"), ("a", "r+"):
            run("chattr", f"={flag}", path)
            drop_caches()
            for forbidden in path.unlink, lambda mode=mode: path.open(mode):
                with fails_with("EPERM"):
                    forbidden()
        with path.open("a") as file:
            file.write("y")
        expect_eq(path.read_text(), "xy", "an append-only file")


def every_change_shows_in_the_ctime():
    def fine_stamps():
        return int(Path("/sys/kernel/debug/multigrain_timestamps").read_text().split()[1])

    def store():
        with mmap.mmap(fd, 1) as mapped:
            mapped[0] = 1

    def all_times():
        return [(it.stat().st_mtime_ns, it.stat().st_ctime_ns) for it in (path, volume.root)]

    with fresh_volume("/dev/vdb") as volume:
        path, other = volume / "file", volume / "other"
        with (
            opened(path) as fd,
            opened(volume / "later") as later,
            opened(volume.root, os.O_RDONLY) as root,
        ):
            os.write(fd, bytes(BLOCK))
            for name, watched, changes in (
                ("write", [fd], [lambda: os.pwrite(fd, bytes(100), 0)]),
                ("word", [fd], [lambda: os.pwrite(fd, b"x", 0)]),
                ("store", [fd], [store]),
                ("size", [fd], [lambda: os.ftruncate(fd, 9), lambda: os.ftruncate(fd, 99)]),
                ("fallocate", [fd], [lambda: os.posix_fallocate(fd, 0, 9)]),
                ("attributes", [fd], [lambda: os.fchmod(fd, 0o600), lambda: os.utime(fd)]),
                ("xattr", [fd], [lambda: os.setxattr(fd, "user.x", b"")]),
                ("link", [fd, root], [lambda: os.link(path, other), other.unlink]),
                (
                    "rename",
                    [fd, root],
                    [lambda: path.rename(other), lambda: other.rename(path)],
                ),
                ("mkdir", [root], [other.mkdir, other.rmdir]),
            ):
                for change in changes * 20:
                    before = [os.fstat(it).st_ctime_ns for it in watched]
                    change()
                    after = [os.fstat(it).st_ctime_ns for it in watched]
                    assert all(new > old for old, new in zip(before, after, strict=True)), name

            # A fine time must not put a file ahead of one that changes later, unwatched.
            for _ in range(50):
                os.pwrite(later, b"x", 0)
                os.fstat(fd)
                os.pwrite(fd, b"x", 0)
                os.pwrite(later, b"y", 0)
                assert os.fstat(later).st_mtime_ns >= os.fstat(fd).st_mtime_ns

            before = fine_stamps()
            for _ in range(500):
                os.pwrite(fd, b"x", 0)
            assert fine_stamps() - before < 10, "writes that nobody watches take coarse times"
            os.fstat(fd)
            os.fchmod(fd, 0o644)
        times = all_times()
        volume.unmount()
        volume.mount()
        expect_eq(all_times(), times, "the stored times")


def pm_without_flush_hints_gets_no_request():
    device = Path("/dev/pmem0").stat().st_rdev
    events = {"block/block_bio_queue": f"dev == {os.major(device) << 20 | os.minor(device)}"}
    with fresh_volume() as volume, opened(volume / "file") as fd, traced(events) as trace:
        os.write(fd, b"x")
        os.fsync(fd)
        assert "block_bio_queue" not in trace(), trace()
        with opened("/dev/pmem0", os.O_RDONLY) as pm:
            os.fsync(pm)
        assert "block_bio_queue" in trace(), "a request would have been seen"


def copies_within_the_kernel():
    data = noise(3 * MIB + 5)
    with fresh_volume("/dev/vdb") as volume, opened(volume / "a") as a, opened(volume / "b") as b:
        os.write(a, data)
        migrate(volume / "a", 1)
        expect_eq(os.copy_file_range(a, b, len(data), 0, 7), len(data), "bytes copied")
        reader, writer = os.pipe()
        os.splice(a, writer, 7, offset_src=100)
        os.splice(reader, b, 7, offset_dst=0)
        expect_eq((volume / "b").read_bytes(), data[100:107] + data, "contents")


def asynchronous_io():
    with fresh_volume("/dev/vdb") as volume:
        common = "--size=2M --rw=randwrite --bsrange=4K-64K --iodepth=8 --verify=crc32c"
        jobs = "--name=a --ioengine=libaio --direct=1 --name=u --ioengine=io_uring"
        run(
            "fio",
            f"--directory={volume.root}",
            "--verify_state_save=0",
            *f"{common} {jobs}".split(),
        )


def leases_and_locks():
    with fresh_volume() as volume, opened(path := volume / "file") as fd:
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGIO])
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_WRLCK)
        with fails_with("EWOULDBLOCK"):
            os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        expect_eq(signal.sigwait([signal.SIGIO]), signal.SIGIO, "the lease's signal")
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_UNLCK)
        fcntl.flock(fd, fcntl.LOCK_EX)
        with opened(path) as other, fails_with("EWOULDBLOCK"):
            fcntl.flock(other, fcntl.LOCK_SH | fcntl.LOCK_NB)


@on_one_cpu()
def file_handles():
    with fresh_volume() as volume, opened(volume.root, os.O_RDONLY) as root:
        (path := volume / "file").write_text("found")
        handle = ctypes.create_string_buffer(struct.pack("I", 128), 136)
        call(libc.name_to_handle_at, AT_FDCWD, path, handle, ctypes.byref(ctypes.c_int()), 0)
        drop_caches()
        with os.fdopen(call(libc.open_by_handle_at, root, handle, os.O_RDONLY)) as file:
            expect_eq(file.read(), "found", "contents")
        number = path.stat().st_ino
        path.unlink()
        path.touch()
        expect_eq(path.stat().st_ino, number, "the reused inode number")
        with fails_with("ESTALE"):
            call(libc.open_by_handle_at, root, handle, os.O_RDONLY)


def idmapped_and_overlay_mounts():
    with fresh_volume("/dev/vdb") as volume:
        Path("/tmp/view").mkdir()
        run("mount", "--bind", "-o", "X-mount.idmap=b:0:500:1", volume.root, "/tmp/view")
        expect_eq(Path("/tmp/view").stat().st_uid, 500, "the mapped owner")
        run("umount", "/tmp/view")

        for name in "upper", "work":
            (volume / name).mkdir()
        layers = f"lowerdir=/etc,upperdir={volume / 'upper'},workdir={volume / 'work'}"
        run("mount", "-t", "overlay", "-o", layers, "none", "/tmp/view")
        with Path("/tmp/view/hostname").open("a") as file:
            file.write("more")
        Path("/tmp/view/hosts").unlink()
        run("umount", "/tmp/view")
        expect_eq((volume / "upper/hostname").read_text(), "tpfs\nmore", "the copied-up file")
        assert stat.S_ISCHR((volume / "upper/hosts").stat().st_mode)
        assert not re.search("overlayfs: (?!.*xino)", run("dmesg"))


def label_trim_and_shutdown():
    with fresh_volume("/dev/vdb") as volume:
        (path := volume / "file").write_bytes(data := noise(8 * MIB))
        migrate(path, 1)
        xfs_io(volume.root, "label -s renamed")
        trimmed = int(re.search(r"\((\d+) bytes\)", run("fstrim", "-v", volume.root))[1])
        assert 450 * MIB < trimmed <= 504 * MIB, trimmed
        xfs_io(volume.root, "shutdown")
        with fails_with("EIO"):
            (volume / "other").touch()
        run("umount", volume.root)
        expect_eq(volume.mount().status()["label"], "renamed", "the label")
        expect_eq(path.read_bytes(), data, "contents")


def a_listing_is_stable_under_change():
    with fresh_volume() as volume:
        names = [f"{number:0100}" for number in range(1500)]
        for name in names:
            (volume / name).touch()
        listed = []
        for entry in os.scandir(volume.root):
            listed.append(entry.name)
            (volume / entry.name).rename(volume / f"new-{entry.name}")
        expect_eq(listed, names, "names")


def limits():
    with fresh_volume("/dev/vdb") as volume, opened(path := volume / "file") as fd:
        expect_eq(os.pwrite(fd, b"xy", MAX_FILE_SIZE - 1), 1, "bytes written at the limit")
        with fails_with("EFBIG"):
            os.pwrite(fd, b"y", MAX_FILE_SIZE)
        with fails_with("EFBIG"):
            os.ftruncate(fd, MAX_FILE_SIZE + 1)
        expect_eq(os.pread(fd, 9, MAX_FILE_SIZE - 2), b"\0x", "the last bytes")
        with fails_with("ENAMETOOLONG"):
            (volume / ("n" * 256)).touch()
        with fails_with("E2BIG"):
            os.setxattr(path, "user.large", bytes(64 * KIB + 1))
        with fails_with("ERANGE"):
            os.setxattr(path, "user." + "n" * 251, b"")


run_each(
    fallocate_seek_and_fiemap,
    unnamed_files_and_renames,
    times_and_flags,
    every_change_shows_in_the_ctime,
    pm_without_flush_hints_gets_no_request,
    copies_within_the_kernel,
    asynchronous_io,
    leases_and_locks,
    file_handles,
    idmapped_and_overlay_mounts,
    label_trim_and_shutdown,
    a_listing_is_stable_under_change,
    limits,
)
