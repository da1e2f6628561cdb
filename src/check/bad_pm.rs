// SPDX-License-Identifier: GPL-2.0

//! Bad sectors under the metadata that cannot move: the fixed areas, and the inode pages.
//!
//! A mount can use no part of such a block. Writing a sector whole has the driver clear it, which
//! leaves ordinary damage for the later stages. A log needs none of this, because it does not
//! replay, and so is salvaged into other pages.

use crate::{Checker, Problem, Report};
use std::ops::Range;
use tpfs_engine::{
    format::{
        Field, InodePlace, LogHead, LogKey, BLOCK_SIZE, INLINE_SLOTS, SEQUENCE_OFFSET, SLOT_SIZE,
    },
    seam::Platform,
    Result,
};

const SECTOR: usize = 512;

impl<P: Platform> Checker<P> {
    pub(crate) fn check_fixed_blocks(&self, report: &mut Report<P>) -> Result {
        let layout = self.store.layout();
        for block in (0..layout.journal_data.start).chain([layout.pm_blocks - 1]) {
            self.check_block(report, block)?;
        }
        Ok(())
    }

    /// Says whether the block is good.
    pub(crate) fn check_block(&self, report: &mut Report<P>, block: u64) -> Result<bool> {
        let is_good = self.bad_sectors(block).next().is_none();
        if !is_good {
            report.add(Problem::BadPm(block))?;
        }
        Ok(is_good)
    }

    fn bad_sectors(&self, block: u64) -> impl Iterator<Item = Range<u64>> + '_ {
        let starts = (block * BLOCK_SIZE..(block + 1) * BLOCK_SIZE).step_by(SECTOR);
        starts
            .filter(|&start| self.store.io().read(start, &mut [0; SECTOR]).is_err())
            .map(|start| start..start + SECTOR as u64)
    }

    /// Writes over the bad sectors of `block`, without a fence.
    pub(crate) fn clear_block(&self, block: u64) {
        let last = self.store.layout().pm_blocks - 1;
        for sector in self.bad_sectors(block) {
            let mut bytes = [0; SECTOR];
            if sector.start == 0 || sector.start == last * BLOCK_SIZE {
                self.imitate_superblock(last - block, &mut bytes);
            } else if self.store.layout().data.contains(&block) {
                self.spoil_slots(block, &sector, &mut bytes);
            }
            self.store.io().write(sector.start, &bytes);
        }
    }

    /// Makes the start of a superblock that is behind the one in `twin`, as all its block is.
    /// Without a magic and a guard, the volume would count as wiped.
    fn imitate_superblock(&self, twin: u64, bytes: &mut [u8; SECTOR]) {
        if self.store.io().read(twin * BLOCK_SIZE, bytes).is_ok() {
            let sequence = &mut bytes[SEQUENCE_OFFSET as usize..];
            u64::get(sequence).wrapping_sub(2).put(sequence);
        }
    }

    /// Puts a mark with no record in each slot that a log in the inode page had in `sector`. Zeros would
    /// pass for records that never committed, and so hide the loss.
    fn spoil_slots(&self, page: u64, sector: &Range<u64>, bytes: &mut [u8; SECTOR]) {
        for place in InodePlace::all_in(page) {
            let head = self.store.read_sealed(place.head());
            let Ok(LogHead::Inline(epoch)) = head.map(LogHead::decode) else {
                continue;
            };
            let tenant = self.store.inodes().tenant(place);
            let ino = tenant.map_or(place.ino(), |it| it.ino);
            let key = LogKey::new(self.store.salt(), ino, epoch);
            let slots = (0..INLINE_SLOTS).map(|slot| place.slots() + slot * SLOT_SIZE);
            for offset in slots.filter(|it| sector.contains(it)) {
                key.mark(offset)
                    .put(&mut bytes[(offset - sector.start) as usize..]);
            }
        }
    }
}
