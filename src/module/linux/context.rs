// SPDX-License-Identifier: GPL-2.0

//! A mount or a remount in the making.

use super::{
    bindings,
    dentry::Dentry,
    errno::{Errno, Result},
    super_block::SuperBlock,
    text::Text,
};
use crate::vfs::Options;
use core::fmt;
use kernel::ffi::CStr;
use kernel::str::CStrExt as _;

wrapper! {
    /// An `fs_context`. Its private data is our [`Options`].
    Context(fs_context)
}

impl Context {
    /// Lends `work` the options given so far.
    pub(crate) fn with_options<T>(&self, work: impl FnOnce(&mut Options) -> T) -> T {
        // SAFETY: Registration made them. The context's callbacks run one at a time, and none of
        // ours nests these calls.
        work(unsafe { &mut *get!(self, fs_private).cast() })
    }

    /// The PM device, as the user named it.
    pub(crate) fn source(&self) -> &CStr {
        match get!(self, source) {
            source if source.is_null() => c"",
            // SAFETY: It is a string that the context owns, and never replaces.
            source => unsafe { CStr::from_char_ptr(source) },
        }
    }

    /// The superblock that is being remounted.
    pub(crate) fn remounted(&self) -> Result<&SuperBlock> {
        // SAFETY: It is null or a dentry that the context holds.
        let root = unsafe { get!(self, root).as_ref().map(|root| Dentry::from_raw(root)) };
        Ok(root.ok_or(super::errno::EINVAL)?.inode()?.sb())
    }

    /// Whether a remount asks for read-only, for read-write, or for neither.
    pub(crate) fn wants_read_only(&self) -> Option<bool> {
        let flag = bindings::SB_RDONLY as u32;
        (get!(self, sb_flags_mask) & flag != 0).then(|| get!(self, sb_flags) & flag != 0)
    }

    /// Whether it is an emergency remount, which does not wait for files to close.
    pub(crate) fn is_forced(&self) -> bool {
        get!(self, sb_flags) & bindings::SB_FORCE as u32 != 0
    }

    /// Tells the user, and the kernel log, why the mount fails. Returns `errno`.
    pub(crate) fn refuse(&self, errno: Errno, reason: fmt::Arguments<'_>) -> Errno {
        let text = Text::<384>::new(reason);
        // SAFETY: The context is live, and the text is terminated.
        unsafe { bindings::tpfs_fs_context_error(self.raw(), text.as_ptr()) };
        // A context with no log of its own has already used the kernel's.
        if !get!(self, log.log).is_null() {
            kernel::pr_err!("{}\n", reason);
        }
        errno
    }
}

wrapper! {
    /// One mount option.
    Parameter(fs_parameter)
}

impl Parameter {
    pub(crate) fn key(&self) -> &CStr {
        // SAFETY: The VFS has checked that there is one, and it outlives the call.
        unsafe { CStr::from_char_ptr(get!(self, key)) }
    }

    /// Its value, if that is a string.
    pub(crate) fn value(&self) -> Option<&CStr> {
        // SAFETY: The parameter is live, and its type says which member of the union counts.
        unsafe {
            let is_string = (*self.raw()).type_() == bindings::fs_value_type_fs_value_is_string;
            is_string.then(|| CStr::from_char_ptr((*self.raw()).__bindgen_anon_1.string))
        }
    }
}
