// SPDX-License-Identifier: GPL-2.0

//! Direct writes of whole blocks, whose disk I/O is the host's.
//!
//! Such a write first finds disk blocks that hold none of the file's data, and the host fills them
//! with no lock held. Only then is the range locked, and the blocks *installed* in the `unsynced`
//! map. From there they are like cached writes that have been written back, and settling commits
//! them. So the write takes effect at its end, and a crash or a failure before that changes nothing.

use super::{blocks_of, bytes_of, holds::Hold, obstacle::Obstacle, raise, walk, FileOp, Step};
use crate::{
    collections::SmallVec,
    format::{stamp_of, Addr, Extent, State, Tier, BLOCK_SIZE},
    lock::Access,
    seam::{Cache, DiskPiece, Pins, Platform, Vector},
    store::{FlushCursor, Priority},
    Error, Result,
};
use core::ops::Range;

#[derive(Clone, Copy)]
struct Place {
    extent: Extent,
    /// Whether its blocks are the file's own unwritten ones, rather than new.
    is_borrowed: bool,
}

/// A direct write in flight. It must be given to [`crate::Volume::end_direct_write`].
#[must_use]
pub struct DirectWrite<P: Platform> {
    blocks: Range<u64>,
    /// In file order.
    places: SmallVec<P, Place, 2>,
    /// The block after the last that has been installed.
    installed: u64,
    has_loan: bool,
    hold: Hold,
    /// From before its I/O.
    cursor: FlushCursor,
}

impl<P: Platform> DirectWrite<P> {
    /// The bytes of the file that it writes.
    pub fn bytes(&self) -> Range<u64> {
        bytes_of(&self.blocks)
    }

    /// Where the host is to write them, in file order.
    pub fn pieces(&self) -> impl Iterator<Item = DiskPiece> + '_ {
        self.places.iter().map(|Place { extent, .. }| DiskPiece {
            offset: extent.start * BLOCK_SIZE,
            len: extent.len * BLOCK_SIZE,
            addr: extent.addr,
        })
    }

    /// The places of `blocks`, cut to fit.
    fn places_in(&self, blocks: Range<u64>) -> impl Iterator<Item = Place> + '_ {
        let Range { start, end } = blocks;
        let places = self.places.iter();
        places
            .filter(move |it| start.max(it.extent.start) < end.min(it.extent.end()))
            .map(move |&place| Place {
                extent: place.extent.clip(start..end),
                ..place
            })
    }
}

impl<P: Platform> FileOp<'_, P> {
    /// Finds places for a write of `blocks`: on `tier`, if they have none that they can borrow.
    pub(crate) fn begin_direct_write(
        &self,
        blocks: Range<u64>,
        tier: Tier,
        priority: Priority,
    ) -> Result<DirectWrite<P>> {
        self.store.check_writable()?;
        let is_unclean = || self.cache().first_unclean(blocks.clone()).is_some();
        if self.leaves_tail_behind(blocks.start) || (!self.cache().is_empty() && is_unclean()) {
            return Err(Error::Busy);
        }
        let filler = Place {
            extent: Extent::hole(0..0),
            is_borrowed: false,
        };
        let mut write = DirectWrite {
            installed: blocks.start,
            blocks,
            places: SmallVec::new(filler),
            has_loan: false,
            hold: self.file.holds.take(),
            cursor: self.store.io().flush_cursor(),
        };
        let borrowed = self.borrow_unwritten(&mut write);
        if let Err(error) = borrowed.and_then(|()| self.find_places(&mut write, tier, priority)) {
            self.end_direct_write(write);
            return Err(error);
        }
        Ok(write)
    }

    /// Whether a write from `block` on would expose the garbage in the file's last block.
    fn leaves_tail_behind(&self, block: u64) -> bool {
        let size = self.file.size();
        let tail = size / BLOCK_SIZE;
        size % BLOCK_SIZE != 0 && tail < block && self.file.locate(tail, 0).extent.has_data()
    }

    fn is_open_disk(&self, addr: Addr) -> bool {
        !addr.is_pm() && self.store.space().open_disks().contains(addr.device())
    }

    fn is_borrowable(&self, home: &Extent) -> bool {
        home.state == State::Unwritten && self.is_open_disk(home.addr)
    }

    /// Takes a loan of the write's range, if that has unwritten blocks which nobody is filling.
    fn borrow_unwritten(&self, write: &mut DirectWrite<P>) -> Result {
        let blocks = &write.blocks;
        let mut homes = self.file.homes(blocks.clone());
        if !homes.any(|home| self.is_borrowable(&home.extent)) {
            return Ok(());
        }
        let _locked = self.lock(blocks.clone(), Access::Shared)?;
        let is_journalled = self.file.journalled(blocks.clone()).next().is_some();
        if !is_journalled && !self.file.is_unsynced(blocks.clone()) {
            write.has_loan = self.file.loans.lend(blocks.clone())?;
        }
        Ok(())
    }

    /// It needs no lock: the hold and the loan keep any unwritten block that it sees for it.
    fn find_places(&self, write: &mut DirectWrite<P>, tier: Tier, priority: Priority) -> Result {
        let (file, Range { start, end }) = (self.file, write.blocks.clone());
        let mut goal = file.loans.goal_for(start).or_else(|| self.goal_for(start));
        let mut next = start;
        while next < end {
            let mut homes = file.homes(next..end).map(|home| home.extent);
            let borrowed = match write.has_loan {
                true => homes.find(|home| self.is_borrowable(home)),
                false => None,
            };
            let (run, is_borrowed) = match borrowed {
                Some(home) if home.start == next => (home.run(), true),
                _ => {
                    let blocks = next..borrowed.map_or(end, |home| home.start);
                    (self.allocate_on_disk(blocks, goal, tier, priority)?, false)
                }
            };
            let extent = Extent::new(next, run, State::Written);
            let place = Place {
                extent,
                is_borrowed,
            };
            let pushed = write.places.try_push(place);
            pushed.inspect_err(|_| self.give_back(place))?;
            (next, goal) = (extent.end(), Some(run.end()));
        }
        match write.places.last() {
            Some(last) => file.loans.note_frontier(&last.extent),
            None => Ok(()),
        }
    }

    fn give_back(&self, place: Place) {
        if !place.is_borrowed {
            self.store.release_unused(place.extent.run());
        }
    }

    /// Ends a write that has no I/O in flight, and frees the places that were not installed.
    pub(crate) fn end_direct_write(&self, write: DirectWrite<P>) {
        for place in write.places_in(write.installed..write.blocks.end) {
            self.give_back(place);
        }
        if write.has_loan {
            self.file.loans.take_back(&write.blocks);
        }
        self.file.holds.end(self.store, write.hold);
    }

    /// Whether the file keeps so many old blocks beside the new ones of `bytes` and the like that
    /// settling it is worth a flush.
    pub(crate) fn hoards_old_blocks(&self, bytes: &Range<u64>) -> bool {
        let (unsynced, block) = (&self.file.unsynced, bytes.start / BLOCK_SIZE);
        let (_, Some(addr)) = unsynced.run_from(block) else {
            return false;
        };
        self.file.home(block).extent.has_data()
            && !unsynced.turn.is_taken()
            && unsynced.blocks() > self.store.space().free(addr.device()) / 2
    }

    /// Writes cached `blocks` back and drops them, for a direct write that has come by way of the
    /// cache. What cannot be written stays, for the next sync to send elsewhere.
    pub(crate) fn write_through(&self, blocks: Range<u64>) {
        if self.cache().write_back(self, blocks.clone()).is_ok() {
            self.cache().evict(blocks);
        }
    }
}

