// SPDX-License-Identifier: GPL-2.0

//! Directories. The dentry cache stays in here: a file system sees only names and inodes.

use super::{
    file_ops, inode_ops, Created, File, FileOperations, FileSystem, Idmap, Inode, InodeOperations,
    InodeRef, Outcome,
};
use crate::{
    bindings,
    block::DeviceNumber,
    error::{check, to_pointer, to_status},
};
use core::{marker::PhantomData, ptr};
use kernel::{error::VTABLE_DEFAULT_ERROR, prelude::*};

/// What the VFS asks of a directory. It holds the locks of the directories and inodes that change,
/// and updates the dentry cache after a method has succeeded.
///
/// An open directory shares `seek`, `fsync` and `ioctl` with [`FileOperations`].
#[vtable]
pub trait DirectoryOperations: InodeOperations + FileOperations {
    /// The inode that a name leads to.
    fn lookup<'a>(
        dir: &'a Inode<Self>,
        name: Name<'_>,
    ) -> Outcome<Self, Option<InodeRef<'a, Self>>>;

    /// Lists entries, from the listing's position on.
    fn list(dir: &File<Self>, listing: &Listing<'_, Self>) -> Outcome<Self>;

    /// Makes an inode of any type, with one link, as [`super::NewInode`] does.
    fn create<'a>(_creation: &Creation<'a, Self>) -> Outcome<Self, Created<'a, Self>> {
        build_error!(VTABLE_DEFAULT_ERROR)
    }

    /// Gives an inode a further name.
    fn link(_new: &Link<'_, Self>) -> Outcome<Self> {
        build_error!(VTABLE_DEFAULT_ERROR)
    }

    /// Removes a name, of a directory or of anything else.
    fn unlink(_old: &Link<'_, Self>) -> Outcome<Self> {
        build_error!(VTABLE_DEFAULT_ERROR)
    }

    /// Moves `old` to a name that may already lead to `target`, as `renameat2` does with `flags`.
    fn rename(
        _idmap: &Idmap,
        _old: &Link<'_, Self>,
        _new_dir: &Inode<Self>,
        _new_name: Name<'_>,
        _target: Option<&Inode<Self>>,
        _flags: u32,
    ) -> Outcome<Self> {
        build_error!(VTABLE_DEFAULT_ERROR)
    }
}

/// A name in a directory that is locked.
///
/// # Invariants
///
/// The dentry is held, and is not renamed, throughout `'a`.
#[derive(Clone, Copy)]
pub struct Name<'a>(*mut bindings::dentry, PhantomData<&'a [u8]>);

impl<'a> Name<'a> {
    /// # Safety
    ///
    /// `dentry` must keep this type's invariant.
    unsafe fn of(dentry: *mut bindings::dentry) -> Self {
        Self(dentry, PhantomData)
    }

    pub(super) fn raw(self) -> *const bindings::qstr {
        // SAFETY: The dentry is live, and the length is ours to fill.
        unsafe { bindings::shim_dentry_name(self.0, &mut 0) }
    }

    /// Its bytes.
    #[inline]
    pub fn as_bytes(self) -> &'a [u8] {
        let mut len = 0;
        // SAFETY: By the invariant, the name is live and does not change.
        unsafe {
            let name = bindings::shim_dentry_name(self.0, &mut len);
            core::slice::from_raw_parts((*name).name, len as usize)
        }
    }
}

/// A name, with its directory and its inode.
pub struct Link<'a, F: FileSystem> {
    /// The directory.
    pub dir: &'a Inode<F>,
    /// The name.
    pub name: Name<'a>,
    /// What it leads to.
    pub inode: &'a Inode<F>,
}

/// An inode that is to be made.
pub struct Creation<'a, F: FileSystem> {
    /// How the caller's ids are mapped.
    pub idmap: &'a Idmap,
    /// Its directory.
    pub dir: &'a Inode<F>,
    /// Its name. A temporary file has none, and loses its link afterwards.
    pub name: Option<Name<'a>>,
    /// Its mode, with its type.
    pub mode: u16,
    /// A device node's number.
    pub device: DeviceNumber,
    /// A symbolic link's target.
    pub target: &'a [u8],
}

/// Where a directory's entries go. Putting them there may fault.
pub struct Listing<'a, F: FileSystem> {
    raw: *mut bindings::dir_context,
    dir: &'a File<F>,
}

