// SPDX-License-Identifier: GPL-2.0

//! The data journal, after NJS: PM blocks that absorb small overwrites of disk data.
//!
//! A journalled write is committed by its record in the file's log, like any other write. So it has
//! one commit point with its mtime, recovery needs no replay of its own, and any later record for
//! the same block revokes it. What is left for this module is which block to use.
//!
//! | Area | Its blocks |
//! |---|---|
//! | free | wait in order of wear |
//! | commit | belong to a write that has not committed |
//! | checkpoint | hold the latest version of a file block, or the one before for a delta update |
//!
//! What does not fit there goes to PM that the journal [borrows](super::borrowed).

use super::{owners::Owners, Priority, Store};
use crate::{
    atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicU64, Relaxed},
    collections::OrderedMap,
    format::{seal, Addr, Ino, JournalSuperblock, Layout, Run, SavedItem, Uuid, BLOCK_SIZE},
    seam::{Lock, LockClass, Platform, Runtime, Vector},
    Counter, Damage, Error, Result, Tunable,
};

/// A previous version is rewritten until its block leads the least worn by this many writes, or by
/// a share of that block's count, whichever is more.
const WEAR_LEAD: u64 = 4;
const WEAR_LEAD_SHARE: u64 = 32;

/// How full and how worn the journal is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct JournalUsage {
    /// Its data blocks.
    pub total_blocks: u64,
    /// The blocks that hold a latest version, borrowed or not.
    pub live_blocks: u64,
    /// Those of them that are borrowed.
    pub borrowed_blocks: u64,
    /// Those that hold a previous version.
    pub previous_blocks: u64,
    /// The files that the next checkpoint will visit.
    pub owners: u64,
    /// The writes to all blocks since mkfs.
    pub total_writes: u64,
    /// The writes to the most written one.
    pub most_writes: u64,
}

/// A data block's place in the journal.
type Index = u32;

struct Blocks<R: Runtime> {
    writes: R::Vec<u64>,
    /// Whether each is in the commit area or has a latest version.
    is_live: R::Vec<bool>,
    /// The free area, least worn first.
    free: OrderedMap<R, (u64, Index), ()>,
    /// Leads from the block with a latest version to the one with the version before.
    previous: OrderedMap<R, Index, Index>,
}

pub(super) struct JournalArea<R: Runtime> {
    blocks: R::Mutex<Blocks<R>>,
    owners: Owners<R>,
    /// For each block, how many versions of its file block have come before without a checkpoint.
    rewrites: R::Vec<AtomicU16>,
    /// The blocks in the commit area or with a latest version.
    live: AtomicU64,
    /// Whether a write has had to borrow for want of room, since the last pass of checkpoints began.
    is_outgrown: AtomicBool,
    /// When the last checkpoint began, or the journal last stopped being empty.
    since: AtomicU32,
}

impl<R: Runtime> JournalArea<R> {
    pub(super) fn new(layout: &Layout) -> Result<Self> {
        let blocks = Blocks {
            writes: Vector::try_filled(layout.journal_blocks() as usize, 0)?,
            is_live: Vector::try_filled(layout.journal_blocks() as usize, false)?,
            free: OrderedMap::default(),
            previous: OrderedMap::default(),
        };
        Ok(Self {
            blocks: Lock::new(blocks, LockClass::Journal),
            owners: Owners::default(),
            rewrites: Vector::try_from_fn(layout.journal_blocks() as usize, |_| AtomicU16::new(0))?,
            live: AtomicU64::new(0),
            is_outgrown: AtomicBool::new(false),
            since: AtomicU32::new(0),
        })
    }
}

/// A store's data journal.
pub struct Journal<'a, P: Platform> {
    store: &'a Store<P>,
    area: &'a JournalArea<P>,
}

impl<P: Platform> Store<P> {
    /// Its data journal.
    #[inline]
    pub fn journal(&self) -> Journal<'_, P> {
        Journal {
            store: self,
            area: &self.journal_area,
        }
    }
}

impl<'a, P: Platform> Journal<'a, P> {
    /// How many data blocks it has.
    #[inline]
    pub(crate) fn capacity(&self) -> u64 {
        self.store.layout.journal_blocks()
    }

    /// How many blocks hold a latest version, or are about to.
    pub(crate) fn live(&self) -> u64 {
        self.live_in_area() + self.borrowed()
    }

    #[inline]
    fn live_in_area(&self) -> u64 {
        self.area.live.load(Relaxed)
    }

    pub(crate) fn borrowed(&self) -> u64 {
        self.store.borrowed.blocks()
    }

