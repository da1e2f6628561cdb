// SPDX-License-Identifier: GPL-2.0

//! An ordered map: a sorted array of short sorted arrays.
//!
//! It allocates once for many items, and scans in order without chasing pointers.

use crate::seam::{Runtime, Vector};

const LEAF_ITEMS: usize = 64;

struct Leaf<R: Runtime, K, V> {
    /// No key in this leaf is lower, and every key in the one before is. Unused in the first.
    low: K,
    items: R::Vec<(K, V)>,
}

/// Only a sole leaf may be empty. Insertion waits for memory rather than fail.
pub(crate) struct OrderedMap<R: Runtime, K, V> {
    leaves: R::Vec<Leaf<R, K, V>>,
    len: usize,
}

impl<R: Runtime, K, V> Default for OrderedMap<R, K, V> {
    fn default() -> Self {
        Self {
            leaves: Default::default(),
            len: 0,
        }
    }
}

impl<R: Runtime, K: Ord + Copy, V> OrderedMap<R, K, V> {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// The leaf in which `key` belongs, and its place there: `Ok` if it is present.
    #[inline]
    fn search(&self, key: K) -> (usize, Result<usize, usize>) {
        let later = self.leaves.get(1..).unwrap_or_default();
        let leaf = later.partition_point(|leaf| leaf.low <= key);
        let items = self.leaves.get(leaf).map_or(&[][..], |leaf| &leaf.items);
        (leaf, items.binary_search_by(|item| item.0.cmp(&key)))
    }

    pub(crate) fn get(&self, key: K) -> Option<&V> {
        let (leaf, place) = self.search(key);
        place.ok().map(|place| &self.leaves[leaf].items[place].1)
    }

    pub(crate) fn first(&self) -> Option<&(K, V)> {
        self.leaves.first()?.items.first()
    }

    /// The last item with a key of at most `key`, and the first with a higher one.
    #[expect(clippy::type_complexity)]
    pub(crate) fn neighbours(&self, key: K) -> (Option<&(K, V)>, Option<&(K, V)>) {
        let (index, place) = self.search(key);
        let Some(leaf) = self.leaves.get(index) else {
            return (None, None);
        };
        let (before, after) = leaf.items.split_at(place.map_or_else(|at| at, |at| at + 1));
        (
            before
                .last()
                .or_else(|| self.leaves[..index].last()?.items.last()),
            after
                .first()
                .or_else(|| self.leaves.get(index + 1)?.items.first()),
        )
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &(K, V)> {
        self.leaves.iter().flat_map(|leaf| leaf.items.iter())
    }

    /// The items with keys of at least `key`, in order.
    pub(crate) fn iter_from(&self, key: K) -> impl Iterator<Item = &(K, V)> {
        let (leaf, Ok(place) | Err(place)) = self.search(key);
        let (first, later) = match self.leaves[leaf..].split_first() {
            Some((first, later)) => (&first.items[place..], later),
            None => (&[][..], &[][..]),
        };
        first
            .iter()
            .chain(later.iter().flat_map(|leaf| leaf.items.iter()))
    }

    /// Sets the value of `key`, and returns the one that it had.
    pub(crate) fn insert(&mut self, key: K, value: V) -> Option<V> {
        if self.leaves.is_empty() {
            self.leaves.push(Leaf {
                low: key,
                items: Default::default(),
            });
        }
        let (index, place) = self.search(key);
        let items = &mut self.leaves[index].items;
        let place = match place {
            Ok(place) => return Some(core::mem::replace(&mut items[place].1, value)),
            Err(place) => place,
        };
        self.len += 1;
        if items.len() < LEAF_ITEMS {
            items.insert(place, (key, value));
            return None;
        }
        // Ascending keys leave full leaves behind them.
        let keep = if place == LEAF_ITEMS {
            LEAF_ITEMS
        } else {
            LEAF_ITEMS / 2
        };
        let mut upper = R::Vec::default();
        move_tail(items, keep, &mut upper);
        match place.checked_sub(keep) {
            Some(place) => upper.insert(place, (key, value)),
            None => items.insert(place, (key, value)),
        }
        self.leaves.insert(
            index + 1,
            Leaf {
                low: upper[0].0,
                items: upper,
            },
        );
        None
    }

    /// Replaces the item with key `old`. No other key may lie between `old` and `key`.
    pub(crate) fn replace(&mut self, old: K, key: K, value: V) {
        let (index, Ok(place)) = self.search(old) else {
            return;
        };
        let leaf = &mut self.leaves[index];
        leaf.items[place] = (key, value);
        leaf.low = leaf.low.min(key);
        if let Some(next) = self
            .leaves
            .get_mut(index + 1)
            .filter(|next| next.low <= key)
        {
            next.low = next.items[0].0;
        }
    }

    pub(crate) fn remove(&mut self, key: K) -> Option<V> {
        let (index, place) = self.search(key);
        let place = place.ok()?;
        let (_, value) = self.leaves[index].items.remove(place);
        self.len -= 1;
        if self.leaves.len() > 1 {
            self.absorb_if_sparse(index);
        }
        Some(value)
    }

    pub(crate) fn pop_first(&mut self) -> Option<(K, V)> {
        let key = self.first()?.0;
        self.remove(key).map(|value| (key, value))
    }

    /// Gives memory back by joining a nearly empty leaf to its neighbour.
    fn absorb_if_sparse(&mut self, index: usize) {
        let len = |index: usize| self.leaves[index].items.len();
        if len(index) == 0 {
            self.leaves.remove(index);
        } else if index > 0 && len(index - 1) + len(index) <= LEAF_ITEMS / 2 {
            let mut sparse = self.leaves.remove(index);
            move_tail(&mut sparse.items, 0, &mut self.leaves[index - 1].items);
        }
    }
}

/// Moves the items of `from` after the first `keep` to the end of `to`.
fn move_tail<T>(from: &mut impl Vector<T>, keep: usize, to: &mut impl Vector<T>) {
    let count = from.len() - keep;
    from[keep..].reverse();
    to.extend_with(count, |_| from.remove(from.len() - 1));
}
