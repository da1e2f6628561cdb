#!/usr/bin/python3
# A freeze, a suspend, a stalled disk and a page in a pipe hang nothing; waits can be killed.
#
# machine: --pm 32M --disk 128M

import contextlib
import ctypes
import mmap
import os
import signal
import subprocess
from pathlib import Path

from lib import (
    BLOCK,
    MAP_DIRECT,
    MIB,
    Child,
    drop_caches,
    expect_eq,
    fresh_volume,
    frozen,
    migrate,
    noise,
    opened,
    run,
    run_each,
    stallable_disk,
    stalled,
    tiers,
    traced,
    wait_until,
    write_in_pieces,
)

libc = ctypes.CDLL(None, use_errno=True)
DATA = noise(4 * BLOCK)


def waits_for_a_disk_and_for_a_range_can_be_killed():
    with stallable_disk() as disk, fresh_volume(disk) as volume:
        (path := volume / "file").write_bytes(DATA)
        migrate(path, 1)
        # Blocks that were freed cost a flush, for which preallocation waits with the file locked.
        run("fallocate", "--length", "100M", volume / "filler")
        (volume / "filler").unlink()
        allocate = ["fallocate", "--keep-size", "--length", "64M", path]
        with opened(path) as fd, stalled():
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
            Child(lambda: os.pread(fd, 1, 0)).sleeps_in("PageCache").kill()
            holder = Child(lambda: os.execvp(allocate[0], allocate)).sleeps_in("IoPool")
            first = Child(lambda: os.pwrite(fd, b"killed", 0)).sleeps_in("wait_while_killable")
            second = Child(lambda: os.pwrite(fd, b"kept", 10)).sleeps_in("wait_while_killable")
            first.kill()
        holder.finish()
        second.finish()
        expect_eq(path.read_bytes(), DATA[:10] + b"kept" + DATA[14:], "contents")


@contextlib.contextmanager
def page_in_a_pipe(fd):
    """Keep the file's first page in use, though it is no longer mapped."""
    reader, writer = os.pipe()
    with mmap.mmap(fd, BLOCK, MAP_DIRECT) as mapped:
        vector = (ctypes.c_size_t * 2)(ctypes.addressof(ctypes.c_char.from_buffer(mapped)), BLOCK)
        expect_eq(libc.vmsplice(writer, vector, ctypes.c_size_t(1), 0), BLOCK, "bytes spliced")
    yield
    expect_eq(os.read(reader, BLOCK), DATA[:BLOCK], "the page")
    os.close(reader)
    os.close(writer)


def a_page_in_a_pipe_holds_up_only_changes_to_it():
    with fresh_volume("/dev/vdb") as volume, opened(path := volume / "file") as fd:
        os.write(fd, DATA)
        with page_in_a_pipe(fd):
            writer = Child(lambda: os.pwrite(fd, b"kept", 0)).sleeps_in("msleep_interruptible")
            for change in (
                lambda: os.pwrite(fd, b"killed", 10),
                lambda: os.ftruncate(fd, 0),
                lambda: os.execvp("fallocate", ["fallocate", "-p", "-l", "4K", path]),
            ):
                Child(change).sleeps_in("msleep_interruptible").kill()
            # A program that is stopped, as for a suspend, goes on with its call afterwards.
            os.kill(writer.pid, signal.SIGSTOP)
            writer.sleeps_in("do_signal_stop")
            os.kill(writer.pid, signal.SIGCONT)
            expect_eq(path.read_bytes(), DATA, "contents meanwhile")
            os.pwrite(fd, b"free", 3 * BLOCK)
        writer.finish()
        expected = b"kept" + DATA[4 : 3 * BLOCK] + b"free" + DATA[3 * BLOCK + 4 :]
        expect_eq(path.read_bytes(), expected, "contents")


def a_page_in_a_pipe_keeps_its_file_open():
    with fresh_volume("/dev/vdb") as volume:
        inodes = volume.status()["inodes"]
        (path := volume / "file").write_bytes(DATA)
        with page_in_a_pipe(fd := os.open(path, os.O_RDWR)):
            os.close(fd)
            Child(drop_caches).finish()
            Child(path.unlink).finish()
            refusal = subprocess.run(["umount", volume.root], stderr=subprocess.PIPE, text=True)
            assert "busy" in refusal.stderr, refusal
            write_in_pieces(volume / "other", bytes(MIB))
            (volume / "other").unlink()
        wait_until(lambda: volume.status()["inodes"] == inodes, "the file has been deleted")


def deleting_never_waits_for_a_thaw():
    with fresh_volume("/dev/vdb") as volume:
        inodes, used = volume.status()["inodes"], volume.used(1)
        (path := volume / "file").write_bytes(noise(MIB))
        migrate(path, 1)
        fd = os.open(path, os.O_RDWR)
        os.pwrite(fd, b"journalled", 0)
        path.unlink()
        last_user = Child(signal.pause)
        os.close(fd)
        with frozen(volume):
            last_user.kill()
            expect_eq(volume.status()["inodes"], inodes + 1, "inodes while frozen")
        expect_eq((volume.status()["inodes"], volume.used(1)), (inodes, used), "use after the thaw")


def movers_stop_for_a_suspend():
    Path("/sys/power/pm_test").write_text("freezer")
    # Longer than the first mover ever sleeps.
    Path("/sys/module/suspend/parameters/pm_test_delay").write_text("2")
    events = {"power/suspend_resume": "", "sched/sched_switch": 'next_comm ~ "tpfs-pmem0*"'}
    with fresh_volume("/dev/vdb", options="idle_seconds=0") as volume:
        write_in_pieces(path := volume / "file", noise(4 * MIB))
        with traced(events) as trace:
            Path("/sys/power/state").write_text("freeze")
            volume.tune(max_utilization=1)
            wait_until(lambda: 1 in tiers(path), "the movers have resumed")
            frozen_part, rest = trace().split("freeze_processes[0] end")[1].split("thaw_pro", 1)
        assert "tpfs-pmem0" not in frozen_part, frozen_part
        assert "tpfs-pmem0" in rest, rest


run_each(
    waits_for_a_disk_and_for_a_range_can_be_killed,
    a_page_in_a_pipe_holds_up_only_changes_to_it,
    a_page_in_a_pipe_keeps_its_file_open,
    deleting_never_waits_for_a_thaw,
    movers_stop_for_a_suspend,
)
