// SPDX-License-Identifier: GPL-2.0

//! The second inode, and the second open file, of a file that is mapped directly.
//!
//! One `address_space` cannot hold both folios and DAX entries. The inode that programs see has the
//! page cache, and a direct mapping gets a file that differs from the program's only in leading to
//! the `address_space` of a DAX inode. That twin has no name, and goes when the file is evicted.
//! Ranges count file blocks.

use super::{
    empty, inode::Object, page_cache::byte_bounds, pins, DaxLayout, DaxOperations, File,
    FileSystem, Inode, SuperBlock,
};
use crate::{
    bindings,
    error::{check, check_pointer, to_status},
};
use core::{
    marker::PhantomData,
    ops::Range,
    ptr,
    sync::atomic::Ordering::{AcqRel, Acquire},
};
use kernel::prelude::*;

/// A file's direct mappings.
///
/// # Invariants
///
/// The object is a DAX inode with the table below, and its superblock is mounted.
#[repr(transparent)]
pub struct DaxTwin<F: FileSystem>(Object<F>);

impl<F: DaxLayout> Inode<F> {
    /// Its twin, if it has ever been mapped directly.
    #[inline]
    pub fn twin(&self) -> Option<&DaxTwin<F>> {
        // SAFETY: It is null, or an object that the inode keeps until its data is taken.
        unsafe { self.0.twin.load(Acquire).cast::<DaxTwin<F>>().as_ref() }
    }
}

impl<F: DaxOperations> Inode<F> {
    #[cold]
    fn add_twin(&self) -> Option<&DaxTwin<F>> {
        // SAFETY: The superblock is live. An inode comes with a reference, and is ours to set up
        // until this one takes that reference.
        unsafe {
            let new = ptr::NonNull::new(bindings::new_inode(self.sb().raw()))?.as_ptr();
            (*new).i_mode = bindings::S_IFREG as u16;
            (*new).i_flags |= bindings::S_DAX;
            (*new).i_ino = get!(self, i_ino);
            // The file system checks each fault against the real size.
            (*new).i_size = get!(self.sb(), s_maxbytes);
            (*new).i_private = self.raw().cast();
            (*new).i_data.a_ops = Table::<F>::MAPPING;
            bindings::shim_inode_init_twin(new, self.raw());
            let slot = &self.0.twin;
            if slot
                .compare_exchange(ptr::null_mut(), new, AcqRel, Acquire)
                .is_err()
            {
                bindings::iput(new);
            }
        }
        self.twin()
    }
}

/// Returns a reference to a file that is `file` but for its mapping.
pub(super) fn open<F: DaxOperations>(file: &File<F>) -> Result<*mut bindings::file> {
    let inode = file.inode();
    let twin = inode.twin().or_else(|| inode.add_twin()).ok_or(ENOMEM)?;
    // SAFETY: Both are live, and the new file keeps the old, which keeps the twin.
    check_pointer(unsafe {
        bindings::shim_file_open_twin(file.raw(), twin.0.raw(), Table::<F>::FILE)
    })
}

/// The program's file behind one that [`open`] has made, and the twin.
///
/// # Safety
///
/// `raw` must be such a file of `F`'s, and be live throughout `'a`.
pub(super) unsafe fn parts_of<'a, F: FileSystem>(
    raw: *mut bindings::file,
) -> (&'a File<F>, &'a DaxTwin<F>) {
    // SAFETY: It keeps both.
    unsafe {
        (
            File::from_raw(behind(raw)),
            &*(*(*raw).f_mapping).host.cast(),
        )
    }
}

/// # Safety
///
/// `raw` must be a live file that [`open`] has made.
unsafe fn behind(raw: *mut bindings::file) -> *mut bindings::file {
    // SAFETY: As the caller promises.
    unsafe { (*raw).private_data.cast() }
}

impl<F: DaxLayout> DaxTwin<F> {
    #[inline]
    fn mapping(&self) -> *mut bindings::address_space {
        // SAFETY: It lies within the object.
        unsafe { &raw mut (*self.0.raw()).i_data }
    }