    /// Whether it may borrow more.
    #[inline]
    pub(crate) fn borrows(&self) -> bool {
        self.store.allows_borrowing()
            && self.capacity() > 0
            && self.store.tunables.is_on(Tunable::JournalBorrow)
    }

    /// Whether `addr` is one of its own blocks, rather than one that it could borrow.
    #[inline]
    pub fn is_in_area(&self, addr: Addr) -> bool {
        self.store.layout.journal_data.contains(&addr.bits())
    }

    /// Whether a journalled extent could lie at `run`.
    pub fn could_hold(&self, run: Run) -> bool {
        if self.is_in_area(run.addr) {
            return run.len == 1;
        }
        self.store.allows_borrowing() && run.addr.is_pm() && self.store.space.contains(run)
    }

    /// Whether a write of so many blocks could go to the area.
    #[inline]
    pub(crate) fn area_suits(&self, blocks: u64) -> bool {
        blocks <= self.capacity() / 4
    }

    /// Whether a write of so many blocks should borrow. `latest` is the version of the first.
    ///
    /// The area takes new blocks until it is due for collection, and keeps them for their deltas
    /// unless they are hot. Once it has been outgrown it has no room for previous versions, so it
    /// takes only what is cheapest for it: first versions of single blocks.
    #[inline]
    pub(crate) fn should_borrow(
        &self,
        blocks: u64,
        latest: Option<Addr>,
        priority: Priority,
    ) -> bool {
        // The room for an overwrite must come back at once, and a home does not.
        if !self.borrows() || priority == Priority::Overwrite {
            return false;
        }
        if !self.area_suits(blocks) {
            return true;
        }
        let is_outgrown = self.area.is_outgrown.load(Relaxed);
        let is_for_area = match latest {
            Some(latest) => {
                !is_outgrown
                    && self.is_in_area(latest)
                    && !self.is_rewritten_often(latest)
                    && self.used() + blocks <= self.capacity()
            }
            None if self.used() + blocks <= self.limit() => !is_outgrown || blocks == 1,
            None => {
                if !is_outgrown {
                    self.area.is_outgrown.store(true, Relaxed);
                }
                false
            }
        };
        !is_for_area && self.store.space.check_pm_room(blocks, priority).is_ok()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.live() == 0
    }

    /// Whether so much is in use that only a checkpoint can help.
    #[inline]
    pub(crate) fn is_filling(&self) -> bool {
        !self.borrows() && self.used() > self.limit()
    }

    /// Whether the area could refuse a write that suits it.
    pub(crate) fn is_area_full(&self) -> bool {
        self.used() > self.capacity() - self.capacity() / 4
    }

    /// The blocks of the area that no collection will free.
    #[inline]
    fn used(&self) -> u64 {
        let mut used = self.live_in_area();
        if !self.store.tunables.is_on(Tunable::JournalCollect) {
            used += self.area.blocks.lock().previous.len() as u64;
        }
        used
    }

    /// The seconds since the last checkpoint began, or the journal was last empty.
    pub(crate) fn age(&self) -> u32 {
        self.store.stamp().abs_diff(self.area.since.load(Relaxed))
    }

    /// Starts afresh, because it is empty or is about to be emptied.
    pub(crate) fn reset_age(&self) {
        self.area.is_outgrown.store(false, Relaxed);
        self.area.since.store(self.store.stamp(), Relaxed);
    }

