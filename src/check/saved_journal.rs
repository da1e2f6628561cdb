// SPDX-License-Identifier: GPL-2.0

//! Whether the saved space says of the data journal what the logs do.

use crate::Report;
use tpfs_engine::{
    format::{Ino, Run, SavedItem},
    seam::{Platform, Vector},
    Result,
};

pub(crate) struct SavedJournal<P: Platform> {
    /// The blocks of the area that hold latest versions.
    live: P::Vec<Run>,
    owners: P::Vec<Ino>,
    /// How many blocks do, borrowed or not.
    blocks: u64,
}

impl<P: Platform> SavedJournal<P> {
    pub(crate) fn new() -> Self {
        Self {
            live: Default::default(),
            owners: Default::default(),
            blocks: 0,
        }
    }

    /// Takes in an item, if it is about the journal.
    pub(crate) fn add(&mut self, item: SavedItem) -> Result {
        match item {
            SavedItem::Journalled(run) => {
                self.live.try_push(run)?;
                self.blocks += run.len;
            }
            SavedItem::JournalOwner(ino) => self.owners.try_push(ino)?,
            SavedItem::Borrowed(blocks) => self.blocks += blocks,
            _ => {}
        }
        Ok(())
    }

    /// `claimed` gives the blocks that the logs have in the area, in order. Spare owners do no harm.
    pub(crate) fn agrees(
        &mut self,
        claimed: impl Iterator<Item = Run>,
        report: &Report<P>,
    ) -> bool {
        self.live.sort_unstable_by_key(|run| run.addr);
        self.owners.sort_unstable();
        let mut owners = report.nodes.iter().filter(|it| it.journalled > 0);
        let live = self.live.iter().flat_map(|run| run.blocks());
        live.eq(claimed.flat_map(|run| run.blocks()))
            && self.blocks == owners.clone().map(|it| it.journalled).sum::<u64>()
            && owners.all(|it| self.owners.binary_search(&it.ino).is_ok())
    }
}
