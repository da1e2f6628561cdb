"""What the tools and the module offer to scripts and programs, as one fact to a line.

Most facts are found by looking. What cannot be listed is tried, from the tables here.
"""

import errno
import fcntl
import json
import os
import re
import stat
import subprocess
from pathlib import Path

from lib import Volume, opened, run

from . import HEADER, RELEASES, checked, libc, load

PROGRAMS = ["tpfs", "mkfs.tpfs", "fsck.tpfs", "mount.tpfs"]
UUID = "6f1c0e52-8a3d-4b7e-9c41-d2a5f0b3e798"
MS_REMOUNT = 32

# Command lines, which run in order. They show arguments, exit statuses, and what help leaves out.
BEFORE_MOUNTING = f"""
    mkfs.tpfs -f -q --journal-size 1MiB --disk /dev/vdb:2 --disk /dev/vdc:1 /dev/pmem0
    mkfs.tpfs /dev/pmem0
    mkfs.tpfs
    tpfs mkfs -f -L pinned -U {UUID} /dev/pmem0 /dev/vdb
    fsck.tpfs -a -f -C 0 /dev/pmem0 /dev/vdb
    fsck.tpfs /tmp/absent
    fsck.tpfs -n -y /dev/pmem0
    mount.tpfs /dev/pmem0 /mnt -s -f -n -v -N /proc/self/ns/mnt -t tpfs
    mount.tpfs /dev/pmem0 /mnt -o unknown
    mount.tpfs
    mount -t tpfs -o ro,norecovery,degraded,dax /dev/pmem0 /mnt && umount /mnt
    mount --internal-only -t tpfs -o disk=/dev/vdb /dev/pmem0 /mnt && umount /mnt
    mount -t tpfs -o disk=/dev/vdb,dax=always /dev/pmem0 /mnt
"""
WHILE_MOUNTED = """
    echo one >/mnt/one && echo two >/mnt/two
    tpfs status /mnt
    tpfs status /tmp
    tpfs status
    tpfs map /mnt
    tpfs migrate --to 1 /mnt/one /mnt/two
    tpfs migrate --to 0 /mnt/absent /mnt/one
    tpfs pin --tier 1 /mnt/one /mnt/two
    tpfs unpin /mnt/one
    tpfs device add -f /mnt /dev/vdc:2
    tpfs device evacuate /mnt /dev/vdc
    tpfs device evacuate --cancel /mnt /dev/vdc
    tpfs device remove /mnt /dev/vdc
    tpfs device remove /mnt /dev/vdb
    tpfs probe /dev/vdc
    tpfs man-pages /tmp/man
    tpfs completions /tmp/completions
    fsck.tpfs /dev/pmem0
"""
# These get the first release's volume, in which the label's place is known for good.
ON_DAMAGE = """
    printf X | dd of=/dev/pmem0 bs=1 seek=56 conv=notrunc,fsync
    fsck.tpfs -n /dev/pmem0
    fsck.tpfs -y /dev/pmem0
    fsck.tpfs -p /dev/pmem0
"""

# The ends of each range, each choice, and each way to write a size.
SWITCH, PERCENT = ["off", "on"], ["1", "95"]
TUNABLES = {
    "cache_demoted": SWITCH,
    "checkpoint_seconds": ["1", "86400"],
    "dataflow_ratio": ["2", "1000"],
    "dataflow_seconds": ["1", "3600"],
    "defrag": SWITCH,
    "defrag_seconds": ["1", "86400"],
    "group_size": ["4K", "256M", "4096", "16m", "8MiB"],
    "idle_seconds": ["0", "86400"],
    "journal": SWITCH,
    "journal_collect": SWITCH,
    "journal_delta": SWITCH,
    "journal_max_write": ["4K", "2M"],
    "journal_rewrites": ["1", "100000"],
    "journal_seek_micros": ["0", "10000000"],
    "journal_utilization": PERCENT,
    "journal_wear": SWITCH,
    "large_write": ["4K", "1G"],
    "log_utilization": PERCENT,
    "max_utilization": PERCENT,
    "min_utilization": PERCENT,
    "range_lock": ["interval", "inode", "atomic"],
    "read_migration": SWITCH,
    "read_threshold": ["1", "1000"],
    "reverse_migration": SWITCH,
    "size_threshold": ["0", "13"],
    "small_write": ["4K", "1G"],
    "sync_threshold": ["1", "1073741824"],
    "tier_utilization": PERCENT,
}

# Linux's own ioctls that a file system must implement to have.
GENERIC_IOCTLS = {
    "FITRIM": 0xC0185879,
    "FS_IOC_FIEMAP": 0xC020660B,
    "FS_IOC_FSGETXATTR": 0x801C581F,
    "FS_IOC_GETFLAGS": 0x80086601,
    "FS_IOC_GETFSLABEL": 0x81009431,
    "FS_IOC_GETFSSYSFSPATH": 0x80811501,
    "FS_IOC_GETFSUUID": 0x80111500,
    "FS_IOC_GETVERSION": 0x80087601,
    "FS_IOC_SETFSLABEL": 0x41009432,
    "FS_IOC_SHUTDOWN": 0x8004587D,
}


def commands_and_flags(command):
    yield f"command {command}"
    section = None
    for line in run(*command.split(), "-h").splitlines():
        if not line.startswith(" "):
            section = line
        elif section == "Commands:":
            if (name := re.match(r"  (\S+)", line)) and name[1] != "help":
                yield from commands_and_flags(f"{command} {name[1]}")
        elif flag := re.match(r" {2,6}(-\w(?:, --[\w-]+)?|--[\w-]+)( \[?<)?", line):
            for spelling in flag[1].split(", "):
                yield f"flag {command} {spelling}{' VALUE' if flag[2] else ''}"


