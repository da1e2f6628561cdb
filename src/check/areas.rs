// SPDX-License-Identifier: GPL-2.0

//! The fixed areas of PM: superblocks, transaction journals and the data journal's headers.

use super::{unless_out_of_memory, Problem, Report};
use crate::Checker;
use tpfs_engine::{
    format::{
        lead, Field, JournalSuperblock, Layout, SuperHeader, Superblock, BLOCK_SIZE,
        CHECKSUM_OFFSET, TRANSACTION_JOURNALS,
    },
    seam::Platform,
    Result,
};

impl<P: Platform> Checker<P> {
    pub(crate) fn check_superblocks(&self, report: &mut Report<P>) -> Result {
        let current = self.with_superblock(Superblock::clone);
        let last = self.store.layout().pm_blocks - 1;
        for (block, other) in [(0, last), (last, 0)] {
            let problem = match Superblock::read_copy::<P>(self.pm(), block) {
                _ if !self.store.has_whole_bounds(block) => Some(false),
                Ok(copy) if copy == current || is_one_behind(&copy.header, &current.header) => None,
                Ok(_) => Some(false),
                Err(_) => Some(self.is_torn(block, other, &current.header).unwrap_or(false)),
            };
            if let Some(torn) = problem {
                report.add(Problem::Superblock { block, torn })?;
            }
        }
        Ok(())
    }

    /// Whether the bad copy in `block` differs from the `good` one, in `other`, only where
    /// consecutive versions of a superblock can.
    fn is_torn(&self, block: u64, other: u64, good: &SuperHeader) -> Result<bool> {
        let word = |block: u64, offset: u64| self.store.read_word(block * BLOCK_SIZE + offset);
        let agree = |offsets: std::ops::Range<u64>, allow_zero: bool| {
            offsets.step_by(8).all(|offset| match word(block, offset) {
                Ok(0) if allow_zero => true,
                found => found == word(other, offset),
            })
        };
        // No crash leaves what a mount refuses.
        if Superblock::read::<P>(self.pm()).is_err() {
            return Ok(false);
        }
        // mkfs writes the last copy last, over zeros.
        if good.sequence == 1 && block != 0 && agree(0..CHECKSUM_OFFSET + 8, true) {
            return Ok(true);
        }

        let mut bytes = [0; SuperHeader::SIZE];
        self.store.io().read(block * BLOCK_SIZE, &mut bytes)?;
        let bad = SuperHeader::decode(&Field::get(&bytes));
        // The name, the features and the device table change only while the volume is open for writing.
        let in_use = good.saved_space == 0;
        let expected = SuperHeader {
            sequence: bad.sequence,
            epoch: bad.epoch,
            saved_space: bad.saved_space,
            label: if in_use { bad.label } else { good.label },
            ro_compat: if in_use {
                bad.ro_compat
            } else {
                good.ro_compat
            },
            incompat: if in_use { bad.incompat } else { good.incompat },
            ..*good
        };
        Ok(bad == expected
            && matches!(lead(bad.sequence, good.sequence), -1..=1)
            && matches!(lead(bad.epoch, good.epoch), -1..=1)
            && (in_use || agree(SuperHeader::SIZE as u64..CHECKSUM_OFFSET, false)))
    }

    pub(crate) fn check_transactions(&mut self, report: &mut Report<P>) -> Result {
        if unless_out_of_memory(self.store.find_interrupted_transactions())? == Ok(0) {
            return Ok(());
        }
        for index in 0..TRANSACTION_JOURNALS {
            let read = self
                .store
                .read_transaction(Layout::transaction_offset(index), &mut Default::default());
            if unless_out_of_memory(read)?.is_err() {
                report.add(Problem::Transaction(index))?;
            }
        }
        Ok(())
    }

    pub(crate) fn check_journal(&self, report: &mut Report<P>) -> Result {
        if self.store.layout().journal_blocks() == 0 {
            return Ok(());
        }
        let mut bytes = [0; JournalSuperblock::SIZE];
        let read = self.store.io().read(
            self.store.layout().journal_superblock * BLOCK_SIZE,
            &mut bytes,
        );
        let whole = read.is_ok() && bytes == self.store.journal().superblock().encode();
        if !whole || self.damaged_journal_headers().next().is_some() {
            report.add(Problem::Journal)?;
        }
        Ok(())
    }

    /// The offsets of the journal's damaged wear counts.
    pub(crate) fn damaged_journal_headers(&self) -> impl Iterator<Item = u64> + '_ {
        (0..self.store.layout().journal_blocks())
            .map(|index| self.store.layout().journal_header_offset(index))
            .filter(|&offset| self.store.read_sealed(offset).is_err())
    }
}

/// A crash between the writes of the two copies leaves that.
fn is_one_behind(copy: &SuperHeader, current: &SuperHeader) -> bool {
    copy.salt == current.salt && lead(current.sequence, copy.sequence) == 1
}
