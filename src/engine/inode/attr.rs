// SPDX-License-Identifier: GPL-2.0

//! Changing attributes.

use super::{Change, Inode, XattrChange};
use crate::{
    atomic::{Relaxed, SeqCst},
    format::{Attr, Record, Tier, Time, WordStore, KEEP_TIME},
    seam::{Lock, Platform},
    space::Priority,
    Error, Result, Volume,
};

/// The attributes to change. All of them change, or none.
#[derive(Clone, Copy, Debug, Default)]
pub struct AttrChange<'a> {
    /// The new ctime.
    pub ctime: Time,
    /// The permission bits.
    pub mode: Option<u16>,
    /// The `FS_IOC_SETFLAGS` word, of which the low 24 bits are kept.
    pub flags: Option<u32>,
    /// The owner.
    pub uid: Option<u32>,
    /// The group.
    pub gid: Option<u32>,
    /// The time of the last read.
    pub atime: Option<Time>,
    /// The time of the last change of contents.
    pub mtime: Option<Time>,
    /// The tier on which the data must stay. Setting it moves nothing.
    pub pin: Option<Option<Tier>>,
    /// The size of a regular file.
    pub size: Option<u64>,
    /// An extended attribute, such as the ACL that goes with a new mode.
    pub xattr: Option<XattrChange<'a>>,
}

impl<'a> AttrChange<'a> {
    /// Adds everything but the size to `change`.
    pub(crate) fn add_to<P: Platform>(
        &self,
        change: &mut Change<'a, P>,
        inode: &'a Inode<P>,
    ) -> Result {
        if let Some(xattr) = self.xattr {
            xattr.add_to(change, inode, self.ctime)?;
        }
        change.edit_attr(inode, self.ctime, |attr| {
            *attr = Attr {
                mode: self.mode.unwrap_or(attr.mode) & 0o7777,
                flags: self.flags.unwrap_or(attr.flags) & 0xff_ffff,
                uid: self.uid.unwrap_or(attr.uid),
                gid: self.gid.unwrap_or(attr.gid),
                atime: self.atime.unwrap_or(attr.atime),
                mtime: self.mtime.map_or(KEEP_TIME, |time| time.max(KEEP_TIME + 1)),
                pin: self.pin.unwrap_or(attr.pin),
                ..*attr
            }
        })
    }
}

impl<P: Platform> Inode<P> {
    /// Notes a read. [`Volume::sync`] makes it durable.
    pub fn touch_atime(&self, time: Time) {
        self.state.atime.store(time, Relaxed);
        self.state.times_dirty.store(true, SeqCst);
    }

    /// Notes a change that has no record, such as a store through a mapping. [`Volume::sync`]
    /// makes it durable.
    pub fn touch_mtime(&self, time: Time) {
        self.state.set_modified(time);
        self.state.times_dirty.store(true, SeqCst);
    }

    /// Whether [`Volume::sync`] has anything to do.
    #[inline]
    pub fn needs_sync(&self) -> bool {
        self.state.times_dirty.load(Relaxed) || self.has_unsynced_data()
    }
}

impl<P: Platform> Volume<P> {
    /// Changes attributes, durably.
    pub fn set_attr(&self, inode: &Inode<P>, attrs: &AttrChange<'_>) -> Result {
        if attrs.pin.flatten().is_some_and(|tier| !self.has_tier(tier)) {
            return Err(Error::Invalid);
        }
        self.with_room(|| match attrs.size {
            Some(size) => self.truncate(inode, size, attrs),
            None => {
                let mut change = Change::begin(self, [inode])?;
                attrs.add_to(&mut change, inode)?;
                change.commit(Priority::Metadata)
            }
        })?;
        if attrs.pin.is_some() {
            self.list_all_tiers(inode);
        }
        self.review_log(inode);
        Ok(())
    }

    /// Makes durable whatever is not: cached data, and times noted by `touch`.
    ///
    /// Stores through mappings are the host's to flush. A file wholly in PM needs no I/O.
    pub fn sync(&self, inode: &Inode<P>) -> Result {
        if !inode.needs_sync() {
            return Ok(());
        }
        self.check_writable()?;
        self.settle(inode)?;
        if inode.state.times_dirty.load(Relaxed) {
            self.commit_with_times(inode, None)?;
        }
        self.review_log(inode);
        Ok(())
    }

    /// Like [`Volume::sync`], for a program's `fsync`, which the predictors learn from.
    #[inline]
    pub fn fsync(&self, inode: &Inode<P>) -> Result {
        if let Ok(file) = inode.file() {
            self.note_fsync(&file.history);
        }
        self.sync(inode)
    }

    /// Commits the times as they stand in memory, together with a record already `staged`.
    pub(crate) fn commit_with_times(&self, inode: &Inode<P>, staged: Option<WordStore>) -> Result {
        let state = &inode.state;
        let meta = state.meta.lock();
        state.times_dirty.store(false, SeqCst);
        let attr = state.attr(&meta);
        let mark = inode
            .log
            .stage(self, &Record::Attr(attr), Priority::Critical);
        let mark = mark.inspect_err(|_| state.times_dirty.store(true, Relaxed))?;
        match staged {
            Some(staged) => self.commit(&[staged, mark]),
            None => self.commit(&[mark]),
        }
        // A parallel write may have logged a newer time ahead of this record.
        if state.attr(&meta) != attr {
            state.times_dirty.store(true, Relaxed);
        }
        Ok(())
    }
}
