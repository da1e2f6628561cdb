// SPDX-License-Identifier: GPL-2.0

//! Safe abstractions for a file system on persistent memory and disks.
//!
//! They cover what the `kernel` crate lacks: the VFS, DAX, bios, kernel threads and sysfs. A file
//! system starts at [`fs::FileSystem`].
//!
//! No safe caller can cause undefined behaviour. Three habits see to that:
//!
//! - The C bindings and the operation tables are private. A file system implements traits, and
//!   each method's arguments offer only what the kernel allows during that callback.
//! - Whatever must happen exactly once, or must be undone, happens here: round a closure, or in
//!   the C function that called the trait.
//! - What the kernel still points to is counted, and its owner waits for the count before it goes.
//!   So leaking a value can make an unmount hang, but leaves no pointer dangling.

/// Defines a wrapper that is only ever seen by reference, round a live C structure.
macro_rules! wrapper {
    ($(#[$doc:meta])* $name:ident$(<$fs:ident>)?($c:ident)) => {
        $(#[$doc])*
        #[repr(transparent)]
        pub struct $name$(<$fs>)?(
            kernel::types::Opaque<$crate::bindings::$c>,
            $(core::marker::PhantomData<fn($fs) -> $fs>,)?
        );

        impl$(<$fs>)? $name$(<$fs>)? {
            /// # Safety
            ///
            /// `raw` must be what this type's description says, throughout `'a`.
            #[inline]
            pub(crate) unsafe fn from_raw<'a>(raw: *const $crate::bindings::$c) -> &'a Self {
                // SAFETY: The wrapper is transparent, and the caller vouches for the structure.
                unsafe { &*raw.cast() }
            }

            #[inline]
            pub(crate) fn raw(&self) -> *mut $crate::bindings::$c {
                self.0.get()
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

/// Writes a field that the wrapper's holder may change, as `WRITE_ONCE` does.
macro_rules! set {
    ($wrapper:expr, $($field:ident).+ = $value:expr) => {{
        let (raw, value) = ($wrapper.raw(), $value);
        // SAFETY: A wrapper's structure is live, and its fields are aligned.
        unsafe { (&raw mut (*raw).$($field).+).write_volatile(value) }
    }};
}

pub mod background;
mod bindings;
pub mod bio;
pub mod block;
pub mod cgroup;
mod error;
pub mod fs;
pub mod iov;
pub mod memory;
mod pages;
pub mod pmem;
mod rundown;
pub mod sync;
pub mod sysfs;
pub mod system;
pub mod text;
pub mod thread;
pub mod time;
pub mod uapi;

/// The unit of files and devices throughout. DAX needs it to be a page.
pub const BLOCK_BYTES: usize = kernel::page::PAGE_SIZE;

/// [`BLOCK_BYTES`], for arithmetic on offsets.
pub const BLOCK_SIZE: u64 = BLOCK_BYTES as u64;
