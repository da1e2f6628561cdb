// SPDX-License-Identifier: GPL-2.0

//! Folios of the page cache. A page and a block are the same size, so an index is a file block.

use super::{bindings, inode::Inode, mapping::Mapping};
use core::{
    ops::{Deref, Range},
    ptr::NonNull,
};
use tpfs_engine::format::BLOCK_BYTES;

const _: () = assert!(kernel::page::PAGE_SIZE == BLOCK_BYTES);

wrapper! {
    /// A folio that a reference, its lock or its writeback keeps from being freed.
    Folio(folio)
}

impl Folio {
    /// The file blocks that it holds.
    #[inline]
    pub(crate) fn blocks(&self) -> Range<u64> {
        // SAFETY: The folio is live.
        let (first, count) = unsafe {
            (
                bindings::tpfs_folio_index(self.raw()),
                bindings::tpfs_folio_nr_pages(self.raw()),
            )
        };
        first as u64..(first + count) as u64
    }

    #[inline]
    pub(super) fn address(&self) -> *mut u8 {
        // SAFETY: The folio is live. DAX needs a 64-bit kernel, which maps all memory.
        unsafe { bindings::tpfs_folio_address(self.raw()).cast() }
    }

    #[inline]
    pub(crate) fn is_uptodate(&self) -> bool {
        // SAFETY: The folio is live.
        unsafe { bindings::tpfs_folio_test_uptodate(self.raw()) }
    }

    /// Where in memory `bytes` of the file are. They must lie within the folio.
    #[inline]
    fn locate(&self, bytes: Range<u64>) -> *mut [u8] {
        let held = self.blocks();
        let (first, end) = (
            held.start * BLOCK_BYTES as u64,
            held.end * BLOCK_BYTES as u64,
        );
        assert!(first <= bytes.start && bytes.start <= bytes.end && bytes.end <= end);
        let start = self.address().wrapping_add((bytes.start - first) as usize);
        core::ptr::slice_from_raw_parts_mut(start, (bytes.end - bytes.start) as usize)
    }

    /// `bytes` of the file, which the caller's range lock keeps from changing.
    #[inline]
    pub(crate) fn bytes(&self, bytes: Range<u64>) -> &[u8] {
        // SAFETY: They lie within the folio. Our folios are never mapped, and are written only
        // under an exclusive range lock or before they are up to date.
        unsafe { &*self.locate(bytes) }
    }

    /// Ends writeback, noting a failure where [`crate::platform::FileCache`] finds it.
    ///
    /// # Safety
    ///
    /// The folio must be under writeback that the caller is to end.
    pub(super) unsafe fn end_writeback(&self, succeeded: bool) {
        // SAFETY: Writeback keeps the folio in its mapping, and so the mapping's inode live.
        unsafe {
            if !succeeded {
                let mapping = Mapping::from_raw(bindings::tpfs_folio_mapping(self.raw()));
                Inode::from_raw(get!(mapping, host)).set_write_failed(true);
            }
            bindings::folio_end_writeback(self.raw());
        }
    }
}

/// A counted reference to a folio.
pub(crate) struct FolioRef(NonNull<bindings::folio>);

impl FolioRef {
    /// # Safety
    ///
    /// `raw` must be null, or a reference that the caller gives up.
    #[inline]
    pub(super) unsafe fn adopt(raw: *mut bindings::folio) -> Option<Self> {
        NonNull::new(raw).map(Self)
    }

    /// Locks the folio and waits for its writeback, unless it has left `mapping` meanwhile.
    pub(crate) fn lock(self, mapping: &Mapping) -> Option<LockedFolio> {
        // SAFETY: The reference keeps the folio live, and the lock is ours once taken.
        unsafe {
            bindings::tpfs_folio_lock(self.raw());
            let locked = LockedFolio::adopt(self);
            (bindings::tpfs_folio_mapping(locked.raw()) == mapping.raw()).then_some(locked)
        }
    }
}

impl Deref for FolioRef {
    type Target = Folio;

    #[inline]
    fn deref(&self) -> &Folio {
        // SAFETY: The reference keeps it live.
        unsafe { Folio::from_raw(self.0.as_ptr()) }
    }
}

impl Drop for FolioRef {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: The reference is ours.
        unsafe { bindings::tpfs_folio_put(self.0.as_ptr()) };
    }
}

/// A folio that is locked, and has no I/O in flight.
pub(crate) struct LockedFolio(FolioRef);

impl LockedFolio {
    /// # Safety
    ///
    /// The caller must hold the folio's lock, and gives it up.
    pub(super) unsafe fn adopt(folio: FolioRef) -> Self {
        // SAFETY: The reference keeps the folio live.
        unsafe { bindings::folio_wait_writeback(folio.raw()) };
        Self(folio)
    }

    /// `bytes` of the file, which the caller holds exclusively.
    pub(crate) fn bytes_mut(&mut self, bytes: Range<u64>) -> &mut [u8] {
        // SAFETY: They lie within the folio. Its lock keeps out I/O and other writers, and the
        // range lock keeps out readers.
        unsafe { &mut *self.locate(bytes) }
    }

    /// Says that all of the folio is valid and, if `dirty`, that it must be written back.
    pub(crate) fn mark_valid(&mut self, dirty: bool) {
        // SAFETY: The folio is locked.
        unsafe {
            bindings::tpfs_folio_mark_uptodate(self.raw());
            if dirty {
                bindings::folio_mark_dirty(self.raw());
            }
        }
    }

    /// Takes the folio out of the cache, dirty or not.
    pub(crate) fn remove(self, mapping: &Mapping) {
        // SAFETY: The folio is locked, and the function checks that it is in `mapping`.
        unsafe { bindings::generic_error_remove_folio(mapping.raw(), self.raw()) };
    }
}

impl Deref for LockedFolio {
    type Target = Folio;

    fn deref(&self) -> &Folio {
        &self.0
    }
}

impl Drop for LockedFolio {
    fn drop(&mut self) {
        // SAFETY: The lock is ours.
        unsafe { bindings::folio_unlock(self.raw()) };
    }
}
