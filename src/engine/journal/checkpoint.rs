// SPDX-License-Identifier: GPL-2.0

//! Checkpoints: writing the journal's latest versions home.
//!
//! A checkpoint is one pass over the files, in batches. Each batch is a migration whose
//! destination is the blocks' own home, so files stay usable and space comes back as it goes.
//!
//! A disk that must seek takes a checkpoint's scattered blocks hundreds of times more slowly than a
//! migration's one long write. With such a disk, a writer that finds the journal full does not wait:
//! it copies on write instead, and the checkpoint leaves the disk to migration meanwhile.

use crate::{
    atomic::{Acquire, AtomicBool, AtomicU32, AtomicU64, Relaxed, Release},
    format::{Ino, BLOCK_SIZE},
    migrate::{Batch, Migration},
    seam::{Host, Lock, Platform},
    Counter, Error, Result, Tunable, Volume,
};

/// A batch is sized to take about this long, so that space comes back steadily.
const BATCH_NANOSECONDS: u64 = 500_000_000;
const MIN_BATCH_BLOCKS: u64 = 16;

/// A checkpoint that is giving way still tries a batch this often, in case the disk has sped up.
const PROBE_SECONDS: u32 = 30;

/// How fast checkpoints have been.
#[derive(Default)]
pub(super) struct Speed {
    /// The nanoseconds that a block has lately taken, or 0 if unknown.
    block_cost: AtomicU64,
    is_slow: AtomicBool,
    measured_at: AtomicU32,
    /// When a writer last did without the journal.
    overflowed_at: AtomicU32,
}

impl<P: Platform> Volume<P> {
    /// Waits for room in a full journal. Returns false if the writer should do without.
    pub(crate) fn await_journal(&self) -> Result<bool> {
        let speed = &self.journal.speed;
        if !speed.is_slow.load(Relaxed) {
            return self.await_movers();
        }
        speed.overflowed_at.store(self.stamp(), Relaxed);
        self.stats.add(Counter::JournalOverflows, 1);
        Ok(false)
    }

    fn checkpoint_gives_way(&self) -> bool {
        let speed = &self.journal.speed;
        let age = |stamp: &AtomicU32| self.stamp().abs_diff(stamp.load(Relaxed));
        speed.is_slow.load(Relaxed)
            && age(&speed.overflowed_at) <= 1
            && age(&speed.measured_at) < PROBE_SECONDS
    }

    fn batch_blocks(&self) -> u64 {
        let group = self.tunables.get(Tunable::GroupSize) / BLOCK_SIZE;
        let in_time = BATCH_NANOSECONDS.checked_div(self.journal.speed.block_cost.load(Relaxed));
        let most = group.min(self.layout.journal_blocks().div_ceil(8));
        in_time.unwrap_or(0).max(MIN_BATCH_BLOCKS).min(most)
    }

    /// Writes a batch home, and learns from how long that takes.
    fn write_home_timed(&self, batch: Batch<'_, P>) -> Result {
        let (blocks, began, speed) = (batch.blocks(), self.host.now(), &self.journal.speed);
        batch.write_home()?;
        // A short batch measures only the flush, and a brief one mostly the scheduler.
        if blocks >= MIN_BATCH_BLOCKS {
            let elapsed = self.host.now().saturating_sub(began).max(0) as u64;
            let seeks = elapsed / blocks > self.tunables.get(Tunable::JournalSeekMicros) * 1000;
            speed
                .is_slow
                .store(seeks && elapsed > BATCH_NANOSECONDS / 2, Relaxed);
            speed.block_cost.store((elapsed / blocks).max(1), Relaxed);
            speed.measured_at.store(self.stamp(), Relaxed);
        }
        Ok(())
    }

    /// Writes everything in the journal home. Nothing may be writing to files.
    pub fn checkpoint_journal(&self) -> Result {
        self.check_writable()?;
        while !self.journal.is_empty() {
            let before = self.journal.live.load(Relaxed);
            self.journal.blocks.lock().cursor = Some((0, 0));
            let mut obstacle = Error::Busy;
            while self.checkpoint_batch(|error| obstacle = error)? {}
            if self.journal.live.load(Relaxed) >= before {
                return Err(obstacle);
            }
        }
        Ok(())
    }

    /// Takes a checkpoint one batch on, if one is under way or due. Says whether that got anywhere.
    pub(crate) fn checkpoint_step(&self) -> Result<bool> {
        if self.journal.is_empty()
            || self.checkpoint_gives_way()
            || self.journal.busy.swap(true, Acquire)
        {
            return Ok(false);
        }
        self.begin_checkpoint_if_due();
        let before = self.stats.get(Counter::CheckpointBlocks);
        let continues = self.checkpoint_batch(drop);
        self.journal.busy.store(false, Release);
        Ok(continues? || self.stats.get(Counter::CheckpointBlocks) > before)
    }

    fn begin_checkpoint_if_due(&self) {
        let mut blocks = self.journal.blocks.lock();
        let collects = self.tunables.is_on(Tunable::JournalCollect);
        let garbage = if collects {
            0
        } else {
            blocks.previous.len() as u64
        };
        let age = self.stamp().abs_diff(self.journal.since.load(Relaxed));
        let due = self.journal.live.load(Relaxed) + garbage > self.journal_limit()
            || u64::from(age) >= self.tunables.get(Tunable::CheckpointSeconds)
            || !self.tunables.is_on(Tunable::Journal);
        if due && blocks.cursor.is_none() {
            blocks.cursor = Some((0, 0));
            self.journal.since.store(self.stamp(), Relaxed);
            self.stats.add(Counter::JournalCheckpoints, 1);
        }
    }

    /// Writes the next batch home, and says whether the pass goes on. A file that has to wait for
    /// the next pass gives its reason to `skipped`.
    fn checkpoint_batch(&self, mut skipped: impl FnMut(Error)) -> Result<bool> {
        let mut batch = Batch::new(self, Migration::Checkpoint, self.batch_blocks());
        while !batch.is_full() {
            let Some((ino, first)) = self.take_next_owner() else {
                break;
            };
            let reached = match self.host.inode(self, ino) {
                Err(Error::Stale) => Ok(None),
                inode => inode.and_then(|inode| batch.add_journalled(inode, first)),
            };
            if let Err(error) = reached {
                skipped(error);
                self.note_journal_owner(ino);
            }
            let next = reached
                .ok()
                .flatten()
                .map_or((ino + 1, 0), |block| (ino, block));
            self.journal.blocks.lock().cursor = Some(next);
        }
        self.write_home_timed(batch)?;
        Ok(self.journal.blocks.lock().cursor.is_some())
    }

    /// Takes the file at the cursor off the list. Whoever handles it puts it back if need be.
    fn take_next_owner(&self) -> Option<(Ino, u64)> {
        let mut blocks = self.journal.blocks.lock();
        let (from, block) = blocks.cursor.take()?;
        let &(ino, ()) = blocks.owners.iter_from(from).next()?;
        blocks.owners.remove(ino);
        Some((ino, if ino == from { block } else { 0 }))
    }

    pub(crate) fn note_journal_owner(&self, ino: Ino) {
        self.journal.blocks.lock().owners.insert(ino, ());
    }
}
