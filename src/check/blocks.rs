// SPDX-License-Identifier: GPL-2.0

//! Who owns which blocks, and whether the saved free space is all the rest.

use super::{parallel, unless_out_of_memory, Owner, Problem, Report};
use crate::{saved_journal::SavedJournal, Checker};
use tpfs_engine::{
    format::{Addr, InodeState, Run, SavedItem, SuperHeader},
    seam::{Platform, Vector},
    Result,
};

/// Blocks that something says are its own. They lie within their device.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Claim {
    pub(crate) run: Run,
    pub(crate) owner: Owner,
}

impl Claim {
    /// The owner of the claim's blocks from `addr` on.
    fn owner_from(&self, addr: Addr) -> Owner {
        match self.owner {
            Owner::Data { ino, start } => Owner::Data {
                ino,
                start: start + (addr.bits() - self.run.addr.bits()),
            },
            other => other,
        }
    }
}

impl<P: Platform> Report<P> {
    /// Finds the claims that overlap. They have been sorted.
    pub(crate) fn check_sharing(&mut self) -> Result {
        let mut furthest: Option<Claim> = None;
        for index in 0..self.claims.len() {
            let claim = self.claims[index];
            if let Some(earlier) = furthest.filter(|it| it.run.end() > claim.run.addr) {
                let (addr, end) = (claim.run.addr, claim.run.end().min(earlier.run.end()));
                let len = end.bits() - addr.bits();
                let (mut keeper, mut loser) = (earlier.owner_from(addr), claim.owner);
                if self.doubt(keeper) > self.doubt(loser) {
                    (keeper, loser) = (loser, keeper);
                }
                let run = Run { addr, len };
                self.add(Problem::Shared { run, keeper, loser })?;
            }
            if furthest.is_none_or(|it| it.run.end() < claim.run.end()) {
                furthest = Some(claim);
            }
        }
        Ok(())
    }

    /// Ranks claims. Metadata proves itself by its checksums, while a log that has lost a record
    /// may well name blocks that it gave up long ago.
    fn doubt(&self, owner: Owner) -> impl Ord {
        let node = owner.ino().and_then(|ino| self.node(ino));
        let is_data = matches!(owner, Owner::Data { .. });
        (node.map(|it| !it.whole), is_data)
    }
}

impl<P: Platform> Checker<P> {
    pub(crate) fn check_saved_space(&self, report: &mut Report<P>) -> Result {
        let header = self.store.with_superblock(|it| it.header);
        // Other damage would explain a difference, and its repair discards the saved space anyway.
        if header.saved_space == 0 || !report.is_sound() {
            return Ok(());
        }
        match unless_out_of_memory(self.saved_space_agrees(&header, report))? {
            Ok(true) => Ok(()),
            _ => report.add(Problem::SavedSpace),
        }
    }

    fn saved_space_agrees(&self, header: &SuperHeader, report: &Report<P>) -> Result<bool> {
        let mut runs = P::Vec::<Run>::default();
        let (mut free_inodes, mut inodes) = (P::Vec::default(), 0u64);
        let (mut guests, mut saved_guests) = (P::Vec::default(), P::Vec::default());
        let mut overlays = P::Vec::default();
        self.store
            .inodes()
            .guests()
            .for_each(|ino, place| guests.try_push((ino, place.ino())))?;
        let mut journal = SavedJournal::<P>::new();
        self.store.read_saved_space(header, |item| match item {
            SavedItem::Journalled(_) | SavedItem::JournalOwner(_) | SavedItem::Borrowed(_) => {
                journal.add(item)
            }
            SavedItem::Free(run) => runs.try_push(run),
            SavedItem::FreeInodes { page, mask } => free_inodes.try_push((page, mask)),
            SavedItem::InodeCount(count) => {
                inodes = inodes.saturating_add(count);
                Ok(())
            }
            SavedItem::Guest(ino, place) => saved_guests.try_push((ino, place.ino())),
            SavedItem::Overlay { block, home, .. } => overlays.try_push((Addr::pm(block), home)),
            // It is only an estimate, which a scan makes afresh.
            SavedItem::UnlinkReserve(_) => Ok(()),
        })?;
        for list in [&mut free_inodes, &mut guests, &mut saved_guests] {
            list.sort_unstable();
        }
        if !overlays_fit(&mut overlays, &mut runs) {
            return Ok(false);
        }
        let claimed = report.claims.iter().map(|claim| claim.run);
        let is_in_area = |run: &Run| self.store.journal().is_in_area(run.addr);
        for run in claimed.clone().filter(|it| !is_in_area(it)) {
            runs.try_push(run)?;
        }
        parallel::sort_by_key(self.store.host(), &mut runs, |run| run.addr);

        // A mount that trusts the saved space finds no orphans, so there must be none.
        Ok(self.tiles_space(&runs)
            && journal.agrees(claimed.filter(is_in_area), report)
            && *free_inodes == *report.free_inodes
            && *guests == *saved_guests
            && inodes == report.inodes()
            && report
                .nodes
                .iter()
                .all(|it| it.life == Some(InodeState::Live)))
    }

    /// Whether the sorted `runs` cover every block that can be allocated exactly once.
    fn tiles_space(&self, runs: &[Run]) -> bool {
        let mut runs = runs.iter().peekable();
        let all_covered = self.store.space().devices().all(|device| {
            let bounds = self.store.space().bounds(device);
            let mut next = Addr::new(device, bounds.start);
            while let Some(run) = runs.next_if(|run| run.addr == next) {
                next = run.end();
            }
            next == Addr::new(device, bounds.end)
        });
        all_covered && runs.next().is_none()
    }
}

/// Whether each overlay has a `free` block of PM and a home to itself.
fn overlays_fit(overlays: &mut [(Addr, Addr)], free: &mut [Run]) -> bool {
    free.sort_unstable_by_key(|run| run.addr);
    let is_free = |block: Addr| {
        let found = free.get(free.partition_point(|run| run.end() <= block));
        found.is_some_and(|run| run.addr <= block)
    };
    overlays.sort_unstable_by_key(|&(_, home)| home);
    let share_a_home = overlays.windows(2).any(|pair| pair[0].1 == pair[1].1);
    overlays.sort_unstable();
    let share_a_block = overlays.windows(2).any(|pair| pair[0].0 == pair[1].0);
    !share_a_home && !share_a_block && overlays.iter().all(|&(block, _)| is_free(block))
}
