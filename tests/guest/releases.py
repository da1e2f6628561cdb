#!/usr/bin/python3
# Each release's volumes open whole, can be changed and upgraded, and all that it offered is there.
#
# machine: --pm 16M --disk 16M --disk 16M

import fcntl
import json
import lzma
import os
import shutil
import stat

from lib import BLOCK, MIB, Volume, expect_eq, noise, opened, run, run_each, step
from survey import RELEASES, load, volumes_of
from survey.interface import interface
from survey.view import FS_IOC_SETFLAGS, UNDISTURBED, view

VOLUME = Volume()


def releases():
    found = sorted(RELEASES.iterdir())
    assert found, "no release is pinned"
    return found


def recorded_view(images):
    return json.loads(lzma.decompress((images / "view.json.xz").read_bytes()))


def expect_view(expected, when):
    found = view(VOLUME.root)
    expect_eq(sorted(found.keys() ^ expected.keys()), [], f"names that came or went {when}")
    for path, facts in expected.items():
        for name, fact in facts.items():
            expect_eq(found[path].get(name), fact, f"{name} of {path!r} {when}")


def inodes_in_use():
    usage = os.statvfs(VOLUME.root)
    return usage.f_files - usage.f_ffree


def version_and_features():
    with opened(VOLUME.pm, os.O_RDONLY) as fd:
        return os.pread(fd, 32, 8)


def head(path):
    with opened(path, os.O_RDONLY) as fd:
        return os.pread(fd, MIB, 0)


def change_file(path):
    """Write across two blocks, and beyond the end. Return how the file must now start."""
    model = bytearray(head(path))
    offsets = [4 * BLOCK - 50, len(model) + 100] if len(model) < MIB else [4 * BLOCK - 50]
    with opened(path) as fd:
        for offset in offsets:
            data = noise(100, offset)
            os.pwrite(fd, data, offset)
            model = model.ljust(offset, b"\0")
            model[offset : offset + len(data)] = data
    return bytes(model)


def names_in(path):
    return sorted(child.name for child in path.iterdir())


def is_file_or_directory(path):
    return stat.S_IFMT(path.lstat().st_mode) in (stat.S_IFREG, stat.S_IFDIR)


def change_directory(path):
    """Change a name and add one. Return the names that it must now have."""
    names = names_in(path)
    specials = [name for name in names if not is_file_or_directory(path / name)]
    if specials:
        (path / specials[0]).rename(path / "renamed")
        names[names.index(specials[0])] = "renamed"
    (path / "added").write_text("by a later release")
    return sorted([*names, "added"])


def change_everything(recorded):
    one_name_each = {facts["inode"]: VOLUME / path for path, facts in recorded.items()}.values()
    paths = list(filter(is_file_or_directory, one_name_each))
    for path in paths:
        with opened(path, os.O_RDONLY) as fd:
            fcntl.ioctl(fd, FS_IOC_SETFLAGS, bytes(8))
        os.setxattr(path, "user.added", b"by a later release")
    files = {path: change_file(path) for path in paths if path.is_file()}
    directories = {path: change_directory(path) for path in paths if path.is_dir()}
    os.sync()
    changed = view(VOLUME.root)

    VOLUME.unmount()
    VOLUME.mount(UNDISTURBED)
    expect_view(changed, "after changes and a new mount")
    for path, expected in files.items():
        assert head(path) == expected, f"{path} does not hold what was written"
    for path, expected in directories.items():
        expect_eq(names_in(path), expected, f"names in {path}")


def remove_everything():
    for path in VOLUME.root.iterdir():
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    expect_eq(inodes_in_use(), 1, "inodes in an empty volume")
    used = [tier["used_bytes"] for tier in VOLUME.status()["tiers"][1:]]
    expect_eq(used, [0, 0], "bytes left on the disks")


def check_volume(images):
    step(images.relative_to(RELEASES))
    recorded = recorded_view(images)
    load(images)
    features = version_and_features()
    run("fsck.tpfs", "-n", VOLUME.pm)

    VOLUME.mount(f"ro,norecovery,{UNDISTURBED}")
    expect_view(recorded, "before recovery")
    run("umount", VOLUME.root)
    VOLUME.mount(UNDISTURBED)
    expect_view(recorded, "after recovery")
    named = {facts["inode"] for facts in recorded.values()}
    expect_eq(inodes_in_use(), len(named), "inodes in use once the orphans are deleted")

    change_everything(recorded)
    remove_everything()
    VOLUME.unmount()
    expect_eq(version_and_features(), features, "the format's version and feature bits")


def volumes_open_whole():
    for release in releases():
        for images in volumes_of(release):
            check_volume(images)


def volumes_upgrade_whole():
    for release in releases():
        for images in volumes_of(release):
            load(images)
            run("tpfs", "upgrade", VOLUME.pm)
            VOLUME.mount(UNDISTURBED)
            expect_view(recorded_view(images), "after an upgrade")
            VOLUME.unmount()


def nothing_has_gone():
    offered = interface()
    for release in releases():
        recorded = (release / "interface.txt").read_text().splitlines()
        gone = "\n".join(fact for fact in recorded if fact not in offered)
        assert recorded, f"release {release.name} has no recorded interface"
        assert not gone, f"release {release.name} offered these, which have gone:\n{gone}"
        print(f"all {len(recorded)} facts of release {release.name} hold")


run_each(volumes_open_whole, volumes_upgrade_whole, nothing_has_gone)
