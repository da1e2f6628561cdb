// SPDX-License-Identifier: GPL-2.0

//! Persistent memory, mapped through DAX.

use crate::{bindings, block::BlockDevice, BLOCK_SIZE};
use core::{ops::Range, ptr};
use kernel::{
    error::{
        code::{EINVAL, EIO},
        Result,
    },
    ffi::c_int,
};

const WORD: usize = size_of::<u64>();

static ZEROS: [u8; 512] = [0; 512];

/// Why a device cannot serve as PM.
#[derive(Clone, Copy)]
pub enum Unfit {
    /// It cannot be mapped.
    NoDax,
    /// Its stores are durable only after a request to the device.
    NeedsFlush,
    /// It is mapped in several pieces.
    NotLinear,
}

/// Consecutive blocks that the driver has located.
struct Piece {
    address: *mut u8,
    pfn: usize,
    blocks: u64,
}

/// A whole DAX device in the kernel's address space, addressed by byte offset.
///
/// Stores bypass the CPU's caches, and are durable after [`Pmem::fence`]. As with a slice, a range
/// out of bounds is a bug, and stops the task.
///
/// # Invariants
///
/// `base` maps `len` bytes, and `bad_blocks` is null or live, for as long as `pagemap` is held: unbinding
/// the driver waits for that. No reference ever points into the mapping.
pub struct Pmem {
    base: *mut u8,
    len: u64,
    bad_blocks: *const c_int,
    dax: *mut bindings::dax_device,
    /// Where the partition starts in `dax`.
    start: u64,
    pagemap: *mut bindings::dev_pagemap,
}

// SAFETY: The mapping is the same for all threads, and is only copied to and from.
unsafe impl Send for Pmem {}
// SAFETY: As above.
unsafe impl Sync for Pmem {}

impl Pmem {
    /// Maps a device.
    pub fn map(device: &BlockDevice) -> Result<Self, Unfit> {
        let mut start = 0;
        // SAFETY: The device is open. With no holder, media errors get the generic handling.
        let dax = unsafe {
            bindings::fs_dax_get_by_bdev(device.raw(), &mut start, ptr::null_mut(), ptr::null())
        };
        if dax.is_null() {
            return Err(Unfit::NoDax);
        }
        // SAFETY: The device is open.
        let bad_blocks = unsafe { bindings::shim_bdev_bad_block_count(device.raw()) };
        // INVARIANT: It maps nothing yet.
        let mut pmem = Self {
            base: ptr::null_mut(),
            len: 0,
            bad_blocks,
            dax,
            start,
            pagemap: ptr::null_mut(),
        };
        // SAFETY: `dax` is held.
        if !unsafe { bindings::dax_synchronous(dax) } {
            return Err(Unfit::NeedsFlush);
        }

        let (base, pfn) = pmem.locate(device.blocks()).ok_or(Unfit::NotLinear)?;
        // SAFETY: Any page number may be looked up.
        pmem.pagemap = unsafe { bindings::get_dev_pagemap(pfn) };
        if pmem.pagemap.is_null() {
            return Err(Unfit::NoDax);
        }
        (pmem.base, pmem.len) = (base, device.blocks() * BLOCK_SIZE);
        Ok(pmem)
    }

    /// The address and the page number of the first of `blocks`, if they are one range of memory.
    fn locate(&self, blocks: u64) -> Option<(*mut u8, usize)> {
        // A bad block makes any range that holds it fail, so ask for single blocks: one every
        // 2 MiB, which also exposes a device that is mapped in several pieces.
        let samples = (0..blocks).step_by(512).chain(blocks.checked_sub(1));
        let mut bases = samples.filter_map(|block| {
            let Piece { address, pfn, .. } = self.access(block, 1)?;
            Some((
                address.wrapping_sub((block * BLOCK_SIZE) as usize),
                pfn.wrapping_sub(block as usize),
            ))
        });
        let first = bases.next()?;
        bases.all(|other| other == first).then_some(first)
    }

    /// Whether it is made of other devices, as by device-mapper. Only such DAX devices keep no
    /// list of bad blocks of their own.
    #[inline]
    pub fn is_stacked(&self) -> bool {
        self.bad_blocks.is_null()
    }

    /// Whether the device now leads to other memory than is mapped here.
    pub fn has_moved(&self) -> bool {
        self.is_stacked()
            && self
                .locate(self.blocks())
                .is_none_or(|it| it.0 != self.base)
    }

    /// The first piece of `count` blocks from `block`, unless it holds a bad one.
    fn access(&self, block: u64, count: u64) -> Option<Piece> {
        let (page, mut address, mut pfn) = (self.start / BLOCK_SIZE + block, ptr::null_mut(), 0);
        let mode = bindings::dax_access_mode_DAX_ACCESS;
        // SAFETY: `dax` is held, and the call is made under the lock that it requires.
        let mapped = unsafe {
            let lock = bindings::dax_read_lock();
            let mapped = bindings::dax_direct_access(
                self.dax,
                page as usize,
                count as isize,
                mode,
                &mut address,
                &mut pfn,
            );
            bindings::dax_read_unlock(lock);
            mapped
        };
        (mapped > 0).then_some(Piece {
            address: address.cast(),
            pfn,
            blocks: mapped as u64,
        })
    }

    /// The address of `len` bytes at `offset`.
    #[inline]
    pub(crate) fn address(&self, offset: u64, len: usize) -> *mut u8 {
        assert!(offset <= self.len && len as u64 <= self.len - offset);
        self.base.wrapping_add(offset as usize)
    }

