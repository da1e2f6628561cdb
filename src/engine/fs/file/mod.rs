// SPDX-License-Identifier: GPL-2.0

//! Regular files.
//!
//! Three maps say where a block is. The first that has it wins:
//!
//! | Map | Holds | In the log |
//! |---|---|---|
//! | `unsynced` | the places to which the cache writes blocks back | no |
//! | `journalled` | journal blocks that stand in for disk blocks | yes |
//! | `extents` | everything else | yes |
//!
//! The bytes after the end of a file, in its last block, are garbage. Whatever makes the file
//! longer, or maps that block, zeros them first. So an append needs no zeroing, and neither cut-off
//! bytes nor those of an append that never committed come back.

mod allocate;
mod cached;
mod direct_read;
mod direct_write;
mod draft;
mod fault;
mod gather;
mod holds;
mod loans;
mod obstacle;
mod op;
mod overlaid;
mod query;
mod read;
mod release;
mod relocate;
mod rescue;
mod settle;
mod stores;
mod survey;
mod truncate;
mod unsynced;
mod write;
mod write_pm;
mod write_word;

pub use direct_read::DirectRead;
pub use direct_write::DirectWrite;
pub use fault::{Fault, Mapping};
pub(crate) use op::{Changes, FileOp};
pub use query::{FileExtent, Seek};
pub(crate) use read::Sources;
pub(super) use release::{Forget, Release};
pub(crate) use relocate::Piece;
pub(crate) use settle::{flush_sealed, Sealed};
use write::Step;
pub use write::MAX_ATOMIC_WRITE;

use crate::{
    atomic::{Acquire, AtomicU64, Relaxed},
    format::{Device, Extent, Size, State, BLOCK_SIZE, MAX_FILE_BLOCKS},
    lock::{Access, RangeGuard, RangeLock, WordLock},
    map::{walk, Entry, ExtentMap, ExtentTree},
    seam::Platform,
    store::Store,
    Damage, Result,
};
use core::ops::Range;
use draft::Draft;
use holds::Holds;
use loans::Loans;
use unsynced::Unsynced;

/// Every block that a file can have.
pub(crate) const ALL_BLOCKS: Range<u64> = 0..MAX_FILE_BLOCKS;

const LEAVES_PER_CPU: usize = 4;

pub(crate) struct File<P: Platform> {
    /// Held to change the size. Writes that leave it at a block boundary share it.
    eof: WordLock<P>,
    ranges: RangeLock<P>,
    /// The size that programs see.
    size: AtomicU64,
    /// The size that the log gives. It lags while cached writes extend the file.
    durable_size: AtomicU64,
    /// The blocks in `extents`.
    allocated: AtomicU64,
    extents: ExtentTree<P>,
    journalled: ExtentMap<P>,
    unsynced: Unsynced<P>,
    holds: Holds<P>,
    loans: Loans<P>,
}

impl<P: Platform> Default for File<P> {
    fn default() -> Self {
        Self {
            eof: WordLock::default(),
            ranges: RangeLock::default(),
            size: AtomicU64::new(0),
            durable_size: AtomicU64::new(0),
            allocated: AtomicU64::new(0),
            extents: ExtentTree::default(),
            journalled: ExtentMap::default(),
            unsynced: Unsynced::default(),
            holds: Holds::default(),
            loans: Loans::default(),
        }
    }
}

impl<P: Platform> File<P> {
    #[inline]
    pub(crate) fn size(&self) -> u64 {
        self.size.load(Acquire)
    }

    #[inline]
    pub(super) fn durable_size(&self) -> u64 {
        self.durable_size.load(Acquire)
    }

    pub(crate) fn blocks(&self) -> u64 {
        self.allocated.load(Relaxed) + self.unsynced.blocks()
    }

    #[inline]
    pub(crate) fn is_shared(&self) -> bool {
        self.ranges.is_shared()
    }

    #[inline]
    pub(crate) fn holds(&self) -> &Holds<P> {
        &self.holds
    }

