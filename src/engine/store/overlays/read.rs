// SPDX-License-Identifier: GPL-2.0

//! Reading disk data by way of its overlays.

use super::{
    addrs, chunks, first_chunk,
    heat::{Claimant, Pattern},
    index::{Chunk, Index},
    Admission, Store, Tables, CHUNK_BLOCKS,
};
use crate::{
    format::{Addr, Ino, Run, BLOCK_SIZE},
    seam::{Host, Platform},
    Counter, Error, Result, Tunable,
};

/// A copy that costs a disk another read is made only of what has been read this often.
const HEAT_FOR_SECOND_READ: u8 = 2;

/// The movers are woken for this many wanted copies. Fewer wait for their next second.
const WANTED_PER_WAKE: usize = 16;

/// A read of a file's committed blocks on a disk, which the page cache has not served.
#[derive(Clone, Copy)]
pub struct DiskRead {
    /// The file.
    pub ino: Ino,
    /// The first file block.
    pub block: u64,
    /// Their homes. None may be unsynced, unwritten or journalled.
    pub run: Run,
    /// Whether it bypasses the page cache, rather than fills it.
    pub direct: bool,
}

/// The next blocks of a [`DiskRead`].
pub enum Portion<'a, 'b, P: Platform> {
    /// They are in this run of PM, for as long as the call lasts. It may take no lock.
    Pm(Run),
    /// They must be read from the disk.
    Disk(&'a mut Miss<'b, P>),
}

/// Blocks of a read that have no overlays.
pub struct Miss<'a, P: Platform> {
    store: &'a Store<P>,
    run: Run,
    /// Present if they are worth a copy, provided that it costs the disk nothing.
    claimant: Option<Claimant>,
}

impl<'a, P: Platform> Miss<'a, P> {
    /// The disk blocks.
    pub fn run(&self) -> Run {
        self.run
    }

    /// Offers to read the blocks into memory that no program can change. If they get places in PM,
    /// the caller hands their bytes to the result, and the disk is spared a second read.
    pub(crate) fn admit(&mut self) -> Option<Admission<'a, P>> {
        if self.run.len > super::MAX_ADMISSION_BLOCKS {
            return None;
        }
        self.store.admit(self.run, self.claimant.take()?)
    }

    /// If they are a short read that is worth a copy, asks `volunteer` whether it will make that.
    pub(crate) fn delegate(&mut self, volunteer: impl FnOnce() -> bool) {
        if self.claimant == Some(Claimant::Blocks) && volunteer() {
            self.claimant = None;
        }
    }
}

impl<P: Platform> Store<P> {
    /// Hands `each` the parts of a read in order, and learns from it.
    ///
    /// An overlay in bad PM gives [`Error::Fault`]. It is gone when the read is tried again.
    pub fn read_disk_data(
        &self,
        read: DiskRead,
        mut each: impl FnMut(Portion<'_, '_, P>) -> Result,
    ) -> Result {
        let Some(tables) = self.tables_for_reader() else {
            return self.miss(read.run, None, &mut each).map(drop);
        };
        let pattern = tables.heat.note_read(read.run);
        tables
            .forecast
            .note_read(read.run, self.space.pm_free_estimate());
        let mut rest = read.run;
        while rest.len > 0 {
            let mut len = self.read_overlays(rest, |run| each(Portion::Pm(run)))?;
            if len == 0 {
                len = missing_blocks(&tables.index, rest);
                let missed = DiskRead {
                    block: read.block + (read.run.len - rest.len),
                    run: Run { len, ..rest },
                    ..read
                };
                self.miss_and_learn(tables, missed, pattern, &mut each)?;
            } else if !read.direct {
                self.stats.add(Counter::OverlayFillBytes, len * BLOCK_SIZE);
            }
            rest = rest.skip(len);
        }
        Ok(())
    }

    /// Hands `copy` the PM that stands in for the part of `run` in its first chunk, and returns how
    /// many blocks that is. It is all or none, since a disk reads a few more blocks for nothing.
    pub(crate) fn read_overlays(
        &self,
        run: Run,
        mut copy: impl FnMut(Run) -> Result,
    ) -> Result<u64> {
        let Some(index) = self.overlay_index().filter(|it| it.len() > 0) else {
            return Ok(0);
        };
        let (run, mut blocks) = (first_chunk(run), [0; CHUNK_BLOCKS as usize]);
        let (chunk, blocks) = (index.lock(run.addr), &mut blocks[..run.len as usize]);
        for (home, block) in addrs(run).zip(blocks.iter_mut()) {
            match chunk.copy_of(home) {
                Some(found) if self.io.is_bad(Run::pm_block(found)) => {
                    chunk.shun(home, found);
                    return Ok(0);
                }
                Some(found) => *block = found,
                None => return Ok(0),
            }
        }
        blocks.iter().for_each(|&block| chunk.touch(block));
        for together in blocks.chunk_by(|block, next| block + 1 == *next) {
            let (addr, len) = (Addr::pm(together[0]), together.len() as u64);
            if let Err(error) = copy(Run { addr, len }) {
                let was_bad = self.shun_unreadable(&chunk, run, blocks);
                return Err(if was_bad { Error::Fault } else { error });
            }
        }
        self.stats
            .add(Counter::OverlayHitBytes, run.len * BLOCK_SIZE);
        Ok(run.len)
    }

