// SPDX-License-Identifier: GPL-2.0

//! What the volumes hold. `census.rs` checks that it reached the media in the forms intended.

use crate::{
    tree::{bytes_of, Tree},
    world::Inode,
};
use std::rc::Rc;
use tpfs_engine::{
    format::{Device, Kind, BLOCK_SIZE, MAX_FILE_SIZE, MAX_XATTR_VALUE_LEN, SECOND},
    NewInode, Tunable,
};

// From `linux/fs.h`.
const SYNC_FL: u32 = 0x8;
const IMMUTABLE_FL: u32 = 0x10;
const APPEND_FL: u32 = 0x20;
const NODUMP_FL: u32 = 0x40;
const NOATIME_FL: u32 = 0x80;
const DIRSYNC_FL: u32 = 0x1_0000;

/// Logs of a directory, a file and a symbolic link that the movers have taken to a disk.
pub fn add_cold_logs(tree: &Tree) {
    tree.create("cold", Kind::Directory);
    tree.create("cold/directory", Kind::Directory);
    for index in 0..40 {
        tree.create(&format!("cold/directory/{index:-<100}"), Kind::Fifo);
    }
    for block in (0..40).step_by(2) {
        tree.write_blocks("cold/fragmented", block..block + 1);
    }
    tree.set_xattr("cold/fragmented", "user.cold", Some(b"in a log on disk"));
    add_symlink(tree, "cold/symlink", &[b'c'; 1000]);
    tree.write_blocks("cold/ballast", 0..100);
    tree.pin("cold/ballast", 0);

    let tunables = tree.volume.tunables();
    let tight = [
        (Tunable::MaxUtilization, "1"),
        (Tunable::LogUtilization, "1"),
        (Tunable::IdleSeconds, "0"),
    ];
    for (tunable, value) in tight {
        tunables.set(tunable.parse(value).unwrap());
    }
    while tree.volume.background_step() {}
    // While PM is tight the log stays on the disk, and these records follow it in PM.
    tree.remove(&format!("cold/directory/{:-<100}", 7));
    tree.create("cold/directory/later", Kind::File);
    for (tunable, _) in tight {
        tunables.set(tunable.default_setting());
    }
    tree.remove("cold/ballast");
}

/// Leaves a gap in the device table, and a dead record that names the disk.
pub fn remove_second_disk(tree: &Tree) {
    tree.write_blocks("evacuated", 0..3);
    tree.migrate("evacuated", 3);
    tree.migrate("evacuated", 2);
    tree.volume.remove_disk(Device::new(2).unwrap()).unwrap();
}

pub fn add_every_kind(tree: &Tree) {
    tree.create("kinds", Kind::Directory);
    tree.create("kinds/empty", Kind::File);
    tree.create("kinds/directory", Kind::Directory);
    tree.create("kinds/fifo", Kind::Fifo);
    tree.create("kinds/socket", Kind::Socket);
    add_symlink(tree, "kinds/symlink", b"../evacuated");
    add_symlink(tree, "kinds/longest-symlink", &[b't'; 4095]);
    // In the kernel's encoding, these are 1:3 and 259:74565.
    for (path, kind, rdev) in [
        ("kinds/char", Kind::CharDevice, 0x103),
        ("kinds/block", Kind::BlockDevice, 0x1231_0345),
    ] {
        tree.create_from(
            path,
            NewInode {
                rdev,
                ..tree.usual(kind)
            },
        );
    }
}

fn add_symlink(tree: &Tree, path: &str, target: &[u8]) {
    let usual = tree.usual(Kind::Symlink);
    tree.create_from(path, NewInode { target, ..usual });
}

