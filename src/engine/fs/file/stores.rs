// SPDX-License-Identifier: GPL-2.0

//! Stores through mappings of the page cache.
//!
//! They make a span's blocks unsynced, as a cached write does. But stores are not atomic, so a block
//! is written back where it lies, on a disk or in PM. That needs no space and keeps the file whole.

use super::{blocks_of, bytes_of, cached::Reservation, within, FileOp, Step};
use crate::{
    format::{Addr, Run, State},
    seam::{Cache, CacheSpan, Host, Pins, Platform},
    store::{Fit, Priority, Request},
    Error, Result,
};
use core::ops::Range;

impl<P: Platform> FileOp<'_, P> {
    /// Gives `blocks` places to be written back to, if they are still one valid span of the file.
    pub(crate) fn prepare_stores(&self, blocks: &Range<u64>, priority: Priority) -> Result {
        let (file, time) = (self.file, self.store.host().now());
        let bytes = within(&bytes_of(blocks), &(0..file.size()));
        if bytes.is_empty() {
            return Ok(());
        }
        let mut step = self.lock_step(Some(bytes.start), bytes.end - bytes.start, time, false)?;
        step.priority = priority;
        self.store.check_writable()?;
        if step.bytes.end > file.size() {
            return Ok(());
        }
        let blocks = blocks_of(&step.bytes);
        if priority == Priority::Overwrite && !file.is_allocated(blocks.clone()) {
            return Err(Error::NoSpace);
        }
        self.unmap(blocks.clone(), Pins::Wait)?;

        let mut reservation = Reservation::new(&step);
        reservation.may_tear = true;
        let place = |blocks, goal| step.place_for_stores(blocks, goal);
        if reservation.reserve(blocks.clone(), place)? < blocks.end {
            return Err(Error::NoSpace);
        }
        reservation.promise_log_space()?;
        let span = self.cache().find(blocks.clone());
        if let Some(span) = span.filter(|span| span.blocks() == blocks) {
            file.unsynced.touch(blocks.clone());
            reservation.hand_over(blocks.end);
            span.commit(true);
        }
        Ok(())
    }
}

impl<P: Platform> Step<'_, P> {
    /// Finds a place for some of `blocks`: their own, or else a new one on a disk or in PM.
    fn place_for_stores(&self, blocks: Range<u64>, goal: Option<Addr>) -> Result<Run> {
        let FileOp { store, file, .. } = *self.op;
        let own = file.committed(blocks.start).extent.clip(blocks);
        // A checkpoint may be copying a journal block to its home, so neither is ours to write.
        if matches!(own.state, State::Written | State::Unwritten) && store.may_overwrite(own.run())
        {
            return Ok(own.run());
        }
        let in_pm = || store.allocate_pm(Request::new(own.len, Fit::Compact), self.priority);
        match self.op.inode.pin().unwrap_or(1) {
            0 => in_pm(),
            tier => self
                .place_on_disk(own.blocks(), goal, tier)
                .or_else(|_| in_pm()),
        }
    }
}
