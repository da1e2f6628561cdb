// SPDX-License-Identifier: GPL-2.0

//! A file's page cache and its mappings.
//!
//! One `address_space` cannot hold both folios and DAX entries, so a file has two. Its own inode is
//! a DAX inode, whose mapping holds the PM that processes have mapped. Disk data is cached in the
//! mapping of a hidden inode, which is made when first needed and is never mapped.

use super::page_io;
use crate::linux::{
    errno::EIO,
    file::File,
    folio::LockedFolio,
    inode::{Inode, InodeRef},
    mapping::Mapping,
    memory::Once,
    sync::{wait_while_for, Sleep},
    system,
};
use core::{
    ops::{Deref, DerefMut, Range},
    ptr,
    sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, Ordering::Relaxed},
    time::Duration,
};
use tpfs_engine::{
    format::{BLOCK_SIZE, HUGE_BLOCKS},
    seam::{Backing, Cache, CacheSpan, Once as _, Pins},
    Error, Result,
};

/// How often a page that is pinned for I/O is looked at again.
const PIN_POLL: Duration = Duration::from_millis(1);

/// The most private copies of blocks that a file's mappings keep: 64 MiB. They cannot be reclaimed.
const MAX_COPIES: u32 = 16 << 10;

/// # Invariants
///
/// `owner` is null, or the inode within which this lies.
#[derive(Default)]
pub(crate) struct FileCache {
    owner: AtomicPtr<Inode>,
    hidden: Once<InodeRef>,
    /// Whether a huge page was ever mapped. Its entry can only be removed whole.
    had_huge_page: AtomicBool,
    /// About how many private copies are mapped in place of PM.
    copies: AtomicU32,
}

impl FileCache {
    /// # Safety
    ///
    /// `self` must lie within `owner`.
    pub(crate) unsafe fn set_owner(&self, owner: &Inode) {
        self.owner.store(ptr::from_ref(owner).cast_mut(), Relaxed);
    }

    /// The file. An inode that recovery replays has none.
    #[inline]
    fn owner(&self) -> Option<&Inode> {
        // SAFETY: By the invariant, it is null or lives as long as `self`.
        unsafe { self.owner.load(Relaxed).as_ref() }
    }

    /// The cache, if anything was ever in it.
    #[inline]
    pub(crate) fn pages(&self) -> Option<&Mapping> {
        self.hidden.get().map(|hidden| hidden.mapping())
    }

    /// The cache, ready to hold the file up to byte `end`.
    #[inline]
    pub(crate) fn pages_up_to(&self, end: u64) -> Result<&Mapping> {
        let hidden = match self.hidden.get() {
            Some(hidden) => hidden,
            None => {
                let owner = self.owner().ok_or(Error::Invalid)?;
                self.hidden
                    .try_set(owner.new_hidden(&page_io::OPERATIONS)?)?
            }
        };
        // Readahead stops at this size, and reclaim may drop what lies beyond it. It never shrinks.
        hidden.update_size(|size| size.max(end));
        Ok(hidden.mapping())
    }

    /// Hands `take` the cached `bytes`, piece by piece. The caller holds them.
    #[inline]
    pub(crate) fn visit(
        &self,
        backing: &impl Backing,
        mut bytes: Range<u64>,
        file: Option<&File>,
        mut take: impl FnMut(&[u8]) -> Result,
    ) -> Result {
        let pages = self.pages_up_to(backing.size())?;
        while !bytes.is_empty() {
            let folio = pages.read(
                bytes.start / BLOCK_SIZE..bytes.end.div_ceil(BLOCK_SIZE),
                file,
            )?;
            let end = bytes.end.min(folio.blocks().end * BLOCK_SIZE);
            take(folio.bytes(bytes.start..end))?;
            bytes.start = end;
        }
        Ok(())
    }

    /// Empties the cache of a file that is being evicted.
    pub(crate) fn empty(&self) {
        self.hidden
            .get()
            .into_iter()
            .for_each(|hidden| hidden.empty());
    }

    pub(crate) fn note_huge_page(&self) {
        self.had_huge_page.store(true, Relaxed);
    }

    /// Counts a private copy that is about to be mapped.
    pub(crate) fn note_copy(&self) {
        if self.copies.load(Relaxed) >= MAX_COPIES {
            self.drop_copies();
        }
        self.copies.fetch_add(1, Relaxed);
    }

