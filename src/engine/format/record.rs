// SPDX-License-Identifier: GPL-2.0

//! The records of a log.

use super::{Extent, Ino, Kind, Run, Tier, Time, BLOCK_SIZE};

/// The longest name of a file or an extended attribute.
pub const MAX_NAME_LEN: usize = 255;

/// The longest target of a symbolic link.
pub const MAX_SYMLINK_LEN: usize = 4095;

/// The longest value of an extended attribute.
pub const MAX_XATTR_VALUE_LEN: usize = 64 << 10;

/// The cookie of a directory's first entry. `.` and `..` come before it.
pub const FIRST_COOKIE: u64 = 2;

/// One past the highest cookie.
pub const MAX_COOKIE: u64 = 1 << 62;

/// The most blocks in a log on disk.
pub const MAX_SPILL_BLOCKS: u64 = (64 << 20) / BLOCK_SIZE;

/// As the mtime in a [`Record::Attr`], leaves the mtime alone. A write may be setting it.
pub const KEEP_TIME: Time = Time::MIN;

/// An inode's changeable attributes, other than its size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attr {
    /// The permission bits of `st_mode`.
    pub mode: u16,
    /// The low bits of the `FS_IOC_GETFLAGS` word.
    pub flags: u32,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// How many names it has. For a directory, 1.
    pub links: u32,
    /// The last read.
    pub atime: Time,
    /// The last change of contents.
    pub mtime: Time,
    /// The last change of any kind.
    pub ctime: Time,
    /// For a directory, the one that holds it. Otherwise 0.
    pub parent: Ino,
    /// The tier on which its data must stay.
    pub pin: Option<Tier>,
}

/// How a record changes a file's size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    /// It becomes at least this. Writes that commit out of order agree on the result.
    AtLeast(u64),
    /// It becomes exactly this.
    Exactly(u64),
}

/// A name in a directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dirent<'a> {
    /// Its position for `readdir`, which never changes.
    pub cookie: u64,
    /// The inode.
    pub ino: Ino,
    /// The inode's type.
    pub kind: Kind,
    /// The name.
    pub name: &'a [u8],
}

/// One committed change to an inode. A `time` becomes its mtime and ctime.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Record<'a> {
    /// All the attributes.
    Attr(Attr),
    /// A write, truncation, allocation or migration.
    Map {
        /// Replace what their file blocks held, in order.
        extents: &'a [Extent],
        /// The new size.
        size: Size,
        /// Absent if programs see no change.
        time: Option<Time>,
    },
    /// A collapse or insertion: what lay from file block `from` on now lies from `to` on.
    Shift {
        /// The first block that moves.
        from: u64,
        /// Where it moves to. If lower, the blocks in between are dropped.
        to: u64,
        /// The new size.
        size: u64,
        /// When.
        time: Time,
    },
    /// A name, replacing any with its cookie.
    Link {
        /// The name.
        entry: Dirent<'a>,
        /// When.
        time: Time,
    },
    /// The removal of a name.
    Unlink {
        /// The name's cookie.
        cookie: u64,
        /// When.
        time: Time,
    },
    /// A change to an extended attribute.
    Xattr {
        /// Its full name.
        name: &'a [u8],
        /// Its value, or nothing to remove it.
        value: Option<&'a [u8]>,
        /// The new ctime.
        ctime: Time,
    },
    /// The target of a symbolic link.
    Symlink(&'a [u8]),
    /// The log's earlier records, compacted and moved to a disk.
    Spill {
        /// The blocks. They hold each record as its frame word and payload.
        run: Run,
        /// How many bytes of them count.
        len: u32,
        /// The checksum of those bytes.
        checksum: u32,
    },
}

/// Whether a directory can hold this name.
pub fn is_valid_name(name: &[u8]) -> bool {
    (1..=MAX_NAME_LEN).contains(&name.len())
        && !matches!(name, b"." | b"..")
        && name.iter().all(|&byte| byte != 0 && byte != b'/')
}

/// Whether a symbolic link can have this target.
pub fn is_valid_target(target: &[u8]) -> bool {
    (1..=MAX_SYMLINK_LEN).contains(&target.len()) && !target.contains(&0)
}

/// Whether an extended attribute can have this name and value.
pub fn is_valid_xattr(name: &[u8], value: &[u8]) -> bool {
    (1..=MAX_NAME_LEN).contains(&name.len())
        && !name.contains(&0)
        && value.len() <= MAX_XATTR_VALUE_LEN
}
