// SPDX-License-Identifier: GPL-2.0

//! Checkpoints: writing the journal's latest versions home.
//!
//! A checkpoint is one pass over the files, in batches. Each batch is a migration whose
//! destination is the blocks' own home, so files stay usable and space comes back as it goes.

use crate::{
    atomic::{Acquire, Relaxed, Release},
    format::{Ino, BLOCK_SIZE},
    migrate::{Batch, Migration},
    seam::{Host, Lock, Platform},
    Counter, Error, Result, Tunable, Volume,
};

impl<P: Platform> Volume<P> {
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
        if self.journal.is_empty() || self.journal.busy.swap(true, Acquire) {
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
        let group = self.tunables.get(Tunable::GroupSize) / BLOCK_SIZE;
        let limit = group.min(self.layout.journal_blocks().div_ceil(8));
        let mut batch = Batch::new(self, Migration::Checkpoint, limit);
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
        batch.write_home()?;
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