    #[inline]
    fn lock(
        &self,
        store: &Store<P>,
        blocks: Range<u64>,
        access: Access,
    ) -> Result<RangeGuard<'_, P>> {
        self.ranges
            .lock(blocks, access, || store.tunables().sharing())
    }

    pub(crate) fn lock_all(&self, store: &Store<P>) -> Result<RangeGuard<'_, P>> {
        self.lock(store, ALL_BLOCKS, Access::Exclusive)
    }

    /// Readies the index of a shared file for a writer on every CPU.
    pub(crate) fn spread_index(&self) {
        self.extents.spread(LEAVES_PER_CPU * P::cpus());
    }

    /// Where `block` is for a reader. A `read_stamp` that is not 0 becomes the extent's.
    #[inline]
    fn locate(&self, block: u64, read_stamp: u32) -> Entry {
        let committed = |block| {
            overlay(&self.journalled, block, |block| {
                self.extents.get_for_read(block, read_stamp)
            })
        };
        match self.unsynced.is_empty() {
            true => committed(block),
            false => overlay(&self.unsynced.map, block, committed),
        }
    }

    /// Where the log says that `block` is.
    #[inline]
    pub(crate) fn committed(&self, block: u64) -> Entry {
        overlay(&self.journalled, block, |block| self.extents.get(block))
    }

    /// The block's own place, even while the journal stands in for it.
    #[inline]
    pub(crate) fn home(&self, block: u64) -> Entry {
        self.extents.get(block)
    }

    pub(crate) fn homes(&self, blocks: Range<u64>) -> impl Iterator<Item = Entry> + '_ {
        self.extents.range(blocks)
    }

    pub(crate) fn journalled(&self, blocks: Range<u64>) -> impl Iterator<Item = Entry> + '_ {
        self.journalled.range(blocks)
    }

    #[inline]
    pub(crate) fn has_journalled(&self) -> bool {
        self.journalled(ALL_BLOCKS).next().is_some()
    }

    /// Like [`File::journalled`], cut so that each lies over one home.
    pub(in crate::fs) fn journalled_by_home(
        &self,
        blocks: Range<u64>,
    ) -> impl Iterator<Item = Entry> + '_ {
        self.journalled(blocks).flat_map(move |version| {
            let beneath = walk(version.extent.blocks(), move |block| self.home(block));
            beneath.map(move |home| version.clip(home.extent.blocks()))
        })
    }

    /// Whether the journal has just this version of its blocks.
    fn has_in_journal(&self, version: &Extent) -> bool {
        let present = self.journal_entry(version.start).extent;
        present.has_data() && present.addr_of(version.start) == version.addr
    }

    /// Like [`File::home`], but it counts as written wherever the journal has data for it.
    pub(crate) fn home_as_read(&self, block: u64) -> Entry {
        let mut home = self.home(block);
        if home.extent.state == State::Unwritten {
            let version = self.journal_entry(block).extent;
            home = home.clip(version.blocks());
            if version.has_data() {
                home.extent.state = State::Written;
            }
        }
        home
    }

    /// Whether it has had journalled blocks since it was loaded.
    #[inline]
    pub(super) fn has_used_journal(&self) -> bool {
        !self.journalled.is_unused()
    }

    /// The journal's version of `block`, or the gap that it is in.
    pub(crate) fn journal_entry(&self, block: u64) -> Entry {
        self.journalled.get(block)
    }

    /// Every extent in the log, in an order in which they can be applied.
    pub(super) fn committed_extents(&self) -> impl Iterator<Item = Extent> + '_ {
        self.homes(ALL_BLOCKS)
            .chain(self.journalled(ALL_BLOCKS))
            .map(|entry| entry.extent)
    }

    pub(super) fn extent_count(&self) -> u64 {
        self.extents.len() + self.journalled.len()
    }

    /// Stores what only memory knows of a committed extent. The caller holds its range.
    fn annotate(&self, entry: Entry) {
        match entry.extent.state {
            State::Journalled => self.journalled.set(entry, drop),
            _ => self.extents.set(entry, drop),
        }
    }

    /// Applies a [`crate::format::Record::Map`].
    #[inline]
    pub(super) fn apply_map(&self, extents: &[Extent], size: Size, release: &mut impl Release) {
        let mut before = None;
        for extent in extents {
            self.apply_extent(extent, before, release);
            before = Some(extent);
        }
        for current in [&self.durable_size, &self.size] {
            match size {
                Size::AtLeast(size) => raise(current, size),
                Size::Exactly(size) => current.store(size, crate::atomic::Release),
            }
        }
    }

    /// Applies an extent. `before` is the one before it in its record.
    #[inline]
    fn apply_extent(&self, new: &Extent, before: Option<&Extent>, release: &mut impl Release) {
        if new.state == State::Journalled {
            return self.journalled.set((*new).into(), |old| {
                if old.addr != new.addr_of(old.start) {
                    release.release(old, new);
                }
            });
        }
        let mut growth = if new.state == State::Hole { 0 } else { new.len };
        self.extents.set((*new).into(), |old| {
            growth = growth.wrapping_sub(old.len);
            if new.state == State::Hole || old.addr != new.addr_of(old.start) {
                release.release(old, new);
            }
        });
        // Whatever gives a block a new home revokes its version in the journal. That comes second,
        // so that a fill never finds the old home.
        if !self.journalled.is_unused() {
            self.journalled
                .set(Extent::hole(revoked_by(new, before)).into(), |old| {
                    release.release(old, new)
                });
        }
        if growth != 0 {
            self.allocated.fetch_add(growth, Relaxed);
        }
    }

    /// Applies a [`crate::format::Record::Shift`].
    pub(super) fn apply_shift(
        &self,
        from: u64,
        to: u64,
        size: u64,
        release: &mut impl Release,
    ) -> Result {
        if !self.can_shift(from, to) {
            return Err(Damage::Record.into());
        }
        if to < from {
            self.apply_extent(&Extent::hole(to..from), None, release);
        }
        self.extents.shift(from, to);
        self.journalled.shift(from, to);
        self.apply_map(&[], Size::Exactly(size), release);
        Ok(())
    }

    /// Whether moving the blocks from `from` on to `to` keeps them all within a file's limit.
    fn can_shift(&self, from: u64, to: u64) -> bool {
        let pushed_off = MAX_FILE_BLOCKS
            .saturating_sub(to.saturating_sub(from))
            .max(from);
        let pushed_off = pushed_off..MAX_FILE_BLOCKS;
        self.homes(pushed_off.clone())
            .chain(self.journalled(pushed_off))
            .next()
            .is_none()
    }

    /// Gives up every block of a file that is being deleted.
    pub(super) fn release_all(&self, release: &mut impl Release) {
        let hole = Extent::hole(ALL_BLOCKS);
        for old in self.committed_extents() {
            release.release(old, &hole);
            P::relax();
        }
    }

    /// Checks a replayed file's extents against the devices.
    pub(super) fn check_addresses(&self, store: &Store<P>) -> Result {
        for extent in self.committed_extents() {
            let is_possible = match extent.state {
                State::Journalled => {
                    store.journal().could_hold(extent.run()) && self.is_on_disk(extent.blocks())
                }
                _ => store.space().contains(extent.run()),
            };
            if !is_possible {
                return Err(Damage::Address.into());
            }
            P::relax();
        }
        Ok(())
    }

    /// Whether all of `blocks` have space, so that writing them frees as much as it takes.
    pub(crate) fn is_allocated(&self, blocks: Range<u64>) -> bool {
        walk(blocks, |block| self.locate(block, 0)).all(|it| it.extent.state != State::Hole)
    }

    /// Whether committing its cached writes would free blocks on a device that is `wanted`.
    pub(crate) fn has_superseded(&self, wanted: impl Fn(Device) -> bool) -> bool {
        let cached = self.unsynced.map.range(ALL_BLOCKS);
        let mut replaced = cached.flat_map(|it| self.homes(it.extent.blocks()));
        replaced.any(|it| wanted(it.extent.addr.device()))
    }

    /// Whether all of `blocks` have their homes on disks, written or not.
    pub(crate) fn is_on_disk(&self, blocks: Range<u64>) -> bool {
        walk(blocks, |block| self.home(block)).all(|it| it.extent.is_on_disk())
    }
}

