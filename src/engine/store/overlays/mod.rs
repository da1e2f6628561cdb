// SPDX-License-Identifier: GPL-2.0

//! Clean overlays: copies in PM of the disk blocks that are read most.
//!
//! An overlay lies in a *free* block of PM. So it counts for no threshold or reserve, cuts no free
//! run, and needs no record. Whoever allocates the block drops it.
//!
//! It is found by its disk address, and three rules keep a stale one from being read:
//!
//! 1. Only a committed home is looked up: never a block that is unsynced, unwritten or journalled.
//! 2. A block that has been written becomes that again only through a record that names it, or
//!    because its cached writes are given up. Both call [`Store::forget_overlays`] first.
//! 3. A copy has its place before its disk is read, so that call also spoils one that is under way.
//!
//! So any address may be copied at any time, with no file locked.
//!
//! | File | Job |
//! |---|---|
//! | `index` | Which block of PM holds what |
//! | `sketch`, `heat` | How often blocks have been read |
//! | `read` | Serving a read, and learning from it |
//! | `admit` | Who gets a place, and whose |
//! | `fetch` | The reads that movers make for copies |
//! | `forecast` | What more PM would serve |

mod admit;
mod fetch;
mod forecast;
mod heat;
mod index;
mod read;
mod sketch;

pub(crate) use admit::{Admission, Suspended, MAX_ADMISSION_BLOCKS};
pub use forecast::ReadShares;
pub(crate) use heat::{Claimant, RISE_BLOCKS};
pub use read::{DiskRead, Miss, Portion};

use super::Store;
use crate::{
    atomic::{AtomicBool, AtomicU64, Padded, Relaxed},
    format::{Addr, Device, Extent, Ino, Run, SavedItem, RO_COMPAT_SAVED_OVERLAYS},
    seam::{Lock, LockClass, Once, Platform, Runtime, Vector},
    Damage, Result, Tunable,
};
use forecast::{Forecast, Traffic};
use heat::Heat;
use index::Index;

/// Disk blocks are locked in aligned chunks of this many, and long reads are counted in them.
const CHUNK_BLOCKS: u64 = 16;

pub(super) struct Overlays<R: Runtime> {
    /// Made by a mover once a disk has been read, so that no reader's cgroup pays for them.
    tables: R::Once<Tables<R>>,
    are_needed: AtomicBool,
    /// Whether hot blocks have found PM with no empty place.
    lack_room: AtomicBool,
    traffic: R::Mutex<Traffic>,
}

/// Nothing here grows.
struct Tables<R: Runtime> {
    index: Index<R>,
    /// The block of PM that the clock looks at next.
    hand: Padded<AtomicU64>,
    heat: Heat<R>,
    forecast: Forecast<R>,
    /// What should be copied, but was read where its bytes could not be had.
    wanted: Backlog<R, (Run, Claimant)>,
    /// The first blocks of the parts of files that should move to a faster disk.
    rising: Backlog<R, (Ino, u64)>,
}

/// Hints for the movers. One that does not fit is dropped, and comes again if it matters.
struct Backlog<R: Runtime, T>(R::Mutex<R::Vec<T>>);

impl<R: Runtime, T> Backlog<R, T> {
    const CAPACITY: usize = 256;

    fn new() -> Result<Self> {
        let mut hints = R::Vec::default();
        hints.try_reserve(Self::CAPACITY)?;
        Ok(Self(Lock::new(hints, LockClass::Innermost)))
    }

    /// Adds a hint, unless `absorb` can make the latest one stand for it. Returns how many wait.
    fn add(&self, hint: T, absorb: impl FnOnce(&mut T) -> bool) -> usize {
        let mut hints = self.0.lock();
        if !hints.last_mut().is_some_and(absorb) && hints.len() < Self::CAPACITY {
            hints.push(hint);
        }
        hints.len()
    }

    fn take(&self) -> Option<T> {
        self.0.lock().pop()
    }
}

impl<R: Runtime> Default for Overlays<R> {
    fn default() -> Self {
        Self {
            tables: Default::default(),
            are_needed: AtomicBool::new(false),
            lack_room: AtomicBool::new(false),
            traffic: Lock::new(Traffic::default(), LockClass::Innermost),
        }
    }
}

impl<P: Platform> Store<P> {
    /// The tables, for a reader of a disk. The first has the movers make them.
    #[inline]
    fn tables_for_reader(&self) -> Option<&Tables<P>> {
        let tables = self.overlays.tables.get();
        if tables.is_none() && !self.overlays.are_needed.load(Relaxed) {
            self.overlays.are_needed.store(true, Relaxed);
        }
        tables
    }

    #[inline(never)]
    fn make_tables(&self) -> Result<&Tables<P>> {
        if let Some(tables) = self.overlays.tables.get() {
            return Ok(tables);
        }
        let blocks = self.layout.data.end;
        self.overlays.tables.try_set(Tables {
            index: Index::new(blocks)?,
            hand: Padded::default(),
            heat: Heat::new(blocks)?,
            forecast: Forecast::new(blocks)?,
            wanted: Backlog::new()?,
            rising: Backlog::new()?,
        })
    }

    /// Makes the tables, unless they are there. Only a mover may.
    pub(crate) fn prepare_overlays(&self) -> Result {
        self.make_tables().map(drop)
    }

    #[inline]
    fn overlay_index(&self) -> Option<&Index<P>> {
        self.overlays.tables.get().map(|tables| &tables.index)
    }

