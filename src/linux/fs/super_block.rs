// SPDX-License-Identifier: GPL-2.0

//! Superblocks.

use super::{
    export, super_ops, weak::Anchor, xattr, FileSystem, MountOperations, Type, WeakSuperBlock,
};
use crate::{
    bindings,
    block::{BlockDevice, DeviceNumber, OpenDevice},
    error::check,
    memory::{try_place, Box},
    rundown::Rundown,
    sysfs::Directory,
    time::{Time, SECOND},
    BLOCK_BYTES,
};
use core::{
    cell::UnsafeCell,
    marker::PhantomData,
    ops::Deref,
    sync::atomic::{
        AtomicBool,
        Ordering::{Acquire, Release},
    },
};
use kernel::{prelude::*, sync::Arc, types::Opaque};

/// Marks a superblock that may not have its data yet.
pub enum New {}

/// Marks a superblock that has its data.
pub enum Mounted {}

/// One of `F`'s superblocks.
///
/// # Invariants
///
/// Its device is open, and `s_fs_info` points to a `Private<F>`, which has data if `S` is
/// [`Mounted`].
#[repr(transparent)]
pub struct SuperBlock<F, S = Mounted>(Opaque<bindings::super_block>, PhantomData<fn(F, S) -> F>);

// SAFETY: The kernel shares superblocks between threads under its own locks, and the data is `Sync`.
unsafe impl<F: FileSystem, S> Sync for SuperBlock<F, S> {}

/// What `s_fs_info` points to. It counts among its type's superblocks.
pub(super) struct Private<F: FileSystem> {
    /// Set once, before the anchor says that it is mounted.
    data: UnsafeCell<Option<Pin<KBox<F::Data>>>>,
    pub(super) anchor: Arc<Anchor>,
}

impl<F: FileSystem> Private<F> {
    pub(super) fn has_data(&self) -> bool {
        self.anchor.is_mounted.load(Acquire)
    }
}

/// What a new superblock needs of its file system. All have POSIX ACLs and times in nanoseconds.
pub struct Opened<F: FileSystem> {
    /// Its data.
    pub data: Pin<KBox<F::Data>>,
    /// The number that tells this file system from others.
    pub magic: usize,
    /// The volume's UUID.
    pub uuid: [u8; 16],
    /// The size of the largest file.
    pub max_file_size: u64,
    /// The most names that a file can have.
    pub max_links: u32,
}

impl<F: FileSystem, S> SuperBlock<F, S> {
    /// # Safety
    ///
    /// `raw` must keep this type's invariants throughout `'a`.
    #[inline]
    pub(super) unsafe fn from_raw<'a>(raw: *const bindings::super_block) -> &'a Self {
        // SAFETY: The wrapper is transparent, and the caller vouches for the structure.
        unsafe { &*raw.cast() }
    }

    #[inline]
    pub(super) fn raw(&self) -> *mut bindings::super_block {
        self.0.get()
    }

    #[inline]
    fn private(&self) -> &Private<F> {
        // SAFETY: By the invariant.
        unsafe { &*(*self.raw()).s_fs_info.cast() }
    }

    /// The name of its device.
    pub fn name(&self) -> &CStr {
        // SAFETY: `s_id` is terminated, and is set before the file system sees the superblock.
        unsafe { CStr::from_char_ptr((&raw const (*self.raw()).s_id).cast()) }
    }

    /// The device that was named to mount it.
    pub fn device(&self) -> &BlockDevice {
        // SAFETY: By the invariant, it is open.
        unsafe { BlockDevice::from_raw(get!(self, s_bdev)) }
    }

    #[inline]
    pub(super) fn has_flag(&self, flag: usize) -> bool {
        get!(self, s_flags) & flag != 0
    }

    /// Whether it is mounted read-only.
    pub fn is_read_only(&self) -> bool {
        self.has_flag(bindings::SB_RDONLY)
    }

    /// A reference that may outlive it.
    pub fn weak(&self) -> WeakSuperBlock<F> {
        WeakSuperBlock(self.private().anchor.clone(), PhantomData)
    }

    /// Opens a further device, which the caller must be allowed to name.
    pub fn open_device_by_path(&self, path: &CStr) -> Result<Arc<OpenDevice>> {
        // SAFETY: `path` is a string, and the device is opened for this superblock, which is in use.
        unsafe {
            let opened = bindings::shim_bdev_open_by_path(path.as_char_ptr(), self.raw());
            OpenDevice::adopt(opened, self.private().anchor.clone())
        }
    }

    /// Opens a further device, with no check of the caller's rights.
    pub fn open_device(&self, number: DeviceNumber) -> Result<Arc<OpenDevice>> {
        // SAFETY: The device is opened for this superblock, which is in use.
        unsafe {
            let opened = bindings::shim_bdev_open_by_dev(number.0, self.raw());
            OpenDevice::adopt(opened, self.private().anchor.clone())
        }
    }

    /// Makes its directory, `/sys/fs/TYPE/DEVICE`.
    pub fn new_sysfs_directory(&self) -> Result<Directory> {
        // SAFETY: The superblock counts in its type, which so has its directory.
        unsafe { Directory::new(Type::of(self.raw()).sysfs(), self.name()) }
    }
}

