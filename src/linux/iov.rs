// SPDX-License-Identifier: GPL-2.0

//! The buffers of reads and writes.
//!
//! A file system's own faults need its locks, so the copies that it makes under them must not
//! fault. They give `EFAULT` at a page that is not present; the caller then unlocks, faults the
//! buffer in, and tries again.

use crate::{bindings, pmem::Pmem};
use core::{cell::Cell, marker::PhantomData};
use kernel::{
    error::{code::EFAULT, Result},
    types::Opaque,
};

pub(crate) const ITER_DEST: u32 = 0;
pub(crate) const ITER_SOURCE: u32 = 1;

/// Marks a buffer that yields bytes.
pub enum Source {}

/// Marks a buffer that takes bytes.
pub enum Dest {}

/// A caller's buffer, and how far it has been used.
///
/// # Invariants
///
/// `raw` is an iterator of direction `D` that only this uses, and has advanced by `used` bytes.
pub struct IovIter<D> {
    raw: *mut bindings::iov_iter,
    used: Cell<usize>,
    direction: PhantomData<D>,
}

impl<D> IovIter<D> {
    /// # Safety
    ///
    /// `raw` must be an iterator of direction `D`, which is the result's alone while that lives.
    #[inline]
    pub(crate) unsafe fn new(raw: *mut bindings::iov_iter) -> Self {
        Self {
            raw,
            used: Cell::new(0),
            direction: PhantomData,
        }
    }

    /// # Safety
    ///
    /// `direction` must be `D`, and `bytes` must be valid for that use until this returns.
    unsafe fn lend<T>(direction: u32, bytes: *mut [u8], work: impl FnOnce(&Self) -> T) -> T {
        let segment = bindings::kvec {
            iov_base: bytes.cast(),
            iov_len: bytes.len(),
        };
        let raw = Opaque::zeroed();
        // SAFETY: The segment, the memory and the C iterator all outlive the wrapper.
        let iter = unsafe {
            bindings::iov_iter_kvec(raw.get(), direction, &segment, 1, bytes.len());
            Self::new(raw.get())
        };
        work(&iter)
    }

    #[inline]
    pub(crate) fn raw(&self) -> *mut bindings::iov_iter {
        self.raw
    }

    /// The bytes that have been copied, less those taken back.
    #[inline]
    pub(crate) fn used(&self) -> usize {
        self.used.get()
    }

    /// The bytes that are left.
    #[inline]
    pub fn remaining(&self) -> usize {
        // SAFETY: By the invariant, the iterator is live.
        unsafe { bindings::shim_iov_iter_count(self.raw) }
    }

    /// Goes back to where `remaining` bytes were left, or to the start if that is nearer.
    #[inline]
    pub fn rewind_to(&self, remaining: usize) {
        let excess = remaining.saturating_sub(self.remaining()).min(self.used());
        if excess > 0 {
            // SAFETY: By the invariant, it has advanced by that much.
            unsafe { bindings::iov_iter_revert(self.raw, excess) };
            self.used.set(self.used() - excess);
        }
    }

    /// Goes back to where [`IovIter::used`] was `used`.
    #[inline]
    pub(crate) fn rewind_to_used(&self, used: usize) {
        self.rewind_to(self.remaining() + self.used().saturating_sub(used));
    }

    /// Notes that C has advanced it by `copied` bytes.
    #[inline]
    pub(crate) fn advanced(&self, copied: usize) -> usize {
        self.used.set(self.used() + copied);
        copied
    }

    /// A copy that stops short has met a page that is not present.
    #[inline]
    fn all_of(&self, wanted: usize, copied: usize) -> Result {
        if self.advanced(copied) < wanted {
            return Err(EFAULT);
        }
        Ok(())
    }
}

impl IovIter<Source> {
    /// Lends `work` an iterator that yields `bytes`.
    pub fn over<T>(bytes: &[u8], work: impl FnOnce(&Self) -> T) -> T {
        // SAFETY: The bytes are borrowed for the call, and a source only reads them.
        unsafe { Self::lend(ITER_SOURCE, core::ptr::from_ref(bytes).cast_mut(), work) }
    }

