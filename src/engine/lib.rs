// SPDX-License-Identifier: GPL-2.0

//! The TPFS file system.
//!
//! The kernel module, the tools and the crash simulator all compile this source. It reaches the
//! world only through the traits in [`seam`].
//!
//! Each part uses only those below it in this table.
//!
//! | Part | Job | Is handed |
//! |---|---|---|
//! | `volume` | The life cycle and the public calls | |
//! | `tiering`, `scan`, `mkfs` | Where data should be; recovery; a new volume | A `Store`, and inodes |
//! | `fs` | Inodes, files and directories | A `Store` |
//! | `log`, `map` | Records; extent maps | A `Store`; nothing |
//! | `store` | Blocks, inode numbers, commits and I/O | The media |
//! | `seam`, `format` | The world; what lies on the media | |
//!
//! Hosts use [`Volume`]. The checker, which is a crate of its own, uses [`store`] and [`RawInode`].

#![no_std]
#![forbid(unsafe_code)]

#[macro_use]
mod macros;

pub mod abi;
pub mod atomic;
mod collections;
mod error;
pub mod format;
mod fs;
mod lock;
mod log;
mod map;
mod mkfs;
mod scan;
pub mod seam;
mod stats;
pub mod store;
mod tiering;
mod tunables;
mod vector;
mod volume;

pub use error::{Damage, Error, Result};
pub use fs::file::{DirectRead, DirectWrite};
pub use fs::{
    AttrChange, DirEntry, Fault, FileExtent, Inode, Mapping, NewInode, RawInode, Rename, Replace,
    Seek, XattrChange, MAX_ATOMIC_WRITE, MAX_LINKS,
};
pub use mkfs::FormatOptions;
pub use seam::{Migration, Placement};
pub use stats::Counter;
pub use store::{DeviceHealth, DeviceUsage, Failure, JournalUsage, Media, ReadShares, Usage};
pub use tiering::{Hosted, InodeCache, MoverState, Prediction, Write};
pub use tunables::{parse_size, BadValue, Setting, Tunable, Tunables};
pub use volume::Volume;
