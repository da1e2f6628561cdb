// SPDX-License-Identifier: GPL-2.0

//! Changing attributes.

use super::{Change, Inode, XattrChange};
use crate::{
    atomic::{Relaxed, SeqCst},
    format::{Attr, Record, Tier, Time, WordStore, KEEP_TIME},
    seam::{Lock, Platform},
    store::{Priority, Store},
    Result,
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
    pub(in crate::fs) fn add_to<P: Platform>(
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
    /// Notes a read. [`crate::Volume::sync`] makes it durable.
    pub fn touch_atime(&self, time: Time) {
        self.state.atime.store(time, Relaxed);
        self.state.times_dirty.store(true, SeqCst);
    }

    /// Notes a change that has no record, such as a store through a mapping. [`crate::Volume::sync`]
    /// makes it durable.
    pub fn touch_mtime(&self, time: Time) {
        self.state.set_modified(time);
        self.state.times_dirty.store(true, SeqCst);
    }

    /// Like [`Inode::touch_mtime`], for the ctime alone.
    pub fn touch_ctime(&self, time: Time) {
        self.state.ctime.store(time, Relaxed);
        self.state.times_dirty.store(true, SeqCst);
    }

    /// Whether [`crate::Volume::sync`] has anything to do.
    #[inline]
    pub fn needs_sync(&self) -> bool {
        self.state.times_dirty.load(Relaxed) || self.has_unsynced_data()
    }

    /// Changes attributes other than the size, durably.
    pub(crate) fn set_attr(&self, store: &Store<P>, attrs: &AttrChange<'_>) -> Result {
        let mut change = Change::begin(store, [self])?;
        attrs.add_to(&mut change, self)?;
        match attrs.xattr {
            Some(XattrChange { value: None, .. }) => change.commit(Priority::Trim),
            _ => change.commit(Priority::Metadata),
        }
    }

    /// Makes durable the times that were only noted.
    pub(crate) fn sync_times(&self, store: &Store<P>) -> Result {
        if !self.state.times_dirty.load(Relaxed) {
            return Ok(());
        }
        self.commit_with_times(store, None)
    }

    /// Commits the times as they stand in memory, together with a record already `staged`.
    pub(in crate::fs) fn commit_with_times(
        &self,
        store: &Store<P>,
        staged: Option<WordStore>,
    ) -> Result {
        let state = &self.state;
        let meta = state.meta.lock();
        state.times_dirty.store(false, SeqCst);
        let attr = state.attr(&meta);
        // What is promised to cached writes covers their times.
        let priority = match staged {
            Some(_) => Priority::PROMISED,
            None => Priority::FREEING,
        };
        let mark = self.log.stage(store, &Record::Attr(attr), priority);
        let mark = mark.inspect_err(|_| state.times_dirty.store(true, Relaxed))?;
        match staged {
            Some(staged) => {
                store.check_committable(&[staged, mark])?;
                store.commit(&[staged, mark]);
            }
            None => store.commit(&[mark]),
        }
        // A parallel write may have logged a newer time ahead of this record.
        if state.attr(&meta) != attr {
            state.times_dirty.store(true, Relaxed);
        }
        Ok(())
    }
}
