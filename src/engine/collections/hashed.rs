// SPDX-License-Identifier: GPL-2.0

//! A hash table of places in some array, with linear probing. The array's owner compares the keys.

use super::Chunked;
use crate::seam::Runtime;

const MIN_SLOTS: usize = 8;

#[derive(Clone, Copy, PartialEq)]
struct Slot {
    hash: u32,
    place: u32,
}

const EMPTY: Slot = Slot {
    hash: 0,
    place: u32::MAX,
};

/// It has no slots, or a power of two of which at least a quarter are empty.
pub(crate) struct HashIndex<R: Runtime> {
    slots: Chunked<R, Slot>,
    len: usize,
}

impl<R: Runtime> Default for HashIndex<R> {
    fn default() -> Self {
        Self {
            slots: Chunked::default(),
            len: 0,
        }
    }
}

impl<R: Runtime> HashIndex<R> {
    /// Every slot's index, from `first` round to the one before.
    #[inline]
    fn probe(&self, first: usize) -> impl Iterator<Item = usize> {
        let slots = self.slots.len();
        (0..slots).map(move |step| (first + step) & (slots - 1))
    }

    /// The places that have `hash`.
    #[inline]
    pub(crate) fn get(&self, hash: u32) -> impl Iterator<Item = u32> + '_ {
        self.probe(hash as usize)
            .map(|index| self.slots[index])
            .take_while(|&slot| slot != EMPTY)
            .filter_map(move |slot| (slot.hash == hash).then_some(slot.place))
    }

    /// Adds a place, which is below `u32::MAX`. It waits for memory rather than fail.
    pub(crate) fn insert(&mut self, hash: u32, place: u32) {
        self.len += 1;
        if self.len * 4 > self.slots.len() * 3 {
            let larger = Chunked::filled(MIN_SLOTS.max(2 * self.slots.len()), EMPTY);
            let mut old = core::mem::replace(&mut self.slots, larger);
            for &mut slot in old.iter_mut().filter(|slot| **slot != EMPTY) {
                self.put(slot);
            }
        }
        self.put(Slot { hash, place });
    }

    fn put(&mut self, slot: Slot) {
        if let Some(index) = self.find(slot.hash, EMPTY) {
            self.slots[index] = slot;
        }
    }

    fn find(&self, hash: u32, wanted: Slot) -> Option<usize> {
        self.probe(hash as usize)
            .find(|&index| self.slots[index] == wanted)
    }

    pub(crate) fn remove(&mut self, hash: u32, place: u32) {
        let Some(mut gap) = self.find(hash, Slot { hash, place }) else {
            return;
        };
        // Later slots move up, so that no search stops short at the gap.
        let mask = self.slots.len() - 1;
        for index in self.probe(gap + 1) {
            let slot = self.slots[index];
            if slot == EMPTY {
                break;
            }
            if index.wrapping_sub(slot.hash as usize) & mask >= index.wrapping_sub(gap) & mask {
                self.slots[gap] = slot;
                gap = index;
            }
        }
        self.slots[gap] = EMPTY;
        self.len -= 1;
    }
}