    /// Drops the overlays of `run` whose `blocks` cannot be read. Says whether there were any.
    #[cold]
    fn shun_unreadable(&self, chunk: &Chunk<'_, P>, run: Run, blocks: &[u64]) -> bool {
        let (mut piece, mut was_bad) = ([0; 256], false);
        for (home, &block) in addrs(run).zip(blocks) {
            let mut offsets = (block * BLOCK_SIZE..(block + 1) * BLOCK_SIZE).step_by(piece.len());
            if offsets.any(|offset| self.io.read(offset, &mut piece).is_err()) {
                chunk.shun(home, block);
                was_bad = true;
            }
        }
        was_bad
    }

    /// Has `each` read `run` from its disk. Returns the `claimant` unless it has had its turn.
    fn miss(
        &self,
        run: Run,
        claimant: Option<Claimant>,
        each: &mut impl FnMut(Portion<'_, '_, P>) -> Result,
    ) -> Result<Option<Claimant>> {
        let mut miss = Miss {
            store: self,
            run,
            claimant,
        };
        each(Portion::Disk(&mut miss))?;
        self.stats
            .add(Counter::OverlayMissBytes, run.len * BLOCK_SIZE);
        Ok(miss.claimant)
    }

    fn miss_and_learn(
        &self,
        tables: &Tables<P>,
        read: DiskRead,
        pattern: Pattern,
        each: &mut impl FnMut(Portion<'_, '_, P>) -> Result,
    ) -> Result {
        let (run, is_direct_seek) = (read.run, read.direct && pattern == Pattern::Seek);
        let claimant = match pattern {
            Pattern::Stream => Claimant::Stream,
            _ => Claimant::Blocks,
        };
        let heat = tables.heat.of(run.addr, claimant);
        let is_hopeful = self.may_admit(heat);
        // What fills the page cache is served from there, unless it has to be read again.
        let is_worth_a_copy = is_hopeful && (is_direct_seek || heat >= HEAT_FOR_SECOND_READ);
        let unserved = self.miss(run, is_worth_a_copy.then_some(claimant), each)?;

        tables.heat.note_miss(run, pattern);
        if unserved.is_some() && heat >= HEAT_FOR_SECOND_READ {
            self.want_copy(tables, run, claimant);
        }
        if is_hopeful && is_direct_seek && heat == 1 && tables.heat.note_first_touch(run.addr) {
            let addr = Addr::from_bits(run.addr.bits() - run.addr.bits() % CHUNK_BLOCKS);
            let len = CHUNK_BLOCKS;
            self.want_copy(tables, Run { addr, len }, Claimant::Guess);
        }
        if self.could_rise(run.addr) {
            let DiskRead { ino, block, .. } = read;
            if let Some(first) = tables.heat.note_slow_read(ino, block, run.len, pattern) {
                tables.rising.add((ino, first), |it| *it == (ino, first));
            }
        }
        Ok(())
    }

    fn want_copy(&self, tables: &Tables<P>, run: Run, claimant: Claimant) {
        let waiting = tables.wanted.add((run, claimant), |(latest, _)| {
            let continues = latest.end() == run.addr;
            latest.len += if continues { run.len } else { 0 };
            continues
        });
        if waiting >= WANTED_PER_WAKE || run.len >= CHUNK_BLOCKS {
            self.host().wake_movers();
        }
    }

    /// Whether a faster disk could take the data at `addr`.
    fn could_rise(&self, addr: Addr) -> bool {
        let (space, tier) = (&self.space, self.space.tier(addr.device()));
        space.open_disks().iter().any(|it| space.tier(it) < tier)
            && self.tunables.is_on(Tunable::RiseMigration)
    }
}

/// How many blocks of `run` to read from the disk, given that its first chunk must be.
fn missing_blocks<P: Platform>(index: &Index<P>, run: Run) -> u64 {
    if index.len() == 0 {
        return run.len;
    }
    let is_overlaid = |part: &Run| {
        let chunk = index.lock(part.addr);
        addrs(*part).all(|home| chunk.copy_of(home).is_some())
    };
    match chunks(run).skip(1).find(is_overlaid) {
        Some(overlaid) => overlaid.addr.bits() - run.addr.bits(),
        None => run.len,
    }
}
