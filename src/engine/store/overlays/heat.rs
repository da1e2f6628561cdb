// SPDX-License-Identifier: GPL-2.0

//! How often disk data has been read lately, of the reads that got past the page cache.
//!
//! Short reads are counted by the block, since a hot set is often single blocks. Streams are
//! counted by the chunk, in a sketch of their own, so no scan can blur or age the other.

use super::{addrs, chunks, sketch::Sketch, CHUNK_BLOCKS};
use crate::{
    atomic::{AtomicU64, Padded, Relaxed},
    format::{mix, Addr, Ino, Run, HUGE_BLOCKS},
    seam::{Runtime, Vector},
    Result,
};

/// Data rises to a faster disk in aligned parts of its file, each worth a seek.
pub(crate) const RISE_BLOCKS: u64 = HUGE_BLOCKS;

/// A part rises once so many reads have gone to its disk. A stream's pass counts as several.
const RISE_HEAT: u8 = 8;
const RISE_HEAT_OF_PASS: u8 = 3;

/// Counts are halved after this many misses for each key that the faster place could hold. While
/// nothing misses, nothing needs to change.
const MISSES_PER_PLACE: u64 = 4;

/// How many reads are remembered, to see whether another continues one.
const TRAILS: usize = 1024;

/// A chunk is hot as a whole once short reads have touched so many of its blocks.
const DENSE_BLOCKS: u8 = 5;

/// Sets a chunk's key apart from a block's.
const CHUNK_KEY: u64 = 1 << Addr::BITS;

/// How a read follows on from those before it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pattern {
    /// It is short, and continues none.
    Seek,
    /// It continues one, but together they are still short.
    Short,
    /// Alone or with those that it continues, it is as long as a chunk.
    Stream,
}

/// On what grounds blocks ask for PM.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Claimant {
    /// Short reads have found them hot.
    Blocks,
    /// Streams have.
    Stream,
    /// They are likely to be read. They take only a place that is empty.
    Guess,
}

/// A sketch that forgets at the pace of its misses.
struct Ageing<R: Runtime> {
    sketch: Sketch<R>,
    misses: Padded<AtomicU64>,
}

impl<R: Runtime> Ageing<R> {
    fn new(places: u64) -> Result<Self> {
        Ok(Self {
            sketch: Sketch::new(places)?,
            misses: Padded::default(),
        })
    }

    fn age(&self, places: u64) {
        let period = MISSES_PER_PLACE * places.clamp(1, self.sketch.words());
        if self.misses.load(Relaxed) >= period {
            self.misses.store(0, Relaxed);
            self.sketch.halve();
        }
    }
}

pub(super) struct Heat<R: Runtime> {
    /// By disk block; and by chunk, how many of its blocks have been read.
    blocks: Ageing<R>,
    /// By chunk of a disk.
    streams: Ageing<R>,
    /// By part of a file, of the reads that went to a slow disk.
    parts: Ageing<R>,
    /// Where some reads ended. Above the address is the length of what led there.
    trails: R::Vec<AtomicU64>,
}

fn chunk_key(addr: Addr) -> u64 {
    CHUNK_KEY | (addr.bits() / CHUNK_BLOCKS)
}

impl<R: Runtime> Heat<R> {
    pub(super) fn new(pm_blocks: u64) -> Result<Self> {
        Ok(Self {
            blocks: Ageing::new(pm_blocks)?,
            streams: Ageing::new(pm_blocks / 4)?,
            parts: Ageing::new(pm_blocks / 16)?,
            trails: Vector::try_from_fn(TRAILS, |_| AtomicU64::new(0))?,
        })
    }

    /// Forgets by halves. The disks to which data can rise hold `faster_blocks`.
    pub(super) fn age(&self, faster_blocks: u64) {
        self.blocks.age(u64::MAX);
        self.streams.age(u64::MAX);
        self.parts.age(faster_blocks / RISE_BLOCKS);
    }

