// SPDX-License-Identifier: GPL-2.0

//! File systems.
//!
//! A file system is a type that implements [`FileSystem`], which names its private data, and the
//! traits below, each of which becomes one of the VFS's tables.
//!
//! | Trait | Serves |
//! |---|---|
//! | [`MountOperations`] | Mounting, remounting and unmounting |
//! | [`SuperOperations`] | A mounted superblock, and the ends of its inodes' lives |
//! | [`ExportOperations`] | File handles |
//! | [`InodeOperations`], [`XattrOperations`] | Inodes of every type |
//! | [`DirectoryOperations`] | Directories |
//! | [`FileOperations`], [`DirectOperations`] | Regular files |
//! | [`PageCacheOperations`] | Their page caches |
//! | [`MappingOperations`] | Mapping them, and stores to the page cache |
//! | [`DaxOperations`], [`DaxLayout`] | Mappings that lead straight to PM |
//!
//! Each wrapper here takes the file system as a parameter, and only that file system's tables hand
//! it out. So a wrapper knows the type of the private data behind it.

/// A table's entry for an optional method: null unless the file system has it.
macro_rules! optional {
    ($has:expr, $function:expr) => {
        if $has {
            Some($function)
        } else {
            None
        }
    };
}

mod acl;
mod attr;
mod context;
mod dax;
mod dir;
mod direct;
mod direct_io;
mod export;
mod file;
mod file_ops;
mod folio;
mod inode;
mod inode_ops;
mod mapping;
mod new_inode;
mod page_cache;
mod page_io;
mod pins;
mod registration;
mod super_block;
mod super_ops;
mod times;
mod twin;
pub(crate) mod weak;
mod xattr;

pub use acl::{Acl, AclKind, EncodedAcl};
pub use attr::{Attributes, Idmap};
pub use context::{Context, MountOperations, Parameter};
pub use dax::{DaxLayout, DaxOperations, PageFault, HUGE_BLOCKS};
pub use dir::{Creation, DirectoryOperations, Link, Listing, Name};
pub use direct::{Begun, DirectOperations, MAX_TRANSFER};
pub use direct_io::{DirectIo, SpentBuffer};
pub use export::ExportOperations;
pub use file::{File, LockedFile, Request, UserArgument};
pub use file_ops::FileOperations;
pub use folio::{FolioRef, LockedFolio};
pub use inode::{Backlink, Inode, InodeRef};
pub use inode_ops::{AttrChanges, AttrRequest, Fiemap, InodeOperations, Stat, TimeUpdate};
pub use mapping::{Area, MappingKind, MappingOperations};
pub use new_inode::{Contents, Created, InodeType, NewInode};
pub use page_cache::PageCache;
pub use page_io::{FolioIo, PageCacheOperations};
pub use registration::{Registration, Type};
pub use super_block::{LockedSuperBlock, Mounted, New, Opened, SuperBlock};
pub use super_ops::{OptionList, StatFs, SuperOperations};
pub use twin::DaxTwin;
pub use weak::{HeldInode, HeldSuperBlock, WeakSuperBlock};
pub use xattr::{XattrBuffer, XattrOperations};

use kernel::{error::Error, ffi::CStr};

/// A file system's name and types.
pub trait FileSystem: Sized + 'static {
    /// Its name in `mount -t` and in `/sys/fs`.
    const NAME: &'static CStr;

    /// What its operations fail with.
    type Error: From<Error> + Into<Error>;

    /// What it keeps for each superblock.
    type Data: Send + Sync;

    /// What it keeps in each inode.
    type InodeData: Send + Sync;

    /// The part of an inode's data that is to lead back to the inode, if any.
    fn backlink(_data: &Self::InodeData) -> Option<&Backlink<Self>> {
        None
    }
}

/// The result of one of `F`'s operations.
pub type Outcome<F, T = ()> = Result<T, <F as FileSystem>::Error>;

/// A table with no entries.
///
/// # Safety
///
/// `T` must be one of the kernel's tables of operations, whose fields are integers, raw pointers
/// and optional function pointers.
const unsafe fn empty<T>() -> T {
    // SAFETY: All zeros is a valid value of each such field.
    unsafe { core::mem::zeroed() }
}
