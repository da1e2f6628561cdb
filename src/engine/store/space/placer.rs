// SPDX-License-Identifier: GPL-2.0

//! Where on a disk an allocation goes.
//!
//! It continues its file if it can, and otherwise takes the shortest run that holds it, so that
//! long runs are left for those who need them.
//!
//! Allocations that each continue the last are a *stream*. The longer one has been, the more is
//! expected of it, and the longer the run that it moves to. A stream that takes turns with other
//! allocations has what is expected kept for it. Streams are known only by where they ended, so
//! files need no state, and nothing has to be given back when one is closed or the power fails.

use super::runs::Runs;
use crate::{collections::OrderedMap, seam::Runtime};
use core::ops::Range;

/// A stream is expected to go on for so many times its length, up to a limit.
const GROWTH: u64 = 3;
const MAX_EXPECTED_BLOCKS: u64 = 1 << 18;

/// Time is counted in allocations. The end of a file is remembered for so many.
const LONG_MEMORY: u64 = 2048;

/// An overwrite is remembered only so long, or random ones would seem to continue each other.
const SHORT_MEMORY: u64 = 16;

/// The pause of a growing file that is not remembered.
const UNKNOWN_PAUSE: u64 = 64;

/// A stream is not cut finer than this to spare a long run.
const MIN_PIECE_BLOCKS: u64 = 64;

/// How many runs an overwrite passes over in search of one that it can write at once.
const RUNS_TRIED: usize = 32;

/// What an allocation wants of a disk.
#[derive(Clone, Copy)]
pub(super) struct Want {
    pub(super) blocks: u64,
    /// Whether it is for the end of a file that may grow further.
    pub(super) grows: bool,
    /// The length of run after which a stream should move to another disk.
    pub(super) stripe: u64,
}

/// What is known of the allocations that led to one.
#[derive(Clone, Copy, Default)]
pub(super) struct Stream {
    /// Their blocks: all, and those in the last run.
    blocks: u64,
    in_run: u64,
    /// The most other allocations that have come between two of them.
    pause: u64,
}

impl Stream {
    /// The blocks that are expected to follow.
    fn expected(&self, want: Want) -> u64 {
        (GROWTH * self.blocks).min(MAX_EXPECTED_BLOCKS.min(want.stripe))
    }
}

#[derive(Clone, Copy)]
struct Memory {
    stream: Stream,
    made: u64,
    /// When its kept blocks are let go, or else it is forgotten.
    due: u64,
    forgotten: u64,
}

pub(super) struct Placer<R: Runtime> {
    pub(super) runs: Runs<R>,
    /// By the block after the stream's last.
    streams: OrderedMap<R, u64, Memory>,
    /// When each is due, and that block.
    agenda: OrderedMap<R, (u64, u64), ()>,
    now: u64,
}

impl<R: Runtime> Placer<R> {
    /// For a disk of so many blocks, none of them free.
    pub(super) fn new(disk_blocks: u64) -> Self {
        Self {
            runs: Runs::new(disk_blocks),
            streams: OrderedMap::default(),
            agenda: OrderedMap::default(),
            now: 0,
        }
    }

    /// Takes blocks from `goal` on. If it cannot, it gives the stream to start afresh with.
    pub(super) fn resume(&mut self, mut goal: u64, want: Want) -> Result<Range<u64>, Stream> {
        // A file that grows replaces its partial last block, which it still has.
        if want.grows && self.runs.free_at(goal) == 0 && self.streams.get(goal + 1).is_some() {
            goal += 1;
        }
        let mut stream = Stream::default();
        if let Some(memory) = self.forget(goal) {
            stream = memory.stream;
            stream.pause = stream.pause.max(self.now - memory.made);
        } else if want.grows {
            (stream.blocks, stream.pause) = (want.blocks, UNKNOWN_PAUSE);
        }
        if stream.in_run < want.stripe {
            if let Some(taken) = self.runs.take_at(goal, want.blocks) {
                self.remember(stream, &taken, want);
                return Ok(taken);
            }
        }
        stream.in_run = 0;
        Err(stream)
    }

    /// Takes blocks from the start of a run. It prefers those that are `ready` to be written.
    pub(super) fn start(
        &mut self,
        want: Want,
        stream: Stream,
        is_ready: impl Fn(Range<u64>) -> bool,
    ) -> Option<Range<u64>> {
        // What is kept must not cost anyone else an extent.
        while self.runs.kept() > 0 && self.runs.fitting(want.blocks).next().is_none() {
            self.change_kept(|kept| kept / 2);
        }
        let run = self.choose(want, stream, is_ready)?;
        let taken = self.runs.take_at(run.start, want.blocks)?;
        self.remember(stream, &taken, want);
        Some(taken)
    }

