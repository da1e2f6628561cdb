// SPDX-License-Identifier: GPL-2.0

//! Packing the inode table, so that deleting most files frees most of their pages.
//!
//! A pass goes down from the last page that has free places, and moves the inodes of each sparse one
//! to the first free places, until the two meet. So what it frees lies together.

use super::{Hosted, Tiering};
use crate::{
    atomic::{Acquire, AtomicBool, AtomicU32, AtomicU64, Relaxed, Release},
    format::{InodePlace, InodeState, Tenant, INODES_PER_PAGE},
    Result,
};

/// A page is worth emptying if it has so many free places.
const SPARSE: u64 = INODES_PER_PAGE / 2;

/// A pass needs one block of PM in so many to be an inode page with free places.
const BLOCKS_PER_UNFILLED_PAGE: u64 = 256;

/// The most pages that one step looks at.
const PAGES_PER_STEP: usize = 64;

/// The state of packing.
#[derive(Default)]
pub(super) struct Packing {
    /// Held by the mover that is packing. Only that one uses the rest.
    busy: AtomicBool,
    /// The pass has yet to visit the pages before this one. 0 between passes.
    end: AtomicU64,
    /// When the inodes were last counted, and how many there were.
    counted_at: AtomicU32,
    counted: AtomicU64,
    /// How many there were when the last pass began.
    packed: AtomicU64,
}

impl<P: Hosted> Tiering<P> {
    /// Takes a pass some pages on, if one is under way or due. Says whether there was one.
    pub(super) fn pack_inodes(&self) -> bool {
        let packing = &self.packing;
        if packing.busy.swap(true, Acquire) {
            return false;
        }
        let mut end = packing.end.load(Relaxed);
        if end == 0 && self.is_packing_due() {
            end = self.store.layout().data.end;
        }
        let is_under_way = end > 0;
        for _ in 0..PAGES_PER_STEP {
            end = self.pack_page_before(end).unwrap_or(0);
        }
        packing.end.store(end, Relaxed);
        packing.busy.store(false, Release);
        is_under_way
    }

    fn is_packing_due(&self) -> bool {
        let (packing, inodes, now) = (&self.packing, self.store.inodes(), self.store.stamp());
        if packing.counted_at.swap(now, Relaxed) == now {
            return false;
        }
        let count = inodes.count();
        // What is being deleted need not be moved, so wait for a lull unless PM is short.
        let is_quiet = packing.counted.swap(count, Relaxed) == count;
        // Each CPU has a page that it is filling.
        let tolerated = P::cpus() as u64 + self.store.layout().pm_blocks / BLOCKS_PER_UNFILLED_PAGE;
        (is_quiet || self.is_over_threshold(0))
            && inodes.unfilled_pages() > tolerated
            && self.store.with_superblock(|it| it.header.allows_guests())
            && packing.packed.swap(count, Relaxed) != count
    }

    /// Empties the last unfilled page before `end`, if it is sparse, and returns it. Gives nothing
    /// once there is none, or no room before it.
    fn pack_page_before(&self, end: u64) -> Option<u64> {
        let (page, free) = self.store.inodes().unfilled_page_before(end)?;
        if free < SPARSE {
            return Some(page);
        }
        // An inode that cannot move keeps only its own page.
        let is_room_left = |place| self.vacate(place).unwrap_or(true);
        InodePlace::all_in(page).all(is_room_left).then_some(page)
    }

    /// Moves the tenant of `place`, if any, to an earlier page. Says whether there was room.
    fn vacate(&self, place: InodePlace) -> Result<bool> {
        // The page may have become anything by now. Loading checks the number again.
        let Tenant { ino, life } = self.store.inodes().tenant(place)?;
        if life != InodeState::Live {
            return Ok(true);
        }
        let inode = self.inode(ino)?;
        let moved = inode.with_log_alone(&self.store, |mut log| log.move_before(place.page))?;
        if self.temperature.is_tracking() {
            // It may have gone behind the sweep.
            self.list_afresh(&inode);
        }
        Ok(moved)
    }
}
