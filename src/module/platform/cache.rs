// SPDX-License-Identifier: GPL-2.0

//! A file's page cache, as the engine uses it.

use super::{DirectMaps, File, Inode, Kernel, KernelPm, Tpfs};
use crate::errno::for_engine;
use core::ops::Range;
use kernel::error::code::EIO;
use linux::fs::{Backlink, LockedFolio, PageCache};
use tpfs_engine::{
    format::{BLOCK_SIZE, MAX_FILE_BLOCKS},
    seam::{Backing, Cache, CacheSpan, Pins, Sink},
    Error, Result,
};

#[derive(Default)]
pub(crate) struct FileCache {
    /// The file. An inode that recovery replays has none, nor has one that is being deleted.
    pub(super) owner: Backlink<Tpfs>,
    pub(crate) direct_maps: DirectMaps,
}

/// Makes a regular file's `i_size` the engine's.
#[inline]
pub(crate) fn mirror_size(file: &Inode) {
    file.update_size(|_| file.data().size());
}

fn overlap(left: Range<u64>, right: &Range<u64>) -> Range<u64> {
    left.start.max(right.start)..left.end.min(right.end)
}

impl FileCache {
    #[inline]
    pub(super) fn pages(&self) -> Option<&PageCache<Tpfs>> {
        self.owner.get()?.page_cache()
    }

    /// The cache, ready to hold all of the file. A write to PM shows its size only at its end.
    fn pages_to_fill(&self) -> Result<(&Inode, &PageCache<Tpfs>)> {
        let owner = self.owner.get().ok_or(Error::Invalid)?;
        mirror_size(owner);
        Ok((owner, owner.page_cache().ok_or(Error::Invalid)?))
    }

    /// Fills the folios of `blocks`, reading ahead as suits `file`.
    pub(crate) fn fetch_for(&self, file: Option<&File>, mut blocks: Range<u64>) -> Result {
        let (_, pages) = self.pages_to_fill()?;
        while !blocks.is_empty() {
            blocks.start = pages.read(&blocks, file).map_err(for_engine)?.blocks().end;
        }
        Ok(())
    }
}

impl Cache<Kernel> for FileCache {
    type Span<'a> = Span<'a>;

    #[inline]
    fn is_empty(&self) -> bool {
        self.pages().is_none_or(PageCache::is_empty)
    }

    fn holds(&self, mut blocks: Range<u64>) -> bool {
        while !blocks.is_empty() {
            match self.pages().and_then(|pages| pages.get(blocks.start)) {
                Some(folio) if folio.is_valid() => blocks.start = folio.blocks().end,
                _ => return false,
            }
        }
        true
    }

    #[inline]
    fn is_busy(&self, blocks: Range<u64>) -> bool {
        self.pages().is_some_and(|pages| pages.is_busy(blocks))
    }

    fn wait_while_busy(&self, blocks: Range<u64>) {
        if let Some(pages) = self.pages() {
            pages.wait_while_busy(blocks);
        }
    }

    fn fetch(&self, _: &impl Backing, blocks: Range<u64>) -> Result {
        self.fetch_for(None, blocks)
    }

    fn read(&self, backing: &impl Backing, offset: u64, buffer: &mut [u8]) -> Result {
        let (_, pages) = self.pages_to_fill()?;
        let (mut done, end) = (0, offset + buffer.len() as u64);
        while done < buffer.len() {
            let next = offset + done as u64;
            let blocks = next / BLOCK_SIZE..end.div_ceil(BLOCK_SIZE);
            if !backing.may_wait() && !self.holds(blocks.start..blocks.start + 1) {
                return Err(Error::WouldBlock);
            }
            let folio = pages.read(&blocks, None).map_err(for_engine)?;
            done += folio.read(next..end, &mut buffer[done..]);
        }
        Ok(())
    }

