// SPDX-License-Identifier: GPL-2.0

//! Access to an inode beneath the usual operations, for mkfs, recovery and fsck.

use super::{
    file::{File, Forget, ALL_BLOCKS},
    inode::{Inode, NewInode, State},
};
use crate::{
    format::{
        Attr, Dirent, Extent, Identity, Ino, InodeState, Record, Run, WordStore, INLINE_SLOTS,
    },
    log::Log,
    seam::{Host, Lock, Platform},
    store::{Priority, Store},
    Result,
};
use core::ops::Deref;

/// An inode that its holder has to itself, on a volume that nobody else uses. Changing it takes no
/// range lock and frees no data.
pub struct RawInode<P: Platform>(Inode<P>);

impl<P: Platform> Deref for RawInode<P> {
    type Target = Inode<P>;

    fn deref(&self) -> &Inode<P> {
        &self.0
    }
}

impl<P: Platform> RawInode<P> {
    /// Builds an inode from its log.
    pub fn replay(store: &Store<P>, ino: Ino, life: InodeState) -> Result<Self> {
        Inode::replay(store, ino, life).map(Self)
    }

    /// An inode with no records, in memory alone. Giving it a log frees nothing.
    pub fn blank(store: &Store<P>, identity: Identity) -> Self {
        let state = State::new(identity, InodeState::Live, store.host().random());
        Self(Inode::new(state, Log::begin(store, identity.ino, false)))
    }

    /// Writes an inode that counts once its state is committed. It may draw on PM's reserve.
    pub fn create(store: &Store<P>, new: &NewInode<'_>) -> Result<Self> {
        let ino = store.inodes().allocate(Priority::FREEING)?;
        let inode = Inode::begin(store, ino, new);
        for record in new.records() {
            inode.add_first_record(store, &record)?;
        }
        Ok(Self(inode))
    }

    /// Applies a record in memory alone.
    pub fn apply(&self, record: &Record<'_>) -> Result {
        self.state
            .apply(&mut self.state.meta.lock(), record, &mut Forget)
    }

    /// Commits a record, together with the store `also` if any, and applies it.
    pub fn append(&self, store: &Store<P>, record: &Record<'_>, also: Option<WordStore>) -> Result {
        let mark = self.log.stage(store, record, Priority::FREEING)?;
        match also {
            Some(also) => store.commit(&[mark, also]),
            None => store.commit(&[mark]),
        }
        self.apply(record)
    }

    /// Commits a new log that says what the inode is in memory.
    pub fn write_log(&self, store: &Store<P>) -> Result {
        let meta = self.state.meta.lock();
        // The old log may start in the inode, so the new one can go there only by way of a page.
        self.replace_log(store, false, Priority::FREEING, |emit| {
            self.describe(&meta, emit)
        })?;
        if self.live_slots(&meta) <= INLINE_SLOTS {
            self.replace_log(store, true, Priority::FREEING, |emit| {
                self.describe(&meta, emit)
            })?;
        }
        Ok(())
    }

    /// The attributes as the log has them, even for an orphan.
    pub fn logged_attr(&self) -> Attr {
        self.state.attr(&self.state.meta.lock())
    }

    /// Visits the blocks that hold its log, in PM and on disk.
    pub fn for_each_log_run(&self, mut visit: impl FnMut(Run) -> Result) -> Result {
        self.log.for_each_page(|page| visit(Run::pm_block(page)))?;
        self.spill().into_iter().try_for_each(visit)
    }

    /// The log pages that removing all of a directory's names could take.
    pub(crate) fn unlink_reserve(&self) -> u64 {
        self.state.meta.lock().unlink_reserve()
    }

    /// Visits the entries of a directory, in order of cookie. Other inodes have none.
    pub fn for_each_entry(&self, visit: impl FnMut(Dirent<'_>) -> Result) -> Result {
        let meta = self.state.meta.lock();
        let Ok(directory) = meta.directory() else {
            return Ok(());
        };
        let mut entries = directory.iter_from(0);
        entries.try_for_each(visit)
    }

    /// The cookie of a name in a directory.
    pub fn cookie_of(&self, name: &[u8]) -> Option<u64> {
        Some(self.state.meta.lock().directory().ok()?.find(name)?.cookie)
    }

    /// The cookie for a new name. Only damage uses them all up, and then the names are renumbered.
    pub fn spare_cookie(&self, store: &Store<P>) -> Result<u64> {
        let meta = &mut *self.state.meta.lock();
        let directory = meta.directory_mut()?;
        if directory.next_cookie().is_err() {
            directory.renumber();
            self.compact(store, meta, false)?;
        }
        meta.directory()?.next_cookie()
    }

    /// Every extent of a file, in an order in which they can be applied. Other inodes have none.
    pub fn extents(&self) -> impl Iterator<Item = Extent> + '_ {
        self.file().into_iter().flat_map(File::committed_extents)
    }

    /// The blocks of a file from `first` on that have a version in the journal, cut where their
    /// homes are.
    pub fn journalled(&self, first: u64) -> impl Iterator<Item = Extent> + '_ {
        let entries = self
            .file()
            .into_iter()
            .flat_map(move |it| it.journalled_by_home(first..ALL_BLOCKS.end));
        entries.map(|entry| entry.extent)
    }

    /// The extent or the hole from which a file's `block` is read.
    pub fn committed(&self, block: u64) -> Result<Extent> {
        Ok(self.file()?.committed(block).extent)
    }

    /// Like [`RawInode::committed`], looking past the journal.
    pub fn home(&self, block: u64) -> Result<Extent> {
        Ok(self.file()?.home(block).extent)
    }
}
