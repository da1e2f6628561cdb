// SPDX-License-Identifier: GPL-2.0

//! Reading a file.

use super::{blocks_of, bytes_of, walk, within, FileOp, MAX_ATOMIC_WRITE};
use crate::{
    format::{BLOCK_SIZE, MAX_FILE_SIZE},
    lock::Access,
    seam::{Cache, CacheSpan, Platform, Sink},
    Error, Result,
};
use core::ops::Range;

/// How many bytes a read took from each kind of place.
#[derive(Clone, Copy, Default)]
pub(crate) struct Sources {
    pub(crate) pm: u64,
    pub(crate) disk: u64,
    /// Holes and unwritten blocks.
    pub(crate) zeros: u64,
}

impl Sources {
    /// Counts `len` bytes of disk data, of which overlays supplied so many.
    fn add(&mut self, len: u64, overlaid: u64) {
        self.pm += overlaid;
        self.disk += len - overlaid;
    }
}

impl<P: Platform> FileOp<'_, P> {
    /// Reads up to `len` bytes, and notes that their extents were read at `stamp`.
    #[inline]
    pub(crate) fn read(
        &self,
        offset: u64,
        len: u64,
        direct: bool,
        stamp: u32,
        sink: &mut impl Sink<P>,
    ) -> Result<Sources> {
        let len = len.min(MAX_ATOMIC_WRITE);
        let wanted = offset..offset.saturating_add(len).min(MAX_FILE_SIZE);
        if wanted.is_empty() || offset >= self.file.size() {
            return Ok(Sources::default());
        }
        self.set_may_wait(sink.may_wait());
        let _locked = self.lock(blocks_of(&wanted), Access::Shared)?;
        self.copy_out(within(&wanted, &(0..self.file.size())), direct, stamp, sink)
    }

    /// Copies `bytes`, which the caller holds and has just changed in PM, to any cached spans.
    #[inline]
    pub(super) fn refresh_cache(&self, bytes: &Range<u64>) {
        if !self.cache().is_empty() {
            self.refresh_spans(bytes);
        }
    }

    #[inline(never)]
    fn refresh_spans(&self, bytes: &Range<u64>) {
        let mut blocks = blocks_of(bytes);
        while let Some(mut span) = self.cache().find(blocks.clone()) {
            let held = span.blocks();
            let part = within(bytes, &bytes_of(&held));
            blocks.start = held.end;
            span.seek(part.start);
            if self.copy_out(part, true, 0, &mut span).is_err() {
                drop(span);
                // If the rest of the span cannot be written, the next sync says so.
                let _ = self.cache().write_back(self, held.clone());
                self.cache().evict(held);
            }
        }
    }

    /// Hands `sink` what `bytes` now hold, with zeros after the end. The caller holds them.
    #[inline]
    fn copy_or_zero(&self, bytes: &Range<u64>, direct: bool, sink: &mut impl Sink<P>) -> Result {
        let present = within(&(0..self.file.size()), bytes);
        self.copy_out(present.clone(), direct, 0, sink)?;
        match bytes.end - present.end {
            0 => Ok(()),
            absent => sink.zero(absent as usize),
        }
    }

    /// Fills `buffer` with what the file now holds from `offset` on. The caller holds that.
    pub(super) fn copy_to_buffer(&self, offset: u64, buffer: &mut [u8]) -> Result {
        let bytes = offset..offset + buffer.len() as u64;
        cached_or_direct(|direct| self.copy_or_zero(&bytes, direct, &mut &mut *buffer))
    }

    /// Like [`FileOp::copy_to_buffer`], for blocks that are not unsynced and whose span is locked.
    pub(super) fn copy_past_cache(&self, offset: u64, mut buffer: &mut [u8]) -> Result {
        let bytes = offset..offset + buffer.len() as u64;
        self.copy_or_zero(&bytes, true, &mut buffer)
    }

    /// Stores what `bytes` now hold at `offset` in PM. The caller holds them.
    #[inline]
    pub(super) fn copy_to_pm(&self, bytes: Range<u64>, offset: u64) -> Result {
        if bytes.is_empty() {
            return Ok(());
        }
        let io = self.store.io();
        cached_or_direct(|direct| self.copy_or_zero(&bytes, direct, &mut io.pm_sink(offset)))
    }

    #[inline]
    fn copy_out(
        &self,
        bytes: Range<u64>,
        direct: bool,
        read_stamp: u32,
        sink: &mut impl Sink<P>,
    ) -> Result<Sources> {
        let file = self.file;
        let mut sources = Sources::default();
        if bytes.is_empty() {
            return Ok(sources);
        }
        for entry in walk(blocks_of(&bytes), |block| file.locate(block, read_stamp)) {
            let extent = entry.extent;
            let part = within(&bytes_of(&extent.blocks()), &bytes);
            let len = part.end - part.start;
            if !extent.has_data() {
                sink.zero(len as usize)?;
                sources.zeros += len;
            } else if extent.addr.is_pm() && !file.is_unsynced(extent.blocks()) {
                let offset = extent.addr.offset() + part.start % BLOCK_SIZE;
                self.store.io().read_into(offset, len as usize, sink)?;
                sources.pm += len;
            } else if self.store.io().is_forgotten(extent.addr.device()) {
                return Err(Error::Io);
            } else if direct && !file.unsynced.overlaps(extent.blocks()) {
                sources.add(len, self.read_uncached(&extent, part, sink)?);
            } else if direct && !extent.addr.is_pm() {
                self.read_unsynced(&extent, part, sink)?;
                sources.disk += len;
            } else if self.prefers_overlays && !file.is_unsynced(extent.blocks()) {
                sources.add(len, self.read_overlays_first(&extent, part, sink)?);
            } else {
                sink.copy_from_cache(self.cache(), self, part)?;
                sources.disk += len;
            }
        }
        Ok(sources)
    }
}

/// Reads through the cache, and if that fails past it: a bad block fails all of its span.
#[inline]
fn cached_or_direct(mut read: impl FnMut(bool) -> Result) -> Result {
    match read(false) {
        Err(Error::Io) => read(true),
        outcome => outcome,
    }
}
