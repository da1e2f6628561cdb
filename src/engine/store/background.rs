// SPDX-License-Identifier: GPL-2.0

//! Copying many blocks to disks, in the rounds that a [`Budget`] allows.
//!
//! PM goes straight to a disk. Disk data goes through two buffers, so that each round reads into
//! one while it writes the other.

use super::{Budget, Failure, Io, Load};
use crate::{
    collections::sort_by_key,
    format::{Addr, DeviceSet, Run, BLOCK_BYTES},
    seam::{Part, Platform, Runtime, Transfer, Vector},
    Error,
};
use core::time::Duration;

/// The size of each buffer.
const STAGE_BLOCKS: u64 = 4 * Load::REQUEST_BLOCKS;

/// Blocks of any device, and the place on a disk that they are to be copied to.
#[derive(Clone, Copy)]
pub(crate) struct Move {
    pub(crate) from: Run,
    pub(crate) to: Addr,
}

/// What a copy has taken.
#[derive(Clone, Copy, Default)]
pub(crate) struct Effort {
    pub(crate) load: Load,
    /// The time for which it left the disks to programs.
    pub(crate) rested: Duration,
}

/// Why a copy stopped. It has not been counted against any device.
pub(crate) enum Mishap {
    /// A request near this address failed.
    At(Failure, Addr),
    /// It is not clear whose fault it was, or it was no disk's.
    Unclear,
}

impl From<Error> for Mishap {
    fn from(_: Error) -> Self {
        Self::Unclear
    }
}

impl<P: Platform> Io<P> {
    /// Sorts `moves` by where they go, and makes them. Before each round it asks whether the work
    /// `is_pressing`. After a mishap, any of them may be half made.
    pub(crate) fn copy_in_background(
        &self,
        moves: &mut [Move],
        is_pressing: impl Fn() -> bool,
    ) -> Result<Effort, Mishap> {
        sort_by_key(moves, |it| it.to);
        let mut effort = Effort::default();
        for moves in moves.chunk_by(|one, next| one.to.device() == next.to.device()) {
            let mut disks = DeviceSet::of(moves[0].to.device());
            let mut is_staged = false;
            for from in moves.iter().map(|it| it.from.addr).filter(|it| !it.is_pm()) {
                disks.insert(from.device());
                is_staged = true;
            }
            let mut rounds = Rounds {
                io: self,
                budget: Budget::new(self, disks),
                is_pressing: &is_pressing,
                waiting: moves,
                begun: 0,
                round: Default::default(),
                total: Load::default(),
            };
            match is_staged {
                true => rounds.copy_through_memory()?,
                false => rounds.copy_from_pm()?,
            }
            effort.load = effort.load.plus(rounds.total);
            effort.rested += rounds.budget.rested();
        }
        Ok(effort)
    }
}

/// The moves to one disk.
struct Rounds<'a, P: Platform> {
    io: &'a Io<P>,
    budget: Budget<'a, P>,
    is_pressing: &'a dyn Fn() -> bool,
    /// Those that no round has finished, and how many blocks of the first earlier rounds have had.
    waiting: &'a [Move],
    begun: u64,
    round: P::Vec<Move>,
    total: Load,
}