/// The blocks whose versions in the journal a new home revokes. An unwritten one spares a version
/// at its start that the record has stated just `before` it.
#[inline]
fn revoked_by(home: &Extent, before: Option<&Extent>) -> Range<u64> {
    let is_spared = |it: &&Extent| it.state == State::Journalled && it.start == home.start;
    match before.filter(is_spared) {
        Some(spared) if home.state == State::Unwritten => spared.end().min(home.end())..home.end(),
        _ => home.blocks(),
    }
}

/// What `upper` has at `block`. Where it has nothing, what `lower` has, as far as the gap goes.
#[inline]
fn overlay<P: Platform>(
    upper: &ExtentMap<P>,
    block: u64,
    lower: impl FnOnce(u64) -> Entry,
) -> Entry {
    if upper.is_unused() {
        return lower(block);
    }
    match upper.get(block) {
        gap if gap.extent.state == State::Hole => lower(block).clip(gap.extent.blocks()),
        entry => entry,
    }
}

/// The blocks that `bytes` touch.
#[inline]
pub(crate) fn blocks_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK_SIZE..bytes.end.div_ceil(BLOCK_SIZE)
}

/// The bytes of `blocks`.
#[inline]
fn bytes_of(blocks: &Range<u64>) -> Range<u64> {
    blocks.start * BLOCK_SIZE..blocks.end * BLOCK_SIZE
}

/// The part of `range` within `bounds`. It may be empty, but never runs backwards.
#[inline]
fn within(range: &Range<u64>, bounds: &Range<u64>) -> Range<u64> {
    let start = range
        .start
        .clamp(bounds.start, bounds.end.max(bounds.start));
    start..range.end.min(bounds.end).max(start)
}

/// Stores nothing unless the value grows, so that overwriters share the line.
#[inline]
fn raise(value: &AtomicU64, to: u64) {
    if value.load(Relaxed) < to {
        value.fetch_max(to, crate::atomic::Release);
    }
}
