// SPDX-License-Identifier: GPL-2.0

//! A page cache that takes every liberty that the seam allows.
//!
//! Its folios hold several blocks, it reads ahead over blocks that nobody has locked, it writes
//! back and evicts unasked, and it fills fresh folios with poison.

use super::{lock, Inode, Machine, Platform, Volume};
use std::{
    collections::BTreeMap,
    ops::Range,
    sync::{Mutex, MutexGuard},
};
use tpfs_engine::{
    format::{mix, BLOCK_BYTES, BLOCK_SIZE},
    seam::{self, Backing, CacheSpan, Pins, Pm, Sink},
    Error, Result,
};

const FOLIO_BLOCKS: u64 = 4;
const POISON: u8 = 0x6b;

/// One call in this many finds that memory pressure came first.
const RECLAIM_ODDS: u64 = 8;

struct Folio {
    blocks: Range<u64>,
    bytes: Vec<u8>,
    dirty: bool,
    /// Whether a mapping can store to it with no fault.
    is_writable: bool,
}

impl Folio {
    fn new(blocks: Range<u64>, filler: u8) -> Self {
        let bytes = vec![filler; blocks.clone().count() * BLOCK_BYTES];
        Self {
            blocks,
            bytes,
            dirty: false,
            is_writable: false,
        }
    }

    /// Those of a file's `bytes` that it holds.
    fn part(&mut self, bytes: Range<u64>) -> &mut [u8] {
        let (first, len) = (self.blocks.start * BLOCK_SIZE, self.bytes.len() as u64);
        let index = |offset: u64| offset.saturating_sub(first).min(len) as usize;
        &mut self.bytes[index(bytes.start)..index(bytes.end)]
    }

