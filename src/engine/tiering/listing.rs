// SPDX-License-Identifier: GPL-2.0

//! Keeps the temperature lists up to date with what files say that they changed.

use super::{temperature::List, thresholds::Flow, Hosted, InodeRef, Tiering};
use crate::{
    format::{stamp_of, DeviceSet, Ino, InodePlace, InodeState, Tier, MAX_TIERS},
    fs::{
        file::{Changes, Sources},
        inode::Glance,
        Inode,
    },
    map::Share,
    Error, Result,
};

impl<P: Hosted> Tiering<P> {
    pub(super) fn devices_in(&self, tier: Tier) -> DeviceSet {
        let (space, mut devices) = (self.store.space(), DeviceSet::default());
        for device in space.devices().filter(|&it| space.tier(it) == tier) {
            devices.insert(device);
        }
        devices
    }

    /// How much of a file lies on `tier`, and how warm that is.
    pub(super) fn share_on(&self, inode: &Inode<P>, tier: Tier) -> Option<Share> {
        inode.file().ok()?.share(self.devices_in(tier))
    }

    /// Whether data on `tier` may have to be demoted. The slowest tier needs no list.
    #[inline]
    fn has_cold_list(&self, tier: Tier) -> bool {
        self.store
            .space()
            .disks()
            .iter()
            .any(|device| self.store.space().tier(device) > tier)
    }

    /// Lists a file on the tiers on which it has gained extents, and as one that holds promised PM.
    #[inline]
    pub(super) fn list_changes(&self, inode: &Inode<P>, changes: Changes) {
        if changes.gained != DeviceSet::default() && self.temperature.is_tracking() {
            self.list_if_pinned(inode);
            for device in changes.gained.iter() {
                let tier = self.store.space().tier(device);
                if self.has_cold_list(tier) {
                    self.temperature
                        .enlist_once(inode, List::cold(tier), changes.stamp);
                }
            }
        }
        // Only if so much is promised that the movers may need it back.
        if changes.promised && self.store.space().promised() > self.levels().pm_free_at(95) {
            self.list_unsynced(inode);
        }
    }

    #[inline]
    fn list_if_pinned(&self, inode: &Inode<P>) {
        if inode.pin() == Some(0) {
            self.temperature.enlist_once(inode, List::PINNED, 0);
        }
    }

    /// Lists an inode whose log has gained its first page, so that it is tidied once cold.
    ///
    /// The inode must have been published. A mover could not load it before, and might wait for
    /// its maker while that waits for the movers.
    #[inline]
    pub(crate) fn list_log(&self, inode: &Inode<P>) {
        if inode.take_outgrown() && self.temperature.is_tracking() {
            self.temperature
                .enlist(List::UNTIDY, self.store.stamp(), inode.ino());
        }
    }

    /// Lists a read-dominated file that has just been read, if a migration is looking for such.
    #[inline]
    pub(super) fn list_hot(&self, inode: &Inode<P>, from: Sources, stamp: u32) {
        let flow = self.thresholds.flow();
        let list = match flow {
            Flow::FromPm if from.pm > 0 => List::HOT_IN_PM,
            Flow::FromDram if from.disk > 0 => List::HOT_ON_DISK,
            _ => return,
        };
        if inode.notes().may_move_for(flow) && inode.pin().is_none() {
            self.temperature.enlist_once(inode, list, !stamp);
        }
    }

    /// Takes an inode that is about to be deleted off every list.
    pub(crate) fn unlist(&self, ino: Ino) {
        self.temperature.forget(ino);
    }

    /// Has every file listed again, because a new disk may give a tier a slower one.
    pub(crate) fn relist_all(&self) {
        self.temperature.sweep_again();
    }

