// SPDX-License-Identifier: GPL-2.0

//! Read migration and reverse migration, which share reads between PM and DRAM.
//!
//! Each goes through a read-dominated file a stretch at a time, and takes the extents that were
//! read later than the stretch's average. Read migration moves them to a disk and the page cache.
//! Reverse migration gives them clean overlays, from which the file is then read.

use super::{
    batch::Batch,
    hot::{Errand, READS_PER_STEP},
    temperature::List,
    thresholds::Flow,
    Hosted, InodeRef, Tiering,
};
use crate::{
    atomic::{AtomicU64, Relaxed},
    format::{stamp_of, Device, Extent, Ino},
    fs::{file::ALL_BLOCKS, Inode},
    map::Entry,
    seam::{Cache, Event, Host, Migration},
    store::{Claimant, ANY_DISK_TIER, MAX_ADMISSION_BLOCKS},
    Result, Tunable,
};
use core::ops::Range;

/// The most extents in a stretch.
const STRETCH_EXTENTS: usize = 256;

/// The most stretches that one step looks at.
const STRETCHES_PER_STEP: u64 = 256;

#[derive(Default)]
pub(super) struct Dataflow {
    /// The blocks that may still be moved in this second.
    budget: AtomicU64,
    /// Only the mover that is on it uses the next two.
    errand: Errand,
    /// The file that is part of the way through, or 0, and the block that it has reached.
    ino: AtomicU64,
    block: AtomicU64,
}

/// Some consecutive extents of a file that may move for a flow.
struct Stretch {
    flow: Flow,
    blocks: Range<u64>,
    /// The average time at which those that could move were read.
    read_at: u32,
    is_last: bool,
}

impl Stretch {
    fn could_move(flow: Flow, extent: &Extent) -> bool {
        extent.has_data() && extent.addr.is_pm() == (flow == Flow::FromPm)
    }

    fn is_hot(&self, entry: &Entry) -> bool {
        Self::could_move(self.flow, &entry.extent) && entry.read_stamp >= self.read_at.max(1)
    }
}

impl<P: Hosted> Tiering<P> {
    /// The effect of a move shows only in the next second's traffic, so each second moves a little.
    pub(super) fn refill_dataflow_budget(&self) {
        let budget = self
            .group_blocks(0)
            .max(self.store.space().capacity(Device::PM) / 32);
        self.dataflow.budget.store(budget, Relaxed);
    }

    /// Moves read-hot data towards the memory that is idle. Says whether that got anywhere.
    pub(super) fn balance_dataflow(&self) -> Result<bool> {
        let Dataflow { budget, errand, .. } = &self.dataflow;
        let limit = budget.load(Relaxed).min(self.group_blocks(0));
        if limit == 0 {
            return Ok(false);
        }
        errand.run(|| {
            let spent = self.balance(limit)?;
            let _ = budget.fetch_update(Relaxed, Relaxed, |it| Some(it.saturating_sub(spent)));
            Ok(spent > 0)
        })
    }

    /// Returns what it has spent of the budget.
    fn balance(&self, limit: u64) -> Result<u64> {
        let (tunables, can_demote) = (self.store.tunables(), self.store.space().has_open_disks());
        if self.store.take_demand_for_room() && can_demote {
            if let demoted @ 1.. = self.demote_unused(limit)? {
                self.store.demand_room();
                return Ok(demoted);
            }
        }
        match self.thresholds.flow() {
            Flow::FromPm if can_demote && tunables.is_on(Tunable::ReadMigration) => {
                self.move_to_dram(limit)
            }
            Flow::FromDram if tunables.is_on(Tunable::ReverseMigration) => self.copy_to_pm(limit),
            _ => {
                self.dataflow.ino.store(0, Relaxed);
                Ok(0)
            }
        }
    }

    /// The next stretch of the file that is under way, or else the first of the hottest one.
    fn next_stretch(&self, flow: Flow, list: List) -> Option<(InodeRef<'_, P>, Option<Stretch>)> {
        let under_way = match self.dataflow.ino.swap(0, Relaxed) {
            0 => None,
            ino => self.inode_if_in_use(ino).ok(),
        };
        let (inode, first) = match under_way {
            Some(inode) => (inode, self.dataflow.block.load(Relaxed)),
            None => (self.pop_listed(list)?.1, 0),
        };
        let stretch = self.stretch_at(&inode, first, flow);
        if let Some(stretch) = stretch.as_ref().filter(|it| !it.is_last) {
            self.go_on_from(inode.ino(), stretch.blocks.end);
        }
        Some((inode, stretch))
    }

    fn go_on_from(&self, ino: Ino, block: u64) {
        self.dataflow.ino.store(ino, Relaxed);
        self.dataflow.block.store(block, Relaxed);
    }

