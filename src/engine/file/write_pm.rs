// SPDX-License-Identifier: GPL-2.0

//! Writes that are durable at return: in place past the end, to the journal, or copied on write.

use super::{blocks_of, bytes_of, draft::offset_in, walk, within, write::Step, Draft};
use crate::{
    collections::SmallVec,
    format::{Extent, Run, Size, State, BLOCK_SIZE},
    journal::{store_difference, DELTA_PIECE},
    policy::Placement,
    seam::{Cache, Platform, Pm, Source},
    space::Priority,
    volume::stamp_of,
    Counter, Result, Tunable, Volume,
};
use core::ops::Range;

impl<P: Platform> Volume<P> {
    /// Writes a whole step, or nothing. A full journal gives [`crate::Error::Busy`].
    ///
    /// All that needs space comes before `source` is touched, so the caller can try again.
    #[inline]
    pub(super) fn write_pm(
        &self,
        step: &Step<'_, P>,
        may_journal: bool,
        source: &mut impl Source<P>,
    ) -> Result<Placement> {
        if let Some(offset) = self.word_in_place(step) {
            self.write_in_word(step, offset, source)?;
            return Ok(Placement::Pm);
        }
        let mut draft = Draft::new(self, step.inode, Priority::Data, stamp_of(step.time))?;
        draft.counter = step.counter;
        let (bytes, size) = (&step.bytes, step.file.size());

        // What fits in the last block goes in place, since the committed size hides it.
        let tail_block = size / BLOCK_SIZE;
        let appends = bytes.start >= size && size % BLOCK_SIZE != 0;
        let tail = match appends && bytes.start / BLOCK_SIZE == tail_block {
            true => draft.tail_in_place(tail_block)?,
            false if appends => draft.zero_tail(bytes.start).map(|()| None)?,
            false => None,
        };
        let mut blocks = blocks_of(bytes);
        blocks.start += u64::from(tail.is_some());

        let first_new = draft.extents().len();
        let mut deltas = SmallVec::<P, bool, 4>::new(false);
        let mut placement = Placement::Pm;
        if !blocks.is_empty() {
            draft.unmap(blocks.clone())?;
            let home = step.file.home(blocks.start).extent;
            if may_journal && home.is_disk_data() && self.suits_journal(step) {
                draft.allocate_journal(blocks, &mut deltas)?;
                placement = Placement::Journal;
            } else {
                draft.allocate_for_write(blocks, home)?;
            }
        }
        let record = draft.record(Size::AtLeast(bytes.end), Some(step.time));
        let mark = step.inode.log.stage(self, &record, Priority::Metadata)?;

        let mut copy = || {
            if let Some(tail) = &tail {
                self.append_in_place(tail, size, bytes, source)?;
            }
            draft.extents()[first_new..]
                .iter()
                .enumerate()
                .try_for_each(|(index, extent)| match deltas.get(index) {
                    Some(&delta) => draft.write_journalled(extent, delta, bytes, source),
                    None => draft.write_extent(extent, bytes, source),
                })
        };
        copy().inspect_err(|_| {
            // A mapping of the last block would show what was copied.
            if let Some(tail) = tail.filter(|_| step.inode.cache().is_mapped()) {
                self.pm.zero(
                    offset_in(&tail, size),
                    (BLOCK_SIZE - size % BLOCK_SIZE) as usize,
                );
            }
        })?;

        self.commit(&[mark]);
        step.inode
            .state
            .apply_to_file(&record, &mut self.releaser(step.inode))?;
        draft.committed();
        Ok(placement)
    }

    #[inline]
    fn append_in_place(
        &self,
        tail: &Extent,
        size: u64,
        bytes: &Range<u64>,
        source: &mut impl Source<P>,
    ) -> Result {
        if bytes.start > size {
            self.pm
                .zero(offset_in(tail, size), (bytes.start - size) as usize);
        }
        let len = bytes.end.min(tail.end() * BLOCK_SIZE) - bytes.start;
        source.copy_to_pm(&self.pm, offset_in(tail, bytes.start), len as usize)
    }

    /// Whether the step is a small overwrite of nothing but disk data, which is not hot.
    fn suits_journal(&self, step: &Step<'_, P>) -> bool {
        let Step { file, bytes, .. } = step;
        self.layout.journal_blocks() > 0
            && bytes.end <= file.size()
            && walk(blocks_of(bytes), |block| file.home(block)).all(|it| it.extent.is_disk_data())
            && self.tunables.is_on(Tunable::Journal)
            && bytes.end - bytes.start <= self.tunables.get(Tunable::JournalMaxWrite)
            && blocks_of(bytes).count() as u64 <= self.layout.journal_blocks() / 4
            && step.inode.pin() != Some(0)
            && !file
                .journalled(blocks_of(bytes))
                .any(|it| self.is_journalled_often(it.extent.addr))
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
        let file = self.file;
        let volume = self.volume;
        let is_reserved = |it: &Extent| {
            it.state == State::Unwritten && it.addr.is_pm() && !volume.is_bad(it.run())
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
        source.copy_to_pm(&self.volume.pm, offset_in(extent, new.start), len)?;
        self.fill(extent, whole.start..new.start)?;
        self.fill(
            extent,
            within(&(0..self.file.size()), &(new.end..whole.end)),
        )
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
        let Self {
            volume,
            inode,
            file,
            ..
        } = *self;
        if !is_previous {
            volume.stats.add(Counter::JournalStoredBytes, BLOCK_SIZE);
            return self.write_extent(extent, bytes, source);
        }
        let mut stored = 0;
        for start in bytes_of(&extent.blocks()).step_by(DELTA_PIECE) {
            let piece = start..start + DELTA_PIECE as u64;
            let new = within(bytes, &piece);
            let mut wanted = [0; DELTA_PIECE];
            if new != piece {
                volume.copy_to_buffer(inode, file, piece.start, &mut wanted)?;
            }
            source
                .copy_to(&mut wanted[(new.start - start) as usize..(new.end - start) as usize])?;
            stored += store_difference(&volume.pm, offset_in(extent, start), &wanted)?;
        }
        volume.stats.add(Counter::JournalStoredBytes, stored);
        Ok(())
    }

    /// Takes a journal block for each of `blocks`, noting which hold the block's previous version.
    fn allocate_journal(
        &mut self,
        blocks: Range<u64>,
        deltas: &mut SmallVec<P, bool, 4>,
    ) -> Result {
        for block in blocks {
            let current = self.file.committed(block).extent;
            let latest = (current.state == State::Journalled).then_some(current.addr);
            let (addr, delta) = self
                .volume
                .allocate_journal_block(self.inode.ino(), latest)?;
            self.push_run(block, Run { addr, len: 1 }, State::Journalled)?;
            deltas.try_push(delta)?;
        }
        Ok(())
    }
}