pub fn add_attributes(tree: &Tree) {
    tree.create("attributes", Kind::Directory);
    tree.write("attributes/owned", 0, 10);
    tree.change("attributes/owned", |it| {
        (it.uid, it.gid, it.mode) = (Some(1234), Some(4_000_000_000), Some(0o6751));
        it.atime = Some(-1_000_000_000 * SECOND - 1);
        it.mtime = Some(7_000_000_000 * SECOND + 999_999_999);
    });

    for (name, kind, flags) in [
        ("immutable", Kind::File, IMMUTABLE_FL),
        ("append-only", Kind::File, APPEND_FL | NODUMP_FL),
        (
            "heritable",
            Kind::Directory,
            SYNC_FL | NOATIME_FL | DIRSYNC_FL,
        ),
    ] {
        let path = &format!("attributes/{name}");
        tree.create(path, kind);
        tree.change(path, |it| it.flags = Some(flags));
    }

    let path = "attributes/extended";
    let largest = Vec::from_iter((0..MAX_XATTR_VALUE_LEN).map(|index| (index % 251) as u8));
    tree.create(path, Kind::File);
    tree.set_xattr(path, "user.largest", Some(&largest));
    tree.set_xattr(path, "user.empty", Some(b""));
    tree.set_xattr(path, "user.replaced", Some(b"old"));
    tree.set_xattr(path, "user.removed", Some(b"gone"));
    tree.set_xattr(path, "trusted.note", Some(b"for root"));
    tree.set_xattr(path, "security.note", Some(b"a label"));
    tree.set_xattr(path, "user.replaced", Some(b"new"));
    tree.set_xattr(path, "user.removed", None);

    let path = "attributes/acl";
    tree.create(path, Kind::Directory);
    tree.change(path, |it| it.mode = Some(0o1775));
    tree.set_xattr(path, "system.posix_acl_access", Some(&acl_for_user(7)));
    tree.set_xattr(path, "system.posix_acl_default", Some(&acl_for_user(8)));
}

/// `u::rwx,u:UID:rw-,g::r-x,m::rwx,o::r-x`, in the kernel's form for an extended attribute.
fn acl_for_user(uid: u32) -> Vec<u8> {
    const VERSION: u32 = 2;
    const NO_ID: u32 = u32::MAX;
    let entries: [(u16, u16, u32); 5] = [
        (0x01, 7, NO_ID),
        (0x02, 6, uid),
        (0x04, 5, NO_ID),
        (0x10, 7, NO_ID),
        (0x20, 5, NO_ID),
    ];
    let mut bytes = VERSION.to_le_bytes().to_vec();
    for (tag, permissions, id) in entries {
        bytes.extend(tag.to_le_bytes());
        bytes.extend(permissions.to_le_bytes());
        bytes.extend(id.to_le_bytes());
    }
    bytes
}

pub fn add_names(tree: &Tree) {
    for path in ["names", "names/from", "names/from/moved", "names/churned"] {
        tree.create(path, Kind::Directory);
    }
    tree.write("names/linked", 0, 5000);
    tree.link("names/linked", "names/from/moved/second-link");
    tree.link("names/linked", "names/from/third-link");
    tree.link("names/linked", "names/removed-link");
    tree.unlink("names/removed-link");
    tree.rename("names/from/moved", "names/arrived");

    tree.write("names/left", 0, 1);
    tree.create("names/from/right", Kind::Directory);
    tree.exchange("names/left", "names/from/right");

    tree.create(&format!("names/{:n<255}", "longest-"), Kind::File);
    tree.create("names/ \n\\\u{e9}\u{1b}", Kind::File);

    // Enough dead records to have the log compacted, and gaps between the cookies that remain.
    for index in 0..300 {
        let path = &format!("names/churned/{}", 300 - index);
        tree.create(path, Kind::File);
        if index % 30 != 0 {
            tree.remove(path);
        }
    }
}

pub fn add_pm_files(tree: &Tree) {
    tree.create("pm", Kind::Directory);
    for index in 0..70 {
        tree.write("pm/appended", index * 128, 128);
    }
    tree.write_blocks("pm/overwritten", 0..6);
    tree.write("pm/overwritten", BLOCK_SIZE + 100, BLOCK_SIZE);

    tree.write("pm/sparse", 10, 10);
    tree.write("pm/sparse", 5 << 30, 10);
    tree.write("pm/largest", MAX_FILE_SIZE - 10, 10);

    // The rest of its last block is stale, and must read as zeros when the file grows.
    tree.write_blocks("pm/shrunk", 0..4);
    tree.change("pm/shrunk", |it| it.size = Some(5000));
    tree.write_blocks("pm/regrown", 0..4);
    tree.change("pm/regrown", |it| it.size = Some(5000));
    tree.change("pm/regrown", |it| it.size = Some(50_000));

    tree.create("pm/preallocated", Kind::File);
    tree.pin("pm/preallocated", 0);
    preallocate(tree, "pm/preallocated");

    tree.write_blocks("pm/reshaped", 0..12);
    reshape(tree, "pm/reshaped");
}

