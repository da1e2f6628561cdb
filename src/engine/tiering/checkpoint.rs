// SPDX-License-Identifier: GPL-2.0

//! Checkpoints: writing the journal's latest versions home.
//!
//! A checkpoint is one pass over the files, in batches. Each batch is a migration whose
//! destination is the blocks' own home, so files stay usable and space comes back as it goes.
//!
//! A disk that must seek takes a checkpoint's scattered blocks hundreds of times more slowly than a
//! migration's one long write. With such a disk, a writer that finds the journal full does not wait:
//! it copies on write instead, and the checkpoint leaves the disk to migration meanwhile.

use super::{batch::Batch, Hosted, Tiering};
use crate::{
    atomic::{Acquire, AtomicBool, AtomicU32, AtomicU64, Relaxed, Release},
    format::{Ino, Kind},
    seam::{Host, Migration},
    Counter, Error, Result, Tunable,
};

/// A batch is sized to take about this long, so that space comes back steadily.
const BATCH_NANOSECONDS: u64 = 500_000_000;
const MIN_BATCH_BLOCKS: u64 = 16;

/// A checkpoint that is giving way still tries a batch this often, in case the disk has sped up.
const PROBE_SECONDS: u32 = 30;

/// How fast checkpoints have been.
#[derive(Default)]
struct Speed {
    /// The nanoseconds that a block has lately taken, or 0 if unknown.
    block_cost: AtomicU64,
    is_slow: AtomicBool,
    measured_at: AtomicU32,
    /// When a writer last did without the journal.
    overflowed_at: AtomicU32,
}

/// The state of checkpointing.
#[derive(Default)]
pub(super) struct Checkpoints {
    /// Held by the mover that is checkpointing. Only that one uses the next three.
    busy: AtomicBool,
    under_way: AtomicBool,
    /// The file and the block that the pass has reached.
    ino: AtomicU64,
    block: AtomicU64,
    speed: Speed,
}

impl Checkpoints {
    fn cursor(&self) -> Option<(Ino, u64)> {
        let under_way = self.under_way.load(Relaxed);
        under_way.then(|| (self.ino.load(Relaxed), self.block.load(Relaxed)))
    }

    fn set_cursor(&self, cursor: Option<(Ino, u64)>) {
        let (ino, block) = cursor.unwrap_or_default();
        self.under_way.store(cursor.is_some(), Relaxed);
        self.ino.store(ino, Relaxed);
        self.block.store(block, Relaxed);
    }
}

impl<P: Hosted> Tiering<P> {
    /// Waits for room in a full journal. Returns false if the writer should do without.
    pub(super) fn await_journal(&self) -> Result<bool> {
        let speed = &self.checkpoints.speed;
        if !speed.is_slow.load(Relaxed) {
            return self.await_movers();
        }
        speed.overflowed_at.store(self.store.stamp(), Relaxed);
        self.store.stats().add(Counter::JournalOverflows, 1);
        Ok(false)
    }

    fn checkpoint_gives_way(&self) -> bool {
        let speed = &self.checkpoints.speed;
        let age = |stamp: &AtomicU32| self.store.stamp().abs_diff(stamp.load(Relaxed));
        speed.is_slow.load(Relaxed)
            && age(&speed.overflowed_at) <= 1
            && age(&speed.measured_at) < PROBE_SECONDS
    }

    fn batch_blocks(&self) -> u64 {
        let in_time =
            BATCH_NANOSECONDS.checked_div(self.checkpoints.speed.block_cost.load(Relaxed));
        let most = self
            .group_size()
            .min(self.store.journal().capacity().div_ceil(8));
        in_time.unwrap_or(0).max(MIN_BATCH_BLOCKS).min(most)
    }

    /// Writes a batch home, and learns from how long that takes.
    fn write_home_timed(&self, batch: Batch<'_, P>) -> Result {
        let (blocks, began, speed) = (
            batch.blocks(),
            self.store.host().now(),
            &self.checkpoints.speed,
        );
        batch.write_home()?;
        // A short batch measures only the flush, and a brief one mostly the scheduler.
        if blocks >= MIN_BATCH_BLOCKS {
            let elapsed = self.store.host().now().saturating_sub(began).max(0) as u64;
            let seeks =
                elapsed / blocks > self.store.tunables().get(Tunable::JournalSeekMicros) * 1000;
            speed
                .is_slow
                .store(seeks && elapsed > BATCH_NANOSECONDS / 2, Relaxed);
            speed.block_cost.store((elapsed / blocks).max(1), Relaxed);
            speed.measured_at.store(self.store.stamp(), Relaxed);
        }
        Ok(())
    }

    /// Writes everything in the journal home. Nothing may be writing to files.
    pub(crate) fn checkpoint_journal(&self) -> Result {
        self.store.check_writable()?;
        while !self.store.journal().is_empty() {
            let before = self.store.journal().live();
            self.checkpoints.set_cursor(Some((0, 0)));
            let mut obstacle = Error::Busy;
            while self.checkpoint_batch(|error| obstacle = error)? {}
            if self.store.journal().live() >= before {
                return Err(obstacle);
            }
        }
        Ok(())
    }

    /// Takes a checkpoint one batch on, if one is under way or due. Says whether that got anywhere.
    pub(super) fn checkpoint_step(&self) -> Result<bool> {
        if self.store.journal().is_empty()
            || self.checkpoint_gives_way()
            || self.checkpoints.busy.swap(true, Acquire)
        {
            return Ok(false);
        }
        self.begin_checkpoint_if_due();
        let before = self.store.stats().get(Counter::CheckpointBlocks);
        let continues = self.checkpoint_batch(drop);
        self.checkpoints.busy.store(false, Release);
        Ok(continues? || self.store.stats().get(Counter::CheckpointBlocks) > before)
    }

    fn begin_checkpoint_if_due(&self) {
        let (journal, tunables) = (self.store.journal(), self.store.tunables());
        let due = journal.is_filling()
            || u64::from(journal.age()) >= tunables.get(Tunable::CheckpointSeconds)
            || !tunables.is_on(Tunable::Journal);
        if due && self.checkpoints.cursor().is_none() {
            self.checkpoints.set_cursor(Some((0, 0)));
            journal.reset_age();
            self.store.stats().add(Counter::JournalCheckpoints, 1);
        }
    }

    /// Writes the next batch home, and says whether the pass goes on. A file that has to wait for
    /// the next pass gives its reason to `skipped`.
    fn checkpoint_batch(&self, mut skipped: impl FnMut(Error)) -> Result<bool> {
        let mut batch = Batch::new(self, Migration::Checkpoint, self.batch_blocks());
        let (journal, mut cursor) = (self.store.journal(), self.checkpoints.cursor());
        while let Some((from, block)) = cursor.filter(|_| !batch.is_full()) {
            let Some(ino) = journal.take_owner(from) else {
                cursor = None;
                break;
            };
            let first = if ino == from { block } else { 0 };
            let reached = self.inode(ino).and_then(|inode| match inode.kind() {
                Kind::File => batch.add_journalled(inode, first),
                // The owner was deleted, and its number used again.
                _ => Err(Error::Stale),
            });
            cursor = Some((ino + 1, 0));
            match reached {
                Ok(Some(block)) => cursor = Some((ino, block)),
                Ok(None) | Err(Error::Stale) => {}
                Err(error) => {
                    skipped(error);
                    journal.note_owner(ino);
                }
            }
        }
        self.checkpoints.set_cursor(cursor);
        self.write_home_timed(batch)?;
        Ok(cursor.is_some())
    }
}
