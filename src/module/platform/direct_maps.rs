// SPDX-License-Identifier: GPL-2.0

//! A file's direct mappings of PM, and how they and the page cache see the same bytes.
//!
//! A fill write-protects the direct mappings of what it copies, and a store through one first drops
//! the folios.

use super::{Inode, Tpfs};
use crate::errno::for_engine;
use core::{
    ops::Range,
    sync::atomic::{
        AtomicBool, AtomicU32, AtomicU64,
        Ordering::{Acquire, Relaxed, Release},
    },
    time::Duration,
};
use linux::{
    fs::{DaxTwin, PageCache},
    sync::{wait_while_for, Sleep},
    system,
};
use tpfs_engine::{
    format::{HUGE_BLOCKS, MAX_FILE_BLOCKS},
    seam::Pins,
    Error, Result,
};

/// How often a pinned page is looked at again while its range stays locked, and how many times.
/// That is time enough for direct I/O, which would pin the page anew if it could fault.
const PIN_POLL: Duration = Duration::from_millis(1);
const PIN_POLLS: u32 = 20;

/// The most private copies of blocks that a file's mappings keep: 64 MiB. They cannot be reclaimed.
const MAX_COPIES: u64 = 16 << 10;

#[derive(Default)]
pub(crate) struct DirectMaps {
    /// Whether a huge page was ever mapped. Its entry can only be removed whole.
    had_huge_page: AtomicBool,
    /// How many private copies have ever been mapped in place of PM, and how many of those are
    /// known to have been unmapped.
    copies_made: AtomicU64,
    copies_dropped: AtomicU64,
}

impl DirectMaps {
    pub(crate) fn note_huge_page(&self) {
        self.had_huge_page.store(true, Relaxed);
    }

    /// Has `map` map a private copy of a block that the caller holds exclusively.
    pub(crate) fn add_copy<T>(&self, file: &Inode, map: impl FnOnce() -> T) -> T {
        let made = self.copies_made.load(Acquire);
        if made >= self.copies_dropped.load(Acquire) + MAX_COPIES {
            self.drop_copies(file, 0..MAX_FILE_BLOCKS);
            self.copies_dropped.fetch_max(made, Release);
        }
        let outcome = map();
        // Only now, so that nobody takes it for dropped who unmapped before it was there.
        self.copies_made.fetch_add(1, Release);
        outcome
    }

    /// Unmaps any private copies of `blocks`, which would not show a change made in place.
    #[inline]
    pub(crate) fn drop_copies(&self, file: &Inode, blocks: Range<u64>) {
        if let Some(twin) = file.twin() {
            if self.copies_made.load(Acquire) > self.copies_dropped.load(Acquire) {
                twin.unmap(&blocks);
            }
        }
    }

    /// Has `map` let a process store to `blocks`, which the caller holds, once no folio has them.
    pub(crate) fn allow_stores(&self, file: &Inode, blocks: Range<u64>, map: impl Fn()) -> Result {
        let pages = file.page_cache().ok_or(Error::Invalid)?;
        self.drop_copies(file, blocks.clone());
        // Most such files are never cached, and their faults should not take turns.
        if pages.is_empty() {
            map();
            if pages.is_empty() {
                return Ok(());
            }
        }
        pages.without_fills(|| drop_folios(pages, &blocks).map(|()| map()))
    }

    /// See [`tpfs_engine::seam::Cache::unmap`].
    pub(super) fn unmap(&self, twin: &DaxTwin<Tpfs>, mut blocks: Range<u64>, pins: Pins) -> Result {
        if self.had_huge_page.load(Relaxed) {
            blocks =
                blocks.start - blocks.start % HUGE_BLOCKS..blocks.end.next_multiple_of(HUGE_BLOCKS);
        }
        for _ in 0..PIN_POLLS {
            if twin.try_unmap(&blocks).map_err(for_engine)? {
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

/// Drops the folios of `blocks`, which other blocks may have made dirty.
fn drop_folios(pages: &PageCache<Tpfs>, blocks: &Range<u64>) -> Result {
    while !pages.evict(blocks) {
        pages.write_and_wait(blocks).map_err(for_engine)?;
        if pages.has_write_failed() {
            return Err(Error::Io);
        }
        if system::is_killed() {
            return Err(Error::Interrupted);
        }
    }
    Ok(())
}
