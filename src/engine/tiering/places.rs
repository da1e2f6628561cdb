// SPDX-License-Identifier: GPL-2.0

//! Where the pieces of a batch go.
//!
//! A *stretch* is pieces that follow each other in their file. One that is worth a seek continues
//! its file. The rest go one after another, in one sequential write. But that leaves alone the gaps
//! that deletion makes, so once a disk has too many of those, each stretch fills the one that fits.

use super::{job::Job, Hosted};
use crate::{
    format::{Extent, Run, State, Tier},
    fs::file::Piece,
    seam::Vector,
    store::{Fit, Request, Store},
    Result,
};
use core::ops::{Range, RangeInclusive};

/// A stretch is worth a seek if it is this long, or is one in so many blocks of its batch.
const SEEK_BLOCKS: u64 = 64;
const SEEKS_PER_BATCH: u64 = 16;

/// Gives each piece that has no place one on the fastest of `tiers` that has room, cutting it where
/// the free space is cut. If that fails, some may have places.
pub(super) fn give_places<P: Hosted>(
    store: &Store<P>,
    jobs: &mut [Job<'_, P>],
    tiers: RangeInclusive<Tier>,
) -> Result {
    let pieces = jobs.iter().flat_map(|job| job.pieces.iter());
    let unplaced = pieces.filter(|piece| piece.to.is_none());
    let mut usher = Usher {
        store,
        tiers,
        waiting: unplaced.map(|piece| piece.from.len).sum(),
        spare: None,
    };
    let worth_a_seek = SEEK_BLOCKS.min(usher.waiting / SEEKS_PER_BATCH);
    usher.place_stretches(jobs, |usher, job, stretch| {
        let request = usher.continuation(job, stretch)?;
        (request.blocks >= worth_a_seek).then_some(request)
    })?;

    let is_scattered = store.space().is_scattered(&usher.tiers);
    usher.place_stretches(jobs, |usher, _, stretch| {
        let blocks = match is_scattered {
            true => stretch.end - stretch.start,
            false => usher.waiting,
        };
        Some(Request::new(blocks, Fit::Compact))
    })
}

/// Gives each of `pieces` its part of the `places` that cover them, and frees the other parts.
pub(super) fn share_out<P: Hosted>(store: &Store<P>, places: &[Extent], pieces: &mut [Piece]) {
    let mut pieces = pieces.iter_mut().peekable();
    for place in places {
        let free = |blocks: Range<u64>| {
            if !blocks.is_empty() {
                store.release_unused(place.clip(blocks).run());
            }
        };
        let mut next = place.start;
        while let Some(piece) = pieces.next_if(|it| it.from.start < place.end()) {
            free(next..piece.from.start);
            piece.to = Some(place.addr_of(piece.from.start));
            next = piece.from.end();
        }
        free(next..place.end());
    }
}

struct Usher<'a, P: Hosted> {
    store: &'a Store<P>,
    tiers: RangeInclusive<Tier>,
    /// The blocks that have no place yet.
    waiting: u64,
    /// What is left of the last allocation.
    spare: Option<Run>,
}

impl<P: Hosted> Usher<'_, P> {
    /// Places each stretch for which `ask` has a request.
    fn place_stretches(
        &mut self,
        jobs: &mut [Job<'_, P>],
        ask: impl Fn(&Self, &Job<'_, P>, Range<u64>) -> Option<Request>,
    ) -> Result {
        for job in jobs {
            let mut index = 0;
            while index < job.pieces.len() {
                let (count, stretch) = stretch_at(job, index);
                index = match ask(self, job, stretch.clone()) {
                    Some(request) if count > 0 => self.place(job, index, stretch.end, request)?,
                    _ => index + count.max(1),
                };
            }
        }
        Ok(())
    }

    /// Places the pieces from `index` up to the file's block `end`, and returns the next index.
    fn place(
        &mut self,
        job: &mut Job<'_, P>,
        mut index: usize,
        end: u64,
        mut request: Request,
    ) -> Result<usize> {
        while job.pieces.get(index).is_some_and(|it| it.from.start < end) {
            job.pieces.try_reserve(1)?;
            let run = match self.spare.take() {
                Some(run) => run,
                None => self.store.allocate_disk(request, self.tiers.clone())?,
            };
            if let Some(rest) = job.pieces[index].split_off(run.len) {
                job.pieces.insert(index + 1, rest);
            }
            job.pieces[index].to = Some(run.addr);
            let placed = job.pieces[index].from.len;
            self.spare = Some(run.skip(placed)).filter(|rest| rest.len > 0);
            self.waiting -= placed;
            request.blocks -= placed;
            request.goal = Some(run.end());
            index += 1;
        }
        Ok(index)
    }

    /// Asks for `stretch` to follow the block before it, if that is where it is going.
    fn continuation(&self, job: &Job<'_, P>, stretch: Range<u64>) -> Option<Request> {
        let file = job.inode.file().ok()?;
        let has_arrived = |extent: &Extent| {
            let tier = self.store.space().tier(extent.addr.device());
            extent.state != State::Hole && self.tiers.contains(&tier)
        };
        let before = file.home(stretch.start.checked_sub(1)?).extent;
        let fit = match has_arrived(&file.home(stretch.end).extent) {
            true => Fit::Compact,
            false => Fit::Stream,
        };
        has_arrived(&before).then(|| Request {
            blocks: stretch.end - stretch.start,
            goal: Some(before.addr_of(stretch.start)),
            fit,
        })
    }
}

impl<P: Hosted> Drop for Usher<'_, P> {
    fn drop(&mut self) {
        if let Some(run) = self.spare {
            self.store.release_unused(run);
        }
    }
}

/// How many pieces from `index` on follow each other and have no place, and their blocks.
fn stretch_at<P: Hosted>(job: &Job<'_, P>, index: usize) -> (usize, Range<u64>) {
    let start = job.pieces[index].from.start;
    let (mut count, mut end) = (0, start);
    for piece in &job.pieces[index..] {
        if piece.to.is_some() || piece.from.start != end {
            break;
        }
        (count, end) = (count + 1, piece.from.end());
    }
    (count, start..end)
}
