// SPDX-License-Identifier: GPL-2.0

//! Offering a disk's free blocks for discard.

use super::Store;
use crate::{
    format::{Addr, Device, Run, HUGE_BLOCKS},
    seam::{Platform, Vector},
    Result,
};
use core::ops::Range;

/// The most that is kept from the allocator at once, beside its share of the free space.
const MAX_HELD_BLOCKS: u64 = 128 * HUGE_BLOCKS;

impl<P: Platform> Store<P> {
    /// Hands `discard` the free runs within `blocks` of `device` that have at least `shortest`
    /// blocks. Each is kept from being allocated meanwhile.
    pub(crate) fn trim(
        &self,
        device: Device,
        blocks: Range<u64>,
        shortest: u64,
        mut discard: impl FnMut(Run) -> Result,
    ) -> Result {
        // On a volume that has not recovered, free blocks may yet be needed.
        self.check_writable()?;
        let mut free = P::Vec::<Range<u64>>::default();
        self.space.for_each_free(device, |run| {
            let first = run.addr.block();
            let part = first.max(blocks.start)..(first + run.len).min(blocks.end);
            if part.end.saturating_sub(part.start) >= shortest.max(1) {
                free.try_push(part)?;
            }
            Ok(())
        })?;
        for mut rest in free.iter().cloned() {
            while !rest.is_empty() {
                // Holding all of the free space would give writers a false ENOSPC.
                let most = self
                    .space
                    .free(device)
                    .div_ceil(4)
                    .clamp(1, MAX_HELD_BLOCKS);
                let (addr, len) = (Addr::new(device, rest.start), rest.end - rest.start);
                let Some(run) = self.space.take_at(addr, most.min(len)) else {
                    break;
                };
                let discarded = self.prepare_reuse(run).and_then(|()| discard(run));
                self.release_unused(run);
                discarded?;
                rest.start += run.len;
            }
        }
        Ok(())
    }
}
