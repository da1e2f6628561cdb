// SPDX-License-Identifier: GPL-2.0

//! Keeps new data and metadata off PM that is known to be bad. A store there seems to succeed, and
//! is lost.
//!
//! The platform has the list. Blocks are checked as they are allocated, so it may grow at any time.

use super::{Priority, Request};
use crate::{
    format::Run,
    seam::{Host, Lock, Platform, Pm, Vector},
    Error, Result, Volume,
};

impl<P: Platform> Volume<P> {
    /// Allocates good PM, if there is room for the whole request.
    #[inline]
    pub(crate) fn allocate_pm(&self, request: Request, priority: Priority) -> Result<Run> {
        loop {
            if let Some(run) = self.keep_if_good(self.space.allocate_pm(request, priority)?) {
                return Ok(run);
            }
        }
    }

    /// Passes on PM that has just been allocated, or else sets its bad blocks aside and frees the rest.
    #[inline]
    pub(super) fn keep_if_good(&self, run: Run) -> Option<Run> {
        if self.is_bad(run) {
            self.set_aside(run);
            return None;
        }
        Some(run)
    }

    #[cold]
    fn set_aside(&self, run: Run) {
        for block in (run.addr.block()..run.end().block()).map(Run::pm_block) {
            if self.is_bad(block) {
                self.report_bad(block, "is not used");
                self.space.set_aside.lock().push(block);
            } else {
                self.release(block);
            }
        }
    }

    /// Frees the blocks that were set aside, since no log accounts for them.
    pub(crate) fn release_bad_blocks(&self) {
        let blocks = core::mem::take(&mut *self.space.set_aside.lock());
        blocks.iter().for_each(|&block| self.release(block));
    }

    /// Whether `run` is PM of which some is bad.
    #[inline]
    pub(crate) fn is_bad(&self, run: Run) -> bool {
        run.addr.is_pm() && self.pm.is_bad(run.addr.block()..run.end().block())
    }

    /// Refuses a store to blocks that are in use already, if it would be lost.
    #[inline]
    pub(crate) fn check_good(&self, run: Run) -> Result {
        if self.is_bad(run) {
            self.report_bad(run, "cannot be written");
            return Err(Error::Io);
        }
        Ok(())
    }

    #[cold]
    pub(crate) fn report_bad(&self, run: Run, consequence: &str) {
        let (first, len) = (run.addr.block(), run.len);
        self.host.report(format_args!(
            "PM at block {first} (+{len}) is bad, and {consequence}"
        ));
    }
}
