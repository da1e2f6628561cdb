// SPDX-License-Identifier: GPL-2.0

//! A batch: extents of many files that go to disk in one sequential write, under one flush.

use super::Migration;
use crate::{
    atomic::Relaxed,
    collections::sort_by_key,
    file::{walk, Entry, File, ALL_BLOCKS},
    format::{Addr, DeviceSet, Extent, Run, State, Tier, BLOCK_BYTES, HUGE_BLOCKS},
    lock::Access,
    seam::{Cache, Disks, Host, Pins, Platform, Transfer, Vector},
    space::{Fit, Request},
    Counter, Error, Result, Volume,
};
use core::ops::{Range, RangeInclusive};

/// The most inodes that a batch keeps in memory.
const MAX_FILES: usize = 1024;

/// How much goes from one disk to another at once.
const BOUNCE_BLOCKS: u64 = 256;

pub(super) type InodeRef<'a, P> = <<P as Platform>::Host as Host<P>>::InodeRef<'a>;

/// An extent as it was when flagged, and where it goes.
#[derive(Clone, Copy)]
pub(super) struct Piece {
    pub(super) from: Extent,
    pub(super) to: Option<Addr>,
}

/// One file's part of a batch. It holds the file's claim, and any blocks that it allocated.
pub(super) struct Job<'a, P: Platform> {
    pub(super) volume: &'a Volume<P>,
    pub(super) inode: InodeRef<'a, P>,
    pub(super) kind: Migration,
    /// In file order.
    pub(super) pieces: P::Vec<Piece>,
}

impl<P: Platform> Job<'_, P> {
    /// Frees blocks that were meant for a piece. A checkpoint's are the file's own.
    pub(super) fn give_back(&self, run: Run) {
        if self.kind != Migration::Checkpoint {
            self.volume.release(run);
        }
    }
}

impl<P: Platform> Drop for Job<'_, P> {
    fn drop(&mut self) {
        for &Piece { from, to } in self.pieces.iter() {
            to.into_iter().for_each(|addr| {
                self.give_back(Run {
                    addr,
                    len: from.len,
                })
            });
        }
        let (volume, inode) = (self.volume, &*self.inode);
        let Ok(file) = inode.file() else { return };
        file.claim
            .give_up()
            .iter()
            .for_each(|&run| volume.release(run));
        if self.kind != Migration::Checkpoint {
            return volume.list_all_tiers(inode);
        }
        let is_owner = || file.journalled(ALL_BLOCKS).next().is_some();
        // A write that has a journal block but has not committed must not be overlooked.
        let is_owner_once_quiet = || {
            let _locked = volume.lock_all_blocks(file);
            is_owner()
        };
        if is_owner() || is_owner_once_quiet() {
            volume.note_journal_owner(inode.ino());
        }
    }
}

pub(crate) struct Batch<'a, P: Platform> {
    volume: &'a Volume<P>,
    kind: Migration,
    jobs: P::Vec<Job<'a, P>>,
    blocks: u64,
    limit: u64,
}

impl<'a, P: Platform> Batch<'a, P> {
    /// An empty batch of at most `limit` blocks.
    pub(crate) fn new(volume: &'a Volume<P>, kind: Migration, limit: u64) -> Self {
        Self {
            volume,
            kind,
            jobs: Default::default(),
            blocks: 0,
            limit,
        }
    }

    pub(crate) fn is_full(&self) -> bool {
        self.blocks >= self.limit || self.jobs.len() >= MAX_FILES
    }

    pub(crate) fn blocks(&self) -> u64 {
        self.blocks
    }

    /// Adds the extents in `blocks` that are `wanted`. If they do not all fit, returns the block at
    /// which to go on. A file that another mover has, or that is pinned for I/O, is busy.
    pub(super) fn add(
        &mut self,
        inode: InodeRef<'a, P>,
        blocks: Range<u64>,
        wanted: impl Fn(&Entry) -> bool,
    ) -> Result<Option<u64>> {
        self.add_with(inode, blocks, |file, block| match file.home(block) {
            entry if entry.extent.state != State::Hole && wanted(&entry) => entry,
            entry => Extent::hole(entry.extent.blocks()).into(),
        })
    }

