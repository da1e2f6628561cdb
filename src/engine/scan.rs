// SPDX-License-Identifier: GPL-2.0

//! Rebuilds free space after a crash: everything is free until some inode's log claims it.

use crate::{
    atomic::{AtomicBool, AtomicU64, Relaxed},
    format::{Ino, InodePlace, InodeState, Run, State, Tenant, INODES_PER_PAGE},
    fs::RawInode,
    seam::{Host, Lock, LockClass, Platform, Runtime, Vector},
    store::Store,
    Damage, Error, Result,
};

/// What a scan has found besides free space.
pub(crate) struct Findings<R: Runtime> {
    /// Inodes with no name, that are yet to be deleted.
    orphans: R::Mutex<R::Vec<Ino>>,
    damaged: AtomicU64,
}

impl<R: Runtime> Default for Findings<R> {
    fn default() -> Self {
        Self {
            orphans: Lock::new(Default::default(), LockClass::Innermost),
            damaged: AtomicU64::new(0),
        }
    }
}

impl<R: Runtime> Findings<R> {
    pub(crate) fn take_orphans(&self) -> R::Vec<Ino> {
        core::mem::take(&mut self.orphans.lock())
    }

    pub(crate) fn add_damage(&self, objects: u64) {
        self.damaged.fetch_add(objects, Relaxed);
    }

    /// How many objects could not be accounted for.
    pub(crate) fn damaged(&self) -> u64 {
        self.damaged.load(Relaxed)
    }
}

/// A scan of every inode. It only reads.
pub struct Scan<'a, P: Platform> {
    store: &'a Store<P>,
    findings: &'a Findings<P>,
}

/// Scans on every CPU. It fails only for lack of memory: damage is reported, and counted.
pub(crate) fn scan<P: Platform>(store: &Store<P>, findings: &Findings<P>) -> Result
where
    for<'a> Scan<'a, P>: Sync,
{
    store.free_everything();
    store.inodes().guests().clear();
    let scan = Scan { store, findings };
    let words = store.layout().map_words();
    let (next_word, out_of_memory) = (AtomicU64::new(0), AtomicBool::new(false));
    store.host().in_parallel(P::cpus(), &|_| loop {
        let word = next_word.fetch_add(1, Relaxed);
        if word >= words || out_of_memory.load(Relaxed) {
            return;
        }
        if scan
            .tolerate("inode map word", word, scan.map_word(word))
            .is_err()
        {
            out_of_memory.store(true, Relaxed);
        }
        P::relax();
    });
    if out_of_memory.load(Relaxed) {
        return Err(Error::NoMemory);
    }
    Ok(())
}

impl<P: Platform> Scan<'_, P> {
    /// Counts and reports damage, and passes on only a lack of memory.
    fn tolerate(&self, object: &str, number: u64, outcome: Result) -> Result {
        match outcome {
            Ok(()) | Err(Error::NoMemory) => outcome,
            Err(error) => {
                self.findings.add_damage(1);
                self.store
                    .host()
                    .report(format_args!("{object} {number}: {error}"));
                Ok(())
            }
        }
    }

    fn map_word(&self, word: u64) -> Result {
        for page in self.store.inodes().pages(word)? {
            self.tolerate("inode page", page, self.page(page))?;
        }
        Ok(())
    }

    fn page(&self, page: u64) -> Result {
        self.store.claim(Run::pm_block(page))?;
        let mut free = 0u64;
        for place in InodePlace::all_in(page) {
            match self.place(place) {
                Ok(InodeState::Free) => free |= 1 << place.index,
                outcome => self.tolerate("inode", place.ino(), outcome.map(drop))?,
            }
        }
        let inodes = self.store.inodes();
        inodes.add_to_count(INODES_PER_PAGE - u64::from(free.count_ones()));
        inodes.add_free(page, free)
    }

    /// Claims the blocks of the inode at `place`, if there is one, and returns its state.
    fn place(&self, place: InodePlace) -> Result<InodeState> {
        let (store, inodes) = (self.store, self.store.inodes());
        let Tenant { ino, life } = inodes.tenant(place)?;
        if life == InodeState::Free {
            return Ok(life);
        }
        if ino != place.ino() {
            let is_at_home_too = inodes
                .state_in(InodePlace::of(ino), ino)
                .is_ok_and(|it| it != InodeState::Free);
            if is_at_home_too || !inodes.guests().add(ino, place) {
                return Err(Damage::InodeHeader.into());
            }
        }
        let inode = RawInode::replay(store, ino, life)?;
        if life == InodeState::Orphan {
            self.findings.orphans.lock().try_push(inode.ino())?;
        }
        store.repromise(0, inode.unlink_reserve());
        inode.for_each_log_run(|run| store.claim(run))?;
        for extent in inode.extents() {
            if extent.state != State::Journalled {
                store.claim(extent.run())?;
            } else {
                store.journal().claim(inode.ino(), extent.run())?;
            }
        }
        Ok(life)
    }
}
