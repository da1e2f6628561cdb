// SPDX-License-Identifier: GPL-2.0

//! Inodes: their memory, their references and their life cycle.

use super::{
    bindings,
    callback::Table,
    errno::{check, Result, ENOMEM},
    mapping::Mapping,
    super_block::SuperBlock,
};
use crate::platform::{Kernel, Mount};
use core::{
    cell::UnsafeCell,
    ops::Deref,
    ptr::{self, NonNull},
    sync::atomic::{
        AtomicBool, AtomicPtr,
        Ordering::{Acquire, Relaxed, Release},
    },
};
use kernel::{ffi::c_void, types::Opaque};
use tpfs_engine::format::Ino;

type Body = tpfs_engine::Inode<Kernel>;

/// The slab of [`Inode`]s. It is set while the file system type is registered.
static SLAB: AtomicPtr<bindings::kmem_cache> = AtomicPtr::new(ptr::null_mut());

/// A VFS inode, and ours behind it.
///
/// # Invariants
///
/// `body` changes only through a [`NewInode`], and when the inode is destroyed.
#[repr(C)]
pub(crate) struct Inode(
    Opaque<bindings::inode>,
    UnsafeCell<Option<Body>>,
    AtomicBool,
);

wrapper!(@impls Inode(inode));

/// The operations of one type of inode.
pub(crate) struct Operations {
    pub(crate) inode: &'static Table<bindings::inode_operations>,
    pub(crate) file: Option<&'static Table<bindings::file_operations>>,
    pub(crate) mapping: Option<&'static Table<bindings::address_space_operations>>,
}

impl Inode {
    /// The engine's inode. A hidden inode has none, nor has one that failed to load.
    #[inline]
    pub(crate) fn try_body(&self) -> Option<&Body> {
        // SAFETY: By the invariant, nobody changes it while it can be borrowed.
        unsafe { (*self.1.get()).as_ref() }
    }

    #[inline]
    pub(crate) fn body(&self) -> Result<&Body> {
        self.try_body().ok_or(super::errno::EIO)
    }

    #[inline]
    pub(crate) fn sb(&self) -> &SuperBlock {
        // SAFETY: A superblock outlives its inodes.
        unsafe { SuperBlock::from_raw(get!(self, i_sb)) }
    }

    #[inline]
    pub(crate) fn mount(&self) -> &Mount {
        // SAFETY: Inodes are made only once the superblock has its mount, which it keeps until
        // they are all gone.
        unsafe { &*get!(self.sb(), s_fs_info).cast() }
    }

    #[inline]
    pub(crate) fn mapping(&self) -> &Mapping {
        // SAFETY: It lies within the inode.
        unsafe { Mapping::from_raw(&raw const (*self.raw()).i_data) }
    }

    pub(crate) fn is_hashed(&self) -> bool {
        !get!(self, i_hash.pprev).is_null()
    }

    /// Has writeback call `write_inode` before long, and keeps the inode in memory until then.
    pub(crate) fn mark_dirty(&self) {
        // SAFETY: The inode is live.
        unsafe {
            bindings::__mark_inode_dirty(
                self.raw(),
                bindings::inode_state_flags_enum_I_DIRTY_SYNC as i32,
            )
        };
    }

