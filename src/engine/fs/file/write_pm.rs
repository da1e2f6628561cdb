// SPDX-License-Identifier: GPL-2.0

//! Writes that are durable at return: in place past the end, to the journal, or copied on write.

use super::{blocks_of, bytes_of, within, Draft, FileOp, Step};
use crate::{
    collections::SmallVec,
    format::{stamp_of, Extent, Run, Size, State, BLOCK_SIZE},
    seam::{Cache, Pins, Placement, Platform, Source},
    store::DELTA_PIECE,
    Counter, Result,
};
use core::ops::Range;

impl<P: Platform> Step<'_, P> {
    /// Writes the whole step, or nothing. If its new blocks start on a disk, `suits_journal` says
    /// whether they go to the journal. A full journal gives [`crate::Error::Busy`].
    ///
    /// All that needs space comes before `source` is touched, so the caller can try again.
    #[inline]
    pub(crate) fn write_pm(
        &self,
        suits_journal: impl FnOnce(Range<u64>) -> bool,
        source: &mut impl Source<P>,
    ) -> Result<Placement> {
        self.op.expect_idle(blocks_of(&self.bytes))?;
        if let Some(offset) = self.word_in_place() {
            self.write_in_word(offset, source)?;
            self.op.refresh_cache(&self.bytes);
            return Ok(Placement::Pm);
        }
        let FileOp {
            store, inode, file, ..
        } = *self.op;
        let mut draft = Draft::new(self.op, self.priority, stamp_of(self.time))?;
        draft.counter = self.counter;
        let (bytes, size) = (&self.bytes, file.size());

        // What fits in the last block goes in place, since the committed size hides it.
        let mut tail = None;
        if bytes.start >= size && size % BLOCK_SIZE != 0 {
            if bytes.start / BLOCK_SIZE == size / BLOCK_SIZE {
                tail = draft.tail_in_place(size / BLOCK_SIZE)?;
            } else {
                draft.zero_tail(bytes.start)?;
            }
        }
        let mut blocks = blocks_of(bytes);
        blocks.start += u64::from(tail.is_some());

        let first_new = draft.extents().len();
        let mut deltas = SmallVec::<P, bool, 4>::new(false);
        let mut placement = Placement::Pm;
        if !blocks.is_empty() {
            let home = file.home(blocks.start).extent;
            if home.is_disk_data() || home.end() < blocks.end {
                self.expect_readable_edges()?;
            }
            self.op.unmap(blocks.clone(), Pins::Wait)?;
            // A checkpoint must not write to blocks that a direct write has borrowed.
            let is_lent = || file.loans.is_lent(blocks.clone());
            if home.is_on_disk() && suits_journal(blocks.clone()) && !is_lent() {
                draft.allocate_journal(blocks, &mut deltas)?;
                placement = Placement::Journal;
            } else {
                draft.allocate_for_write(blocks, home)?;
            }
        }
        let record = draft.record(Size::AtLeast(bytes.end), Some(self.time));
        let mark = inode.log.stage(store, &record, self.priority.for_log())?;

        let mut copy = || {
            if let Some(tail) = &tail {
                self.append_in_place(tail, size, source)?;
            }
            for (index, extent) in draft.extents()[first_new..].iter().enumerate() {
                match deltas.get(index) {
                    Some(&delta) => draft.write_journalled(extent, delta, bytes, source)?,
                    None => draft.write_extent(extent, bytes, source)?,
                }
            }
            Ok(())
        };
        if let Err(error) = copy() {
            // A mapping of the last block would show what was copied.
            if let Some(tail) = tail.filter(|_| inode.cache().is_mapped()) {
                let rest = BLOCK_SIZE - size % BLOCK_SIZE;
                store.io().zero(tail.offset_of(size), rest as usize);
            }
            return Err(error);
        }

        store.commit(&[mark]);
        inode
            .state
            .apply_to_file(&record, &mut inode.releaser(store))?;
        draft.committed();
        self.op.refresh_cache(bytes);
        Ok(placement)
    }

    #[inline]
    fn append_in_place(&self, tail: &Extent, size: u64, source: &mut impl Source<P>) -> Result {
        let (io, bytes) = (self.op.store.io(), &self.bytes);
        if bytes.start > size {
            io.zero(tail.offset_of(size), (bytes.start - size) as usize);
        }
        let len = bytes.end.min(tail.end() * BLOCK_SIZE) - bytes.start;
        io.write_from(tail.offset_of(bytes.start), len as usize, source)
    }
}

