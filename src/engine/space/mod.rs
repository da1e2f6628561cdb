// SPDX-License-Identifier: GPL-2.0

//! Free blocks and free inodes. They live in DRAM; recovery rebuilds them.

mod bad;
mod device;
mod free;
mod inodes;
mod trim;
mod usage;

pub(crate) use free::Fit;
pub(crate) use inodes::InodePools;
pub use usage::{DeviceUsage, Usage};

use crate::{
    atomic::{Acquire, AtomicU32, AtomicU64, AtomicU8, AtomicUsize, Padded, Relaxed, Release},
    format::{Addr, Device, DeviceSet, Layout, Member, Run, Tier, DISK_DATA_START, MAX_DEVICES},
    seam::{Lock, LockClass, Once, Runtime},
    Error, Result,
};
use core::ops::{Range, RangeInclusive};
use device::Allocator;

/// How deep into PM's reserves an allocation may reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Priority {
    /// File data, which can go to a disk instead.
    Data,
    /// What can be nowhere but in PM: inodes, logs and mapped data.
    Metadata,
    /// Cutting part of a file away. That can lengthen its log for good, so it leaves some room.
    Trim,
    /// Work that frees space or keeps a promise: deletion, migration, cleaning and writeback.
    Critical,
}

/// What an allocation wants. It may get fewer blocks, and then asks again.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Request {
    pub(crate) blocks: u64,
    /// The address that would continue the caller's previous extent.
    pub(crate) goal: Option<Addr>,
    pub(crate) fit: Fit,
}

impl Request {
    pub(crate) const PAGE: Self = Self {
        blocks: 1,
        goal: None,
        fit: Fit::Page,
    };
}

/// About how much of a file goes to one disk of a tier before the next has its turn.
const STRIPE_BLOCKS: u64 = 4096;

/// Every tier that holds disks.
pub(crate) const ANY_DISK_TIER: RangeInclusive<Tier> = 1..=Tier::MAX;

/// The free blocks of every device.
pub(crate) struct Space<R: Runtime> {
    pm: Allocator<R>,
    disks: [R::Once<Allocator<R>>; MAX_DEVICES],
    tiers: [AtomicU8; MAX_DEVICES],
    /// The disks of the volume.
    members: AtomicU32,
    /// Those that take new data.
    open: AtomicU32,
    /// PM that is kept for [`Priority::Trim`] and [`Priority::Critical`], beside `promised`.
    critical_reserve: u64,
    /// PM that data leaves to metadata, when data has somewhere else to go.
    metadata_reserve: u64,
    /// PM set aside for log pages that cached writes and the removal of names will need.
    promised: Padded<AtomicU64>,
    /// Spreads new extents over the disks of a tier.
    rotor: Padded<AtomicUsize>,
    /// The bad blocks of PM that allocations have met.
    set_aside: R::Mutex<R::Vec<Run>>,
}

impl<R: Runtime> Space<R> {
    /// The space of a volume with no disks and no free blocks.
    pub(crate) fn new(layout: &Layout) -> Result<Self> {
        let pm = Allocator::new()?;
        pm.reset(layout.data.clone());
        let blocks = layout.data.end - layout.data.start;
        Ok(Self {
            pm,
            disks: Default::default(),
            tiers: Default::default(),
            members: AtomicU32::new(0),
            open: AtomicU32::new(0),
            critical_reserve: (blocks / 64).clamp(24, 16384),
            metadata_reserve: blocks / 32,
            promised: Padded::default(),
            rotor: Padded::default(),
            set_aside: Lock::new(Default::default(), LockClass::Innermost),
        })
    }

    /// Takes in a disk, with none of its blocks free.
    pub(crate) fn add_disk(&self, device: Device, member: &Member) -> Result {
        let slot = &self.disks[device.index()];
        let allocator = slot
            .get()
            .map_or_else(|| slot.try_set(Allocator::new()?), Ok)?;
        allocator.reset(DISK_DATA_START..member.blocks);
        self.tiers[device.index()].store(member.tier, Relaxed);
        self.members.fetch_or(1 << device.index(), Release);
        self.set_open(device, !member.evacuating);
        Ok(())
    }

