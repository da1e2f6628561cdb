// SPDX-License-Identifier: GPL-2.0

//! Checkpoints: writing the journal's latest versions home.
//!
//! A checkpoint sweeps each file in batches. Each batch is a migration whose destination is the
//! blocks' own home, so files stay usable and space comes back as it goes. Batches in different
//! lanes run side by side.
//!
//! A disk that must seek takes scattered blocks hundreds of times more slowly than one long write.
//! So where a *region* of a file has many, all of it is rewritten to a new place instead.
//!
//! If the journal may not borrow, a writer that finds it full does not wait for such a disk: it
//! copies on write, and the checkpoint leaves the disk to migration meanwhile.

use super::{
    batch::Batch,
    lanes::{payer_of, Route},
    Hosted, InodeRef, Tiering,
};
use crate::{
    atomic::{AtomicBool, AtomicU32, AtomicU64, Relaxed},
    format::{Device, Kind, State, Tier},
    fs::{
        file::{File, ALL_BLOCKS},
        Inode,
    },
    map::{walk, Entry},
    seam::{Host, Migration},
    store::{Load, Owner},
    Counter, Error, Result, Tunable,
};
use core::ops::Range;

/// The most files that one step looks at.
const FILES_PER_STEP: usize = 2048;

/// When PM is over its threshold, checkpoints begin if the journal has borrowed this share of it.
/// Less would be little gain for many requests.
const BORROWED_SHARE: u64 = 8;

/// A region is rewritten only while its tier has room for so many, and so has long free runs.
const SPARE_REGIONS: u64 = 4;

/// A checkpoint that is giving way still tries a batch this often, in case the disk has sped up.
const PROBE_SECONDS: u32 = 30;

/// The state of checkpointing.
#[derive(Default)]
pub(super) struct Checkpoints {
    /// The file at which the next batch starts.
    ino: AtomicU64,
    /// Whether they were needed to free PM, at the last look.
    was_short: AtomicBool,
    /// When the last batch began.
    tried_at: AtomicU32,
    /// When a writer last did without the journal.
    overflowed_at: AtomicU32,
}

/// A batch, and the requests that it will take so far.
struct Sweep<'a, P: Hosted> {
    batch: Batch<'a, P>,
    requests: u64,
    /// The tier, if it is a batch of regions.
    regions_on: Option<Tier>,
}

impl<P: Hosted> Sweep<'_, P> {
    fn room(&self) -> Load {
        let room = self.batch.room();
        Load {
            requests: room.requests.saturating_sub(self.requests),
            ..room
        }
    }

    fn is_full(&self) -> bool {
        self.batch.is_full() || self.room().requests == 0
    }
}

impl<P: Hosted> Tiering<P> {
    /// Waits for room in a full journal. Returns false if the writer should do without.
    pub(super) fn await_journal(&self) -> Result<bool> {
        if self.store.journal().borrows() || !self.lanes.has_met_seeks(self.store.host().payer()) {
            return self.await_movers();
        }
        let now = self.store.stamp();
        self.checkpoints.overflowed_at.store(now, Relaxed);
        self.store.stats().add(Counter::JournalOverflows, 1);
        Ok(false)
    }

    fn checkpoint_gives_way(&self) -> bool {
        let age = |stamp: &AtomicU32| self.store.stamp().abs_diff(stamp.load(Relaxed));
        age(&self.checkpoints.overflowed_at) <= 1 && age(&self.checkpoints.tried_at) < PROBE_SECONDS
    }

    /// Writes everything in the journal home. Nothing may be writing to files.
    pub(crate) fn checkpoint_journal(&self) -> Result {
        self.store.check_writable()?;
        let journal = self.store.journal();
        while !journal.is_empty() {
            let (before, mut obstacle) = (journal.live(), Error::Busy);
            journal.owners().begin_pass();
            while self.checkpoint_batch(true, |error| obstacle = error)? {}
            if journal.live() >= before {
                return Err(obstacle);
            }
        }
        Ok(())
    }

    /// Takes a checkpoint one batch on, if one is under way or due. Says whether that got anywhere.
    pub(super) fn checkpoint_step(&self) -> Result<bool> {
        let (journal, tunables) = (self.store.journal(), self.store.tunables());
        if journal.is_empty() || self.checkpoint_gives_way() {
            return Ok(false);
        }
        let is_needed = journal.is_filling() || !tunables.is_on(Tunable::Journal);
        let is_short = self.is_over_threshold(0)
            && journal.borrowed() >= self.store.space().capacity(Device::PM) / BORROWED_SHARE;
        let is_old = u64::from(journal.age()) >= tunables.get(Tunable::CheckpointSeconds);
        if is_old || (is_needed && !journal.owners().are_any_due()) {
            journal.reset_age();
            journal.owners().begin_pass();
            self.store.stats().add(Counter::JournalCheckpoints, 1);
        }
        let was_short = self.checkpoints.was_short.swap(is_short, Relaxed);
        if is_short && !was_short {
            self.store.stats().add(Counter::JournalCheckpoints, 1);
        }
        if !is_short && !journal.owners().are_any_due() {
            return Ok(false);
        }
        // While room is needed, no file waits for a slower one to end the pass.
        self.checkpoint_batch(!is_needed && !is_short, drop)
    }

