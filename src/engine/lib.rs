// SPDX-License-Identifier: GPL-2.0

//! The TPFS file system.
//!
//! The kernel module, the tools and the crash simulator all compile this source. It reaches the
//! world only through the traits in [`seam`].
//!
//! A [`Volume`] is the devices and their free space. An [`Inode`] is one inode's log and the
//! indexes built from it. Every operation is a method of the volume that takes the inodes that
//! it changes, stages records in their logs, commits, and applies the records to the indexes.

#![no_std]
#![forbid(unsafe_code)]

#[macro_use]
mod macros;

pub mod abi;
pub mod atomic;
pub mod check;
mod collections;
mod devices;
mod dir;
mod error;
mod file;
pub mod format;
mod inode;
mod journal;
mod lock;
mod log;
mod migrate;
mod mkfs;
mod policy;
mod recover;
pub mod seam;
mod space;
mod stats;
mod tunables;
mod volume;

pub use dir::{DirEntry, Rename, Replace};
pub use error::{Damage, Error, Result};
pub use file::{Fault, FileExtent, Mapping, Seek, Write, MAX_ATOMIC_WRITE};
pub use inode::{AttrChange, Inode, NewInode, XattrChange, MAX_LINKS};
pub use journal::JournalUsage;
pub use migrate::{Migration, MoverState};
pub use mkfs::FormatOptions;
pub use policy::{Placement, Prediction};
pub use space::{DeviceUsage, Usage};
pub use stats::Counter;
pub use tunables::{parse_size, BadValue, Setting, Tunable, Tunables};
pub use volume::{Media, Volume};
