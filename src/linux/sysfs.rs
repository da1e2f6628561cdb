// SPDX-License-Identifier: GPL-2.0

//! Directories and files in sysfs.

use crate::{
    bindings,
    error::{check, to_size},
    memory::{try_box, Box, Vec},
    text::Text,
};
use core::ptr::{self, NonNull};
use kernel::{
    error::{code::ENOMEM, Result},
    ffi::{c_char, CStr},
    str::CStrExt as _,
    types::Opaque,
};

/// The room for a file's name, and for its contents.
const TEXT_LEN: usize = 48;

/// The contents of a file.
pub type Value = Text<TEXT_LEN>;

/// One file.
pub trait Attribute: Send + Sync + 'static {
    /// Its name.
    fn name(&self) -> &str;

    /// Whether root may write it.
    fn is_writable(&self) -> bool;

    /// Its contents.
    fn show(&self) -> Result<Value>;

    /// Takes what has been written to it.
    fn store(&self, text: &[u8]) -> Result;
}

#[repr(C)]
struct Node<A> {
    raw: Opaque<bindings::kobj_attribute>,
    name: Text<TEXT_LEN>,
    attribute: A,
}

// SAFETY: The C part belongs to no thread.
unsafe impl<A: Send> Send for Node<A> {}

/// A directory, which goes away with its files when dropped.
///
/// # Invariants
///
/// It owns a reference to `object`, and `files` owns the [`Node`] of each file in that.
pub struct Directory {
    object: NonNull<bindings::kobject>,
    files: Vec<Box<dyn Send>>,
}

// SAFETY: Any thread may use and remove a kobject.
unsafe impl Send for Directory {}
// SAFETY: A shared reference reaches only the kobject, which has its own locks.
unsafe impl Sync for Directory {}

impl Directory {
    /// Makes `/sys/fs/NAME`.
    pub(crate) fn in_fs(name: &CStr) -> Result<Self> {
        // SAFETY: It is set before any module loads, and is never removed.
        unsafe { Self::new(bindings::fs_kobj, name) }
    }

    /// Makes a directory in this one.
    pub fn child(&self, name: &CStr) -> Result<Self> {
        // SAFETY: By the invariant, it is live.
        unsafe { Self::new(self.raw(), name) }
    }

    /// # Safety
    ///
    /// `parent` must be a live kobject in sysfs.
    pub(crate) unsafe fn new(parent: *mut bindings::kobject, name: &CStr) -> Result<Self> {
        // SAFETY: As the caller promises, and the name is copied.
        let object = unsafe { bindings::kobject_create_and_add(name.as_char_ptr(), parent) };
        Ok(Self {
            object: NonNull::new(object).ok_or(ENOMEM)?,
            files: Vec::default(),
        })
    }

    pub(crate) fn raw(&self) -> *mut bindings::kobject {
        self.object.as_ptr()
    }

    /// Adds a file.
    pub fn add<A: Attribute>(&mut self, attribute: A) -> Result {
        let mode = if attribute.is_writable() {
            0o644
        } else {
            0o444
        };
        let name = Text::new(format_args!("{}", attribute.name()));
        self.files.try_reserve(1)?;
        let node = try_box(Node {
            raw: Opaque::zeroed(),
            name,
            attribute,
        })?;
        let raw = node.raw.get();
        // SAFETY: The node is ours to fill, and stays in its box until the directory is removed.
        check(unsafe {
            (*raw).attr.name = node.name.as_ptr();
            (*raw).attr.mode = mode;
            bindings::shim_kobj_attribute_init(raw, Some(show::<A>), Some(store::<A>));
            bindings::sysfs_create_file_ns(self.raw(), &raw const (*raw).attr, ptr::null())
        })?;
        self.files.push(node);
        Ok(())
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        // SAFETY: The reference is ours. Deleting waits for the files' callbacks, and only then
        // are their nodes dropped.
        unsafe {
            bindings::kobject_del(self.raw());
            bindings::kobject_put(self.raw());
        }
    }
}

/// # Safety
///
/// Only sysfs may call it, for a `Node<A>`, with a page to fill.
unsafe extern "C" fn show<A: Attribute>(
    _: *mut bindings::kobject,
    node: *mut bindings::kobj_attribute,
    page: *mut c_char,
) -> isize {
    // SAFETY: As the caller promises.
    let node = unsafe { &*node.cast::<Node<A>>() };
    to_size(node.attribute.show().map(|value| {
        let len = value.as_bytes().len();
        // SAFETY: A value is shorter than the page.
        unsafe { page.copy_from_nonoverlapping(value.as_ptr(), len) };
        len
    }))
}

/// # Safety
///
/// Only sysfs may call it, for a `Node<A>`, with `len` bytes of text.
unsafe extern "C" fn store<A: Attribute>(
    _: *mut bindings::kobject,
    node: *mut bindings::kobj_attribute,
    text: *const c_char,
    len: usize,
) -> isize {
    // SAFETY: As the caller promises.
    let (node, text) = unsafe {
        (
            &*node.cast::<Node<A>>(),
            core::slice::from_raw_parts(text, len),
        )
    };
    to_size(node.attribute.store(text).map(|()| len))
}