impl<F: MountOperations> SuperBlock<F, New> {
    /// Gives a superblock its [`Private`].
    ///
    /// # Safety
    ///
    /// `raw` must be a new superblock of `F`'s, with its device open, that is being filled
    /// throughout `'a`.
    pub(super) unsafe fn begin<'a>(raw: *mut bindings::super_block) -> Result<&'a Self> {
        let anchor = Anchor {
            sb: raw,
            is_mounted: AtomicBool::new(false),
            users: Rundown::new(),
            devices: Rundown::new(),
        };
        let private = Private::<F> {
            data: UnsafeCell::new(None),
            anchor: Arc::new(anchor, GFP_KERNEL)?,
        };
        let private = Box::write(try_place()?, private);
        // SAFETY: As the caller promises. Setting `s_fs_info` establishes the invariant.
        unsafe {
            if !Type::of(raw).superblocks.try_enter() {
                return Err(ENODEV);
            }
            (*raw).s_fs_info = Box::into_raw(private).cast();
            Ok(Self::from_raw(raw))
        }
    }

    /// Gives it its data, its limits and its operations.
    ///
    /// # Safety
    ///
    /// Only the thread that is filling the superblock may call it, and only once.
    pub(super) unsafe fn complete(&self, opened: Opened<F>) -> &SuperBlock<F> {
        // SAFETY: Nobody reads the data before the anchor says that it is mounted.
        unsafe { *self.private().data.get() = Some(opened.data) };
        let max_file_size = opened.max_file_size.min(i64::MAX as u64);
        let flags = bindings::SB_POSIXACL | bindings::SB_NOSEC;
        set!(self, s_magic = opened.magic);
        set!(self, s_blocksize = BLOCK_BYTES);
        set!(self, s_blocksize_bits = BLOCK_BYTES.ilog2() as u8);
        set!(self, s_maxbytes = max_file_size as i64);
        set!(self, s_max_links = opened.max_links);
        set!(self, s_time_gran = 1);
        set!(self, s_time_min = Time::MIN / SECOND);
        set!(self, s_time_max = Time::MAX / SECOND);
        set!(self, s_flags = get!(self, s_flags) | flags);
        set!(
            self,
            s_iflags = get!(self, s_iflags) | bindings::SB_I_CGROUPWB as usize
        );
        set!(self, s_op = super_ops::Table::<F>::SUPER);
        set!(self, s_export_op = export::Table::<F>::EXPORT);
        set!(self, s_xattr = xattr::Table::<F>::HANDLERS.as_ptr().cast());
        // SAFETY: Nobody else can use the superblock, and the array has the size of a UUID.
        unsafe { bindings::shim_super_set_identity(self.raw(), opened.uuid.as_ptr()) };
        self.private().anchor.is_mounted.store(true, Release);
        // SAFETY: It now has its data.
        unsafe { SuperBlock::from_raw(self.raw()) }
    }
}

impl<F: FileSystem> SuperBlock<F> {
    /// The file system's part of it.
    #[inline]
    pub fn data(&self) -> &F::Data {
        // SAFETY: By the invariant it has been set, and it never changes again.
        unsafe { (*self.private().data.get()).as_deref().unwrap_unchecked() }
    }

    /// Runs `work`, which serves a store through a mapping, while the file system is not frozen.
    pub fn unfrozen_for_fault<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: The superblock is live, and this thread ends what it starts.
        unsafe { bindings::shim_sb_start_pagefault(self.raw()) };
        let outcome = work();
        // SAFETY: As above.
        unsafe { bindings::shim_sb_end_pagefault(self.raw()) };
        outcome
    }

    /// Writes back everything, and runs `work` with the file system frozen if it can be.
    pub fn frozen(&self, work: impl FnOnce()) {
        // SAFETY: The device is open.
        let frozen = unsafe { bindings::bdev_freeze(self.device().raw()) } == 0;
        work();
        if frozen {
            // SAFETY: This froze it.
            unsafe { bindings::bdev_thaw(self.device().raw()) };
        }
    }
}

/// A superblock whose `s_umount` the callback in progress holds.
pub struct LockedSuperBlock<'a, F>(&'a SuperBlock<F>, kernel::types::NotThreadSafe);

impl<F: FileSystem> LockedSuperBlock<'_, F> {
    /// # Safety
    ///
    /// `raw` must be a mounted superblock of `F`'s, whose `s_umount` is held while the result lives.
    pub(super) unsafe fn new(raw: *mut bindings::super_block) -> Self {
        // SAFETY: As the caller promises.
        Self(unsafe { SuperBlock::from_raw(raw) }, PhantomData)
    }

    /// Writes back everything.
    pub fn sync(&self) -> Result {
        // SAFETY: The superblock is live, and its `s_umount` is held.
        check(unsafe { bindings::sync_filesystem(self.raw()) })
    }
}

impl<F> Deref for LockedSuperBlock<'_, F> {
    type Target = SuperBlock<F>;

    fn deref(&self) -> &SuperBlock<F> {
        self.0
    }
}