    /// Forgets a disk, if all its blocks are free.
    pub(crate) fn remove_disk(&self, device: Device) -> Result {
        let allocator = self.allocator(device).ok_or(Error::Invalid)?;
        // Taking every block shuts out an allocation that saw the disk while it was still open.
        if allocator.free() < self.capacity(device) {
            return Err(Error::Busy);
        }
        let blocks = allocator.blocks();
        let mut next = blocks.start;
        while let Some(taken) = allocator.take_at(next, blocks.end - next) {
            next = taken.end;
        }
        if next < blocks.end {
            allocator.give(blocks.start..next);
            return Err(Error::Busy);
        }
        self.members.fetch_and(!(1 << device.index()), Release);
        Ok(())
    }

    /// Says whether a disk takes new data.
    pub(crate) fn set_open(&self, device: Device, open: bool) {
        if open {
            self.open.fetch_or(1 << device.index(), Release);
        } else {
            self.open.fetch_and(!(1 << device.index()), Release);
        }
    }

    #[inline]
    pub(crate) fn disks(&self) -> DeviceSet {
        DeviceSet(self.members.load(Acquire))
    }

    /// PM, and then the disks.
    pub(crate) fn devices(&self) -> impl Iterator<Item = Device> {
        core::iter::once(Device::PM).chain(self.disks().iter())
    }

    #[inline]
    pub(crate) fn open_disks(&self) -> DeviceSet {
        DeviceSet(self.open.load(Acquire))
    }

    #[inline]
    pub(crate) fn has_open_disks(&self) -> bool {
        self.open_disks() != DeviceSet::default()
    }

    #[inline]
    pub(crate) fn tier(&self, device: Device) -> Tier {
        self.tiers[device.index()].load(Relaxed)
    }

    #[inline]
    fn allocator(&self, device: Device) -> Option<&Allocator<R>> {
        if device == Device::PM {
            return Some(&self.pm);
        }
        self.disks[device.index()]
            .get()
            .filter(|_| self.disks().contains(device))
    }

    /// The blocks of `device` that can be allocated.
    pub(crate) fn bounds(&self, device: Device) -> Range<u64> {
        self.allocator(device).map_or(0..0, Allocator::blocks)
    }

    /// Whether `run` lies within what can be allocated.
    pub(crate) fn contains(&self, run: Run) -> bool {
        let (bounds, first) = (self.bounds(run.addr.device()), run.addr.block());
        bounds.contains(&first) && run.len <= bounds.end - first
    }

    pub(crate) fn capacity(&self, device: Device) -> u64 {
        let bounds = self.bounds(device);
        bounds.end - bounds.start
    }

    pub(crate) fn free(&self, device: Device) -> u64 {
        self.allocator(device).map_or(0, Allocator::free)
    }

    /// The free blocks of the open disks in `tiers`.
    pub(crate) fn free_in(&self, tiers: &RangeInclusive<Tier>) -> u64 {
        self.open_in(tiers).map(|device| self.free(device)).sum()
    }

