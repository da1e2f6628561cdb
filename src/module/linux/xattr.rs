// SPDX-License-Identifier: GPL-2.0

//! The callbacks of extended attributes, whose buffers come as a pointer and a length.

use super::{
    bindings,
    callback::{Empty, Outcome, Table},
    dentry::Dentry,
    errno::{check, Result},
    inode::{Inode, NewInode},
};
use crate::vfs;
use core::{ptr, slice};
use kernel::ffi::{c_char, c_int, c_void, CStr};
use kernel::str::CStrExt as _;

const fn handler(prefix: &'static CStr) -> Table<bindings::xattr_handler> {
    Table(bindings::xattr_handler {
        prefix: kernel::str::as_char_ptr_in_const_context(prefix),
        get: Some(get),
        set: Some(set),
        ..Empty::EMPTY
    })
}

/// The namespaces that can be set by name. The last entry ends the list.
pub(crate) struct Handlers([Option<&'static Table<bindings::xattr_handler>>; 4]);

static USER: Table<bindings::xattr_handler> = handler(c"user.");
static TRUSTED: Table<bindings::xattr_handler> = handler(c"trusted.");
static SECURITY: Table<bindings::xattr_handler> = handler(c"security.");

pub(crate) static HANDLERS: Handlers =
    Handlers([Some(&USER), Some(&TRUSTED), Some(&SECURITY), None]);

impl Handlers {
    pub(super) fn as_ptr(&self) -> *const *const bindings::xattr_handler {
        // An optional reference has the layout of a pointer.
        self.0.as_ptr().cast()
    }
}

/// The caller's buffer, or nothing if it only asks how long the answer is.
///
/// # Safety
///
/// Unless `len` is 0, `start` must be valid for that many bytes, which nothing else uses.
unsafe fn buffer<'a>(start: *mut c_void, len: usize) -> Option<&'a mut [u8]> {
    // SAFETY: As the caller promises.
    (len > 0 && !start.is_null()).then(|| unsafe { slice::from_raw_parts_mut(start.cast(), len) })
}

/// # Safety
///
/// `name` must be what the VFS passed to `handler`.
unsafe fn full_name<'a>(handler: *const bindings::xattr_handler, name: *const c_char) -> &'a [u8] {
    // SAFETY: The VFS has only skipped the prefix of a longer string.
    unsafe { CStr::from_char_ptr(bindings::xattr_full_name(handler, name)) }.to_bytes()
}

/// # Safety
///
/// Only the VFS may call it.
unsafe extern "C" fn get(
    handler: *const bindings::xattr_handler,
    _: *mut bindings::dentry,
    inode: *mut bindings::inode,
    name: *const c_char,
    value: *mut c_void,
    len: usize,
) -> c_int {
    // SAFETY: These are the callback's arguments.
    let found = unsafe {
        vfs::get_xattr(
            Inode::from_raw(inode),
            full_name(handler, name),
            buffer(value, len),
        )
    };
    Outcome::<isize>::into_c(found) as c_int
}

/// # Safety
///
/// Only the VFS may call it.
unsafe extern "C" fn set(
    handler: *const bindings::xattr_handler,
    _: *mut bindings::mnt_idmap,
    _: *mut bindings::dentry,
    inode: *mut bindings::inode,
    name: *const c_char,
    value: *const c_void,
    len: usize,
    flags: c_int,
) -> c_int {
    // SAFETY: These are the callback's arguments. A null value asks for removal.
    unsafe {
        let value = (!value.is_null()).then(|| slice::from_raw_parts(value.cast(), len));
        vfs::set_xattr(
            Inode::from_raw(inode),
            full_name(handler, name),
            value,
            flags as u32,
        )
        .into_c()
    }
}

/// `listxattr`.
///
/// # Safety
///
/// Only the VFS may call it.
pub(crate) unsafe extern "C" fn list(
    dentry: *mut bindings::dentry,
    names: *mut c_char,
    len: usize,
) -> isize {
    // SAFETY: These are the callback's arguments.
    unsafe { vfs::list_xattrs(Dentry::from_raw(dentry), buffer(names.cast(), len)).into_c() }
}

type TakeLabel<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Result;

impl NewInode {
    /// Hands `take` each label that the security modules give a new inode: its name after
    /// `security.`, and its value.
    pub(crate) fn init_security(
        &mut self,
        dir: &Inode,
        name: Option<&Dentry>,
        mut take: TakeLabel<'_>,
    ) -> Result {
        /// # Safety
        ///
        /// `labels` must end with a null name, and `take` must point to a `TakeLabel`.
        unsafe extern "C" fn each(
            _: *mut bindings::inode,
            labels: *const bindings::xattr,
            take: *mut c_void,
        ) -> c_int {
            // SAFETY: As the caller promises. Each label has a string and so many bytes.
            unsafe {
                let take = &mut *take.cast::<TakeLabel<'_>>();
                let mut labels = (0..)
                    .map(|index| &*labels.add(index))
                    .take_while(|it| !it.name.is_null());
                let taken = labels.try_for_each(|label| {
                    let value = slice::from_raw_parts(label.value.cast(), label.value_len);
                    take(CStr::from_char_ptr(label.name).to_bytes(), value)
                });
                taken.into_c()
            }
        }
        let (name, take) = (
            name.map_or(ptr::null(), |name| name.qstr().0),
            (&raw mut take).cast(),
        );
        // SAFETY: All are live, and `take` suits `each`.
        check(unsafe {
            bindings::tpfs_security_inode_init_security(
                self.raw(),
                dir.raw(),
                name,
                Some(each),
                take,
            )
        })
    }
}
