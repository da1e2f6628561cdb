// SPDX-License-Identifier: GPL-2.0

//! The page cache of a DAX file that also has data on disks. Ranges count file blocks.
//!
//! One `address_space` cannot hold both folios and DAX entries, so the folios lie in that of a
//! second inode. It has no name and is never mapped, and it goes when the file is evicted.

use super::{
    attr::update_size, inode::Object, page_io, File, FileSystem, FolioRef, Inode, LockedFolio,
    PageCacheOperations,
};
use crate::{
    bindings,
    error::{check, check_pointer},
    BLOCK_SIZE,
};
use core::{
    ops::Range,
    ptr,
    sync::atomic::Ordering::{AcqRel, Acquire, Release},
};
use kernel::prelude::*;

/// The longest readahead, in blocks. The superblock's own setting is that of its PM.
pub(super) const READAHEAD_BLOCKS: u32 = 512;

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

/// A file's cached disk blocks.
///
/// # Invariants
///
/// The object has the table of [`page_io`], and is borrowed from the file that owns it.
#[repr(transparent)]
pub struct PageCache<F: FileSystem>(Object<F>);

impl<F: PageCacheOperations> Inode<F> {
    /// Its page cache, if that has been made.
    #[inline]
    pub fn page_cache(&self) -> Option<&PageCache<F>> {
        // SAFETY: It is null, or an object that the inode keeps until its data is taken.
        unsafe {
            self.0
                .page_cache
                .load(Acquire)
                .cast::<PageCache<F>>()
                .as_ref()
        }
    }

    /// Its page cache, made if need be.
    #[inline]
    pub fn make_page_cache(&self) -> Result<&PageCache<F>> {
        match self.page_cache() {
            Some(cache) => Ok(cache),
            None => self.add_page_cache(),
        }
    }

    #[cold]
    fn add_page_cache(&self) -> Result<&PageCache<F>> {
        // SAFETY: The superblock is live. An inode comes with a reference, and is ours to set up
        // until this one takes that reference. Only a hashed inode is ever written back.
        unsafe {
            let new = bindings::new_inode(self.sb().raw());
            if new.is_null() {
                return Err(ENOMEM);
            }
            (*new).i_mode = bindings::S_IFREG as u16;
            (*new).i_ino = get!(self, i_ino);
            (*new).i_private = self.raw().cast();
            (*new).i_data.a_ops = page_io::Table::<F>::MAPPING;
            bindings::shim_mapping_init_cache(&raw mut (*new).i_data);
            bindings::shim_inode_fake_hash(new);
            let slot = &self.0.page_cache;
            if slot
                .compare_exchange(ptr::null_mut(), new, AcqRel, Acquire)
                .is_err()
            {
                bindings::iput(new);
            }
        }
        self.page_cache().ok_or(ENOMEM)
    }
}

impl<F: FileSystem> PageCache<F> {
    #[inline]
    fn mapping(&self) -> *mut bindings::address_space {
        // SAFETY: It lies within the object.
        unsafe { &raw mut (*self.0.raw()).i_data }
    }

    /// Makes it able to hold the file up to byte `end`. Readahead stops at the highest such byte,
    /// and reclaim may drop what lies beyond it.
    #[inline]
    pub fn extend_to(&self, end: u64) {
        // SAFETY: The object is live.
        unsafe { update_size(self.0.raw(), |size| size.max(end)) };
    }

    /// Whether writeback has failed since [`PageCache::forget_failure`]. Meanwhile reclaim leaves
    /// the folios, if [`PageCacheOperations::needs_folios`].
    pub fn has_write_failed(&self) -> bool {
        self.0.write_failed.load(Acquire)
    }

    /// Drops every folio, waiting for their I/O, and forgets any failure.
    pub fn reset(&self) {
        // SAFETY: The mapping is live, and its folios are never mapped.
        unsafe { bindings::truncate_inode_pages(self.mapping(), 0) };
        self.forget_failure();
    }

    /// Forgets that writeback has failed.
    pub fn forget_failure(&self) {
        self.0.write_failed.store(false, Release);
    }

