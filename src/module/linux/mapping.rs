// SPDX-License-Identifier: GPL-2.0

//! The page cache of a file's hidden inode. Ranges count file blocks.

use super::{
    bindings,
    bio::{plugged, FolioIo, FolioSlot, Purpose},
    errno::{check, check_pointer, Result, ENOMEM},
    file::File,
    folio::{Folio, FolioRef, LockedFolio},
    inode::Inode,
};
use core::{ops::Range, ptr};
use tpfs_engine::format::BLOCK_SIZE;

/// The longest readahead, in blocks. The superblock's own setting is that of its PM.
pub(super) const READAHEAD_BLOCKS: u32 = 512;

wrapper! {
    /// An `address_space`.
    Mapping(address_space)
}

wrapper! {
    /// The folios that readahead has put in the cache, locked, for filling.
    Readahead(readahead_control)
}

wrapper! {
    /// What a round of writeback is to write.
    Writeback(writeback_control)
}

/// The first and the last byte of `blocks`, which is not empty.
pub(super) fn byte_bounds(blocks: &Range<u64>) -> (i64, i64) {
    (
        (blocks.start * BLOCK_SIZE) as i64,
        (blocks.end * BLOCK_SIZE - 1) as i64,
    )
}

impl Mapping {
    #[inline]
    pub(crate) fn host(&self) -> &Inode {
        // SAFETY: A mapping lies within its host.
        unsafe { Inode::from_raw(get!(self, host)) }
    }

    #[inline]
    fn cached(&self, block: u64) -> Option<FolioRef> {
        // SAFETY: The mapping is live, and a folio comes with a reference.
        unsafe {
            let folio = bindings::tpfs_filemap_get_folio(self.raw(), block as usize);
            FolioRef::adopt(check_pointer(folio).ok()?)
        }
    }

    /// The folio that holds the first of `blocks`, up to date. The rest are read ahead, and more
    /// if `file` is being read in order.
    #[inline]
    pub(crate) fn read(&self, blocks: Range<u64>, file: Option<&File>) -> Result<FolioRef> {
        match self.cached(blocks.start) {
            Some(folio) => {
                // SAFETY: The reference keeps the folio live.
                if unsafe { bindings::tpfs_folio_test_readahead(folio.raw()) } {
                    self.read_ahead(&blocks, file, folio.raw());
                }
                if folio.is_uptodate() {
                    return Ok(folio);
                }
            }
            None => self.read_ahead(&blocks, file, ptr::null_mut()),
        }
        self.read_one(blocks.start)
    }

    /// The folio that holds `block`, up to date.
    pub(crate) fn read_one(&self, block: u64) -> Result<FolioRef> {
        // SAFETY: The mapping is live and has `read_folio`, and a folio comes with a reference.
        unsafe {
            let folio =
                bindings::read_cache_folio(self.raw(), block as usize, None, ptr::null_mut());
            FolioRef::adopt(check_pointer(folio)?).ok_or(ENOMEM)
        }
    }

    fn read_ahead(&self, blocks: &Range<u64>, file: Option<&File>, marked: *mut bindings::folio) {
        let mut fresh = bindings::file_ra_state {
            ra_pages: READAHEAD_BLOCKS,
            prev_pos: -1,
            ..Default::default()
        };
        let state = file.map_or(&raw mut fresh, File::readahead_state);
        let (file, count) = (
            file.map_or(ptr::null_mut(), File::raw),
            blocks.end - blocks.start,
        );
        // SAFETY: All are live, and `marked` is null or a folio of this mapping that the caller
        // holds. Readers may race on a file's state, which is only a hint.
        unsafe {
            bindings::tpfs_page_cache_readahead(
                self.raw(),
                state,
                file,
                marked,
                blocks.start as usize,
                count as usize,
            );
        }
    }

    /// Starts to read exactly `blocks`.
    pub(crate) fn prefetch(&self, blocks: Range<u64>) {
        let count = blocks.end - blocks.start;
        // SAFETY: The mapping is live.
        unsafe {
            bindings::tpfs_page_cache_prefetch(self.raw(), blocks.start as usize, count as usize)
        };
    }

    /// Locks the folio that holds the first of `blocks`. A new one lies within them.
    pub(crate) fn grab(&self, blocks: &Range<u64>) -> Result<LockedFolio> {
        let len = ((blocks.end - blocks.start) * BLOCK_SIZE) as usize;
        // SAFETY: The mapping is live, and a folio comes locked and with a reference.
        unsafe {
            let folio = bindings::tpfs_filemap_grab_folio(self.raw(), blocks.start as usize, len);
            Ok(LockedFolio::adopt(
                FolioRef::adopt(check_pointer(folio)?).ok_or(ENOMEM)?,
            ))
        }
    }

