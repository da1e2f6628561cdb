// SPDX-License-Identifier: GPL-2.0

//! Inodes: their memory and their references.
//!
//! Each is an [`Object`]. One that has the file system's data is an [`Inode`], and only such a one
//! gets a dentry or reaches the file system. The others are being made, have failed to load, or
//! are a file's [`super::DaxTwin`].

use super::{FileSystem, SuperBlock, Type};
use crate::bindings;
use core::{
    cell::UnsafeCell,
    marker::PhantomData,
    mem::ManuallyDrop,
    ops::Deref,
    ptr::{self, NonNull},
    sync::atomic::{
        AtomicBool, AtomicPtr,
        Ordering::{Acquire, Relaxed, Release},
    },
};
use kernel::{prelude::*, types::Opaque};

/// What the slab of inodes holds.
///
/// # Invariants
///
/// `data` changes only while one thread has the object to itself: before it is published, and at
/// its eviction. `backlink` is null, or lies within the data and leads here. `twin` is null,
/// or a reference that this owns to an object whose `i_private` leads here.
#[repr(C)]
pub(super) struct Object<F: FileSystem> {
    raw: Opaque<bindings::inode>,
    pub(super) twin: AtomicPtr<bindings::inode>,
    /// Whether writeback of its page cache has failed.
    pub(super) write_failed: AtomicBool,
    backlink: AtomicPtr<Backlink<F>>,
    data: UnsafeCell<Option<F::InodeData>>,
}

impl<F: FileSystem> Object<F> {
    /// # Safety
    ///
    /// `raw` must be an inode of one of `F`'s superblocks, and be live throughout `'a`.
    #[inline]
    pub(super) unsafe fn from_raw<'a>(raw: *const bindings::inode) -> &'a Self {
        // SAFETY: `allocate` made it, and an object starts with its C part.
        unsafe { &*raw.cast() }
    }

    #[inline]
    pub(super) fn raw(&self) -> *mut bindings::inode {
        self.raw.get()
    }

    pub(super) fn as_inode(&self) -> Option<&Inode<F>> {
        // SAFETY: By the invariant, no other thread is changing the data, and `take_data` waits
        // until it is not borrowed.
        unsafe {
            (*self.data.get())
                .is_some()
                .then(|| Inode::from_raw(self.raw()))
        }
    }

    /// # Safety
    ///
    /// It must have no data yet, and no other thread may be using it.
    #[inline]
    pub(super) unsafe fn set_data(&self, data: F::InodeData) -> &Inode<F> {
        // SAFETY: As the caller promises.
        let data = &*unsafe { (*self.data.get()).insert(data) };
        let within = ptr::from_ref(data).addr()..ptr::from_ref(data).addr() + size_of_val(data);
        // One that lay elsewhere could outlive the inode.
        if let Some(link) =
            F::backlink(data).filter(|&it| within.contains(&ptr::from_ref(it).addr()))
        {
            link.0.store(self.raw(), Release);
            self.backlink.store(ptr::from_ref(link).cast_mut(), Relaxed);
        }
        // SAFETY: It now has its data.
        unsafe { Inode::from_raw(self.raw()) }
    }

    /// Drops the page cache, which waits for its I/O, and the twin, and then takes the data.
    ///
    /// # Safety
    ///
    /// It must be being evicted, and no [`Inode`] of it may be borrowed.
    pub(super) unsafe fn take_data(&self) -> Option<F::InodeData> {
        // SAFETY: By the invariant, each pointer is null or live. The page cache's callbacks reach
        // the data only while they have a folio locked, and truncation waits for those.
        unsafe {
            bindings::truncate_inode_pages_final(&raw mut (*self.raw()).i_data);
            let twin = self.twin.swap(ptr::null_mut(), Acquire);
            if !twin.is_null() {
                // Writeback may keep the twin for a moment, but it must not keep any PM.
                bindings::dax_break_layout_final(twin);
                bindings::iput(twin);
            }
            if let Some(link) = self.backlink.swap(ptr::null_mut(), Relaxed).as_ref() {
                link.0.store(ptr::null_mut(), Relaxed);
            }
            (*self.data.get()).take()
        }
    }

    /// # Safety
    ///
    /// Only the VFS may call it, for one of `F`'s superblocks.
    pub(super) unsafe extern "C" fn allocate(
        sb: *mut bindings::super_block,
    ) -> *mut bindings::inode {
        // SAFETY: The superblock counts in its type, which so has its slab. The object is ours.
        unsafe {
            let this = bindings::shim_alloc_inode_sb(sb, Type::of(sb).slab()).cast::<Self>();
            if !this.is_null() {
                (&raw mut (*this).twin).write(AtomicPtr::default());
                (&raw mut (*this).write_failed).write(AtomicBool::new(false));
                (&raw mut (*this).backlink).write(AtomicPtr::default());
                (&raw mut (*this).data).write(UnsafeCell::new(None));
            }
            this.cast()
        }
    }

    /// # Safety
    ///
    /// Only the VFS may call it, for an object that not even an RCU path walk can see.
    pub(super) unsafe extern "C" fn free(raw: *mut bindings::inode) {
        // SAFETY: Eviction has taken any data. A link's target is null or its own, from `kmalloc`,
        // and `kfree` takes any slab's objects.
        unsafe {
            if u32::from((*raw).i_mode) & bindings::S_IFMT == bindings::S_IFLNK {
                bindings::kfree((*raw).__bindgen_anon_5.i_link.cast());
            }
            bindings::kfree(raw.cast());
        }
    }
}

