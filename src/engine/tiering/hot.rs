// SPDX-License-Identifier: GPL-2.0

//! The movers' part in bringing hot data up: to clean overlays in PM, and to faster disks.

use super::{batch::Batch, temperature::List, Hosted, InodeRef, Tiering};
use crate::{
    atomic::{Acquire, AtomicBool, Release},
    format::{Ino, InodeState, Tier},
    fs::file::ALL_BLOCKS,
    map::{Entry, Filter},
    seam::Migration,
    store::{ANY_DISK_TIER, RISE_BLOCKS},
    Error, Result, Tunable,
};

/// The most reads that one step makes for overlays.
pub(super) const READS_PER_STEP: usize = 128;

/// Work that one mover does at a time, so that a slow disk holds up no others.
#[derive(Default)]
pub(super) struct Errand(AtomicBool);

impl Errand {
    /// Does `work`, unless another mover is on the errand. Says whether that got anywhere.
    pub(super) fn run(&self, work: impl FnOnce() -> Result<bool>) -> Result<bool> {
        if self.0.swap(true, Acquire) {
            return Ok(false);
        }
        let outcome = work();
        self.0.store(false, Release);
        outcome
    }
}

#[derive(Default)]
pub(super) struct Errands {
    copying: Errand,
    raising: Errand,
}

impl<P: Hosted> Tiering<P> {
    /// Does some of what readers have asked for. Says whether that got anywhere.
    pub(super) fn serve_readers(&self) -> Result<bool> {
        let Errands { copying, raising } = &self.errands;
        let wanted = core::iter::from_fn(|| self.store.admit_wanted()).take(READS_PER_STEP);
        let copied = copying.run(|| Ok(self.store.fetch_overlays(wanted)? > 0))?;
        Ok(raising.run(|| self.raise_hot_part())? || copied)
    }

    /// The inode of a hint that may be old. Its number may have gone to one that is still being
    /// made, for which a mover must not wait.
    pub(super) fn inode_if_in_use(&self, ino: Ino) -> Result<InodeRef<'_, P>> {
        if self.store.inodes().state(ino)? == InodeState::Free {
            return Err(Error::Stale);
        }
        self.inode(ino)
    }

    /// Moves a part of a file that keeps a slow disk busy to a faster one.
    fn raise_hot_part(&self) -> Result<bool> {
        while let Some((ino, first)) = self.store.next_rising() {
            match self.raise(ino, first) {
                Ok(1..) => return Ok(true),
                Err(Error::Io) => return Err(Error::Io),
                // If it stays hot, it is asked for again.
                _ => {}
            }
        }
        Ok(false)
    }

    fn raise(&self, ino: Ino, first: u64) -> Result<u64> {
        let (inode, space) = (self.inode_if_in_use(ino)?, self.store.space());
        let part = first..ALL_BLOCKS.end.min(first + RISE_BLOCKS);
        let tier_of = |entry: &Entry| -> Tier { space.tier(entry.extent.addr.device()) };
        let slowest = inode
            .file()?
            .homes(part.clone())
            .map(|it| tier_of(&it))
            .max();
        let Some(slowest @ 2..) = slowest.filter(|_| inode.pin().is_none()) else {
            return Ok(0);
        };
        let (mut batch, faster) = (
            Batch::new(self, Migration::Rise, RISE_BLOCKS),
            1..=slowest - 1,
        );
        batch.add(inode, part, |entry| tier_of(entry) == slowest)?;
        batch.restamp(self.store.stamp());
        // A tier that this fills demotes its coldest data, so the rest has room another time.
        batch.move_to(faster)
    }

    /// Makes room for overlays: demotes what has been neither read nor written for a while. Nothing
    /// else would, while PM is below its threshold.
    pub(super) fn demote_unused(&self, limit: u64) -> Result<u64> {
        self.temperature.start_tracking();
        let (list, now) = (List::cold(0), self.store.stamp());
        let cutoff =
            now.saturating_sub(self.store.tunables().get(Tunable::IdleSeconds).max(2) as u32);
        let unused = Filter::on(self.devices_in(0))
            .up_to(cutoff)
            .unread_after(cutoff);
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
                .is_ok_and(|file| file.find_homes(ALL_BLOCKS, unused).next().is_some());
            if has_unused && inode.pin().is_none() {
                // Whoever has a busy file lists it again.
                let _ = batch.add_admitted(inode, ALL_BLOCKS, unused);
            } else {
                self.temperature.enlist_once(&inode, list, now);
            }
        }
        batch.move_to(ANY_DISK_TIER)
    }
}
