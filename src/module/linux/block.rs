// SPDX-License-Identifier: GPL-2.0

//! Block devices.

use super::{
    bindings,
    errno::{check, check_pointer, Result},
    super_block::SuperBlock,
};
use core::ops::{Deref, Range};
use kernel::ffi::CStr;
use kernel::str::CStrExt as _;
use tpfs_engine::format::BLOCK_SIZE;

pub(super) const SECTORS_PER_BLOCK: u64 = BLOCK_SIZE / 512;

const MINOR_BITS: u32 = 20;

/// A device number, as the kernel holds it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct DeviceNumber(pub(super) bindings::dev_t);

impl DeviceNumber {
    pub(crate) fn new(major: u32, minor: u32) -> Option<Self> {
        let fits = major >> (u32::BITS - MINOR_BITS) == 0 && minor >> MINOR_BITS == 0;
        fits.then_some(Self((major << MINOR_BITS) | minor))
    }

    /// The device that `path` names.
    pub(crate) fn of_path(path: &CStr) -> Result<Self> {
        let mut number = 0;
        // SAFETY: `path` is a string, and `number` is ours to fill.
        check(unsafe { bindings::lookup_bdev(path.as_char_ptr(), &mut number) })?;
        Ok(Self(number))
    }

    pub(crate) fn major(self) -> u32 {
        self.0 >> MINOR_BITS
    }

    pub(crate) fn minor(self) -> u32 {
        self.0 & ((1 << MINOR_BITS) - 1)
    }
}

/// A device number in the form that an inode keeps on the media.
pub(crate) fn encode_device(number: bindings::dev_t) -> u32 {
    // SAFETY: It is only arithmetic.
    unsafe { bindings::tpfs_new_encode_dev(number) }
}

wrapper! {
    /// A block device that is open.
    BlockDevice(block_device)
}

impl BlockDevice {
    pub(crate) fn number(&self) -> DeviceNumber {
        DeviceNumber(get!(self, bd_dev))
    }

    pub(crate) fn blocks(&self) -> u64 {
        // SAFETY: The device is open.
        unsafe { bindings::tpfs_bdev_nr_bytes(self.raw()) / BLOCK_SIZE }
    }

    pub(crate) fn is_read_only(&self) -> bool {
        // SAFETY: The device is open.
        unsafe { bindings::tpfs_bdev_read_only(self.raw()) }
    }

    /// Whether it can write one of our blocks by itself.
    pub(crate) fn has_small_sectors(&self) -> bool {
        // SAFETY: The device is open.
        u64::from(unsafe { bindings::tpfs_bdev_logical_block_size(self.raw()) }) <= BLOCK_SIZE
    }

    pub(crate) fn can_discard(&self) -> bool {
        // SAFETY: The device is open.
        unsafe { bindings::tpfs_bdev_max_discard_sectors(self.raw()) > 0 }
    }

    pub(crate) fn flush(&self) -> Result {
        // SAFETY: The device is open.
        check(unsafe { bindings::blkdev_issue_flush(self.raw()) })
    }

    pub(crate) fn discard(&self, blocks: Range<u64>) -> Result {
        let [start, len] =
            [blocks.start, blocks.end - blocks.start].map(|it| it * SECTORS_PER_BLOCK);
        // SAFETY: The device is open, and checks the range itself.
        check(unsafe { bindings::blkdev_issue_discard(self.raw(), start, len, bindings::GFP_NOFS) })
    }

    /// Writes out and drops what programs have cached of the device, which our I/O bypasses.
    pub(crate) fn forget_cache(&self) {
        // SAFETY: The device is open.
        unsafe {
            bindings::sync_blockdev(self.raw());
            bindings::invalidate_bdev(self.raw());
        }
    }
}

/// A further device that a superblock holds exclusively, and hears about if it is removed.
///
/// # Invariants
///
/// `file` is open on `device`, on behalf of `sb`, whose private data owns this.
pub(crate) struct OpenDevice {
    file: *mut bindings::file,
    device: *mut bindings::block_device,
    sb: *mut bindings::super_block,
}

// SAFETY: A block device may be used and released by any thread.
unsafe impl Send for OpenDevice {}
// SAFETY: As above.
unsafe impl Sync for OpenDevice {}

impl OpenDevice {
    /// Opens a device that the caller may name.
    pub(crate) fn by_path(sb: &SuperBlock, path: &CStr) -> Result<Self> {
        // SAFETY: `path` is a string, and the superblock is live.
        Self::new(sb, unsafe {
            bindings::tpfs_bdev_open_by_path(path.as_char_ptr(), sb.raw())
        })
    }

    pub(crate) fn by_number(sb: &SuperBlock, number: DeviceNumber) -> Result<Self> {
        // SAFETY: The superblock is live.
        Self::new(sb, unsafe {
            bindings::tpfs_bdev_open_by_dev(number.0, sb.raw())
        })
    }

    /// Takes what opening a device for `sb` has returned.
    fn new(sb: &SuperBlock, opened: *mut bindings::file) -> Result<Self> {
        let (file, sb) = (check_pointer(opened)?, sb.raw());
        // SAFETY: The file has just been opened on a block device.
        let device = unsafe { bindings::file_bdev(file) };
        Ok(Self { file, device, sb })
    }
}

impl Deref for OpenDevice {
    type Target = BlockDevice;

    fn deref(&self) -> &BlockDevice {
        // SAFETY: By the invariant, the file keeps it open.
        unsafe { BlockDevice::from_raw(self.device) }
    }
}

impl Drop for OpenDevice {
    fn drop(&mut self) {
        // SAFETY: By the invariant; a superblock outlives its private data.
        unsafe { bindings::tpfs_bdev_release(self.file, self.sb) };
    }
}
