// SPDX-License-Identifier: GPL-2.0

//! Allocation that never enters file system reclaim, which could need a lock that is held.
//!
//! It is charged to the caller's memory cgroup, even beyond the limit: [`settle_charges`] enforces
//! that later, where the cgroup's inodes can be reclaimed.

use crate::bindings;
use core::{
    alloc::Layout,
    marker::PhantomData,
    mem::{self, ManuallyDrop, MaybeUninit},
    ops::{Deref, DerefMut},
    pin::Pin,
    ptr::{self, NonNull},
    sync::atomic::{
        AtomicPtr,
        Ordering::{AcqRel, Acquire},
    },
};
use kernel::alloc::{
    allocator::Kmalloc,
    flags::{GFP_KERNEL, __GFP_ZERO},
    AllocError, Allocator, Flags, NumaNode,
};
use pin_init::{InPlaceWrite, PinInit};

/// `kvmalloc` with `GFP_NOFS`, which the `kernel` crate's flags cannot say. Of those it heeds only
/// `__GFP_ZERO`.
pub struct NoFs;

// SAFETY: `kvrealloc` keeps memory valid until it is freed, accepts any pointer that it gave, keeps
// the contents and aligns as asked. No memory stands behind a layout of no bytes.
unsafe impl Allocator for NoFs {
    const MIN_ALIGN: usize = Kmalloc::MIN_ALIGN;

    #[inline]
    unsafe fn realloc(
        old: Option<NonNull<u8>>,
        layout: Layout,
        old_layout: Layout,
        flags: Flags,
        _: NumaNode,
    ) -> Result<NonNull<[u8]>, AllocError> {
        let old = match old {
            Some(old) if old_layout.size() > 0 => old.as_ptr().cast(),
            _ => ptr::null_mut(),
        };
        let (size, align) = (layout.pad_to_align().size(), layout.align());
        let new = if size == 0 {
            // SAFETY: By this function's contract, `old` is null or came from here.
            unsafe { bindings::kvfree(old) };
            ptr::without_provenance_mut(align)
        } else {
            // SAFETY: As above.
            unsafe { bindings::shim_realloc(old, size, align, flags.contains(__GFP_ZERO)) }.cast()
        };
        let new = NonNull::new(new).ok_or(AllocError)?;
        Ok(NonNull::slice_from_raw_parts(new, size))
    }
}

/// A value on the heap.
pub type Box<T> = kernel::alloc::Box<T, NoFs>;

#[inline]
fn persistently<T>(mut allocate: impl FnMut() -> Result<T, AllocError>) -> T {
    loop {
        if let Ok(allocated) = allocate() {
            return allocated;
        }
        // SAFETY: It only sleeps, which allocating may.
        unsafe { bindings::shim_memalloc_retry_wait() };
    }
}

/// Room on the heap for a `T`.
#[inline]
pub fn try_place<T>() -> Result<Box<MaybeUninit<T>>, AllocError> {
    Box::new_uninit(GFP_KERNEL)
}

/// Moves `value` to the heap.
#[inline]
pub fn try_box<T>(value: T) -> Result<Box<T>, AllocError> {
    Ok(Box::write(try_place()?, value))
}

/// Moves `value` to the heap, waiting for memory.
#[inline]
pub fn boxed<T>(value: T) -> Box<T> {
    Box::write(persistently(try_place), value)
}

/// Makes a pinned value on the heap, waiting for memory.
#[inline]
pub fn pinned<T>(init: impl PinInit<T>) -> Pin<Box<T>> {
    let Ok(pinned) = persistently(try_place).write_pin_init(init);
    pinned
}

/// Brings the caller's memory cgroup back within its limit, by reclaim or by killing a task.
///
/// The caller must hold no lock that evicting an inode needs.
#[inline]
pub fn settle_charges() {
    // SAFETY: It only allocates a page, and frees it.
    unsafe { bindings::shim_memcg_settle() };
}

/// Whether at least a quarter of DRAM is free.
pub fn is_plentiful() -> bool {
    // SAFETY: It only reads counters.
    unsafe { bindings::shim_free_pages_percent() >= 25 }
}

/// Whether at least a quarter of DRAM is free, or holds caches that could make way.
pub fn is_available() -> bool {
    // SAFETY: It only reads counters.
    unsafe { bindings::shim_available_pages_percent() >= 25 }
}

type Items<T> = kernel::alloc::Vec<T, NoFs>;

/// A growable array. Only [`Vec::try_reserve`] fails: the other methods wait for memory.
pub struct Vec<T>(ManuallyDrop<Items<T>>);

