// SPDX-License-Identifier: GPL-2.0

//! A file's page cache and its mappings.

use super::{File, Inode, Tpfs};
use crate::errno::for_engine;
use core::{
    ops::{Deref, DerefMut, Range},
    sync::atomic::{
        AtomicBool, AtomicU32, AtomicU64,
        Ordering::{Acquire, Relaxed, Release},
    },
    time::Duration,
};
use kernel::error::code::EIO;
use linux::{
    fs::{Backlink, FolioRef, LockedFolio, PageCache},
    sync::{wait_while_for, Sleep},
    system,
};
use tpfs_engine::{
    format::{BLOCK_SIZE, HUGE_BLOCKS},
    seam::{Backing, Cache, CacheSpan, Pins},
    Error, Result,
};

/// How often a pinned page is looked at again while its range stays locked, and how many times.
/// That is time enough for direct I/O, which would pin the page anew if it could fault.
const PIN_POLL: Duration = Duration::from_millis(1);
const PIN_POLLS: u32 = 20;

/// The most private copies of blocks that a file's mappings keep: 64 MiB. They cannot be reclaimed.
const MAX_COPIES: u64 = 16 << 10;

#[derive(Default)]
pub(crate) struct FileCache {
    /// The file. An inode that recovery replays has none, nor has one that is being deleted.
    pub(super) owner: Backlink<Tpfs>,
    /// Whether a huge page was ever mapped. Its entry can only be removed whole.
    had_huge_page: AtomicBool,
    /// How many private copies have ever been mapped in place of PM, and how many of those are
    /// known to have been unmapped.
    copies_made: AtomicU64,
    copies_dropped: AtomicU64,
}

/// Makes a regular file's `i_size` the engine's.
#[inline]
pub(crate) fn mirror_size(file: &Inode) {
    file.update_size(|_| file.data().size());
}

impl FileCache {
    /// The cache, if anything was ever in it.
    #[inline]
    fn pages(&self) -> Option<&PageCache<Tpfs>> {
        self.owner.get()?.page_cache()
    }

    /// The cache, ready to hold the file up to byte `end`.
    #[inline]
    pub(crate) fn pages_up_to(&self, end: u64) -> Result<&PageCache<Tpfs>> {
        let owner = self.owner.get().ok_or(Error::Invalid)?;
        let pages = owner.make_page_cache().map_err(for_engine)?;
        pages.extend_to(end);
        Ok(pages)
    }

    /// Hands `take` each folio that holds some of `bytes`, and which those are. The caller holds
    /// them, in a file of `size` bytes.
    #[inline]
    pub(super) fn visit(
        &self,
        size: u64,
        mut bytes: Range<u64>,
        file: Option<&File>,
        mut take: impl FnMut(&FolioRef<'_>, Range<u64>) -> Result,
    ) -> Result {
        let pages = self.pages_up_to(size)?;
        while !bytes.is_empty() {
            let blocks = bytes.start / BLOCK_SIZE..bytes.end.div_ceil(BLOCK_SIZE);
            let folio = pages.read(blocks, file).map_err(for_engine)?;
            let end = bytes.end.min(folio.blocks().end * BLOCK_SIZE);
            take(&folio, bytes.start..end)?;
            bytes.start = end;
        }
        Ok(())
    }

    pub(crate) fn note_huge_page(&self) {
        self.had_huge_page.store(true, Relaxed);
    }

    /// Has `map` map a private copy of a block that the caller holds exclusively.
    pub(crate) fn add_copy<T>(&self, map: impl FnOnce() -> T) -> T {
        if self.copies_made.load(Acquire) >= self.copies_dropped.load(Acquire) + MAX_COPIES {
            self.drop_copies();
        }
        let outcome = map();
        // Only now, so that nobody takes it for dropped who unmapped before it was there.
        self.copies_made.fetch_add(1, Release);
        outcome
    }

    /// Unmaps the private copies, which would not show a change made in place.
    #[inline]
    pub(crate) fn drop_copies(&self) {
        let made = self.copies_made.load(Acquire);
        if made > self.copies_dropped.load(Acquire) {
            if let Some(owner) = self.owner.get() {
                owner.unmap_from(0, false);
            }
            self.copies_dropped.fetch_max(made, Release);
        }
    }
}

impl Cache for FileCache {
    type Span<'a> = Span<'a>;

