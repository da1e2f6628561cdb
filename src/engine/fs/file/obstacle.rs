// SPDX-License-Identifier: GPL-2.0

//! Waiting for a disk with no lock held.
//!
//! An operation that finds, under its locks, that it would have to wait for a disk notes why, and
//! fails before it has changed anything. The obstacle is then cleared, and the operation tried again.
//! One that keeps meeting new obstacles in the end waits where it stands, so none starves.

use super::{walk, FileOp};
use crate::{
    seam::{Cache, Platform},
    Error, Result,
};
use core::ops::Range;

/// How often an operation gives up its locks before it waits with them.
const PATIENCE: u32 = 4;

pub(super) enum Obstacle {
    /// It needs what these blocks hold.
    Uncached(Range<u64>),
    /// The cache has I/O in flight on these blocks.
    Busy(Range<u64>),
    /// The cached writes below this block must be committed first.
    Unsettled(u64),
    /// It would change blocks that are being settled.
    Sealed,
}

impl<P: Platform> FileOp<'_, P> {
    /// Runs `work`, again after each obstacle that it meets.
    #[inline]
    pub(crate) fn clearing_obstacles<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        self.patience.set(PATIENCE);
        loop {
            match work() {
                Err(Error::WouldBlock) => self.clear_obstacle()?,
                outcome => return outcome,
            }
        }
    }

    #[cold]
    fn clear_obstacle(&self) -> Result {
        let obstacle = self.obstacle.take();
        self.check_may_wait()?;
        self.patience.set(self.patience.get().saturating_sub(1));
        match obstacle.ok_or(Error::WouldBlock)? {
            Obstacle::Uncached(blocks) => match self.cache().fetch(self, blocks) {
                Err(Error::Interrupted) => return Err(Error::Interrupted),
                // The operation knows what to do about blocks that cannot be read.
                Err(_) => self.patience.set(0),
                Ok(()) => {}
            },
            Obstacle::Busy(blocks) => self.cache().wait_while_busy(blocks),
            Obstacle::Unsettled(end) => self.settle_below(end)?,
            Obstacle::Sealed => self.file.unsynced.turn.wait()?,
        }
        Ok(())
    }

    /// Fails, so that `obstacle` is cleared with no lock held, unless patience has run out.
    #[cold]
    pub(super) fn give_way(&self, obstacle: Obstacle) -> Result {
        if self.patience.get() == 0 && !matches!(obstacle, Obstacle::Sealed) {
            return Ok(());
        }
        self.obstacle.set(Some(obstacle));
        Err(Error::WouldBlock)
    }

    /// Gives way unless `blocks` can be read with no disk.
    pub(super) fn expect_readable(&self, blocks: Range<u64>) -> Result {
        for entry in walk(blocks.clone(), |block| self.file.locate(block, 0)) {
            if entry.extent.is_disk_data() && !self.cache().holds(entry.extent.blocks()) {
                return self.give_way(Obstacle::Uncached(entry.extent.start..blocks.end));
            }
        }
        Ok(())
    }

    /// Gives way unless the cache's copy of `blocks` can change now.
    #[inline]
    pub(super) fn expect_idle(&self, blocks: Range<u64>) -> Result {
        if self.cache().is_busy(blocks.clone()) {
            return self.give_way(Obstacle::Busy(blocks));
        }
        Ok(())
    }
}
