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

mod checkpoint;
mod delta;

pub(crate) use delta::{store_difference, DELTA_PIECE};

use crate::{
    atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicU64, Relaxed},
    collections::OrderedMap,
    format::{seal, Addr, Ino, JournalSuperblock, Layout, Run, BLOCK_SIZE},
    seam::{Host, Lock, LockClass, Platform, Pm, Runtime, Vector},
    Counter, Damage, Error, Result, Tunable, Volume,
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
    /// Those that hold a latest version.
    pub live_blocks: u64,
    /// Those that hold a previous version.
    pub previous_blocks: u64,
    /// The writes to all blocks since mkfs.
    pub total_writes: u64,
    /// The writes to the most written one.
    pub most_writes: u64,
}

/// A data block's place in the journal.
type Index = u32;

struct Blocks<R: Runtime> {
    writes: R::Vec<u64>,
    /// The free area, least worn first.
    free: OrderedMap<R, (u64, Index), ()>,
    /// Leads from the block with a latest version to the one with the version before.
    previous: OrderedMap<R, Index, Index>,
    /// The files that may have blocks here.
    owners: OrderedMap<R, Ino, ()>,
    /// The file and the block that a checkpoint under way has reached.
    cursor: Option<(Ino, u64)>,
}

pub(crate) struct Journal<R: Runtime> {
    blocks: R::Mutex<Blocks<R>>,
    /// For each block, how many versions of its file block have come before without a checkpoint.
    rewrites: R::Vec<AtomicU16>,
    /// The blocks in the commit area or with a latest version.
    live: AtomicU64,
    /// When the last checkpoint began, or the journal last stopped being empty.
    since: AtomicU32,
    /// Held by the mover that is checkpointing.
    busy: AtomicBool,
    speed: checkpoint::Speed,
}

impl<R: Runtime> Journal<R> {
    pub(crate) fn new(layout: &Layout) -> Result<Self> {
        let blocks = Blocks {
            writes: Vector::try_filled(layout.journal_blocks() as usize, 0)?,
            free: OrderedMap::default(),
            previous: OrderedMap::default(),
            owners: OrderedMap::default(),
            cursor: None,
        };
        Ok(Self {
            blocks: Lock::new(blocks, LockClass::Journal),
            rewrites: Vector::try_from_fn(layout.journal_blocks() as usize, |_| AtomicU16::new(0))?,
            live: AtomicU64::new(0),
            since: AtomicU32::new(0),
            busy: AtomicBool::new(false),
            speed: Default::default(),
        })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.live.load(Relaxed) == 0
    }
}

impl<P: Platform> Volume<P> {
    fn journal_index(&self, addr: Addr) -> Index {
        (addr.block() - self.layout.journal_data.start) as Index
    }

    pub(crate) fn journal_superblock(&self) -> JournalSuperblock {
        let uuid = self.superblock.lock().header.uuid;
        JournalSuperblock::new::<P>(uuid, self.layout.journal_blocks())
    }

    /// Writes an empty journal.
    pub(crate) fn format_journal(&self) {
        if self.layout.journal_blocks() > 0 {
            let offset = self.layout.journal_superblock * BLOCK_SIZE;
            self.pm.write(offset, &self.journal_superblock().encode());
        }
        (0..self.layout.journal_blocks()).for_each(|index| self.store_wear(index as Index, 0));
    }

    fn store_wear(&self, index: Index, writes: u64) {
        let offset = self.layout.journal_header_offset(index.into());
        self.pm.write_word(offset, seal(offset, writes));
    }

    /// Reads the journal's headers, taking every block to be free.
    pub(crate) fn load_journal(&self) -> Result {
        if self.layout.journal_blocks() == 0 {
            return Ok(());
        }
        let mut bytes = [0; JournalSuperblock::SIZE];
        self.pm
            .read(self.layout.journal_superblock * BLOCK_SIZE, &mut bytes)?;
        if bytes != self.journal_superblock().encode() {
            return Err(Damage::Journal.into());
        }
        let blocks = &mut *self.journal.blocks.lock();
        for (index, writes) in (0..).zip(blocks.writes.iter_mut()) {
            // A damaged count costs only some evenness of wear.
            *writes = self
                .read_sealed(self.layout.journal_header_offset(index.into()))
                .unwrap_or(0);
            blocks.free.insert((*writes, index), ());
        }
        Ok(())
    }

    /// Notes a block that recovery found in `owner`. Fails if it has an owner already.
    pub(crate) fn claim_journal_block(&self, owner: Ino, addr: Addr) -> bool {
        let (index, blocks) = (self.journal_index(addr), &mut *self.journal.blocks.lock());
        blocks.owners.insert(owner, ());
        let was_free = blocks
            .free
            .remove((blocks.writes[index as usize], index))
            .is_some();
        self.journal.live.fetch_add(was_free.into(), Relaxed);
        was_free
    }

