// SPDX-License-Identifier: GPL-2.0

//! The calls on inodes of any type, and on their names.
//!
//! The caller passes the inodes that it found under the names, and keeps other operations on those
//! names away, as the VFS does. Each change is atomic, and durable when the call returns.

use super::Volume;
use crate::{
    format::{Ino, InodePlace, Time},
    fs::{AttrChange, Inode, NewInode, Rename, Replace},
    seam::Host,
    store::Priority,
    tiering::Hosted,
    Error, Result,
};

impl<P: Hosted> Volume<P> {
    /// Writes an inode that does not count yet.
    ///
    /// The same thread then publishes it, with [`Volume::link`], [`Volume::publish_unnamed`] or as
    /// a whiteout. If it is never published, [`Volume::evict`] frees it.
    pub fn new_inode(&self, new: &NewInode<'_>) -> Result<Inode<P>> {
        let (store, tiering) = (self.store(), &self.tiering);
        store.check_writable()?;
        new.check()?;
        tiering.admit_name()?;
        // An inode is large for a kernel stack, so it does not pass through `with_room`.
        let ino = tiering.with_room(|| store.inodes().allocate(Priority::Metadata))?;
        let inode = Inode::begin(store, ino, new);
        for record in new.records() {
            let added = tiering.with_room(|| inode.add_first_record(store, &record));
            added.inspect_err(|_| inode.finish(store))?;
        }
        Ok(inode)
    }

    /// Makes a new inode count, with no name, as for `O_TMPFILE`.
    pub fn publish_unnamed(&self, inode: &Inode<P>) -> Result {
        inode.publish_unnamed(self.store())?;
        self.tiering.list_log(inode);
        Ok(())
    }

    /// Loads an inode that has a name, given any number at all. Other numbers are stale.
    pub fn load(&self, ino: Ino) -> Result<Inode<P>> {
        Inode::load(self.store(), ino)
    }

    /// Finds or loads an inode through the host's cache.
    pub fn inode(&self, ino: Ino) -> Result<<P::Host as crate::InodeCache<P>>::InodeRef<'_>> {
        self.tiering.inode(ino)
    }

    /// Where in PM an inode lies for now.
    pub fn place_of(&self, ino: Ino) -> InodePlace {
        self.store().inodes().place(ino)
    }

    /// The first inode in use whose number is at least `from`.
    pub fn next_inode(&self, from: Ino) -> Result<Option<Ino>> {
        self.store().inodes().next_in_use(from)
    }

    /// Finishes with an inode that nothing else refers to, and that is mapped nowhere.
    ///
    /// If it has no name it is deleted; otherwise it is synced. The host then drops it.
    pub fn evict(&self, inode: &Inode<P>) {
        if !inode.is_live() {
            self.tiering.unlist(inode.ino());
        } else if self.is_writable() {
            if let Err(error) = self.sync(inode) {
                let ino = inode.ino();
                self.host()
                    .report(format_args!("inode {ino}: cannot sync: {error}"));
            }
            self.tiering.list_log(inode);
        }
        inode.finish(self.store());
    }

    /// Changes attributes, durably. Shrinking a file works on a full volume.
    pub fn set_attr(&self, inode: &Inode<P>, attrs: &AttrChange<'_>) -> Result {
        let tiering = &self.tiering;
        if attrs.pin.flatten().is_some_and(|tier| !self.has_tier(tier)) {
            return Err(Error::Invalid);
        }
        if attrs.mode.is_none() && attrs.xattr.is_some_and(|it| it.value.is_some()) {
            tiering.admit_name()?;
        }
        tiering.with_room(|| match attrs.size {
            Some(size) => tiering.on_file(inode, |op| op.truncate(size, attrs)),
            None => inode.set_attr(self.store(), attrs),
        })?;
        if attrs.pin.is_some() {
            tiering.list_all_tiers(inode);
        }
        tiering.review_log(inode);
        Ok(())
    }

    /// Makes durable whatever is not: cached data, and times noted by `touch`.
    ///
    /// Stores through direct mappings are the host's to flush. A file wholly in PM needs no I/O.
    pub fn sync(&self, inode: &Inode<P>) -> Result {
        self.tiering.sync(inode)
    }

    /// Like [`Volume::sync`], but leaves cached data to a mover or to [`Volume::sync_listed`], so
    /// that many files share a flush.
    pub fn sync_soon(&self, inode: &Inode<P>) -> Result {
        self.tiering.sync_soon(inode)
    }

    /// Finishes every [`Volume::sync_soon`] so far.
    pub fn sync_listed(&self) -> Result {
        self.tiering.sync_listed()
    }

    /// Like [`Volume::sync`], for a program's `fsync`, which the predictors learn from.
    #[inline]
    pub fn fsync(&self, inode: &Inode<P>) -> Result {
        self.tiering.predictor().note_fsync(inode);
        self.sync(inode)
    }

    /// Gives `inode` a name. This publishes a new inode, and saves one that had no name.
    pub fn link(&self, dir: &Inode<P>, name: &[u8], inode: &Inode<P>, time: Time) -> Result {
        self.tiering.admit_name()?;
        self.change_names([dir, inode], || dir.link(self.store(), name, inode, time))
    }

    /// Removes a name of `inode`, which if a directory must be empty. Works on a full volume.
    ///
    /// An inode that loses its last name lives on until it is evicted.
    pub fn unlink(&self, dir: &Inode<P>, name: &[u8], inode: &Inode<P>, time: Time) -> Result {
        self.change_names([dir, inode], || dir.unlink(self.store(), name, inode, time))
    }

    /// Renames. Before a file takes another's name, its cached data is made durable.
    pub fn rename(&self, rename: &Rename<'_, P>) -> Result {
        if let Some(target) = rename.target() {
            if target.ino() == rename.inode.ino() {
                return Ok(());
            }
            self.store().check_writable()?;
            self.tiering.settle(rename.inode)?;
            if let Replace::Exchange(target) = rename.replace {
                self.tiering.settle(target)?;
            }
        }
        self.change_names(rename.inodes(), || rename.commit(self.store()))
    }

    fn change_names<const N: usize>(
        &self,
        inodes: [&Inode<P>; N],
        change: impl FnMut() -> Result,
    ) -> Result {
        self.tiering.with_room(change)?;
        for inode in inodes {
            self.tiering.review_log(inode);
        }
        Ok(())
    }
}