    /// Whether checkpoints are under way that should free PM before any other data leaves it. They
    /// are if the journal has half of what PM may hold, unless they are falling behind.
    pub(super) fn is_journal_making_room(&self) -> bool {
        let allowed = self
            .levels()
            .pm_free_at(100 - self.levels().utilization_threshold());
        self.checkpoints.was_short.load(Relaxed)
            && self.store.journal().borrowed() > allowed / 2
            && self.lanes.are_in_use()
            && !self.is_pm_urgent()
    }

    /// Checkpoints a batch however little that frees, because nothing else can leave PM.
    pub(super) fn checkpoint_for_room(&self) -> bool {
        let journal = self.store.journal();
        let is_worth_it = journal.borrowed() > 0 || journal.is_area_full();
        is_worth_it && self.checkpoint_batch(false, drop) == Ok(true)
    }

    /// Writes the next batch home, and says whether that got anywhere. A file that has to wait
    /// gives its reason to `skipped`.
    fn checkpoint_batch(&self, due_only: bool, mut skipped: impl FnMut(Error)) -> Result<bool> {
        let (journal, cursor) = (self.store.journal(), &self.checkpoints.ino);
        let mut sweep = Sweep {
            batch: self.empty_batch(false),
            requests: 0,
            regions_on: None,
        };
        let owners = journal.owners();
        let from = |ino| {
            let next = move |owner: &Owner| owners.first_from(owner.ino + 1, due_only);
            core::iter::successors(owners.first_from(ino, due_only), next)
        };
        let start = cursor.load(Relaxed);
        let once_round = from(start).chain(from(0).take_while(|it| it.ino < start));

        let mut goes_on = false;
        for owner in once_round.take(FILES_PER_STEP) {
            let mut next = owner.ino + 1;
            match self.sweep_file(&mut sweep, owner) {
                Ok(block) => {
                    let has_advanced = owners.advance(owner.ino, block);
                    goes_on |= has_advanced && (due_only || owner.block > 0);
                    next -= u64::from(block.is_some());
                }
                Err(Error::Stale) => {
                    owners.remove_stale(owner);
                    goes_on = true;
                }
                Err(Error::Busy) => skipped(Error::Busy),
                Err(error) => {
                    owners.advance(owner.ino, None);
                    skipped(error);
                }
            }
            cursor.store(next, Relaxed);
            if sweep.is_full() {
                break;
            }
            P::relax();
        }
        if sweep.batch.blocks() == 0 {
            return Ok(goes_on);
        }
        self.checkpoints.tried_at.store(self.store.stamp(), Relaxed);
        let moved = match sweep.regions_on {
            Some(tier) => sweep.batch.move_to(tier..=tier)?,
            None => sweep.batch.write_home()?,
        };
        // Blocks that cached writes have replaced stay until those are settled.
        Ok(moved > 0 || goes_on)
    }

