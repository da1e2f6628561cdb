// SPDX-License-Identifier: GPL-2.0

//! Moving data between tiers.
//!
//! A move to a disk holds no lock while it does I/O. Under the range lock it flags the extents as
//! moving. It copies them, waits, and flushes the disk. Under the lock again, it commits those that
//! still have the flag, which any write, truncation or fault takes away, and only then frees the old
//! blocks. So migration never makes a program wait for a disk, and yields wherever they meet.

mod batch;
mod claim;
mod commit;
mod dataflow;
mod demote;
mod pace;
mod request;

pub(crate) use batch::Batch;
pub(crate) use claim::Claim;

use crate::{
    atomic::{AtomicU64, AtomicU8, Padded, Relaxed},
    format::{Device, Tier},
    seam::{Event, Host, Platform},
    Counter, Error, Inode, Result, Volume,
};

named_enum! {
    /// Why data moves.
    pub enum Migration {
        /// Write-cold extents leave PM one by one.
        Basic = "basic",
        /// Write-cold extents leave PM merged into fewer.
        Group = "group",
        /// Read-hot data leaves PM for a disk and the page cache.
        Read = "read",
        /// Read-hot data comes to PM.
        Reverse = "reverse",
        /// Mapped data comes to PM.
        Fault = "fault",
        /// Write-cold data leaves a filling tier of disks.
        Tier = "tier",
        /// Someone asked.
        Requested = "requested",
        /// The journal's blocks go home.
        Checkpoint = "checkpoint",
    }
}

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
pub(crate) struct Movers {
    /// Writers wake the movers when PM has fewer free blocks than this.
    wake_below: Padded<AtomicU64>,
    state: AtomicU8,
    /// The PM blocks that batches under way will free.
    leaving_pm: AtomicU64,
    /// The blocks that dataflow migration may still move in this second.
    dataflow_budget: AtomicU64,
    /// How long demoting a block has lately taken, in nanoseconds.
    block_cost: AtomicU64,
    /// The delay that writers owe, in nanoseconds.
    debt: AtomicU64,
}

impl<P: Platform> Volume<P> {
    /// Does a bounded piece of background work, and says whether that got anywhere.
    ///
    /// Any number of threads may call it at once, but none while the volume is frozen.
    pub fn background_step(&self) -> bool {
        let new_second = self.sample_traffic();
        if new_second {
            self.refill_dataflow_budget();
        }
        if !self.is_writable() || (self.mover_state() == MoverState::IoError && !new_second) {
            return false;
        }
        let state = match self.find_work() {
            Ok(true) => MoverState::Working,
            Err(Error::Io) => MoverState::IoError,
            _ if !self.is_pm_over_threshold() => MoverState::Idle,
            _ if self.space.free_in(&crate::space::ANY_DISK_TIER) == 0 => MoverState::DisksFull,
            _ => MoverState::NothingToMove,
        };
        self.movers.state.store(state as u8, Relaxed);
        // Writers leave movers that are stuck to their own timer.
        let stuck = !matches!(state, MoverState::Idle | MoverState::Working);
        self.set_wake_level(stuck);
        state == MoverState::Working
    }

    pub(crate) fn set_wake_level(&self, stuck: bool) {
        let level = if stuck { 0 } else { self.pm_target_free() };
        if self.movers.wake_below.load(Relaxed) != level {
            self.movers.wake_below.store(level, Relaxed);
        }
    }

    fn find_work(&self) -> Result<bool> {
        let near_threshold =
            self.space.pm_free_estimate() < self.pm_target_free() + self.pm_free_at(95);
        if near_threshold || self.filling_tier().is_some() {
            self.temperature.start_tracking();
        }
        // A failing checkpoint must not hold up the rest, nor the rest a checkpoint.
        let checkpointed = self.checkpoint_step();
        // Until the sweep ends the coldest file may be unknown, so only haste demotes before then.
        let swept = self.sweep_step();
        let moved = (!swept || self.is_pm_urgent())
            && (self.relieve_pm()? || self.relieve_disks()? || self.balance_dataflow()?);
        if swept || moved {
            return Ok(true);
        }
        checkpointed
    }

    /// What the movers did last, or why they could not.
    pub fn mover_state(&self) -> MoverState {
        let state = usize::from(self.movers.state.load(Relaxed));
        MoverState::ALL
            .get(state)
            .copied()
            .unwrap_or(MoverState::Idle)
    }

    /// Whether PM is over its threshold even after the batches under way.
    fn is_pm_over_threshold(&self) -> bool {
        self.space.pm_free_estimate() + self.movers.leaving_pm.load(Relaxed) < self.pm_target_free()
    }

    /// Whether the volume has a device on `tier`.
    pub fn has_tier(&self, tier: Tier) -> bool {
        self.space
            .devices()
            .any(|device: Device| self.space.tier(device) == tier)
    }

    pub(crate) fn note_migration(&self, inode: &Inode<P>, blocks: u64, to: Tier, kind: Migration) {
        let counter = match kind {
            Migration::Basic => Counter::BasicBlocks,
            Migration::Group => Counter::GroupBlocks,
            Migration::Read => Counter::ReadBlocks,
            Migration::Reverse => Counter::ReverseBlocks,
            Migration::Fault => Counter::FaultBlocks,
            Migration::Tier => Counter::TierBlocks,
            Migration::Requested => Counter::RequestedBlocks,
            Migration::Checkpoint => Counter::CheckpointBlocks,
        };
        if blocks > 0 {
            self.stats.add(counter, blocks);
            self.host.trace(Event::Migrated {
                ino: inode.ino(),
                blocks,
                to,
                kind,
            });
        }
    }
}