    /// Unmaps the private copies, which would not show a change made in place.
    #[inline]
    pub(crate) fn drop_copies(&self) {
        if self.copies.load(Relaxed) > 0 {
            self.copies.store(0, Relaxed);
            self.owner()
                .into_iter()
                .for_each(|owner| owner.mapping().unmap_from(0, false));
        }
    }
}

impl Cache for FileCache {
    type Span<'a> = Span;

    fn read(
        &self,
        backing: &impl Backing,
        bytes: Range<u64>,
        take: impl FnMut(&[u8]) -> Result,
    ) -> Result {
        self.visit(backing, bytes, None, take)
    }

    fn lock(&self, _: &impl Backing, blocks: Range<u64>) -> Result<Span> {
        let pages = self.pages_up_to(blocks.end * BLOCK_SIZE)?;
        loop {
            let span = Span::new(pages.grab(&blocks)?, &blocks);
            if span.folio.is_uptodate() || span.blocks == span.folio.blocks() {
                return Ok(span);
            }
            // A folio is valid as a whole or not at all, so the rest of it must be read.
            drop(span);
            pages.read_one(blocks.start)?;
        }
    }

    fn find(&self, blocks: Range<u64>) -> Option<Span> {
        let folio = self
            .pages()?
            .folios(blocks.clone())
            .find(|folio| folio.is_uptodate())?;
        Some(Span::new(folio, &blocks))
    }

    fn write_back(&self, _: &impl Backing, blocks: Range<u64>) -> Result {
        let Some(pages) = self.pages().filter(|_| !blocks.is_empty()) else {
            return Ok(());
        };
        pages.write_and_wait(&blocks)?;
        (!pages.host().write_failed())
            .then_some(())
            .ok_or(Error::Io)
    }

    fn discard(&self, blocks: Range<u64>) {
        let Some(pages) = self.pages() else { return };
        for folio in pages.folios(blocks.clone()) {
            if blocks.start <= folio.blocks().start && folio.blocks().end <= blocks.end {
                folio.remove(pages);
            }
            system::relax();
        }
    }

    fn abandon(&self) {
        self.empty();
        self.hidden
            .get()
            .into_iter()
            .for_each(|hidden| hidden.set_write_failed(false));
        self.drop_copies();
        if let Some(owner) = self.owner() {
            owner.mirror_size();
            owner.mapping().set_error(EIO);
        }
    }

    #[inline]
    fn is_mapped(&self) -> bool {
        self.owner()
            .is_some_and(|owner| owner.mapping().is_in_use())
    }

    fn unmap(&self, mut blocks: Range<u64>, pins: Pins) -> Result {
        let Some(owner) = self.owner().filter(|_| !blocks.is_empty()) else {
            return Ok(());
        };
        if self.had_huge_page.load(Relaxed) {
            blocks =
                blocks.start - blocks.start % HUGE_BLOCKS..blocks.end.next_multiple_of(HUGE_BLOCKS);
        }
        while !owner
            .mapping()
            .try_break(owner.mount().volume.pm(), &blocks)?
        {
            match pins {
                Pins::Refuse => return Err(Error::Busy),
                Pins::Wait if system::is_killed() => return Err(Error::Interrupted),
                Pins::Wait => wait_while_for(&AtomicU32::new(0), 0, PIN_POLL, Sleep::Killable),
            }
        }
        Ok(())
    }
}

/// Some blocks of a locked folio.
pub(crate) struct Span {
    folio: LockedFolio,
    blocks: Range<u64>,
}

impl Span {
    fn new(folio: LockedFolio, within: &Range<u64>) -> Self {
        let held = folio.blocks();
        Self {
            folio,
            blocks: held.start.max(within.start)..held.end.min(within.end),
        }
    }

    fn bytes(&self) -> Range<u64> {
        self.blocks.start * BLOCK_SIZE..self.blocks.end * BLOCK_SIZE
    }
}

impl Deref for Span {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.folio.bytes(self.bytes())
    }
}

impl DerefMut for Span {
    fn deref_mut(&mut self) -> &mut [u8] {
        self.folio.bytes_mut(self.bytes())
    }
}

impl CacheSpan for Span {
    fn blocks(&self) -> Range<u64> {
        self.blocks.clone()
    }

    fn is_fresh(&self) -> bool {
        !self.folio.is_uptodate()
    }

    fn commit(mut self, dirty: bool) {
        self.folio.mark_valid(dirty);
    }
}
