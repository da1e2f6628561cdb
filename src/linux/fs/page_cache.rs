// SPDX-License-Identifier: GPL-2.0

//! The page cache of a regular file. Ranges count file blocks.

use super::{File, FileSystem, FolioRef, Inode, LockedFolio};
use crate::{
    bindings,
    error::{check, check_pointer},
    system, BLOCK_SIZE,
};
use core::{
    ops::Range,
    ptr,
    sync::atomic::Ordering::{Acquire, Release},
};
use kernel::prelude::*;

/// One more than the last block that a file can have.
const END_BLOCK: u64 = i64::MAX as u64 / BLOCK_SIZE;

/// The first and the last byte of `blocks`, unless there is none.
pub(super) fn byte_bounds(blocks: &Range<u64>) -> Option<(i64, i64)> {
    let end = blocks.end.min(END_BLOCK);
    (blocks.start < end).then(|| {
        (
            (blocks.start * BLOCK_SIZE) as i64,
            (end * BLOCK_SIZE - 1) as i64,
        )
    })
}

/// The index of the first of `blocks`, and their count, which is not 0.
#[inline]
fn extent_of(blocks: &Range<u64>) -> Result<(usize, usize)> {
    if blocks.is_empty() || blocks.end > END_BLOCK {
        return Err(EINVAL);
    }
    Ok((blocks.start as usize, (blocks.end - blocks.start) as usize))
}

/// A file's folios.
///
/// # Invariants
///
/// The inode is a regular file, and so has the table of [`super::page_io`].
#[repr(transparent)]
pub struct PageCache<F: FileSystem>(Inode<F>);

impl<F: FileSystem> Inode<F> {
    /// Its page cache, if it is a regular file.
    #[inline]
    pub fn page_cache(&self) -> Option<&PageCache<F>> {
        let is_file = u32::from(self.mode()) & bindings::S_IFMT == bindings::S_IFREG;
        // SAFETY: The wrapper is transparent, and an inode's type never changes.
        is_file.then(|| unsafe { &*ptr::from_ref(self).cast() })
    }
}

impl<F: FileSystem> PageCache<F> {
    #[inline]
    fn mapping(&self) -> *mut bindings::address_space {
        self.0.raw_mapping()
    }

    /// Whether it has no folio. If so, whoever adds one sees all that the caller has done.
    #[inline]
    pub fn is_empty(&self) -> bool {
        // SAFETY: The mapping is live.
        unsafe { bindings::shim_mapping_has_no_folio(self.mapping()) }
    }

    /// Whether it had a folio a moment ago.
    #[inline]
    fn seems_used(&self) -> bool {
        // SAFETY: The mapping is live, and the count is only a hint.
        unsafe { (&raw const (*self.mapping()).nrpages).read_volatile() != 0 }
    }

    /// Whether writeback has failed since [`PageCache::forget_failure`]. Meanwhile reclaim leaves
    /// the folios, if [`super::PageCacheOperations::needs_folios`].
    pub fn has_write_failed(&self) -> bool {
        self.0 .0.write_failed.load(Acquire)
    }

    /// Forgets that writeback has failed.
    pub fn forget_failure(&self) {
        self.0 .0.write_failed.store(false, Release);
    }

