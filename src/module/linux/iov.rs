// SPDX-License-Identifier: GPL-2.0

//! The buffers of reads and writes.

use super::{bindings, pmem::Pmem};
use kernel::types::Opaque;
use tpfs_engine::{Error, Result};

const ITER_DEST: u32 = 0;
const ITER_SOURCE: u32 = 1;

wrapper! {
    /// A caller's buffer, and how far it has been used. The kernel checks its direction.
    IovIter(iov_iter)
}

/// A copy that stops short has met a page that is not present.
#[inline]
fn all_of(wanted: usize, copied: usize) -> Result {
    (copied == wanted).then_some(()).ok_or(Error::Fault)
}

impl IovIter {
    /// Lends `work` an iterator that yields `bytes`.
    pub(crate) fn over<T>(bytes: &[u8], work: impl FnOnce(&Self) -> T) -> T {
        Self::over_raw(ITER_SOURCE, bytes.as_ptr().cast_mut(), bytes.len(), work)
    }

    /// Lends `work` an iterator that fills `bytes`.
    pub(crate) fn over_mut<T>(bytes: &mut [u8], work: impl FnOnce(&Self) -> T) -> T {
        Self::over_raw(ITER_DEST, bytes.as_mut_ptr(), bytes.len(), work)
    }

    fn over_raw<T>(direction: u32, base: *mut u8, len: usize, work: impl FnOnce(&Self) -> T) -> T {
        let segment = bindings::kvec {
            iov_base: base.cast(),
            iov_len: len,
        };
        let iter = Self(Opaque::zeroed());
        // SAFETY: The segment, and the memory that both callers borrow, outlive the iterator.
        unsafe { bindings::iov_iter_kvec(iter.raw(), direction, &segment, 1, len) };
        work(&iter)
    }

    /// The bytes that are left.
    #[inline]
    pub(crate) fn remaining(&self) -> usize {
        // SAFETY: The iterator is live.
        unsafe { bindings::tpfs_iov_iter_count(self.raw()) }
    }

    /// Goes back to where `remaining` bytes were left, which it has been since the call began.
    #[inline]
    pub(crate) fn rewind_to(&self, remaining: usize) {
        match remaining.saturating_sub(self.remaining()) {
            0 => {}
            // SAFETY: It has advanced by that much.
            excess => unsafe { bindings::iov_iter_revert(self.raw(), excess) },
        }
    }

    /// Faults the next `len` bytes in, as far as it can.
    pub(crate) fn fault_in(&self, len: usize) {
        // SAFETY: The iterator is live, and these do not advance it.
        unsafe {
            match (*self.raw()).data_source {
                true => bindings::fault_in_iov_iter_readable(self.raw(), len),
                false => bindings::fault_in_iov_iter_writeable(self.raw(), len),
            }
        };
    }

    /// Fills `to`, faulting as needed. Returns how far it got.
    pub(crate) fn read_faulting(&self, to: &mut [u8]) -> usize {
        // SAFETY: `to` is valid for its length.
        unsafe { bindings::_copy_from_iter(to.as_mut_ptr().cast(), to.len(), self.raw()) }
    }

    /// Takes `from`, faulting as needed. Returns how far it got.
    pub(crate) fn write_faulting(&self, from: &[u8]) -> usize {
        // SAFETY: `from` is valid for its length.
        unsafe { bindings::_copy_to_iter(from.as_ptr().cast(), from.len(), self.raw()) }
    }

    #[inline]
    pub(crate) fn read(&self, to: &mut [u8]) -> Result {
        let (start, len) = (to.as_mut_ptr().cast(), to.len());
        // SAFETY: `to` is valid for its length.
        all_of(len, unsafe {
            bindings::tpfs_copy_from_iter_nofault(start, len, self.raw(), false)
        })
    }

    #[inline]
    pub(crate) fn read_to_pm(&self, pm: &Pmem, offset: u64, len: usize) -> Result {
        let to = pm.address(offset, len).cast();
        // SAFETY: The range is PM, into which no reference points.
        all_of(len, unsafe {
            bindings::tpfs_copy_from_iter_nofault(to, len, self.raw(), true)
        })
    }

    #[inline]
    pub(crate) fn write(&self, from: &[u8]) -> Result {
        let (start, len) = (from.as_ptr().cast(), from.len());
        // SAFETY: `from` is valid for its length.
        all_of(len, unsafe {
            bindings::tpfs_copy_to_iter_nofault(start, len, self.raw(), false)
        })
    }

    /// Bad media looks like a fault here. A retry into kernel memory tells them apart.
    #[inline]
    pub(crate) fn write_from_pm(&self, pm: &Pmem, offset: u64, len: usize) -> Result {
        let from = pm.readable(offset, len)?.cast();
        // SAFETY: The range is PM.
        all_of(len, unsafe {
            bindings::tpfs_copy_to_iter_nofault(from, len, self.raw(), true)
        })
    }

    pub(crate) fn write_zeros(&self, len: usize) -> Result {
        // SAFETY: The iterator is live.
        all_of(len, unsafe {
            bindings::tpfs_iov_iter_zero_nofault(len, self.raw())
        })
    }
}
