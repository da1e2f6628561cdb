// SPDX-License-Identifier: GPL-2.0

//! A page cache that takes every liberty that the seam allows.
//!
//! Its folios hold several blocks, it reads ahead over blocks that nobody has locked, it writes
//! back and evicts unasked, and it fills fresh folios with poison.

use super::{lock, Inode, Volume};
use std::{
    collections::BTreeMap,
    ops::{Deref, DerefMut, Range},
    sync::{Mutex, MutexGuard},
};
use tpfs_engine::{
    format::{mix, Addr, BLOCK_BYTES, BLOCK_SIZE},
    seam::{self, Backing, CacheSpan, Disks, Pins},
    Error, Failure, Result,
};

const FOLIO_BLOCKS: u64 = 4;
const POISON: u8 = 0x6b;

/// One call in this many finds that memory pressure came first.
const RECLAIM_ODDS: u64 = 8;

struct Folio {
    blocks: Range<u64>,
    bytes: Vec<u8>,
    dirty: bool,
}

impl Folio {
    fn new(blocks: Range<u64>, filler: u8) -> Self {
        let bytes = vec![filler; blocks.clone().count() * BLOCK_BYTES];
        Self {
            blocks,
            bytes,
            dirty: false,
        }
    }

    fn bytes_of(&self, blocks: &Range<u64>) -> Range<usize> {
        let offset = |block| (block - self.blocks.start) as usize * BLOCK_BYTES;
        offset(blocks.start)..offset(blocks.end)
    }
}

#[derive(Default)]
struct Folios {
    /// By the block after their last.
    by_end: BTreeMap<u64, Folio>,
    /// Seeds the chance of reclaim.
    calls: u64,
    /// Whether memory pressure never comes by chance.
    is_spared: bool,
    writeback_failed: bool,
    /// Whether the next fsync must report a loss.
    lost: bool,
}

impl Folios {
    fn first_in(&self, blocks: &Range<u64>) -> Option<&Folio> {
        let (_, folio) = self.by_end.range(blocks.start + 1..).next()?;
        (folio.blocks.start < blocks.end && !blocks.is_empty()).then_some(folio)
    }

    /// Reads the absent blocks of the aligned group that holds `block`.
    fn fill_group(&mut self, file: &impl Backing, block: u64) -> Result {
        let mut rest = block - block % FOLIO_BLOCKS..(block + 1).next_multiple_of(FOLIO_BLOCKS);
        while !rest.is_empty() {
            let present = self
                .first_in(&rest)
                .map_or(rest.end..rest.end, |it| it.blocks.clone());
            if rest.start < present.start {
                let mut folio = Folio::new(rest.start..present.start, 0);
                for (block, bytes) in (rest.start..).zip(folio.bytes.chunks_mut(BLOCK_BYTES)) {
                    if self.writeback_failed && file.unsynced_run(block).1.is_some() {
                        return Err(Error::Io);
                    }
                    if let (_, Some(addr)) = file.disk_run(block)? {
                        file.read_blocks(addr, bytes)?;
                    }
                }
                self.by_end.insert(present.start, folio);
            }
            rest.start = present.end;
        }
        Ok(())
    }

    fn write_back(&mut self, file: &impl Backing, blocks: Range<u64>) {
        let folios = self.by_end.range_mut(blocks.start + 1..).map(|it| it.1);
        for folio in folios.filter(|folio| folio.dirty && folio.blocks.start < blocks.end) {
            folio.dirty = false;
            for (block, bytes) in folio.blocks.clone().zip(folio.bytes.chunks(BLOCK_BYTES)) {
                if let (_, Some(addr)) = file.unsynced_run(block) {
                    self.writeback_failed |= file.write_blocks(addr, bytes).is_err();
                }
            }
        }
    }

    fn reclaim_by_chance(&mut self, file: &impl Backing) {
        if self.is_spared {
            return;
        }
        self.calls += 1;
        let random = mix(self.calls ^ mix(file.size()));
        let victim = (random / RECLAIM_ODDS) as usize % self.by_end.len().max(1);
        if let Some(&end) = self
            .by_end
            .keys()
            .nth(victim)
            .filter(|_| random % RECLAIM_ODDS == 0)
        {
            self.write_back(file, end - 1..end);
            if !self.writeback_failed {
                self.by_end.remove(&end);
            }
        }
    }
}

/// A file as writeback sees it, outside any call of the engine.
struct Flusher<'a> {
    volume: &'a Volume,
    inode: &'a Inode,
}

impl Backing for Flusher<'_> {
    fn size(&self) -> u64 {
        self.inode.size()
    }

    fn disk_run(&self, block: u64) -> Result<(u64, Option<Addr>)> {
        self.volume.disk_run(self.inode, block)
    }

    fn unsynced_run(&self, block: u64) -> (u64, Option<Addr>) {
        self.inode.unsynced_run(block)
    }

    fn read_blocks(&self, from: Addr, buffer: &mut [u8]) -> Result {
        self.volume.disks().read(from, buffer)
    }

    fn write_blocks(&self, to: Addr, buffer: &[u8]) -> Result {
        let written = self.volume.disks().write(to, buffer);
        written.inspect_err(|_| self.volume.note_failure(Failure::Write, to))
    }
}

/// Leads from a mapped file block to its PM block, or to nothing for the zero page.
type Mappings = BTreeMap<u64, Option<u64>>;

#[derive(Default)]
pub struct Cache {
    folios: Mutex<Folios>,
    mappings: Mutex<Mappings>,
}

