// SPDX-License-Identifier: GPL-2.0

//! Read migration and reverse migration, which share reads between PM and DRAM.

use super::{
    batch::Batch,
    temperature::{List, Survey},
    thresholds::Flow,
    Hosted, Tiering,
};
use crate::{
    atomic::Relaxed,
    format::{Device, HUGE_BLOCKS},
    fs::{file::ALL_BLOCKS, Inode},
    map::Entry,
    seam::{Cache, Host, Migration},
    store::ANY_DISK_TIER,
    Error, Result, Tunable,
};

impl<P: Hosted> Tiering<P> {
    /// The effect of a move shows only in the next second's traffic, so each second moves a little.
    pub(super) fn refill_dataflow_budget(&self) {
        let budget = self
            .group_blocks(0)
            .max(self.store.space().capacity(Device::PM) / 32);
        self.movers.dataflow_budget.store(budget, Relaxed);
    }

    /// Moves read-hot data towards the memory that is idle. Says whether it moved any.
    pub(super) fn balance_dataflow(&self) -> Result<bool> {
        let limit = self
            .movers
            .dataflow_budget
            .load(Relaxed)
            .min(self.group_blocks(0));
        let moved = match self.thresholds.flow() {
            _ if limit == 0 || !self.store.space().has_open_disks() => 0,
            Flow::FromPm if self.store.tunables().is_on(Tunable::ReadMigration) => {
                self.move_to_dram(limit)?
            }
            Flow::FromDram if self.store.tunables().is_on(Tunable::ReverseMigration) => {
                self.move_to_pm(limit)?
            }
            _ => 0,
        };
        let spend = |budget: u64| Some(budget.saturating_sub(moved));
        let _ = self
            .movers
            .dataflow_budget
            .fetch_update(Relaxed, Relaxed, spend);
        Ok(moved > 0)
    }

    /// Says which extents are the hotter part of a file that may move for `flow`.
    fn hot_part(&self, inode: &Inode<P>, flow: Flow) -> Option<impl Fn(&Entry) -> bool> {
        let file = inode.file().ok()?;
        let stamp = move |entry: &Entry| {
            let is_source = entry.extent.addr.is_pm() == (flow == Flow::FromPm);
            (is_source && entry.extent.has_data()).then_some(entry.read_stamp)
        };
        let movable = inode.pin().is_none() && !inode.cache().is_mapped();
        if !movable
            || !inode.notes().may_move_for(flow)
            || !self.predictor().is_read_dominated(inode)
        {
            return None;
        }
        let survey = Survey::of(file, stamp)?;
        inode.notes().note_moved_for(flow);
        let is_hot = move |stamp| stamp >= survey.average.max(1);
        Some(move |entry: &Entry| stamp(entry).is_some_and(is_hot))
    }

    /// Whether a file has gone unwritten for as long as an imbalance must last. One that has not
    /// is likely to change or die before its reads have paid for the move.
    fn is_settled(&self, inode: &Inode<P>) -> bool {
        let written = self.write_stamp_on(inode, 0);
        let survey = inode.file().ok().and_then(|it| Survey::of(it, written));
        survey.is_some_and(|survey| {
            let age = self.store.stamp().saturating_sub(survey.newest);
            u64::from(age) >= self.store.tunables().get(Tunable::DataflowSeconds)
        })
    }

    fn move_to_dram(&self, limit: u64) -> Result<u64> {
        let mut batch = Batch::new(self, Migration::Read, limit);
        for _ in 0..limit {
            if batch.is_full() || !self.store.host().memory_is_plentiful() {
                break;
            }
            let Some((_, inode)) = self.pop_listed(List::HOT_IN_PM) else {
                break;
            };
            if !self.is_settled(&inode) {
                continue;
            }
            if let Some(is_hot) = self.hot_part(&inode, Flow::FromPm) {
                // A file that is busy lists itself again at its next read.
                let _ = batch.add(inode, ALL_BLOCKS, is_hot);
            }
        }
        batch.move_to(ANY_DISK_TIER)
    }

    /// Makes room for hot data: demotes what has been neither read nor written for a while. Nothing
    /// else would, while PM is just below its threshold.
    fn demote_unused(&self, limit: u64) -> Result<u64> {
        self.temperature.start_tracking();
        let (list, now) = (List::cold(0), self.store.stamp());
        let cutoff =
            now.saturating_sub(self.store.tunables().get(Tunable::IdleSeconds).max(2) as u32);
        let is_unused = |entry: &Entry| {
            entry.extent.addr.is_pm() && entry.extent.stamp.max(entry.read_stamp) <= cutoff
        };
        let mut batch = Batch::new(self, Migration::Basic, limit);
        for _ in 0..limit {
            if batch.is_full() {
                break;
            }
            let Some((_, inode)) = self.pop_listed_up_to(list, cutoff) else {
                break;
            };
            let has_unused = inode
                .file()
                .is_ok_and(|file| file.homes(ALL_BLOCKS).any(|it| is_unused(&it)));
            if has_unused && inode.pin().is_none() {
                // Whoever has a busy file lists it again.
                let _ = batch.add(inode, ALL_BLOCKS, is_unused);
            } else {
                self.temperature.enlist_once(&inode, list, now);
            }
        }
        batch.move_to(ANY_DISK_TIER)
    }

    fn move_to_pm(&self, limit: u64) -> Result<u64> {
        let mut moved = 0;
        for _ in 0..limit {
            if moved >= limit {
                break;
            }
            let Some((_, inode)) = self.pop_listed(List::HOT_ON_DISK) else {
                break;
            };
            let Some(is_hot) = self.hot_part(&inode, Flow::FromDram) else {
                continue;
            };
            let mut next = 0;
            while moved < limit {
                let Some(hot) = inode.file()?.homes(next..ALL_BLOCKS.end).find(&is_hot) else {
                    break;
                };
                let len = hot.extent.len.min(HUGE_BLOCKS);
                if !self.levels().has_spare_pm(len) {
                    return Ok(moved + self.demote_unused(limit)?);
                }
                next = hot.extent.start + len;
                match self.promote(&inode, hot.extent.start..next, Migration::Reverse) {
                    Err(Error::PmFull) => return Ok(moved),
                    promoted => moved += promoted?,
                }
            }
        }
        Ok(moved)
    }
}