/// One of `F`'s inodes.
///
/// # Invariants
///
/// The object has its data, and its superblock is mounted. It may be being evicted, so a borrow
/// gives no right to take a reference.
#[repr(transparent)]
pub struct Inode<F: FileSystem>(pub(super) Object<F>);

// SAFETY: The kernel shares inodes between threads under its own locks, and the data is `Sync`.
unsafe impl<F: FileSystem> Sync for Inode<F> {}

impl<F: FileSystem> Inode<F> {
    /// # Safety
    ///
    /// `raw` must be one of `F`'s inodes, and have its data throughout `'a`.
    #[inline]
    pub(super) unsafe fn from_raw<'a>(raw: *const bindings::inode) -> &'a Self {
        // SAFETY: The wrapper is transparent, and the caller vouches for the object.
        unsafe { &*raw.cast() }
    }

    /// # Safety
    ///
    /// `dentry` must be a positive one of `F`'s, and be held throughout `'a`.
    #[inline]
    pub(super) unsafe fn of_dentry<'a>(dentry: *const bindings::dentry) -> &'a Self {
        // SAFETY: A dentry that is held keeps its inode, and only an inode with data gets one.
        unsafe { Self::from_raw((*dentry).d_inode) }
    }

    #[inline]
    pub(super) fn raw(&self) -> *mut bindings::inode {
        self.0.raw()
    }

    #[inline]
    pub(super) fn raw_mapping(&self) -> *mut bindings::address_space {
        // SAFETY: It lies within the inode.
        unsafe { &raw mut (*self.raw()).i_data }
    }

    /// The file system's part of it.
    #[inline]
    pub fn data(&self) -> &F::InodeData {
        // SAFETY: By the invariants it is there, and does not change while this is borrowed.
        unsafe { (*self.0.data.get()).as_ref().unwrap_unchecked() }
    }

    /// Its superblock.
    #[inline]
    pub fn sb(&self) -> &SuperBlock<F> {
        // SAFETY: By the invariant, it is mounted.
        unsafe { SuperBlock::from_raw((*self.raw()).i_sb) }
    }

    /// Has [`super::SuperOperations::write_inode`] called before long, and keeps the inode in
    /// memory until then.
    pub fn mark_dirty(&self) {
        let flag = bindings::inode_state_flags_enum_I_DIRTY_SYNC as c_int;
        // SAFETY: The inode is live. The function copes with one that is being evicted.
        unsafe { bindings::__mark_inode_dirty(self.raw(), flag) };
    }

    /// Has the next `fsync` of each open file report `error`.
    pub fn set_error(&self, error: Error) {
        // SAFETY: The mapping is live.
        unsafe { bindings::shim_mapping_set_error(self.raw_mapping(), error.to_errno()) };
    }
}

/// A field of an inode's data that leads back to the inode. See [`FileSystem::backlink`].
///
/// # Invariants
///
/// It is null, or the inode within whose data it lies.
pub struct Backlink<F>(AtomicPtr<bindings::inode>, PhantomData<fn(F) -> F>);

impl<F> Default for Backlink<F> {
    fn default() -> Self {
        Self(AtomicPtr::default(), PhantomData)
    }
}

impl<F: FileSystem> Backlink<F> {
    /// The inode, while the data is in one.
    #[inline]
    pub fn get(&self) -> Option<&Inode<F>> {
        let raw = self.0.load(Acquire);
        // SAFETY: By the invariant this borrows from the inode's data, which so stays in place.
        (!raw.is_null()).then(|| unsafe { Inode::from_raw(raw) })
    }
}

/// A counted reference to an inode. It borrows the superblock, so it cannot outlive the mount.
pub struct InodeRef<'a, F: FileSystem>(NonNull<bindings::inode>, PhantomData<&'a SuperBlock<F>>);

impl<F: FileSystem> InodeRef<'_, F> {
    /// # Safety
    ///
    /// `raw` must be a reference, which the caller gives up, to one of `F`'s inodes that has its
    /// data. Its superblock must stay mounted for the result's lifetime.
    pub(super) unsafe fn adopt(raw: NonNull<bindings::inode>) -> Self {
        Self(raw, PhantomData)
    }

    /// Gives the reference to the VFS, if the inode belongs to `sb` and is of `file_type`.
    pub(super) fn into_raw_in(
        self,
        sb: &SuperBlock<F>,
        file_type: Option<u32>,
    ) -> Result<*mut bindings::inode> {
        self.check_fits(sb, file_type)?;
        Ok(ManuallyDrop::new(self).raw())
    }

    pub(super) fn check_fits(&self, sb: &SuperBlock<F>, file_type: Option<u32>) -> Result {
        let actual = u32::from(self.mode()) & bindings::S_IFMT;
        if !ptr::eq(self.sb(), sb) || file_type.is_some_and(|wanted| wanted != actual) {
            return Err(Error::from_errno(-(bindings::EUCLEAN as c_int)));
        }
        Ok(())
    }
}

impl<F: FileSystem> Deref for InodeRef<'_, F> {
    type Target = Inode<F>;

    #[inline]
    fn deref(&self) -> &Inode<F> {
        // SAFETY: The reference keeps it from being evicted.
        unsafe { Inode::from_raw(self.0.as_ptr()) }
    }
}

impl<F: FileSystem> Drop for InodeRef<'_, F> {
    fn drop(&mut self) {
        // SAFETY: The reference is ours.
        unsafe { bindings::iput(self.0.as_ptr()) };
    }
}