    /// The upkeep that one mover does each second.
    pub(crate) fn tend_overlays(&self) {
        self.age_traffic();
        let uses = [Tunable::ReverseMigration, Tunable::RiseMigration];
        if self.overlays.are_needed.load(Relaxed) && uses.iter().any(|&it| self.tunables.is_on(it))
        {
            // Without memory, reads go to the disks as before, and the next second tries again.
            let _ = self.make_tables();
        }
        if let Some(tables) = self.overlays.tables.get() {
            tables.heat.age(self.blocks_above_slowest_tier());
        }
    }

    /// The size of the disks to which data can rise.
    fn blocks_above_slowest_tier(&self) -> u64 {
        let tiers = self.space.disks().iter().map(|it| self.space.tier(it));
        let slowest = tiers.max().unwrap_or(1);
        self.space.capacity_in(&(1..=slowest - 1))
    }

    /// Drops the overlays of disk blocks that have been written or freed.
    #[inline]
    pub(crate) fn forget_overlays(&self, run: Run) {
        if let Some(index) = self.overlay_index().filter(|_| !run.addr.is_pm()) {
            index.forget(run);
        }
    }

    /// Drops the overlays of the disk data that a record is about to name.
    #[inline]
    pub(crate) fn forget_overlays_of(&self, extents: &[Extent]) {
        for extent in extents.iter().filter(|it| it.is_disk_data()) {
            self.forget_overlays(extent.run());
        }
    }

    pub(super) fn forget_all_overlays(&self) {
        if let Some(index) = self.overlay_index().filter(|it| it.len() > 0) {
            index.blocks().for_each(|block| index.vacate(block));
        }
    }

    /// Drops the overlays in PM that has just been taken, once nobody is copying them.
    #[inline]
    pub(super) fn vacate(&self, run: Run) {
        if let Some(index) = self.overlay_index() {
            run.blocks().for_each(|block| index.vacate(block));
        }
    }

    /// How many overlays there are.
    pub(crate) fn overlay_count(&self) -> u64 {
        self.overlay_index().map_or(0, Index::len)
    }

    /// How many blocks of a disk's `run` have overlays.
    pub(crate) fn overlaid_blocks(&self, run: Run) -> u64 {
        self.overlay_index().map_or(0, |index| index.count(run))
    }

    /// A part of a file that should move to a faster disk, by its first block.
    pub(crate) fn next_rising(&self) -> Option<(Ino, u64)> {
        self.overlays.tables.get()?.rising.take()
    }

    /// Lets an older volume keep its overlays across an unmount.
    pub(crate) fn allow_saved_overlays(&self) -> Result {
        self.check_writable()?;
        let mut superblock = self.superblock.lock();
        superblock.header.ro_compat |= RO_COMPAT_SAVED_OVERLAYS;
        self.write_superblock(&mut superblock);
        Ok(())
    }

    /// Visits the overlays that the next mount can have. The store is no longer writable.
    pub(super) fn for_each_overlay_to_save(
        &self,
        mut visit: impl FnMut(SavedItem) -> Result,
    ) -> Result {
        let Some(Tables { index, heat, .. }) = self.overlays.tables.get() else {
            return Ok(());
        };
        index.wait_for_copies();
        for block in index.blocks() {
            // Its disk may have been removed.
            let is_member = |&addr: &Addr| self.space.contains(Run { addr, len: 1 });
            if let Some(home) = index.home_of(block).filter(is_member) {
                let heat = heat.of_block(home);
                visit(SavedItem::Overlay { block, home, heat })?;
            }
            if block % 4096 == 0 {
                P::relax();
            }
        }
        Ok(())
    }

    /// Takes in an overlay that an unmount saved, after the free space.
    pub(super) fn load_overlay(&self, block: u64, home: Addr, heat: u8) -> Result {
        if self.space.next_free_pm(block) != Some(block) {
            return Err(Damage::SavedSpace.into());
        }
        let tables = self.make_tables()?;
        if !tables.index.adopt(block, home) {
            return Err(Damage::SavedSpace.into());
        }
        tables.heat.warm(home, heat);
        Ok(())
    }

    /// Asks the movers to free PM for overlays, if it holds data that nobody uses.
    pub(crate) fn demand_room(&self) {
        if !self.overlays.lack_room.load(Relaxed) {
            self.overlays.lack_room.store(true, Relaxed);
        }
    }

    pub(crate) fn take_demand_for_room(&self) -> bool {
        self.overlays.lack_room.swap(false, Relaxed)
    }

    /// Whether free PM has many blocks that hold no overlay. Finding the last few would take long.
    pub(crate) fn has_room_for_overlays(&self) -> bool {
        let slack = self.space.capacity(Device::PM) / 128;
        self.overlay_count() + slack < self.space.pm_free_estimate()
    }
}

/// Cuts `run` where chunks end.
fn chunks(mut run: Run) -> impl Iterator<Item = Run> + Clone {
    core::iter::from_fn(move || {
        let (addr, len) = (run.addr, first_chunk(run).len);
        run = run.skip(len);
        (len > 0).then_some(Run { addr, len })
    })
}

/// The part of `run` that lies in the chunk where it starts.
fn first_chunk(Run { addr, len }: Run) -> Run {
    let len = len.min(CHUNK_BLOCKS - addr.bits() % CHUNK_BLOCKS);
    Run { addr, len }
}

fn addrs(run: Run) -> impl Iterator<Item = Addr> {
    (0..run.len).map(move |index| run.addr.plus(index))
}
