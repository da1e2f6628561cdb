// SPDX-License-Identifier: GPL-2.0

//! The log cleaner. It writes what an inode now is as a new log, and switches to that.

use super::{Body, Inode, Meta};
use crate::{
    atomic::Relaxed,
    format::{slots_for, Extent, InodeState, Record, Size, INLINE_SLOTS},
    log::{Log, PAGE_RECORD_SLOTS},
    seam::{Lock, Platform, Vector},
    space::Priority,
    Counter, Result, Volume,
};

/// The extents of a map record that just fills a page.
const EXTENTS_PER_RECORD: usize = 145;

/// The pages of garbage that a log may hold for free.
const SLACK: u64 = 4;

/// More for a shared file, since cleaning stops all its users.
const SHARED_SLACK: u64 = 64;

/// A long log is dear to rewrite, so it may also hold garbage in one of so many free blocks of PM.
const FREE_PER_SPARE_PAGE: u64 = 256;

impl<P: Platform> Inode<P> {
    /// Emits the fewest records that add up to the inode. The caller holds all its locks.
    pub(crate) fn describe(
        &self,
        meta: &Meta<P>,
        emit: &mut dyn FnMut(&Record<'_>) -> Result,
    ) -> Result {
        let attr = self.state.attr(meta);
        for entry in meta
            .directory
            .iter()
            .flat_map(|directory| directory.iter_from(0))
        {
            emit(&Record::Link {
                entry,
                time: attr.mtime,
            })?;
        }
        if let Some(target) = self.symlink_target() {
            emit(&Record::Symlink(target))?;
        }
        if let Body::File(file) = &self.state.body {
            let size = Size::Exactly(file.durable_size());
            let mut extents = file.committed_extents().peekable();
            let mut batch = P::Vec::<Extent>::default();
            while extents.peek().is_some() || (batch.is_empty() && size != Size::Exactly(0)) {
                batch.truncate(0);
                extents
                    .by_ref()
                    .take(EXTENTS_PER_RECORD)
                    .try_for_each(|it| batch.try_push(it))?;
                emit(&Record::Map {
                    extents: &batch,
                    size,
                    time: None,
                })?;
                if batch.is_empty() {
                    break;
                }
            }
        }
        for (name, value) in meta.xattrs.iter() {
            emit(&Record::Xattr {
                name,
                value: Some(value),
                ctime: attr.ctime,
            })?;
        }
        // Last, because the other records set times too.
        emit(&Record::Attr(attr))
    }

    /// How many slots [`Inode::describe`] would fill. Exact for small inodes.
    pub(crate) fn live_slots(&self, meta: &Meta<P>) -> u64 {
        let slots = |record: Record<'_>| slots_for(record.shape().1);
        let xattr = |(name, value)| {
            slots(Record::Xattr {
                name,
                value: Some(value),
                ctime: 0,
            })
        };
        let extents = match self
            .file()
            .map(|file| (file.extent_count(), file.durable_size()))
        {
            Ok((0, 0)) | Err(_) => 0,
            Ok((count, _)) => slots_for(Record::map_len(count as usize)),
        };
        1 + extents
            + meta
                .directory
                .as_ref()
                .map_or(0, |directory| directory.slots())
            + self
                .symlink_target()
                .map_or(0, |target| slots(Record::Symlink(target)))
            + meta.xattrs.iter().map(xattr).sum::<u64>()
    }

    /// Has the cleaner look at the log again soon, because much of it may have died.
    pub(crate) fn expect_garbage(&self) {
        self.review_at.store(0, Relaxed);
    }
}

impl<P: Platform> Volume<P> {
    /// Cleans the log if it is mostly dead. Called after each change, with no lock held.
    #[inline]
    pub(crate) fn review_log(&self, inode: &Inode<P>) {
        if inode.log.pages() >= inode.review_at.load(Relaxed).into() {
            self.clean_if_mostly_dead(inode);
        }
    }