    fn lock(&self, _: &impl Backing, blocks: Range<u64>) -> Result<Span<'_>> {
        let (owner, pages) = self.pages_to_fill()?;
        loop {
            let span = Span::new(owner, pages.grab(&blocks).map_err(for_engine)?, &blocks);
            if span.folio.is_valid() || span.blocks == span.folio.blocks() {
                return Ok(span);
            }
            // A folio is valid as a whole or not at all, and reading this one has failed.
            span.folio.remove_if_invalid();
        }
    }

    fn find(&self, blocks: Range<u64>) -> Option<Span<'_>> {
        let (owner, pages) = (self.owner.get()?, self.pages()?);
        let mut locked = pages.folios(blocks.clone()).filter_map(|it| pages.lock(it));
        Some(Span::new(
            owner,
            locked.find(LockedFolio::is_valid)?,
            &blocks,
        ))
    }

    fn write_back(&self, _: &impl Backing, blocks: Range<u64>) -> Result {
        let Some(pages) = self.pages().filter(|_| !blocks.is_empty()) else {
            return Ok(());
        };
        pages.write_and_wait(&blocks).map_err(for_engine)?;
        if pages.has_write_failed() {
            return Err(Error::Io);
        }
        Ok(())
    }

    fn wait_for_writeback(&self, blocks: Range<u64>) {
        if let Some(pages) = self.pages() {
            pages.wait_for_writeback(&blocks);
        }
    }

    fn first_unclean(&self, blocks: Range<u64>) -> Option<Range<u64>> {
        let mut folios = self.pages()?.folios(blocks.clone());
        let folio = folios.find(|folio| folio.is_valid() && folio.is_unclean())?;
        // A device that ends its write dirties only the folio, and the blocks need another sync.
        self.owner.get()?.mark_dirty();
        Some(overlap(folio.blocks(), &blocks))
    }

    fn evict(&self, blocks: Range<u64>) -> bool {
        self.pages().is_none_or(|pages| pages.evict(&blocks))
    }

    fn cut(&self, bytes: Range<u64>) {
        if let Ok((_, pages)) = self.pages_to_fill() {
            pages.cut(&bytes);
        }
    }

    fn forgive(&self) {
        if let Some(pages) = self.pages() {
            pages.forget_failure();
        }
    }

    fn abandon(&self) {
        self.cut(0..u64::MAX);
        self.forgive();
        if let Some(owner) = self.owner.get() {
            self.direct_maps.drop_copies(owner, 0..MAX_FILE_BLOCKS);
            owner.set_error(EIO);
        }
    }

    #[inline]
    fn is_mapped(&self) -> bool {
        let twin = self.owner.get().and_then(Inode::twin);
        twin.is_some_and(|twin| twin.is_mapped())
    }

    fn unmap(&self, blocks: Range<u64>, pins: Pins) -> Result {
        match self.owner.get().and_then(Inode::twin) {
            Some(twin) if !blocks.is_empty() => self.direct_maps.unmap(twin, blocks, pins),
            _ => Ok(()),
        }
    }
}

/// Some blocks of a locked folio.
pub(crate) struct Span<'a> {
    owner: &'a Inode,
    folio: LockedFolio<'a>,
    blocks: Range<u64>,
    position: u64,
}

impl<'a> Span<'a> {
    fn new(owner: &'a Inode, folio: LockedFolio<'a>, within: &Range<u64>) -> Self {
        Self {
            owner,
            blocks: overlap(folio.blocks(), within),
            folio,
            position: 0,
        }
    }

    fn advance(&mut self, len: usize) -> u64 {
        let position = self.position;
        self.position += len as u64;
        position
    }
}

impl Sink<Kernel> for Span<'_> {
    fn copy_from_pm(&mut self, pm: &KernelPm, offset: u64, len: usize) -> Result {
        let to = self.advance(len);
        let copied = self.folio.write_from_pm(to, &pm.0, offset, len);
        copied.map_err(for_engine)
    }

    fn copy_from(&mut self, bytes: &[u8]) -> Result {
        let to = self.advance(bytes.len());
        self.folio.write(to, bytes);
        Ok(())
    }

    fn zero(&mut self, len: usize) -> Result {
        let to = self.advance(len);
        self.folio.zero(to, len);
        Ok(())
    }
}

impl CacheSpan<Kernel> for Span<'_> {
    fn blocks(&self) -> Range<u64> {
        self.blocks.clone()
    }

    fn fresh_bytes(&mut self) -> Option<&mut [u8]> {
        let bytes = self.blocks.start * BLOCK_SIZE..self.blocks.end * BLOCK_SIZE;
        self.folio.fresh_bytes(bytes)
    }

    fn seek(&mut self, offset: u64) {
        self.position = offset;
    }

    fn commit(mut self, dirty: bool) {
        // Reclaim may drop what lies beyond `i_size`.
        mirror_size(self.owner);
        self.folio.mark_valid(dirty);
    }
}
