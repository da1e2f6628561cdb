// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers over what the `kernel` crate lacks: the VFS, DAX, bios, threads and sysfs.
//!
//! They serve one file system type. Every superblock, inode, file and dentry that they wrap is
//! ours, because only our own operation tables hand them out. So they name our private data
//! directly, rather than take it as a type parameter.

/// Defines a wrapper that is only ever seen by reference, round a live C structure.
macro_rules! wrapper {
    ($(#[$doc:meta])* $name:ident($c:ident)) => {
        $(#[$doc])*
        #[repr(transparent)]
        pub(crate) struct $name(kernel::types::Opaque<$crate::linux::bindings::$c>);

        wrapper!(@impls $name($c));
    };
    (@impls $name:ident($c:ident)) => {
        #[allow(dead_code)]
        impl $name {
            /// # Safety
            ///
            /// `raw` must point to such a structure, which must be ours and stay live for `'a`.
            #[inline]
            pub(super) unsafe fn from_raw<'a>(raw: *const $crate::linux::bindings::$c) -> &'a Self {
                // SAFETY: The wrapper starts with the structure, and the caller vouches for it.
                unsafe { &*raw.cast() }
            }

            #[inline]
            pub(super) fn raw(&self) -> *mut $crate::linux::bindings::$c {
                self.0.get()
            }
        }

        wrapper!(@argument $name, *mut $crate::linux::bindings::$c);
        wrapper!(@argument $name, *const $crate::linux::bindings::$c);
    };
    (@argument $name:ident, $raw:ty) => {
        impl $crate::linux::callback::Argument<$raw> for &$name {
            #[inline]
            unsafe fn from_c(raw: $raw) -> Self {
                // SAFETY: The kernel keeps a callback's arguments live until it returns.
                unsafe { $name::from_raw(raw) }
            }
        }
    };
}

/// Reads a field of a wrapped structure, as `READ_ONCE` does.
macro_rules! get {
    ($wrapper:expr, $($field:ident).+) => {{
        let raw = $wrapper.raw();
        #[allow(unused_unsafe)]
        // SAFETY: A wrapper's structure is live, and its fields are aligned.
        unsafe { (&raw const (*raw).$($field).+).read_volatile() }
    }};
}

/// Writes a field that the callback in progress may change, as `WRITE_ONCE` does.
macro_rules! set {
    ($wrapper:expr, $($field:ident).+ = $value:expr) => {{
        let (raw, value) = ($wrapper.raw(), $value);
        // SAFETY: A wrapper's structure is live, and its fields are aligned.
        unsafe { (&raw mut (*raw).$($field).+).write_volatile(value) }
    }};
}

pub(crate) mod acl;
pub(crate) mod bindings;
pub(crate) mod bio;
pub(crate) mod block;
pub(crate) mod callback;
pub(crate) mod context;
pub(crate) mod dentry;
pub(crate) mod errno;
pub(crate) mod fault;
pub(crate) mod file;
pub(crate) mod folio;
pub(crate) mod inode;
pub(crate) mod inode_attr;
pub(crate) mod iov;
pub(crate) mod mapping;
pub(crate) mod memory;
pub(crate) mod pmem;
pub(crate) mod registration;
pub(crate) mod super_block;
pub(crate) mod sync;
pub(crate) mod sysfs;
pub(crate) mod system;
pub(crate) mod text;
pub(crate) mod thread;
pub(crate) mod xattr;
