// SPDX-License-Identifier: GPL-2.0

//! Names in the dentry cache.

use super::{
    bindings,
    callback::Outcome,
    errno::{check_pointer, Result, ENOENT},
    inode::{Inode, InodeRef},
};
use core::ptr;

wrapper! {
    /// A name whose directory is locked, or a dentry whose inode alone matters.
    Dentry(dentry)
}

wrapper! {
    /// A mount and a dentry.
    Path(path)
}

/// A counted reference to a dentry, on its way back to the VFS.
pub(crate) struct DentryRef(*mut bindings::dentry);

impl Outcome<*mut bindings::dentry> for DentryRef {
    fn into_c(self) -> *mut bindings::dentry {
        self.0
    }
}

impl DentryRef {
    fn from_c(dentry: *mut bindings::dentry) -> Result<Option<Self>> {
        check_pointer(dentry).map(|dentry| (!dentry.is_null()).then_some(Self(dentry)))
    }

    /// Finds or makes a dentry for an inode that was reached by its number.
    pub(crate) fn obtain(inode: InodeRef) -> Result<Option<Self>> {
        // SAFETY: The function takes the reference.
        Self::from_c(unsafe { bindings::d_obtain_alias(inode.into_raw()) })
    }
}

impl Dentry {
    /// The name, in the form that C functions take, and its length.
    pub(super) fn qstr(&self) -> (*const bindings::qstr, usize) {
        let mut len = 0;
        // SAFETY: The dentry is live, and `len` is ours to fill.
        let name = unsafe { bindings::tpfs_dentry_name(self.raw(), &mut len) };
        (name, len as usize)
    }

    #[inline]
    pub(crate) fn name(&self) -> &[u8] {
        let (name, len) = self.qstr();
        // SAFETY: The directory's lock keeps the name from changing.
        unsafe { core::slice::from_raw_parts((*name).name, len) }
    }

    #[inline]
    pub(crate) fn try_inode(&self) -> Option<&Inode> {
        let inode = get!(self, d_inode);
        // SAFETY: A referenced dentry keeps its inode.
        (!inode.is_null()).then(|| unsafe { Inode::from_raw(inode) })
    }

    #[inline]
    pub(crate) fn inode(&self) -> Result<&Inode> {
        self.try_inode().ok_or(ENOENT)
    }

    /// Ends a lookup.
    pub(crate) fn splice(&self, inode: Option<InodeRef>) -> Result<Option<DentryRef>> {
        let inode = inode.map_or(ptr::null_mut(), InodeRef::into_raw);
        // SAFETY: The dentry is being looked up, and the function takes the reference.
        DentryRef::from_c(unsafe { bindings::d_splice_alias(inode, self.raw()) })
    }

    /// Makes a negative dentry lead to `inode`.
    pub(crate) fn instantiate(&self, inode: InodeRef) {
        // SAFETY: The dentry's directory is locked, and the function takes the reference.
        unsafe { bindings::d_instantiate(self.raw(), inode.into_raw()) };
    }
}

impl Path {
    pub(crate) fn dentry(&self) -> &Dentry {
        // SAFETY: A path holds its dentry.
        unsafe { Dentry::from_raw(get!(self, dentry)) }
    }
}

wrapper! {
    /// A file handle.
    Handle(fid)
}

impl Handle {
    /// Word `index` of a handle of `len` words.
    pub(crate) fn word(&self, len: i32, index: usize) -> Option<u32> {
        // SAFETY: The word lies within the length that came with the handle.
        (index < len.max(0) as usize).then(|| unsafe { self.raw().cast::<u32>().add(index).read() })
    }
}

/// `encode_fh`, for handles of an inode number and a generation, and then perhaps the parent's.
///
/// # Safety
///
/// Only the VFS may call it.
pub(crate) unsafe extern "C" fn encode_handle(
    inode: *mut bindings::inode,
    words: *mut u32,
    len: *mut i32,
    parent: *mut bindings::inode,
) -> i32 {
    let (count, kind) = match parent.is_null() {
        true => (1, bindings::fid_type_FILEID_INO64_GEN),
        false => (2, bindings::fid_type_FILEID_INO64_GEN_PARENT),
    };
    // SAFETY: `len` says how many words there are, and the inodes are live.
    unsafe {
        if len.replace(3 * count as i32) < 3 * count as i32 {
            return bindings::fid_type_FILEID_INVALID as i32;
        }
        for (index, &inode) in [inode, parent][..count].iter().enumerate() {
            let (ino, generation) = ((*inode).i_ino, (*inode).i_generation);
            words
                .cast::<[u32; 3]>()
                .add(index)
                .write([ino as u32, (ino >> 32) as u32, generation]);
        }
    }
    kind as i32
}
