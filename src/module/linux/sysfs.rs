// SPDX-License-Identifier: GPL-2.0

//! Directories and files in sysfs.

use super::{
    bindings,
    callback::Outcome,
    errno::{check, Result, ENOMEM},
    memory::{try_box, Vec},
    super_block::SuperBlock,
    text::Text,
};
use crate::vfs::Knob;
use core::ptr::NonNull;
use kernel::str::CStrExt as _;
use kernel::{
    alloc::KBox,
    ffi::{c_char, CStr},
    types::Opaque,
};
use tpfs_engine::seam::Vector;

/// The longest name of a file, and the longest value.
const TEXT_LEN: usize = 48;

pub(crate) type Value = Text<TEXT_LEN>;

#[repr(C)]
struct Node {
    attribute: Opaque<bindings::kobj_attribute>,
    name: Text<TEXT_LEN>,
    sb: &'static SuperBlock,
    knob: Knob,
}

/// A directory, which goes away with its files when dropped.
pub(crate) struct Directory {
    object: NonNull<bindings::kobject>,
    files: Vec<KBox<Node>>,
}

// SAFETY: Any thread may use and remove a kobject.
unsafe impl Send for Directory {}
// SAFETY: As above.
unsafe impl Sync for Directory {}

impl Directory {
    /// Makes `/sys/fs/NAME`.
    pub(crate) fn in_fs(name: &CStr) -> Result<Self> {
        // SAFETY: It is set before any module loads.
        Self::new(unsafe { bindings::fs_kobj }, name)
    }

    /// Makes a directory in this one.
    pub(crate) fn child(&self, name: &CStr) -> Result<Self> {
        Self::new(self.object.as_ptr(), name)
    }

    fn new(parent: *mut bindings::kobject, name: &CStr) -> Result<Self> {
        // SAFETY: The parent is live, and the name is copied.
        let object = unsafe { bindings::kobject_create_and_add(name.as_char_ptr(), parent) };
        Ok(Self {
            object: NonNull::new(object).ok_or(ENOMEM)?,
            files: Vec::default(),
        })
    }

    /// Adds the file that shows `knob` of the volume on `sb`.
    pub(crate) fn add(&mut self, sb: &'static SuperBlock, knob: Knob) -> Result {
        let name = Text::new(format_args!("{}", knob.name()));
        self.files.try_reserve(1)?;
        let node = try_box(Node {
            attribute: Opaque::zeroed(),
            name,
            sb,
            knob,
        })?;
        let raw = node.attribute.get();
        // SAFETY: The node is ours to fill, and stays in its box until the directory is removed.
        check(unsafe {
            (*raw).attr.name = node.name.as_ptr();
            (*raw).attr.mode = if knob.is_writable() { 0o644 } else { 0o444 };
            bindings::tpfs_kobj_attribute_init(raw, Some(show), Some(store));
            bindings::sysfs_create_file_ns(
                self.object.as_ptr(),
                &raw const (*raw).attr,
                core::ptr::null(),
            )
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
            bindings::kobject_del(self.object.as_ptr());
            bindings::kobject_put(self.object.as_ptr());
        }
    }
}

/// # Safety
///
/// Only sysfs may call it, for the attribute of a [`Node`], with a page to fill.
unsafe extern "C" fn show(
    _: *mut bindings::kobject,
    attribute: *mut bindings::kobj_attribute,
    page: *mut c_char,
) -> isize {
    // SAFETY: As the caller promises.
    let node = unsafe { &*attribute.cast::<Node>() };
    let shown = node.sb.mount().map(|mount| {
        let value = node.knob.show(mount);
        // SAFETY: A value is shorter than the page.
        unsafe { page.copy_from_nonoverlapping(value.as_ptr(), value.as_bytes().len()) };
        value.as_bytes().len()
    });
    shown.into_c()
}

/// # Safety
///
/// Only sysfs may call it, for the attribute of a [`Node`], with `len` bytes of text.
unsafe extern "C" fn store(
    _: *mut bindings::kobject,
    attribute: *mut bindings::kobj_attribute,
    text: *const c_char,
    len: usize,
) -> isize {
    // SAFETY: As the caller promises.
    let (node, text) = unsafe {
        (
            &*attribute.cast::<Node>(),
            core::slice::from_raw_parts(text, len),
        )
    };
    node.sb
        .mount()
        .and_then(|mount| node.knob.store(mount, text))
        .map(|()| len)
        .into_c()
}
