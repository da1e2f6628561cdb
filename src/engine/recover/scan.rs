// SPDX-License-Identifier: GPL-2.0

//! Rebuilds free space after a crash: everything is free until some inode's log claims it.

use crate::{
    atomic::{AtomicBool, AtomicU64, Relaxed},
    format::{InodePlace, InodeState, Run, State, INODES_PER_PAGE},
    seam::{Host, Lock, Platform, Vector},
    Damage, Error, Inode, Result, Volume,
};

impl<P: Platform> Volume<P> {
    pub(crate) fn scan(&self) -> Result {
        self.space
            .devices()
            .for_each(|device| self.space.fill(device));
        self.space.repromise(self.space.promised(), 0);
        self.inodes.reset();

        let (next_word, out_of_memory) = (AtomicU64::new(0), AtomicBool::new(false));
        self.host.in_parallel(self, P::cpus(), &|volume, _| loop {
            let word = next_word.fetch_add(1, Relaxed);
            if word >= volume.layout.map_words() || out_of_memory.load(Relaxed) {
                return;
            }
            if volume.scan_map_word(word).is_err() {
                out_of_memory.store(true, Relaxed);
            }
            P::relax();
        });
        (!out_of_memory.load(Relaxed))
            .then_some(())
            .ok_or(Error::NoMemory)
    }

    /// Counts and reports damage, and passes on only a lack of memory.
    fn tolerate(&self, object: &str, number: u64, outcome: Result) -> Result {
        match outcome {
            Ok(()) | Err(Error::NoMemory) => outcome,
            Err(error) => {
                self.findings.damaged.fetch_add(1, Relaxed);
                self.host.report(format_args!("{object} {number}: {error}"));
                Ok(())
            }
        }
    }

    fn scan_map_word(&self, word: u64) -> Result {
        let scanned = self.inode_pages(word).and_then(|mut pages| {
            pages.try_for_each(|page| self.tolerate("inode page", page, self.scan_page(page)))
        });
        self.tolerate("inode map word", word, scanned)
    }

    fn scan_page(&self, page: u64) -> Result {
        self.claim(Run::pm_block(page))?;
        let mut free = 0u64;
        for index in 0..INODES_PER_PAGE {
            let place = InodePlace { page, index };
            let scanned = self.read_sealed(place.state()).and_then(|state| {
                match InodeState::decode(state)? {
                    InodeState::Free => free |= 1 << index,
                    life => self.claim_inode(&self.replay(place.ino(), life)?, life)?,
                }
                Ok(())
            });
            self.tolerate("inode", place.ino(), scanned)?;
        }
        self.inodes
            .add_to_count(INODES_PER_PAGE - u64::from(free.count_ones()));
        self.add_free_inodes(page, free)
    }

    fn claim_inode(&self, inode: &Inode<P>, life: InodeState) -> Result {
        if life == InodeState::Orphan {
            self.findings.orphans.lock().try_push(inode.ino())?;
        }
        let (spill, unlink_reserve) = {
            let meta = inode.state.meta.lock();
            (meta.spill(), meta.unlink_reserve())
        };
        self.space.repromise(0, unlink_reserve);
        spill.into_iter().try_for_each(|run| self.claim(run))?;
        inode
            .log
            .for_each_page(|page| self.claim(Run::pm_block(page)))?;
        let mut extents = inode
            .file()
            .into_iter()
            .flat_map(|file| file.committed_extents());
        extents.try_for_each(|extent| match extent.state {
            State::Journalled if self.claim_journal_block(inode.ino(), extent.addr) => Ok(()),
            State::Journalled => Err(Damage::SharedBlock.into()),
            _ => self.claim(extent.run()),
        })
    }

    fn claim(&self, run: Run) -> Result {
        if !self.space.contains(run) {
            return Err(Damage::Address.into());
        }
        self.space
            .claim(run)
            .then_some(())
            .ok_or(Damage::SharedBlock.into())
    }
}