    /// Faults the next `len` bytes in, as far as it can.
    pub fn fault_in(&self, len: usize) {
        // SAFETY: The iterator is live, and this does not advance it.
        unsafe { bindings::fault_in_iov_iter_readable(self.raw, len) };
    }

    /// Fills `to`, faulting as needed. Returns how far it got.
    pub fn read_faulting(&self, to: &mut [u8]) -> usize {
        // SAFETY: `to` is valid for its length.
        self.advanced(unsafe {
            bindings::_copy_from_iter(to.as_mut_ptr().cast(), to.len(), self.raw)
        })
    }

    /// Fills `to`.
    #[inline]
    pub fn read(&self, to: &mut [u8]) -> Result {
        let (start, len) = (to.as_mut_ptr().cast(), to.len());
        // SAFETY: `to` is valid for its length.
        let copied = unsafe { bindings::shim_copy_from_iter_nofault(start, len, self.raw, false) };
        self.all_of(len, copied)
    }

    /// Stores the next `len` bytes in PM, like [`Pmem::write`].
    #[inline]
    pub fn read_to_pm(&self, pm: &Pmem, offset: u64, len: usize) -> Result {
        let to = pm.address(offset, len).cast();
        // SAFETY: The range is PM, into which no reference points.
        let copied = unsafe { bindings::shim_copy_from_iter_nofault(to, len, self.raw, true) };
        self.all_of(len, copied)
    }
}

impl IovIter<Dest> {
    /// Lends `work` an iterator that fills `bytes`.
    pub fn over_mut<T>(bytes: &mut [u8], work: impl FnOnce(&Self) -> T) -> T {
        // SAFETY: The bytes are borrowed exclusively for the call.
        unsafe { Self::lend(ITER_DEST, bytes, work) }
    }

    /// Faults the next `len` bytes in, as far as it can.
    pub fn fault_in(&self, len: usize) {
        // SAFETY: The iterator is live, and this does not advance it.
        unsafe { bindings::fault_in_iov_iter_writeable(self.raw, len) };
    }

    /// Takes `from`, faulting as needed. Returns how far it got.
    pub fn write_faulting(&self, from: &[u8]) -> usize {
        // SAFETY: `from` is valid for its length.
        self.advanced(unsafe {
            bindings::_copy_to_iter(from.as_ptr().cast(), from.len(), self.raw)
        })
    }

    /// Takes `from`.
    #[inline]
    pub fn write(&self, from: &[u8]) -> Result {
        // SAFETY: A slice is valid for its length.
        unsafe { self.write_raw(from) }
    }

    /// # Safety
    ///
    /// `from` must stay allocated during the call. It may change: only C reads it.
    #[inline]
    pub(crate) unsafe fn write_raw(&self, from: *const [u8]) -> Result {
        let (start, len) = (from.cast(), from.len());
        // SAFETY: As the caller promises.
        let copied = unsafe { bindings::shim_copy_to_iter_nofault(start, len, self.raw, false) };
        self.all_of(len, copied)
    }

    /// Takes `len` bytes of PM. Bad media that the driver has not listed looks like a fault; a
    /// retry into kernel memory tells them apart.
    #[inline]
    pub fn write_from_pm(&self, pm: &Pmem, offset: u64, len: usize) -> Result {
        let from = pm.readable(offset, len)?.cast();
        // SAFETY: The range is PM.
        let copied = unsafe { bindings::shim_copy_to_iter_nofault(from, len, self.raw, true) };
        self.all_of(len, copied)
    }

    /// Passes over `len` bytes, and leaves them as they are.
    #[inline]
    pub fn skip(&self, len: usize) -> Result {
        let skipped = len.min(self.remaining());
        // SAFETY: The iterator is live, and has that much left.
        unsafe { bindings::iov_iter_advance(self.raw, skipped) };
        self.all_of(len, skipped)
    }

    /// Takes `len` zeros.
    pub fn write_zeros(&self, len: usize) -> Result {
        // SAFETY: The iterator is live.
        let zeroed = unsafe { bindings::shim_iov_iter_zero_nofault(len, self.raw) };
        self.all_of(len, zeroed)
    }
}
