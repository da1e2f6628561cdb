// SPDX-License-Identifier: GPL-2.0

//! Inodes, files and directories.
//!
//! Each operation stages records in the logs of the inodes that it changes, commits them through
//! the store, and applies them to the indexes. Nothing here decides where data should be, or waits
//! for room: an operation that finds PM full fails with [`crate::Error::PmFull`], having changed
//! nothing that a program can see. What it did change it reports, for the layer above to act on.

pub(crate) mod dir;
pub(crate) mod file;
pub(crate) mod inode;
mod notes;
mod raw;

pub use dir::{DirEntry, Rename, Replace};
pub use file::{Fault, FileExtent, Mapping, Seek, MAX_ATOMIC_WRITE};
pub use inode::{AttrChange, Inode, NewInode, XattrChange, MAX_LINKS};
pub(crate) use notes::Notes;
pub use raw::RawInode;
