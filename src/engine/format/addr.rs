// SPDX-License-Identifier: GPL-2.0

//! Devices and the addresses of their blocks.

use super::BLOCK_SIZE;
use core::fmt;

/// The most devices in a volume, PM included.
pub const MAX_DEVICES: usize = 32;

/// The most tiers in a volume, PM included.
pub const MAX_TIERS: usize = 8;

const BLOCK_BITS: u32 = 40;

/// The most blocks that a disk contributes: just under 4 PiB.
pub const MAX_DEVICE_BLOCKS: u64 = (1 << BLOCK_BITS) - 1;

/// A speed class. Tier 0 is PM, and higher numbers are slower.
pub type Tier = u8;

/// An index into the device table, below [`MAX_DEVICES`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Device(u8);

impl Device {
    /// The persistent memory.
    pub const PM: Self = Self(0);

    /// The device with this index, if there can be one.
    pub fn new(index: usize) -> Option<Self> {
        (index < MAX_DEVICES).then_some(Self(index as u8))
    }

    /// Every possible device.
    pub fn all() -> impl Iterator<Item = Self> + Clone {
        (0..MAX_DEVICES as u8).map(Self)
    }

    /// The index in the device table.
    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

/// A set of devices.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DeviceSet(pub u32);

impl DeviceSet {
    /// The set of one device.
    pub const fn of(device: Device) -> Self {
        Self(1 << device.0)
    }

    /// Adds a device.
    pub fn insert(&mut self, device: Device) {
        self.0 |= 1 << device.0;
    }

    /// Takes a device out.
    pub fn remove(&mut self, device: Device) {
        self.0 &= !(1 << device.0);
    }

    /// Whether the set holds `device`.
    pub fn contains(self, device: Device) -> bool {
        self.0 & (1 << device.0) != 0
    }

    /// The devices in the set, in order.
    pub fn iter(self) -> impl Iterator<Item = Device> + Clone {
        let mut rest = self.0;
        core::iter::from_fn(move || {
            let next = Device::new(rest.trailing_zeros() as usize)?;
            rest &= rest - 1;
            Some(next)
        })
    }
}

/// A block on a device. The address of a PM block equals its number.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Addr(u64);

impl Addr {
    /// How many low bits an address uses.
    pub const BITS: u32 = BLOCK_BITS + MAX_DEVICES.ilog2();

    /// The address of `block` on `device`.
    #[inline]
    pub const fn new(device: Device, block: u64) -> Self {
        Self(((device.0 as u64) << BLOCK_BITS) | block)
    }

    /// The address of a PM block.
    #[inline]
    pub const fn pm(block: u64) -> Self {
        Self(block)
    }

    /// The address in the low [`Addr::BITS`] of `bits`.
    #[inline]
    pub const fn from_bits(bits: u64) -> Self {
        Self(bits & ((1 << Self::BITS) - 1))
    }

    /// The address as a number.
    #[inline]
    pub const fn bits(self) -> u64 {
        self.0
    }

    /// The device.
    #[inline]
    pub const fn device(self) -> Device {
        Device((self.0 >> BLOCK_BITS) as u8)
    }

    /// The block's number on its device.
    #[inline]
    pub const fn block(self) -> u64 {
        self.0 & MAX_DEVICE_BLOCKS
    }

    /// The block's byte offset on its device.
    #[inline]
    pub const fn offset(self) -> u64 {
        self.block() * BLOCK_SIZE
    }

    /// Whether the block is in PM.
    #[inline]
    pub const fn is_pm(self) -> bool {
        self.0 >> BLOCK_BITS == 0
    }

    /// The address `blocks` further on.
    #[inline]
    pub const fn plus(self, blocks: u64) -> Self {
        Self(self.0 + blocks)
    }
}

impl fmt::Debug for Addr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.device().0, self.block())
    }
}

/// Consecutive blocks on one device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    /// The first block.
    pub addr: Addr,
    /// How many blocks.
    pub len: u64,
}

impl Run {
    /// Its blocks on its device.
    #[inline]
    pub fn blocks(self) -> core::ops::Range<u64> {
        self.addr.block()..self.addr.block().saturating_add(self.len)
    }

    /// One block of PM.
    #[inline]
    pub const fn pm_block(block: u64) -> Self {
        Self {
            addr: Addr::pm(block),
            len: 1,
        }
    }

    /// The address after the last block.
    #[inline]
    pub const fn end(self) -> Addr {
        self.addr.plus(self.len)
    }

    /// Whether the two have a block in common.
    pub fn overlaps(self, other: Self) -> bool {
        self.addr < other.end() && other.addr < self.end()
    }

    /// The run without its first `blocks`.
    #[inline]
    pub const fn skip(self, blocks: u64) -> Self {
        Self {
            addr: self.addr.plus(blocks),
            len: self.len - blocks,
        }
    }
}
