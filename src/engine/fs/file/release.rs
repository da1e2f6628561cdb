// SPDX-License-Identifier: GPL-2.0

//! What becomes of the blocks that a record displaces.

use super::holds::Deferred;
use crate::{
    collections::SmallVec,
    format::{Extent, State},
    fs::Inode,
    seam::{Cache, Platform},
    store::Store,
};

pub(crate) trait Release {
    /// Takes the blocks of `old`, whose place in the file `successor` has taken.
    fn release(&mut self, old: Extent, successor: &Extent);
}

/// For replay, where displaced blocks were freed long ago.
pub(crate) struct Forget;

impl Release for Forget {
    fn release(&mut self, _: Extent, _: &Extent) {}
}

/// Frees at once.
struct Free<'a, P: Platform> {
    store: &'a Store<P>,
    inode: &'a Inode<P>,
}

impl<P: Platform> Release for Free<'_, P> {
    #[inline]
    fn release(&mut self, old: Extent, successor: &Extent) {
        if !old.addr.is_pm() && successor.is_pm_data() {
            self.store.rearranged().note(self.inode.ino(), old.blocks());
        }
        if old.state == State::Journalled {
            let next = (successor.state == State::Journalled).then_some(successor.addr);
            self.store.journal().retire(old.run(), next);
        } else if let Ok(file) = self.inode.file() {
            file.holds.free(self.store, Deferred::Release(old.run()));
        }
    }
}

/// Frees when it is dropped. The cache fills with no range lock, so a fill that asked where blocks
/// lie before the maps changed may still be reading them.
struct AfterFills<'a, P: Platform> {
    free: Free<'a, P>,
    displaced: SmallVec<P, Option<(Extent, Extent)>, 3>,
}

impl<P: Platform> Release for AfterFills<'_, P> {
    #[inline]
    fn release(&mut self, old: Extent, successor: &Extent) {
        self.displaced.push(Some((old, *successor)));
    }
}

impl<P: Platform> Drop for AfterFills<'_, P> {
    #[inline]
    fn drop(&mut self) {
        let cache = self.free.inode.cache();
        let may_be_filling = !self.displaced.is_empty() && !cache.is_empty();
        for (old, successor) in self.displaced.iter().flatten() {
            if may_be_filling {
                cache.wait_while_busy(old.blocks());
            }
            self.free.release(*old, successor);
        }
    }
}

impl<P: Platform> Inode<P> {
    /// Frees what a live change displaces, once the change has been applied and this is dropped.
    #[inline]
    pub(in crate::fs) fn releaser<'a>(&'a self, store: &'a Store<P>) -> impl Release + 'a {
        AfterFills {
            free: Free { store, inode: self },
            displaced: SmallVec::new(None),
        }
    }

    /// Frees the blocks of a file that nothing uses any more.
    pub(in crate::fs) fn last_releaser<'a>(&'a self, store: &'a Store<P>) -> impl Release + 'a {
        Free { store, inode: self }
    }
}
