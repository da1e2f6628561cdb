// SPDX-License-Identifier: GPL-2.0

//! One mover's hold on a file.
//!
//! A checkpoint writes to the file's disk blocks with no lock held. So while a mover has the file,
//! the disk blocks that the file gives up wait here, rather than go to another owner.

use crate::{
    atomic::{AcqRel, Acquire, AtomicBool, Release},
    format::Run,
    seam::{Lock, LockClass, Once, Runtime, Vector},
    Error, Result,
};

pub(crate) struct Claim<R: Runtime> {
    /// Changes only under the mutex.
    taken: AtomicBool,
    /// Made by the first mover that comes.
    deferred: R::Once<R::Mutex<R::Vec<Run>>>,
}

impl<R: Runtime> Default for Claim<R> {
    fn default() -> Self {
        Self {
            taken: AtomicBool::new(false),
            deferred: Default::default(),
        }
    }
}

impl<R: Runtime> Claim<R> {
    /// Takes the file. One that another mover has is busy.
    pub(crate) fn take(&self) -> Result {
        let deferred = match self.deferred.get() {
            Some(deferred) => deferred,
            None => self
                .deferred
                .try_set(Lock::new(Default::default(), LockClass::Innermost))?,
        };
        let _locked = deferred.lock();
        if self.taken.swap(true, AcqRel) {
            return Err(Error::Busy);
        }
        Ok(())
    }

    /// Keeps `run` for the mover to free, if there is one.
    #[inline]
    pub(super) fn defer(&self, run: Run) -> bool {
        if !self.taken.load(Acquire) {
            return false;
        }
        let Some(mut deferred) = self.deferred.get().map(Lock::lock) else {
            return false;
        };
        let taken = self.taken.load(Acquire);
        if taken {
            deferred.push(run);
        }
        taken
    }

    /// Lets the file go, and returns the blocks to free.
    pub(crate) fn give_up(&self) -> R::Vec<Run> {
        let Some(mut deferred) = self.deferred.get().map(Lock::lock) else {
            return Default::default();
        };
        self.taken.store(false, Release);
        core::mem::take(&mut deferred)
    }
}
