// SPDX-License-Identifier: GPL-2.0

//! Byte-level updates: storing only what differs.

use crate::{seam::Pm, Result};

/// How much of a block is compared at once. Two pieces lie on the stack.
pub(crate) const DELTA_PIECE: usize = 512;

const WORD: usize = 8;

/// Makes the PM at `offset` hold `wanted`, storing only the words that differ. Returns the bytes
/// stored.
pub(crate) fn store_difference(
    pm: &impl Pm,
    offset: u64,
    wanted: &[u8; DELTA_PIECE],
) -> Result<u64> {
    let mut present = [0; DELTA_PIECE];
    pm.read(offset, &mut present)?;
    let word = |bytes: &[u8; DELTA_PIECE], at: usize| bytes[at..].first_chunk::<WORD>().copied();
    let find = |from: usize, differs: bool| {
        let mut starts = (from..DELTA_PIECE).step_by(WORD);
        starts.find(|&at| (word(wanted, at) != word(&present, at)) == differs)
    };
    let (mut end, mut stored) = (0, 0);
    while let Some(start) = find(end, true) {
        end = find(start, false).unwrap_or(DELTA_PIECE);
        pm.write(offset + start as u64, &wanted[start..end]);
        stored += (end - start) as u64;
    }
    Ok(stored)
}
