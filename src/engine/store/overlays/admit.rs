// SPDX-License-Identifier: GPL-2.0

//! Who gets a place in PM, and whose.
//!
//! A clock's hand goes round PM. While free blocks are empty it takes those. After that it stops at
//! an overlay that nobody has read since its last round, and the sketch says which of the two stays.

use super::{addrs, heat::Claimant, index::Found, Store, Tables};
use crate::{
    atomic::Relaxed,
    format::{Addr, Extent, Run, State, BLOCK_BYTES, BLOCK_SIZE},
    seam::{Fence, Once, Platform},
    Counter, Result, Tunable,
};

/// The most blocks in one [`Admission`].
pub(crate) const MAX_ADMISSION_BLOCKS: u64 = u64::BITS as u64;

/// By how much a block must be hotter than the one that it displaces. Chance seldom does that, so
/// a load with no hot set pays for few copies.
const MARGIN: u8 = 3;

/// The most blocks that the hand passes for one claimant.
const MAX_PASSED: usize = 1024;

/// Places in PM for some blocks of a disk that are about to be read. Dropping it gives them up.
pub(crate) struct Admission<'a, P: Platform> {
    store: &'a Store<P>,
    tables: &'a Tables<P>,
    run: Run,
    /// A bit for each block of the run that has a place.
    placed: u64,
}

/// An [`Admission`] that borrows nothing, for a read that outlasts its call. It must be given to
/// [`Store::resume_admission`].
#[must_use]
pub(crate) struct Suspended {
    run: Run,
    placed: u64,
}

impl<P: Platform> Admission<'_, P> {
    pub(crate) fn suspend(mut self) -> Suspended {
        Suspended {
            run: self.run,
            placed: core::mem::take(&mut self.placed),
        }
    }

    /// The disk blocks to read.
    pub(crate) fn run(&self) -> Run {
        self.run
    }

    /// Makes the overlays from the `bytes` of the run, as read since the admission. Returns how
    /// many that is.
    pub(crate) fn fill(mut self, bytes: &[u8]) -> u64 {
        let io = &self.store.io;
        let filled = self.fill_with(|index, offset| {
            io.write(offset, &bytes[index * BLOCK_BYTES..][..BLOCK_BYTES]);
            Ok(())
        });
        self.store.stats.add(Counter::ReverseBlocks, filled);
        filled
    }

    /// Has `store` put each block of the run at its offset in PM, if that place is still good.
    fn fill_with(&mut self, store: impl Fn(usize, u64) -> Result) -> u64 {
        let mut filled = 0;
        while let Some((index, home)) = self.take_next() {
            let chunk = self.tables.index.lock(home);
            let Some(block) = chunk.find(home) else {
                continue;
            };
            let may_store = !chunk.is_spoiled(block) && self.store.is_writable();
            if may_store && store(index, block * BLOCK_SIZE).is_ok() {
                self.store.io.fence(Fence::Overlay);
                chunk.finish(block);
                filled += 1;
            } else {
                chunk.remove(home, block);
            }
        }
        filled
    }

    fn take_next(&mut self) -> Option<(usize, Addr)> {
        let index = (self.placed != 0).then_some(self.placed.trailing_zeros())?;
        self.placed &= self.placed - 1;
        Some((index as usize, self.run.addr.plus(index.into())))
    }
}

impl<P: Platform> Drop for Admission<'_, P> {
    fn drop(&mut self) {
        while let Some((_, home)) = self.take_next() {
            let chunk = self.tables.index.lock(home);
            if let Some(block) = chunk.find(home) {
                chunk.remove(home, block);
            }
        }
    }
}

impl<P: Platform> Store<P> {
    fn makes_overlays(&self) -> bool {
        self.tunables.is_on(Tunable::ReverseMigration) && self.is_writable()
    }

    /// Whether a block with this `heat` has any chance of a place.
    pub(super) fn may_admit(&self, heat: u8) -> bool {
        self.makes_overlays() && (heat >= MARGIN || self.has_room_for_overlays())
    }