    #[inline(never)]
    fn clean_if_mostly_dead(&self, inode: &Inode<P>) {
        // A page out of the reserve goes back at once, or a few dozen deletions would use it up.
        if self.space.check_pm_room(0, Priority::Metadata).is_err() {
            let _ = self.tidy_log(inode);
        }
        let shared = inode.file().ok().filter(|file| file.is_shared());
        if let Some(file) = shared {
            file.spread_index();
        }
        let spare = self.space.pm_free_estimate() / FREE_PER_SPARE_PAGE;
        let (slack, spare) = match shared.is_some() {
            _ if self.is_pm_tight() => (0, 0),
            true => (SHARED_SLACK, spare),
            false => (SLACK, spare),
        };
        let is_due = |meta: &Meta<P>| {
            let pages = inode.log.pages();
            let live = inode.live_slots(meta).div_ceil(PAGE_RECORD_SLOTS);
            let limit = 2 * live + slack.max(spare.min(2 * live));
            let returns =
                meta.spill.is_some() && meta.life == InodeState::Live && self.has_room_for_logs();
            // A file's extents take long to count, so wait for a while in any case.
            let next = limit.max(pages + pages / 8 + 1);
            inode
                .review_at
                .store(next.try_into().unwrap_or(u32::MAX), Relaxed);
            pages >= limit || returns
        };
        if is_due(&inode.state.meta.lock()) {
            // Whatever stops the cleaner leaves the old log as it was.
            let _ = self.with_log_alone(inode, |meta| match is_due(meta) {
                true if meta.spill.is_some() && !self.has_room_for_logs() => {
                    self.spill(inode, meta)
                }
                true => self.compact(inode, meta, false),
                false => Ok(()),
            });
        }
    }

    /// Makes the log of an inode that has gone cold as small as it can be in PM.
    pub(crate) fn tidy_log(&self, inode: &Inode<P>) -> Result {
        if inode.log.pages() == 0 {
            return Ok(());
        }
        self.with_log_alone(inode, |meta| {
            let slots = inode.live_slots(meta);
            let pages = slots.div_ceil(PAGE_RECORD_SLOTS);
            if slots <= INLINE_SLOTS || pages + pages / 4 < inode.log.pages() {
                self.compact(inode, meta, slots <= INLINE_SLOTS)?;
            }
            Ok(())
        })
    }

    /// Runs `work` while nobody can append to the inode's log.
    pub(super) fn with_log_alone<T>(
        &self,
        inode: &Inode<P>,
        work: impl FnOnce(&mut Meta<P>) -> Result<T>,
    ) -> Result<T> {
        let _data = inode.file().ok().map(|file| self.lock_all_blocks(file));
        let mut meta = inode.state.meta.lock();
        self.check_writable()?;
        work(&mut meta)
    }

    pub(crate) fn compact(&self, inode: &Inode<P>, meta: &mut Meta<P>, inline: bool) -> Result {
        self.replace_log(inode, inline, |emit| inode.describe(meta, emit))?;
        self.stats.add(Counter::LogsCleaned, 1);
        if let Some(run) = meta.spill.take() {
            self.release(run);
            self.stats.add(Counter::LogsPromoted, 1);
        }
        inode.expect_garbage();
        Ok(())
    }

    /// Replaces the inode's log with the records that `describe` emits.
    pub(crate) fn replace_log(
        &self,
        inode: &Inode<P>,
        inline: bool,
        describe: impl Fn(&mut dyn FnMut(&Record<'_>) -> Result) -> Result,
    ) -> Result {
        let switch = |inline| {
            let log = Log::begin(self, inode.ino(), inline);
            let written = describe(&mut |record| log.add(self, record, Priority::Critical));
            if written.is_ok() {
                self.commit(&[log.head()]);
                inode.log.swap(&log);
            }
            log.release(self);
            written
        };
        // The inode's own slots cannot be rewritten while the log still starts in them.
        if inline && inode.log.starts_inline() {
            switch(false)?;
            // The log now says what the caller wants it to, so the rest may not fail the call.
            return switch(true).or(Ok(()));
        }
        switch(inline)
    }
}