impl<T> Default for Vec<T> {
    #[inline]
    fn default() -> Self {
        Self(ManuallyDrop::new(Items::new()))
    }
}

impl<T> Drop for Vec<T> {
    #[inline]
    fn drop(&mut self) {
        // The inner type calls the allocator even if it has nothing to free, as most on a hot path have.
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
    fn grow(&mut self, additional: usize) -> Result<(), AllocError> {
        self.0.reserve(additional, GFP_KERNEL)
    }

    #[inline]
    fn reserve(&mut self, additional: usize) {
        if !self.has_room(additional) {
            persistently(|| self.grow(additional));
        }
    }

    /// Makes room for `additional` more items, growing geometrically.
    #[inline]
    pub fn try_reserve(&mut self, additional: usize) -> Result<(), AllocError> {
        match self.has_room(additional) {
            true => Ok(()),
            false => self.grow(additional),
        }
    }

    /// Appends `item`.
    #[inline]
    pub fn push(&mut self, item: T) {
        self.insert(self.len(), item);
    }

    /// Inserts `item` at `index`.
    #[inline]
    pub fn insert(&mut self, index: usize, item: T) {
        self.reserve(1);
        let inserted = self.0.insert_within_capacity(index, item);
        debug_assert!(inserted.is_ok());
    }

    /// Appends `count` items, each made from its index.
    #[inline]
    pub fn extend_with(&mut self, count: usize, mut make: impl FnMut(usize) -> T) {
        self.reserve(count);
        for (index, place) in self.0.spare_capacity_mut()[..count].iter_mut().enumerate() {
            place.write(make(index));
        }
        // SAFETY: The next `count` places have just been written.
        unsafe { self.0.inc_len(count) };
    }

    /// Removes the item at `index`, which must be in bounds as for a slice.
    #[inline]
    pub fn remove(&mut self, index: usize) -> T {
        let (items, len, capacity) = mem::take(&mut *self.0).into_raw_parts();
        assert!(index < len);
        // SAFETY: `index` is in bounds. Its item is read once, the later ones close the gap, and
        // the array is rebuilt from its own parts, one shorter.
        unsafe {
            let item = items.add(index).read();
            ptr::copy(items.add(index + 1), items.add(index), len - index - 1);
            *self.0 = Items::from_raw_parts(items, len - 1, capacity);
            item
        }
    }

    /// Drops the items from `len` on.
    #[inline]
    pub fn truncate(&mut self, len: usize) {
        self.0.truncate(len);
    }
}

/// A heap cell that is set at most once.
///
/// # Invariants
///
/// The pointer is null, or came from a `Box` that the cell owns, and then never changes.
pub struct Once<T>(AtomicPtr<T>, PhantomData<*mut T>);

// SAFETY: The cell owns its value.
unsafe impl<T: Send> Send for Once<T> {}
// SAFETY: Sharing the cell shares its value, and lets one thread set a value that another drops.
unsafe impl<T: Send + Sync> Sync for Once<T> {}

impl<T> Default for Once<T> {
    #[inline]
    fn default() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }
}

impl<T> Once<T> {
    fn install(&self, value: Box<T>) -> &T {
        let new = Box::into_raw(value);
        let held = match self
            .0
            .compare_exchange(ptr::null_mut(), new, AcqRel, Acquire)
        {
            Ok(_) => new,
            Err(winner) => {
                // SAFETY: `new` came from the box above, and nobody else has seen it.
                drop(unsafe { Box::from_raw(new) });
                winner
            }
        };
        // SAFETY: By the invariant, it lives as long as the cell.
        unsafe { &*held }
    }

    /// The value, if set.
    #[inline]
    pub fn get(&self) -> Option<&T> {
        // SAFETY: By the invariant, it is null or lives as long as the cell.
        unsafe { self.0.load(Acquire).as_ref() }
    }

    /// Sets the cell if it is empty, and returns what it holds.
    pub fn try_set(&self, value: T) -> Result<&T, AllocError> {
        Ok(self.install(try_box(value)?))
    }

    /// Like [`Once::try_set`], but waits for memory.
    pub fn set(&self, value: T) -> &T {
        self.install(boxed(value))
    }
}

impl<T> Drop for Once<T> {
    #[inline]
    fn drop(&mut self) {
        let held = *self.0.get_mut();
        if !held.is_null() {
            // SAFETY: By the invariant, the cell owns the box.
            drop(unsafe { Box::from_raw(held) });
        }
    }
}