pub fn add_disk_files(tree: &Tree) {
    tree.create("disk", Kind::Directory);
    tree.write("disk/whole", 0, 300_001);
    tree.migrate("disk/whole", 1);

    tree.write_blocks("disk/on-every-tier", 0..8);
    tree.migrate("disk/on-every-tier", 1);
    tree.migrate_from("disk/on-every-tier", 4, 2);
    tree.write("disk/on-every-tier", 8 * BLOCK_SIZE, 5000);

    tree.create("disk/preallocated", Kind::File);
    preallocate(tree, "disk/preallocated");

    tree.write_blocks("disk/reshaped", 0..12);
    tree.migrate("disk/reshaped", 2);
    reshape(tree, "disk/reshaped");
}

/// Allocates blocks within the file and beyond its end, and writes one of them.
fn preallocate(tree: &Tree, path: &str) {
    let file = tree.find(path);
    for (blocks, extend) in [(0..6, true), (8..10, false)] {
        let bytes = bytes_of(blocks);
        tree.volume
            .preallocate(&file, bytes, extend, tree.now())
            .unwrap();
    }
    tree.write_blocks(path, 2..3);
}

fn reshape(tree: &Tree, path: &str) {
    let (volume, file) = (&tree.volume, tree.find(path));
    volume
        .punch_hole(&file, bytes_of(1..3), tree.now())
        .unwrap();
    volume
        .collapse_range(&file, bytes_of(4..6), tree.now())
        .unwrap();
    volume
        .insert_range(&file, bytes_of(7..10), tree.now())
        .unwrap();
}

pub fn add_pins(tree: &Tree) {
    tree.create("pinned", Kind::Directory);
    for tier in 0..=2 {
        let path = &format!("pinned/to-{tier}");
        tree.write_blocks(path, 0..2);
        tree.migrate(path, tier);
        tree.pin(path, tier);
    }
    tree.pin("pinned", 2);
}

pub fn add_journalled_blocks(tree: &Tree) {
    tree.create("journalled", Kind::Directory);
    for (path, tier) in [("journalled/on-1", 1), ("journalled/on-2", 2)] {
        tree.write_blocks(path, 0..12);
        tree.migrate(path, tier);
        tree.write_blocks(path, 0..1);
        tree.volume.checkpoint_journal().unwrap();
    }
    for path in ["journalled/on-1", "journalled/on-2"] {
        tree.write_blocks(path, 2..5);
        // The third version is a delta, stored over the first.
        tree.write(path, 3 * BLOCK_SIZE + 8, 100);
        tree.write(path, 3 * BLOCK_SIZE + 2000, 100);
        tree.write_blocks(path, 7..9);
        let (file, revoked) = (tree.find(path), bytes_of(8..9));
        tree.volume.punch_hole(&file, revoked, tree.now()).unwrap();
    }
}

/// Inodes that are open and have no name. One has blocks in PM, on a disk and in the journal.
pub fn add_orphans(tree: &Tree) -> [Rc<Inode>; 3] {
    tree.write_blocks("orphan", 0..4);
    tree.migrate("orphan", 1);
    tree.write_blocks("orphan", 1..2);
    tree.write_blocks("orphan", 4..6);
    tree.create("orphan-directory", Kind::Directory);

    let unnamed = tree.volume.new_inode(&tree.usual(Kind::File)).unwrap();
    tree.volume.publish_unnamed(&unnamed).unwrap();
    tree.write_to(&unnamed, 0, 100);
    [
        tree.unlink("orphan"),
        tree.unlink("orphan-directory"),
        Rc::new(unnamed),
    ]
}
