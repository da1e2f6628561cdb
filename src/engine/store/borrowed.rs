// SPDX-License-Identifier: GPL-2.0

//! The free PM that the journal borrows when its area is not enough.
//!
//! A borrowed block is allocated and freed like any file data, so it costs a writer no more than
//! that does. It has no header, no previous version and no wear levelling.

use super::{Fit, Priority, Request, Store};
use crate::{
    atomic::{AtomicI64, Padded, Relaxed},
    format::{Run, INCOMPAT_JOURNAL_BORROWS},
    seam::{Platform, Runtime, Vector},
    Result,
};

pub(super) struct Borrowed<R: Runtime> {
    /// What each CPU has borrowed, less what it has given back.
    blocks: R::Vec<Padded<AtomicI64>>,
}

impl<R: Runtime> Borrowed<R> {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            blocks: Vector::try_from_fn(R::cpus(), |_| Padded::default())?,
        })
    }

    pub(super) fn blocks(&self) -> u64 {
        let counts = self.blocks.iter().map(|it| it.load(Relaxed));
        counts.fold(0, i64::wrapping_add).max(0) as u64
    }

    #[inline]
    pub(super) fn add(&self, blocks: i64) {
        self.blocks[R::cpu()].fetch_add(blocks, Relaxed);
    }

    pub(super) fn clear(&self) {
        self.blocks.iter().for_each(|it| it.store(0, Relaxed));
    }
}

impl<P: Platform> Store<P> {
    /// Whether its format lets the journal borrow.
    #[inline]
    pub(super) fn allows_borrowing(&self) -> bool {
        self.has_feature(INCOMPAT_JOURNAL_BORROWS)
    }

    /// Borrows up to so many blocks for the journal.
    #[inline]
    pub(crate) fn borrow_pm(&self, blocks: u64, priority: Priority) -> Result<Run> {
        let run = self.allocate_pm(Request::new(blocks, Fit::Compact), priority)?;
        self.borrowed.add(run.len as i64);
        Ok(run)
    }

    #[inline]
    pub(super) fn give_back_pm(&self, run: Run) {
        self.borrowed.add(-(run.len as i64));
        self.release(run);
    }
}