    fn choose(
        &self,
        want: Want,
        stream: Stream,
        is_ready: impl Fn(Range<u64>) -> bool,
    ) -> Option<Range<u64>> {
        let (runs, hoped) = (&self.runs, want.blocks + stream.expected(want));
        let mut tried = runs.fitting(hoped).take(RUNS_TRIED);
        let ready = tried.find(|run| is_ready(run.start..run.start + want.blocks));
        let best = ready
            .or_else(|| runs.fitting(hoped).next())
            .or_else(|| runs.longest())?;

        // Most streams end early. If each began a long run, churn would soon leave none.
        let is_unproven = want.grows && stream.blocks + want.blocks < 2 * runs.long();
        if is_unproven && runs.is_scattered() && best.end - best.start >= runs.long() {
            let is_worth_a_seek = |run: &Range<u64>| run.end - run.start >= MIN_PIECE_BLOCKS;
            return runs.longest_scrap().filter(is_worth_a_seek).or(Some(best));
        }
        Some(best)
    }

    /// Takes so many consecutive `blocks` outside `shunned`, or none. If it can, it takes them
    /// from a run that has all that are `hoped` for, or else as many of those as possible.
    pub(super) fn take_whole(
        &mut self,
        blocks: u64,
        hoped: u64,
        shunned: &Range<u64>,
    ) -> Option<Range<u64>> {
        let longest = self.runs.longest()?;
        let hoped = hoped.min(longest.end - longest.start).max(blocks);
        let roomy = self.runs.fitting_outside(hoped, shunned);
        let run = roomy.or_else(|| self.runs.fitting_outside(blocks, shunned))?;
        self.runs.take_at(run.start, blocks)
    }

    /// Frees `blocks`, unless any of them is already free.
    pub(super) fn give(&mut self, blocks: Range<u64>) -> bool {
        let kept = self.runs.kept_at(blocks.end);
        if !self.runs.give(blocks.clone()) {
            return false;
        }
        // A file that gives up only its last block has most likely appended to that in PM.
        if let Some(memory) = self.forget(blocks.end) {
            if blocks.end - blocks.start == 1 {
                self.forget(blocks.start);
                self.runs.keep(blocks.start, |_| kept);
                self.note(blocks.start, memory);
            }
        }
        true
    }

    /// Changes how much is kept for each stream.
    pub(super) fn change_kept(&mut self, change: impl Fn(u64) -> u64) {
        for &(end, _) in self.streams.iter() {
            self.runs.keep(end, &change);
        }
    }

    fn remember(&mut self, mut stream: Stream, taken: &Range<u64>, want: Want) {
        self.tick();
        stream.blocks += taken.end - taken.start;
        stream.in_run += taken.end - taken.start;
        let span = match want.grows {
            true => LONG_MEMORY,
            false => SHORT_MEMORY + 2 * stream.pause.min(SHORT_MEMORY),
        };
        let mut memory = Memory {
            stream,
            made: self.now,
            due: self.now + span,
            forgotten: self.now + span,
        };
        self.forget(taken.end);
        if stream.pause > 0 {
            // Each takes a share of what the others have left, so there is always some for the next.
            let share = (self.runs.free() - self.runs.kept()) / 4;
            let kept = stream.expected(want).min(share);
            self.runs.keep(taken.end, |_| kept);
            // One that misses several turns has probably ended.
            memory.due = self.now + span.min(SHORT_MEMORY + 4 * stream.pause);
        }
        self.note(taken.end, memory);
    }

    fn tick(&mut self) {
        self.now += 1;
        while let Some(&((due, end), ())) = self.agenda.first() {
            if due > self.now {
                return;
            }
            if let Some(mut memory) = self.forget(end).filter(|it| it.forgotten > self.now) {
                memory.due = memory.forgotten;
                self.note(end, memory);
            }
        }
    }

    fn note(&mut self, end: u64, memory: Memory) {
        self.streams.insert(end, memory);
        self.agenda.insert((memory.due, end), ());
    }

    /// Forgets the stream that ended at `end`, and lets go of what was kept for it.
    fn forget(&mut self, end: u64) -> Option<Memory> {
        let memory = self.streams.remove(end)?;
        self.agenda.remove((memory.due, end));
        self.runs.keep(end, |_| 0);
        Some(memory)
    }
}