    /// The folio that holds the first of `blocks`, valid. The rest are read ahead, and more if
    /// `file` is being read in order.
    #[inline]
    pub fn read(&self, blocks: Range<u64>, file: Option<&File<F>>) -> Result<FolioRef<'_>> {
        let (index, count) = extent_of(&blocks)?;
        // SAFETY: The mapping is live, and a folio comes with a reference.
        let cached = unsafe {
            let folio = bindings::shim_filemap_get_folio(self.mapping(), index);
            FolioRef::adopt(check_pointer(folio).unwrap_or(ptr::null_mut()))
        };
        match cached {
            Some(folio) => {
                // SAFETY: The reference keeps the folio live.
                if unsafe { bindings::shim_folio_test_readahead(folio.raw()) } {
                    self.read_ahead(index, count, file, Some(&folio));
                }
                if folio.is_uptodate() {
                    return Ok(folio);
                }
            }
            None => self.read_ahead(index, count, file, None),
        }
        self.read_one(blocks.start)
    }

    /// The folio that holds `block`, valid. A fatal signal ends the wait for the disk.
    pub fn read_one(&self, block: u64) -> Result<FolioRef<'_>> {
        let (index, _) = extent_of(&(block..block.saturating_add(1)))?;
        // SAFETY: The mapping is live, by the invariant it has `read_folio`, and a folio comes
        // with a reference.
        unsafe {
            let folio = bindings::shim_read_folio_killable(self.mapping(), index);
            FolioRef::adopt(check_pointer(folio)?).ok_or(ENOMEM)
        }
    }

    fn read_ahead(
        &self,
        index: usize,
        count: usize,
        file: Option<&File<F>>,
        marked: Option<&FolioRef<'_>>,
    ) {
        let mut fresh = bindings::file_ra_state {
            ra_pages: READAHEAD_BLOCKS,
            prev_pos: -1,
            ..Default::default()
        };
        let state = file.map_or(&raw mut fresh, File::readahead_state);
        let file = file.map_or(ptr::null_mut(), File::raw);
        let marked = marked.map_or(ptr::null_mut(), FolioRef::raw);
        // SAFETY: All are live or null. Readers may race on a file's state, which is only a hint.
        unsafe {
            bindings::shim_page_cache_readahead(self.mapping(), state, file, marked, index, count)
        };
    }

    /// Starts to read exactly `blocks`.
    pub fn prefetch(&self, blocks: Range<u64>) {
        if let Ok((index, count)) = extent_of(&blocks) {
            // SAFETY: The mapping is live.
            unsafe { bindings::shim_page_cache_prefetch(self.mapping(), index, count) };
        }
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

    /// Locks, in turn, each folio that touches `blocks`.
    pub fn folios(&self, mut blocks: Range<u64>) -> impl Iterator<Item = LockedFolio<'_>> {
        core::iter::from_fn(move || {
            while !blocks.is_empty() {
                let (first, last) = (blocks.start as usize, blocks.end as usize - 1);
                // SAFETY: The mapping is live, and a folio comes with a reference.
                let folio = unsafe {
                    FolioRef::adopt(bindings::shim_filemap_first_folio(
                        self.mapping(),
                        first,
                        last,
                    ))
                }?;
                if let Some(locked) = folio.lock(self.mapping()) {
                    blocks.start = locked.blocks().end;
                    return Some(locked);
                }
            }
            None
        })
    }

    /// Writes the dirty folios that touch `blocks`, and waits for them.
    pub fn write_and_wait(&self, blocks: &Range<u64>) -> Result {
        let Some((first, last)) = byte_bounds(blocks) else {
            return Ok(());
        };
        // SAFETY: The mapping is live.
        check(unsafe { bindings::filemap_write_and_wait_range(self.mapping(), first, last) })
    }

    /// Starts to write the dirty folios that touch `blocks`.
    pub fn start_writing(&self, blocks: &Range<u64>) {
        if let Some((first, last)) = byte_bounds(blocks) {
            // SAFETY: The mapping is live.
            unsafe { bindings::filemap_flush_range(self.mapping(), first, last) };
        }
    }

    /// Drops the folios within `blocks` that are clean and idle.
    pub fn drop_clean(&self, blocks: &Range<u64>) {
        if !blocks.is_empty() {
            let (first, last) = (blocks.start as usize, blocks.end as usize - 1);
            // SAFETY: The mapping is live.
            unsafe { bindings::invalidate_mapping_pages(self.mapping(), first, last) };
        }
    }

    /// Slows the caller if too much memory is dirty. It must hold no lock that writeback needs.
    pub fn balance_dirty(&self) {
        // SAFETY: The mapping is live.
        unsafe { bindings::balance_dirty_pages_ratelimited(self.mapping()) };
    }
}
