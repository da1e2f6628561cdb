// SPDX-License-Identifier: GPL-2.0

//! File handles, for NFS and `open_by_handle_at`.
//!
//! A handle is an inode's number and generation, and then perhaps its parent's.

use super::{empty, FileSystem, Inode, InodeRef, Outcome, SuperBlock};
use crate::{
    bindings,
    error::{to_pointer, to_status},
};
use core::{marker::PhantomData, ptr};
use kernel::prelude::*;

/// How a file system finds an inode without a name.
pub trait ExportOperations: FileSystem {
    /// The inode with this number, which may be any at all. Its generation is checked afterwards.
    fn inode_by_number(sb: &SuperBlock<Self>, ino: u64) -> Outcome<Self, InodeRef<'_, Self>>;

    /// A directory's parent.
    fn parent(dir: &Inode<Self>) -> Outcome<Self, InodeRef<'_, Self>>;

    /// Makes an inode's names and attributes durable.
    fn commit_metadata(inode: &Inode<Self>) -> Outcome<Self>;
}

/// The halves of an inode's number, and its generation.
type Identity = [u32; 3];

const IDENTITY_WORDS: c_int = 3;
const ALONE: c_int = bindings::fid_type_FILEID_INO64_GEN as c_int;
const WITH_PARENT: c_int = bindings::fid_type_FILEID_INO64_GEN_PARENT as c_int;

pub(super) struct Table<F>(PhantomData<F>);

/// Each function gets a mounted superblock of `F`'s, or something in one, that is live for the
/// call, and a handle of as many words as it is told. Only the VFS may call them.
#[allow(clippy::missing_safety_doc)]
impl<F: ExportOperations> Table<F> {
    pub(super) const EXPORT: &'static bindings::export_operations = &bindings::export_operations {
        encode_fh: Some(Self::encode_fh),
        fh_to_dentry: Some(Self::fh_to_dentry),
        fh_to_parent: Some(Self::fh_to_parent),
        get_parent: Some(Self::get_parent),
        commit_metadata: Some(Self::commit_metadata),
        // SAFETY: It is a table of operations.
        ..unsafe { empty() }
    };

    unsafe extern "C" fn encode_fh(
        inode: *mut bindings::inode,
        handle: *mut u32,
        words: *mut c_int,
        parent: *mut bindings::inode,
    ) -> c_int {
        let (count, kind) = if parent.is_null() {
            (1, ALONE)
        } else {
            (2, WITH_PARENT)
        };
        // SAFETY: The inodes are live, and the handle is written only if it has room.
        unsafe {
            if words.replace(count * IDENTITY_WORDS) < count * IDENTITY_WORDS {
                return bindings::fid_type_FILEID_INVALID as c_int;
            }
            for (index, &inode) in [inode, parent][..count as usize].iter().enumerate() {
                let (ino, generation) = ((*inode).i_ino, (*inode).i_generation);
                let identity = [ino as u32, (ino >> 32) as u32, generation];
                handle.cast::<Identity>().add(index).write(identity);
            }
        }
        kind
    }

    unsafe extern "C" fn fh_to_dentry(
        sb: *mut bindings::super_block,
        handle: *mut bindings::fid,
        words: c_int,
        kind: c_int,
    ) -> *mut bindings::dentry {
        if !matches!(kind, ALONE | WITH_PARENT) || words < IDENTITY_WORDS {
            return ptr::null_mut();
        }
        // SAFETY: The superblock is mounted, and the handle is long enough.
        to_pointer(unsafe {
            Self::find(SuperBlock::from_raw(sb), handle.cast::<Identity>().read())
        })
    }

    unsafe extern "C" fn fh_to_parent(
        sb: *mut bindings::super_block,
        handle: *mut bindings::fid,
        words: c_int,
        kind: c_int,
    ) -> *mut bindings::dentry {
        if kind != WITH_PARENT || words < 2 * IDENTITY_WORDS {
            return ptr::null_mut();
        }
        // SAFETY: The superblock is mounted, and the handle is long enough.
        to_pointer(unsafe {
            Self::find(
                SuperBlock::from_raw(sb),
                handle.cast::<Identity>().add(1).read(),
            )
        })
    }

    fn find(sb: &SuperBlock<F>, identity: Identity) -> Outcome<F, *mut bindings::dentry> {
        let [low, high, generation] = identity;
        let inode = F::inode_by_number(sb, (u64::from(high) << 32) | u64::from(low))?;
        if get!(inode, i_generation) != generation {
            return Err(Error::from_errno(-(bindings::ESTALE as c_int)).into());
        }
        let inode = inode.into_raw_in(sb, None)?;
        // SAFETY: The function takes the reference.
        Ok(unsafe { bindings::d_obtain_alias(inode) })
    }

    unsafe extern "C" fn get_parent(dir: *mut bindings::dentry) -> *mut bindings::dentry {
        // SAFETY: The dentry is positive, and is held.
        let dir = unsafe { Inode::<F>::of_dentry(dir) };
        let find = || -> Outcome<F, _> {
            let parent = F::parent(dir)?.into_raw_in(dir.sb(), Some(bindings::S_IFDIR))?;
            // SAFETY: The function takes the reference.
            Ok(unsafe { bindings::d_obtain_alias(parent) })
        };
        to_pointer(find())
    }

    unsafe extern "C" fn commit_metadata(inode: *mut bindings::inode) -> c_int {
        // SAFETY: A dentry holds the inode.
        to_status(F::commit_metadata(unsafe { Inode::from_raw(inode) }))
    }
}
