// SPDX-License-Identifier: GPL-2.0

//! Which blocks are free. That lives in DRAM, and recovery rebuilds it.
//!
//! Anyone may ask how much there is. Only the store takes and gives.

mod disk;
mod free;
mod placer;
mod pm;
mod reserves;
mod runs;
mod whole;

pub use free::Fit;
pub(super) use free::FreeSet;
pub use reserves::Priority;
pub(crate) use runs::LONG_RUN_BLOCKS;

use crate::{
    atomic::{Acquire, AtomicU32, AtomicU64, AtomicU8, AtomicUsize, Padded, Relaxed, Release},
    format::{Addr, Device, DeviceSet, Layout, Member, Run, Tier, DISK_DATA_START, MAX_DEVICES},
    seam::{Lock, LockClass, Once, Runtime},
    Error, Result,
};
use core::ops::{Range, RangeInclusive};
use disk::DiskAllocator;
use placer::{Stream, Want};
use pm::PmAllocator;
use reserves::Reserves;

/// What an allocation wants. It may get fewer blocks, and then asks again.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    /// The most that it can use.
    pub blocks: u64,
    /// The address that would continue the caller's previous extent.
    pub goal: Option<Addr>,
    /// Which free blocks suit it otherwise.
    pub fit: Fit,
}

impl Request {
    /// One block of metadata.
    pub const PAGE: Self = Self {
        blocks: 1,
        goal: None,
        fit: Fit::Page,
    };

    /// Blocks that continue nothing.
    pub const fn new(blocks: u64, fit: Fit) -> Self {
        Self {
            blocks,
            goal: None,
            fit,
        }
    }
}

/// About how much of a file goes to one disk of a tier before the next has its turn.
const STRIPE_BLOCKS: u64 = 4096;

/// Every tier that holds disks.
pub const ANY_DISK_TIER: RangeInclusive<Tier> = 1..=Tier::MAX;

/// What the allocators of PM and of a disk both do.
trait Blocks {
    /// Starts to manage `blocks`, with none of them free. Nothing else may be using the allocator.
    fn reset(&self, blocks: Range<u64>);

    /// The blocks that it manages.
    fn bounds(&self) -> Range<u64>;

    fn free(&self) -> u64;

    /// Takes up to `want` consecutive blocks from `start` on, if that block is free.
    fn take_at(&self, start: u64, want: u64) -> Option<Range<u64>>;

    /// Frees `blocks`. If one is out of range or already free, says so, and leaves some taken.
    fn give(&self, blocks: Range<u64>) -> bool;

    fn for_each_free(&self, visit: &mut dyn FnMut(Range<u64>) -> Result) -> Result;

    /// Takes exactly `blocks`. If one is not free, says so, having taken those before it.
    fn claim(&self, mut blocks: Range<u64>) -> bool {
        while !blocks.is_empty() {
            match self.take_at(blocks.start, blocks.end - blocks.start) {
                Some(taken) => blocks.start = taken.end,
                None => return false,
            }
        }
        true
    }
}

/// The free blocks of every device.
pub struct Space<R: Runtime> {
    pm: PmAllocator<R>,
    disks: [R::Once<DiskAllocator<R>>; MAX_DEVICES],
    tiers: [AtomicU8; MAX_DEVICES],
    /// The disks of the volume.
    members: AtomicU32,
    /// Those that take new data.
    open: AtomicU32,
    reserves: Reserves,
    /// PM set aside for log pages that cached writes and the removal of names will need.
    promised: Padded<AtomicU64>,
    /// Spreads new extents over the disks of a tier.
    rotor: Padded<AtomicUsize>,
    /// The bad blocks of PM that allocations have met.
    pub(super) set_aside: R::Mutex<R::Vec<Run>>,
}

impl<R: Runtime> Space<R> {
    /// The space of a volume with no disks and no free blocks.
    pub(super) fn new(layout: &Layout) -> Result<Self> {
        let pm = PmAllocator::new()?;
        pm.reset(layout.data.clone());
        Ok(Self {
            pm,
            disks: Default::default(),
            tiers: Default::default(),
            members: AtomicU32::new(0),
            open: AtomicU32::new(0),
            reserves: Reserves::of(layout),
            promised: Padded::default(),
            rotor: Padded::default(),
            set_aside: Lock::new(Default::default(), LockClass::Innermost),
        })
    }

    /// Takes in a disk, with none of its blocks free.
    pub(super) fn add_disk(&self, device: Device, member: &Member) -> Result {
        let slot = &self.disks[device.index()];
        let allocator = match slot.get() {
            Some(allocator) => allocator,
            None => slot.try_set(DiskAllocator::new())?,
        };
        allocator.reset(DISK_DATA_START..member.blocks);
        self.tiers[device.index()].store(member.tier, Relaxed);
        self.members.fetch_or(1 << device.index(), Release);
        self.set_open(device, !member.evacuating);
        Ok(())
    }