    fn touches(&self, blocks: &Range<u64>) -> bool {
        self.blocks.start < blocks.end && blocks.start < self.blocks.end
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

    /// Reads the absent blocks among `blocks`.
    fn fill(&mut self, file: &impl Backing, mut rest: Range<u64>) -> Result {
        while !rest.is_empty() {
            let present = self
                .first_in(&rest)
                .map_or(rest.end..rest.end, |it| it.blocks.clone());
            if rest.start < present.start {
                let (mut folio, size) = (Folio::new(rest.start..present.start, 0), file.size());
                for (block, bytes) in (rest.start..).zip(folio.bytes.chunks_mut(BLOCK_BYTES)) {
                    if self.writeback_failed && file.unsynced_run(block).1.is_some() {
                        return Err(Error::Io);
                    }
                    if let (_, Some(addr)) = file.data_run(block)? {
                        let read = |_, addr| file.read_blocks(addr, bytes);
                        file.fill_from(block..block + 1, addr, read)?;
                    }
                }
                folio.part(size..u64::MAX).fill(0);
                self.by_end.insert(present.start, folio);
            }
            rest.start = present.end;
        }
        Ok(())
    }

    /// The folio that holds `block`. It is read with its neighbours, or failing that alone.
    fn fetch(&mut self, file: &impl Backing, block: u64) -> Result<&mut Folio> {
        let group = block - block % FOLIO_BLOCKS..(block + 1).next_multiple_of(FOLIO_BLOCKS);
        if self.first_in(&(block..block + 1)).is_none() {
            // Nobody hears of a readahead that fails.
            let _ = self.fill(file, group.clone());
            let _ = self.fill(file, group.end..group.end + FOLIO_BLOCKS);
            self.fill(file, block..block + 1)?;
        }
        Ok(self.by_end.range_mut(block + 1..).next().expect("filled").1)
    }

    fn write_back(&mut self, file: &impl Backing, blocks: Range<u64>) {
        let folios = self.by_end.range_mut(blocks.start + 1..).map(|it| it.1);
        for folio in folios.filter(|folio| folio.dirty && folio.blocks.start < blocks.end) {
            (folio.dirty, folio.is_writable) = (false, false);
            folio.part(file.size()..u64::MAX).fill(0);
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

/// Leads from a directly mapped file block to its PM block, or to nothing for the zero page.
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
        let Ok(file) = &volume.backing(inode) else {
            return;
        };
        let mut folios = lock(&self.folios);
        folios.write_back(file, 0..u64::MAX);
        if !folios.writeback_failed {
            folios.by_end.clear();
        }
    }

    /// Writes everything back, and keeps it.
    #[cfg(test)]
    pub fn clean(&self, volume: &Volume, inode: &Inode) {
        lock(&self.folios).write_back(&volume.backing(inode).unwrap(), 0..u64::MAX);
    }

    /// Keeps what is cached until a test asks for reclaim.
    #[cfg(test)]
    pub fn spare(&self) {
        lock(&self.folios).is_spared = true;
    }

    /// Stores `bytes` through a mapping of the cache, within one block.
    pub fn store(&self, volume: &Volume, inode: &Inode, offset: u64, bytes: &[u8]) -> Result {
        let (file, block) = (volume.backing(inode)?, offset / BLOCK_SIZE);
        loop {
            let mut folios = lock(&self.folios);
            let end = file.size().div_ceil(BLOCK_SIZE);
            if block >= end {
                return Err(Error::PastEnd);
            }
            let folio = folios.fetch(&file, block)?;
            let blocks = folio.blocks.start..folio.blocks.end.min(end);
            folio.dirty = true;
            // Pages after the end are not mapped, so they fault even in a writable folio.
            folio.is_writable = inode.takes_stores(blocks.clone());
            if folio.is_writable {
                let place = folio.part(offset..offset + bytes.len() as u64);
                place.copy_from_slice(bytes);
                return Ok(());
            }
            drop(folios);
            volume.prepare_stores(inode, blocks)?;
        }
    }

    /// Checks that a mapping of the cache would show `data`, and that its stores would not be lost.
    pub fn check(&self, volume: &Volume, inode: &Inode, data: &[u8]) {
        let size = data.len() as u64;
        for folio in lock(&self.folios).by_end.values_mut() {
            let (blocks, is_writable) = (folio.blocks.clone(), folio.is_writable);
            let expected = data.get(blocks.start as usize * BLOCK_BYTES..);
            let is_right = expected
                .unwrap_or_default()
                .starts_with(folio.part(0..size));
            assert!(is_right, "the folio of blocks {blocks:?} is stale");
            let is_blank = folio.part(size..u64::MAX).iter().all(|&byte| byte == 0);
            assert!(is_blank || is_writable, "a folio has data after the end");
            if is_writable {
                let file = volume.backing(inode).expect("only files are cached");
                let has_place = file.unsynced_run(blocks.start).1.is_some();
                assert!(
                    has_place || blocks.start * BLOCK_SIZE >= size,
                    "stores have no place"
                );
            }
        }
    }

    /// Whether cached writes have been lost since the last call.
    pub fn take_loss(&self) -> bool {
        std::mem::take(&mut lock(&self.folios).lost)
    }
}

impl seam::Cache<Platform> for Cache {
    type Span<'a> = Span<'a>;

    fn is_empty(&self) -> bool {
        lock(&self.folios).by_end.is_empty()
    }

    fn holds(&self, mut blocks: Range<u64>) -> bool {
        let folios = lock(&self.folios);
        blocks.all(|block| folios.first_in(&(block..block + 1)).is_some())
    }

    fn is_busy(&self, _: Range<u64>) -> bool {
        false
    }

    /// All its I/O is done under the one mutex.
    fn wait_while_busy(&self, _: Range<u64>) {
        drop(lock(&self.folios));
    }

    fn fetch(&self, file: &impl Backing, mut blocks: Range<u64>) -> Result {
        let mut folios = lock(&self.folios);
        blocks.try_for_each(|block| folios.fetch(file, block).map(drop))
    }

    fn read(&self, file: &impl Backing, offset: u64, buffer: &mut [u8]) -> Result {
        let mut folios = lock(&self.folios);
        folios.reclaim_by_chance(file);
        let (mut done, end) = (0, offset + buffer.len() as u64);
        while done < buffer.len() {
            let next = offset + done as u64;
            let part = folios.fetch(file, next / BLOCK_SIZE)?.part(next..end);
            buffer[done..][..part.len()].copy_from_slice(part);
            done += part.len();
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
            position: 0,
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

    fn wait_for_writeback(&self, _: Range<u64>) {
        drop(lock(&self.folios));
    }

    fn first_unclean(&self, blocks: Range<u64>) -> Option<Range<u64>> {
        let folios = lock(&self.folios);
        let mut all = folios.by_end.values();
        let found = &all.find(|it| it.dirty && it.touches(&blocks))?.blocks;
        Some(found.start.max(blocks.start)..found.end.min(blocks.end))
    }

    fn evict(&self, blocks: Range<u64>) -> bool {
        let mut folios = lock(&self.folios);
        if !folios.writeback_failed {
            folios
                .by_end
                .retain(|_, it| it.dirty || !it.touches(&blocks));
        }
        folios.first_in(&blocks).is_none()
    }

    fn cut(&self, bytes: Range<u64>) {
        lock(&self.folios).by_end.retain(|_, folio| {
            let part = folio.part(bytes.clone());
            part.fill(0);
            part.len() < folio.bytes.len()
        });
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
    position: u64,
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
            position: 0,
        })
    }
}

impl Span<'_> {
    /// The next `len` bytes.
    fn advance(&mut self, len: usize) -> &mut [u8] {
        let bytes = self.position..self.position + len as u64;
        let held = self.blocks.start * BLOCK_SIZE..self.blocks.end * BLOCK_SIZE;
        assert!(held.start <= bytes.start && bytes.end <= held.end);
        self.position = bytes.end;
        self.folio.as_mut().expect("held until dropped").part(bytes)
    }
}

impl Sink<Platform> for Span<'_> {
    fn copy_from_pm(&mut self, pm: &Machine, offset: u64, len: usize) -> Result {
        pm.read(offset, self.advance(len))
    }

    fn copy_from(&mut self, bytes: &[u8]) -> Result {
        self.advance(bytes.len()).copy_from_slice(bytes);
        Ok(())
    }

    fn zero(&mut self, len: usize) -> Result {
        self.advance(len).fill(0);
        Ok(())
    }
}

impl CacheSpan<Platform> for Span<'_> {
    fn blocks(&self) -> Range<u64> {
        self.blocks.clone()
    }

    fn fresh_bytes(&mut self) -> Option<&mut [u8]> {
        let folio = self.folio.as_mut().filter(|_| self.fresh)?;
        Some(&mut folio.bytes)
    }

    fn seek(&mut self, offset: u64) {
        self.position = offset;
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
