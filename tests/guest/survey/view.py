"""All that a program can see of a mounted volume.

The TPFS ioctls are spelt out here as the first release had them, as they are in a program that was
built then.
"""

import ctypes
import errno
import fcntl
import hashlib
import os
import stat
import struct

from lib import MIB, opened

from . import checked, libc

# With these options, looking at a volume changes nothing that can be seen.
UNDISTURBED = "noatime,read_migration=off,reverse_migration=off"

AT_FDCWD, AT_SYMLINK_NOFOLLOW = -100, 0x100
STATX_BASIC_STATS_AND_BTIME = 0xFFF
FS_IOC_GETFLAGS, FS_IOC_SETFLAGS = 0x80086601, 0x40086602
FS_IOC_GETVERSION, FS_IOC_GETFSLABEL = 0x80087601, 0x81009431
TPFS_IOC_GET_DEVICE, TPFS_IOC_GET_EXTENT, TPFS_IOC_GET_FILE = 0xC040F702, 0xC028F703, 0x8010F704
TPFS_NO_TIER = 0xFFFFFFFF


def ioctl(fd, command, layout, first=0):
    """Make an ioctl whose argument starts with `first`, and unpack the answer."""
    argument = bytearray(first.to_bytes(struct.calcsize(layout), "little"))
    fcntl.ioctl(fd, command, argument)
    return struct.unpack(layout, argument)


def digest(data):
    return hashlib.sha256(data).hexdigest()[:16]


def status(path):
    info = path.lstat()
    extended = ctypes.create_string_buffer(256)
    mask = STATX_BASIC_STATS_AND_BTIME
    checked(libc.statx(AT_FDCWD, bytes(path), AT_SYMLINK_NOFOLLOW, mask, extended))
    seconds, nanoseconds = struct.unpack_from("qI", extended, 80)
    return {
        "inode": info.st_ino,
        "mode": stat.filemode(info.st_mode),
        "owner": [info.st_uid, info.st_gid],
        "links": info.st_nlink,
        "size": info.st_size,
        "blocks": info.st_blocks,
        "device": [os.major(info.st_rdev), os.minor(info.st_rdev)],
        "atime": info.st_atime_ns,
        "mtime": info.st_mtime_ns,
        "ctime": info.st_ctime_ns,
        "birth": seconds * 10**9 + nanoseconds,
    }


def handle(path):
    """What an NFS client knows the inode by, which includes its generation."""
    room = 128
    found = ctypes.create_string_buffer(struct.pack("I", room), 8 + room)
    checked(libc.name_to_handle_at(AT_FDCWD, bytes(path), found, ctypes.byref(ctypes.c_int()), 0))
    length, kind = struct.unpack_from("Ii", found)
    return [kind, found.raw[8 : 8 + length].hex()]


def xattrs(path):
    names = os.listxattr(path, follow_symlinks=False)
    return {name: digest(os.getxattr(path, name, follow_symlinks=False)) for name in names}


def entries(fd):
    """Each name, inode, type and next position, in the order of readdir."""
    found, buffer = [], ctypes.create_string_buffer(4096)
    while size := checked(libc.getdents64(fd, buffer, len(buffer))):
        rest = buffer.raw[:size]
        while rest:
            inode, position, length, kind = struct.unpack_from("QqHB", rest)
            name = rest[19:length].split(b"\0")[0]
            found.append([os.fsdecode(name), inode, kind, position])
            rest = rest[length:]
    return found


def seek(fd, offset, whence):
    try:
        return os.lseek(fd, offset, whence)
    except OSError as error:
        if error.errno != errno.ENXIO:
            raise
        return os.fstat(fd).st_size


def contents(fd):
    """Each run of data and each hole, with what it reads as. Only a long hole is read in part."""
    found, start = [], 0
    while start < os.fstat(fd).st_size:
        if (end := seek(fd, start, os.SEEK_HOLE)) > start:
            found.append(["data", start, end, digest(os.pread(fd, end - start, start))])
        else:
            end = seek(fd, start, os.SEEK_DATA)
            found.append(["hole", start, end, digest(os.pread(fd, min(end - start, MIB), start))])
        start = end
    return found


def extents(fd):
    """The start, end, tier and flags of each extent, joining neighbours that are alike."""
    found, end = [], 0
    while True:
        try:
            start, length, tier, flags = ioctl(fd, TPFS_IOC_GET_EXTENT, "QQ12xII4x", end)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            return found
        end = start + length
        if found and found[-1][1:] == [start, tier, flags]:
            found[-1][1] = end
        else:
            found.append([start, end, tier, flags])


def describe(path):
    facts = {**status(path), "handle": handle(path), "xattrs": xattrs(path)}
    if path.is_symlink():
        facts["target"] = str(path.readlink())
    elif path.is_dir() or path.is_file():
        with opened(path, os.O_RDONLY) as fd:
            (facts["flags"],) = ioctl(fd, FS_IOC_GETFLAGS, "I4x")
            (facts["generation"],) = ioctl(fd, FS_IOC_GETVERSION, "I4x")
            (pin,) = ioctl(fd, TPFS_IOC_GET_FILE, "I12x")
            facts["pin"] = None if pin == TPFS_NO_TIER else pin
            if path.is_dir():
                facts["entries"] = entries(fd)
            else:
                facts["contents"], facts["extents"] = contents(fd), extents(fd)
    return facts


def devices(fd):
    found, index = [], 0
    while True:
        try:
            index, tier, uuid, flags = ioctl(fd, TPFS_IOC_GET_DEVICE, "II24x16sI12x", index)
        except FileNotFoundError:
            return found
        found.append([index, tier, uuid.hex(), flags])
        index += 1


def view(root):
    """Facts by path. Those of the volume as a whole go with its root, which is "."."""
    found = {str(path.relative_to(root)): describe(path) for path in [root, *root.rglob("*")]}
    with opened(root, os.O_RDONLY) as fd:
        (label,) = ioctl(fd, FS_IOC_GETFSLABEL, "256s")
        found["."] |= {"label": label.rstrip(b"\0").decode(), "devices": devices(fd)}
    found["."]["fsid"] = os.statvfs(root).f_fsid
    return found