    fn read(
        &self,
        backing: &impl Backing,
        bytes: Range<u64>,
        mut take: impl FnMut(&[u8]) -> Result,
    ) -> Result {
        self.visit(backing.size(), bytes, None, |folio, bytes| {
            folio.with_bytes(bytes, &mut take)
        })
    }

    fn lock(&self, _: &impl Backing, blocks: Range<u64>) -> Result<Span<'_>> {
        let pages = self.pages_up_to(blocks.end * BLOCK_SIZE)?;
        loop {
            let span = Span::new(pages.grab(&blocks).map_err(for_engine)?, &blocks);
            if span.folio.is_valid() || span.blocks == span.folio.blocks() {
                return Ok(span);
            }
            // A folio is valid as a whole or not at all, so the rest of it must be read.
            drop(span);
            pages.read_one(blocks.start).map_err(for_engine)?;
        }
    }

    fn find(&self, blocks: Range<u64>) -> Option<Span<'_>> {
        let folio = self
            .pages()?
            .folios(blocks.clone())
            .find(LockedFolio::is_valid)?;
        Some(Span::new(folio, &blocks))
    }

    fn write_back(&self, _: &impl Backing, blocks: Range<u64>) -> Result {
        let Some(pages) = self.pages().filter(|_| !blocks.is_empty()) else {
            return Ok(());
        };
        pages.write_and_wait(&blocks).map_err(for_engine)?;
        if pages.has_write_failed() {
            return Err(Error::Io);
        }
        Ok(())
    }

    fn discard(&self, blocks: Range<u64>) {
        let Some(pages) = self.pages() else { return };
        for folio in pages.folios(blocks.clone()) {
            if blocks.start <= folio.blocks().start && folio.blocks().end <= blocks.end {
                folio.remove();
            }
            system::relax();
        }
    }

    fn forgive(&self) {
        if let Some(pages) = self.pages() {
            pages.forget_failure();
        }
    }

    fn abandon(&self) {
        if let Some(pages) = self.pages() {
            pages.reset();
        }
        self.drop_copies();
        if let Some(owner) = self.owner.get() {
            mirror_size(owner);
            owner.set_error(EIO);
        }
    }

    #[inline]
    fn is_mapped(&self) -> bool {
        self.owner.get().is_some_and(Inode::is_mapped)
    }

    fn unmap(&self, mut blocks: Range<u64>, pins: Pins) -> Result {
        let Some(owner) = self.owner.get().filter(|_| !blocks.is_empty()) else {
            return Ok(());
        };
        if self.had_huge_page.load(Relaxed) {
            blocks =
                blocks.start - blocks.start % HUGE_BLOCKS..blocks.end.next_multiple_of(HUGE_BLOCKS);
        }
        for _ in 0..PIN_POLLS {
            if owner.try_unmap(&blocks).map_err(for_engine)? {
                return Ok(());
            }
            match pins {
                Pins::Refuse => return Err(Error::Busy),
                Pins::Wait if system::is_killed() => return Err(Error::Interrupted),
                Pins::Wait => wait_while_for(&AtomicU32::new(0), 0, PIN_POLL, Sleep::Killable),
            }
        }
        Err(Error::Pinned)
    }
}

/// Some blocks of a locked folio.
pub(crate) struct Span<'a> {
    folio: LockedFolio<'a>,
    blocks: Range<u64>,
}

impl<'a> Span<'a> {
    fn new(folio: LockedFolio<'a>, within: &Range<u64>) -> Self {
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

impl Deref for Span<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.folio.bytes(self.bytes())
    }
}

impl DerefMut for Span<'_> {
    fn deref_mut(&mut self) -> &mut [u8] {
        self.folio.bytes_mut(self.bytes())
    }
}

impl CacheSpan for Span<'_> {
    fn blocks(&self) -> Range<u64> {
        self.blocks.clone()
    }

    fn is_fresh(&self) -> bool {
        !self.folio.is_valid()
    }

    fn commit(mut self, dirty: bool) {
        self.folio.mark_valid(dirty);
    }
}