    /// Counts a read, whether or not PM serves it.
    pub(super) fn note_read(&self, run: Run) -> Pattern {
        let before = self.follow(run);
        let pattern = match before {
            _ if before + run.len >= CHUNK_BLOCKS => Pattern::Stream,
            0 => Pattern::Seek,
            _ => Pattern::Short,
        };
        if pattern != Pattern::Stream {
            for addr in addrs(run) {
                self.blocks.sketch.add(addr.bits(), 1);
            }
            return pattern;
        }
        // However it is cut into reads, a stream enters each chunk once.
        let is_entered = |it: &Run| before < CHUNK_BLOCKS || it.addr.bits() % CHUNK_BLOCKS == 0;
        for chunk in chunks(run).filter(is_entered) {
            self.streams.sketch.add(chunk_key(chunk.addr), 1);
        }
        pattern
    }

    /// Notes where a read ends, and returns how many blocks led up to it, as far as that matters.
    fn follow(&self, run: Run) -> u64 {
        let trail_to = |addr: Addr| &self.trails[mix(addr.bits()) as usize % TRAILS];
        let (trail, mut before) = (trail_to(run.addr).load(Relaxed), 0);
        if Addr::from_bits(trail) == run.addr {
            trail_to(run.addr).store(0, Relaxed);
            before = trail >> Addr::BITS;
        }
        let len = (before + run.len).min(CHUNK_BLOCKS);
        trail_to(run.end()).store((len << Addr::BITS) | run.end().bits(), Relaxed);
        before
    }

    /// Notes that part of a read went to the disk.
    pub(super) fn note_miss(&self, run: Run, pattern: Pattern) {
        let chunk_starts = |run: Run| {
            let chunk = |addr: Addr| addr.bits().div_ceil(CHUNK_BLOCKS);
            chunk(run.end()) - chunk(run.addr)
        };
        match pattern {
            Pattern::Stream => self.streams.misses.fetch_add(chunk_starts(run), Relaxed),
            _ => self.blocks.misses.fetch_add(run.len, Relaxed),
        };
    }

    /// Notes a seek that is the first to a block. Says whether the rest of its chunk is now likely
    /// to be read too.
    pub(super) fn note_first_touch(&self, addr: Addr) -> bool {
        self.blocks.sketch.add(chunk_key(addr), 1) + 1 == DENSE_BLOCKS
    }

    /// Notes that `len` blocks of a file were read from a slow disk. Returns the first block of a
    /// part that should rise.
    pub(super) fn note_slow_read(
        &self,
        ino: Ino,
        block: u64,
        len: u64,
        pattern: Pattern,
    ) -> Option<u64> {
        let part = (block + len - 1) / RISE_BLOCKS;
        let weight = match pattern {
            Pattern::Seek => 1,
            Pattern::Stream if part * RISE_BLOCKS >= block => RISE_HEAT_OF_PASS,
            _ => return None,
        };
        self.parts.misses.fetch_add(1, Relaxed);
        let heat = self.parts.sketch.add(mix(ino) ^ part, weight) + weight;
        (heat >= RISE_HEAT).then_some(part * RISE_BLOCKS)
    }

    /// How often short reads have wanted a block.
    pub(super) fn of_block(&self, addr: Addr) -> u8 {
        self.blocks.sketch.count(addr.bits())
    }

    /// How often reads of the `claimant`'s kind have wanted a block.
    pub(super) fn of(&self, addr: Addr, claimant: Claimant) -> u8 {
        match claimant {
            Claimant::Blocks => self.of_block(addr),
            Claimant::Stream => self.streams.sketch.count(chunk_key(addr)),
            Claimant::Guess => 0,
        }
    }

    /// What an overlay can set against a `claimant`. Disks are good at streams, so being streamed
    /// is no defence against short reads.
    pub(super) fn defence(&self, addr: Addr, claimant: Claimant) -> u8 {
        self.of(addr, claimant).max(self.of_block(addr))
    }

    /// Gives a block the heat that it had at another address, or in another mount.
    pub(super) fn warm(&self, addr: Addr, heat: u8) {
        let lacking = heat.saturating_sub(self.of_block(addr));
        self.blocks.sketch.add(addr.bits(), lacking);
    }
}