    pub(super) fn beside_faults<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: The mapping is live, and this thread unlocks what it locks.
        unsafe { bindings::down_read(&raw mut (*self.mapping()).invalidate_lock) };
        let outcome = work();
        // SAFETY: As above.
        unsafe { bindings::up_read(&raw mut (*self.mapping()).invalidate_lock) };
        outcome
    }

    fn without_faults<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: The mapping is live, and this thread unlocks what it locks.
        unsafe { bindings::down_write(&raw mut (*self.mapping()).invalidate_lock) };
        let outcome = work();
        // SAFETY: As above.
        unsafe { bindings::up_write(&raw mut (*self.mapping()).invalidate_lock) };
        outcome
    }

    /// Whether any process maps the file, or the kernel remembers PM that one did.
    #[inline]
    pub fn is_mapped(&self) -> bool {
        // SAFETY: The mapping is live.
        unsafe { bindings::shim_mapping_in_use(self.mapping()) }
    }

    /// Makes stores through mappings durable, if `control` is for a sync.
    ///
    /// # Safety
    ///
    /// `control` must be live.
    unsafe fn flush_for(&self, control: *mut bindings::writeback_control) -> Result {
        // SAFETY: By the invariant, it is mounted.
        let pm = F::pmem(unsafe { SuperBlock::<F>::from_raw((*self.0.raw()).i_sb) }.data());
        let dax = pm.dax_location(0).0;
        // SAFETY: All are live, and the mapping's entries are of this device.
        let status = unsafe { bindings::dax_writeback_mapping_range(self.mapping(), dax, control) };
        pm.fence();
        check(status)
    }

    /// Makes stores through mappings of `blocks` durable, and has the next one fault.
    pub fn flush_stores(&self, blocks: &Range<u64>) -> Result {
        let Some((range_start, range_end)) = byte_bounds(blocks) else {
            return Ok(());
        };
        let mut control = bindings::writeback_control {
            range_start,
            range_end,
            sync_mode: bindings::writeback_sync_modes_WB_SYNC_ALL,
            ..Default::default()
        };
        // SAFETY: It is on this stack for the whole call.
        unsafe { self.flush_for(&mut control) }
    }

    /// Flushes, unmaps and forgets the PM of `blocks`. Says false if a page is pinned.
    pub fn try_unmap(&self, blocks: &Range<u64>) -> Result<bool> {
        let Some((first, last)) = byte_bounds(blocks) else {
            return Ok(true);
        };
        self.without_faults(|| {
            self.flush_stores(blocks)?;
            // SAFETY: The inode is live, and faults are shut out.
            Ok(unsafe { bindings::dax_break_layout(self.0.raw(), first, last, None) } == 0)
        })
    }

    /// Empties the page tables of `blocks`, and leaves what the kernel remembers of their PM.
    pub fn unmap(&self, blocks: &Range<u64>) {
        if let Some((first, last)) = byte_bounds(blocks) {
            // SAFETY: The mapping is live.
            unsafe { bindings::unmap_mapping_range(self.mapping(), first, last - first + 1, 0) };
        }
    }
}

struct Table<F>(PhantomData<F>);

/// Each function gets one of `F`'s twins, or a file that [`open`] has made, for the length of the
/// call. Only the kernel may call them.
#[allow(clippy::missing_safety_doc)]
impl<F: DaxOperations> Table<F> {
    const MAPPING: &'static bindings::address_space_operations =
        &bindings::address_space_operations {
            writepages: Some(Self::writepages),
            dirty_folio: Some(bindings::noop_dirty_folio),
            // SAFETY: It is a table of operations.
            ..unsafe { empty() }
        };

    /// What can be asked through a mapping: by `msync`, `madvise`, `mremap` and `remap_file_pages`.
    const FILE: &'static bindings::file_operations = &bindings::file_operations {
        fop_flags: bindings::FOP_MMAP_SYNC,
        release: Some(Self::release),
        fsync: Some(Self::fsync),
        fallocate: Some(Self::fallocate),
        fadvise: Some(Self::fadvise),
        mmap_prepare: Some(Self::mmap_prepare),
        #[cfg(CONFIG_TRANSPARENT_HUGEPAGE)]
        get_unmapped_area: Some(bindings::thp_get_unmapped_area),
        // SAFETY: It is a table of operations.
        ..unsafe { empty() }
    };

    unsafe extern "C" fn writepages(
        mapping: *mut bindings::address_space,
        control: *mut bindings::writeback_control,
    ) -> c_int {
        // SAFETY: The host is a twin, and an unmount waits for writeback.
        to_status(unsafe { (*(*mapping).host.cast::<DaxTwin<F>>()).flush_for(control) })
    }

    unsafe extern "C" fn release(_: *mut bindings::inode, file: *mut bindings::file) -> c_int {
        // SAFETY: It is being released, and owns a reference to the file behind it.
        unsafe {
            pins::keep_while_pinned(file);
            bindings::fput(behind(file));
        }
        0
    }

    unsafe extern "C" fn fsync(
        file: *mut bindings::file,
        first: i64,
        last: i64,
        data_only: c_int,
    ) -> c_int {
        // SAFETY: It keeps the file behind it.
        unsafe { bindings::vfs_fsync_range(behind(file), first, last, data_only) }
    }

    unsafe extern "C" fn fallocate(
        file: *mut bindings::file,
        mode: c_int,
        offset: i64,
        len: i64,
    ) -> c_long {
        // SAFETY: It keeps the file behind it. The VFS has made its checks, on the same inode.
        unsafe {
            let file = behind(file);
            let operation = (*(*file).f_op).fallocate;
            operation.map_or(ENOTSUPP.to_errno() as c_long, |it| {
                it(file, mode, offset, len)
            })
        }
    }

    unsafe extern "C" fn fadvise(
        file: *mut bindings::file,
        offset: i64,
        len: i64,
        advice: c_int,
    ) -> c_int {
        // SAFETY: It keeps the file behind it.
        unsafe { bindings::vfs_fadvise(behind(file), offset, len, advice) }
    }

    unsafe extern "C" fn mmap_prepare(area: *mut bindings::vm_area_desc) -> c_int {
        // SAFETY: The area is of this file, and keeps it.
        unsafe { super::dax::Table::<F>::lead_to_pm(area) };
        0
    }
}