    /// Forgets a disk, if all its blocks are free.
    pub(super) fn remove_disk(&self, device: Device) -> Result {
        let allocator = self.allocator(device).ok_or(Error::Invalid)?;
        // Taking every block shuts out an allocation that saw the disk while it was still open.
        if allocator.free() < self.capacity(device) {
            return Err(Error::Busy);
        }
        let blocks = allocator.bounds();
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
    pub(super) fn set_open(&self, device: Device, open: bool) {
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
    pub fn devices(&self) -> impl Iterator<Item = Device> {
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

    /// Whether there is a device on `tier`.
    pub(crate) fn has_tier(&self, tier: Tier) -> bool {
        self.devices().any(|device| self.tier(device) == tier)
    }

    #[inline]
    fn allocator(&self, device: Device) -> Option<&dyn Blocks> {
        if device == Device::PM {
            return Some(&self.pm);
        }
        Some(self.disk(device)?)
    }

    #[inline]
    fn disk(&self, device: Device) -> Option<&DiskAllocator<R>> {
        self.disks[device.index()]
            .get()
            .filter(|_| self.disks().contains(device))
    }

    /// The blocks of `device` that can be allocated.
    pub fn bounds(&self, device: Device) -> Range<u64> {
        self.allocator(device).map_or(0..0, Blocks::bounds)
    }

    /// Whether `run` lies within what can be allocated.
    pub fn contains(&self, run: Run) -> bool {
        let (bounds, first) = (self.bounds(run.addr.device()), run.addr.block());
        bounds.contains(&first) && run.len <= bounds.end - first
    }

    /// How many blocks of `device` can be allocated.
    pub fn capacity(&self, device: Device) -> u64 {
        let bounds = self.bounds(device);
        bounds.end - bounds.start
    }

    pub(crate) fn free(&self, device: Device) -> u64 {
        self.allocator(device).map_or(0, Blocks::free)
    }

    /// The free blocks of the open disks in `tiers`.
    pub fn free_in(&self, tiers: &RangeInclusive<Tier>) -> u64 {
        self.open_in(tiers).map(|device| self.free(device)).sum()
    }

    /// The blocks of the open disks in `tiers`.
    pub(crate) fn capacity_in(&self, tiers: &RangeInclusive<Tier>) -> u64 {
        self.open_in(tiers)
            .map(|device| self.capacity(device))
            .sum()
    }

    fn open_in<'a>(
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

    /// The first free block of PM from `block` on.
    pub(super) fn next_free_pm(&self, block: u64) -> Option<u64> {
        self.pm.next_free(block)
    }

    /// The pool of PM that owns `block`.
    pub(super) fn pm_pool_of(&self, block: u64) -> usize {
        self.pm.pool_of(block)
    }

    /// The pool of PM of the caller's CPU.
    pub(super) fn local_pm_pool(&self) -> usize {
        self.pm.local_pool()
    }

    /// Takes PM, if there is room for the whole request.
    pub(super) fn take_pm(&self, request: Request, priority: Priority) -> Result<Run> {
        self.check_pm_room(request.blocks, priority)?;
        let continued = match request.goal {
            Some(goal) if goal.is_pm() => self.pm.take_at(goal.block(), request.blocks),
            _ => None,
        };
        let Some(blocks) = continued.or_else(|| self.pm.take(request.blocks, request.fit)) else {
            return Err(Error::PmFull);
        };
        // Another CPU may have passed the same check.
        if let Err(error) = self.check_pm_room(0, priority) {
            self.pm.give(blocks);
            return Err(error);
        }
        Ok(run_on(Device::PM, blocks))
    }

    /// Takes a block for metadata from one pool of PM.
    pub(super) fn take_page_in(&self, pool: usize) -> Option<u64> {
        self.check_pm_room(1, Priority::Metadata).ok()?;
        Some(self.pm.take_from(pool, 1, Fit::Page)?.start)
    }

    /// The disks that have room, in the fastest of `tiers` that has any.
    fn fastest_with_room(&self, tiers: &RangeInclusive<Tier>) -> DeviceSet {
        let roomy = self.open_in(tiers).filter(|&device| self.free(device) > 0);
        let fastest = roomy.clone().map(|device| self.tier(device)).min();
        let mut disks = DeviceSet::default();
        for device in roomy.filter(|&device| Some(self.tier(device)) == fastest) {
            disks.insert(device);
        }
        disks
    }

    /// Whether what goes to `tiers` should fill their short runs, even at the price of seeking.
    pub(crate) fn is_scattered(&self, tiers: &RangeInclusive<Tier>) -> bool {
        let disks = self.fastest_with_room(tiers).iter();
        disks
            .filter_map(|it| self.disk(it))
            .any(DiskAllocator::is_scattered)
    }

    /// Takes from the fastest of `tiers` that has room. An overwrite prefers blocks that are `ready`.
    pub(super) fn take_disk(
        &self,
        request: Request,
        tiers: RangeInclusive<Tier>,
        is_ready: impl Fn(Run) -> bool,
    ) -> Result<Run> {
        loop {
            let disks = self.fastest_with_room(&tiers);
            if disks == DeviceSet::default() {
                return Err(Error::NoSpace);
            }
            // Nothing means that another CPU emptied the disk first.
            if let Some(run) = self.take_among(disks, request, &is_ready) {
                return Ok(run);
            }
        }
    }

    /// Takes from the request's goal if that is on one of `disks`, and otherwise from each in turn.
    fn take_among(
        &self,
        disks: DeviceSet,
        Request { blocks, goal, fit }: Request,
        is_ready: impl Fn(Run) -> bool,
    ) -> Option<Run> {
        // A long stream moves on after each stripe, to keep all of a tier's disks busy.
        let stripe = match disks.iter().count() {
            1 => u64::MAX,
            _ => STRIPE_BLOCKS,
        };
        let want = Want {
            blocks,
            grows: fit == Fit::Stream,
            stripe,
        };
        let mut stream = Stream::default();
        if let Some(goal) = goal.filter(|goal| disks.contains(goal.device())) {
            match self.disk(goal.device())?.resume(goal.block(), want) {
                Ok(taken) => return Some(run_on(goal.device(), taken)),
                Err(so_far) => stream = so_far,
            }
        }
        let device = self.next_in_turn(disks, blocks)?;
        // Each overwrite frees just what the next would like, and that would cost each a flush.
        let overwrites = goal.is_some() && !want.grows;
        let suits = |blocks| !overwrites || is_ready(run_on(device, blocks));
        Some(run_on(
            device,
            self.disk(device)?.start(want, stream, suits)?,
        ))
    }

    /// The next of `disks` that has so many `blocks` in a row, or else the one that comes nearest.
    fn next_in_turn(&self, disks: DeviceSet, blocks: u64) -> Option<Device> {
        let count = disks.iter().count();
        if count <= 1 {
            return disks.iter().next();
        }
        let turn = self.rotor.fetch_add(1, Relaxed) % count;
        let in_turn = disks.iter().skip(turn).chain(disks.iter().take(turn));
        in_turn.min_by_key(|&device| {
            blocks.saturating_sub(self.disk(device).map_or(0, DiskAllocator::longest))
        })
    }

    /// Takes up to `blocks` from `addr` on, if that block is free.
    pub(super) fn take_at(&self, addr: Addr, blocks: u64) -> Option<Run> {
        let taken = self
            .allocator(addr.device())?
            .take_at(addr.block(), blocks)?;
        Some(run_on(addr.device(), taken))
    }

    /// Takes up to `blocks` from one disk, even if it is closed.
    pub(super) fn take_on(&self, device: Device, blocks: u64) -> Option<Run> {
        let want = Want {
            blocks,
            grows: false,
            stripe: u64::MAX,
        };
        let taken = self
            .disk(device)?
            .start(want, Stream::default(), |_| true)?;
        Some(run_on(device, taken))
    }

    /// Takes exactly `run`. Fails if it is not all free.
    pub(super) fn take_exactly(&self, run: Run) -> bool {
        self.allocator(run.addr.device())
            .is_some_and(|allocator| allocator.claim(run.blocks()))
    }

    /// Frees `run`. Fails if it is not all taken, which only damage can cause.
    #[inline]
    pub(super) fn give(&self, run: Run) -> bool {
        if run.addr.is_pm() {
            return self.pm.give(run.blocks());
        }
        self.disk(run.addr.device())
            .is_some_and(|disk| disk.give(run.blocks()))
    }

    /// Makes every block of `device` free.
    pub(super) fn fill(&self, device: Device) {
        if let Some(allocator) = self.allocator(device) {
            allocator.reset(allocator.bounds());
            allocator.give(allocator.bounds());
        }
    }

    pub(super) fn for_each_free(
        &self,
        device: Device,
        mut visit: impl FnMut(Run) -> Result,
    ) -> Result {
        let Some(allocator) = self.allocator(device) else {
            return Ok(());
        };
        allocator.for_each_free(&mut |blocks| visit(run_on(device, blocks)))
    }

    pub(crate) fn promised(&self) -> u64 {
        self.promised.load(Relaxed)
    }

    pub(super) fn repromise(&self, old: u64, new: u64) {
        let adjust = |total: u64| Some(total.saturating_add(new).saturating_sub(old));
        let _ = self.promised.fetch_update(Relaxed, Relaxed, adjust);
    }
}

#[inline]
fn run_on(device: Device, blocks: Range<u64>) -> Run {
    Run {
        addr: Addr::new(device, blocks.start),
        len: blocks.end - blocks.start,
    }
}
