// SPDX-License-Identifier: GPL-2.0

//! What becomes of the blocks that a record displaces.

use crate::{
    format::{Extent, State},
    seam::Platform,
    Inode, Volume,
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
    volume: &'a Volume<P>,
    inode: &'a Inode<P>,
}

impl<P: Platform> Release for Releaser<'_, P> {
    #[inline]
    fn release(&mut self, old: Extent, successor: &Extent) {
        if old.state == State::Journalled {
            let next = (successor.state == State::Journalled).then_some(successor.addr);
            self.volume.retire_journal_block(old.addr, next);
        } else if old.addr.is_pm() || !self.inode.file().is_ok_and(|it| it.claim.defer(old.run())) {
            self.volume.release(old.run());
        }
    }
}

impl<P: Platform> Volume<P> {
    /// Frees what a live change to `inode` displaces.
    #[inline]
    pub(crate) fn releaser<'a>(&'a self, inode: &'a Inode<P>) -> impl Release + 'a {
        Releaser {
            volume: self,
            inode,
        }
    }
}
