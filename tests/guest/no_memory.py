#!/usr/bin/python3
# Whichever allocation fails in a call, the call gives ENOMEM or succeeds, and does no harm.
# Writeback needs no free memory, and a cgroup's limit holds for the engine's heap.
#
# machine: --ram 512M --pm 32M --disk 128M

import ctypes
import errno
import itertools
import os
import signal
from pathlib import Path

from lib import (
    BLOCK,
    KIB,
    MIB,
    Child,
    Volume,
    drop_caches,
    expect_eq,
    migrate,
    noise,
    opened,
    run,
    step,
    wait_until,
)

VOLUME = Volume()
DATA = noise(64 * KIB)
GROUP, LIMIT = Path("/sys/fs/cgroup/small"), 6 * MIB
libc = ctypes.CDLL(None, use_errno=True)


def fail_each_allocation(title, call, after=lambda succeeded: None):
    """Run `call` with its first allocation failing, then its second, until it needs no more."""
    with opened("/proc/thread-self/fail-nth", os.O_RDWR) as countdown:
        for nth in itertools.count(1):
            os.pwrite(countdown, b"%d" % nth, 0)
            try:
                call()
                error = None
            except OSError as failure:
                error = failure
            left = int(os.pread(countdown, 20, 0))
            os.pwrite(countdown, b"0", 0)
            assert error is None or (error.errno == errno.ENOMEM and left == 0), f"{title}: {error}"
            after(error is None)
            if left > 0:
                step(f"{title}: {nth - 1} failures")
                assert nth > 1
                return


def mount():
    if libc.mount(b"/dev/pmem0", b"/mnt", b"tpfs", 0, b"disk=/dev/vdb") != 0:
        raise OSError(ctypes.get_errno(), "mount")


def unmount_if(mounted):
    assert not mounted or libc.umount(b"/mnt") == 0


def write(name, data, offset):
    with opened(VOLUME / name) as fd:
        while data:
            done = os.pwrite(fd, data, offset)
            data, offset = data[done:], offset + done
        os.fsync(fd)


def read():
    with opened(VOLUME / "cold", os.O_RDONLY) as fd:
        found = os.pread(fd, len(DATA), 0)
    assert found and DATA.startswith(found)


def undo_creation(name):
    def undo(succeeded):
        expect_eq(os.path.lexists(VOLUME / name), succeeded, f"whether {name} exists")
        (VOLUME / name).unlink(missing_ok=True)

    return undo


def forget(_):
    Path("/proc/sys/vm/drop_caches").write_text("2")


def sectors_written():
    return int(Path("/sys/block/vdb/stat").read_text().split()[6])


def fill_the_heap(keep_open):
    """Give the engine twice the limit in attributes, which only closed files can give back."""
    names = [VOLUME / "many" / str(number) for number in range(2 * LIMIT // len(DATA))]
    (GROUP / "cgroup.procs").write_text("0")
    for name in names:
        fd = os.open(name, os.O_RDWR | os.O_CREAT)
        os.setxattr(fd, "user.x", DATA)
        if not keep_open:
            os.close(fd)


for kind in "failslab", "fail_page_alloc":
    Path("/sys/kernel/debug", kind, "ignore-gfp-wait").write_text("N")
    Path("/sys/kernel/debug", kind, "verbose").write_text("0")

VOLUME.format("/dev/vdb").mount()
(VOLUME / "cold").write_bytes(DATA)
migrate(VOLUME / "cold", 1)
run("setfacl", "-m", "d:u:7:rx", VOLUME.root)
VOLUME.unmount()
fail_each_allocation("mount", mount, unmount_if)

VOLUME.mount("sync_threshold=1,small_write=16K,large_write=16K")
fail_each_allocation("read", read, forget)
fail_each_allocation("create", lambda: os.mknod(VOLUME / "new"), undo_creation("new"))
fail_each_allocation("symlink", lambda: (VOLUME / "new").symlink_to("t"), undo_creation("new"))
fail_each_allocation("journalled write", lambda: write("cold", DATA[5:99], 5), forget)
fail_each_allocation("cached write", lambda: write("cold", DATA[BLOCK + 1 :], BLOCK + 1), forget)
fail_each_allocation("attribute", lambda: os.setxattr(VOLUME / "cold", "user.x", DATA), forget)

drop_caches()
expect_eq((VOLUME / "cold").read_bytes(), DATA, "contents")

step("writeback with no memory")
with opened(VOLUME / "dirty") as fd, opened("/proc/thread-self/make-it-fail") as switch:
    os.write(fd, noise(2 * MIB))
    sectors = sectors_written()
    for name, value in ("task-filter", "Y"), ("times", "-1"), ("probability", "100"):
        Path("/sys/kernel/debug/failslab", name).write_text(value)
    os.pwrite(switch, b"1", 0)
    # This starts the writeback in the caller's own thread, and logs nothing.
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
    os.pwrite(switch, b"0", 0)
    wait_until(lambda: sectors_written() - sectors >= 2 * MIB // 512, "the data is on the disk")
drop_caches()
expect_eq((VOLUME / "dirty").read_bytes(), noise(2 * MIB), "contents")

step("a cgroup's limit")
Path("/sys/fs/cgroup/cgroup.subtree_control").write_text("+memory")
GROUP.mkdir()
(GROUP / "memory.max").write_text(str(LIMIT))
(VOLUME / "many").mkdir()
Child(lambda: fill_the_heap(keep_open=False)).finish()
peak = int((GROUP / "memory.peak").read_text())
assert LIMIT - MIB < peak < LIMIT + MIB, peak
drop_caches()
Child(lambda: fill_the_heap(keep_open=True)).finish(-signal.SIGKILL)
VOLUME.unmount()
