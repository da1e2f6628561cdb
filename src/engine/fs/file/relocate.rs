// SPDX-License-Identifier: GPL-2.0

//! A file's part in a move between devices.
//!
//! A move to PM copies under the range lock. A move to a disk holds no lock during its I/O: it
//! flags the extents as moving, copies them, and then commits those that still have the flag, which
//! any write, truncation or fault takes away.

use super::{bytes_of, walk, within, Draft, Entry, FileOp};
use crate::{
    format::{Addr, Extent, Run, Size, State, BLOCK_SIZE, MAX_RECORD_EXTENTS},
    lock::Access,
    seam::{Cache, CacheSpan, Pins, Platform, Vector},
    store::Priority,
    Result,
};
use core::ops::Range;

/// An extent as it was when flagged, and where it goes.
#[derive(Clone, Copy)]
pub(crate) struct Piece {
    pub(crate) from: Extent,
    pub(crate) to: Option<Addr>,
    /// Whether it is a journal block on its way to its home, which is the file's already.
    goes_home: bool,
}

impl Piece {
    /// Keeps the first `blocks`, and returns the rest if there is any.
    pub(crate) fn split_off(&mut self, blocks: u64) -> Option<Self> {
        if blocks >= self.from.len {
            return None;
        }
        let rest = Self {
            from: self.from.clip(self.from.start + blocks..u64::MAX),
            to: self.to.map(|addr| addr.plus(blocks)),
            ..*self
        };
        self.from.len = blocks;
        Some(rest)
    }

    /// The blocks that were allocated for it.
    pub(crate) fn allocation(&self) -> Option<Run> {
        let (addr, len) = (self.to?, self.from.len);
        (!self.goes_home).then_some(Run { addr, len })
    }
}

/// What one record of a move has committed.
pub(crate) struct Arrival {
    /// Where its first block went.
    pub(crate) addr: Addr,
    pub(crate) blocks: u64,
    /// Whether it has fewer extents than they came from.
    pub(crate) merged: bool,
}

