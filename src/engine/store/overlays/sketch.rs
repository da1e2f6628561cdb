// SPDX-License-Identifier: GPL-2.0

//! A counting sketch: about how often each key has been seen lately, in a fixed amount of memory.
//!
//! A key has four 4-bit counters, which it shares with others, and its count is the least of them.
//! They are updated with plain loads and stores. A race loses a count, which an estimate can afford.

use crate::{
    atomic::{AtomicU64, Relaxed},
    collections::Chunked,
    format::mix,
    seam::Runtime,
    Result,
};

/// The highest count. A key that has reached it is only read, so its readers share the line.
pub(super) const MAX_COUNT: u8 = 15;

/// A key's counters lie in one cache line.
const LINE_WORDS: usize = 8;

/// 128 MiB. Even that remembers more reads than disks serve in a minute.
const MAX_WORDS: u64 = 1 << 24;

/// A power of two of words, each of 16 counters.
pub(super) struct Sketch<R: Runtime>(Chunked<R, AtomicU64>);

impl<R: Runtime> Sketch<R> {
    /// A sketch of about so many words. Each has room for a few keys.
    pub(super) fn new(words: u64) -> Result<Self> {
        let words = words.clamp(64, MAX_WORDS).next_power_of_two();
        Chunked::try_from_fn(words as usize, || AtomicU64::new(0)).map(Self)
    }

    pub(super) fn words(&self) -> u64 {
        self.0.len() as u64
    }

    /// The word and the shift of each of a key's counters.
    fn counters(&self, key: u64) -> [(&AtomicU64, u64); 4] {
        let hash = mix(key);
        let line = hash as usize & (self.0.len() - LINE_WORDS);
        core::array::from_fn(|index| {
            let bits = hash >> (32 + 8 * index);
            let word = &self.0[line + 2 * index + (bits & 1) as usize];
            (word, ((bits >> 1) & 15) * 4)
        })
    }

    pub(super) fn count(&self, key: u64) -> u8 {
        least(&self.counters(key))
    }

    /// Counts `key` so many more `times`, and returns its count before.
    pub(super) fn add(&self, key: u64, times: u8) -> u8 {
        let counters = self.counters(key);
        let before = least(&counters);
        let after = u64::from(before.saturating_add(times).min(MAX_COUNT));
        // A counter that is higher already owes that to another key.
        for (word, shift) in counters {
            let bits = word.load(Relaxed);
            if (bits >> shift) & 15 < after {
                word.store((bits & !(15 << shift)) | (after << shift), Relaxed);
            }
        }
        before
    }

    /// Halves every count.
    pub(super) fn halve(&self) {
        for index in 0..self.0.len() {
            let word = &self.0[index];
            word.store((word.load(Relaxed) >> 1) & 0x7777_7777_7777_7777, Relaxed);
            if index % (1 << 16) == 0 {
                R::relax();
            }
        }
    }
}

fn least(counters: &[(&AtomicU64, u64); 4]) -> u8 {
    counters.iter().fold(MAX_COUNT, |least, (word, shift)| {
        least.min((word.load(Relaxed) >> shift) as u8 & 15)
    })
}