impl<P: Platform> Draft<'_, P> {
    /// Finds PM for `blocks`: the file's own where it is unwritten, and otherwise new. The
    /// caller has looked up the `home` of the first.
    #[inline]
    pub(super) fn allocate_for_write(
        &mut self,
        mut blocks: Range<u64>,
        mut home: Extent,
    ) -> Result {
        let FileOp { store, file, .. } = *self.op;
        let is_reserved = |it: &Extent| {
            it.state == State::Unwritten && it.addr.is_pm() && !store.io().is_bad(it.run())
        };
        let mut goal = None;
        loop {
            home = home.clip(blocks.clone());
            let extent = if is_reserved(&home) {
                self.push_run(home.start, home.run(), State::Written)?
            } else {
                if goal.is_none() && !home.has_data() && blocks.start > 0 {
                    let before = file.home(blocks.start - 1).extent;
                    goal = before.is_pm_data().then(|| before.addr_of(blocks.start));
                }
                let mut later = file.homes(home.end()..blocks.end).map(|entry| entry.extent);
                let end = later.find(is_reserved).map_or(blocks.end, |it| it.start);
                self.allocate_pm(blocks.start..end, goal, State::Written)?
            };
            (blocks.start, goal) = (extent.end(), Some(extent.run().end()));
            if blocks.is_empty() {
                return Ok(());
            }
            home = file.home(blocks.start).extent;
        }
    }

    /// Fills `extent` with its part of `bytes`, and round that with what the file holds.
    #[inline]
    pub(super) fn write_extent(
        &self,
        extent: &Extent,
        bytes: &Range<u64>,
        source: &mut impl Source<P>,
    ) -> Result {
        let whole = bytes_of(&extent.blocks());
        let new = within(bytes, &whole);
        let len = (new.end - new.start) as usize;
        self.op
            .store
            .io()
            .write_from(extent.offset_of(new.start), len, source)?;
        self.fill(extent, whole.start..new.start)?;
        // A journal block gets zeros after the end of the file: a checkpoint may write it home
        // under a direct read that began while the file was longer.
        let end = match extent.state {
            State::Journalled => whole.end,
            _ => self.op.file.size(),
        };
        self.fill(extent, within(&(0..end), &(new.end..whole.end)))
    }

    /// Like [`Draft::write_extent`], for a journal block. If it holds the file block's previous
    /// version, only the difference is stored.
    fn write_journalled(
        &self,
        extent: &Extent,
        is_previous: bool,
        bytes: &Range<u64>,
        source: &mut impl Source<P>,
    ) -> Result {
        let store = self.op.store;
        if !is_previous {
            store.stats().add(Counter::JournalStoredBytes, BLOCK_SIZE);
            return self.write_extent(extent, bytes, source);
        }
        let mut stored = 0;
        for start in bytes_of(&extent.blocks()).step_by(DELTA_PIECE) {
            let piece = start..start + DELTA_PIECE as u64;
            let new = within(bytes, &piece);
            let mut wanted = [0; DELTA_PIECE];
            if new != piece {
                self.op.copy_to_buffer(piece.start, &mut wanted)?;
            }
            source
                .copy_to(&mut wanted[(new.start - start) as usize..(new.end - start) as usize])?;
            stored += store
                .io()
                .write_difference(extent.offset_of(start), &wanted)?;
        }
        store.stats().add(Counter::JournalStoredBytes, stored);
        Ok(())
    }

    /// Finds journal blocks for `blocks`. If they are the area's, it notes which hold the block's
    /// previous version.
    fn allocate_journal(
        &mut self,
        mut blocks: Range<u64>,
        deltas: &mut SmallVec<P, bool, 4>,
    ) -> Result {
        let FileOp { store, file, .. } = *self.op;
        let journal = store.journal();
        let latest_of = |block| {
            let version = file.journal_entry(block).extent;
            version.has_data().then(|| version.addr_of(block))
        };
        let latest = latest_of(blocks.start);
        if latest.is_none() && !file.has_journalled() {
            journal.add_owner(self.op.inode.ino());
        }
        if journal.should_borrow(blocks.end - blocks.start, latest, self.priority) {
            while !blocks.is_empty() {
                let run = store.borrow_pm(blocks.end - blocks.start, self.priority)?;
                blocks.start = self.push_run(blocks.start, run, State::Journalled)?.end();
            }
        }
        for block in blocks {
            let (addr, delta) = journal.allocate(latest_of(block))?;
            self.push_run(block, Run { addr, len: 1 }, State::Journalled)?;
            deltas.try_push(delta)?;
        }
        Ok(())
    }
}