    /// Runs `work` with `i_rwsem` held exclusively.
    #[inline]
    pub(crate) fn locked<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: The inode is live, and this thread unlocks what it locks.
        unsafe { bindings::down_write(&raw mut (*self.raw()).i_rwsem) };
        let outcome = work();
        // SAFETY: As above.
        unsafe { bindings::up_write(&raw mut (*self.raw()).i_rwsem) };
        outcome
    }

    /// Takes a further reference. The caller's own comes from a dentry or a file.
    pub(crate) fn share(&self) -> InodeRef {
        // SAFETY: The inode is referenced.
        unsafe { bindings::ihold(self.raw()) };
        InodeRef(NonNull::from(self))
    }

    /// For `evict_inode`: drops what the mapping holds, runs `finish`, and clears the inode.
    pub(crate) fn evict(&self, finish: impl FnOnce()) {
        // SAFETY: The inode is being evicted, so nothing else uses it or its mapping.
        unsafe {
            bindings::dax_break_layout_final(self.raw());
            bindings::truncate_inode_pages_final(self.mapping().raw());
            finish();
            bindings::clear_inode(self.raw());
        }
    }

    /// Makes the hidden inode whose mapping caches this file's disk data.
    pub(crate) fn new_hidden(
        &self,
        operations: &'static Table<bindings::address_space_operations>,
    ) -> Result<InodeRef> {
        let hidden = NewInode::unhashed(self.sb())?.0;
        set!(hidden, i_mode = bindings::S_IFREG as u16);
        set!(hidden, i_ino = get!(self, i_ino));
        set!(hidden, i_private = self.raw().cast::<c_void>());
        set!(hidden, i_data.a_ops = &raw const operations.0);
        // SAFETY: Nobody else has the inode yet. Only a hashed inode is ever written back.
        unsafe {
            bindings::tpfs_mapping_init_cache(hidden.mapping().raw());
            bindings::tpfs_inode_fake_hash(hidden.raw());
        }
        Ok(hidden)
    }

    /// The file that a hidden inode caches.
    ///
    /// # Safety
    ///
    /// One of this inode's folios must be locked for as long as the result is used. The file
    /// empties its hidden inode before it goes.
    pub(crate) unsafe fn cached_file(&self) -> &Inode {
        // SAFETY: As the caller promises.
        unsafe { Self::from_raw(get!(self, i_private).cast()) }
    }

    /// Drops every folio of a hidden inode, waiting for their I/O.
    pub(crate) fn empty(&self) {
        // SAFETY: The mapping is live, and its folios are never mapped.
        unsafe { bindings::truncate_inode_pages(self.mapping().raw(), 0) };
    }

    /// Whether writeback of a hidden inode has failed.
    pub(crate) fn write_failed(&self) -> bool {
        self.2.load(Acquire)
    }

    pub(crate) fn set_write_failed(&self, failed: bool) {
        self.2.store(failed, Release);
    }
}

/// A counted reference to an inode.
pub(crate) struct InodeRef(NonNull<Inode>);

// SAFETY: Any thread may use an inode, and put a reference to it.
unsafe impl Send for InodeRef {}
// SAFETY: As above.
unsafe impl Sync for InodeRef {}

impl InodeRef {
    /// Gives the reference to a C function.
    pub(super) fn into_raw(self) -> *mut bindings::inode {
        core::mem::ManuallyDrop::new(self).raw()
    }

    /// Finds inode `ino` in the cache, or else has `load` fill a new one.
    pub(crate) fn get(
        sb: &SuperBlock,
        ino: Ino,
        load: impl FnOnce(&mut NewInode) -> Result,
    ) -> Result<Self> {
        // SAFETY: The superblock is live, and an inode comes with a reference.
        let found = unsafe { bindings::iget_locked(sb.raw(), ino) };
        let found = Self(NonNull::new(found.cast()).ok_or(ENOMEM)?);
        // SAFETY: The reference keeps it live.
        if !unsafe { bindings::tpfs_inode_is_new(found.raw()) } {
            return Ok(found);
        }
        let mut new = NewInode(found);
        if let Err(errno) = load(&mut new) {
            // SAFETY: It is new, and this gives up the reference.
            unsafe { bindings::iget_failed(new.0.into_raw()) };
            return Err(errno);
        }
        // SAFETY: It is new, and now complete.
        unsafe { bindings::unlock_new_inode(new.raw()) };
        Ok(new.0)
    }
}

impl Deref for InodeRef {
    type Target = Inode;

    #[inline]
    fn deref(&self) -> &Inode {
        // SAFETY: The reference keeps it live.
        unsafe { self.0.as_ref() }
    }
}

impl Drop for InodeRef {
    fn drop(&mut self) {
        // SAFETY: The reference is ours.
        unsafe { bindings::iput(self.raw()) };
    }
}

/// An inode that nobody else can use yet.
pub(crate) struct NewInode(InodeRef);

impl NewInode {
    /// An inode that has no number yet.
    pub(crate) fn unhashed(sb: &SuperBlock) -> Result<Self> {
        // SAFETY: The superblock is live, and an inode comes with a reference.
        let inode = NonNull::new(unsafe { bindings::new_inode(sb.raw()) }.cast());
        inode.map(|inode| Self(InodeRef(inode))).ok_or(ENOMEM)
    }