impl<F: FileSystem> Listing<'_, F> {
    fn raw(&self) -> *mut bindings::dir_context {
        self.raw
    }

    /// Where the next entry is to be looked for. 0 and 1 stand for the dots.
    pub fn position(&self) -> u64 {
        get!(self, pos) as u64
    }

    /// Emits `.` and `..` if they are due. Says whether there is room for more.
    pub fn emit_dots(&self) -> bool {
        // SAFETY: Both are live during the callback.
        unsafe { bindings::shim_dir_emit_dots(self.dir.raw(), self.raw) }
    }

    /// Emits the entry at `position`, whose type is a `DT_` number, and moves past it. Says whether
    /// there was room.
    pub fn emit(&self, position: u64, name: &[u8], ino: u64, file_type: u8) -> bool {
        // Those who take the entries trust that none is longer.
        let len = name.len().min(bindings::NAME_MAX as usize) as c_int;
        set!(self, pos = position as i64);
        // SAFETY: It is live, and reads only `len` bytes of the name.
        let fitted =
            unsafe { bindings::shim_dir_emit(self.raw, name.as_ptr(), len, ino, file_type.into()) };
        set!(self, pos = position as i64 + i64::from(fitted));
        fitted
    }
}

pub(super) struct Table<F>(PhantomData<F>);

