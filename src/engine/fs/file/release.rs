// SPDX-License-Identifier: GPL-2.0

//! What becomes of the blocks that a record displaces.

use crate::{
    format::{Extent, State},
    fs::Inode,
    seam::Platform,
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

struct Releaser<'a, P: Platform> {
    store: &'a Store<P>,
    inode: &'a Inode<P>,
}

impl<P: Platform> Release for Releaser<'_, P> {
    #[inline]
    fn release(&mut self, old: Extent, successor: &Extent) {
        if old.state == State::Journalled {
            let next = (successor.state == State::Journalled).then_some(successor.addr);
            self.store.journal().retire(old.addr, next);
        } else if old.addr.is_pm() || !self.inode.file().is_ok_and(|it| it.claim.defer(old.run())) {
            self.store.release(old.run());
        }
    }
}

impl<P: Platform> Inode<P> {
    /// Frees what a live change displaces.
    #[inline]
    pub(in crate::fs) fn releaser<'a>(&'a self, store: &'a Store<P>) -> impl Release + 'a {
        Releaser { store, inode: self }
    }
}
