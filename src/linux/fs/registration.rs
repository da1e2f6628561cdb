// SPDX-License-Identifier: GPL-2.0

//! File system types.

use super::{context, inode, MountOperations};
use crate::{bindings, error::check, rundown::Rundown, sysfs::Directory};
use core::{
    ptr::{self, NonNull},
    sync::atomic::{AtomicBool, AtomicPtr, Ordering::Relaxed},
};
use kernel::{prelude::*, types::Opaque};

/// The memory of a file system type. It must be a static, because lockdep's keys lie in it.
///
/// # Invariants
///
/// While `superblocks` can be entered or has users, `slab`, `sysfs` and `work_queue` are those of
/// the type's one [`Registration`].
#[repr(C)]
pub struct Type {
    raw: Opaque<bindings::file_system_type>,
    is_taken: AtomicBool,
    slab: AtomicPtr<bindings::kmem_cache>,
    sysfs: AtomicPtr<bindings::kobject>,
    work_queue: AtomicPtr<bindings::workqueue_struct>,
    pub(super) superblocks: Rundown,
}

// SAFETY: The C part is filled by whoever takes the type, and then belongs to the VFS.
unsafe impl Sync for Type {}

impl Type {
    /// A type that can be registered once.
    #[allow(clippy::new_without_default)]
    pub const fn new() -> Self {
        Self {
            raw: Opaque::zeroed(),
            is_taken: AtomicBool::new(false),
            slab: AtomicPtr::new(ptr::null_mut()),
            sysfs: AtomicPtr::new(ptr::null_mut()),
            work_queue: AtomicPtr::new(ptr::null_mut()),
            superblocks: Rundown::new(),
        }
    }

    /// # Safety
    ///
    /// `sb` must be a live superblock of a type that [`Registration::new`] registered.
    pub(super) unsafe fn of(sb: *const bindings::super_block) -> &'static Self {
        // SAFETY: Such a type is static, and starts with its C part.
        unsafe { &*(*sb).s_type.cast() }
    }

    pub(super) fn slab(&self) -> *mut bindings::kmem_cache {
        self.slab.load(Relaxed)
    }

    pub(super) fn sysfs(&self) -> *mut bindings::kobject {
        self.sysfs.load(Relaxed)
    }

    pub(super) fn work_queue(&self) -> *mut bindings::workqueue_struct {
        self.work_queue.load(Relaxed)
    }
}

/// Keeps a file system type registered, with its directory in `/sys/fs`.
///
/// Dropping it waits until nothing is mounted, as is so when the module unloads.
pub struct Registration {
    fs_type: &'static Type,
    _work_queue: WorkQueue,
    _slab: Slab,
    _sysfs: Directory,
}

impl Registration {
    /// Registers `F`, which lives on block devices and has id-mapped mounts and multigrain times.
    pub fn new<F: MountOperations>(
        fs_type: &'static Type,
        module: &'static ThisModule,
    ) -> Result<Self> {
        if fs_type.is_taken.swap(true, Relaxed) {
            return Err(EBUSY);
        }
        let (slab, sysfs) = (Slab::new::<F>()?, Directory::in_fs(F::NAME)?);
        fs_type.slab.store(slab.0.as_ptr(), Relaxed);
        fs_type.sysfs.store(sysfs.raw(), Relaxed);
        let work_queue = WorkQueue::new(F::NAME)?;
        fs_type.work_queue.store(work_queue.0.as_ptr(), Relaxed);
        let flags = bindings::FS_REQUIRES_DEV | bindings::FS_ALLOW_IDMAP | bindings::FS_MGTIME;
        let raw = fs_type.raw.get();
        // SAFETY: The type has never been registered, so it is ours to fill, and it is static.
        check(unsafe {
            (*raw).name = F::NAME.as_char_ptr();
            (*raw).fs_flags = flags as c_int;
            (*raw).init_fs_context = Some(context::init::<F>);
            (*raw).kill_sb = Some(context::kill::<F>);
            (*raw).owner = module.as_ptr().cast();
            bindings::register_filesystem(raw)
        })?;
        Ok(Self {
            fs_type,
            _work_queue: work_queue,
            _slab: slab,
            _sysfs: sysfs,
        })
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: It is registered.
        unsafe { bindings::unregister_filesystem(self.fs_type.raw.get()) };
        self.fs_type.superblocks.close();
    }
}

/// Owns a type's work queue.
struct WorkQueue(NonNull<bindings::workqueue_struct>);

// SAFETY: Any thread may destroy a work queue.
unsafe impl Send for WorkQueue {}
// SAFETY: A shared reference to it can do nothing.
unsafe impl Sync for WorkQueue {}

impl WorkQueue {
    fn new(name: &CStr) -> Result<Self> {
        // SAFETY: The name is a string, and is copied.
        let queue = unsafe { bindings::shim_alloc_workqueue(name.as_char_ptr()) };
        NonNull::new(queue).map(Self).ok_or(ENOMEM)
    }
}

impl Drop for WorkQueue {
    fn drop(&mut self) {
        // SAFETY: Work that is yet to run holds a mount, and nothing is mounted. This waits for
        // any that is running.
        unsafe { bindings::destroy_workqueue(self.0.as_ptr()) };
    }
}

/// Owns the slab of a type's inodes.
struct Slab(NonNull<bindings::kmem_cache>);

// SAFETY: Any thread may destroy a slab.
unsafe impl Send for Slab {}
// SAFETY: A shared reference to it can do nothing.
unsafe impl Sync for Slab {}

impl Slab {
    fn new<F: MountOperations>() -> Result<Self> {
        /// # Safety
        ///
        /// Only the slab may call it, for a new object.
        unsafe extern "C" fn construct(object: *mut c_void) {
            // SAFETY: The object starts with room for an inode.
            unsafe { bindings::inode_init_once(object.cast()) };
        }
        let size = size_of::<inode::Object<F>>().try_into()?;
        let align = align_of::<inode::Object<F>>().try_into()?;
        // SAFETY: The name is a string, and the constructor suits objects of this size.
        let slab = unsafe {
            bindings::shim_inode_cache_create(F::NAME.as_char_ptr(), size, align, Some(construct))
        };
        NonNull::new(slab).map(Self).ok_or(ENOMEM)
    }
}

impl Drop for Slab {
    fn drop(&mut self) {
        // SAFETY: Nothing is mounted, and the barrier waits for the last inode to be freed.
        unsafe {
            bindings::rcu_barrier();
            bindings::kmem_cache_destroy(self.0.as_ptr());
        }
    }
}