    /// Like [`Batch::add`], for the file's journalled blocks from `first` on.
    pub(crate) fn add_journalled(
        &mut self,
        inode: InodeRef<'a, P>,
        first: u64,
    ) -> Result<Option<u64>> {
        self.add_with(inode, first..ALL_BLOCKS.end, File::journal_entry)
    }

    /// `select` gives what lies at a block if it is to move, and otherwise a hole.
    fn add_with(
        &mut self,
        inode: InodeRef<'a, P>,
        blocks: Range<u64>,
        select: impl Fn(&File<P>, u64) -> Entry,
    ) -> Result<Option<u64>> {
        self.jobs.try_reserve(1)?;
        if !inode.file()?.claim.take() {
            return Err(Error::Busy);
        }
        let mut job = Job {
            volume: self.volume,
            inode,
            kind: self.kind,
            pieces: Default::default(),
        };
        let file = job.inode.file()?;
        // One extent that cannot be read would fail the batch, and so hold up all the others for
        // good. Whoever asks for a move hears of it instead.
        let (volume, skips_bad) = (self.volume, self.kind != Migration::Requested);
        let is_readable = |extent: &Extent| {
            let is_lost = skips_bad && extent.has_data() && volume.is_bad(extent.run());
            if is_lost {
                volume.report_bad(extent.run(), "cannot be moved");
            }
            !is_lost
        };
        let selected = |blocks| {
            let entries = walk(blocks, |block| select(file, block));
            entries
                .map(|it| it.extent)
                .filter(|it| it.state != State::Hole && is_readable(it))
        };

        // The search needs no lock, and may be long.
        let (mut room, mut span) = (self.limit - self.blocks, None);
        for extent in selected(blocks) {
            let len = extent.len.min(room);
            span.get_or_insert(extent.blocks()).end = extent.start + len;
            room -= len;
            if room == 0 {
                break;
            }
        }
        let Some(span) = span.filter(|span| !span.is_empty()) else {
            return Ok(None);
        };

        let locked = self
            .volume
            .lock_blocks(file, span.clone(), Access::Exclusive);
        if self.kind != Migration::Checkpoint && job.inode.cache().is_mapped() {
            job.inode.cache().unmap(span.clone(), Pins::Refuse)?;
        }
        for extent in selected(span.clone()) {
            for entry in walk(extent.blocks(), |block| file.committed(block)) {
                let home = || {
                    file.home(entry.extent.start)
                        .extent
                        .addr_of(entry.extent.start)
                };
                let to = (self.kind == Migration::Checkpoint).then(home);
                job.pieces.try_push(Piece {
                    from: entry.extent,
                    to,
                })?;
                file.annotate(Entry {
                    moving: true,
                    ..entry
                });
                self.blocks += entry.extent.len;
            }
        }
        drop(locked);
        self.jobs.push(job);
        Ok((room == 0).then_some(span.end))
    }

    /// Moves the batch to the fastest of `tiers` that has room, as far as it does. Returns the
    /// blocks moved.
    pub(super) fn move_to(mut self, tiers: RangeInclusive<Tier>) -> Result<u64> {
        let mut spare = None;
        let allocated = self.allocate(tiers, &mut spare);
        spare.into_iter().for_each(|run| self.volume.release(run));
        match (self.run()?, allocated) {
            (0, Err(error)) => Err(error),
            (moved, _) => Ok(moved),
        }
    }

    /// Writes a checkpoint's blocks to their homes.
    pub(crate) fn write_home(self) -> Result<u64> {
        self.run()
    }