/// Each function gets directories of `F`'s, locked, and dentries in them, held, for the length of
/// the call. Only the VFS may call them.
#[allow(clippy::missing_safety_doc)]
impl<F: DirectoryOperations> Table<F> {
    pub(super) const INODE: &'static bindings::inode_operations = &bindings::inode_operations {
        lookup: Some(Self::lookup),
        create: optional!(F::HAS_CREATE, Self::create),
        mknod: optional!(F::HAS_CREATE, Self::mknod),
        symlink: optional!(F::HAS_CREATE, Self::symlink),
        mkdir: optional!(F::HAS_CREATE, Self::mkdir),
        tmpfile: optional!(F::HAS_CREATE, Self::tmpfile),
        link: optional!(F::HAS_LINK, Self::link),
        unlink: optional!(F::HAS_UNLINK, Self::unlink),
        rmdir: optional!(F::HAS_UNLINK, Self::unlink),
        rename: optional!(F::HAS_RENAME, Self::rename),
        ..inode_ops::Table::<F>::WITH_FLAGS
    };

    pub(super) const FILE: &'static bindings::file_operations = &bindings::file_operations {
        read: Some(bindings::generic_read_dir),
        iterate_shared: Some(Self::iterate_shared),
        ..file_ops::Table::<F>::COMMON
    };

    unsafe extern "C" fn lookup(
        dir: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        _flags: c_uint,
    ) -> *mut bindings::dentry {
        // SAFETY: The directory is locked, and nothing renames a dentry that is being looked up.
        let (dir, name) = unsafe { (Inode::from_raw(dir), Name::of(dentry)) };
        let look_up = || -> Outcome<F, _> {
            let inode = match F::lookup(dir, name)? {
                Some(inode) => inode.into_raw_in(dir.sb(), None)?,
                None => ptr::null_mut(),
            };
            // SAFETY: The dentry is being looked up, and the function takes the reference.
            Ok(unsafe { bindings::d_splice_alias(inode, dentry) })
        };
        to_pointer(look_up())
    }

    unsafe extern "C" fn iterate_shared(
        dir: *mut bindings::file,
        raw: *mut bindings::dir_context,
    ) -> c_int {
        // SAFETY: The file is open on one of `F`'s directories.
        let dir = unsafe { File::from_raw(dir) };
        to_status(F::list(dir, &Listing { raw, dir }))
    }

    /// Makes an inode, and has the negative `dentry` lead to it.
    unsafe fn make(
        idmap: *mut bindings::mnt_idmap,
        dir: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        mode: u16,
        device: bindings::dev_t,
        target: &[u8],
    ) -> Outcome<F> {
        // SAFETY: All are live, and the directory is locked.
        let (idmap, dir, name) = unsafe {
            (
                Idmap::from_raw(idmap),
                Inode::from_raw(dir),
                Name::of(dentry),
            )
        };
        let creation = Creation {
            idmap,
            dir,
            name: Some(name),
            mode,
            device: DeviceNumber(device),
            target,
        };
        let inode = F::create(&creation)?.into_raw_in(dir, mode)?;
        // SAFETY: The dentry is negative, and the function takes the new inode and unlocks it.
        unsafe { bindings::d_instantiate_new(dentry, inode) };
        Ok(())
    }

    unsafe extern "C" fn create(
        idmap: *mut bindings::mnt_idmap,
        dir: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        mode: u16,
        #[cfg(LINUX_7_2)] _exclusive: bool,
    ) -> c_int {
        let mode = mode | bindings::S_IFREG as u16;
        // SAFETY: These are the callback's arguments.
        to_status(unsafe { Self::make(idmap, dir, dentry, mode, 0, b"") })
    }

    unsafe extern "C" fn mknod(
        idmap: *mut bindings::mnt_idmap,
        dir: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        mode: u16,
        device: bindings::dev_t,
    ) -> c_int {
        // SAFETY: These are the callback's arguments.
        to_status(unsafe { Self::make(idmap, dir, dentry, mode, device, b"") })
    }

    unsafe extern "C" fn symlink(
        idmap: *mut bindings::mnt_idmap,
        dir: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        target: *const c_char,
    ) -> c_int {
        let mode = bindings::S_IFLNK as u16 | 0o777;
        // SAFETY: These are the callback's arguments, and the target is a string.
        to_status(unsafe {
            Self::make(
                idmap,
                dir,
                dentry,
                mode,
                0,
                CStr::from_char_ptr(target).to_bytes(),
            )
        })
    }

    unsafe extern "C" fn mkdir(
        idmap: *mut bindings::mnt_idmap,
        dir: *mut bindings::inode,
        dentry: *mut bindings::dentry,
        mode: u16,
    ) -> *mut bindings::dentry {
        let mode = mode | bindings::S_IFDIR as u16;
        // SAFETY: These are the callback's arguments.
        let made = unsafe { Self::make(idmap, dir, dentry, mode, 0, b"") };
        to_pointer(made.map(|()| ptr::null_mut()))
    }

    /// Here alone the directory is not locked.
    unsafe extern "C" fn tmpfile(
        idmap: *mut bindings::mnt_idmap,
        dir: *mut bindings::inode,
        file: *mut bindings::file,
        mode: u16,
    ) -> c_int {
        // SAFETY: Both are live.
        let (idmap, dir) = unsafe { (Idmap::from_raw(idmap), Inode::from_raw(dir)) };
        let creation = Creation {
            idmap,
            dir,
            name: None,
            mode,
            device: DeviceNumber::default(),
            target: b"",
        };
        let open = || -> Outcome<F> {
            let inode = F::create(&creation)?.into_raw_in(dir, mode)?;
            // SAFETY: The file is waiting to be opened, and `d_tmpfile` takes the reference, which
            // the file's dentry then keeps. The inode is ours to unlock.
            Ok(check(unsafe {
                bindings::d_tmpfile(file, inode);
                bindings::unlock_new_inode(inode);
                bindings::finish_open(file, bindings::shim_file_dentry(file), None)
            })?)
        };
        to_status(open())
    }

    /// The link that `name` in `dir` is, or is to be, to the inode of `positive`.
    unsafe fn link_of<'a>(
        dir: *mut bindings::inode,
        name: *mut bindings::dentry,
        positive: *mut bindings::dentry,
    ) -> Link<'a, F> {
        // SAFETY: The directory is locked, and the dentries are held.
        unsafe {
            Link {
                dir: Inode::from_raw(dir),
                name: Name::of(name),
                inode: Inode::of_dentry(positive),
            }
        }
    }

    unsafe extern "C" fn link(
        existing: *mut bindings::dentry,
        dir: *mut bindings::inode,
        dentry: *mut bindings::dentry,
    ) -> c_int {
        // SAFETY: These are the callback's arguments.
        let new = unsafe { Self::link_of(dir, dentry, existing) };
        // SAFETY: `existing` holds the inode, and the negative dentry takes the new reference.
        to_status(F::link(&new).map(|()| unsafe {
            bindings::ihold(new.inode.raw());
            bindings::d_instantiate(dentry, new.inode.raw());
        }))
    }

    unsafe extern "C" fn unlink(dir: *mut bindings::inode, dentry: *mut bindings::dentry) -> c_int {
        // SAFETY: These are the callback's arguments, and the dentry is positive.
        to_status(F::unlink(&unsafe { Self::link_of(dir, dentry, dentry) }))
    }

    unsafe extern "C" fn rename(
        idmap: *mut bindings::mnt_idmap,
        old_dir: *mut bindings::inode,
        old: *mut bindings::dentry,
        new_dir: *mut bindings::inode,
        new: *mut bindings::dentry,
        flags: c_uint,
    ) -> c_int {
        // SAFETY: Both directories are locked, and both dentries held. The old one is positive.
        to_status(unsafe {
            let target = (!(*new).d_inode.is_null()).then(|| Inode::of_dentry(new));
            let (idmap, old) = (Idmap::from_raw(idmap), Self::link_of(old_dir, old, old));
            F::rename(
                idmap,
                &old,
                Inode::from_raw(new_dir),
                Name::of(new),
                target,
                flags,
            )
        })
    }
}
