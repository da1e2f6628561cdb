// SPDX-License-Identifier: GPL-2.0

//! Loading inodes, and making new ones.

use super::{
    dir, file_ops, inode::Object, inode_ops, page_io, Attributes, DirectOperations,
    DirectoryOperations, FileSystem, Idmap, Inode, InodeOperations, InodeRef, MappingOperations,
    Outcome, SuperBlock,
};
use crate::{bindings, block::DeviceNumber};
use core::{marker::PhantomData, mem::ManuallyDrop, ops::Deref, ptr::NonNull};
use kernel::prelude::*;

/// The type of an inode, with the operations of `F` that go with it.
pub struct InodeType<F> {
    bits: u32,
    operations: &'static bindings::inode_operations,
    rest: Rest,
    fs: PhantomData<fn(F) -> F>,
}

enum Rest {
    File(
        &'static bindings::file_operations,
        &'static bindings::address_space_operations,
    ),
    Directory(&'static bindings::file_operations),
    Symlink(Target),
    Special(DeviceNumber),
}

/// A string from `kmalloc`. RCU path walks read it, so it outlives the inode's data.
struct Target(*mut c_char);

impl Drop for Target {
    fn drop(&mut self) {
        // SAFETY: It came from `kmalloc`, and is ours.
        unsafe { bindings::kfree(self.0.cast()) };
    }
}

impl<F: InodeOperations> InodeType<F> {
    fn new(bits: u32, operations: &'static bindings::inode_operations, rest: Rest) -> Self {
        Self {
            bits,
            operations,
            rest,
            fs: PhantomData,
        }
    }

    /// A regular file.
    pub fn file() -> Self
    where
        F: DirectOperations + MappingOperations,
    {
        let rest = Rest::File(file_ops::Table::<F>::FILE, page_io::Table::<F>::MAPPING);
        Self::new(bindings::S_IFREG, inode_ops::Table::<F>::FILE, rest)
    }

    /// A directory.
    pub fn directory() -> Self
    where
        F: DirectoryOperations,
    {
        let rest = Rest::Directory(dir::Table::<F>::FILE);
        Self::new(bindings::S_IFDIR, dir::Table::<F>::INODE, rest)
    }

    /// A symbolic link. It copies `target`, up to `PATH_MAX`, and waits for the memory to do so.
    pub fn symlink(target: &[u8]) -> Self {
        // SAFETY: It reads only `target`.
        let copy = unsafe { bindings::shim_copy_link_target(target.as_ptr(), target.len()) };
        Self::new(
            bindings::S_IFLNK,
            inode_ops::Table::<F>::SYMLINK,
            Rest::Symlink(Target(copy)),
        )
    }

    /// A device node, FIFO or socket, as the type in `mode` says. Any other type gives a socket.
    pub fn special(mode: u16, device: DeviceNumber) -> Self {
        let bits = match u32::from(mode) & bindings::S_IFMT {
            bits @ (bindings::S_IFCHR | bindings::S_IFBLK | bindings::S_IFIFO) => bits,
            _ => bindings::S_IFSOCK,
        };
        Self::new(bits, inode_ops::Table::<F>::SPECIAL, Rest::Special(device))
    }
}

/// All that an inode starts with, but for its number and its data.
pub struct Contents<F> {
    /// Its type.
    pub inode_type: InodeType<F>,
    /// What tells it from earlier inodes with its number.
    pub generation: u32,
    /// Its attributes.
    pub attributes: Attributes,
    /// Whether it has an access or a default ACL. If not, the VFS never asks for them.
    pub has_acls: bool,
}

impl<F: FileSystem> Object<F> {
    /// Makes an inode of it.
    ///
    /// # Safety
    ///
    /// It must have no data yet, and no other thread may be using it.
    #[inline]
    unsafe fn fill(&self, data: F::InodeData, contents: Contents<F>) {
        // SAFETY: As the caller promises.
        let inode = unsafe { self.set_data(data) };
        let InodeType {
            bits,
            operations,
            rest,
            ..
        } = contents.inode_type;
        set!(inode, i_generation = contents.generation);
        set!(inode, i_mode = bits as u16);
        set!(inode, i_op = operations);
        match rest {
            Rest::File(file, mapping) => {
                set!(inode, __bindgen_anon_3.i_fop = file);
                set!(inode, i_data.a_ops = mapping);
                // SAFETY: Nobody else can use the inode.
                unsafe { bindings::shim_mapping_init_cache(inode.raw_mapping()) };
            }
            Rest::Directory(file) => set!(inode, __bindgen_anon_3.i_fop = file),
            Rest::Symlink(target) => {
                set!(inode, __bindgen_anon_5.i_link = ManuallyDrop::new(target).0)
            }
            // SAFETY: Nobody else can use the inode, and its type is a special one.
            Rest::Special(device) => unsafe {
                bindings::init_special_inode(inode.raw(), bits as u16, device.0)
            },
        }
        inode.set_attributes(&contents.attributes);
        if !contents.has_acls {
            // SAFETY: Nobody else can use the inode.
            unsafe { bindings::shim_cache_no_acl(inode.raw()) };
        }
    }
}

impl<F: FileSystem> SuperBlock<F> {
    /// Finds inode `ino` in the cache, or else makes it of what `load` gives.
    pub fn inode(
        &self,
        ino: u64,
        load: impl FnOnce() -> Outcome<F, F::InodeData>,
        describe: impl FnOnce(&F::InodeData) -> Contents<F>,
    ) -> Outcome<F, InodeRef<'_, F>> {
        // SAFETY: The superblock is live, and an inode comes with a reference.
        let raw = NonNull::new(unsafe { bindings::iget_locked(self.raw(), ino) }).ok_or(ENOMEM)?;
        // SAFETY: The reference keeps it live.
        if unsafe { bindings::shim_inode_is_new(raw.as_ptr()) } {
            // SAFETY: It is new, and this gives up the reference.
            let data = load().inspect_err(|_| unsafe { bindings::iget_failed(raw.as_ptr()) })?;
            let contents = describe(&data);
            // SAFETY: It is new, so it has no data, and others wait until it is unlocked.
            unsafe {
                Object::from_raw(raw.as_ptr()).fill(data, contents);
                bindings::unlock_new_inode(raw.as_ptr());
            }
        }
        // SAFETY: An inode that is hashed and unlocked has its data.
        Ok(unsafe { InodeRef::adopt(raw) })
    }
}

