// SPDX-License-Identifier: GPL-2.0

//! A file's disk data, by way of its clean overlays.

use super::{bytes_of, walk, within, FileOp};
use crate::{
    format::{Addr, Extent, Run, State, BLOCK_BYTES, BLOCK_SIZE},
    seam::{Platform, Sink, Vector},
    store::{DiskRead, Portion},
    Error, Result, Tunable,
};
use core::ops::Range;

/// Data that is about to get a new place on a disk, with the same bytes.
pub(super) struct Carried {
    from: Extent,
    to: Addr,
}

/// Hands a sink its `bytes` of some consecutive blocks of a file, run by run.
struct Delivery<'a, 'b, P: Platform, S> {
    op: &'a FileOp<'b, P>,
    /// The file block that comes next.
    next: u64,
    bytes: Range<u64>,
    sink: &'a mut S,
}

impl<P: Platform, S: Sink<P>> Delivery<'_, '_, P, S> {
    /// Passes so many blocks, and returns which of their bytes are wanted.
    fn advance(&mut self, blocks: u64) -> Range<usize> {
        let whole = bytes_of(&(self.next..self.next + blocks));
        let wanted = within(&self.bytes, &whole);
        self.next += blocks;
        (wanted.start - whole.start) as usize..(wanted.end - whole.start) as usize
    }

    /// Says whether the sink will read `run` from its disk by itself.
    #[inline]
    fn postpone(&mut self, run: Run) -> Result<bool> {
        let wanted = within(&self.bytes, &bytes_of(&(self.next..self.next + run.len)));
        let is_postponed = self.sink.postpone(run.addr, wanted)?;
        if is_postponed {
            self.next += run.len;
        }
        Ok(is_postponed)
    }

    /// Returns how many bytes it has delivered.
    fn copy_pm(&mut self, run: Run) -> Result<u64> {
        let wanted = self.advance(run.len);
        let offset = run.addr.offset() + wanted.start as u64;
        let io = self.op.store.io();
        io.read_into(offset, wanted.len(), self.sink)?;
        Ok(wanted.len() as u64)
    }
}

