// SPDX-License-Identifier: GPL-2.0

//! A batch: extents of many files that go to disk in one sequential write, under one flush.
//!
//! No lock is held during the I/O, so migration never makes a program wait for a disk, and yields
//! wherever they meet.

use super::{job::Job, Hosted, InodeRef, Tiering};
use crate::{
    atomic::Relaxed,
    collections::sort_by_key,
    format::{Addr, DeviceSet, Extent, Run, State, Tier, BLOCK_BYTES, HUGE_BLOCKS},
    fs::file::{File, FileOp, Piece, ALL_BLOCKS},
    map::{walk, Entry},
    seam::{Host, Migration, Transfer, Vector},
    store::{Fit, Request},
    Counter, Result,
};
use core::ops::{Range, RangeInclusive};

/// The most inodes that a batch keeps in memory.
const MAX_FILES: usize = 1024;

/// How much goes from one disk to another at once.
const BOUNCE_BLOCKS: u64 = 256;

pub(super) struct Batch<'a, P: Hosted> {
    tiering: &'a Tiering<P>,
    kind: Migration,
    jobs: P::Vec<Job<'a, P>>,
    blocks: u64,
    limit: u64,
}

impl<'a, P: Hosted> Batch<'a, P> {
    /// An empty batch of at most `limit` blocks.
    pub(super) fn new(tiering: &'a Tiering<P>, kind: Migration, limit: u64) -> Self {
        Self {
            tiering,
            kind,
            jobs: Default::default(),
            blocks: 0,
            limit,
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.blocks >= self.limit || self.jobs.len() >= MAX_FILES
    }

    pub(super) fn blocks(&self) -> u64 {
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
    pub(super) fn add_journalled(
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
        let mut job = Job::begin(self.tiering, inode, self.kind)?;
        let op = FileOp::new(&self.tiering.store, &job.inode)?;
        let (file, io) = (op.file(), self.tiering.store.io());
        // One extent that cannot be read would fail the batch, and so hold up all the others for
        // good. Whoever asks for a move hears of it instead.
        let skips_bad = self.kind != Migration::Requested;
        let is_readable = |extent: &Extent| {
            let is_lost = skips_bad && extent.has_data() && io.is_bad(extent.run());
            if is_lost {
                io.report_bad(extent.run(), "cannot be moved");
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

        let go_home = self.kind == Migration::Checkpoint;
        op.flag_moving(span.clone(), selected, go_home, &mut job.pieces)?;
        self.blocks += job.pieces.iter().map(|piece| piece.from.len).sum::<u64>();
        self.jobs.push(job);
        Ok((room == 0).then_some(span.end))
    }

    /// Moves the batch to the fastest of `tiers` that has room, as far as it does. Returns the
    /// blocks moved.
    pub(super) fn move_to(mut self, tiers: RangeInclusive<Tier>) -> Result<u64> {
        let mut spare = None;
        let allocated = self.allocate(tiers, &mut spare);
        if let Some(run) = spare {
            self.tiering.store.release_unused(run);
        }
        match (self.run()?, allocated) {
            (0, Err(error)) => Err(error),
            (moved, _) => Ok(moved),
        }
    }

    /// Writes a checkpoint's blocks to their homes.
    pub(super) fn write_home(self) -> Result<u64> {
        self.run()
    }

    /// Gives the pieces consecutive places, cutting them where the free space is cut.
    fn allocate(&mut self, tiers: RangeInclusive<Tier>, spare: &mut Option<Run>) -> Result {
        let (mut wanted, mut goal) = (self.blocks, self.continuation());
        for job in self.jobs.iter_mut() {
            let mut index = 0;
            while index < job.pieces.len() {
                job.pieces.try_reserve(1)?;
                let run = match spare.take() {
                    Some(run) => run,
                    None => {
                        let fit = if wanted >= HUGE_BLOCKS / 2 {
                            Fit::Stream
                        } else {
                            Fit::Compact
                        };
                        let request = Request {
                            goal,
                            ..Request::new(wanted, fit)
                        };
                        self.tiering.store.allocate_disk(request, tiers.clone())?
                    }
                };
                if let Some(rest) = job.pieces[index].split_off(run.len) {
                    job.pieces.insert(index + 1, rest);
                }
                job.pieces[index].to = Some(run.addr);
                let placed = job.pieces[index].from.len;
                *spare = Some(run.skip(placed)).filter(|rest| rest.len > 0);
                (index, wanted, goal) = (index + 1, wanted - placed, Some(run.end()));
            }
        }
        Ok(())
    }

    /// Where the first piece would continue its file on a disk. A long file that leaves in several
    /// batches should still arrive as one extent.
    fn continuation(&self) -> Option<Addr> {
        let job = self.jobs.first()?;
        let start = job.pieces.first()?.from.start;
        let before = job.inode.file().ok()?.home(start.checked_sub(1)?).extent;
        before.is_disk_data().then(|| before.addr_of(start))
    }

    fn run(mut self) -> Result<u64> {
        let store = &self.tiering.store;
        if self.blocks == 0 {
            return Ok(0);
        }
        if let Err(error) = self.copy() {
            store.stats().add(Counter::MigrationErrors, 1);
            let kind = self.kind.name();
            store.host().report(format_args!(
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
        match failure {
            Some(error) if moved == 0 => Err(error),
            _ => Ok(moved),
        }
    }

    /// Makes a durable copy of every piece that has a place.
    fn copy(&self) -> Result {
        let store = &self.tiering.store;
        let (cursor, began) = (store.io().flush_cursor(), store.host().now());
        let (mut transfers, mut bounce) = (P::Vec::<Transfer>::default(), P::Vec::<u8>::default());
        let mut devices = DeviceSet::default();
        for &Piece { from, to, .. } in self.jobs.iter().flat_map(|job| job.pieces.iter()) {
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
                store
                    .io()
                    .read_blocks(from.addr.plus(done), &mut bounce[..len])?;
                store.io().write_blocks(to.plus(done), &bounce[..len])?;
            }
        }
        sort_by_key(&mut transfers, |transfer| transfer.to);
        store.io().transfer(&transfers)?;
        store.flush(devices, cursor)?;

        if self.kind == Migration::Basic {
            let elapsed = store.host().now().saturating_sub(began).max(0) as u64;
            self.tiering
                .movers
                .block_cost
                .store(elapsed / self.blocks.max(1), Relaxed);
        }
        Ok(())
    }
}
