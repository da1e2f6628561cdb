// SPDX-License-Identifier: GPL-2.0

//! Extended attributes, in the `user`, `trusted` and `security` namespaces.

use super::{empty, FileSystem, Inode, Name, NewInode, Outcome};
use crate::{
    bindings,
    error::{check, to_size, to_status},
};
use core::{marker::PhantomData, mem::MaybeUninit, ptr, slice};
use kernel::prelude::*;

/// What the VFS asks about extended attributes. Names include their namespace.
pub trait XattrOperations: FileSystem {
    /// Gives the value of one.
    fn get_xattr(inode: &Inode<Self>, name: &[u8], value: &mut XattrBuffer<'_>) -> Outcome<Self>;

    /// Gives the names of all, each followed by a zero.
    fn list_xattrs(inode: &Inode<Self>, names: &mut XattrBuffer<'_>) -> Outcome<Self>;

    /// Sets or removes one. `flags` may have `XATTR_CREATE` or `XATTR_REPLACE`.
    fn set_xattr(
        inode: &Inode<Self>,
        name: &[u8],
        value: Option<&[u8]>,
        flags: u32,
    ) -> Outcome<Self>;
}

/// Where an answer goes. A caller that gives no room only learns its length.
pub struct XattrBuffer<'a> {
    room: &'a mut [MaybeUninit<u8>],
    len: usize,
}

impl XattrBuffer<'_> {
    /// Has `answer` fill the caller's buffer, and returns the length.
    ///
    /// # Safety
    ///
    /// `start` must be null, or valid for `len` bytes that nothing else uses.
    unsafe fn fill<E>(
        start: *mut c_void,
        len: usize,
        answer: impl FnOnce(&mut XattrBuffer<'_>) -> Result<(), E>,
    ) -> Result<usize, E> {
        let room = if start.is_null() {
            &mut []
        } else {
            // SAFETY: As the caller promises.
            unsafe { slice::from_raw_parts_mut(start.cast(), len) }
        };
        let mut buffer = XattrBuffer { room, len: 0 };
        answer(&mut buffer)?;
        Ok(buffer.len)
    }

    /// Appends `bytes`, or gives `ERANGE`.
    pub fn push(&mut self, bytes: &[u8]) -> Result {
        let end = self.len + bytes.len();
        if end > c_int::MAX as usize {
            return Err(E2BIG);
        }
        if !self.room.is_empty() {
            let room = self.room.get_mut(self.len..end).ok_or(ERANGE)?;
            for (place, &byte) in room.iter_mut().zip(bytes) {
                place.write(byte);
            }
        }
        self.len = end;
        Ok(())
    }
}

pub(super) struct Table<F>(PhantomData<F>);

/// Each function gets one of `F`'s inodes, or a positive dentry of one, and a buffer of the length
/// that it is told, for the length of the call. Only the VFS may call them.
#[allow(clippy::missing_safety_doc)]
impl<F: XattrOperations> Table<F> {
    const USER: bindings::xattr_handler = Self::handler(c"user.");
    const TRUSTED: bindings::xattr_handler = Self::handler(c"trusted.");
    const SECURITY: bindings::xattr_handler = Self::handler(c"security.");

    /// Each entry has the layout of a pointer, and the last ends the list.
    pub(super) const HANDLERS: &'static [Option<&'static bindings::xattr_handler>] = &[
        Some(&Self::USER),
        Some(&Self::TRUSTED),
        Some(&Self::SECURITY),
        None,
    ];

    const fn handler(prefix: &'static CStr) -> bindings::xattr_handler {
        bindings::xattr_handler {
            prefix: kernel::str::as_char_ptr_in_const_context(prefix),
            get: Some(Self::get),
            set: Some(Self::set),
            // SAFETY: It is a table of operations.
            ..unsafe { empty() }
        }
    }

    unsafe extern "C" fn get(
        handler: *const bindings::xattr_handler,
        _: *mut bindings::dentry,
        inode: *mut bindings::inode,
        name: *const c_char,
        value: *mut c_void,
        len: usize,
    ) -> c_int {
        // SAFETY: The inode has its data, since it has or is getting a dentry. The VFS has only
        // skipped the prefix of a longer name, and lends the buffer.
        let found = unsafe {
            let inode = Inode::from_raw(inode);
            let name = CStr::from_char_ptr(bindings::xattr_full_name(handler, name));
            XattrBuffer::fill(value, len, |value| {
                F::get_xattr(inode, name.to_bytes(), value)
            })
        };
        to_size(found) as c_int
    }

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
        // SAFETY: As in `get`. A null value asks for removal.
        let (inode, name, value) = unsafe {
            let name = CStr::from_char_ptr(bindings::xattr_full_name(handler, name));
            let value = (!value.is_null()).then(|| slice::from_raw_parts(value.cast(), len));
            (Inode::from_raw(inode), name, value)
        };
        to_status(F::set_xattr(inode, name.to_bytes(), value, flags as u32))
    }

    pub(super) unsafe extern "C" fn list(
        dentry: *mut bindings::dentry,
        names: *mut c_char,
        len: usize,
    ) -> isize {
        // SAFETY: The dentry is positive and held, and the VFS lends the buffer.
        to_size(unsafe {
            let inode = Inode::of_dentry(dentry);
            XattrBuffer::fill(names.cast(), len, |names| F::list_xattrs(inode, names))
        })
    }
}

type TakeLabel<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Result;

impl<F: FileSystem> NewInode<'_, F> {
    /// Hands `take` each label that the security modules give it: the name after `security.`, and
    /// the value.
    pub fn init_security(&mut self, name: Option<Name<'_>>, mut take: TakeLabel<'_>) -> Result {
        /// # Safety
        ///
        /// `label` must start a list that ends with a null name, and `take` must point to a
        /// `TakeLabel`.
        unsafe extern "C" fn each(
            _: *mut bindings::inode,
            mut label: *const bindings::xattr,
            take: *mut c_void,
        ) -> c_int {
            // SAFETY: As the caller promises. Each label has a string and so many bytes.
            unsafe {
                let take = &mut *take.cast::<TakeLabel<'_>>();
                while !(*label).name.is_null() {
                    let name = CStr::from_char_ptr((*label).name).to_bytes();
                    let value = slice::from_raw_parts((*label).value.cast(), (*label).value_len);
                    if let Err(error) = take(name, value) {
                        return error.to_errno();
                    }
                    label = label.add(1);
                }
            }
            0
        }
        let (inode, dir) = (self.raw(), self.dir.raw());
        let (name, take) = (name.map_or(ptr::null(), Name::raw), (&raw mut take).cast());
        // SAFETY: All are live, and `take` suits `each`.
        check(unsafe {
            bindings::shim_security_inode_init_security(inode, dir, name, Some(each), take)
        })
    }
}