    /// The folio that holds `block`, valid or not.
    #[inline]
    pub fn get(&self, block: u64) -> Option<FolioRef<'_>> {
        // SAFETY: The mapping is live, and a folio comes with a reference.
        unsafe {
            FolioRef::adopt(bindings::shim_filemap_get_folio(
                self.mapping(),
                block as usize,
            ))
        }
    }

    /// Each folio that touches `blocks`, in turn.
    pub fn folios(&self, mut blocks: Range<u64>) -> impl Iterator<Item = FolioRef<'_>> {
        core::iter::from_fn(move || {
            let (first, count) = extent_of(&(blocks.start..blocks.end.min(END_BLOCK))).ok()?;
            // SAFETY: The mapping is live, and a folio comes with a reference.
            let folio = unsafe {
                let last = first + count - 1;
                FolioRef::adopt(bindings::shim_filemap_first_folio(
                    self.mapping(),
                    first,
                    last,
                ))
            }?;
            blocks.start = folio.blocks().end;
            Some(folio)
        })
    }

    /// Whether a folio of `blocks` is being read, or written to a device that needs it stable.
    #[inline]
    pub fn is_busy(&self, blocks: Range<u64>) -> bool {
        let is_busy = |folio: FolioRef<'_>| folio.is_being_read() || self.must_stay_stable(&folio);
        self.seems_used() && self.folios(blocks).any(is_busy)
    }

    /// Waits for each such folio.
    pub fn wait_while_busy(&self, blocks: Range<u64>) {
        for folio in self.folios(blocks) {
            // Only a wait that can be killed fails.
            let _ = folio.wait_for_read(false);
            if self.must_stay_stable(&folio) {
                // SAFETY: The reference keeps the folio live.
                unsafe { bindings::folio_wait_writeback(folio.raw()) };
            }
            system::relax();
        }
    }

    fn must_stay_stable(&self, folio: &FolioRef<'_>) -> bool {
        // SAFETY: Both are live.
        unsafe { bindings::shim_folio_must_stay_stable(folio.raw(), self.mapping()) }
    }

    /// Starts to read the first of `blocks` if it is absent, and what is likely to follow. That
    /// is the rest of `blocks`, and more if `file` is being read in order.
    pub fn read_ahead(&self, blocks: &Range<u64>, file: Option<&File<F>>) {
        let folio = self.get(blocks.start);
        let (Ok((index, count)), true) = (
            extent_of(blocks),
            folio.as_ref().is_none_or(FolioRef::is_marked),
        ) else {
            return;
        };
        let mut fresh = bindings::file_ra_state {
            ra_pages: count as u32,
            prev_pos: -1,
            ..Default::default()
        };
        let state = file.map_or(&raw mut fresh, File::readahead_state);
        let file = file.map_or(ptr::null_mut(), File::raw);
        let marked = folio.as_ref().map_or(ptr::null_mut(), FolioRef::raw);
        // SAFETY: All are live or null. Readers may race on a file's state, which is only a hint.
        unsafe {
            bindings::shim_page_cache_readahead(self.mapping(), state, file, marked, index, count)
        };
    }

    /// The folio that holds the first of `blocks`, valid. It reads ahead, and a fatal signal ends
    /// the wait for the disk.
    pub fn read(&self, blocks: &Range<u64>, file: Option<&File<F>>) -> Result<FolioRef<'_>> {
        self.read_ahead(blocks, file);
        self.read_one(blocks.start)
    }

    /// Like [`PageCache::read`]. A folio that cannot be read gives way to one for `block` alone,
    /// since a bad sector fails it all.
    pub(super) fn read_one(&self, block: u64) -> Result<FolioRef<'_>> {
        let (index, _) = extent_of(&(block..block.saturating_add(1)))?;
        if let Some(folio) = self.get(block) {
            folio.wait_for_read(true)?;
            if folio.is_valid() {
                return Ok(folio);
            }
            if let Some(locked) = self.lock(folio) {
                locked.remove_if_invalid();
            }
        }
        // SAFETY: The mapping is live, by the invariant it has `read_folio`, and a folio comes
        // with a reference. This thread unlocks what it locks.
        unsafe {
            let lock = &raw mut (*self.mapping()).invalidate_lock;
            bindings::down_read(lock);
            let folio = bindings::read_cache_folio(self.mapping(), index, None, ptr::null_mut());
            bindings::up_read(lock);
            FolioRef::adopt(check_pointer(folio)?).ok_or(ENOMEM)
        }
    }

    /// Runs `work` while no fill can begin.
    pub fn without_fills<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: The mapping is live, and this thread unlocks what it locks.
        unsafe { bindings::down_write(&raw mut (*self.mapping()).invalidate_lock) };
        let outcome = work();
        // SAFETY: As above.
        unsafe { bindings::up_write(&raw mut (*self.mapping()).invalidate_lock) };
        outcome
    }

    /// Locks one of its folios, unless that has left it meanwhile.
    pub fn lock<'a>(&'a self, folio: FolioRef<'a>) -> Option<LockedFolio<'a>> {
        folio.lock(self.mapping())
    }

    /// Locks the folio that holds the first of `blocks`. A new one lies within them.
    pub fn grab(&self, blocks: &Range<u64>) -> Result<LockedFolio<'_>> {
        let (index, count) = extent_of(blocks)?;
        let len = count * crate::BLOCK_BYTES;
        // SAFETY: The mapping is live, and a folio comes locked in it and with a reference.
        unsafe {
            let folio = check_pointer(bindings::shim_filemap_grab_folio(
                self.mapping(),
                index,
                len,
            ))?;
            Ok(LockedFolio::adopt(FolioRef::adopt(folio).ok_or(ENOMEM)?))
        }
    }

    /// Writes the dirty folios that touch `blocks`, and waits for them.
    pub fn write_and_wait(&self, blocks: &Range<u64>) -> Result {
        let Some((first, last)) = byte_bounds(blocks) else {
            return Ok(());
        };
        // SAFETY: The mapping is live.
        let status = unsafe { bindings::filemap_fdatawrite_range(self.mapping(), first, last) };
        self.wait_for_writeback(blocks);
        check(status)
    }

    /// Waits for the folios of `blocks` that are being written.
    pub fn wait_for_writeback(&self, blocks: &Range<u64>) {
        if let Some((first, last)) = byte_bounds(blocks) {
            // SAFETY: The mapping is live. Its error is an old one, kept for `fsync` to report.
            unsafe { bindings::filemap_fdatawait_range_keep_errors(self.mapping(), first, last) };
        }
    }

    /// Starts to write the dirty folios that touch `blocks`.
    pub fn start_writing(&self, blocks: &Range<u64>) {
        if let Some((first, last)) = byte_bounds(blocks) {
            // SAFETY: The mapping is live.
            unsafe { bindings::filemap_flush_range(self.mapping(), first, last) };
        }
    }

    /// Unmaps and drops the clean folios that touch `blocks`, and says whether that was all.
    pub fn evict(&self, blocks: &Range<u64>) -> bool {
        let Ok((first, count)) = extent_of(&(blocks.start..blocks.end.min(END_BLOCK))) else {
            return true;
        };
        // SAFETY: The mapping is live.
        unsafe {
            bindings::invalidate_inode_pages2_range(self.mapping(), first, first + count - 1) == 0
        }
    }

    /// Drops the folios that lie wholly within `bytes`, dirty or not, and zeros the rest of `bytes`.
    pub fn cut(&self, bytes: &Range<u64>) {
        let last = i64::try_from(bytes.end).map_or(-1, |end| end - 1);
        if let (Ok(first), false) = (bytes.start.try_into(), bytes.is_empty()) {
            // SAFETY: The inode is live.
            unsafe { bindings::truncate_pagecache_range(self.0.raw(), first, last) };
        }
    }

    /// Empties the page tables from `block` on, of what processes have changed in private too.
    pub fn unmap_from(&self, block: u64) {
        if let Some((first, _)) = byte_bounds(&(block..u64::MAX)) {
            // SAFETY: The mapping is live.
            unsafe { bindings::unmap_mapping_range(self.mapping(), first, 0, 1) };
        }
    }

    /// Slows the caller if too much memory is dirty. It must hold no lock that writeback needs.
    pub fn balance_dirty(&self) {
        // SAFETY: The mapping is live.
        unsafe { bindings::balance_dirty_pages_ratelimited(self.mapping()) };
    }
}
