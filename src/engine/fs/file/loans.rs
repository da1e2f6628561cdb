// SPDX-License-Identifier: GPL-2.0

//! What a file knows of its direct writes in flight, which no map shows yet.
//!
//! Such a write *borrows* the unwritten blocks in its range, and fills them with no lock held.
//! Until it ends nobody else may fill them, nor move them to another part of the file.

use crate::{
    format::{Addr, Extent},
    seam::{Lock, LockClass, Once, Runtime, Vector},
    Result,
};
use core::ops::Range;

/// Empty until the first direct write to a disk.
pub(super) struct Loans<R: Runtime>(R::Once<R::Mutex<Ledger<R>>>);

struct Ledger<R: Runtime> {
    /// The ranges of the file whose unwritten blocks are lent. None overlaps another.
    lent: R::Vec<Range<u64>>,
    /// Where the latest write ends, in the file and on a disk.
    frontier: Option<(u64, Addr)>,
}

impl<R: Runtime> Ledger<R> {
    fn is_lent(&self, blocks: &Range<u64>) -> bool {
        let mut lent = self.lent.iter();
        lent.any(|it| it.start < blocks.end && blocks.start < it.end)
    }
}

impl<R: Runtime> Default for Loans<R> {
    fn default() -> Self {
        Self(Default::default())
    }
}

impl<R: Runtime> Loans<R> {
    fn ledger(&self) -> Result<&R::Mutex<Ledger<R>>> {
        if let Some(ledger) = self.0.get() {
            return Ok(ledger);
        }
        let ledger = Ledger {
            lent: Default::default(),
            frontier: None,
        };
        self.0.try_set(Lock::new(ledger, LockClass::Innermost))
    }

    /// Lends `blocks`, which the caller holds, unless some are lent already. Says whether it has.
    pub(super) fn lend(&self, blocks: Range<u64>) -> Result<bool> {
        let mut ledger = self.ledger()?.lock();
        if ledger.is_lent(&blocks) {
            return Ok(false);
        }
        ledger.lent.try_push(blocks)?;
        Ok(true)
    }

    pub(super) fn take_back(&self, blocks: &Range<u64>) {
        let Some(mut ledger) = self.0.get().map(Lock::lock) else {
            return;
        };
        if let Some(index) = ledger.lent.iter().position(|it| it == blocks) {
            ledger.lent.remove(index);
        }
    }

    /// Whether any of `blocks` is lent. If the caller holds them exclusively, none becomes so.
    pub(super) fn is_lent(&self, blocks: Range<u64>) -> bool {
        self.0.get().is_some_and(|it| it.lock().is_lent(&blocks))
    }

    /// The place that continues the latest write, if that ends at `block`.
    pub(super) fn goal_for(&self, block: u64) -> Option<Addr> {
        let (end, addr) = self.0.get()?.lock().frontier?;
        (end == block).then_some(addr)
    }

    /// Notes the last extent of a write that has begun.
    pub(super) fn note_frontier(&self, last: &Extent) -> Result {
        self.ledger()?.lock().frontier = Some((last.end(), last.run().end()));
        Ok(())
    }
}
