// SPDX-License-Identifier: GPL-2.0

//! Block devices.

use crate::{
    background::Foreground,
    bindings,
    error::{check, check_pointer},
    fs::weak::Anchor,
    rundown::Rundown,
    BLOCK_SIZE,
};
use core::ops::{Deref, Range};
use kernel::{prelude::*, sync::Arc};

const SECTORS_PER_BLOCK: u64 = BLOCK_SIZE / 512;

const MINOR_BITS: u32 = 20;

/// A device number, as the kernel holds it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct DeviceNumber(pub(crate) bindings::dev_t);

impl DeviceNumber {
    /// Gives nothing if a part is too large.
    pub fn new(major: u32, minor: u32) -> Option<Self> {
        let fits = major >> (u32::BITS - MINOR_BITS) == 0 && minor >> MINOR_BITS == 0;
        fits.then_some(Self((major << MINOR_BITS) | minor))
    }

    /// The device that `path` names.
    pub fn of_path(path: &CStr) -> Result<Self> {
        let mut number = 0;
        // SAFETY: `path` is a string, and `number` is ours to fill.
        check(unsafe { bindings::lookup_bdev(path.as_char_ptr(), &mut number) })?;
        Ok(Self(number))
    }

    /// The part that names the driver.
    pub fn major(self) -> u32 {
        self.0 >> MINOR_BITS
    }

    /// The part that names one of the driver's devices.
    pub fn minor(self) -> u32 {
        self.0 & ((1 << MINOR_BITS) - 1)
    }

    /// The `dev_t`.
    #[inline]
    pub fn as_raw(self) -> u32 {
        self.0
    }

    /// The 32 bits that file systems keep on their media.
    pub fn encode(self) -> u32 {
        // SAFETY: It is only arithmetic.
        unsafe { bindings::shim_new_encode_dev(self.0) }
    }

    /// The reverse of [`DeviceNumber::encode`].
    pub fn decode(encoded: u32) -> Self {
        // SAFETY: It is only arithmetic.
        Self(unsafe { bindings::shim_new_decode_dev(encoded) })
    }
}

pub(crate) fn sector_of(block: u64) -> u64 {
    block.saturating_mul(SECTORS_PER_BLOCK)
}

wrapper! {
    /// A block device that is open.
    BlockDevice(block_device)
}

impl BlockDevice {
    /// Its number.
    pub fn number(&self) -> DeviceNumber {
        DeviceNumber(get!(self, bd_dev))
    }

    /// Its size.
    pub fn blocks(&self) -> u64 {
        // SAFETY: The device is open.
        unsafe { bindings::shim_bdev_nr_bytes(self.raw()) / BLOCK_SIZE }
    }

    /// Whether it refuses writes.
    pub fn is_read_only(&self) -> bool {
        // SAFETY: The device is open.
        unsafe { bindings::shim_bdev_read_only(self.raw()) }
    }

    /// The least that it can write.
    pub fn sector_bytes(&self) -> u64 {
        // SAFETY: The device is open.
        unsafe { bindings::shim_bdev_logical_block_size(self.raw()) }.into()
    }

    /// The bits that must be clear in the offset, the address and the length of I/O.
    #[inline]
    pub fn alignment_mask(&self) -> u32 {
        // SAFETY: The device is open.
        unsafe { bindings::shim_bdev_alignment_mask(self.raw()) }
    }

    /// Whether it has zones that must be written in sequence.
    pub fn is_zoned(&self) -> bool {
        // SAFETY: The device is open.
        unsafe { bindings::shim_bdev_is_zoned(self.raw()) }
    }

    /// Whether memory must not change while it is written to the device.
    pub fn needs_stable_writes(&self) -> bool {
        // SAFETY: The device is open.
        unsafe { bindings::shim_bdev_stable_writes(self.raw()) }
    }

    /// How many blocks its administrator has it read ahead.
    pub fn readahead_blocks(&self) -> u32 {
        // SAFETY: An open device holds its disk, and that its `backing_dev_info`.
        unsafe { (&raw const (*(*(*self.raw()).bd_disk).bdi).ra_pages).read_volatile() as u32 }
    }

    /// Whether [`BlockDevice::discard`] works.
    pub fn can_discard(&self) -> bool {
        // SAFETY: The device is open.
        unsafe { bindings::shim_bdev_max_discard_sectors(self.raw()) > 0 }
    }

    /// Whether it takes writes that must reach the media. PM does if its DIMMs have flush hints.
    #[inline]
    pub fn has_fua(&self) -> bool {
        // SAFETY: The device is open.
        unsafe { bindings::shim_bdev_fua(self.raw()) }
    }

    /// Makes the writes that have ended durable.
    pub fn flush(&self) -> Result {
        // SAFETY: The device is open.
        check(unsafe { bindings::blkdev_issue_flush(self.raw()) })
    }

    /// Tells it that `blocks` hold nothing of value.
    pub fn discard(&self, blocks: Range<u64>) -> Result {
        let [start, len] = [blocks.start, blocks.end.saturating_sub(blocks.start)].map(sector_of);
        // SAFETY: The device is open, and checks the range itself.
        check(unsafe { bindings::blkdev_issue_discard(self.raw(), start, len, bindings::GFP_NOFS) })
    }

    /// Writes out and drops what programs have cached of the device, which bios bypass.
    pub fn forget_cache(&self) {
        // SAFETY: The device is open.
        unsafe {
            bindings::sync_blockdev(self.raw());
            bindings::invalidate_bdev(self.raw());
        }
    }
}

/// A further device that a superblock holds exclusively, and hears about if it is removed.
///
/// Dropping it waits for its I/O, and an unmount waits for it to be dropped.
///
/// # Invariants
///
/// `file` is open on `device`, on behalf of `holder`'s superblock, and counts among its devices.
pub struct OpenDevice {
    file: *mut bindings::file,
    device: *mut bindings::block_device,
    holder: Arc<Anchor>,
    in_flight: Rundown,
    foreground: Foreground,
}

// SAFETY: A block device may be used and released by any thread.
unsafe impl Send for OpenDevice {}
// SAFETY: As above.
unsafe impl Sync for OpenDevice {}

impl OpenDevice {
    /// Takes the result of opening a device.
    ///
    /// # Safety
    ///
    /// `opened` must be an error, or a block device's file that was opened for `holder`'s
    /// superblock. That must still be in use, so that its devices are not yet waited for.
    pub(crate) unsafe fn adopt(
        opened: *mut bindings::file,
        holder: Arc<Anchor>,
    ) -> Result<Arc<Self>> {
        let file = check_pointer(opened)?;
        holder.devices.enter();
        let device = Self {
            file,
            // SAFETY: As the caller promises.
            device: unsafe { bindings::file_bdev(file) },
            holder,
            in_flight: Rundown::new(),
            foreground: Foreground::default(),
        };
        Ok(Arc::new(device, GFP_KERNEL)?)
    }

    /// What programs have asked of it.
    pub fn foreground(&self) -> &Foreground {
        &self.foreground
    }

    pub(crate) fn in_flight(&self) -> &Rundown {
        &self.in_flight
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
        self.in_flight.close();
        // SAFETY: By the invariant the file is ours, and the superblock is not freed until this
        // has left its count.
        unsafe {
            bindings::shim_bdev_release(self.file, self.holder.sb);
            Rundown::leave(&self.holder.devices);
        }
    }
}
