// SPDX-License-Identifier: GPL-2.0

//! What can go wrong.

use core::fmt;

/// The result of an engine operation.
pub type Result<T = (), E = Error> = core::result::Result<T, E>;

/// Why an operation failed. Unless stated otherwise, it changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
// Whole words: in a `Result`, single bytes would have `?` copy the value out of alignment, and stall.
#[repr(u32)]
pub enum Error {
    /// DRAM ran out (ENOMEM).
    NoMemory,
    /// The volume has no room (ENOSPC).
    NoSpace,
    /// PM has no room, though migration may make some (ENOSPC).
    PmFull,
    /// A device failed (EIO).
    Io,
    /// The media holds something impossible (EUCLEAN).
    Corrupt(Damage),
    /// The caller's buffer is not in memory. Fault it in and call again (EFAULT).
    Fault,
    /// A signal ended a wait (EINTR).
    Interrupted,
    /// The blocks are pinned, or being moved by someone else (EBUSY).
    Busy,
    /// A mapped page, or a block, is pinned for I/O. Wait, with no lock held, and call again.
    Pinned,
    /// It would have to wait, and the caller has asked it not to (EAGAIN).
    WouldBlock,
    /// The volume is not open for writing (EROFS).
    ReadOnly,
    /// No such name (ENOENT).
    NotFound,
    /// No such inode, or not any more (ESTALE).
    Stale,
    /// The name is taken (EEXIST).
    Exists,
    /// The directory has entries (ENOTEMPTY).
    NotEmpty,
    /// The inode is not a directory (ENOTDIR).
    NotDirectory,
    /// The inode is a directory (EISDIR).
    IsDirectory,
    /// The name is too long (ENAMETOOLONG).
    NameTooLong,
    /// The link count is at its limit (EMLINK).
    TooManyLinks,
    /// The file would pass its size limit (EFBIG).
    TooBig,
    /// No such extended attribute (ENODATA).
    NoAttribute,
    /// The offset lies past the end of the file (ENXIO).
    PastEnd,
    /// An argument makes no sense (EINVAL).
    Invalid,
}

/// The kind of damage found on the media.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Damage {
    /// A self-checking word fails its check.
    Word,
    /// An inode's header is bad.
    InodeHeader,
    /// A log page's header is bad, or the chain of pages loops.
    LogPage,
    /// A commit mark is nearly, but not quite, right.
    Mark,
    /// A committed record fails its checksum.
    Checksum,
    /// A record has a valid checksum and impossible contents.
    Record,
    /// A log has no attributes, or a symlink no target.
    Incomplete,
    /// An address lies outside its device.
    Address,
    /// A block has two owners.
    SharedBlock,
    /// A transaction record is bad.
    Transaction,
    /// The free space saved at unmount is bad.
    SavedSpace,
    /// The data journal's superblock is bad.
    Journal,
    /// A directory entry names an inode that is free or of another type.
    DanglingName,
}

impl From<Damage> for Error {
    fn from(damage: Damage) -> Self {
        Self::Corrupt(damage)
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Word => "a pointer or state word fails its check",
            Self::InodeHeader => "the inode header is damaged",
            Self::LogPage => "a log page is damaged",
            Self::Mark => "a commit mark is damaged",
            Self::Checksum => "a committed log record fails its checksum",
            Self::Record => "a log record is impossible",
            Self::Incomplete => "the log lacks a required record",
            Self::Address => "an address lies outside its device",
            Self::SharedBlock => "a block has two owners",
            Self::Transaction => "a transaction record is damaged",
            Self::SavedSpace => "the saved free space is damaged",
            Self::Journal => "the data journal's superblock is damaged",
            Self::DanglingName => "a name leads to no inode of its type",
        })
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Corrupt(damage) => return damage.fmt(f),
            Self::NoMemory => "out of memory",
            Self::NoSpace => "no space left",
            Self::PmFull => "persistent memory is full",
            Self::Io => "I/O error",
            Self::Fault => "bad buffer address",
            Self::Interrupted => "interrupted",
            Self::Busy => "the data is in use",
            Self::Pinned => "a mapped page is in use",
            Self::WouldBlock => "it would have to wait",
            Self::ReadOnly => "the volume is read-only",
            Self::NotFound => "no such name",
            Self::Stale => "no such inode",
            Self::Exists => "the name exists",
            Self::NotEmpty => "the directory is not empty",
            Self::NotDirectory => "not a directory",
            Self::IsDirectory => "is a directory",
            Self::NameTooLong => "the name is too long",
            Self::TooManyLinks => "too many links",
            Self::TooBig => "the file is too large",
            Self::NoAttribute => "no such attribute",
            Self::PastEnd => "the offset is past the end of the file",
            Self::Invalid => "invalid argument",
        })
    }
}

impl core::error::Error for Error {}