    /// Gives the pieces consecutive places, cutting them where the free space is cut.
    fn allocate(&mut self, tiers: RangeInclusive<Tier>, spare: &mut Option<Run>) -> Result {
        let mut wanted = self.blocks;
        // A long file that leaves in several batches should still arrive as one extent.
        let mut goal = self.jobs.first().and_then(|job| {
            let start = job.pieces.first()?.from.start;
            let before = job.inode.file().ok()?.home(start.checked_sub(1)?).extent;
            before.is_disk_data().then(|| before.addr_of(start))
        });
        for job in self.jobs.iter_mut() {
            let mut index = 0;
            while let Some(&Piece { from, .. }) = job.pieces.get(index) {
                job.pieces.try_reserve(1)?;
                let fit = if wanted >= HUGE_BLOCKS / 2 {
                    Fit::Stream
                } else {
                    Fit::Compact
                };
                let request = Request {
                    blocks: wanted,
                    goal,
                    fit,
                };
                let allocate = || self.volume.space.allocate_disk(request, tiers.clone());
                let run = spare.take().map_or_else(allocate, Ok)?;
                let placed = from.clip(0..from.start + run.len);
                job.pieces[index] = Piece {
                    from: placed,
                    to: Some(run.addr),
                };
                index += 1;
                if placed.len < from.len {
                    job.pieces.insert(
                        index,
                        Piece {
                            from: from.clip(placed.end()..u64::MAX),
                            to: None,
                        },
                    );
                }
                *spare = Some(run.skip(placed.len)).filter(|rest| rest.len > 0);
                (wanted, goal) = (wanted - placed.len, Some(run.end()));
            }
        }
        Ok(())
    }

    fn run(mut self) -> Result<u64> {
        let volume = self.volume;
        if self.blocks == 0 {
            return Ok(0);
        }
        if let Err(error) = self.copy() {
            volume.stats.add(Counter::MigrationErrors, 1);
            let kind = self.kind.name();
            volume.host.report(format_args!(
                "{kind} migration failed, and moved nothing: {error}"
            ));
            return Err(error);
        }
        let (mut moved, mut failure) = (0, None);
        self.jobs.reverse();
        while let Some(mut job) = self.jobs.pop() {
            match job.commit() {
                Ok(blocks) => moved += blocks,
                Err(error) => failure = Some(error),
            }
            P::relax();
        }
        failure.filter(|_| moved == 0).map_or(Ok(moved), Err)
    }

    /// Makes a durable copy of every piece that has a place.
    fn copy(&self) -> Result {
        let volume = self.volume;
        let (cursor, began) = (volume.flush_cursor(), volume.host.now());
        let (mut transfers, mut bounce) = (P::Vec::<Transfer>::default(), P::Vec::<u8>::default());
        let mut devices = DeviceSet::default();
        for &Piece { from, to } in self.jobs.iter().flat_map(|job| job.pieces.iter()) {
            let Some(to) = to.filter(|_| from.has_data()) else {
                continue;
            };
            devices.insert(to.device());
            if from.addr.is_pm() {
                transfers.try_push(Transfer {
                    from: from.addr.block(),
                    to,
                    blocks: from.len,
                })?;
                continue;
            }
            for done in (0..from.len).step_by(BOUNCE_BLOCKS as usize) {
                let len = (from.len - done).min(BOUNCE_BLOCKS) as usize * BLOCK_BYTES;
                bounce.try_grow(len, 0)?;
                volume
                    .disks
                    .read(from.addr.plus(done), &mut bounce[..len])?;
                volume.disks.write(to.plus(done), &bounce[..len])?;
            }
        }
        sort_by_key(&mut transfers, |transfer| transfer.to);
        volume.disks.write_from_pm(&volume.pm, &transfers)?;
        volume.flush(devices, cursor)?;

        if self.kind == Migration::Basic {
            let elapsed = volume.host.now().saturating_sub(began).max(0) as u64;
            volume
                .movers
                .block_cost
                .store(elapsed / self.blocks.max(1), Relaxed);
        }
        Ok(())
    }
}
