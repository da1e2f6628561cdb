// SPDX-License-Identifier: GPL-2.0

//! Folios of a [`super::PageCache`]. A page and a block are the same size, so an index is a block.
//!
//! They are never mapped, so their bytes change only under their lock: through a [`LockedFolio`],
//! or by the read that holds the lock until it ends. A slice is therefore lent only under the lock,
//! and a reader that does not take it gets a copy.

use crate::{
    bindings,
    iov::{Dest, IovIter},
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

    #[inline]
    pub(super) fn is_uptodate(&self) -> bool {
        // SAFETY: The reference keeps it live.
        unsafe { bindings::shim_folio_test_uptodate(self.raw()) }
    }

    /// Copies `bytes` to a caller's buffer, like [`IovIter::write`]. It takes no lock.
    #[inline]
    pub fn copy_to(&self, bytes: Range<u64>, to: &IovIter<Dest>) -> Result {
        // SAFETY: The reference keeps the memory allocated.
        unsafe { to.write_raw(memory_of(self.raw(), bytes)) }
    }

    /// Lends `bytes` to `work`, with the folio locked. It does not wait for writeback.
    pub fn with_bytes<T>(&self, bytes: Range<u64>, work: impl FnOnce(&[u8]) -> T) -> T {
        // SAFETY: The reference keeps the folio live, and while this holds the lock nothing
        // changes its bytes.
        let bytes = unsafe {
            bindings::shim_folio_lock(self.raw());
            &*memory_of(self.raw(), bytes)
        };
        let outcome = work(bytes);
        // SAFETY: This thread locked it above.
        unsafe { bindings::folio_unlock(self.raw()) };
        outcome
    }

    /// Locks the folio and waits for its writeback, unless it has left `mapping` meanwhile.
    pub(super) fn lock(self, mapping: *mut bindings::address_space) -> Option<LockedFolio<'a>> {
        // SAFETY: The reference keeps the folio live, and the lock is ours once taken.
        unsafe {
            bindings::shim_folio_lock(self.raw());
            let locked = LockedFolio::adopt(self);
            (bindings::shim_folio_mapping(locked.0.raw()) == mapping).then_some(locked)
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

/// A folio that is locked, is in its page cache, and has no I/O in flight.
pub struct LockedFolio<'a>(FolioRef<'a>);

impl<'a> LockedFolio<'a> {
    /// # Safety
    ///
    /// The caller must hold the folio's lock, and gives it up. It must drop the result unless the
    /// folio is in its page cache.
    pub(super) unsafe fn adopt(folio: FolioRef<'a>) -> Self {
        // SAFETY: The reference keeps the folio live.
        unsafe { bindings::folio_wait_writeback(folio.raw()) };
        Self(folio)
    }

    /// The file blocks that it holds.
    pub fn blocks(&self) -> Range<u64> {
        self.0.blocks()
    }

    /// Whether it holds the file's data. If not, its bytes mean nothing.
    pub fn is_valid(&self) -> bool {
        self.0.is_uptodate()
    }

    /// Those of the file's `bytes` that it holds.
    pub fn bytes(&self, bytes: Range<u64>) -> &[u8] {
        // SAFETY: They lie within the folio, whose lock keeps them from changing.
        unsafe { &*memory_of(self.0.raw(), bytes) }
    }

    /// Like [`LockedFolio::bytes`]. A [`FolioRef::copy_to`] meanwhile may see a change in part.
    pub fn bytes_mut(&mut self, bytes: Range<u64>) -> &mut [u8] {
        // SAFETY: They lie within the folio, whose lock keeps out I/O and every other slice.
        unsafe { &mut *memory_of(self.0.raw(), bytes) }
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

    /// Takes the folio out of the cache, dirty or not.
    pub fn remove(self) {
        let folio = self.0.raw();
        // SAFETY: The folio is locked, which keeps it in its mapping until this.
        unsafe { bindings::generic_error_remove_folio(bindings::shim_folio_mapping(folio), folio) };
    }
}

impl Drop for LockedFolio<'_> {
    fn drop(&mut self) {
        // SAFETY: The lock is ours.
        unsafe { bindings::folio_unlock(self.0.raw()) };
    }
}
