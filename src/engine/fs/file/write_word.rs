// SPDX-License-Identifier: GPL-2.0

//! Overwrites of a few bytes, such as a length or a checksum. One word of PM is all or nothing by
//! itself, so it can change in place, which saves copying its block.

use super::{FileOp, Step};
use crate::{
    format::{stamp_of, WordStore, BLOCK_SIZE},
    seam::{Cache, Platform, Source},
    Result,
};

const WORD: u64 = 8;

impl<P: Platform> Step<'_, P> {
    /// The word of PM that holds all of the step, if there is one and the step needs no record.
    #[inline]
    pub(super) fn word_in_place(&self) -> Option<u64> {
        let (FileOp { inode, file, .. }, bytes) = (self.op, &self.bytes);
        if bytes.start / WORD != (bytes.end - 1) / WORD
            || bytes.end > file.size()
            || !inode.state.has_logged_change_at(self.time)
            // A store through a mapping could change the rest of the word meanwhile.
            || inode.cache().is_mapped()
        {
            return None;
        }
        let entry = file.committed(bytes.start / BLOCK_SIZE);
        // Only a record can warm an extent, or tell a mover that its copy is out of date.
        if !entry.extent.is_pm_data() || entry.extent.stamp != stamp_of(self.time) || entry.moving {
            return None;
        }
        Some(entry.extent.offset_of(bytes.start - bytes.start % WORD))
    }

    /// Writes the step into the word at `offset`.
    pub(super) fn write_in_word(&self, offset: u64, source: &mut impl Source<P>) -> Result {
        let mut word = [0; WORD as usize];
        self.op.store.io().read(offset, &mut word)?;
        let (first, len) = (self.bytes.start % WORD, self.bytes.end - self.bytes.start);
        source.copy_to(&mut word[first as usize..][..len as usize])?;
        let word = u64::from_le_bytes(word);
        self.op.store.commit(&[WordStore { offset, word }]);
        Ok(())
    }
}