impl<P: Platform> Rounds<'_, P> {
    /// Fills `round` with as much as the budget allows, and at most `most_blocks`.
    fn plan_round(&mut self, most_blocks: u64) -> Result<Load, Error> {
        self.round.truncate(0);
        if self.waiting.is_empty() {
            return Ok(Load::default());
        }
        let allowed = self.budget.next_round((self.is_pressing)());
        let most_blocks = most_blocks.min(allowed.blocks);
        let (mut blocks, mut seeks, mut distance) = (0, 0, None);
        while let (Some(next), true) = (self.waiting.first(), blocks < most_blocks) {
            let (mut from, to) = (next.from.skip(self.begun), next.to.plus(self.begun));
            let mut continues = self.round.last().map(Move::end) == Some(to);
            if !from.addr.is_pm() {
                let apart = to.bits().wrapping_sub(from.addr.bits());
                continues &= distance.replace(apart).is_none_or(|it| it == apart);
            }
            if !continues && seeks == allowed.requests {
                break;
            }
            seeks += u64::from(!continues);
            from.len = from.len.min(most_blocks - blocks);
            self.round.try_push(Move { from, to })?;
            blocks += from.len;
            self.begun += from.len;
            if self.begun == next.from.len {
                (self.waiting, self.begun) = (&self.waiting[1..], 0);
            }
        }
        let requests = seeks.max(blocks.div_ceil(Load::REQUEST_BLOCKS));
        let load = Load { requests, blocks };
        self.total = self.total.plus(load);
        Ok(load)
    }

    fn copy_from_pm(&mut self) -> Result<(), Mishap> {
        let (io, mut transfers) = (self.io, P::Vec::default());
        while let Some(first) = self.waiting.first() {
            let load = self.plan_round(u64::MAX)?;
            transfers.truncate(0);
            for &Move { from, to } in self.round.iter() {
                let (from, blocks) = (from.addr.block(), from.len);
                transfers.try_push(Transfer { from, to, blocks })?;
            }
            let round = || io.transfer(&transfers);
            if self.budget.spend(load, round).is_err() {
                return Err(Mishap::At(Failure::Write, first.to));
            }
        }
        Ok(())
    }

    fn copy_through_memory(&mut self) -> Result<(), Mishap> {
        let io = self.io;
        let (mut filling, mut full) = (Stage::<P>::default(), Stage::<P>::default());
        while !self.waiting.is_empty() || !full.writes.is_empty() {
            filling.load = self.plan_round(STAGE_BLOCKS)?;
            filling.lay_out(&self.round)?;
            let [read, written] = self.budget.spend(filling.load.at_least(full.load), || {
                let (reads, into) = (&filling.reads, &mut filling.buffer);
                io.exchange(reads, into, &full.writes, &full.buffer)
            });
            written.map_err(|_| blame(Failure::Write, &full.writes))?;
            read.map_err(|_| blame(Failure::Read, &filling.reads))?;
            filling.add_pm(io, &self.round)?;
            core::mem::swap(&mut filling, &mut full);
        }
        Ok(())
    }
}

impl Move {
    fn end(&self) -> Addr {
        self.to.plus(self.from.len)
    }
}

fn blame(failure: Failure, parts: &[Part]) -> Mishap {
    let mut addrs = parts.iter().map(|it| it.run.addr);
    match addrs.next() {
        Some(first) if addrs.all(|it| it.device() == first.device()) => Mishap::At(failure, first),
        _ => Mishap::Unclear,
    }
}

/// The data of one round, in the order in which it is written.
struct Stage<R: Runtime> {
    buffer: R::Vec<u8>,
    reads: R::Vec<Part>,
    writes: R::Vec<Part>,
    load: Load,
}

impl<R: Runtime> Default for Stage<R> {
    fn default() -> Self {
        Self {
            buffer: Default::default(),
            reads: Default::default(),
            writes: Default::default(),
            load: Load::default(),
        }
    }
}

impl<R: Runtime> Stage<R> {
    /// Makes room for `moves`, and lists the requests for them.
    fn lay_out(&mut self, moves: &[Move]) -> Result<(), Error> {
        self.reads.truncate(0);
        self.writes.truncate(0);
        let mut offset = 0;
        for &Move { from, to } in moves {
            let run = Run { addr: to, ..from };
            add_part(&mut self.writes, Part { run, offset })?;
            if !from.addr.is_pm() {
                add_part(&mut self.reads, Part { run: from, offset })?;
            }
            offset += from.len as usize * BLOCK_BYTES;
        }
        self.buffer.try_grow(offset, 0)
    }

    /// Copies in what comes from PM, over whatever has been read there.
    fn add_pm(&mut self, io: &Io<impl Platform>, moves: &[Move]) -> Result<(), Error> {
        let mut offset = 0;
        for from in moves.iter().map(|it| it.from) {
            let len = from.len as usize * BLOCK_BYTES;
            if from.addr.is_pm() {
                io.read(from.addr.offset(), &mut self.buffer[offset..][..len])?;
            }
            offset += len;
        }
        Ok(())
    }
}

/// Adds a part, as more of the last if that would reach it on the disk and in the buffer alike.
/// So a read runs on beneath the blocks that come from PM, rather than seek past each.
fn add_part(parts: &mut impl Vector<Part>, part: Part) -> Result<(), Error> {
    if let Some(last) = parts.last_mut() {
        let apart = ((part.offset - last.offset) / BLOCK_BYTES) as u64;
        if last.run.addr.plus(apart) == part.run.addr {
            last.run.len = apart + part.run.len;
            return Ok(());
        }
    }
    parts.try_push(part)
}