def exit_statuses(script):
    for line in map(str.strip, script.strip().splitlines()):
        done = subprocess.run(line, shell=True, capture_output=True, text=True)
        if done.returncode != 0:
            print(f"{line}: {done.returncode}: {done.stderr.partition(chr(10))[0]}")
        yield f"exit {done.returncode} from {line}"


def fields(value, path=""):
    """The path and the type of everything in some JSON."""
    yield f"{path or '.'} {type(value).__name__}"
    if isinstance(value, dict):
        for key, item in value.items():
            yield from fields(item, f"{path}.{key}")
    elif isinstance(value, list):
        for item in value:
            yield from fields(item, f"{path}[]")


def json_fields():
    for name, command in [
        ("status", "tpfs status --json /mnt"),
        ("map-file", "tpfs map --json /mnt/one"),
        ("map-directory", "tpfs map --json /mnt"),
    ]:
        for field in fields(json.loads(run(*command.split()))):
            yield f"json {name} {field}"


def sysfs_files(volume):
    for path in volume.sysfs.rglob("*"):
        yield f"sysfs {path.relative_to(volume.sysfs)} {stat.filemode(path.stat().st_mode)}"


def tunable_values(volume):
    def by_option(name, value):
        option = f"{name}={value}".encode()
        checked(libc.mount(None, bytes(volume.root), None, MS_REMOUNT, option))

    def by_file(name, value):
        volume.tune(**{name: value})

    for way, tune in [("mount option", by_option), ("sysfs write", by_file)]:
        for name, values in TUNABLES.items():
            for value in values:
                try:
                    tune(name, value)
                    yield f"{way} {name}={value} reads as {volume.read(name)}"
                except OSError as error:
                    print(f"{way} {name}={value}: {error}")


def trace_events():
    for path in Path("/sys/kernel/tracing/events/tpfs").glob("*/format"):
        for field in re.findall(r"field:([^;]+);", path.read_text()):
            if "common_" not in field:
                yield f"trace {path.parent.name} {field}"


def header_values():
    """What the C compiler makes of each constant, structure and field. Reserved bytes may go."""
    text = re.sub(r"/\*.*?\*/", "", HEADER.read_text(), flags=re.DOTALL)
    expressions = re.findall(r"^#define (TPFS_\w+)\s", text, re.MULTILINE)
    for name, body in re.findall(r"^(struct \w+) \{(.*?)^\};", text, re.MULTILINE | re.DOTALL):
        expressions.append(f"sizeof({name})")
        for field in re.findall(r"(\w+)(?:\[\w+\])?;", body):
            if not field.startswith("reserved"):
                expressions += [f"offsetof({name}, {field})", f"sizeof_field({name}, {field})"]
    source = f"""
        #include "{HEADER}"
        #include <stddef.h>
        #include <stdio.h>
        #define sizeof_field(type, field) sizeof(((type *)0)->field)
        #define SHOW(value) printf("%lu\\n", (unsigned long)(value));
        int main(void) {{ {" ".join(f"SHOW({expression})" for expression in expressions)} }}
    """
    run("gcc", "-xc", "-o", "/tmp/header", "-", input=source)
    return dict(zip(expressions, map(int, run("/tmp/header").split()), strict=True))


def ioctls(path):
    values = header_values()
    for expression, value in values.items():
        yield f"header {expression} = {value if '(' in expression else hex(value)}"
    own = {name: value for name, value in values.items() if re.match("TPFS_IOC_(?!MAGIC)", name)}
    with opened(path) as fd:
        for name, number in (own | GENERIC_IOCTLS).items():
            # Given a null argument, an ioctl that exists gets as far as looking at it.
            try:
                fcntl.ioctl(fd, number, 0)
            except OSError as error:
                if error.errno == errno.EFAULT:
                    yield f"ioctl {name} {number:#x}"


def udev_properties_and_links():
    disk = run("tpfs", "probe", "/dev/vdb")
    member = re.search("ID_TPFS_MEMBER_UUID=(.+)", disk)[1]
    for device, properties in [("pm", run("tpfs", "probe", "/dev/pmem0")), ("disk", disk)]:
        for line in properties.replace(member, "MEMBER").splitlines():
            yield f"udev {device} {line}"
    run("start-udev")
    for link in Path("/dev/disk").glob("*/*"):
        if re.search(f"pinned|{UUID}|{member}", link.name):
            yield f"udev link {link} to {link.resolve()}".replace(member, "MEMBER")
    run("udevadm", "control", "--exit")


def interface():
    """Return the facts. This overwrites the guest's devices."""
    volume, facts = Volume(), set()
    for program in PROGRAMS:
        facts.update(commands_and_flags(program))
    facts.update(exit_statuses(BEFORE_MOUNTING))
    assert os.path.ismount(volume.root), "the command lines did not mount a volume"
    facts.update(exit_statuses(WHILE_MOUNTED))
    facts.add(f"statfs type 0x{run('stat', '--file-system', '--format=%t', volume.root).strip()}")
    facts.update(json_fields(), sysfs_files(volume), trace_events(), ioctls(volume / "one"))
    facts.update(tunable_values(volume))
    volume.unmount()
    facts.update(udev_properties_and_links())
    load(RELEASES / "1/unmounted")
    facts.update(exit_statuses(ON_DAMAGE))
    return facts
