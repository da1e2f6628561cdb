#!/usr/bin/python3
# Names, attributes and data are durable at return, and a volume moves between CPU counts.
#
# machine: --pm 32M --pm 32M --disk 256M --disk 256M
# boot build: --cpus 2
# boot verify_and_change: --cpus 1
# boot verify_again: --cpus 4

import hashlib
import json
import os
import shutil
import socket
import stat
from pathlib import Path

from lib import KIB, MIB, Volume, expect_eq, noise, opened, run, run_each, write_in_pieces

FIRST, SECOND = Volume(), Volume("/dev/pmem1", "/second")
EXPECTED = Path("/share/expected.json")


def describe(path):
    info = path.lstat()
    facts = [info.st_ino, info.st_mode, info.st_nlink, info.st_uid, info.st_gid, info.st_size]
    facts += [info.st_rdev, info.st_mtime_ns, info.st_ctime_ns]
    for name in sorted(os.listxattr(path, follow_symlinks=False)):
        facts += [name, os.getxattr(path, name, follow_symlinks=False).hex()]
    if stat.S_ISREG(info.st_mode):
        facts.append(hashlib.md5(path.read_bytes()).hexdigest())
    elif stat.S_ISLNK(info.st_mode):
        facts.append(str(path.readlink()))
    return facts


def survey():
    roots = [FIRST.root, SECOND.root]
    return {str(path): describe(path) for root in roots for path in [root, *root.rglob("*")]}


def populate(top):
    (top / "a/b").mkdir(parents=True)
    for size in [0, 1, 7, 4095, 4096, 4097, 100_003]:
        write_in_pieces(top / f"a/size-{size}", noise(size, size), 1001)
    (top / ("n" * 255)).write_text("the longest name")
    (top / "link").symlink_to("t" * 4095)
    (top / "hard").hardlink_to(top / "a/size-7")
    os.mknod(top / "char", 0o600 | stat.S_IFCHR, os.makedev(1, 3))
    os.mknod(top / "block", 0o600 | stat.S_IFBLK, os.makedev(4095, 1048575))
    os.mkfifo(top / "fifo")
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(top / "socket"))

    os.chown(top / "hard", 1234, 4_000_000_000)
    (top / "hard").chmod(0o4751)
    os.utime(top / "a/size-1", ns=(-(10**18) - 1, 7 * 10**18 + 999_999_999))
    os.setxattr(top / "a", "user.large", noise(64 * KIB))
    run("setfacl", "-m", "u:7:rx,d:g:8:w", top / "a")
    (top / "a/heir").touch()

    os.truncate(top / "a/size-100003", 5000)
    os.truncate(top / "a/size-100003", MIB)
    (top / "a/b").rename(top / "moved")
    (top / "a/size-4095").rename(top / "a/size-4096")
    (top / "a/size-0").unlink()
    shutil.copy("/bin/echo", top / "echo")

    # Twice the size of PM: some is demoted, and some goes straight to the disk.
    write_in_pieces(top / "small-writes", noise(40 * MIB, 1))
    with opened(top / "large-write") as fd:
        os.write(fd, noise(24 * MIB + 5, 2))
        os.fsync(fd)


def mount_and_verify():
    for volume in FIRST, SECOND:
        run("fsck.tpfs", "-n", volume.pm)
        volume.mount()
    found, expected = survey(), json.loads(EXPECTED.read_text())
    expect_eq(sorted(found), sorted(expected), "names")
    for path, facts in expected.items():
        expect_eq(found[path], facts, path)
    expect_eq(run(FIRST / "one/echo", "it runs"), "it runs\n", "a program's output")


def lose_power_with_an_orphan():
    orphan = os.open(FIRST / "orphan", os.O_RDWR | os.O_CREAT)
    os.write(orphan, noise(MIB))
    (FIRST / "orphan").unlink()
    if os.fork() == 0:
        os.set_inheritable(orphan, True)
        os.execv("/bin/sleep", ["sleep", "infinity"])
    EXPECTED.write_text(json.dumps(survey()))


def build():
    FIRST.format("/dev/vdb").mount()
    SECOND.format("/dev/vdc").mount()
    populate(FIRST / "one")
    (SECOND / "other").write_text("a second volume")
    lose_power_with_an_orphan()


def verify_and_change():
    mount_and_verify()
    populate(SECOND / "two")
    (FIRST / "one/small-writes").unlink()
    lose_power_with_an_orphan()


def verify_again():
    mount_and_verify()
    for volume in FIRST, SECOND:
        for path in volume.root.iterdir():
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        expect_eq(volume.used(1), 0, "bytes left on the disk")
        usage = os.statvfs(volume.root)
        expect_eq(usage.f_files - usage.f_ffree, 1, "inodes in use")
        volume.unmount()


run_each(build, verify_and_change, verify_again)