impl<P: Platform> Step<'_, P> {
    /// Makes the step's part of `write`, which has reached its disks, the file's contents.
    ///
    /// If it fails, the step must be written again in the ordinary way.
    pub(crate) fn install(&self, write: &mut DirectWrite<P>) -> Result {
        let (op, blocks) = (self.op, blocks_of(&self.bytes));
        let (unsynced, cache) = (&op.file.unsynced, op.cache());
        op.store.check_writable()?;
        if op.file.extents.is_full() || unsynced.map.is_full() {
            return Err(Error::TooBig);
        }
        if unsynced.turn.is_taken() && unsynced.has_sealed(blocks.clone()) {
            op.give_way(Obstacle::Sealed)?;
        }
        op.expect_idle(blocks.clone())?;

        let places = || write.places_in(blocks.clone());
        let is_good = |place| self.is_still_good(place, write.cursor);
        if op.leaves_tail_behind(blocks.start) || !places().all(is_good) {
            return Err(Error::Busy);
        }
        // The pins may be this write's own.
        op.unmap(blocks.clone(), Pins::Refuse)?;
        let drop_cached = || cache.is_empty() || cache.evict(blocks.clone());
        if !drop_cached() {
            return Err(Error::Busy);
        }
        let mut replaced = P::Vec::<Extent>::default();
        for entry in unsynced.map.range(blocks.clone()) {
            replaced.try_push(entry.extent)?;
        }
        // One more, for an extent that it cuts in two.
        let extents = places().count() as u64 + u64::from(!replaced.is_empty());
        op.promise_extents(extents, self.priority, write.cursor)?;

        let (counter, stamp) = (self.counter, stamp_of(self.time));
        for Place { extent, .. } in places() {
            unsynced.insert(Extent {
                counter,
                stamp,
                ..extent
            });
        }
        write.installed = blocks.end;
        raise(&op.file.size, self.bytes.end);
        op.inode.touch_mtime(self.time);

        // The cache fills and writes back with no range lock, so may have used the old places since.
        if !cache.is_empty() {
            cache.wait_for_writeback(blocks.clone());
            cache.wait_while_busy(blocks.clone());
        }
        replaced.iter().for_each(|old| op.release_unsynced(old));
        if !drop_cached() {
            return Err(Error::Busy);
        }
        Ok(())
    }

    /// Whether what was written to `place` since `cursor` is there, and may stay.
    fn is_still_good(&self, place: Place, cursor: FlushCursor) -> bool {
        let (op, extent) = (self.op, place.extent);
        let is_as_borrowed = |home: Extent| {
            home.state == State::Unwritten && home.addr == extent.addr_of(home.start)
        };
        let mut homes = walk(extent.blocks(), |block| op.file.home(block));
        op.is_open_disk(extent.addr)
            && !op.store.io().has_failed_since(extent.addr.device(), cursor)
            && (!place.is_borrowed || homes.all(|home| is_as_borrowed(home.extent)))
    }
}
