// SPDX-License-Identifier: GPL-2.0

//! What the mover threads do: one bounded step after another.

use super::{settling::SETTLE_DELAY_SECONDS, Hosted, Tiering};
use crate::{
    atomic::{AtomicBool, AtomicU64, AtomicU8, Padded, Relaxed},
    format::{Tier, MAX_TIERS},
    fs::Inode,
    seam::{Event, Host, Migration},
    store::ANY_DISK_TIER,
    Counter, Error, Result,
};

named_enum! {
    /// What the movers did last, or why they could not.
    pub enum MoverState {
        /// Every tier is below its threshold.
        Idle = "idle",
        /// They are moving data.
        Working = "working",
        /// PM is over its threshold, and no disk has room.
        DisksFull = "disks_full",
        /// PM is over its threshold, and holds only metadata and pinned or busy data.
        NothingToMove = "nothing_to_move",
        /// A device failed. They try again each second.
        IoError = "io_error",
    }
}

/// What the mover threads share.
#[derive(Default)]
pub(super) struct Movers {
    /// Writers wake the movers when PM has fewer free blocks than this.
    pub(super) wake_below: Padded<AtomicU64>,
    state: AtomicU8,
    /// Whether PM was over its threshold when they last looked.
    pub(super) was_triggered: AtomicBool,
    /// The blocks of each tier that batches under way will free.
    leaving: [AtomicU64; MAX_TIERS],
}

impl Movers {
    pub(super) fn leaving(&self, tier: Tier) -> &AtomicU64 {
        &self.leaving[usize::from(tier)]
    }
}

impl<P: Hosted> Tiering<P> {
    /// Does a bounded piece of background work, and says whether that got anywhere.
    pub(crate) fn background_step(&self) -> bool {
        let new_second = self.levels().sample_traffic();
        if new_second {
            self.refill_dataflow_budget();
        }
        if !self.store.is_writable() || (self.mover_state() == MoverState::IoError && !new_second) {
            return false;
        }
        if new_second {
            self.store.close_failing_disks();
            self.store.reopen_recovered_disks();
            self.store.expire_unreadable();
            self.store.tend_overlays();
        }
        let has_no_room = || self.store.space().free_in(&ANY_DISK_TIER) == 0;
        let found = self.find_work();
        let state = match found {
            Ok(true) => MoverState::Working,
            Err(Error::Io) => MoverState::IoError,
            _ if self.lanes.are_in_use() => MoverState::Working,
            _ if !self.is_over_threshold(0) => MoverState::Idle,
            _ if has_no_room() && self.store.has_failing_disks() => MoverState::IoError,
            _ if has_no_room() => MoverState::DisksFull,
            _ => MoverState::NothingToMove,
        };
        self.movers.state.store(state as u8, Relaxed);
        // Writers leave movers that are stuck to their own timer.
        let stuck = !matches!(state, MoverState::Idle | MoverState::Working);
        self.set_wake_level(stuck);
        found == Ok(true)
    }

    pub(crate) fn set_wake_level(&self, stuck: bool) {
        let level = if stuck {
            0
        } else {
            self.levels().pm_target_free()
        };
        if self.movers.wake_below.load(Relaxed) != level {
            self.movers.wake_below.store(level, Relaxed);
        }
    }

    fn find_work(&self) -> Result<bool> {
        let near_threshold = self.store.space().pm_free_estimate()
            < self.levels().pm_target_free() + self.levels().pm_free_at(95);
        if near_threshold || self.filling_tier().is_some() {
            self.temperature.start_tracking();
        }
        // A failing checkpoint must not hold up the rest, nor the rest a checkpoint.
        let checkpointed = self.checkpoint_step();
        // Until the sweep ends the coldest file may be unknown, so only haste demotes before then.
        let swept = self.sweep_step();
        let moved = match !swept || self.is_pm_urgent() {
            true => self.relieve_pm()? || self.relieve_disks()? || self.balance_dataflow()?,
            false => false,
        };
        let settled = self.settle_step(SETTLE_DELAY_SECONDS);
        let renewed = self.renew_logs();
        if swept || moved || settled || renewed || self.pack_inodes() || self.serve_readers()? {
            return Ok(true);
        }
        Ok(checkpointed? || self.defragment()?)
    }

    /// What the movers did last, or why they could not.
    pub(crate) fn mover_state(&self) -> MoverState {
        let state = usize::from(self.movers.state.load(Relaxed));
        MoverState::ALL
            .get(state)
            .copied()
            .unwrap_or(MoverState::Idle)
    }

    pub(super) fn note_migration(&self, inode: &Inode<P>, blocks: u64, to: Tier, kind: Migration) {
        let counter = match kind {
            Migration::Basic => Counter::BasicBlocks,
            Migration::Group => Counter::GroupBlocks,
            Migration::Read => Counter::ReadBlocks,
            Migration::Reverse => Counter::ReverseBlocks,
            Migration::Fault => Counter::FaultBlocks,
            Migration::Tier => Counter::TierBlocks,
            Migration::Rise => Counter::RiseBlocks,
            Migration::Requested => Counter::RequestedBlocks,
            Migration::Defrag => Counter::DefragBlocks,
            Migration::Checkpoint => Counter::CheckpointBlocks,
            Migration::Region => Counter::RegionBlocks,
        };
        if blocks > 0 {
            self.store.stats().add(counter, blocks);
            self.store.host().trace(Event::Migrated {
                ino: inode.ino(),
                blocks,
                to,
                kind,
            });
        }
    }
}
