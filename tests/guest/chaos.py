#!/usr/bin/python3
# Under freezes, remounts, dropped caches, kills and failing sectors, only the files hit suffer.
#
# machine: --pm 16M --disk 32M --disk 256M
#
# With --duration it goes on for that long.

import errno
import fcntl
import itertools
import mmap
import os
import random
import signal
import struct
import subprocess
import time
import traceback
from collections import Counter
from pathlib import Path

from lib import BLOCK, MIB, Volume, drop_caches, expect_eq, opened, run

SECONDS = int(os.environ.get("DURATION", "25"))
WORKERS, FILES_EACH, FILE_BLOCKS = 4, 5, 640
# Each disk lies at an offset, so that its label is not found on the device beneath.
DISKS = {"dusty1": ("/dev/vdb", 31 * MIB), "dusty2": ("/dev/vdc", 255 * MIB)}
GET_EXTENT, EXTENT = 0xC028F703, struct.Struct("QQQIII4x")

# Holds an entry for each inode that has had a sector fail under it.
HIT = Path("/run/hit")
volume = Volume()


def block(name, index, version):
    """It says where it belongs, and any part of it shows whether it is of one write."""
    return struct.pack("8sII", name.encode(), index, version) * (BLOCK // 16)


def blocks(name, first, count, version):
    return b"".join(block(name, index, version) for index in range(first, first + count))


def check(name, first, data):
    for offset in range(0, len(data), BLOCK):
        index, found = first + offset // BLOCK, data[offset : offset + BLOCK]
        version = struct.unpack_from("I", found, 12)[0]
        expect_eq(found, block(name, index, version), f"block {index} of {name}")


def operate(rng, name, fd):
    """One thing that a program might do to a file. None changes its size."""
    first, version = rng.randrange(FILE_BLOCKS), rng.getrandbits(32)
    count = min(rng.choice([1, 1, 3, 16, 300]), FILE_BLOCKS - first)
    match rng.choice(["read", "write", "write", "sync", "map", "name"]):
        case "read":
            check(name, first, os.pread(fd, count * BLOCK, first * BLOCK))
        case "write":
            os.pwrite(fd, blocks(name, first, count, version), first * BLOCK)
        case "sync":
            os.fsync(fd)
        case "map":
            # A store that fails would be a signal, so the kernel makes it. It changes no byte.
            with mmap.mmap(fd, BLOCK, offset=first * BLOCK) as mapped:
                os.pwrite(fd, block(name, first, version), first * BLOCK)
                os.preadv(fd, [mapped], first * BLOCK)
        case "name":
            with opened(temporary := volume / f"{name}.new") as other:
                os.write(other, bytes(count * BLOCK))
                temporary.rename(volume / f"{name}.old")
                (volume / f"{name}.old").unlink()


def names_of(worker):
    return [f"{worker}-{index}" for index in range(FILES_EACH)]


def work(worker):
    rng = random.Random()
    for done in itertools.count():
        with opened(volume / (name := rng.choice(names_of(worker))), os.O_RDWR) as fd:
            try:
                operate(rng, name, fd)
            except OSError as error:
                was_hit = (HIT / str(os.fstat(fd).st_ino)).exists()
                if not was_hit or error.errno not in (errno.EIO, errno.EFAULT):
                    raise
        if done % 10 == 0:
            with Path("/run/progress").open("a") as progress:
                progress.write(".")


class Chaos:
    def __init__(self):
        self.rng = random.Random()
        self.pids = [self.start(worker) for worker in range(WORKERS)]

    def start(self, worker):
        if pid := os.fork():
            return pid
        try:
            work(worker)
        except BaseException:
            traceback.print_exc()
        os._exit(1)

    def stop(self, worker):
        os.kill(self.pids[worker], signal.SIGKILL)
        status = os.waitstatus_to_exitcode(os.waitpid(self.pids[worker], 0)[1])
        expect_eq(status, -signal.SIGKILL, f"the end of worker {worker}")

    def stop_all(self):
        for worker in range(WORKERS):
            self.stop(worker)

    def kill_a_writer(self):
        self.stop(worker := self.rng.randrange(WORKERS))
        self.pids[worker] = self.start(worker)

    def drop_caches(self):
        Path("/proc/sys/vm/drop_caches").write_text("3")

    def retune(self):
        journal, lock = self.rng.choice(["on", "off"]), self.rng.choice(["atomic", "interval"])
        volume.remount(f"journal={journal},range_lock={lock}")

    def remount_read_only(self):
        self.stop_all()
        volume.remount("ro")
        volume.remount("rw")
        self.pids = [self.start(worker) for worker in range(WORKERS)]

    def freeze(self, meanwhile=lambda: time.sleep(0.1)):
        run("fsfreeze", "--freeze", volume.root)
        try:
            meanwhile()
        finally:
            run("fsfreeze", "--unfreeze", volume.root)

    def fail_a_sector(self):
        # Nothing moves while the volume is frozen, so the sector is known to be this file's.
        self.freeze(self.fail_a_sector_now)

    def fail_a_sector_now(self):
        # Each worker keeps some files that must never suffer.
        name = self.rng.choice(names_of(self.rng.randrange(WORKERS))[:2])
        with opened(volume / name, os.O_RDONLY) as fd:
            for offset in self.rng.sample(range(0, FILE_BLOCKS * BLOCK, BLOCK), 20):
                found = fcntl.ioctl(fd, GET_EXTENT, EXTENT.pack(offset, 0, 0, 0, 0, 0))
                _, _, physical, device, _, _ = EXTENT.unpack(found)
                if device > 0:
                    (HIT / str(os.fstat(fd).st_ino)).touch()
                    # It refuses a sector that has failed already.
                    order = f"addbadblock {physical // 512}"
                    subprocess.run(["dmsetup", "message", f"dusty{device}", "0", order])
                    return


def set_up():
    HIT.mkdir()
    for name, (beneath, size) in DISKS.items():
        table = f"0 {size // 512} dust {beneath} 2048 512"
        run("dmsetup", "create", name, "--noudevsync", "--table", table)
        run("dmsetup", "message", name, 0, "enable")
    volume.format("/dev/dm-0:1", "/dev/dm-1:2").mount()
    for name in itertools.chain(*map(names_of, range(WORKERS))):
        (volume / name).write_bytes(blocks(name, 0, FILE_BLOCKS, 0))
    os.sync()


def verify():
    """Return how many blocks cannot be read."""
    drop_caches()
    lost = 0
    for name in itertools.chain(*map(names_of, range(WORKERS))):
        path = volume / name
        if not (HIT / str(path.stat().st_ino)).exists():
            expect_eq(len(data := path.read_bytes()), FILE_BLOCKS * BLOCK, f"size of {name}")
            check(name, 0, data)
            continue
        with opened(path, os.O_RDONLY | os.O_DIRECT) as fd, mmap.mmap(-1, BLOCK) as buffer:
            for index in range(FILE_BLOCKS):
                try:
                    os.preadv(fd, [buffer], index * BLOCK)
                    check(name, index, buffer[:])
                except OSError as error:
                    expect_eq(error.errno, errno.EIO, "errno")
                    lost += 1
    return lost


set_up()
chaos, done, deadline = Chaos(), Counter(), time.monotonic() + SECONDS
events = [chaos.kill_a_writer, chaos.drop_caches, chaos.retune, chaos.freeze, chaos.fail_a_sector]
# Whole rounds, so that each event has its turn however slow the machine is.
while time.monotonic() < deadline:
    for event in chaos.rng.sample([*events * 2, chaos.remount_read_only], 2 * len(events) + 1):
        time.sleep(chaos.rng.uniform(0, 0.6))
        event()
        done[event.__name__] += 1
chaos.stop_all()

lost, operations = verify(), 10 * len(Path("/run/progress").read_text())
print(f"about {operations} operations; {dict(done)}; {lost} blocks lost")
assert any(HIT.iterdir()), "no sector was failed"
assert lost <= done["fail_a_sector"], "more blocks are lost than sectors failed"
volume.unmount()
