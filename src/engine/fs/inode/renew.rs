// SPDX-License-Identifier: GPL-2.0

//! Renewal: cleaning a file's log a little at a time, so that nobody waits for all of it.
//!
//! The file's extents are appended to the log that it has, in *slices*, and then its attributes. A
//! slice is an ordinary Map record that says all there is to say of some blocks. Writes go on
//! between the steps, so whatever a slice says is corrected by the records after it. In the end
//! nothing needs the pages before the first slice, and the log's head moves past them.
//!
//! A renewal that is never finished has only made the log longer.

use super::clean::{LogAlone, EXTENTS_PER_RECORD};
use crate::{
    format::{Extent, Record, Size},
    fs::file::{File, ALL_BLOCKS},
    log::Renewal,
    seam::{Platform, Vector},
    store::Priority,
    Counter, Result,
};

/// The slices that one step writes. Each fills a page.
pub(crate) const SLICES_PER_STEP: u64 = 8;

/// The pages that one step frees.
const TRIMMED_PER_STEP: u32 = 256;

impl<P: Platform> super::Inode<P> {
    /// Whether its log is part of the way through a renewal.
    pub(crate) fn is_being_renewed(&self) -> bool {
        self.log.renewal().is_some()
    }

    /// Whether it is a file whose extents would take more than one step. Only those are sliced.
    pub(crate) fn needs_renewal_steps(&self) -> bool {
        let one_step = SLICES_PER_STEP * EXTENTS_PER_RECORD as u64;
        self.file().is_ok_and(|file| file.extent_count() > one_step)
    }
}

impl<P: Platform> LogAlone<'_, P> {
    /// Takes the renewal of a file's log one step on, or begins one. A failure loses nothing.
    pub(crate) fn renew(&mut self) -> Result {
        let log = &self.inode.log;
        match log.renewal() {
            None => self.restate(log.turn_page(), 0),
            Some(Renewal::Restating { old_pages, next }) => self.restate(old_pages, next),
            Some(Renewal::Trimming { old_pages }) => self.trim(old_pages),
        }
    }

    fn restate(&self, old_pages: u32, mut next: u64) -> Result {
        let (inode, file) = (self.inode, self.inode.file()?);
        let mut extents = P::Vec::<Extent>::default();
        extents.try_reserve(EXTENTS_PER_RECORD)?;
        for _ in 0..SLICES_PER_STEP {
            if next == ALL_BLOCKS.end {
                inode.describe_attributes(self.meta, &mut |record| self.append(record))?;
                inode.log.set_renewal(Some(Renewal::Trimming { old_pages }));
                break;
            }
            next = slice(file, next, &mut extents);
            self.append(&Record::Map {
                extents: &extents,
                size: Size::Exactly(file.durable_size()),
                time: None,
            })?;
            self.store.stats().add(Counter::LogSlices, 1);
            inode
                .log
                .set_renewal(Some(Renewal::Restating { old_pages, next }));
        }
        Ok(())
    }

    /// Commits a record that changes nothing. Until the end it frees nothing either, so it leaves
    /// the reserves alone.
    fn append(&self, record: &Record<'_>) -> Result {
        let mark = self
            .inode
            .log
            .stage(self.store, record, Priority::Metadata)?;
        self.store.commit(&[mark]);
        Ok(())
    }

    fn trim(&mut self, old_pages: u32) -> Result {
        let Self { store, inode, .. } = *self;
        let count = old_pages.min(TRIMMED_PER_STEP);
        inode.log.trim(store, count as usize)?;
        if let Some(run) = self.meta.spill.take() {
            store.release(run);
            store.stats().add(Counter::LogsPromoted, 1);
        }
        let old_pages = old_pages - count;
        if old_pages > 0 {
            inode.log.set_renewal(Some(Renewal::Trimming { old_pages }));
        } else {
            inode.log.set_renewal(None);
            store.stats().add(Counter::LogsCleaned, 1);
        }
        Ok(())
    }
}

/// Fills `extents` with the slice that starts at block `start`, and returns where it ends.
///
/// It begins with a hole over all its blocks, and a journal block follows its home.
fn slice<P: Platform>(file: &File<P>, start: u64, extents: &mut P::Vec<Extent>) -> u64 {
    let mut homes = file.homes(start..ALL_BLOCKS.end).peekable();
    let mut journalled = file.journalled_by_home(start..ALL_BLOCKS.end).peekable();
    let mut in_order = core::iter::from_fn(|| {
        let next_home = homes.peek().map_or(u64::MAX, |it| it.extent.start);
        let entry = journalled.next_if(|it| it.extent.start < next_home);
        Some(entry.or_else(|| homes.next())?.extent)
    });

    extents.truncate(0);
    extents.push(Extent::hole(start..start));
    for extent in in_order.by_ref().take(EXTENTS_PER_RECORD - 1) {
        extents.push(extent);
    }
    let end = in_order.next().map_or(ALL_BLOCKS.end, |it| it.start);
    if extents.last().is_some_and(|home| home.start == end) {
        extents.pop();
    }
    extents[0].len = end - start;
    for extent in extents.iter_mut() {
        *extent = extent.clip(start..end);
    }
    end
}