/// An inode that is being made, and has neither number nor data yet.
///
/// # Invariants
///
/// It owns the only reference to an object with no data, in `dir`'s superblock.
pub struct NewInode<'a, F: FileSystem> {
    raw: NonNull<bindings::inode>,
    pub(super) dir: &'a Inode<F>,
}

impl<'a, F: FileSystem> NewInode<'a, F> {
    /// Begins an inode, with the owner, group and mode that the caller's new one in `dir` gets.
    pub fn new(idmap: &Idmap, dir: &'a Inode<F>, mode: u16) -> Result<Self> {
        // SAFETY: The superblock is live, and an inode comes with a reference.
        let raw = NonNull::new(unsafe { bindings::new_inode(dir.sb().raw()) }).ok_or(ENOMEM)?;
        // SAFETY: All are live, and nobody else can use this inode.
        unsafe { bindings::inode_init_owner(idmap.raw(), raw.as_ptr(), dir.raw(), mode) };
        Ok(Self { raw, dir })
    }

    pub(super) fn raw(&self) -> *mut bindings::inode {
        self.raw.as_ptr()
    }

    /// Its mode.
    pub fn mode(&self) -> u16 {
        get!(self, i_mode)
    }

    /// Its owner and its group.
    pub fn ids(&self) -> (u32, u32) {
        (get!(self, i_uid.val), get!(self, i_gid.val))
    }

    /// Completes it and puts it in the cache, and then has `publish` make it count.
    ///
    /// On failure the data goes to [`super::SuperOperations::delete_inode`].
    #[inline]
    pub fn insert(
        self,
        ino: u64,
        data: F::InodeData,
        contents: Contents<F>,
        publish: impl FnOnce(&Inode<F>) -> Outcome<F>,
    ) -> Outcome<F, Created<'a, F>> {
        set!(self, i_ino = ino);
        let raw = ManuallyDrop::new(self).raw;
        // SAFETY: By the invariant, it has no data and is ours alone.
        let inode = unsafe {
            Object::from_raw(raw.as_ptr()).fill(data, contents);
            InodeRef::<F>::adopt(raw)
        };
        // SAFETY: It has a number, and is not hashed yet.
        crate::error::check(unsafe { bindings::insert_inode_locked(inode.raw()) })
            .inspect_err(|_| inode.set_link_count(0))?;
        if let Err(error) = publish(&inode) {
            inode.set_link_count(0);
            // SAFETY: It is new, and this gives up the reference.
            unsafe { bindings::discard_new_inode(ManuallyDrop::new(inode).raw()) };
            return Err(error);
        }
        Ok(Created(inode))
    }
}

impl<F: FileSystem> Drop for NewInode<'_, F> {
    fn drop(&mut self) {
        // SAFETY: The reference is ours.
        unsafe { bindings::iput(self.raw()) };
    }
}

/// An inode that has just been made. Others can use it once this is returned or dropped.
///
/// # Invariants
///
/// It is hashed and still locked as new, so it has no dentry.
pub struct Created<'a, F: FileSystem>(InodeRef<'a, F>);

impl<F: FileSystem> Created<'_, F> {
    /// Gives the VFS the reference, and the duty to unlock, if the inode is what `dir` asked for.
    pub(super) fn into_raw_in(self, dir: &Inode<F>, mode: u16) -> Result<*mut bindings::inode> {
        self.0
            .check_fits(dir.sb(), Some(u32::from(mode) & bindings::S_IFMT))?;
        Ok(ManuallyDrop::new(self).raw())
    }
}

impl<F: FileSystem> Deref for Created<'_, F> {
    type Target = Inode<F>;

    fn deref(&self) -> &Inode<F> {
        &self.0
    }
}

impl<F: FileSystem> Drop for Created<'_, F> {
    fn drop(&mut self) {
        // SAFETY: By the invariant, it is ours to unlock.
        unsafe { bindings::unlock_new_inode(self.raw()) };
    }
}
