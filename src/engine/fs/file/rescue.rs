// SPDX-License-Identifier: GPL-2.0

//! Sends cached writes elsewhere when their disk has failed them.
//!
//! The cache keeps whatever it could not write. So a block that has left it was written, and is
//! safe if its disk can still be flushed. Those that are still there get new places.

use super::{FileOp, ALL_BLOCKS};
use crate::{
    atomic::Relaxed,
    format::{Addr, DeviceSet, Extent, Run, Tier},
    seam::{Cache, CacheSpan, Platform, Vector},
    store::{Fit, FlushCursor, Priority, Request, ANY_DISK_TIER},
    Error, Result,
};
use core::ops::Range;

/// Enough for a few disks to be closed in turn.
const ATTEMPTS: u32 = 8;

impl<P: Platform> FileOp<'_, P> {
    /// Makes all the cached writes durable after a failure. The caller holds the whole file.
    pub(super) fn rescue(&self) -> Result {
        for _ in 0..ATTEMPTS {
            // Until all have moved, lest one be given a place that has just failed.
            let mut vacated = P::Vec::<Extent>::default();
            let moved = self.move_doubtful(&mut vacated);
            vacated.iter().for_each(|it| self.release_unsynced(it));
            moved?;
            if self.write_and_flush(ALL_BLOCKS.end).is_ok() {
                return Ok(());
            }
        }
        Err(Error::Io)
    }

    /// Gives new places to the blocks that a disk may have lost. Fails if one is not cached.
    fn move_doubtful(&self, vacated: &mut P::Vec<Extent>) -> Result {
        let (io, unsynced) = (self.store.io(), &self.file.unsynced);
        let is_all_written = self.cache().write_back(self, ALL_BLOCKS).is_ok();
        self.store.close_failing_disks();
        // The new cursor comes first, so that no failure falls between the two.
        let cursor = FlushCursor(unsynced.flush_cursor.swap(io.flush_cursor().0, Relaxed));
        let has_lost_writes = |device| io.has_failed_since(device, cursor);
        // What was read back from such a disk may be what it held before.
        if DeviceSet(unsynced.read_back.load(Relaxed))
            .iter()
            .any(has_lost_writes)
        {
            return Err(Error::Io);
        }

        let (mut next, mut goal) = (0, None);
        while let Some(entry) = unsynced.map.range(next..ALL_BLOCKS.end).next() {
            let (extent, device) = (entry.extent, entry.extent.addr.device());
            let is_lost = has_lost_writes(device);
            let is_doubtful = match extent.addr.is_pm() {
                true => io.is_bad(extent.run()),
                false => is_lost || !is_all_written || self.store.is_out_of_order(device),
            };
            if is_doubtful {
                let moved = self.move_cached(&extent, &mut goal, vacated)?;
                if is_lost && moved < extent.len {
                    return Err(Error::Io);
                }
            }
            next = extent.end();
        }
        self.cache().forgive();
        Ok(())
    }

    /// Gives new places to the blocks of `extent` that are cached, and returns how many they are.
    fn move_cached(
        &self,
        extent: &Extent,
        goal: &mut Option<Addr>,
        vacated: &mut P::Vec<Extent>,
    ) -> Result<u64> {
        let tier = self.store.space().tier(extent.addr.device());
        let (mut rest, mut moved) = (extent.blocks(), 0);
        while let Some(span) = self.cache().find(rest.clone()) {
            let first = span.blocks().start;
            let run = self.new_place(span.blocks(), *goal, tier)?;
            let old = extent.clip(first..first + run.len);
            let addr = run.addr;
            self.file
                .unsynced
                .map
                .set(Extent { addr, ..old }.into(), drop);
            span.commit(true);
            vacated.push(old);
            (rest.start, moved, *goal) = (old.end(), moved + old.len, Some(run.end()));
            P::relax();
        }
        Ok(moved)
    }

    /// Allocates for some of `blocks`: on a disk, as near `tier` as can be, and otherwise in PM.
    fn new_place(&self, blocks: Range<u64>, goal: Option<Addr>, tier: Tier) -> Result<Run> {
        let request = Request {
            goal,
            ..Request::new(blocks.end - blocks.start, Fit::Compact)
        };
        for tiers in [tier..=Tier::MAX, ANY_DISK_TIER] {
            if let Ok(run) = self.store.allocate_disk(request, tiers) {
                return Ok(run);
            }
        }
        let in_pm = self.store.allocate_pm(request, Priority::Data);
        in_pm.map_err(|_| Error::Io)
    }
}
