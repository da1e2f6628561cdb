// SPDX-License-Identifier: GPL-2.0

//! One file's part of a batch, from taking its claim to committing what did not change.

use super::{Hosted, InodeRef, Tiering};
use crate::{
    format::{Device, DeviceSet},
    fs::file::{File, Piece},
    seam::{Host, Migration, Vector},
    Counter, Result, Tunable,
};
use core::ops::Range;

/// It holds the file's claim, and the blocks that were allocated for its pieces.
pub(super) struct Job<'a, P: Hosted> {
    tiering: &'a Tiering<P>,
    pub(super) inode: InodeRef<'a, P>,
    kind: Migration,
    /// In file order.
    pub(super) pieces: P::Vec<Piece>,
    /// The journalled blocks whose homes cannot be written.
    homeless: P::Vec<Range<u64>>,
}

impl<'a, P: Hosted> Job<'a, P> {
    /// Takes the file's claim. One that another mover has is busy.
    pub(super) fn begin(
        tiering: &'a Tiering<P>,
        inode: InodeRef<'a, P>,
        kind: Migration,
    ) -> Result<Self> {
        inode.file()?.holds().claim()?;
        Ok(Self {
            tiering,
            inode,
            kind,
            pieces: Default::default(),
            homeless: Default::default(),
        })
    }

    /// Leaves a piece where it is, and frees the place that it was to have.
    pub(super) fn leave_behind(&mut self, index: usize) {
        if let Some(run) = self.pieces[index].allocation() {
            self.tiering.store.release_unused(run);
        }
        self.pieces[index].to = None;
    }

    /// Like [`Job::leave_behind`], because that place cannot be written.
    pub(super) fn give_up_place(&mut self, index: usize) {
        if self.kind == Migration::Checkpoint {
            self.homeless.push(self.pieces[index].from.blocks());
        }
        self.leave_behind(index);
    }

    /// Commits the copies that are still good, and returns how many blocks they hold.
    pub(super) fn commit(&mut self) -> Result<u64> {
        let (tiering, inode, kind) = (self.tiering, &*self.inode, self.kind);
        let (populate, mut moved) = (self.keeps_cached(), 0);
        let keeps_read = matches!(
            kind,
            Migration::Basic | Migration::Checkpoint | Migration::Region
        );
        self.pieces.reverse();
        let committed = tiering.on_file(inode, |op| {
            op.commit_moved(&mut self.pieces, populate, keeps_read, |arrival| {
                let tier = tiering.store.space().tier(arrival.addr.device());
                let kind = match kind {
                    Migration::Basic if arrival.merged => Migration::Group,
                    kind => kind,
                };
                tiering.note_migration(inode, arrival.blocks, tier, kind);
                moved += arrival.blocks;
            })
        });

        let has_pm_data = |file: &File<P>| file.share(DeviceSet::of(Device::PM)).is_some();
        if matches!(kind, Migration::Checkpoint | Migration::Region)
            || inode.file().is_ok_and(has_pm_data)
        {
            tiering.review_log(inode);
        } else {
            tiering.shelve_log(inode);
        }
        committed?;
        // They would fill the journal. From PM they can go to any disk.
        for blocks in self.homeless.iter() {
            moved += tiering.promote(inode, blocks.clone(), kind)?;
        }
        Ok(moved)
    }

    /// Whether what leaves PM goes to the page cache too.
    fn keeps_cached(&self) -> bool {
        let store = &self.tiering.store;
        match self.kind {
            Migration::Read => true,
            Migration::Basic => {
                // Writers would wait for the copying.
                !self.tiering.is_pm_urgent()
                    && store.tunables().is_on(Tunable::CacheDemoted)
                    && store.host().memory_is_plentiful()
            }
            _ => false,
        }
    }
}

impl<P: Hosted> Drop for Job<'_, P> {
    fn drop(&mut self) {
        let store = &self.tiering.store;
        for run in self.pieces.iter().filter_map(Piece::allocation) {
            store.release_unused(run);
        }
        let Ok(file) = self.inode.file() else { return };
        file.holds().give_up_claim(store);
        store
            .stats()
            .add(Counter::SearchedNodes, file.take_visits());
        match self.kind {
            Migration::Checkpoint | Migration::Region => self.tiering.disown_if_home(&self.inode),
            _ => self.tiering.list_all_tiers(&self.inode),
        }
    }
}
