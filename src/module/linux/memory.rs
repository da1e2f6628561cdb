// SPDX-License-Identifier: GPL-2.0

//! Allocation that never enters file system reclaim, which could need a lock that is held.

use super::{bindings, errno::Result};
use core::{
    marker::PhantomData,
    mem::{self, ManuallyDrop, MaybeUninit},
    ops::{Deref, DerefMut},
    ptr,
    sync::atomic::{
        AtomicPtr,
        Ordering::{AcqRel, Acquire},
    },
};
use kernel::alloc::{
    flags::{self, GFP_KERNEL},
    AllocError, Flags, KBox, KVVec,
};
use tpfs_engine::{seam, Error};

fn without_fs<T>(allocate: impl FnOnce(Flags) -> Result<T, AllocError>) -> Result<T, Error> {
    // SAFETY: It only changes the current task's flags.
    let saved = unsafe { bindings::tpfs_memalloc_nofs_save() };
    let outcome = allocate(GFP_KERNEL | flags::__GFP_NOWARN);
    // SAFETY: As above.
    unsafe { bindings::tpfs_memalloc_nofs_restore(saved) };
    outcome.map_err(|AllocError| Error::NoMemory)
}

fn persistently<T>(mut allocate: impl FnMut() -> Result<T, Error>) -> T {
    loop {
        if let Ok(allocated) = allocate() {
            return allocated;
        }
        // SAFETY: It only sleeps, which allocating may.
        unsafe { bindings::tpfs_memalloc_retry_wait() };
    }
}

/// Room on the heap for a `T`.
pub(crate) fn try_place<T>() -> Result<KBox<MaybeUninit<T>>, Error> {
    without_fs(KBox::new_uninit)
}

/// Moves `value` to the heap.
#[inline]
pub(crate) fn try_box<T>(value: T) -> Result<KBox<T>, Error> {
    Ok(KBox::write(try_place()?, value))
}

/// Moves `value` to the heap, waiting for memory.
pub(crate) fn boxed<T>(value: T) -> KBox<T> {
    KBox::write(persistently(try_place), value)
}

/// Whether at least a quarter of DRAM is free.
pub(crate) fn is_plentiful() -> bool {
    // SAFETY: It only reads counters.
    unsafe { bindings::tpfs_free_pages_percent() >= 25 }
}

/// A growable array.
pub(crate) struct Vec<T>(ManuallyDrop<KVVec<T>>);

impl<T> Default for Vec<T> {
    #[inline]
    fn default() -> Self {
        Self(ManuallyDrop::new(KVVec::new()))
    }
}

impl<T> Drop for Vec<T> {
    #[inline]
    fn drop(&mut self) {
        // `KVVec` calls the allocator even if it has nothing to free, as most on a hot path have.
        if self.0.capacity() > 0 {
            drop(mem::take(&mut *self.0));
        }
    }
}

impl<T> Deref for Vec<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for Vec<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

impl<T> Vec<T> {
    #[inline]
    fn has_room(&self, additional: usize) -> bool {
        self.0.capacity() - self.0.len() >= additional
    }

    #[cold]
    fn grow(&mut self, additional: usize) -> Result<(), Error> {
        without_fs(|flags| self.0.reserve(additional, flags))
    }

    #[inline]
    fn reserve(&mut self, additional: usize) {
        if !self.has_room(additional) {
            persistently(|| self.grow(additional));
        }
    }
}

impl<T> seam::Vector<T> for Vec<T> {
    #[inline]
    fn try_reserve(&mut self, additional: usize) -> Result<(), Error> {
        match self.has_room(additional) {
            true => Ok(()),
            false => self.grow(additional),
        }
    }

    #[inline]
    fn insert(&mut self, index: usize, item: T) {
        self.reserve(1);
        let inserted = self.0.insert_within_capacity(index, item);
        debug_assert!(inserted.is_ok());
    }

    #[inline]
    fn extend_with(&mut self, count: usize, mut make: impl FnMut(usize) -> T) {
        self.reserve(count);
        for (index, place) in self.0.spare_capacity_mut()[..count].iter_mut().enumerate() {
            place.write(make(index));
        }
        // SAFETY: The next `count` places have just been written.
        unsafe { self.0.inc_len(count) };
    }

    #[inline]
    fn remove(&mut self, index: usize) -> T {
        let (items, len, capacity) = mem::take(&mut *self.0).into_raw_parts();
        assert!(index < len);
        // SAFETY: `index` is in bounds. Its item is read once, the later ones close the gap, and
        // the array is rebuilt from its own parts, one shorter.
        unsafe {
            let item = items.add(index).read();
            ptr::copy(items.add(index + 1), items.add(index), len - index - 1);
            *self.0 = KVVec::from_raw_parts(items, len - 1, capacity);
            item
        }
    }

    #[inline]
    fn truncate(&mut self, len: usize) {
        self.0.truncate(len);
    }
}

/// A heap cell that is set at most once.
///
/// # Invariants
///
/// The pointer is null, or came from a `KBox` that the cell owns, and then never changes.
pub(crate) struct Once<T>(AtomicPtr<T>, PhantomData<KBox<T>>);

impl<T> Default for Once<T> {
    #[inline]
    fn default() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }
}

impl<T> Once<T> {
    fn install(&self, value: KBox<T>) -> &T {
        let new = KBox::into_raw(value);
        let held = match self
            .0
            .compare_exchange(ptr::null_mut(), new, AcqRel, Acquire)
        {
            Ok(_) => new,
            Err(winner) => {
                // SAFETY: `new` came from the box above, and nobody else has seen it.
                drop(unsafe { KBox::from_raw(new) });
                winner
            }
        };
        // SAFETY: By the invariant, it lives as long as the cell.
        unsafe { &*held }
    }
}

impl<T> seam::Once<T> for Once<T> {
    #[inline]
    fn get(&self) -> Option<&T> {
        // SAFETY: By the invariant, it is null or lives as long as the cell.
        unsafe { self.0.load(Acquire).as_ref() }
    }

    fn try_set(&self, value: T) -> Result<&T, Error> {
        Ok(self.install(try_box(value)?))
    }

    fn set(&self, value: T) -> &T {
        self.install(boxed(value))
    }
}

impl<T> Drop for Once<T> {
    #[inline]
    fn drop(&mut self) {
        let held = *self.0.get_mut();
        if !held.is_null() {
            // SAFETY: By the invariant, the cell owns the box.
            drop(unsafe { KBox::from_raw(held) });
        }
    }
}
