// SPDX-License-Identifier: GPL-2.0

//! How much of a map lies on each device, and how warm it is. Writers keep that exact.

use super::{leaf::made, Entry};
use crate::{
    atomic::{AtomicU32, AtomicU64, Relaxed},
    format::{Device, DeviceSet, MAX_DEVICES},
    seam::{Once, Runtime},
};

const GROUP_DEVICES: usize = 4;

/// The part of a file that lies on some devices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Share {
    pub(crate) blocks: u64,
    /// The mean [`Entry::warmth`] of the blocks, rounded down.
    pub(crate) average: u32,
    /// None of them is warmer. In a large map, the one that was so warm may have gone.
    pub(crate) newest: u32,
}

/// A sum over extents, or a change to one. It wraps.
#[derive(Clone, Copy, Default)]
struct Sum {
    extents: u32,
    blocks: u64,
    /// The warmth of each block less a base, which keeps the sum small.
    weight: u64,
    newest: u32,
}

impl Sum {
    #[inline]
    fn of(entry: &Entry, base: u32) -> Self {
        let above_base = u64::from(entry.warmth()).wrapping_sub(base.into());
        Self {
            extents: 1,
            blocks: entry.extent.len,
            weight: above_base.wrapping_mul(entry.extent.len),
            newest: entry.warmth(),
        }
    }

    #[inline]
    fn plus(self, other: Self) -> Self {
        Self {
            extents: self.extents.wrapping_add(other.extents),
            blocks: self.blocks.wrapping_add(other.blocks),
            weight: self.weight.wrapping_add(other.weight),
            newest: self.newest.max(other.newest),
        }
    }

    #[inline]
    fn negated(self) -> Self {
        Self {
            extents: self.extents.wrapping_neg(),
            blocks: self.blocks.wrapping_neg(),
            weight: self.weight.wrapping_neg(),
            newest: 0,
        }
    }

    fn share(self, base: u32) -> Option<Share> {
        let above_base = (self.weight as i64).checked_div_euclid(self.blocks as i64)?;
        let average = above_base.saturating_add(base.into());
        Some(Share {
            blocks: self.blocks,
            average: average.clamp(0, self.newest.into()) as u32,
            newest: self.newest,
        })
    }
}

impl Share {
    /// What `entries` add up to, if there are any.
    pub(super) fn of(mut entries: impl Iterator<Item = Entry>) -> Option<Self> {
        let first = entries.next()?;
        let base = first.warmth();
        let sums = entries.map(|entry| Sum::of(&entry, base));
        sums.fold(Sum::of(&first, base), Sum::plus).share(base)
    }
}

/// One device's [`Sum`].
#[derive(Default)]
struct Total {
    blocks: AtomicU64,
    weight: AtomicU64,
    extents: AtomicU32,
    newest: AtomicU32,
}

impl Total {
    fn load(&self) -> Sum {
        Sum {
            extents: self.extents.load(Relaxed),
            blocks: self.blocks.load(Relaxed),
            weight: self.weight.load(Relaxed),
            newest: self.newest.load(Relaxed),
        }
    }

    /// Stores only what changes, so that those who rewrite hot blocks share the line.
    #[inline]
    fn add(&self, change: Sum) {
        if change.newest > self.newest.load(Relaxed) {
            self.newest.fetch_max(change.newest, Relaxed);
        }
        if change.extents != 0 {
            self.extents.fetch_add(change.extents, Relaxed);
        }
        if change.blocks != 0 {
            self.blocks.fetch_add(change.blocks, Relaxed);
        }
        if change.weight != 0 {
            self.weight.fetch_add(change.weight, Relaxed);
        }
    }
}

/// A [`Total`] for each device that the map has used. They are exact while nobody is changing it.
pub(super) struct Totals<R: Runtime> {
    base: u32,
    groups: [R::Once<[Total; GROUP_DEVICES]>; MAX_DEVICES / GROUP_DEVICES],
}

impl<R: Runtime> Totals<R> {
    pub(super) fn of(entries: impl Iterator<Item = Entry>) -> Self {
        let mut entries = entries.peekable();
        let totals = Self {
            base: entries.peek().map_or(0, Entry::warmth),
            groups: Default::default(),
        };
        let mut tally = Tally::new(Some(&totals));
        entries.for_each(|entry| tally.add(&entry));
        tally.finish();
        totals
    }

    pub(super) fn extents(&self) -> u64 {
        let totals = self.groups.iter().filter_map(Once::get).flatten();
        totals.map(|it| u64::from(it.extents.load(Relaxed))).sum()
    }

    pub(super) fn share(&self, devices: DeviceSet) -> Option<Share> {
        let sum_on = |device: Device| {
            let group = self.groups[device.index() / GROUP_DEVICES].get()?;
            Some(group[device.index() % GROUP_DEVICES].load()).filter(|sum| sum.blocks > 0)
        };
        let sums = devices.iter().filter_map(sum_on);
        sums.fold(Sum::default(), Sum::plus).share(self.base)
    }
}

/// Nets the extents that one change to a leaf removes against those that it adds.
pub(super) struct Tally<'a, R: Runtime> {
    /// A map of one leaf has none.
    totals: Option<&'a Totals<R>>,
    /// The change to PM, and to the disk that came last.
    pm: Sum,
    disk: Option<(Device, Sum)>,
    /// The change to [`Entry::data_blocks`], which only summaries keep. It wraps.
    data_blocks: u64,
    has_changed: bool,
}

impl<'a, R: Runtime> Tally<'a, R> {
    #[inline]
    pub(super) fn new(totals: Option<&'a Totals<R>>) -> Self {
        Self {
            totals,
            pm: Sum::default(),
            disk: None,
            data_blocks: 0,
            has_changed: false,
        }
    }

    #[inline]
    pub(super) fn add(&mut self, entry: &Entry) {
        if let Some(totals) = self.totals {
            self.count(entry.extent.addr.device(), Sum::of(entry, totals.base));
            self.data_blocks = self.data_blocks.wrapping_add(entry.data_blocks());
        }
    }

    #[inline]
    pub(super) fn remove(&mut self, entry: &Entry) {
        if let Some(totals) = self.totals {
            let change = Sum::of(entry, totals.base).negated();
            self.count(entry.extent.addr.device(), change);
            self.data_blocks = self.data_blocks.wrapping_sub(entry.data_blocks());
        }
    }

    fn count(&mut self, device: Device, change: Sum) {
        match &mut self.disk {
            _ if device == Device::PM => self.pm = self.pm.plus(change),
            Some((last, sum)) if *last == device => *sum = sum.plus(change),
            disk => {
                if let Some((last, sum)) = disk.replace((device, change)) {
                    self.post(last, sum);
                }
            }
        }
    }

    #[inline]
    fn post(&mut self, device: Device, change: Sum) {
        let is_change = change.extents != 0 || change.blocks != 0 || change.weight != 0;
        self.has_changed |= is_change;
        if let Some(totals) = self.totals.filter(|_| is_change || change.newest > 0) {
            let group = &totals.groups[device.index() / GROUP_DEVICES];
            made(group, Default::default)[device.index() % GROUP_DEVICES].add(change);
        }
    }

    /// Adds the change to the totals, and says whether it came to anything. If not, the leaf has as
    /// much on each device as before and nothing colder, so its summary still holds.
    #[inline]
    pub(super) fn finish(mut self) -> bool {
        self.post(Device::PM, self.pm);
        if let Some((device, change)) = self.disk {
            self.post(device, change);
        }
        self.has_changed || self.data_blocks != 0
    }
}