    pub(crate) fn open_in<'a>(
        &'a self,
        tiers: &'a RangeInclusive<Tier>,
    ) -> impl Iterator<Item = Device> + Clone + 'a {
        self.open_disks()
            .iter()
            .filter(|&device| tiers.contains(&self.tier(device)))
    }

    /// A little under the free blocks of PM. Cheap enough for every write.
    #[inline]
    pub(crate) fn pm_free_estimate(&self) -> u64 {
        self.pm.free_estimate()
    }

    /// The PM that an allocation with this priority must leave free.
    #[inline]
    pub(crate) fn pm_reserve(&self, priority: Priority) -> u64 {
        let critical = || self.critical_reserve + self.promised.load(Relaxed);
        match priority {
            Priority::Data if self.has_open_disks() => critical() + self.metadata_reserve,
            Priority::Data | Priority::Metadata => critical(),
            Priority::Trim => critical().saturating_sub(self.critical_reserve / 2),
            Priority::Critical => 0,
        }
    }

    #[inline]
    pub(crate) fn check_pm_room(&self, blocks: u64, priority: Priority) -> Result {
        let needed = self.pm_reserve(priority) + blocks;
        if self.pm.free_estimate() >= needed || self.pm.free() >= needed {
            Ok(())
        } else {
            Err(Error::PmFull)
        }
    }

    /// Allocates PM, if there is room for the whole request.
    fn allocate_pm(&self, request: Request, priority: Priority) -> Result<Run> {
        self.check_pm_room(request.blocks, priority)?;
        let goal = request.goal.filter(|goal| goal.is_pm());
        goal.and_then(|goal| self.pm.take_at(goal.block(), request.blocks))
            .or_else(|| self.pm.take(request.blocks, request.fit))
            .map(|blocks| run_on(Device::PM, blocks))
            .ok_or(Error::PmFull)
    }

    /// Allocates on the fastest of `tiers` that has room.
    pub(crate) fn allocate_disk(
        &self,
        request: Request,
        tiers: RangeInclusive<Tier>,
    ) -> Result<Run> {
        let Request { blocks, goal, fit } = request;
        loop {
            let roomy = self.open_in(&tiers).filter(|&device| self.free(device) > 0);
            let tier = roomy
                .clone()
                .map(|device| self.tier(device))
                .min()
                .ok_or(Error::NoSpace)?;
            let pooled = roomy.filter(|&device| self.tier(device) == tier);

            // A long stream moves on after each stripe, to keep all of a tier's disks busy.
            let ends_stripe = |goal: &Addr| {
                goal.block() % STRIPE_BLOCKS + blocks > STRIPE_BLOCKS
                    || goal.block() % STRIPE_BLOCKS == 0
            };
            let goal = goal
                .filter(|goal| pooled.clone().any(|device| device == goal.device()))
                .filter(|goal| pooled.clone().count() == 1 || !ends_stripe(goal));
            let continued = goal.and_then(|goal| {
                let taken = self
                    .allocator(goal.device())?
                    .take_at(goal.block(), blocks)?;
                Some(run_on(goal.device(), taken))
            });
            let run = continued.or_else(|| {
                let turn = self
                    .rotor
                    .fetch_add(1, Relaxed)
                    .checked_rem(pooled.clone().count())?;
                let device = pooled.clone().nth(turn)?;
                Some(run_on(device, self.allocator(device)?.take(blocks, fit)?))
            });
            // Nothing means that another CPU emptied the disk first.
            if let Some(run) = run {
                return Ok(run);
            }
        }
    }

    /// Frees `run`. Fails if it is not all allocated, which only damage can cause.
    #[inline]
    pub(crate) fn release(&self, run: Run) -> bool {
        self.allocator(run.addr.device())
            .is_some_and(|allocator| allocator.give(blocks_of(run)))
    }

    /// Allocates exactly `run`. Fails if it is not all free.
    pub(crate) fn claim(&self, run: Run) -> bool {
        self.allocator(run.addr.device())
            .is_some_and(|allocator| allocator.claim(blocks_of(run)))
    }

    /// Makes every block of `device` free.
    pub(crate) fn fill(&self, device: Device) {
        if let Some(allocator) = self.allocator(device) {
            allocator.reset(allocator.blocks());
            allocator.give(allocator.blocks());
        }
    }

    pub(crate) fn for_each_free(
        &self,
        device: Device,
        mut visit: impl FnMut(Run) -> Result,
    ) -> Result {
        let Some(allocator) = self.allocator(device) else {
            return Ok(());
        };
        allocator.for_each_free(|blocks| visit(run_on(device, blocks)))
    }

    pub(crate) fn promised(&self) -> u64 {
        self.promised.load(Relaxed)
    }

    /// Changes the PM set aside for one user from `old` blocks to `new`.
    #[inline]
    pub(crate) fn repromise(&self, old: u64, new: u64) {
        if old != new {
            let adjust = |total: u64| Some(total.saturating_add(new).saturating_sub(old));
            let _ = self.promised.fetch_update(Relaxed, Relaxed, adjust);
        }
    }
}

#[inline]
fn run_on(device: Device, blocks: Range<u64>) -> Run {
    Run {
        addr: Addr::new(device, blocks.start),
        len: blocks.end - blocks.start,
    }
}

#[inline]
fn blocks_of(run: Run) -> Range<u64> {
    run.addr.block()..run.addr.block().saturating_add(run.len)
}