    fn stretch_at(&self, inode: &Inode<P>, first: u64, flow: Flow) -> Option<Stretch> {
        let file = inode.file().ok().filter(|_| self.may_move(inode, flow))?;
        let (now, mut end, mut blocks, mut ages) = (self.store.stamp(), None, 0, 0u64);
        let mut homes = file.homes(first..ALL_BLOCKS.end);
        for entry in homes.by_ref().take(STRETCH_EXTENTS) {
            let extent = entry.extent;
            end = Some(extent.end());
            if Stretch::could_move(flow, &extent) {
                let age = u64::from(now.saturating_sub(entry.read_stamp));
                ages = ages.saturating_add(age * extent.len);
                blocks += extent.len;
            }
        }
        if blocks > 0 {
            inode.notes().note_moved_for(flow);
        }
        Some(Stretch {
            flow,
            blocks: first..end?,
            read_at: now.saturating_sub(ages.div_ceil(blocks.max(1)) as u32),
            is_last: homes.next().is_none(),
        })
    }

    fn may_move(&self, inode: &Inode<P>, flow: Flow) -> bool {
        // A file that has lately been written is likely to change or die before its reads have paid
        // for a move to a disk.
        let age = self.store.stamp().abs_diff(stamp_of(inode.mtime()));
        let is_settled = u64::from(age) >= self.store.tunables().get(Tunable::DataflowSeconds);
        inode.pin().is_none()
            && inode.notes().may_move_for(flow)
            && self.predictor().is_read_dominated(inode)
            && (flow == Flow::FromDram || (is_settled && !inode.cache().is_mapped()))
    }

    /// Each stretch that it looks at costs a block of the budget, so that looking comes to an end.
    fn move_to_dram(&self, limit: u64) -> Result<u64> {
        let (mut batch, mut seen) = (Batch::new(self, Migration::Read, limit), 0);
        while seen < STRETCHES_PER_STEP && !batch.is_full() && self.store.host().can_cache_more() {
            let Some((inode, stretch)) = self.next_stretch(Flow::FromPm, List::HOT_IN_PM) else {
                break;
            };
            let Some(stretch) = stretch else { continue };
            let (ino, before) = (inode.ino(), batch.blocks());
            seen += 1;
            // A file that is busy lists itself again at its next read.
            if let Ok(Some(rest)) =
                batch.add(inode, stretch.blocks.clone(), |it| stretch.is_hot(it))
            {
                self.go_on_from(ino, rest);
            }
            // A batch can take a file only once.
            if batch.blocks() > before && !stretch.is_last {
                break;
            }
        }
        Ok(batch.move_to(ANY_DISK_TIER)? + seen)
    }

    /// It spends the budget on all the hot blocks that it passes, though some have overlays already.
    fn copy_to_pm(&self, limit: u64) -> Result<u64> {
        let mut spent = 0;
        for _ in 0..STRETCHES_PER_STEP {
            if spent >= limit {
                break;
            }
            match self.next_stretch(Flow::FromDram, List::HOT_ON_DISK) {
                Some((inode, Some(stretch))) if !self.store.has_room_for_overlays() => {
                    self.go_on_from(inode.ino(), stretch.blocks.start);
                    self.store.demand_room();
                    break;
                }
                Some((inode, Some(stretch))) => {
                    spent += 1 + self.copy_stretch(&inode, &stretch, limit - spent)?;
                }
                Some(_) => {}
                None => break,
            }
        }
        Ok(spent)
    }

    /// Gives overlays to about `limit` hot blocks of a stretch. Returns how many it has passed.
    fn copy_stretch(&self, inode: &Inode<P>, stretch: &Stretch, limit: u64) -> Result<u64> {
        self.store.prepare_overlays()?;
        let homes = inode.file()?.homes(stretch.blocks.clone());
        let mut pieces = homes.filter(|it| stretch.is_hot(it)).flat_map(|it| {
            let starts = it.extent.blocks().step_by(MAX_ADMISSION_BLOCKS as usize);
            starts.map(move |start| it.extent.clip(start..start + MAX_ADMISSION_BLOCKS))
        });
        let mut passed = 0;
        let within_limit = core::iter::from_fn(|| {
            let piece = (passed < limit).then(|| pieces.next())??;
            passed += piece.len;
            Some(piece)
        });
        let admissions = within_limit.filter_map(|it| self.store.admit(it.run(), Claimant::Guess));
        let blocks = self.store.fetch_overlays(admissions.take(READS_PER_STEP))?;
        if let Some(rest) = pieces.next() {
            self.go_on_from(inode.ino(), rest.start);
        }
        if blocks > 0 {
            self.store.host().trace(Event::Migrated {
                ino: inode.ino(),
                blocks,
                to: 0,
                kind: Migration::Reverse,
            });
        }
        Ok(passed)
    }
}
