// SPDX-License-Identifier: GPL-2.0

//! The page cache, memory mappings and callers' buffers.

use super::{Platform, Vector};
use crate::{format::Addr, Result};
use core::ops::Range;

const BOUNCE_BYTES: usize = 32 << 10;

/// What to do about mapped pages that are pinned for I/O.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pins {
    /// Wait as long as I/O takes, and then give [`crate::Error::Pinned`]. A fatal signal gives
    /// [`crate::Error::Interrupted`].
    Wait,
    /// Give [`crate::Error::Busy`].
    Refuse,
}

/// What a cache may ask about its file.
pub trait Backing {
    /// The file's size.
    fn size(&self) -> u64;

    /// Whether the caller may wait for a disk. If not, a read of what is not cached gives
    /// [`crate::Error::WouldBlock`].
    fn may_wait(&self) -> bool {
        true
    }

    /// For filling: how many blocks from `block` on lie alike, and where unless they are zeros.
    ///
    /// It fails for blocks that are lost, or that a failed flush may have lost.
    fn data_run(&self, block: u64) -> Result<(u64, Option<Addr>)>;

    /// For filling `blocks`, which [`Backing::data_run`] puts at `addr`: has `read` fetch each part
    /// from there, or from its overlay. A part in PM must be copied at once, taking no lock.
    fn fill_from(
        &self,
        blocks: Range<u64>,
        addr: Addr,
        read: impl FnMut(Range<u64>, Addr) -> Result,
    ) -> Result;

    /// For writeback: how many blocks from `block` on lie alike, and where they go if unsynced.
    fn unsynced_run(&self, block: u64) -> (u64, Option<Addr>);

    /// Reads consecutive blocks of any device.
    fn read_blocks(&self, from: Addr, buffer: &mut [u8]) -> Result;

    /// Writes consecutive blocks of any device. In PM they are durable at once.
    fn write_blocks(&self, to: Addr, buffer: &[u8]) -> Result;
}

/// One file's page cache, and its direct mappings of PM. Ranges count file blocks.
///
/// A span that is valid holds the file's present bytes, wherever its blocks lie, and zeros after
/// the end. So it can be mapped with no help from the engine.
///
/// The cache is passive: it never allocates space, commits or takes a range lock.
/// - To fill a span it locks it, notes the size, and only then asks [`Backing::data_run`].
/// - To write a dirty span back it stops stores to it, zeros what lies after the end of the file,
///   and writes the blocks that [`Backing::unsynced_run`] reports.
/// - No block is in a valid span while a direct mapping can store to it.
pub trait Cache<P: Platform>: Default {
    /// Consecutive cached blocks, locked.
    type Span<'a>: CacheSpan<P>
    where
        Self: 'a;

    /// Whether it has no span. If so, a later fill sees all that the caller has done.
    fn is_empty(&self) -> bool;

    /// Whether all of `blocks` are in valid spans.
    fn holds(&self, blocks: Range<u64>) -> bool;

    /// Whether I/O is in flight that must end before any of `blocks` can change.
    fn is_busy(&self, blocks: Range<u64>) -> bool;

    /// Waits for that I/O, which includes every fill.
    fn wait_while_busy(&self, blocks: Range<u64>);

    /// Fills the spans of `blocks`, and waits for them.
    fn fetch(&self, file: &impl Backing, blocks: Range<u64>) -> Result;

    /// Copies the file's bytes from `offset` on, fetching them as needed.
    fn read(&self, file: &impl Backing, offset: u64, buffer: &mut [u8]) -> Result;

    /// Locks a span that starts at `blocks.start` and lies within `blocks`, creating it if absent.
    fn lock(&self, file: &impl Backing, blocks: Range<u64>) -> Result<Self::Span<'_>>;

    /// Locks the first valid span within `blocks`, once it is not busy.
    fn find(&self, blocks: Range<u64>) -> Option<Self::Span<'_>>;

    /// Writes the dirty spans that touch `blocks`, and waits for them.
    ///
    /// Once any writeback has failed, this fails until [`Cache::forgive`] or [`Cache::abandon`].
    /// Meanwhile no span that holds an unsynced block is dropped unasked, and none is filled: its
    /// disk address may hold another file's old data.
    fn write_back(&self, file: &impl Backing, blocks: Range<u64>) -> Result;

    /// Waits for the writeback of `blocks` that has begun.
    fn wait_for_writeback(&self, blocks: Range<u64>);

    /// The first of `blocks` that writeback has not finished with: their span is dirty, is being
    /// written, or is pinned by a device that may yet change it.
    fn first_unclean(&self, blocks: Range<u64>) -> Option<Range<u64>>;

    /// Drops the clean spans that touch `blocks`, and says whether that left none.
    fn evict(&self, blocks: Range<u64>) -> bool;

    /// Drops the spans that lie wholly within `bytes`, dirty or not, and zeros the rest of `bytes`.
    fn cut(&self, bytes: Range<u64>);

    /// Forgets a failed writeback, once all that it could have missed is dirty again.
    fn forgive(&self);

    /// Drops everything after a failed write, and makes the file's next `fsync` report it. The
    /// file may have shrunk.
    fn abandon(&self);

    /// Whether any of the file is mapped directly, or has been since its last unmapping.
    fn is_mapped(&self) -> bool;

