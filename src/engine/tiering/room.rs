// SPDX-License-Identifier: GPL-2.0

//! What may still be done as a volume fills, and how much a tier could take.

use super::{Hosted, Tiering};
use crate::{
    format::{Device, Tier, INODES_PER_PAGE},
    fs::Inode,
    lock::Access,
    seam::{Host, RangeClass},
    store::Priority,
    Error, Result,
};

impl<P: Hosted> Tiering<P> {
    /// Waits until there is room for another inode, name or extended attribute. These are refused
    /// first, so that they cannot stop the files that exist.
    #[inline]
    pub(crate) fn admit_name(&self) -> Result {
        let space = self.store.space();
        if space.check_pm_room(1, Priority::Names).is_ok() {
            return Ok(());
        }
        self.store.check_writable()?;
        let priority = match self.store.host().is_privileged() {
            true => Priority::RootNames,
            false => Priority::Names,
        };
        self.with_room(|| space.check_pm_room(1, priority))
    }

    /// Runs an overwrite for which a full volume has no other room, and sees that it gives back
    /// the blocks that it has replaced before the next has its turn.
    #[cold]
    pub(super) fn with_overwrite_reserve<T>(
        &self,
        inode: &Inode<P>,
        overwrite: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let _turn = self
            .overwrite_reserve
            .lock(RangeClass::Reserve, Access::Exclusive)?;
        let done = overwrite()?;
        // A failure is for the file's next fsync to report.
        let _ = self.settle(inode);
        // The write is done; a signal only ends the wait.
        let _ = inode.file()?.holds().wait(&self.store);
        self.review_log(inode);
        Ok(done)
    }

    /// See [`crate::Volume::room_on`].
    pub(crate) fn room_on(&self, tier: Tier, wanted: u64) -> Result<Option<u64>> {
        let space = self.store.space();
        if !space.has_tier(tier) {
            return Err(Error::Invalid);
        }
        if tier > 0 {
            return Ok(Some(space.free_in(&(tier..=tier))));
        }
        let floor = space.pm_reserve(Priority::Bulk);
        let free = space.free(Device::PM).saturating_sub(floor);
        if wanted <= free {
            return Ok(Some(free));
        }
        // Only the sweep finds the pinned files that nobody has opened.
        self.temperature.start_tracking();
        if self.sweep_step() {
            return Ok(None);
        }
        let inode_pages = self.store.inodes().count().div_ceil(INODES_PER_PAGE);
        let staying = floor + inode_pages + self.pinned_blocks()?;
        Ok(Some(space.capacity(Device::PM).saturating_sub(staying)))
    }

    /// The PM that pinned files hold. The sweep must have ended.
    fn pinned_blocks(&self) -> Result<u64> {
        let (mut from, mut blocks) = (0, 0);
        while let Some(ino) = self.temperature.next_pinned(from) {
            match self.inode(ino) {
                Ok(inode) if inode.pin() == Some(0) => blocks += self.blocks_on(&inode, 0),
                Err(Error::NoMemory) => return Err(Error::NoMemory),
                _ => {}
            }
            from = ino + 1;
            P::relax();
        }
        Ok(blocks)
    }

    fn blocks_on(&self, inode: &Inode<P>, tier: Tier) -> u64 {
        self.share_on(inode, tier).map_or(0, |share| share.blocks)
    }

    /// Refuses a move of a whole file that would stop half way. Says false if it cannot tell yet.
    pub(super) fn check_move(&self, inode: &Inode<P>, tier: Tier) -> Result<bool> {
        // What is in PM and not pinned counts as room.
        let staying = match tier == 0 && inode.pin() != Some(0) {
            true => 0,
            false => self.blocks_on(inode, tier),
        };
        let wanted = inode.blocks().saturating_sub(staying);
        match self.room_on(tier, wanted)? {
            Some(room) if room < wanted => Err(Error::NoSpace),
            room => Ok(room.is_some()),
        }
    }
}