    /// Takes a block for the next version of a file block whose `latest` may be here already.
    /// Says too whether it holds the version before that. A full journal gives [`Error::Busy`].
    pub(crate) fn allocate_journal_block(
        &self,
        owner: Ino,
        latest: Option<Addr>,
    ) -> Result<(Addr, bool)> {
        let mut blocks = self.journal.blocks.lock();
        let previous = latest.and_then(|latest| blocks.previous.remove(self.journal_index(latest)));
        let reusable =
            previous.filter(|&it| self.is_good_block(it) && !self.swap_if_worn(&mut blocks, it));
        let index = reusable.map_or_else(|| self.take_free_block(&mut blocks), Ok)?;
        blocks.writes[index as usize] += 1;
        let writes = blocks.writes[index as usize];
        if latest.is_none() {
            blocks.owners.insert(owner, ());
        }
        let live = self.journal.live.load(Relaxed) + 1;
        self.journal.live.store(live, Relaxed);
        drop(blocks);

        if live == 1 {
            self.journal.since.store(self.stamp(), Relaxed);
        } else if live > self.journal_limit() {
            self.host.wake_movers();
        }
        self.store_wear(index, writes);
        let rewrites = latest.map_or(0, |latest| self.rewrites(latest).saturating_add(1));
        self.journal.rewrites[index as usize].store(rewrites, Relaxed);
        let is_delta = reusable.is_some();
        self.stats.add(
            if is_delta {
                Counter::JournalDeltaWrites
            } else {
                Counter::JournalFullWrites
            },
            1,
        );
        Ok((
            Addr::pm(self.layout.journal_data.start + u64::from(index)),
            is_delta,
        ))
    }

    fn rewrites(&self, latest: Addr) -> u16 {
        self.journal.rewrites[self.journal_index(latest) as usize].load(Relaxed)
    }

    /// Whether a block has been journalled so often that it belongs in PM, where a write costs less.
    pub(crate) fn is_journalled_often(&self, latest: Addr) -> bool {
        u64::from(self.rewrites(latest)) >= self.tunables.get(Tunable::JournalRewrites)
    }

    /// Frees a previous version whose block is more worn than a free one by too much.
    fn swap_if_worn(&self, blocks: &mut Blocks<P>, index: Index) -> bool {
        let is_worn = blocks.free.first().is_some_and(|&((least, _), ())| {
            blocks.writes[index as usize] > least + WEAR_LEAD.max(least / WEAR_LEAD_SHARE)
        });
        let swaps = is_worn && self.tunables.is_on(Tunable::JournalWear);
        if swaps {
            self.free_block(blocks, index);
            self.stats.add(Counter::JournalSwaps, 1);
        }
        swaps
    }

    fn take_free_block(&self, blocks: &mut Blocks<P>) -> Result<Index> {
        let used = self.layout.journal_blocks() - blocks.free.len() as u64;
        if used >= self.journal_limit() && blocks.previous.len() > 0 {
            if self.tunables.is_on(Tunable::JournalCollect) {
                while let Some((_, previous)) = blocks.previous.pop_first() {
                    self.free_block(blocks, previous);
                }
                self.stats.add(Counter::JournalCollections, 1);
            } else {
                self.host.wake_movers();
            }
        }
        core::iter::from_fn(|| blocks.free.pop_first())
            .map(|((_, index), ())| index)
            .find(|&index| self.is_good_block(index))
            .ok_or(Error::Busy)
    }

    /// A block that is not good stays out of every area until the next mount.
    fn is_good_block(&self, index: Index) -> bool {
        let block = Run::pm_block(self.layout.journal_data.start + u64::from(index));
        self.check_good(block).is_ok()
    }

    fn free_block(&self, blocks: &mut Blocks<P>, index: Index) {
        let by_wear = self.tunables.is_on(Tunable::JournalWear);
        blocks.free.insert(
            (
                if by_wear {
                    blocks.writes[index as usize]
                } else {
                    0
                },
                index,
            ),
            (),
        );
    }

    /// Takes back a block that no longer holds a latest version, or never came to. If `next` holds
    /// the version after it, it is kept for a delta update.
    pub(crate) fn retire_journal_block(&self, addr: Addr, next: Option<Addr>) {
        let (index, blocks) = (self.journal_index(addr), &mut *self.journal.blocks.lock());
        self.journal
            .live
            .store(self.journal.live.load(Relaxed).saturating_sub(1), Relaxed);
        if let Some(previous) = blocks.previous.remove(index) {
            self.free_block(blocks, previous);
        }
        match next.filter(|_| self.tunables.is_on(Tunable::JournalDelta)) {
            Some(next) => drop(blocks.previous.insert(self.journal_index(next), index)),
            None => self.free_block(blocks, index),
        }
    }

    /// The blocks in use at which the journal is collected, and then checkpointed.
    fn journal_limit(&self) -> u64 {
        self.layout.journal_blocks() * self.tunables.get(Tunable::JournalUtilization) / 100
    }

    /// How full and how worn the journal is.
    pub fn journal_usage(&self) -> JournalUsage {
        let blocks = self.journal.blocks.lock();
        JournalUsage {
            total_blocks: self.layout.journal_blocks(),
            live_blocks: self.journal.live.load(Relaxed),
            previous_blocks: blocks.previous.len() as u64,
            total_writes: blocks
                .writes
                .iter()
                .fold(0, |sum, &it| sum.saturating_add(it)),
            most_writes: blocks.writes.iter().copied().max().unwrap_or(0),
        }
    }
}