    /// Finds places for those of the first [`MAX_ADMISSION_BLOCKS`] of `run` that have no overlay,
    /// as far as they deserve one.
    pub(crate) fn admit(&self, mut run: Run, claimant: Claimant) -> Option<Admission<'_, P>> {
        run.len = run.len.min(MAX_ADMISSION_BLOCKS);
        let tables = self.tables_for_reader()?;
        let is_readable = self.space.contains(run) && self.readable_run(run) == (run.len, true);
        if !self.makes_overlays() || !is_readable {
            return None;
        }
        let mut placed = 0;
        for (index, home) in addrs(run).enumerate() {
            if tables.index.lock(home).find(home).is_some() {
                continue;
            }
            match self.find_place(tables, home, claimant) {
                Some(block) => placed |= u64::from(self.claim_place(tables, home, block)) << index,
                None => break,
            }
        }
        (placed != 0).then_some(Admission {
            store: self,
            tables,
            run,
            placed,
        })
    }

    pub(crate) fn resume_admission(&self, suspended: Suspended) -> Option<Admission<'_, P>> {
        Some(Admission {
            store: self,
            tables: self.overlays.tables.get()?,
            run: suspended.run,
            placed: suspended.placed,
        })
    }

    /// Finds places for the next blocks that readers have wanted copied.
    pub(crate) fn admit_wanted(&self) -> Option<Admission<'_, P>> {
        let wanted = &self.overlays.tables.get()?.wanted;
        loop {
            let (run, claimant) = wanted.take()?;
            if run.len > MAX_ADMISSION_BLOCKS {
                wanted.add((run.skip(MAX_ADMISSION_BLOCKS), claimant), |_| false);
            }
            if let Some(admission) = self.admit(run, claimant) {
                return Some(admission);
            }
        }
    }

    /// Moves the hand on to a block that `home` may have, and empties it.
    fn find_place(&self, tables: &Tables<P>, home: Addr, claimant: Claimant) -> Option<u64> {
        let Tables {
            index, hand, heat, ..
        } = tables;
        let (claim, is_full) = (heat.of(home, claimant), !self.has_room_for_overlays());
        if is_full && claim < MARGIN {
            return None;
        }
        if is_full {
            self.demand_room();
        }
        for _ in 0..MAX_PASSED {
            let block = hand.fetch_add(1, Relaxed);
            if !index.blocks().contains(&block) {
                hand.store(0, Relaxed);
                continue;
            }
            match index.pass(block, is_full) {
                Found::InUse => {}
                Found::Nothing => match self.space.next_free_pm(block) {
                    Some(free) if free > block => hand.store(free, Relaxed),
                    Some(_) if self.io.is_bad(Run::pm_block(block)) => {}
                    Some(_) => return Some(block),
                    None => hand.store(0, Relaxed),
                },
                Found::Unread(rival) if claim < heat.defence(rival, claimant) + MARGIN => break,
                Found::Unread(rival) => {
                    index.evict(block, |home| home == rival);
                    self.stats.add(Counter::OverlaysDisplaced, 1);
                    return Some(block);
                }
            }
        }
        None
    }

    fn claim_place(&self, tables: &Tables<P>, home: Addr, block: u64) -> bool {
        if !tables.index.lock(home).claim(home, block) {
            return false;
        }
        // In this order, an allocation of the block either shows here or sees the claim.
        let is_good = !self.io.is_bad(Run::pm_block(block));
        if is_good && self.space.next_free_pm(block) == Some(block) {
            return true;
        }
        tables.index.lock(home).remove(home, block);
        false
    }

    /// Keeps in PM what it had of data that has just been committed at `to`: its `old` place, or
    /// the overlays of that.
    ///
    /// The caller holds the file's blocks, and has yet to free the old ones.
    pub(crate) fn carry_overlays(&self, old: &Extent, to: Addr) {
        let Some(tables) = self.overlays.tables.get().filter(|_| self.makes_overlays()) else {
            return;
        };
        let Tables { index, heat, .. } = tables;
        let mut kept = 0;
        for (from, home) in addrs(old.run()).zip(addrs(Run {
            addr: to,
            ..old.run()
        })) {
            if old.state == State::Journalled {
                kept += self.copy_journalled(from, home);
            } else if from.is_pm() {
                kept += u64::from(index.adopt(from.block(), home));
            } else if index.rehome(from, home) {
                heat.warm(home, heat.of_block(from));
            }
        }
        self.stats.add(Counter::OverlaysKept, kept);
    }

    /// The journal keeps its blocks, so one cannot become an overlay where it lies.
    fn copy_journalled(&self, from: Addr, home: Addr) -> u64 {
        let Some(mut admission) = self.admit(Run { addr: home, len: 1 }, Claimant::Blocks) else {
            return 0;
        };
        admission.fill_with(|_, offset| self.io.copy(from.offset(), offset, BLOCK_BYTES))
    }
}
