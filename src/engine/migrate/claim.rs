// SPDX-License-Identifier: GPL-2.0

//! One mover's hold on a file.
//!
//! A checkpoint writes to the file's disk blocks with no lock held. So while a mover has the file,
//! the disk blocks that the file gives up wait here, rather than go to another owner.

use crate::{
    atomic::{Acquire, AtomicBool, Release},
    format::Run,
    seam::{Lock, LockClass, Runtime, Vector},
};

pub(crate) struct Claim<R: Runtime> {
    /// Changes only under the mutex.
    taken: AtomicBool,
    deferred: R::Mutex<R::Vec<Run>>,
}

impl<R: Runtime> Default for Claim<R> {
    fn default() -> Self {
        let deferred = Lock::new(Default::default(), LockClass::Innermost);
        Self {
            taken: AtomicBool::new(false),
            deferred,
        }
    }
}

impl<R: Runtime> Claim<R> {
    /// Takes the file, unless another mover has it.
    pub(super) fn take(&self) -> bool {
        let _deferred = self.deferred.lock();
        !self.taken.swap(true, Acquire)
    }

    /// Keeps `run` for the mover to free, if there is one.
    #[inline]
    pub(crate) fn defer(&self, run: Run) -> bool {
        if !self.taken.load(Acquire) {
            return false;
        }
        let mut deferred = self.deferred.lock();
        let taken = self.taken.load(Acquire);
        if taken {
            deferred.push(run);
        }
        taken
    }

    /// Lets the file go, and returns the blocks to free.
    pub(super) fn give_up(&self) -> R::Vec<Run> {
        let mut deferred = self.deferred.lock();
        self.taken.store(false, Release);
        core::mem::take(&mut deferred)
    }
}