    /// Like [`Pmem::address`], but fails for a range that the driver knows to be bad.
    #[inline]
    pub(crate) fn readable(&self, offset: u64, len: usize) -> Result<*const u8> {
        if len > 0 && self.is_bad(offset / BLOCK_SIZE..(offset + len as u64).div_ceil(BLOCK_SIZE)) {
            return Err(EIO);
        }
        Ok(self.address(offset, len))
    }

    /// Like [`Pmem::readable`], but finds bad media that the driver does not know of too. A device
    /// or a driver that met it would not survive as our own loads do.
    pub(crate) fn proven_readable(&self, offset: u64, len: usize) -> Result<*const u8> {
        let memory = self.readable(offset, len)?;
        // SAFETY: The range is valid, and is only read.
        whole(unsafe { bindings::shim_touch_lines_mc(memory.cast(), len) })?;
        Ok(memory)
    }

    /// The DAX device, and the offset of `block` in it.
    pub(crate) fn dax_location(&self, block: u64) -> (*mut bindings::dax_device, u64) {
        (self.dax, self.start + block * BLOCK_SIZE)
    }

    /// Its size.
    pub fn blocks(&self) -> u64 {
        self.len / BLOCK_SIZE
    }

    /// Whether the driver lists any of `blocks` as bad.
    #[inline]
    pub fn is_bad(&self, blocks: Range<u64>) -> bool {
        // SAFETY: By the invariant, it is live if it is not null.
        let may_be = self.is_stacked() || unsafe { self.bad_blocks.read_volatile() } != 0;
        may_be && self.ask_if_bad(blocks)
    }

    fn ask_if_bad(&self, mut blocks: Range<u64>) -> bool {
        while !blocks.is_empty() {
            match self.access(blocks.start, blocks.end - blocks.start) {
                Some(piece) => blocks.start += piece.blocks,
                None => return true,
            }
        }
        false
    }

    /// Copies out of it. Bad media gives `EIO`.
    #[inline]
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result {
        // SAFETY: A slice is valid for its length, and none lies in PM.
        unsafe { self.read_raw(offset, buffer) }
    }

    /// # Safety
    ///
    /// `buffer` must be valid for writing, and not be PM.
    #[inline]
    pub(crate) unsafe fn read_raw(&self, offset: u64, buffer: *mut [u8]) -> Result {
        let len = u32::try_from(buffer.len()).map_err(|_| EINVAL)?;
        let from = self.readable(offset, buffer.len())?;
        // SAFETY: Both ranges are valid, and `buffer` is not PM. It returns the bytes not copied.
        let left = unsafe { bindings::copy_mc_to_kernel(buffer.cast(), from.cast(), len) };
        whole(left == 0)
    }

    /// Stores `bytes`.
    #[inline]
    pub fn write(&self, offset: u64, bytes: &[u8]) {
        let to = self.address(offset, bytes.len());
        // SAFETY: Both ranges are valid, and no reference ever points into PM.
        unsafe { bindings::__memcpy_flushcache(to.cast(), bytes.as_ptr().cast(), bytes.len()) };
    }

    /// Stores a little-endian word: all or nothing, if it is aligned.
    #[inline]
    pub fn write_word(&self, offset: u64, word: u64) {
        // SAFETY: The range is valid, and no reference ever points into PM.
        unsafe {
            bindings::shim_store_word_flushcache(self.address(offset, 8).cast(), word.to_le())
        };
    }

    /// Stores zeros.
    pub fn zero(&self, offset: u64, len: usize) {
        for done in (0..len).step_by(ZEROS.len()) {
            self.write(offset + done as u64, &ZEROS[..ZEROS.len().min(len - done)]);
        }
    }

    /// Copies within it. Ranges that overlap give `EINVAL`, and bad media gives `EIO`.
    pub fn copy(&self, from: u64, to: u64, len: usize) -> Result {
        if from.abs_diff(to) < len as u64 {
            return Err(EINVAL);
        }
        let head = len.min(to.wrapping_neg() as usize % WORD);
        let tail = len - (len - head) % WORD;
        for edge in [0..head, tail..len].into_iter().filter(|it| !it.is_empty()) {
            let bytes = &mut [0; WORD][..edge.len()];
            self.read(from + edge.start as u64, bytes)?;
            self.write(to + edge.start as u64, bytes);
        }
        let from = self.readable(from + head as u64, tail - head)?;
        let to = self.address(to + head as u64, tail - head);
        // SAFETY: Both ranges are valid, and no reference ever points into PM.
        let is_whole = unsafe {
            bindings::shim_copy_words_mc_flushcache(to.cast(), from.cast(), (tail - head) / WORD)
        };
        whole(is_whole)
    }

    /// Waits until this thread's stores are durable.
    #[inline]
    pub fn fence(&self) {
        // SAFETY: It is only a barrier.
        unsafe { bindings::shim_pmem_wmb() };
    }
}

/// A copy that stops short has met bad media.
#[inline]
fn whole(is_whole: bool) -> Result {
    if is_whole {
        Ok(())
    } else {
        Err(EIO)
    }
}

impl Drop for Pmem {
    fn drop(&mut self) {
        // SAFETY: Each is null or held, and both functions accept null.
        unsafe {
            bindings::shim_put_dev_pagemap(self.pagemap);
            bindings::fs_put_dax(self.dax, ptr::null_mut());
        }
    }
}