    fn empty_batch(&self, is_of_regions: bool) -> Batch<'_, P> {
        let journal = self.store.journal();
        if is_of_regions {
            return Batch::new(self, Migration::Region, self.group_size());
        }
        // Room comes back a batch at a time.
        let share = journal.capacity().max(journal.live()).div_ceil(8);
        Batch::new(self, Migration::Checkpoint, self.group_size().min(share))
    }

    /// Adds a file's next journalled blocks to the batch, and returns the block at which to go on.
    /// A file that another mover has, or that belongs in another lane, is busy.
    fn sweep_file<'a>(&'a self, sweep: &mut Sweep<'a, P>, owner: Owner) -> Result<Option<u64>> {
        let inode: InodeRef<'a, P> = self.inode(owner.ino)?;
        if inode.kind() != Kind::File {
            return Err(Error::Stale);
        }
        let file = inode.file()?;
        let Some(first) = file.journalled(owner.block..ALL_BLOCKS.end).next() else {
            self.disown_if_home(&inode);
            return Ok(None);
        };
        let start = first.extent.start;
        let tier = self.home_tier(file, start);
        let region = self.region_to_rewrite(&inode, file, start, tier);
        let regions_on = region.is_some().then_some(tier);
        if sweep.batch.blocks() == 0 && sweep.regions_on != regions_on {
            (sweep.batch, sweep.regions_on) = (self.empty_batch(region.is_some()), regions_on);
        }
        if let Some(region) = region {
            return self.add_region(&mut sweep.batch, inode, region, tier);
        }
        if !sweep.batch.admit(&inode, Route::Home(tier)) {
            return Err(Error::Busy);
        }
        let (end, requests) = self.reach(file, start, sweep.room());
        let rest = sweep
            .batch
            .add_journalled(inode, start..end.unwrap_or(ALL_BLOCKS.end))?;
        sweep.requests += requests;
        Ok(rest.or(end))
    }

    /// The region round journalled block `start`, if that should not be written where it lies on
    /// `tier`. Nothing else decides whether a checkpoint overwrites a home.
    fn region_to_rewrite(
        &self,
        inode: &Inode<P>,
        file: &File<P>,
        start: u64,
        tier: Tier,
    ) -> Option<Range<u64>> {
        let (space, size) = (self.store.space(), self.group_size());
        let first = start - start % size;
        let region = first..(first + size).min(ALL_BLOCKS.end);
        let is_always = self.store.tunables().get(Tunable::JournalSeekMicros) == 0;
        let worth = |blocks| match is_always {
            true => Some(0),
            false => self.seeks_worth(payer_of(inode), tier, blocks),
        };
        // Without that feature, what is written during the move would stay behind and cut the file.
        if !self.store.journal().borrows() || worth(1).is_none() {
            return None;
        }
        // A version that cannot leave would have its region rewritten again and again.
        let version = file.journal_entry(start).extent.clip(start..start + 1);
        if file.is_unsynced(region.clone()) || !self.store.readable_run(version.run()).1 {
            return None;
        }

        let (mut blocks, mut end) = (0, first);
        let homes = walk(region, |block| file.home_as_read(block));
        for home in homes.filter(|it| self.lies_on(it, tier)) {
            // Nothing is written between the versions of unwritten blocks, so the seeks would stay.
            if home.extent.state == State::Unwritten {
                return None;
            }
            (blocks, end) = (blocks + home.extent.len, home.extent.end());
        }
        let most = Load {
            requests: worth(blocks)?,
            blocks: u64::MAX,
        };
        let (beyond, requests) = self.reach(file, start, most);
        let is_dense = requests == most.requests && beyond.is_some_and(|it| it < end);
        let has_room = space.free_in(&(tier..=tier)) >= SPARE_REGIONS * blocks;
        (is_dense && has_room).then_some(first..end)
    }

    /// Adds what a file has on `tier` in `region`, all or nothing, and returns the block at which
    /// to go on.
    fn add_region<'a>(
        &'a self,
        batch: &mut Batch<'a, P>,
        inode: InodeRef<'a, P>,
        region: Range<u64>,
        tier: Tier,
    ) -> Result<Option<u64>> {
        if !batch.admit(&inode, Route::Region(tier))
            || batch.room().blocks < region.end - region.start
        {
            return Err(Error::Busy);
        }
        let next = region.end;
        batch.add(inode, region, |entry| self.lies_on(entry, tier))?;
        Ok(Some(next))
    }

    fn lies_on(&self, home: &Entry, tier: Tier) -> bool {
        self.store.space().tier(home.extent.addr.device()) == tier
    }

    fn home_tier(&self, file: &File<P>, block: u64) -> Tier {
        self.store
            .space()
            .tier(file.home(block).extent.addr.device())
    }

    /// Finds the first journalled block after `start` that does not fit in `room`, or whose home is
    /// on another tier. Returns too how many requests those before it take.
    fn reach(&self, file: &File<P>, start: u64, room: Load) -> (Option<u64>, u64) {
        let (mut home, tier) = (file.home(start).extent, self.home_tier(file, start));
        let (mut load, mut reached) = (Load::default(), None);
        for extent in file.journalled(start..ALL_BLOCKS.end).map(|it| it.extent) {
            if extent.start >= home.end() {
                home = file.home(extent.start).extent;
            }
            let seeks = u64::from(reached != Some(extent.start));
            let is_in_lane = self.store.space().tier(home.addr.device()) == tier;
            if !is_in_lane || load.requests + seeks > room.requests || load.blocks >= room.blocks {
                return (Some(extent.start), load.requests);
            }
            load.requests += seeks;
            load.blocks += extent.len;
            reached = Some(extent.end());
        }
        (None, load.requests)
    }

    /// Takes a file off the list of owners if it has no journalled blocks left.
    pub(super) fn disown_if_home(&self, inode: &Inode<P>) {
        let Some(file) = inode.file().ok().filter(|it| !it.has_journalled()) else {
            return;
        };
        // A write that has a journal block but has not committed must not be overlooked.
        let quiet = file.lock_all(&self.store);
        if quiet.is_ok() && !file.has_journalled() {
            self.store.journal().owners().remove(inode.ino());
        }
    }
}