impl<P: Platform> FileOp<'_, P> {
    /// Copies the disk data in `blocks` to PM, with the unwritten blocks if `unwritten_too`.
    pub(crate) fn promote(&self, blocks: Range<u64>, unwritten_too: bool) -> Result {
        let _locked = self.lock_settled(blocks.clone())?;
        let mut draft = Draft::new(self, Priority::Data, self.store.stamp())?;
        let promoted = draft.promote(blocks, unwritten_too)?;
        if promoted > 0 {
            draft.commit_promotion(promoted)?;
        }
        Ok(())
    }

    /// Flags the extents that `select` gives, all within `span`, and adds them to `pieces`. If
    /// `go_home`, they are journal blocks. The caller has the file's claim.
    ///
    /// Pages that are pinned for I/O make the file busy.
    pub(crate) fn flag_moving<I: Iterator<Item = Extent>>(
        &self,
        span: Range<u64>,
        select: impl FnOnce(Range<u64>) -> I,
        go_home: bool,
        pieces: &mut P::Vec<Piece>,
    ) -> Result {
        let file = self.file;
        let _locked = self.lock(span.clone(), Access::Exclusive)?;
        if !go_home {
            self.unmap(span.clone(), Pins::Refuse)?;
        }
        for extent in select(span) {
            let source = |block| match go_home {
                true => file.committed(block).clip(file.home(block).extent.blocks()),
                false => file.committed(block),
            };
            for entry in walk(extent.blocks(), source) {
                let from = entry.extent;
                let to = go_home.then(|| file.home(from.start).extent.addr_of(from.start));
                pieces.try_push(Piece {
                    from,
                    to,
                    goes_home: go_home,
                })?;
                file.annotate(Entry {
                    moving: true,
                    ..entry
                });
            }
        }
        Ok(())
    }

    /// Commits the durable copies of `pieces` whose sources have not changed, and frees the others.
    /// It takes the pieces, which are in reverse file order, from the end as it deals with them.
    ///
    /// `arrived` hears of each record. If `populate`, what leaves PM stays in the cache. If
    /// `keeps_read`, what is still being read stays in PM as overlays.
    pub(crate) fn commit_moved(
        &self,
        pieces: &mut P::Vec<Piece>,
        populate: bool,
        keeps_read: bool,
        mut arrived: impl FnMut(Arrival),
    ) -> Result {
        let (Some(first), Some(last)) = (pieces.last(), pieces.first()) else {
            return Ok(());
        };
        let span = first.from.start..last.from.end();
        // The commit would wait for these with the lock held.
        self.cache().wait_while_busy(span.clone());
        let _locked = self.lock(span, Access::Exclusive)?;
        self.store.check_writable()?;

        while !pieces.is_empty() {
            let mut draft = Draft::new(self, Priority::FREEING, self.store.stamp())?;
            let mut sources = 0;
            while draft.extents().len() + 1 < MAX_RECORD_EXTENTS {
                let Some(mut piece) = pieces.pop() else { break };
                if piece.to.is_none() {
                    continue;
                }
                // A piece may turn out to be cut into single blocks, each with a newer version in
                // the journal, and the record must hold them.
                let room = (MAX_RECORD_EXTENTS - draft.extents().len()) / 2;
                if let Some(rest) = piece.split_off(room as u64) {
                    pieces.push(rest);
                }
                sources += 1;
                self.keep_unchanged(&mut draft, &piece)?;
            }
            let homes = || draft.extents().iter().filter(|it| it.is_on_disk());
            let Some(first) = homes().next() else {
                continue;
            };
            let arrival = Arrival {
                addr: first.addr,
                blocks: homes().map(|extent| extent.len).sum(),
                merged: homes().count() < sources,
            };
            if populate {
                homes().for_each(|it| self.populate(it));
            }
            let carried = self.to_carry(draft.extents(), keeps_read);
            draft.commit_and(Size::AtLeast(0), None, || self.carry(&carried))?;
            arrived(arrival);
        }
        Ok(())
    }

    /// Adds the parts of a piece's copy whose source is as it was to `draft`, and frees the others.
    ///
    /// A part that has since been written in the journal keeps that version, and moves beneath it
    /// as unwritten, since leaving it behind would cut the file.
    fn keep_unchanged(&self, draft: &mut Draft<'_, P>, piece: &Piece) -> Result {
        let (file, from) = (self.file, piece.from);
        let Some(addr) = piece.to else { return Ok(()) };
        let state = if from.has_data() {
            State::Written
        } else {
            State::Unwritten
        };
        let copy = Extent {
            addr,
            state,
            ..from
        };
        let mut outcome = Ok(());
        for entry in walk(from.blocks(), |block| file.committed(block)) {
            let (now, part) = (entry.extent, copy.clip(entry.extent.blocks()));
            let unchanged = entry.moving
                && now.addr == from.addr_of(now.start)
                && !file.is_unsynced(now.blocks());
            let moves_beneath = now.state == State::Journalled
                && !piece.goes_home
                && self.store.journal().borrows()
                && !file.is_unsynced(now.blocks());
            if unchanged && outcome.is_ok() {
                outcome = draft.push_merging(part);
            } else if moves_beneath && outcome.is_ok() {
                let state = State::Unwritten;
                outcome = draft.push(now).and(draft.push(Extent { state, ..part }));
            } else if !piece.goes_home {
                self.store.release_unused(part.run());
            }
        }
        outcome
    }

    /// Caches what is about to leave PM for `arriving`, as far as that is easy.
    fn populate(&self, arriving: &Extent) {
        let mut blocks = within(
            &arriving.blocks(),
            &(0..self.file.size().div_ceil(BLOCK_SIZE)),
        );
        while !blocks.is_empty() && arriving.has_data() {
            let Ok(mut span) = self.cache().lock(self, blocks.clone()) else {
                return;
            };
            let held = span.blocks();
            blocks.start = held.end;
            let fill = |bytes| self.copy_past_cache(held.start * BLOCK_SIZE, bytes);
            if span.fresh_bytes().map(fill) == Some(Ok(())) {
                span.commit(false);
            }
        }
    }
}

impl<P: Platform> Draft<'_, P> {
    /// Copies the disk data in `blocks` to PM, with the unwritten blocks if `unwritten_too`.
    /// Returns how many blocks that is.
    pub(super) fn promote(&mut self, blocks: Range<u64>, unwritten_too: bool) -> Result<u64> {
        let (file, mut moved, mut goal) = (self.op.file, 0, None);
        self.op.expect_readable(blocks.clone())?;
        for home in walk(blocks, |block| file.home_as_read(block)).map(|entry| entry.extent) {
            if !home.is_on_disk() || !(home.has_data() || unwritten_too) {
                continue;
            }
            let mut next = home.start;
            while next < home.end() {
                let copy = self.allocate_pm(next..home.end(), goal, home.state)?;
                if home.has_data() {
                    self.fill(&copy, bytes_of(&copy.blocks()))?;
                }
                (next, goal) = (copy.end(), Some(copy.run().end()));
            }
            moved += home.len;
        }
        Ok(moved)
    }

    /// Commits a draft that brings so many blocks from disks to PM, and changes nothing else.
    pub(super) fn commit_promotion(&mut self, blocks: u64) -> Result {
        self.commit(Size::AtLeast(0), None)?;
        self.op.note(|changes| changes.promoted += blocks);
        Ok(())
    }
}
