// SPDX-License-Identifier: GPL-2.0

//! Dropping the start of a log, once later records have restated all that it says.
//!
//! Nobody else may be using the log during any of these calls.

use super::{Log, Tail};
use crate::{
    atomic::Relaxed,
    format::{seal, LogHead, Run, WordStore},
    seam::{Lock, Platform, Vector},
    store::Store,
    Result,
};

/// How far a log has come in making its old pages needless. Losing this only loses time.
#[derive(Clone, Copy)]
pub(crate) enum Renewal {
    /// The file's blocks from `next` on have yet to be restated.
    Restating { old_pages: u32, next: u64 },
    /// Everything has been.
    Trimming { old_pages: u32 },
}

impl<P: Platform> Log<P> {
    pub(crate) fn renewal(&self) -> Option<Renewal> {
        self.chain.lock().renewal
    }

    pub(crate) fn set_renewal(&self, renewal: Option<Renewal>) {
        self.chain.lock().renewal = renewal;
    }

    /// Has the next record start a new page, and returns how many precede that.
    pub(crate) fn turn_page(&self) -> u32 {
        let chain = self.chain.lock();
        self.tail.copy_from(&Tail::new(0, 0));
        chain.pages.len() as u32
    }

    /// Has the log start after its first `count` pages, and frees them. It has more than that.
    pub(crate) fn trim(&self, store: &Store<P>, count: usize) -> Result {
        let offset = store.inodes().place(self.ino).head();
        store.io().check_good_at(offset)?;
        let mut chain = self.chain.lock();
        let word = seal(offset, LogHead::Page(chain.pages[count]).encode());
        store.commit(&[WordStore { offset, word }]);

        for &page in &chain.pages[..count] {
            store.release(Run::pm_block(page));
        }
        let left = chain.pages.len() - count;
        chain.pages.copy_within(count.., 0);
        chain.pages.truncate(left);
        chain.dropped = chain.dropped.wrapping_add(count as u64);
        (chain.starts_inline, chain.has_strays) = (false, true);
        self.pages.store(left as u32, Relaxed);
        Ok(())
    }
}
