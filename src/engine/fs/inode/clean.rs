// SPDX-License-Identifier: GPL-2.0

//! Cleaning a log: writing what the inode now is as a new log, and switching to that.

use super::{Body, File, Inode, Meta};
use crate::{
    atomic::Relaxed,
    format::{slots_for, Extent, InodeState, Record, Run, Size, INLINE_SLOTS},
    log::{Log, PAGE_RECORD_SLOTS},
    seam::{Lock, Platform, Vector},
    store::{Priority, Store},
    Counter, Error, Result,
};

/// The extents of a map record that just fills a page.
pub(super) const EXTENTS_PER_RECORD: usize = 145;

/// An inode whose log nobody else can append to.
pub(crate) struct LogAlone<'a, P: Platform> {
    pub(super) store: &'a Store<P>,
    pub(super) inode: &'a Inode<P>,
    pub(super) meta: &'a mut Meta<P>,
}

/// How large a log is, and how large it need be.
#[derive(Clone, Copy)]
pub(crate) struct LogSize {
    /// Its pages in PM.
    pub(crate) pages: u64,
    /// The pages that a cleaned log would fill.
    pub(crate) live_pages: u64,
    /// Whether that would fit in the inode's own slots instead.
    pub(crate) fits_inode: bool,
    /// Its start, if that is on a disk.
    pub(crate) spill: Option<Run>,
    /// Whether the inode has a name.
    pub(crate) is_live: bool,
}

