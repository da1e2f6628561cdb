// SPDX-License-Identifier: GPL-2.0

//! Defragmenting within PM, where it saves extents and allows huge mappings.

use super::{bytes_of, Draft, FileOp};
use crate::{
    format::{Size, State, HUGE_BLOCKS},
    seam::{Pins, Platform},
    store::{Fit, Priority, Request},
    Result,
};
use core::ops::Range;

impl<P: Platform> FileOp<'_, P> {
    /// Copies the data in `blocks`, at most 2 MiB, into one run, if it is all in PM and in several.
    /// Returns how many blocks have moved.
    pub(crate) fn gather_in_pm(&self, blocks: Range<u64>) -> Result<u64> {
        let _locked = self.lock_settled(blocks.clone())?;
        let Some(span) = self.scattered_in_pm(blocks) else {
            return Ok(0);
        };
        let len = span.end - span.start;
        let fit = match len {
            HUGE_BLOCKS => Fit::Huge,
            _ => Fit::Compact,
        };
        let mut draft = Draft::new(self, Priority::Bulk, self.store.stamp())?;
        let run = self
            .store
            .allocate_pm(Request::new(len, fit), Priority::Bulk)?;
        let copy = draft.push_run(span.start, run, State::Written)?;
        if copy.len < len {
            return Ok(0);
        }
        self.unmap(span.clone(), Pins::Refuse)?;
        draft.fill(&copy, bytes_of(&span))?;
        draft.commit(Size::AtLeast(0), None)?;
        Ok(len)
    }

    /// The blocks among `blocks` that have homes, if those are PM data with no hole but several runs.
    fn scattered_in_pm(&self, blocks: Range<u64>) -> Option<Range<u64>> {
        let mut homes = self.file.homes(blocks).map(|entry| entry.extent).peekable();
        let first = *homes.peek()?;
        let (mut end, mut is_scattered) = (first.start, false);
        for home in homes {
            if home.start != end || !home.is_pm_data() {
                return None;
            }
            is_scattered |= home.addr != first.addr_of(home.start);
            end = home.end();
        }
        is_scattered.then_some(first.start..end)
    }
}
