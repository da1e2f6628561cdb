// SPDX-License-Identifier: GPL-2.0

//! The page cache, memory mappings and callers' buffers.

use super::Platform;
use crate::{format::Addr, Result};
use core::ops::{DerefMut, Range};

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

    /// For filling: how many blocks from `block` on lie alike, and where if on a disk.
    ///
    /// It fails for unsynced blocks that a failed flush may have lost.
    fn disk_run(&self, block: u64) -> Result<(u64, Option<Addr>)>;

    /// For writeback: how many blocks from `block` on lie alike, and where they go if unsynced.
    fn unsynced_run(&self, block: u64) -> (u64, Option<Addr>);

    /// Reads consecutive disk blocks.
    fn read_blocks(&self, from: Addr, buffer: &mut [u8]) -> Result;

    /// Writes consecutive disk blocks.
    fn write_blocks(&self, to: Addr, buffer: &[u8]) -> Result;
}

/// One file's cached disk blocks and mapped PM blocks. Ranges count file blocks.
///
/// The cache is passive: it never allocates space, commits or takes a range lock.
/// - To fill a block, it first locks the block's span and then asks [`Backing::disk_run`]. Blocks
///   that are on no disk are filled with zeros; the engine never reads those from the cache.
/// - To write a dirty span back, it writes the blocks that [`Backing::unsynced_run`] reports.
pub trait Cache: Default {
    /// Consecutive cached blocks, locked.
    type Span<'a>: CacheSpan
    where
        Self: 'a;

    /// Hands `take` bytes that are on disk, piece by piece, filling the cache as needed.
    fn read(
        &self,
        file: &impl Backing,
        bytes: Range<u64>,
        take: impl FnMut(&[u8]) -> Result,
    ) -> Result;

    /// Locks a span that starts at `blocks.start` and lies within `blocks`, creating it if absent.
    fn lock(&self, file: &impl Backing, blocks: Range<u64>) -> Result<Self::Span<'_>>;

    /// Locks the first span within `blocks` that holds data, after any read into it has ended.
    fn find(&self, blocks: Range<u64>) -> Option<Self::Span<'_>>;

    /// Writes the dirty spans that touch `blocks`, and waits for them.
    ///
    /// Once any writeback has failed, this fails until [`Cache::forgive`] or [`Cache::abandon`].
    /// Meanwhile no span that holds an unsynced block is dropped unasked, and none is filled: its
    /// disk address may hold another file's old data.
    fn write_back(&self, file: &impl Backing, blocks: Range<u64>) -> Result;

    /// Drops the spans that lie wholly within `blocks`, dirty or not, and waits until no I/O on
    /// any of `blocks` is in flight.
    fn discard(&self, blocks: Range<u64>);

    /// Forgets a failed writeback, once all that it could have missed is dirty again.
    fn forgive(&self);

    /// Drops everything after a failed write, and makes the file's next `fsync` report it. The
    /// file may have shrunk.
    fn abandon(&self);

    /// Whether any of the file is mapped into a process, or has been since its last unmapping.
    fn is_mapped(&self) -> bool;

    /// Makes stores through mappings of `blocks` durable, and removes those mappings.
    ///
    /// The caller holds the range lock, so no fault brings them back.
    fn unmap(&self, blocks: Range<u64>, pins: Pins) -> Result;
}

/// Consecutive cached blocks, locked. They dereference to their bytes.
///
/// A fresh span that is dropped without [`CacheSpan::commit`] stays empty.
pub trait CacheSpan: DerefMut<Target = [u8]> {
    /// The file blocks in the span. Never empty.
    fn blocks(&self) -> Range<u64>;

    /// Whether the span holds no data yet, so that a failed copy into it loses nothing.
    fn is_fresh(&self) -> bool;

    /// Unlocks a span whose bytes are all valid. If `dirty`, it must be written back.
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

    /// Takes `bytes` of the file, which are on disk, through the file's cache.
    fn copy_from_cache(
        &mut self,
        cache: &P::Cache,
        file: &impl Backing,
        bytes: Range<u64>,
    ) -> Result {
        cache.read(file, bytes, |piece| self.copy_from(piece))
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