    /// Gives it its engine inode, and the number, generation and type that go with that.
    pub(crate) fn attach(&mut self, body: Body, operations: &Operations) {
        let identity = *body.identity();
        // SAFETY: Nobody else can use the inode, and `self` is borrowed exclusively.
        let body = unsafe { (*self.0 .1.get()).insert(body) };
        // SAFETY: The body lies within the inode.
        unsafe { body.cache().set_owner(&self.0) };

        let type_bits = (identity.kind as u16) << 12;
        set!(self, i_ino = identity.ino);
        set!(self, i_generation = identity.generation);
        set!(self, i_mode = type_bits);
        set!(self, i_op = &raw const operations.inode.0);
        if let Some(operations) = operations.mapping {
            set!(self, i_data.a_ops = &raw const operations.0);
            set!(self, i_flags = get!(self, i_flags) | bindings::S_DAX);
        }
        if let Some(operations) = operations.file {
            set!(self, __bindgen_anon_3.i_fop = &raw const operations.0);
        } else if let Some(target) = body.symlink_target() {
            // A zero follows the target, and it is freed only after an RCU grace period.
            set!(self, __bindgen_anon_5.i_link = target.as_ptr().cast_mut());
        } else {
            // SAFETY: Nobody else can use the inode.
            unsafe {
                bindings::init_special_inode(
                    self.raw(),
                    type_bits,
                    bindings::tpfs_new_decode_dev(identity.rdev),
                )
            };
        }
    }

    /// Puts an attached inode in the cache, and lets others use it once `publish` has succeeded.
    pub(crate) fn insert(self, publish: impl FnOnce(&Inode) -> Result) -> Result<InodeRef> {
        // SAFETY: It has a number, and is not hashed yet.
        check(unsafe { bindings::insert_inode_locked(self.raw()) })?;
        if let Err(errno) = publish(&self) {
            self.set_link_count(0);
            // SAFETY: It is new, and this gives up the reference.
            unsafe { bindings::discard_new_inode(self.0.into_raw()) };
            return Err(errno);
        }
        // SAFETY: It is new, and now complete.
        unsafe { bindings::unlock_new_inode(self.raw()) };
        Ok(self.0)
    }
}

impl Deref for NewInode {
    type Target = Inode;

    fn deref(&self) -> &Inode {
        &self.0
    }
}

/// Owns the slab of inodes.
pub(crate) struct Slab(());

impl Slab {
    pub(crate) fn new() -> Result<Self> {
        /// # Safety
        ///
        /// Only the slab may call it, for a new object.
        unsafe extern "C" fn construct(object: *mut c_void) {
            // SAFETY: The object starts with room for an inode.
            unsafe { bindings::inode_init_once(object.cast()) };
        }
        let (size, align) = (size_of::<Inode>() as u32, align_of::<Inode>() as u32);
        // SAFETY: The constructor suits objects of this size.
        let slab = unsafe { bindings::tpfs_inode_cache_create(size, align, Some(construct)) };
        SLAB.store(NonNull::new(slab).ok_or(ENOMEM)?.as_ptr(), Relaxed);
        Ok(Self(()))
    }
}

impl Drop for Slab {
    fn drop(&mut self) {
        // SAFETY: Nothing is mounted, and the barrier waits for the last `free`.
        unsafe {
            bindings::rcu_barrier();
            bindings::kmem_cache_destroy(SLAB.swap(ptr::null_mut(), Relaxed));
        }
    }
}

/// Adds the operations that allocate and free an [`Inode`] to a superblock's.
pub(crate) const fn with_allocation(
    others: bindings::super_operations,
) -> bindings::super_operations {
    /// # Safety
    ///
    /// Only the VFS may call it, for a superblock of ours.
    unsafe extern "C" fn allocate(sb: *mut bindings::super_block) -> *mut bindings::inode {
        // SAFETY: The slab exists while anything is mounted, and the object is then ours.
        unsafe {
            let inode = bindings::tpfs_alloc_inode_sb(sb, SLAB.load(Relaxed)).cast::<Inode>();
            if !inode.is_null() {
                (&raw mut (*inode).1).write(UnsafeCell::new(None));
                (&raw mut (*inode).2).write(AtomicBool::new(false));
            }
            inode.cast()
        }
    }

    /// # Safety
    ///
    /// Only the VFS may call it, for an inode that only RCU path walks can still see.
    unsafe extern "C" fn destroy(inode: *mut bindings::inode) {
        // SAFETY: As the caller promises. A walk reads nothing of the body but a link's target.
        let body = unsafe { &mut *(*inode.cast::<Inode>()).1.get() };
        body.take_if(|body| body.symlink_target().is_none());
    }

    /// # Safety
    ///
    /// Only the VFS may call it, for an inode that nobody can see.
    unsafe extern "C" fn free(inode: *mut bindings::inode) {
        // SAFETY: As the caller promises. It came from the slab.
        unsafe {
            *(*inode.cast::<Inode>()).1.get() = None;
            bindings::kmem_cache_free(SLAB.load(Relaxed), inode.cast());
        }
    }

    bindings::super_operations {
        alloc_inode: Some(allocate),
        destroy_inode: Some(destroy),
        free_inode: Some(free),
        ..others
    }
}
