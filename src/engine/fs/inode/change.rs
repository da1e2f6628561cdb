// SPDX-License-Identifier: GPL-2.0

//! One atomic change to the attributes or names of one or more inodes.

use super::{Inode, Meta};
use crate::{
    collections::sort_by_key,
    format::{Attr, InodeState, Record, Time, WordStore, KEEP_TIME, MAX_STORES},
    seam::{Lock, Platform},
    store::{Priority, Store},
    Error, Result,
};

/// A rename that replaces a target and leaves a whiteout touches this many.
const MAX_INODES: usize = 5;

type MetaGuard<'a, P> = <<P as crate::seam::Runtime>::Mutex<Meta<P>> as Lock<Meta<P>>>::Guard<'a>;

#[derive(Clone, Copy)]
enum Step<'a> {
    Append(Record<'a>),
    Become(InodeState),
}

/// Holds the inodes' mutexes, and collects what is to happen to them.
pub(in crate::fs) struct Change<'a, P: Platform> {
    store: &'a Store<P>,
    locked: [Option<(&'a Inode<P>, MetaGuard<'a, P>)>; MAX_INODES],
    steps: [Option<(&'a Inode<P>, Step<'a>)>; MAX_STORES],
}

impl<'a, P: Platform> Change<'a, P> {
    /// Locks `inodes`, among which one may come twice.
    pub(in crate::fs) fn begin<const N: usize>(
        store: &'a Store<P>,
        mut inodes: [&'a Inode<P>; N],
    ) -> Result<Self> {
        const { assert!(N <= MAX_INODES) };
        store.check_writable()?;
        sort_by_key(&mut inodes, |inode| inode.ino());
        let mut change = Self {
            store,
            locked: Default::default(),
            steps: [None; MAX_STORES],
        };
        let mut previous = None;
        for (depth, inode) in inodes.into_iter().enumerate() {
            if previous.replace(inode.ino()) != Some(inode.ino()) {
                change.locked[depth] = Some((inode, inode.state.meta.lock_nested(depth as u32)));
            }
        }
        Ok(change)
    }

    /// The guarded part of one of the locked inodes.
    pub(in crate::fs) fn meta(&mut self, inode: &Inode<P>) -> Result<&mut Meta<P>> {
        let mut locked = self.locked.iter_mut().flatten();
        let (_, meta) = locked
            .find(|(it, _)| it.ino() == inode.ino())
            .ok_or(Error::Invalid)?;
        Ok(meta)
    }

    pub(in crate::fs) fn append(&mut self, inode: &'a Inode<P>, record: Record<'a>) -> Result {
        self.add(inode, Step::Append(record))
    }

    /// Appends the inode's attributes as `edit` leaves them, with a new ctime.
    pub(in crate::fs) fn edit_attr(
        &mut self,
        inode: &'a Inode<P>,
        ctime: Time,
        edit: impl FnOnce(&mut Attr),
    ) -> Result {
        let mut attr = Attr {
            mtime: KEEP_TIME,
            ctime,
            ..inode.state.attr(self.meta(inode)?)
        };
        edit(&mut attr);
        self.append(inode, Record::Attr(attr))
    }

    pub(in crate::fs) fn set_life(&mut self, inode: &'a Inode<P>, life: InodeState) -> Result {
        self.add(inode, Step::Become(life))
    }

    fn add(&mut self, inode: &'a Inode<P>, step: Step<'a>) -> Result {
        let vacancy = self.steps.iter_mut().find(|it| it.is_none());
        *vacancy.ok_or(Error::Invalid)? = Some((inode, step));
        Ok(())
    }

    /// Makes the steps durable, all or none, and applies them.
    pub(in crate::fs) fn commit(&mut self, priority: Priority) -> Result {
        self.commit_with(priority, || ())
    }

    /// Like [`Change::commit`], running `once_durable` before the steps are applied.
    pub(in crate::fs) fn commit_with(
        &mut self,
        priority: Priority,
        once_durable: impl FnOnce(),
    ) -> Result {
        let store = self.store;
        let mut stores = [WordStore { offset: 0, word: 0 }; MAX_STORES];
        let mut count = 0;
        for (word, (inode, step)) in stores.iter_mut().zip(self.steps.iter().flatten()) {
            *word = match step {
                Step::Append(record) => inode.log.stage(store, record, priority)?,
                Step::Become(life) => store.inodes().state_store(inode.ino(), *life),
            };
            count += 1;
        }
        store.check_committable(&stores[..count])?;
        store.commit(&stores[..count]);
        once_durable();

        for index in 0..count {
            let Some((inode, step)) = self.steps[index].take() else {
                continue;
            };
            let meta = self.meta(inode)?;
            match step {
                Step::Append(record) => {
                    let reserve = meta.unlink_reserve();
                    inode
                        .state
                        .apply(meta, &record, &mut inode.releaser(store))?;
                    store.repromise(reserve, meta.unlink_reserve());
                }
                Step::Become(life) => meta.life = life,
            }
        }
        Ok(())
    }
}

impl<P: Platform> Meta<P> {
    /// The log pages that removing all of a directory's names could take.
    pub(in crate::fs) fn unlink_reserve(&self) -> u64 {
        self.directory
            .as_ref()
            .map_or(0, |it| it.len() / crate::log::PAGE_RECORD_SLOTS)
    }
}