    /// The files that may have blocks here.
    #[inline]
    pub(crate) fn owners(&self) -> &'a Owners<P> {
        &self.area.owners
    }

    /// Lists a file that has no journalled blocks yet, and is about to.
    pub(crate) fn add_owner(&self, ino: Ino) {
        if self.is_empty() {
            self.reset_age();
        }
        self.area.owners.add(ino);
    }

    fn index_of(&self, addr: Addr) -> Index {
        (addr.block() - self.store.layout.journal_data.start) as Index
    }

    fn addr_of(&self, index: Index) -> Addr {
        Addr::pm(self.store.layout.journal_data.start + u64::from(index))
    }

    /// What its superblock must be.
    pub fn superblock(&self) -> JournalSuperblock {
        let uuid = self.store.with_superblock(|it| it.header.uuid);
        JournalSuperblock::new::<P>(uuid, self.capacity())
    }

    /// Writes an empty journal.
    pub(super) fn format(&self) {
        self.write_superblock(self.store.with_superblock(|it| it.header.uuid));
        (0..self.capacity()).for_each(|index| self.store_wear(index as Index, 0));
    }

    /// Says whose the journal is, if there is one.
    pub(super) fn write_superblock(&self, volume: Uuid) {
        if self.capacity() > 0 {
            let superblock = JournalSuperblock::new::<P>(volume, self.capacity());
            let offset = self.store.layout.journal_superblock * BLOCK_SIZE;
            self.store.io.write(offset, &superblock.encode());
        }
    }

    /// Whether one of the journal's data blocks holds no version.
    pub(super) fn is_free(&self, block: u64) -> bool {
        let index = (block - self.store.layout.journal_data.start) as Index;
        let blocks = self.area.blocks.lock();
        blocks
            .free
            .get((blocks.writes[index as usize], index))
            .is_some()
    }

    fn store_wear(&self, index: Index, writes: u64) {
        let offset = self.store.layout.journal_header_offset(index.into());
        if !self.store.io.is_bad_at(offset) {
            self.store.io.write_word(offset, seal(offset, writes));
        }
    }

    /// Reads the journal's headers, taking every block to be free.
    pub(crate) fn load(&self) -> Result {
        self.store.borrowed.clear();
        self.area.live.store(0, Relaxed);
        if self.capacity() == 0 {
            return Ok(());
        }
        let mut bytes = [0; JournalSuperblock::SIZE];
        let offset = self.store.layout.journal_superblock * BLOCK_SIZE;
        // It says nothing that the volume's own does not, so bad PM there costs nothing.
        if self.store.io.read(offset, &mut bytes).is_ok() && bytes != self.superblock().encode() {
            return Err(Damage::Journal.into());
        }
        let blocks = &mut *self.area.blocks.lock();
        blocks.is_live.fill(false);
        for (index, writes) in (0..).zip(blocks.writes.iter_mut()) {
            // A damaged count costs only some evenness of wear.
            *writes = self
                .store
                .read_sealed(self.store.layout.journal_header_offset(index.into()))
                .unwrap_or(0);
            blocks.free.insert((*writes, index), ());
        }
        Ok(())
    }

    /// Notes blocks that recovery found in `owner`. Fails if they have an owner already.
    pub(crate) fn claim(&self, owner: Ino, run: Run) -> Result {
        self.area.owners.add(owner);
        if self.is_in_area(run.addr) {
            return self.claim_in_area(run);
        }
        self.store.claim(run)?;
        self.store.borrowed.add(run.len as i64);
        Ok(())
    }

    pub(super) fn claim_in_area(&self, run: Run) -> Result {
        let (first, blocks) = (self.index_of(run.addr), &mut *self.area.blocks.lock());
        for index in first..first + run.len as Index {
            let key = (blocks.writes[index as usize], index);
            blocks.free.remove(key).ok_or(Damage::SharedBlock)?;
            self.set_live(blocks, index, true);
        }
        Ok(())
    }

    /// Visits what a mount that does not scan must know. Nothing else may be using the journal.
    pub(super) fn for_each_item_to_save(
        &self,
        mut visit: impl FnMut(SavedItem) -> Result,
    ) -> Result {
        if self.is_empty() {
            return Ok(());
        }
        visit(SavedItem::Borrowed(self.borrowed()))?;
        let mut from = 0;
        while let Some(owner) = self.area.owners.first_from(from, false) {
            visit(SavedItem::JournalOwner(owner.ino))?;
            from = owner.ino + 1;
        }
        let mut addr = self.addr_of(0);
        for alike in self.area.blocks.lock().is_live.chunk_by(bool::eq) {
            let len = alike.len() as u64;
            if alike[0] {
                visit(SavedItem::Journalled(Run { addr, len }))?;
            }
            addr = addr.plus(len);
        }
        Ok(())
    }

    /// Takes a block for the next version of a file block whose `latest` may be here already.
    /// Says too whether it holds the version before that. A full journal gives [`Error::Busy`].
    pub(crate) fn allocate(&self, latest: Option<Addr>) -> Result<(Addr, bool)> {
        let latest = latest.filter(|&it| self.is_in_area(it));
        let mut blocks = self.area.blocks.lock();
        let previous = latest.and_then(|latest| blocks.previous.remove(self.index_of(latest)));
        let (index, is_delta) = match previous {
            Some(it) if self.is_good_block(it) && !self.swap_if_worn(&mut blocks, it) => (it, true),
            _ => (self.take_free_block(&mut blocks)?, false),
        };
        blocks.writes[index as usize] += 1;
        let writes = blocks.writes[index as usize];
        self.set_live(&mut blocks, index, true);
        drop(blocks);

        self.store_wear(index, writes);
        let rewrites = latest.map_or(0, |latest| self.rewrites(latest).saturating_add(1));
        self.area.rewrites[index as usize].store(rewrites, Relaxed);
        let counter = if is_delta {
            Counter::JournalDeltaWrites
        } else {
            Counter::JournalFullWrites
        };
        self.store.stats.add(counter, 1);
        Ok((self.addr_of(index), is_delta))
    }

    fn set_live(&self, blocks: &mut Blocks<P>, index: Index, is_live: bool) {
        let was_live = core::mem::replace(&mut blocks.is_live[index as usize], is_live);
        let live = self.live_in_area() + u64::from(is_live) - u64::from(was_live);
        self.area.live.store(live, Relaxed);
    }

    fn rewrites(&self, latest: Addr) -> u16 {
        self.area.rewrites[self.index_of(latest) as usize].load(Relaxed)
    }

    /// Whether a block has been journalled so often that it should leave the area, where a write
    /// costs more.
    pub(crate) fn is_rewritten_often(&self, latest: Addr) -> bool {
        self.is_in_area(latest)
            && u64::from(self.rewrites(latest)) >= self.store.tunables.get(Tunable::JournalRewrites)
    }

    /// Frees a previous version whose block is more worn than a free one by too much.
    fn swap_if_worn(&self, blocks: &mut Blocks<P>, index: Index) -> bool {
        let is_worn = blocks.free.first().is_some_and(|&((least, _), ())| {
            blocks.writes[index as usize] > least + WEAR_LEAD.max(least / WEAR_LEAD_SHARE)
        });
        let swaps = is_worn && self.store.tunables.is_on(Tunable::JournalWear);
        if swaps {
            self.free_block(blocks, index);
            self.store.stats.add(Counter::JournalSwaps, 1);
        }
        swaps
    }

    fn take_free_block(&self, blocks: &mut Blocks<P>) -> Result<Index> {
        let used = self.capacity() - blocks.free.len() as u64;
        let collects = self.store.tunables.is_on(Tunable::JournalCollect);
        if collects && used >= self.limit() && blocks.previous.len() > 0 {
            while let Some((_, previous)) = blocks.previous.pop_first() {
                self.free_block(blocks, previous);
            }
            self.store.stats.add(Counter::JournalCollections, 1);
        }
        while let Some(((_, index), ())) = blocks.free.pop_first() {
            if self.is_good_block(index) {
                return Ok(index);
            }
        }
        Err(Error::Busy)
    }

    /// A block that is not good stays out of every area until the next mount.
    fn is_good_block(&self, index: Index) -> bool {
        let addr = self.addr_of(index);
        self.store.io.check_good(Run { addr, len: 1 }).is_ok()
    }

    fn free_block(&self, blocks: &mut Blocks<P>, index: Index) {
        let by_wear = self.store.tunables.is_on(Tunable::JournalWear);
        let wear = if by_wear {
            blocks.writes[index as usize]
        } else {
            0
        };
        blocks.free.insert((wear, index), ());
    }

    /// Takes back blocks that no longer hold a latest version, or never came to. In the area, one
    /// is kept for a delta update if `next` holds the version after it.
    #[inline]
    pub(crate) fn retire(&self, run: Run, next: Option<Addr>) {
        match self.is_in_area(run.addr) {
            true => self.retire_in_area(run.addr, next.filter(|&it| self.is_in_area(it))),
            false => self.store.give_back_pm(run),
        }
    }

    fn retire_in_area(&self, addr: Addr, next: Option<Addr>) {
        let (index, blocks) = (self.index_of(addr), &mut *self.area.blocks.lock());
        self.set_live(blocks, index, false);
        if let Some(previous) = blocks.previous.remove(index) {
            self.free_block(blocks, previous);
        }
        match next.filter(|_| self.store.tunables.is_on(Tunable::JournalDelta)) {
            Some(next) => drop(blocks.previous.insert(self.index_of(next), index)),
            None => self.free_block(blocks, index),
        }
    }

    /// The blocks in use at which the journal is collected, and then checkpointed.
    fn limit(&self) -> u64 {
        self.capacity() * self.store.tunables.get(Tunable::JournalUtilization) / 100
    }

    /// How full and how worn the journal is.
    pub(crate) fn usage(&self) -> JournalUsage {
        let blocks = self.area.blocks.lock();
        JournalUsage {
            total_blocks: self.capacity(),
            live_blocks: self.live(),
            borrowed_blocks: self.borrowed(),
            previous_blocks: blocks.previous.len() as u64,
            owners: self.area.owners.len() as u64,
            total_writes: blocks
                .writes
                .iter()
                .fold(0, |sum, &it| sum.saturating_add(it)),
            most_writes: blocks.writes.iter().copied().max().unwrap_or(0),
        }
    }
}
