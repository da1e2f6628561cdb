// SPDX-License-Identifier: GPL-2.0

//! Offering a disk's free blocks for discard.

use crate::{
    format::{Addr, Device, Run, HUGE_BLOCKS},
    seam::{Platform, Vector},
    Result, Volume,
};
use core::ops::Range;

/// The most that is kept from the allocator at once, beside its share of the free space.
const MAX_HELD_BLOCKS: u64 = 128 * HUGE_BLOCKS;

impl<P: Platform> Volume<P> {
    /// Hands `discard` the free runs within `blocks` of `device` that have at least `shortest`
    /// blocks. Each is kept from being allocated meanwhile.
    pub fn trim(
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
            match part.end.saturating_sub(part.start) >= shortest.max(1) {
                true => free.try_push(part),
                false => Ok(()),
            }
        })?;
        let Some(allocator) = self.space.allocator(device) else {
            return Ok(());
        };
        for mut rest in free.iter().cloned() {
            while !rest.is_empty() {
                // Holding all of the free space would give writers a false ENOSPC.
                let most = MAX_HELD_BLOCKS.min(allocator.free().div_ceil(4)).max(1);
                let Some(held) = allocator.take_at(rest.start, most.min(rest.end - rest.start))
                else {
                    break;
                };
                let run = Run {
                    addr: Addr::new(device, held.start),
                    len: held.end - held.start,
                };
                let discarded = discard(run);
                self.release(run);
                discarded?;
                rest.start = held.end;
            }
        }
        Ok(())
    }
}