impl<P: Platform> FileOp<'_, P> {
    /// Reads `bytes` of a committed `extent` on a disk past the cache. Returns how many came from PM.
    pub(super) fn read_uncached(
        &self,
        extent: &Extent,
        bytes: Range<u64>,
        sink: &mut impl Sink<P>,
    ) -> Result<u64> {
        let (mut delivery, mut from_pm) = (self.deliver(extent, bytes, sink), 0);
        let read = DiskRead {
            ino: self.inode.ino(),
            block: extent.start,
            run: extent.run(),
            direct: true,
        };
        self.store.read_disk_data(read, |part| match part {
            Portion::Pm(run) => delivery.copy_pm(run).map(|bytes| from_pm += bytes),
            Portion::Disk(miss) => {
                if delivery.postpone(miss.run())? {
                    miss.delegate(|| delivery.sink.keep_postponed());
                    return Ok(());
                }
                self.check_may_wait()?;
                let (run, admission) = (miss.run(), miss.admit());
                let mut buffer = P::Vec::try_filled(run.len as usize * BLOCK_BYTES, 0)?;
                self.store.io().read_blocks(run.addr, &mut buffer)?;
                if let Some(admission) = admission {
                    admission.fill(&buffer);
                }
                let wanted = delivery.advance(run.len);
                delivery.sink.copy_from(&buffer[wanted])
            }
        })?;
        Ok(from_pm)
    }

    /// Reads `bytes` of a committed `extent` on a disk from overlays, as far as it starts with them,
    /// and the rest through the cache. Returns how many came from PM.
    pub(super) fn read_overlays_first(
        &self,
        extent: &Extent,
        bytes: Range<u64>,
        sink: &mut impl Sink<P>,
    ) -> Result<u64> {
        let (mut delivery, mut from_pm) = (self.deliver(extent, bytes.clone(), sink), 0);
        let mut rest = extent.run();
        while rest.len > 0 {
            let copy = |run| delivery.copy_pm(run).map(|bytes| from_pm += bytes);
            match self.store.read_overlays(rest, copy)? {
                0 => break,
                blocks => rest = rest.skip(blocks),
            }
        }
        if rest.len > 0 {
            sink.copy_from_cache(self.cache(), self, bytes.start + from_pm..bytes.end)?;
        }
        Ok(from_pm)
    }

    /// See [`crate::seam::Backing::fill_from`].
    pub(super) fn fill_by_way_of_overlays(
        &self,
        blocks: Range<u64>,
        addr: Addr,
        mut read: impl FnMut(Range<u64>, Addr) -> Result,
    ) -> Result {
        if addr.is_pm() || self.file.is_unsynced(blocks.clone()) {
            return read(blocks, addr);
        }
        let (ino, mut next) = (self.inode.ino(), blocks.start);
        loop {
            let (addr, len) = (addr.plus(next - blocks.start), blocks.end - next);
            let rest = DiskRead {
                ino,
                block: next,
                run: Run { addr, len },
                direct: false,
            };
            let filled = self.store.read_disk_data(rest, |portion| {
                let run = match portion {
                    Portion::Pm(run) => run,
                    Portion::Disk(miss) => miss.run(),
                };
                read(next..next + run.len, run.addr)?;
                next += run.len;
                Ok(())
            });
            // The overlay that could not be read has gone.
            if filled != Err(Error::Fault) {
                return filled;
            }
        }
    }

    fn deliver<'a, S>(
        &'a self,
        extent: &Extent,
        bytes: Range<u64>,
        sink: &'a mut S,
    ) -> Delivery<'a, 'a, P, S> {
        Delivery {
            op: self,
            next: extent.start,
            bytes,
            sink,
        }
    }

    /// How many of `bytes` lie on a disk and have an overlay, clean or dirty. It takes no lock.
    pub(crate) fn overlaid_bytes(&self, bytes: Range<u64>) -> u64 {
        let bytes = within(&bytes, &(0..self.file.size()));
        let (first, last) = (bytes.start.div_ceil(BLOCK_SIZE), bytes.end / BLOCK_SIZE);
        let head = within(&bytes, &(0..first * BLOCK_SIZE));
        let tail = within(&bytes, &(head.end.max(last * BLOCK_SIZE)..u64::MAX));
        let mut overlaid = self.overlaid_blocks(first..last.max(first)) * BLOCK_SIZE;
        for edge in [head, tail].into_iter().filter(|it| !it.is_empty()) {
            let block = edge.start / BLOCK_SIZE;
            overlaid += self.overlaid_blocks(block..block + 1) * (edge.end - edge.start);
        }
        overlaid
    }

    fn overlaid_blocks(&self, blocks: Range<u64>) -> u64 {
        let (file, mut count) = (self.file, 0);
        for entry in walk(blocks, |block| file.locate(block, 0)) {
            let extent = entry.extent;
            if extent.is_disk_data() && !file.is_unsynced(extent.blocks()) {
                count += self.store.overlaid_blocks(extent.run());
            } else if extent.state == State::Journalled {
                count += extent.len;
            }
            P::relax();
        }
        count
    }

    /// Lists what a move to the `new` extents should leave in PM: the overlays of what it takes from
    /// a disk, and if `keeps_read`, what it takes from PM that is still being read.
    pub(super) fn to_carry(&self, new: &[Extent], keeps_read: bool) -> P::Vec<Carried> {
        let idle = self.store.tunables().get(Tunable::IdleSeconds) as u32;
        let read_since = self.store.stamp().saturating_sub(idle).max(1);
        let mut carried = P::Vec::default();
        for extent in new.iter().filter(|it| it.is_disk_data()) {
            for entry in walk(extent.blocks(), |block| self.file.committed(block)) {
                let (from, to) = (entry.extent, extent.addr_of(entry.extent.start));
                let is_kept = match from.addr.is_pm() {
                    true => keeps_read && self.file.home(from.start).read_stamp >= read_since,
                    false => self.store.overlay_count() > 0,
                };
                if is_kept && from.has_data() && carried.try_push(Carried { from, to }).is_err() {
                    return carried;
                }
            }
        }
        carried
    }

    /// Follows the commit of a move, before the old blocks are freed.
    pub(super) fn carry(&self, carried: &[Carried]) {
        for Carried { from, to } in carried {
            self.store.carry_overlays(from, *to);
        }
    }
}