    /// Makes stores through direct mappings of `blocks` durable, and removes those mappings.
    ///
    /// The caller holds the range lock, so no fault brings them back.
    fn unmap(&self, blocks: Range<u64>, pins: Pins) -> Result;
}

/// Consecutive cached blocks, locked. What it takes as a [`Sink`] goes where it last sought.
///
/// A fresh span that is dropped without [`CacheSpan::commit`] stays empty.
pub trait CacheSpan<P: Platform>: Sink<P> {
    /// The file blocks in the span. Never empty.
    fn blocks(&self) -> Range<u64>;

    /// Its bytes, if it holds no data yet. Those of a valid span may be mapped, so are not lent.
    fn fresh_bytes(&mut self) -> Option<&mut [u8]>;

    /// Goes to byte `offset` of the file.
    fn seek(&mut self, offset: u64);

    /// Unlocks a span whose bytes are all valid, and within the file. If `dirty`, it must be
    /// written back.
    fn commit(self, dirty: bool);
}

/// The bytes of a write, consumed in order.
///
/// The engine holds a range lock, so a copy must not fault: it gives [`crate::Error::Fault`].
pub trait Source<P: Platform> {
    /// Stores the next `len` bytes in PM, like [`super::Pm::write`].
    fn copy_to_pm(&mut self, pm: &P::Pm, offset: u64, len: usize) -> Result;

    /// Fills `buffer` with the next bytes.
    fn copy_to(&mut self, buffer: &mut [u8]) -> Result;
}

/// The destination of a read, filled in order. Like a [`Source`], it must not fault.
pub trait Sink<P: Platform> {
    /// Whether the reader may wait for a lock or a disk, rather than get
    /// [`crate::Error::WouldBlock`].
    fn may_wait(&self) -> bool {
        true
    }

    /// Takes `len` bytes of PM.
    fn copy_from_pm(&mut self, pm: &P::Pm, offset: u64, len: usize) -> Result;

    /// Takes `bytes` of the file through its cache.
    fn copy_from_cache(
        &mut self,
        cache: &P::Cache,
        file: &impl Backing,
        bytes: Range<u64>,
    ) -> Result {
        let len = |offset: u64| (bytes.end - offset).min(BOUNCE_BYTES as u64) as usize;
        let mut bounce = P::Vec::try_filled(len(bytes.start), 0)?;
        for offset in bytes.clone().step_by(BOUNCE_BYTES) {
            let piece = &mut bounce[..len(offset)];
            cache.read(file, offset, piece)?;
            self.copy_from(piece)?;
        }
        Ok(())
    }

    /// Offers it `bytes` of a direct read, which start in disk block `addr`, to read by itself
    /// once the engine holds no lock. Says whether it will. See [`crate::DirectRead`].
    fn postpone(&mut self, _addr: Addr, _bytes: Range<u64>) -> Result<bool> {
        Ok(false)
    }

    /// Says that what it has just postponed is worth a clean overlay. Says whether it will see to
    /// that, and so spare the disk a second read.
    fn keep_postponed(&mut self) -> bool {
        false
    }

    /// Takes `bytes`.
    fn copy_from(&mut self, bytes: &[u8]) -> Result;

    /// Takes `len` zeros.
    fn zero(&mut self, len: usize) -> Result;
}

impl<P: Platform> Source<P> for &[u8] {
    fn copy_to_pm(&mut self, pm: &P::Pm, offset: u64, len: usize) -> Result {
        super::Pm::write(pm, offset, take(self, len)?);
        Ok(())
    }

    fn copy_to(&mut self, buffer: &mut [u8]) -> Result {
        buffer.copy_from_slice(take(self, buffer.len())?);
        Ok(())
    }
}

impl<P: Platform> Sink<P> for &mut [u8] {
    fn copy_from_pm(&mut self, pm: &P::Pm, offset: u64, len: usize) -> Result {
        super::Pm::read(pm, offset, take_mut(self, len)?)
    }

    fn copy_from_cache(
        &mut self,
        cache: &P::Cache,
        file: &impl Backing,
        bytes: Range<u64>,
    ) -> Result {
        let len = (bytes.end - bytes.start) as usize;
        cache.read(file, bytes.start, take_mut(self, len)?)
    }

    fn copy_from(&mut self, bytes: &[u8]) -> Result {
        take_mut(self, bytes.len())?.copy_from_slice(bytes);
        Ok(())
    }

    fn zero(&mut self, len: usize) -> Result {
        take_mut(self, len)?.fill(0);
        Ok(())
    }
}

fn take<'a>(bytes: &mut &'a [u8], len: usize) -> Result<&'a [u8]> {
    let (front, rest) = bytes.split_at_checked(len).ok_or(crate::Error::Fault)?;
    *bytes = rest;
    Ok(front)
}

// The outer reference is what lets the caller's slice shrink.
#[allow(clippy::mut_mut)]
fn take_mut<'a>(bytes: &mut &'a mut [u8], len: usize) -> Result<&'a mut [u8]> {
    let (front, rest) = core::mem::take(bytes)
        .split_at_mut_checked(len)
        .ok_or(crate::Error::Fault)?;
    *bytes = rest;
    Ok(front)
}
