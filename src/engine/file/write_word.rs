// SPDX-License-Identifier: GPL-2.0

//! Overwrites of a few bytes, such as a length or a checksum. One word of PM is all or nothing by
//! itself, so it can change in place, which saves copying its block.

use super::{draft::offset_in, write::Step};
use crate::{
    format::{WordStore, BLOCK_SIZE},
    seam::{Cache, Platform, Pm, Source},
    volume::stamp_of,
    Result, Volume,
};

const WORD: u64 = 8;

impl<P: Platform> Volume<P> {
    /// The word of PM that holds all of a step, if there is one and the step needs no record.
    #[inline]
    pub(super) fn word_in_place(&self, step: &Step<'_, P>) -> Option<u64> {
        let Step {
            inode, file, bytes, ..
        } = step;
        if bytes.start / WORD != (bytes.end - 1) / WORD
            || bytes.end > file.size()
            || !inode.state.has_logged_change_at(step.time)
            // A store through a mapping could change the rest of the word meanwhile.
            || inode.cache().is_mapped()
        {
            return None;
        }
        let entry = file.committed(bytes.start / BLOCK_SIZE);
        // Only a record can warm an extent, or tell a mover that its copy is out of date.
        (entry.extent.is_pm_data() && entry.extent.stamp == stamp_of(step.time) && !entry.moving)
            .then(|| offset_in(&entry.extent, bytes.start - bytes.start % WORD))
    }

    /// Writes a step into the word at `offset`.
    pub(super) fn write_in_word(
        &self,
        step: &Step<'_, P>,
        offset: u64,
        source: &mut impl Source<P>,
    ) -> Result {
        let mut word = [0; WORD as usize];
        self.pm.read(offset, &mut word)?;
        let (first, len) = (step.bytes.start % WORD, step.bytes.end - step.bytes.start);
        source.copy_to(&mut word[first as usize..][..len as usize])?;
        let word = u64::from_le_bytes(word);
        self.commit(&[WordStore { offset, word }]);
        Ok(())
    }
}
