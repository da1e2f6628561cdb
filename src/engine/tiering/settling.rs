// SPDX-License-Identifier: GPL-2.0

//! Settling many files under one flush of each disk.
//!
//! The kernel's writeback and `sync` come one inode at a time, so they only list the file. The movers
//! settle what has been on the list for a moment, and the end of a `sync` all of it.

use super::{temperature::List, Hosted, InodeRef, Tiering};
use crate::{
    collections::sort_by_key,
    fs::{
        file::{flush_sealed, Sealed, ALL_BLOCKS},
        Inode,
    },
    lock::Access,
    seam::{RangeClass, Runtime, Vector},
    Error, Result,
};

/// How long the movers leave a file on the list, for others to join it.
pub(super) const SETTLE_DELAY_SECONDS: u32 = 2;

/// The most inodes that a batch keeps in memory.
const MAX_FILES: usize = 4096;

type Batch<'a, P> = <P as Runtime>::Vec<(InodeRef<'a, P>, Option<Sealed>)>;

impl<P: Hosted> Tiering<P> {
    /// See [`crate::Volume::sync_soon`].
    pub(crate) fn sync_soon(&self, inode: &Inode<P>) -> Result {
        if !inode.has_unsynced_data() {
            return self.sync(inode);
        }
        self.list_unsynced(inode);
        Ok(())
    }

    /// See [`crate::Volume::sync_listed`].
    pub(crate) fn sync_listed(&self) -> Result {
        // What comes later is not the caller's, and could keep it here for ever.
        let now = self.store.stamp();
        let mut outcome = Ok(());
        loop {
            match self.settle_batch(now) {
                Ok(true) => {}
                Ok(false) => return outcome,
                // Those files have left the list.
                Err(Error::Io) => outcome = Err(Error::Io),
                Err(error) => return Err(error),
            }
        }
    }

    /// Takes a mover's step, for the files that were listed `seconds` ago or more. Says whether
    /// there were any.
    pub(super) fn settle_step(&self, seconds: u32) -> bool {
        let cutoff = self.store.stamp().saturating_sub(seconds);
        // A failure is for each file's next fsync to report.
        self.has_listed_unsynced(cutoff) && self.settle_batch(cutoff).unwrap_or(false)
    }

    /// After the clock has been set back, a file can seem to have been listed in the future.
    fn has_listed_unsynced(&self, cutoff: u32) -> bool {
        let first = self.temperature.first_key(List::UNSYNCED);
        first.is_some_and(|listed| listed <= cutoff || listed > self.store.stamp())
    }

    /// Settles files that were listed by `cutoff`, and says whether there were any.
    fn settle_batch(&self, cutoff: u32) -> Result<bool> {
        // A sync must also wait for the files that a mover has taken off the list.
        let _turn = self
            .settle_batch
            .lock(RangeClass::SettleBatch, Access::Exclusive)?;
        let (mut batch, mut outcome) = (Batch::<P>::default(), Ok(false));
        while outcome.is_ok() && batch.len() < MAX_FILES && self.has_listed_unsynced(cutoff) {
            outcome = self.take_listed(&mut batch, cutoff).map(|()| true);
        }
        // A file that was listed again meanwhile must not wait for its own turn.
        sort_by_key(&mut batch, |(inode, _)| inode.ino());
        let mut previous = None;
        for (inode, sealed) in batch.iter_mut() {
            if previous.replace(inode.ino()) != Some(inode.ino()) {
                match self.on_file(inode, |op| op.seal(ALL_BLOCKS.end)) {
                    Ok(done) => *sealed = Some(done),
                    Err(error) => outcome = Err(self.relist_after(error, inode)),
                }
            }
        }

        let flushed = flush_sealed(&self.store, batch.iter().filter_map(|it| it.1));
        for (inode, sealed) in batch.iter() {
            let Some(sealed) = *sealed else { continue };
            let committed = self.on_file(inode, |op| op.commit_sealed(sealed, flushed));
            if let Err(error) = committed.and_then(|()| inode.sync_times(&self.store)) {
                outcome = Err(self.relist_after(error, inode));
            }
            self.review_log(inode);
            P::relax();
        }
        outcome
    }

    /// Takes the first file off the list, and adds it to `batch` unless it has been settled.
    fn take_listed<'a>(&'a self, batch: &mut Batch<'a, P>, cutoff: u32) -> Result {
        self.store.check_writable()?;
        batch.try_reserve(1)?;
        match self.pop_listed(List::UNSYNCED) {
            Some((_, inode)) if inode.needs_sync() && inode.file().is_ok() => {
                batch.push((inode, None));
            }
            None if self.has_listed_unsynced(cutoff) => return Err(Error::NoMemory),
            _ => {}
        }
        Ok(())
    }

    /// Lists a file again that could not be settled, unless its writes have been given up.
    fn relist_after(&self, error: Error, inode: &Inode<P>) -> Error {
        if error != Error::Io {
            self.list_unsynced(inode);
        }
        error
    }

    pub(super) fn list_unsynced(&self, inode: &Inode<P>) {
        self.temperature
            .enlist_once(inode, List::UNSYNCED, self.store.stamp());
    }
}
