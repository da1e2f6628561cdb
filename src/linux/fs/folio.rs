// SPDX-License-Identifier: GPL-2.0

//! Folios of a [`super::PageCache`]. A page and a block are the same size, so an index is a block.
//!
//! A folio that is valid may be mapped, so its bytes can change at any time. Those are only ever
//! copied, and a slice is lent only of a folio that is locked and not valid yet.

use crate::{
    bindings,
    error::check,
    iov::{Dest, IovIter},
    pmem::Pmem,
    BLOCK_SIZE,
};
use core::{
    marker::PhantomData,
    ops::Range,
    ptr::{self, NonNull},
};
use kernel::error::Result;

/// # Safety
///
/// A reference, its lock or its writeback must keep `folio` from being freed or split.
#[inline]
pub(super) unsafe fn blocks_of(folio: *mut bindings::folio) -> Range<u64> {
    // SAFETY: As the caller promises.
    let (first, count) = unsafe {
        (
            bindings::shim_folio_index(folio),
            bindings::shim_folio_nr_pages(folio),
        )
    };
    first as u64..(first + count) as u64
}

/// Where in memory the folio has those of a file's `bytes` that it holds.
///
/// # Safety
///
/// As for [`blocks_of`].
#[inline]
pub(super) unsafe fn memory_of(folio: *mut bindings::folio, bytes: Range<u64>) -> *mut [u8] {
    // SAFETY: As the caller promises. DAX needs a 64-bit kernel, which maps all memory.
    let (held, address) = unsafe { (blocks_of(folio), bindings::shim_folio_address(folio)) };
    let (first, end) = (held.start * BLOCK_SIZE, held.end * BLOCK_SIZE);
    let start = bytes.start.max(first).min(end);
    let len = bytes.end.min(end).saturating_sub(start);
    ptr::slice_from_raw_parts_mut(
        address.cast::<u8>().wrapping_add((start - first) as usize),
        len as usize,
    )
}

/// A counted reference to a folio, in a page cache that is borrowed for `'a`.
///
/// Where its methods take bytes of the file, they use those of them that the folio holds.
pub struct FolioRef<'a>(NonNull<bindings::folio>, PhantomData<&'a ()>);

impl<'a> FolioRef<'a> {
    /// # Safety
    ///
    /// `raw` must be null, or a reference that the caller gives up.
    #[inline]
    pub(super) unsafe fn adopt(raw: *mut bindings::folio) -> Option<Self> {
        NonNull::new(raw).map(|raw| Self(raw, PhantomData))
    }

    #[inline]
    pub(super) fn raw(&self) -> *mut bindings::folio {
        self.0.as_ptr()
    }

    pub(super) fn address(&self) -> *mut u8 {
        // SAFETY: The reference keeps it live.
        unsafe { bindings::shim_folio_address(self.raw()).cast() }
    }

    /// The file blocks that it holds.
    #[inline]
    pub fn blocks(&self) -> Range<u64> {
        // SAFETY: The reference is ours.
        unsafe { blocks_of(self.raw()) }
    }

    /// Whether it holds the file's data. If not, it is being read, or that has failed.
    #[inline]
    pub fn is_valid(&self) -> bool {
        // SAFETY: The reference keeps it live.
        unsafe { bindings::shim_folio_test_uptodate(self.raw()) }
    }

    /// Copies `bytes` to a caller's buffer, like [`IovIter::write`]. It takes no lock.
    #[inline]
    pub fn copy_to(&self, bytes: Range<u64>, to: &IovIter<Dest>) -> Result {
        // SAFETY: The reference keeps the memory allocated.
        unsafe { to.write_raw(memory_of(self.raw(), bytes)) }
    }

    /// Whether a reader that reaches it should start more readahead.
    #[inline]
    pub fn is_marked(&self) -> bool {
        // SAFETY: The reference keeps it live.
        unsafe { bindings::shim_folio_test_readahead(self.raw()) }
    }

    /// Tells reclaim that it is in use.
    #[inline]
    pub fn mark_accessed(&self) {
        // SAFETY: The reference keeps it live.
        unsafe { bindings::folio_mark_accessed(self.raw()) };
    }

    pub(super) fn is_being_read(&self) -> bool {
        // SAFETY: The reference keeps it live.
        !self.is_valid() && unsafe { bindings::shim_folio_test_locked(self.raw()) }
    }

    /// Waits until it is not being read.
    pub(super) fn wait_for_read(&self, killable: bool) -> Result {
        if self.is_valid() {
            return Ok(());
        }
        // SAFETY: The reference keeps it live.
        check(unsafe { bindings::shim_folio_wait_locked(self.raw(), killable) })
    }

    /// Whether it is dirty, is being written, or is pinned by a device that may yet dirty it.
    pub fn is_unclean(&self) -> bool {
        // SAFETY: The reference keeps it live.
        unsafe { bindings::shim_folio_is_unclean(self.raw()) }
    }

