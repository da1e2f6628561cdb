// SPDX-License-Identifier: GPL-2.0

//! A batch: extents of many files that go to disk in one sequential write, under one flush.
//!
//! No lock is held during the I/O, so migration never makes a program wait for a disk, and yields
//! wherever they meet.

use super::{
    copy::copy,
    job::Job,
    lanes::{payer_of, Route, Turn},
    places::{give_places, share_out},
    Hosted, InodeRef, Tiering,
};
use crate::{
    format::{Extent, State, Tier},
    fs::{
        file::{File, FileOp},
        Inode,
    },
    map::{walk, Entry, Filter},
    seam::{Host, Migration, Payer, Vector},
    store::{Load, Store},
    Counter, Error, Result,
};
use core::ops::{Range, RangeInclusive};

/// The most inodes that a batch keeps in memory.
const MAX_FILES: usize = 1024;

pub(super) struct Batch<'a, P: Hosted> {
    tiering: &'a Tiering<P>,
    kind: Migration,
    jobs: P::Vec<Job<'a, P>>,
    blocks: u64,
    limit: u64,
    /// Without one, nobody in particular pays.
    turn: Option<Turn<'a, P>>,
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
            turn: None,
        }
    }

    /// Says whether a file's data may take `route` in this batch. The first file chooses the lane.
    pub(super) fn admit(&mut self, inode: &Inode<P>, route: Route) -> bool {
        let payer = payer_of(inode);
        let is_theirs = |turn: &Turn<'_, P>| (turn.route, turn.payer) == (route, payer);
        if self.blocks == 0 && !self.turn.as_ref().is_some_and(is_theirs) {
            self.turn = self.tiering.enter_lane(route, payer);
        }
        self.turn.as_ref().is_some_and(is_theirs)
    }

    /// How many more blocks it can take, and how many requests its lane allows in all.
    pub(super) fn room(&self) -> Load {
        let most = Load {
            requests: u64::MAX,
            blocks: self.limit,
        };
        let allowed = self
            .turn
            .as_ref()
            .map_or(most, |it| it.allowed.at_most(most));
        Load {
            blocks: allowed.blocks.saturating_sub(self.blocks),
            ..allowed
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.room().blocks == 0 || self.jobs.len() >= MAX_FILES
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
        let store = &self.tiering.store;
        self.add_with(inode, blocks, |file, block| {
            match readable_home(store, file, block) {
                entry if entry.extent.state != State::Hole && wanted(&entry) => entry,
                entry => Extent::hole(entry.extent.blocks()).into(),
            }
        })
    }

    /// Like [`Batch::add`], for what `filter` admits. It does not walk over the rest.
    pub(super) fn add_admitted(
        &mut self,
        inode: InodeRef<'a, P>,
        blocks: Range<u64>,
        filter: Filter,
    ) -> Result<Option<u64>> {
        let store = &self.tiering.store;
        self.add_with(inode, blocks, |file, block| {
            admitted_home(store, file, block, filter)
        })
    }

    /// Like [`Batch::add`], for the journalled ones among `blocks`.
    pub(super) fn add_journalled(
        &mut self,
        inode: InodeRef<'a, P>,
        blocks: Range<u64>,
    ) -> Result<Option<u64>> {
        let store = &self.tiering.store;
        self.add_with(inode, blocks, |file, block| {
            readable_part(store, file.journal_entry(block), block)
        })
    }

    /// Like [`Batch::add`], for blocks that have their new `places`, in file order. It takes those
    /// over even if it fails.
    pub(super) fn add_placed(&mut self, inode: InodeRef<'a, P>, places: &[Extent]) -> Result {
        let (store, index) = (&self.tiering.store, self.jobs.len());
        let start = places.first().map_or(0, |it| it.start);
        let end = places.last().map_or(0, Extent::end);
        let added = self.add_with(inode, start..end, |file, block| {
            match places.get(places.partition_point(|it| it.end() <= block)) {
                Some(place) if place.start <= block => {
                    readable_home(store, file, block).clip(place.blocks())
                }
                next => Extent::hole(block..next.map_or(end, |it| it.start)).into(),
            }
        });
        let pieces = self.jobs.get_mut(index).map(|job| &mut job.pieces[..]);
        share_out(store, places, pieces.unwrap_or_default());
        added.map(drop)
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
        let file = op.file();
        let selected = |blocks| {
            let entries = walk(blocks, |block| select(file, block));
            entries
                .map(|it| it.extent)
                .filter(|it| it.state != State::Hole)
        };

        // The search needs no lock, and may be long.
        let (mut room, mut span) = (self.room().blocks, None);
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

    /// Has all of it count as written at `stamp`, so that it is not the first to be demoted again.
    pub(super) fn restamp(&mut self, stamp: u32) {
        let pieces = self.jobs.iter_mut().flat_map(|job| job.pieces.iter_mut());
        pieces.for_each(|piece| piece.from.stamp = stamp);
    }

    /// Moves the batch to the fastest of `tiers` that has room, as far as it does. Returns the
    /// blocks moved.
    ///
    /// A requested move fails if any piece does, though the others have moved. It is then busy if
    /// trying again would go round blocks that it has found unreadable.
    pub(super) fn move_to(mut self, tiers: RangeInclusive<Tier>) -> Result<u64> {
        let allocated = give_places(&self.tiering.store, &mut self.jobs, tiers);
        match (self.run()?, allocated) {
            (0, Err(error)) => Err(error),
            (moved, _) => Ok(moved),
        }
    }

    /// Writes a checkpoint's blocks to their homes.
    pub(super) fn write_home(self) -> Result<u64> {
        self.run()
    }

    fn run(mut self) -> Result<u64> {
        let store = &self.tiering.store;
        if self.blocks == 0 {
            return Ok(0);
        }
        let (tiering, kind, began) = (self.tiering, self.kind, store.host().uptime());
        let payer = self.turn.as_ref().map_or(Payer::default(), |it| it.payer);
        let (setbacks, effort) = copy(store, &mut self.jobs, payer, || tiering.is_awaited(kind))?;
        let mut failure = None;
        if setbacks.are_any() {
            store.stats().add(Counter::MigrationErrors, 1);
            let kind = kind.name();
            store
                .host()
                .report(format_args!("{kind} migration failed for some blocks"));
            failure = Some(Error::Io);
        } else if let (Some(turn), Some(effort)) = (&self.turn, effort) {
            let took = store.host().uptime().saturating_sub(began + effort.rested);
            turn.record(effort.load, took);
        }

        let mut moved = 0;
        self.jobs.reverse();
        while let Some(mut job) = self.jobs.pop() {
            match job.commit() {
                Ok(blocks) => moved += blocks,
                Err(error) => failure = Some(error),
            }
            P::relax();
        }
        let is_requested = self.kind == Migration::Requested;
        match failure {
            _ if is_requested && setbacks.unwritable => Err(Error::Io),
            _ if is_requested && setbacks.unreadable => Err(Error::Busy),
            Some(error) if moved == 0 => Err(error),
            _ => Ok(moved),
        }
    }
}

/// Like [`readable_home`], with one hole for all that `filter` does not admit.
pub(super) fn admitted_home<P: Hosted>(
    store: &Store<P>,
    file: &File<P>,
    block: u64,
    filter: Filter,
) -> Entry {
    let gap = file.gap_before(block, filter);
    gap.unwrap_or_else(|| readable_home(store, file, block))
}

/// The home of a file's blocks from `block` on, or a hole if they are known to be unreadable.
pub(super) fn readable_home<P: Hosted>(store: &Store<P>, file: &File<P>, block: u64) -> Entry {
    // Where the journal has a version, that is what a move reads.
    let source = readable_part(store, file.committed(block), block).extent;
    match source.state {
        State::Hole => source.into(),
        _ => file.home(block).clip(source.blocks()),
    }
}

/// The part of `entry` from `block` on that lies alike. Where it is known to be unreadable, that is
/// a hole.
fn readable_part<P: Hosted>(store: &Store<P>, entry: Entry, block: u64) -> Entry {
    if !entry.extent.has_data() {
        return entry;
    }
    let rest = entry.extent.clip(block..u64::MAX);
    match store.readable_run(rest.run()) {
        (len, true) => entry.clip(block..block + len),
        (len, false) => Extent::hole(block..block + len).into(),
    }
}
