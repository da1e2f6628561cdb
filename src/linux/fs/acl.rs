// SPDX-License-Identifier: GPL-2.0

//! POSIX access control lists, and their usual form as extended attributes.

use super::{FileSystem, Idmap, Inode};
use crate::{
    bindings,
    error::{check, check_pointer},
};
use core::{
    ops::Deref,
    ptr::{self, NonNull},
};
use kernel::error::{code::ENOMEM, Result};

/// Which of an inode's two lists.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AclKind {
    /// Who may use the inode.
    Access = bindings::ACL_TYPE_ACCESS as isize,
    /// What the new inodes in a directory get.
    Default = bindings::ACL_TYPE_DEFAULT as isize,
}

impl AclKind {
    /// The extended attribute that holds it.
    pub fn xattr_name(self) -> &'static [u8] {
        match self {
            Self::Access => b"system.posix_acl_access",
            Self::Default => b"system.posix_acl_default",
        }
    }

    pub(super) fn from_c(kind: i32) -> Self {
        if kind == Self::Default as i32 {
            Self::Default
        } else {
            Self::Access
        }
    }
}

/// A counted reference to a list.
pub struct Acl(NonNull<bindings::posix_acl>);

fn raw(acl: Option<&Acl>) -> *mut bindings::posix_acl {
    acl.map_or(ptr::null_mut(), |acl| acl.0.as_ptr())
}

impl Acl {
    /// Takes a further reference.
    ///
    /// # Safety
    ///
    /// `raw` must be null, or a list that the caller holds.
    pub(super) unsafe fn share(raw: *mut bindings::posix_acl) -> Option<Self> {
        // SAFETY: As the caller promises.
        NonNull::new(unsafe { bindings::shim_posix_acl_dup(raw) }).map(Self)
    }

    pub(super) fn into_raw(self) -> *mut bindings::posix_acl {
        core::mem::ManuallyDrop::new(self).0.as_ptr()
    }

    /// Reads the value of an extended attribute. An empty list is none.
    pub fn decode(bytes: &[u8]) -> Result<Option<Self>> {
        // SAFETY: It reads only `bytes`, and returns a reference, null or an error.
        let acl = unsafe {
            bindings::posix_acl_from_xattr(
                &raw mut bindings::init_user_ns,
                bytes.as_ptr().cast(),
                bytes.len(),
            )
        };
        Ok(NonNull::new(check_pointer(acl)?).map(Self))
    }

    /// The reverse of [`Acl::decode`].
    pub fn encode(&self) -> Result<EncodedAcl> {
        let mut len = 0;
        // SAFETY: The list is live, and `len` is ours to fill.
        let bytes = unsafe {
            bindings::posix_acl_to_xattr(
                &raw mut bindings::init_user_ns,
                self.0.as_ptr(),
                &mut len,
                bindings::GFP_NOFS,
            )
        };
        Ok(EncodedAcl(NonNull::new(bytes.cast()).ok_or(ENOMEM)?, len))
    }

    /// The access and default lists of a new inode in `dir`. They, or the umask, restrict `mode`.
    pub fn inherit<F: FileSystem>(dir: &Inode<F>, mode: &mut u16) -> Result<[Option<Self>; 2]> {
        let (mut access, mut default) = (ptr::null_mut(), ptr::null_mut());
        // SAFETY: The directory is live, and on success each list is null or a reference.
        check(unsafe { bindings::posix_acl_create(dir.raw(), mode, &mut default, &mut access) })?;
        Ok([access, default].map(|acl| NonNull::new(acl).map(Self)))
    }

    /// The access list that `inode` should have with `mode`, if it has one now.
    pub fn for_mode<F: FileSystem>(inode: &Inode<F>, mode: u16) -> Result<Option<Self>> {
        // SAFETY: The inode is live, and a list comes with a reference.
        let found = unsafe { bindings::get_inode_acl(inode.raw(), AclKind::Access as i32) };
        let mut acl = check_pointer(found)?;
        if !acl.is_null() {
            // SAFETY: It takes that reference, and leaves another only on success.
            check(unsafe { bindings::__posix_acl_chmod(&mut acl, bindings::GFP_NOFS, mode) })?;
        }
        Ok(NonNull::new(acl).map(Self))
    }

    /// The mode that this access list implies for `inode`, and the list unless the mode says it all.
    pub fn with_mode<F: FileSystem>(
        self,
        idmap: &Idmap,
        inode: &Inode<F>,
    ) -> Result<(u16, Option<Self>)> {
        let (mut mode, mut acl) = (0, self.0.as_ptr());
        // SAFETY: All are live. It may clear the pointer, and never changes the count.
        check(unsafe {
            bindings::posix_acl_update_mode(idmap.raw(), inode.raw(), &mut mode, &mut acl)
        })?;
        Ok((mode, (!acl.is_null()).then_some(self)))
    }
}

impl Drop for Acl {
    fn drop(&mut self) {
        // SAFETY: The reference is ours.
        unsafe { bindings::shim_posix_acl_release(self.0.as_ptr()) };
    }
}

impl<F: FileSystem> Inode<F> {
    /// Tells the VFS what one of the inode's lists now is.
    pub fn cache_acl(&self, kind: AclKind, acl: Option<&Acl>) {
        // SAFETY: Both are live, and it takes a reference of its own.
        unsafe { bindings::set_cached_acl(self.raw(), kind as i32, raw(acl)) };
    }
}

/// A list as the value of an extended attribute: so many bytes from `kmalloc`.
pub struct EncodedAcl(NonNull<u8>, usize);

impl Deref for EncodedAcl {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: `posix_acl_to_xattr` filled this many bytes, which are ours.
        unsafe { core::slice::from_raw_parts(self.0.as_ptr(), self.1) }
    }
}

impl Drop for EncodedAcl {
    fn drop(&mut self) {
        // SAFETY: They came from `kmalloc`, and are ours.
        unsafe { bindings::kfree(self.0.as_ptr().cast()) };
    }
}
