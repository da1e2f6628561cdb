// SPDX-License-Identifier: GPL-2.0

//! The pages of a caller's buffer, kept for a device to use.

use crate::{
    bindings::{self, bio_vec},
    error::check_size,
    iov::{IovIter, ITER_DEST, ITER_SOURCE},
    memory::Vec,
};
use core::{cell::Cell, ops::Range, ptr};
use kernel::{
    error::{code::EFAULT, Result},
    types::Opaque,
};

/// A buffer of so many pages needs no allocation.
const FEW: usize = 4;

const NO_VECTOR: bio_vec = bio_vec {
    bv_page: ptr::null_mut(),
    bv_len: 0,
    bv_offset: 0,
};

/// # Invariants
///
/// The first `count` vectors are `len` bytes of live memory, each within one folio. If
/// `is_pinned`, this owns a pin on each of their pages.
pub(crate) struct Pages {
    few: [bio_vec; FEW],
    /// Takes the place of `few`, unless it is empty.
    many: Vec<bio_vec>,
    count: usize,
    len: usize,
    is_pinned: bool,
    /// A vector, and where it starts in the buffer. Searches come in order, and go on from here.
    cursor: Cell<(usize, usize)>,
}

impl Pages {
    #[inline]
    pub(crate) fn new() -> Self {
        Self {
            few: [NO_VECTOR; FEW],
            many: Vec::default(),
            count: 0,
            len: 0,
            is_pinned: false,
            cursor: Cell::new((0, 0)),
        }
    }

    /// Takes the next `len` bytes of `iter`, faulting them in. If it fails, it may have some.
    ///
    /// # Safety
    ///
    /// It must be new. The kernel's own pages are not pinned, so it must be released before the
    /// request to which `iter` belongs ends.
    #[inline]
    pub(crate) unsafe fn take<D>(&mut self, iter: &IovIter<D>, len: usize) -> Result {
        // SAFETY: The iterator is live, and neither call changes it.
        let pages = unsafe {
            self.is_pinned = bindings::shim_iov_iter_extract_will_pin(iter.raw());
            bindings::shim_iov_iter_dma_pages(iter.raw(), len) as usize
        };
        let mut room = &mut self.few[..pages.min(FEW)];
        if pages > FEW {
            self.many.try_reserve(pages)?;
            self.many.extend_with(pages, |_| NO_VECTOR);
            room = &mut self.many;
        }
        while self.len < len {
            let free = &mut room[self.count..];
            let (most, mut added) = (free.len().min(u16::MAX.into()) as u16, 0);
            if most == 0 {
                return Err(EFAULT);
            }
            let (raw, first, left) = (iter.raw(), free.as_mut_ptr(), len - self.len);
            // SAFETY: The iterator is live, and there is room for `most` vectors. Those that this
            // adds are as the invariant says.
            let taken = check_size(unsafe {
                bindings::iov_iter_extract_bvecs(raw, first, left, &mut added, most, 0, 0)
            })?;
            self.count += usize::from(added);
            self.len += iter.advanced(taken);
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    fn vectors(&self) -> &[bio_vec] {
        match self.many.is_empty() {
            true => &self.few[..self.count],
            false => &self.many[..self.count],
        }
    }

    /// The vectors from the one that holds byte `at` on, and how far into that it lies.
    #[inline]
    fn seek(&self, at: usize) -> (&[bio_vec], usize) {
        let (mut index, mut start) = self.cursor.get();
        if at < start {
            (index, start) = (0, 0);
        }
        for vector in &self.vectors()[index..] {
            if at < start + vector.bv_len as usize {
                break;
            }
            (index, start) = (index + 1, start + vector.bv_len as usize);
        }
        self.cursor.set((index, start));
        (&self.vectors()[index..], at - start)
    }

    /// The vectors of `bytes`, cut to fit.
    #[inline]
    pub(crate) fn slice(&self, bytes: Range<usize>) -> impl Iterator<Item = bio_vec> + Clone + '_ {
        let ((vectors, mut skip), mut left) = (self.seek(bytes.start), bytes.len());
        vectors.iter().map_while(move |vector| {
            let len = left.min(vector.bv_len as usize - skip);
            let part = bio_vec {
                bv_page: vector.bv_page,
                bv_len: len as u32,
                bv_offset: vector.bv_offset + skip as u32,
            };
            (skip, left) = (0, left - len);
            (len > 0).then_some(part)
        })
    }

    /// Lends `copy` an iterator over the bytes from `at` on.
    fn with_iter(&self, direction: u32, at: usize, copy: impl FnOnce(*mut bindings::iov_iter)) {
        let ((vectors, skip), iter) = (self.seek(at), Opaque::zeroed());
        let Some(left) = self.len.checked_sub(at) else {
            return;
        };
        // SAFETY: The vectors hold `skip + left` bytes, and outlive the iterator.
        unsafe {
            let (first, count) = (vectors.as_ptr(), vectors.len());
            bindings::iov_iter_bvec(iter.get(), direction, first, count, skip + left);
            bindings::iov_iter_advance(iter.get(), skip);
        }
        copy(iter.get());
    }

    /// Fills `to` with the bytes from `at` on.
    pub(crate) fn read(&self, at: usize, to: &mut [u8]) {
        // SAFETY: `to` is valid for its length, and by the invariant the pages are live.
        self.with_iter(ITER_SOURCE, at, |iter| unsafe {
            bindings::_copy_from_iter(to.as_mut_ptr().cast(), to.len(), iter);
        });
    }

    /// Stores `from` at `at`.
    ///
    /// # Safety
    ///
    /// They must have been taken from an iterator that takes bytes.
    pub(crate) unsafe fn write(&self, at: usize, from: &[u8]) {
        // SAFETY: `from` is valid for its length, and the pages are live and may be written.
        self.with_iter(ITER_DEST, at, |iter| unsafe {
            bindings::_copy_to_iter(from.as_ptr().cast(), from.len(), iter);
        });
    }

    /// Whether they need not be made dirty once they have been filled.
    #[inline]
    pub(crate) fn are_dirty(&self) -> bool {
        // SAFETY: By the invariant, each is live and within one folio.
        let is_dirty = |vector: &bio_vec| unsafe { bindings::shim_bvec_is_dirty(vector) };
        !self.is_pinned || self.vectors().iter().all(is_dirty)
    }

    /// Lets them go. It sleeps only if it is to make them `dirty`.
    #[inline]
    pub(crate) fn release(&mut self, dirty: bool) {
        if self.is_pinned {
            for vector in self.vectors() {
                // SAFETY: By the invariant the pins are ours, and they are forgotten below.
                unsafe { bindings::shim_bvec_unpin(vector, dirty) };
            }
        }
        (self.count, self.len) = (0, 0);
        self.cursor.set((0, 0));
    }
}

impl Drop for Pages {
    #[inline]
    fn drop(&mut self) {
        self.release(false);
    }
}