    /// Copies `bytes` to the start of `to`, and returns how many that were.
    pub fn read(&self, bytes: Range<u64>, to: &mut [u8]) -> usize {
        // SAFETY: The reference keeps the memory allocated, and the copy fits both sides.
        unsafe {
            let memory = memory_of(self.raw(), bytes);
            let len = memory.len().min(to.len());
            ptr::copy_nonoverlapping(memory.cast(), to.as_mut_ptr(), len);
            len
        }
    }

    /// Locks the folio, unless it has left `mapping` meanwhile.
    pub(super) fn lock(self, mapping: *mut bindings::address_space) -> Option<LockedFolio<'a>> {
        // SAFETY: The reference keeps the folio live, and the lock is ours once taken.
        unsafe {
            bindings::shim_folio_lock(self.raw());
            if bindings::shim_folio_mapping(self.raw()) != mapping {
                bindings::folio_unlock(self.raw());
                return None;
            }
            Some(LockedFolio::adopt(self))
        }
    }
}

impl Drop for FolioRef<'_> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: The reference is ours.
        unsafe { bindings::shim_folio_put(self.raw()) };
    }
}

/// A folio that is locked, is in its page cache, and may change: no device needs it to stay as it is.
pub struct LockedFolio<'a>(FolioRef<'a>);

impl<'a> LockedFolio<'a> {
    /// # Safety
    ///
    /// The caller must hold the folio's lock, and gives it up. The folio must be in its page cache.
    pub(super) unsafe fn adopt(folio: FolioRef<'a>) -> Self {
        // SAFETY: The folio is locked in its mapping.
        unsafe { bindings::folio_wait_stable(folio.raw()) };
        Self(folio)
    }

    /// The file blocks that it holds.
    pub fn blocks(&self) -> Range<u64> {
        self.0.blocks()
    }

    /// Whether it holds the file's data. If not, its bytes mean nothing.
    pub fn is_valid(&self) -> bool {
        self.0.is_valid()
    }

    /// Those of the file's `bytes` that it holds, unless it is valid.
    pub fn fresh_bytes(&mut self, bytes: Range<u64>) -> Option<&mut [u8]> {
        // SAFETY: They lie within the folio, whose lock keeps out reads and every other slice. It
        // is neither mapped nor copied from until it is valid.
        (!self.is_valid()).then(|| unsafe { &mut *memory_of(self.0.raw(), bytes) })
    }

    fn memory(&self, offset: u64, len: usize) -> *mut [u8] {
        // SAFETY: The reference is ours.
        unsafe { memory_of(self.0.raw(), offset..offset.saturating_add(len as u64)) }
    }

    /// Stores `bytes` at `offset` of the file, as far as the folio holds that.
    pub fn write(&mut self, offset: u64, bytes: &[u8]) {
        let memory = self.memory(offset, bytes.len());
        // SAFETY: It lies within the folio, is no longer than `bytes`, and no slice of it is lent.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), memory.cast(), memory.len()) };
    }

    /// Like [`LockedFolio::write`], for the `len` bytes at `from` in PM.
    pub fn write_from_pm(&mut self, offset: u64, pm: &Pmem, from: u64, len: usize) -> Result {
        // SAFETY: It lies within the folio, and no slice of it is lent.
        unsafe { pm.read_raw(from, self.memory(offset, len)) }
    }

    /// Like [`LockedFolio::write`], for `len` zeros.
    pub fn zero(&mut self, offset: u64, len: usize) {
        let memory = self.memory(offset, len);
        // SAFETY: It lies within the folio, and no slice of it is lent.
        unsafe { memory.cast::<u8>().write_bytes(0, memory.len()) };
    }

    /// Leaves the lock to the caller of a fault handler.
    pub(super) fn keep_locked(self) {
        let this = core::mem::ManuallyDrop::new(self);
        // SAFETY: The reference is ours, and is not used again.
        unsafe { bindings::shim_folio_put(this.0.raw()) };
    }

    /// Says that all of the folio is valid and, if `dirty`, that it must be written back.
    pub fn mark_valid(&mut self, dirty: bool) {
        // SAFETY: The folio is locked, and is in its mapping.
        unsafe {
            bindings::shim_folio_mark_uptodate(self.0.raw());
            if dirty {
                bindings::folio_mark_dirty(self.0.raw());
            }
        }
    }

    /// Takes the folio out of the cache, unless it is valid.
    pub fn remove_if_invalid(self) {
        let folio = self.0.raw();
        if self.is_valid() {
            return;
        }
        // SAFETY: The folio is locked, which keeps it in its mapping until this. Only a valid one
        // is ever under writeback.
        unsafe { bindings::generic_error_remove_folio(bindings::shim_folio_mapping(folio), folio) };
    }
}

impl Drop for LockedFolio<'_> {
    fn drop(&mut self) {
        // SAFETY: The lock is ours.
        unsafe { bindings::folio_unlock(self.0.raw()) };
    }
}
