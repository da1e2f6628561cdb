// SPDX-License-Identifier: GPL-2.0

//! Words that change in place.
//!
//! PM stores eight bytes atomically and no more, so a word that changes cannot share a checksum
//! with its neighbours. It carries its own check, which also binds it to its address.

use crate::{Damage, Result};

/// How many bits of a sealed word carry its value.
pub const WORD_PAYLOAD_BITS: u32 = 48;

const PAYLOAD_MASK: u64 = (1 << WORD_PAYLOAD_BITS) - 1;

/// A bijection that spreads every input bit over the output: the SplitMix64 finaliser.
#[inline]
pub const fn mix(mut bits: u64) -> u64 {
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

/// The word that holds `payload` at PM offset `offset`.
///
/// Its top bits are `10`, so that neither zeros nor ones pass for one.
#[inline]
pub const fn seal(offset: u64, payload: u64) -> u64 {
    let payload = payload & PAYLOAD_MASK;
    let check = mix(payload ^ offset.rotate_left(29)) >> (WORD_PAYLOAD_BITS + 2);
    (1 << 63) | (check << WORD_PAYLOAD_BITS) | payload
}

/// The payload of the word found at `offset`.
#[inline]
pub fn unseal(offset: u64, word: u64) -> Result<u64> {
    if seal(offset, word) == word {
        Ok(word & PAYLOAD_MASK)
    } else {
        Err(Damage::Word.into())
    }
}