impl Cache {
    pub fn mappings(&self) -> MutexGuard<'_, Mappings> {
        lock(&self.mappings)
    }

    /// Writes everything back and drops it, as memory pressure would.
    pub fn reclaim(&self, volume: &Volume, inode: &Inode) {
        let file = &Flusher { volume, inode };
        let mut folios = lock(&self.folios);
        folios.write_back(file, 0..u64::MAX);
        if !folios.writeback_failed {
            folios.by_end.clear();
        }
    }

    /// Writes everything back, and keeps it.
    #[cfg(test)]
    pub fn clean(&self, volume: &Volume, inode: &Inode) {
        lock(&self.folios).write_back(&Flusher { volume, inode }, 0..u64::MAX);
    }

    /// Keeps what is cached until a test asks for reclaim.
    #[cfg(test)]
    pub fn spare(&self) {
        lock(&self.folios).is_spared = true;
    }

    /// Whether cached writes have been lost since the last call.
    pub fn take_loss(&self) -> bool {
        std::mem::take(&mut lock(&self.folios).lost)
    }
}

impl seam::Cache for Cache {
    type Span<'a> = Span<'a>;

    fn read(
        &self,
        file: &impl Backing,
        mut bytes: Range<u64>,
        mut take: impl FnMut(&[u8]) -> Result,
    ) -> Result {
        let mut folios = lock(&self.folios);
        folios.reclaim_by_chance(file);
        while !bytes.is_empty() {
            let block = bytes.start / BLOCK_SIZE;
            if folios.first_in(&(block..block + 1)).is_none() {
                folios.fill_group(file, block)?;
                // Nobody hears of a readahead that fails.
                let _ = folios.fill_group(file, block + FOLIO_BLOCKS);
            }
            let folio = folios.first_in(&(block..block + 1)).expect("just filled");
            let first = folio.blocks.start * BLOCK_SIZE;
            let end = bytes.end.min(folio.blocks.end * BLOCK_SIZE);
            take(&folio.bytes[(bytes.start - first) as usize..(end - first) as usize])?;
            bytes.start = end;
        }
        Ok(())
    }

    fn lock(&self, file: &impl Backing, blocks: Range<u64>) -> Result<Span<'_>> {
        let mut folios = lock(&self.folios);
        folios.reclaim_by_chance(file);
        let next = folios
            .first_in(&blocks)
            .map_or(blocks.end, |it| it.blocks.start);
        if next <= blocks.start {
            return Ok(Span::cached(folios, blocks).expect("just found"));
        }
        let blocks = blocks.start..next.min((blocks.start + 1).next_multiple_of(FOLIO_BLOCKS));
        let folio = Some(Folio::new(blocks.clone(), POISON));
        Ok(Span {
            folios,
            folio,
            blocks,
            fresh: true,
        })
    }

    fn find(&self, blocks: Range<u64>) -> Option<Span<'_>> {
        Span::cached(lock(&self.folios), blocks)
    }

    fn write_back(&self, file: &impl Backing, blocks: Range<u64>) -> Result {
        let mut folios = lock(&self.folios);
        folios.write_back(file, blocks);
        (!folios.writeback_failed).then_some(()).ok_or(Error::Io)
    }

    fn discard(&self, blocks: Range<u64>) {
        let straddles =
            |folio: &Folio| folio.blocks.start < blocks.start || folio.blocks.end > blocks.end;
        lock(&self.folios)
            .by_end
            .retain(|_, folio| straddles(folio));
    }

    fn forgive(&self) {
        lock(&self.folios).writeback_failed = false;
    }

    fn abandon(&self) {
        *lock(&self.folios) = Folios {
            lost: true,
            ..Folios::default()
        };
    }

    fn is_mapped(&self) -> bool {
        !self.mappings().is_empty()
    }

    fn unmap(&self, blocks: Range<u64>, _: Pins) -> Result {
        self.mappings().retain(|block, _| !blocks.contains(block));
        Ok(())
    }
}

/// Part of a folio, which is out of the cache until the span is dropped.
pub struct Span<'a> {
    folios: MutexGuard<'a, Folios>,
    folio: Option<Folio>,
    blocks: Range<u64>,
    fresh: bool,
}

impl<'a> Span<'a> {
    fn cached(mut folios: MutexGuard<'a, Folios>, blocks: Range<u64>) -> Option<Self> {
        let found = folios.first_in(&blocks)?.blocks.clone();
        let folio = folios.by_end.remove(&found.end);
        let blocks = found.start.max(blocks.start)..found.end.min(blocks.end);
        Some(Self {
            folios,
            folio,
            blocks,
            fresh: false,
        })
    }
}

impl Deref for Span<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.folio
            .as_ref()
            .map_or(&[], |folio| &folio.bytes[folio.bytes_of(&self.blocks)])
    }
}

impl DerefMut for Span<'_> {
    fn deref_mut(&mut self) -> &mut [u8] {
        let folio = self.folio.as_mut().expect("held until dropped");
        let bytes = folio.bytes_of(&self.blocks);
        &mut folio.bytes[bytes]
    }
}

impl CacheSpan for Span<'_> {
    fn blocks(&self) -> Range<u64> {
        self.blocks.clone()
    }

    fn is_fresh(&self) -> bool {
        self.fresh
    }

    fn commit(mut self, dirty: bool) {
        self.fresh = false;
        self.folio.iter_mut().for_each(|folio| folio.dirty |= dirty);
    }
}

impl Drop for Span<'_> {
    fn drop(&mut self) {
        if let Some(folio) = self.folio.take().filter(|_| !self.fresh) {
            self.folios.by_end.insert(folio.blocks.end, folio);
        }
    }
}