impl<P: Platform> Inode<P> {
    /// Emits the fewest records that add up to the inode. The caller holds all its locks.
    pub(in crate::fs) fn describe(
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
            describe_extents(file, emit)?;
        }
        self.describe_attributes(meta, emit)
    }

    /// Emits the last of the records that [`Inode::describe`] does.
    pub(super) fn describe_attributes(
        &self,
        meta: &Meta<P>,
        emit: &mut dyn FnMut(&Record<'_>) -> Result,
    ) -> Result {
        let attr = self.state.attr(meta);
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
    pub(in crate::fs) fn live_slots(&self, meta: &Meta<P>) -> u64 {
        let slots = |record: Record<'_>| slots_for(record.shape().1);
        let xattr = |(name, value)| {
            slots(Record::Xattr {
                name,
                value: Some(value),
                ctime: 0,
            })
        };
        let mut total = 1 + meta.xattrs.iter().map(xattr).sum::<u64>();
        if let Ok(file) = self.file() {
            let count = file.extent_count();
            if count > 0 || file.durable_size() > 0 {
                total += slots_for(Record::map_len(count as usize));
            }
        }
        if let Some(directory) = &meta.directory {
            total += directory.slots();
        }
        if let Some(target) = self.symlink_target() {
            total += slots(Record::Symlink(target));
        }
        total
    }

    pub(crate) fn log_size(&self) -> LogSize {
        self.log_size_with(&self.state.meta.lock())
    }

    fn log_size_with(&self, meta: &Meta<P>) -> LogSize {
        let slots = self.live_slots(meta);
        LogSize {
            pages: self.log.pages(),
            live_pages: slots.div_ceil(PAGE_RECORD_SLOTS),
            fits_inode: slots <= INLINE_SLOTS,
            spill: meta.spill,
            is_live: meta.life == InodeState::Live,
        }
    }

    /// Whether the log has grown, or much of it may have died, since the cleaner last looked.
    #[inline]
    pub(crate) fn is_due_for_review(&self) -> bool {
        self.log.pages() >= self.review_at.load(Relaxed).into()
    }

    /// Has the cleaner look again once the log has so many pages.
    pub(crate) fn review_at(&self, pages: u64) {
        self.review_at
            .store(pages.try_into().unwrap_or(u32::MAX), Relaxed);
    }

    /// Has the cleaner look at the log again soon, because much of it may have died.
    pub(in crate::fs) fn expect_garbage(&self) {
        self.review_at.store(0, Relaxed);
    }

    /// Runs `work` while nobody can append to the log.
    pub(crate) fn with_log_alone<T>(
        &self,
        store: &Store<P>,
        work: impl FnOnce(LogAlone<'_, P>) -> Result<T>,
    ) -> Result<T> {
        let _blocks = match self.file() {
            Ok(file) => Some(file.lock_all(store)?),
            Err(_) => None,
        };
        let meta = &mut *self.state.meta.lock();
        store.check_writable()?;
        work(LogAlone {
            store,
            inode: self,
            meta,
        })
    }

    /// Writes the whole log afresh in PM.
    pub(in crate::fs) fn compact(
        &self,
        store: &Store<P>,
        meta: &mut Meta<P>,
        inline: bool,
    ) -> Result {
        let size = self.log_size_with(meta);
        let priority = match size.spill {
            // Such a log takes more PM than it frees.
            Some(_) if size.live_pages > size.pages && !inline => Priority::Metadata,
            // No name can be removed meanwhile, and the old log is freed before one can.
            _ => Priority::Critical(meta.unlink_reserve()),
        };
        self.replace_log(store, inline, priority, |emit| self.describe(meta, emit))?;
        store.stats().add(Counter::LogsCleaned, 1);
        if let Some(run) = meta.spill.take() {
            store.release(run);
            store.stats().add(Counter::LogsPromoted, 1);
        }
        self.expect_garbage();
        Ok(())
    }

    /// Replaces the log with the records that `describe` emits.
    pub(in crate::fs) fn replace_log(
        &self,
        store: &Store<P>,
        inline: bool,
        priority: Priority,
        describe: impl Fn(&mut dyn FnMut(&Record<'_>) -> Result) -> Result,
    ) -> Result {
        store.io().check_good_at(self.log.head(store).offset)?;
        let switch = |inline| {
            let log = Log::begin(store, self.ino(), inline);
            let written = describe(&mut |record| log.add(store, record, priority));
            if written.is_ok() {
                store.commit(&[log.head(store)]);
                self.log.swap(&log);
            }
            log.release(store);
            written
        };
        // The inode's own slots cannot be rewritten while the log still starts in them.
        if inline && self.log.starts_inline() {
            switch(false)?;
            // The log now says what the caller wants it to, so the rest may not fail the call.
            let _ = switch(true);
            return Ok(());
        }
        switch(inline)
    }
}

impl<P: Platform> LogAlone<'_, P> {
    pub(crate) fn size(&self) -> LogSize {
        self.inode.log_size_with(self.meta)
    }

    /// Writes the whole log afresh in PM: in the inode's own slots if `inline`.
    pub(crate) fn compact(&mut self, inline: bool) -> Result {
        self.inode.compact(self.store, self.meta, inline)
    }

    /// Moves the inode to a free place in an earlier page than `end`, if there is one. Only its
    /// own slots are copied: the rest of its log stays where it is.
    pub(crate) fn move_before(&mut self, end: u64) -> Result<bool> {
        let (store, inodes) = (self.store, self.store.inodes());
        if self.meta.life != InodeState::Live {
            return Err(Error::Stale);
        }
        if store.io().is_bad_at(inodes.place(self.inode.ino()).state()) {
            return Err(Error::Io);
        }
        let Some(place) = inodes.take_place_before(end) else {
            return Ok(false);
        };
        let identity = self.inode.identity().encode::<P>(store.salt());
        store.io().write(place.identity(), &identity);
        let moved = self.inode.log.move_start(store, place);
        moved.inspect_err(|_| inodes.release_place(place))?;
        store.stats().add(Counter::InodesMoved, 1);
        Ok(true)
    }
}

/// Emits a file's extents and its size, unless it has neither.
fn describe_extents<P: Platform>(
    file: &File<P>,
    emit: &mut dyn FnMut(&Record<'_>) -> Result,
) -> Result {
    let size = Size::Exactly(file.durable_size());
    let mut extents = file.committed_extents().peekable();
    if extents.peek().is_none() && size == Size::Exactly(0) {
        return Ok(());
    }
    let mut batch = P::Vec::<Extent>::default();
    loop {
        batch.truncate(0);
        for extent in extents.by_ref().take(EXTENTS_PER_RECORD) {
            batch.try_push(extent)?;
        }
        emit(&Record::Map {
            extents: &batch,
            size,
            time: None,
        })?;
        if extents.peek().is_none() {
            return Ok(());
        }
    }
}