    /// Locks, in turn, each folio that touches `blocks`.
    pub(crate) fn folios(&self, mut blocks: Range<u64>) -> impl Iterator<Item = LockedFolio> + '_ {
        core::iter::from_fn(move || loop {
            let (first, last) = (!blocks.is_empty()).then(|| (blocks.start, blocks.end - 1))?;
            // SAFETY: The mapping is live, and a folio comes with a reference.
            let folio = unsafe {
                FolioRef::adopt(bindings::tpfs_filemap_first_folio(
                    self.raw(),
                    first as usize,
                    last as usize,
                ))
            }?;
            if let Some(locked) = folio.lock(self) {
                blocks.start = locked.blocks().end;
                return Some(locked);
            }
        })
    }

    /// Writes the dirty folios that touch `blocks`, and waits for them.
    pub(crate) fn write_and_wait(&self, blocks: &Range<u64>) -> Result {
        let (first, last) = byte_bounds(blocks);
        // SAFETY: The mapping is live.
        check(unsafe { bindings::filemap_write_and_wait_range(self.raw(), first, last) })
    }

    /// Starts to write the dirty folios that touch `blocks`.
    pub(crate) fn start_writing(&self, blocks: &Range<u64>) {
        let (first, last) = byte_bounds(blocks);
        // SAFETY: The mapping is live.
        unsafe { bindings::filemap_flush_range(self.raw(), first, last) };
    }

    /// Drops the folios within `blocks` that are clean and idle.
    pub(crate) fn drop_clean(&self, blocks: &Range<u64>) {
        // SAFETY: The mapping is live.
        unsafe {
            bindings::invalidate_mapping_pages(
                self.raw(),
                blocks.start as usize,
                blocks.end as usize - 1,
            )
        };
    }

    /// Slows the caller if too much memory is dirty. It must hold no lock that writeback needs.
    pub(crate) fn balance_dirty(&self) {
        // SAFETY: The mapping is live.
        unsafe { bindings::balance_dirty_pages_ratelimited(self.raw()) };
    }

    /// For `writepages`: has `write` describe the I/O of each folio that is due, while it is locked.
    pub(crate) fn write_back(&self, control: &Writeback, mut write: impl FnMut(FolioSlot<'_>)) {
        let (mut folio, mut error) = (ptr::null_mut(), 0);
        plugged(|| {
            let mut io = FolioIo::new(Purpose::Write);
            loop {
                // SAFETY: The iterator gets back the folio that it last returned, until it ends.
                folio = unsafe {
                    bindings::writeback_iter(self.raw(), control.raw(), folio, &mut error)
                };
                if folio.is_null() {
                    return;
                }
                // SAFETY: The iterator returns a folio locked and ready for writeback.
                unsafe {
                    bindings::tpfs_folio_start_writeback(folio);
                    write(io.take(Folio::from_raw(folio)));
                    bindings::folio_unlock(folio);
                }
            }
        });
    }
}

impl Readahead {
    /// Has `fill` describe the I/O of each folio.
    pub(crate) fn fill(&self, mut fill: impl FnMut(&Mapping, FolioSlot<'_>)) {
        let mut io = FolioIo::new(Purpose::Read);
        // SAFETY: Each folio comes locked, and is ours to unlock. The mapping outlives the call.
        unsafe {
            let mapping = Mapping::from_raw(get!(self, mapping));
            while let Some(folio) = ptr::NonNull::new(bindings::tpfs_readahead_folio(self.raw())) {
                fill(mapping, io.take(Folio::from_raw(folio.as_ptr())));
            }
        }
    }
}

/// The locked folio that `read_folio` is to fill.
pub(crate) struct FolioToFill(*mut bindings::folio);

impl super::callback::Argument<*mut bindings::folio> for FolioToFill {
    unsafe fn from_c(raw: *mut bindings::folio) -> Self {
        Self(raw)
    }
}

impl FolioToFill {
    /// Has `fill` describe the folio's I/O.
    pub(crate) fn fill(self, fill: impl FnOnce(&Mapping, FolioSlot<'_>)) {
        let mut io = FolioIo::new(Purpose::Read);
        // SAFETY: The folio is locked, which keeps it in its mapping, and is ours to unlock.
        unsafe {
            let mapping = Mapping::from_raw(bindings::tpfs_folio_mapping(self.0));
            fill(mapping, io.take(Folio::from_raw(self.0)));
        }
    }
}