    /// Lists a file by its true temperature on every tier where it has data.
    pub(crate) fn list_all_tiers(&self, inode: &Inode<P>) {
        if inode.file().is_err() || !self.temperature.is_tracking() {
            return;
        }
        self.list_if_pinned(inode);
        for tier in (0..MAX_TIERS as Tier)
            .filter(|&it| self.store.space().has_tier(it) && self.has_cold_list(it))
        {
            if let Some(share) = self.share_on(inode, tier) {
                self.temperature
                    .enlist_once(inode, List::cold(tier), share.average);
            }
        }
    }

    /// Takes the first inode off a list, with its key. One that cannot be loaded is dropped.
    pub(super) fn pop_listed(&self, list: List) -> Option<(u32, InodeRef<'_, P>)> {
        loop {
            let (key, ino) = self.temperature.pop(list)?;
            // The sweep may have listed it just as it was deleted.
            match self.inode_if_in_use(ino) {
                Ok(inode) => {
                    list.note_left(&inode);
                    return Some((key, inode));
                }
                Err(Error::NoMemory) => {
                    self.temperature.enlist(list, key, ino);
                    return None;
                }
                Err(_) => {}
            }
        }
    }

    /// Like [`Tiering::pop_listed`], unless the first key is above `cutoff`.
    pub(super) fn pop_listed_up_to(
        &self,
        list: List,
        cutoff: u32,
    ) -> Option<(u32, InodeRef<'_, P>)> {
        if self.temperature.first_key(list)? > cutoff {
            return None;
        }
        self.pop_listed(list)
    }

    /// Lists the inodes in the next part of the inode table. Says whether there was any left.
    pub(super) fn sweep_step(&self) -> bool {
        let mut swept = false;
        while !swept && self.temperature.is_tracking() {
            let Some(word) = self
                .temperature
                .advance_sweep(self.store.layout().map_words())
            else {
                break;
            };
            for page in self.store.inodes().pages(word).into_iter().flatten() {
                swept = true;
                InodePlace::all_in(page).for_each(|place| self.sweep_place(place));
            }
            P::relax();
        }
        swept
    }

    fn sweep_place(&self, place: InodePlace) {
        let tenant = self.store.inodes().tenant(place).ok();
        let Some(tenant) = tenant.filter(|it| it.life != InodeState::Free) else {
            return;
        };
        // One with no name is in memory, and so is one whose log changed under the glance.
        if self.list_unloaded(tenant.ino).is_ok() {
            return;
        }
        if let Ok(inode) = self.inode(tenant.ino) {
            self.list_afresh(&inode);
        }
    }

    /// Like [`Tiering::list_afresh`], from a glance at the log. That may list a file needlessly or
    /// too early, which the mover that takes it off puts right.
    fn list_unloaded(&self, ino: Ino) -> Result {
        let (space, mut oldest) = (self.store.space(), [None::<u32>; MAX_TIERS]);
        let glance = Glance::at(&self.store, ino, |extent| {
            let oldest = &mut oldest[usize::from(space.tier(extent.addr.device()))];
            *oldest = Some(extent.stamp.min(oldest.unwrap_or(u32::MAX)));
        })?;
        for (tier, oldest) in (0..).zip(oldest) {
            // A log goes to a disk when PM has no data left to give, so that is the last to try.
            let unseen = if tier == 0 { self.store.stamp() } else { 0 };
            let key = oldest.or(glance.is_partial.then_some(unseen));
            if let Some(key) = key.filter(|_| space.has_tier(tier) && self.has_cold_list(tier)) {
                self.temperature.enlist(List::cold(tier), key, ino);
            }
        }
        if glance.pin == Some(0) || glance.is_partial {
            self.temperature.enlist(List::PINNED, 0, ino);
        }
        if glance.has_pages {
            self.temperature.enlist(List::UNTIDY, glance.modified, ino);
        }
        Ok(())
    }

    /// Lists the data and the log of an inode that may be on no list yet.
    pub(super) fn list_afresh(&self, inode: &Inode<P>) {
        self.list_all_tiers(inode);
        if inode.log_pages() > 0 {
            self.temperature
                .enlist(List::UNTIDY, stamp_of(inode.mtime()), inode.ino());
        }
    }
}
