// SPDX-License-Identifier: GPL-2.0

//! Containers and algorithms built on the seam's arrays.

mod chunked;
mod hashed;
mod ordered;
mod small;

pub(crate) use chunked::Chunked;
pub(crate) use hashed::HashIndex;
pub(crate) use ordered::OrderedMap;
pub(crate) use small::SmallVec;

use crate::{
    seam::{Runtime, Vector},
    Result,
};

/// Folds any number into an index below `len`, dividing only if it must.
#[inline]
pub(crate) fn wrap(number: usize, len: usize) -> usize {
    match number < len {
        true => number,
        false => number.checked_rem(len).unwrap_or(0),
    }
}

/// A heapsort. The standard sort takes over a kilobyte of stack, and recurses.
pub(crate) fn sort_by_key<T, K: Ord>(items: &mut [T], key: impl Fn(&T) -> K) {
    if items.is_sorted_by_key(&key) {
        return;
    }
    let sift = |heap: &mut [T], mut parent: usize| loop {
        let children = 2 * parent + 1..heap.len().min(2 * parent + 3);
        match children.max_by_key(|&child| key(&heap[child])) {
            Some(child) if key(&heap[child]) > key(&heap[parent]) => {
                heap.swap(parent, child);
                parent = child;
            }
            _ => return,
        }
    };
    (0..items.len() / 2)
        .rev()
        .for_each(|parent| sift(items, parent));
    for end in (1..items.len()).rev() {
        items.swap(0, end);
        sift(&mut items[..end], 0);
    }
}

/// A value on the heap, for one that is too large for a kernel stack to pass around.
pub(crate) struct Boxed<R: Runtime, T>(R::Vec<T>);

impl<R: Runtime, T> Boxed<R, T> {
    #[inline(never)]
    pub(crate) fn try_new(make: impl Fn() -> T) -> Result<Self> {
        Vector::try_from_fn(1, |_| make()).map(Self)
    }

    /// Like [`Boxed::try_new`], for a value whose making can fail.
    #[inline(never)]
    pub(crate) fn try_make(make: impl FnOnce() -> Result<T>) -> Result<Self> {
        let mut place = R::Vec::default();
        place.try_push(make()?)?;
        Ok(Self(place))
    }
}

impl<R: Runtime, T> core::ops::Deref for Boxed<R, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0[0]
    }
}
