// SPDX-License-Identifier: GPL-2.0

//! Direct reads, whose disk I/O is the host's.
//!
//! Under the range lock such a read copies what is in memory, like any other, but only lists what
//! is on disks and takes a hold on it. The host then reads those pieces, all at once and with no
//! lock held.

use super::{blocks_of, bytes_of, holds::Hold, within, File, FileOp};
use crate::{
    collections::SmallVec,
    format::{Addr, DeviceSet, Extent, Run, BLOCK_SIZE},
    seam::{Backing, Cache, DirectSink, DiskPiece, Platform, Sink},
    store::{Claimant, FlushCursor, Store, Suspended},
    Error, Result,
};
use core::ops::Range;

/// A direct read in flight. It must be given to [`crate::Volume::end_direct_read`].
#[must_use]
pub struct DirectRead<P: Platform> {
    pub(crate) bytes: Range<u64>,
    pieces: SmallVec<P, DiskPiece, 1>,
    hold: Option<Hold>,
    /// The disks from which it reads blocks that have not been flushed, and since when.
    unflushed: DeviceSet,
    cursor: FlushCursor,
    /// A piece that has places in PM, for clean overlays.
    kept: Option<(DiskPiece, Suspended)>,
}

impl<P: Platform> DirectRead<P> {
    #[inline]
    pub(crate) fn at(offset: u64) -> Self {
        Self {
            bytes: offset..offset,
            pieces: SmallVec::new(DiskPiece::NONE),
            hold: None,
            unflushed: DeviceSet::default(),
            cursor: FlushCursor(0),
            kept: None,
        }
    }

    /// The bytes of the file that it reads.
    #[inline]
    pub fn bytes(&self) -> Range<u64> {
        self.bytes.clone()
    }

    /// Those of them that the host is to read from disks, in file order.
    #[inline]
    pub fn pieces(&self) -> &[DiskPiece] {
        &self.pieces
    }

    /// The piece whose blocks PM wants, if any. The host should read them whole into memory that no
    /// program can change, and show them to [`crate::Volume::keep_direct_read`].
    #[inline]
    pub fn piece_to_keep(&self) -> Option<DiskPiece> {
        self.kept.as_ref().map(|&(piece, _)| piece)
    }

    /// Makes the overlays from `blocks`. Without them it gives up their places.
    #[inline]
    pub(crate) fn keep(&mut self, store: &Store<P>, blocks: &[u8]) {
        let admission = self.kept.take().and_then(|it| store.resume_admission(it.1));
        if let Some(admission) = admission {
            if admission.run().len * BLOCK_SIZE == blocks.len() as u64 {
                admission.fill(blocks);
            }
        }
    }

    /// A sink that passes on to `sink` all that is not on a disk.
    #[inline]
    pub(crate) fn sink<'a>(
        &'a mut self,
        store: &'a Store<P>,
        file: &'a File<P>,
        sink: &'a mut impl DirectSink<P>,
    ) -> impl Sink<P> + 'a {
        Postponing {
            read: self,
            store,
            file,
            sink,
        }
    }

    /// Whether a failed flush may have left another file's old data where it read.
    #[inline]
    fn is_doubtful(&self, store: &Store<P>) -> bool {
        let mut disks = self.unflushed.iter();
        disks.any(|disk| store.io().has_failed_since(disk, self.cursor))
    }

    /// Ends it, if that succeeds with no need to sleep.
    #[inline]
    pub(crate) fn try_end(&mut self, store: &Store<P>, file: &File<P>) -> bool {
        if self.kept.is_some() || self.is_doubtful(store) {
            return false;
        }
        if let Some(hold) = self.hold.take() {
            self.hold = file.holds.try_end(hold).err();
        }
        self.hold.is_none()
    }

    #[inline]
    pub(crate) fn end(mut self, store: &Store<P>, file: &File<P>) -> Result {
        self.keep(store, &[]);
        if let Some(hold) = self.hold.take() {
            file.holds.end(store, hold);
        }
        if self.is_doubtful(store) {
            return Err(Error::Io);
        }
        Ok(())
    }
}

impl<P: Platform> FileOp<'_, P> {
    /// Reads `bytes` of an unsynced extent. What the cache does not have has reached its disk.
    pub(super) fn read_unsynced(
        &self,
        extent: &Extent,
        bytes: Range<u64>,
        sink: &mut impl Sink<P>,
    ) -> Result {
        let (cache, mut blocks) = (self.cache(), extent.blocks());
        let is_cached = |block| cache.holds(block..block + 1);
        while !blocks.is_empty() {
            let (first, is_first_cached) = (blocks.start, is_cached(blocks.start));
            let change = match cache.is_empty() {
                true => None,
                false => (first + 1..blocks.end).find(|&it| is_cached(it) != is_first_cached),
            };
            blocks.start = change.unwrap_or(blocks.end);
            let part = within(&bytes_of(&(first..blocks.start)), &bytes);
            if is_first_cached || !sink.postpone(extent.addr_of(first), part.clone())? {
                sink.copy_from_cache(cache, self, part)?;
            }
        }
        Ok(())
    }
}

struct Postponing<'a, P: Platform, S> {
    read: &'a mut DirectRead<P>,
    store: &'a Store<P>,
    file: &'a File<P>,
    sink: &'a mut S,
}

impl<P: Platform, S: DirectSink<P>> Sink<P> for Postponing<'_, P, S> {
    #[inline]
    fn may_wait(&self) -> bool {
        self.sink.may_wait()
    }

    #[inline]
    fn postpone(&mut self, addr: Addr, bytes: Range<u64>) -> Result<bool> {
        let Self {
            read, file, sink, ..
        } = self;
        let (offset, len) = (bytes.start, bytes.end - bytes.start);
        read.pieces.try_push(DiskPiece { offset, len, addr })?;
        if read.hold.is_none() {
            read.hold = Some(file.holds.take());
        }
        if file.is_unsynced(blocks_of(&bytes)) {
            if read.unflushed == DeviceSet::default() {
                read.cursor = file.unsynced.cursor();
            }
            read.unflushed.insert(addr.device());
        }
        sink.skip(len as usize)?;
        Ok(true)
    }

    fn keep_postponed(&mut self) -> bool {
        let (Some(&piece), None) = (self.read.pieces.last(), &self.read.kept) else {
            return false;
        };
        let blocks = blocks_of(&(piece.offset..piece.offset + piece.len));
        let (addr, len) = (piece.addr, blocks.end - blocks.start);
        let admission = self.store.admit(Run { addr, len }, Claimant::Blocks);
        self.read.kept = admission.map(|it| (piece, it.suspend()));
        true
    }

    #[inline]
    fn copy_from_pm(&mut self, pm: &P::Pm, offset: u64, len: usize) -> Result {
        self.sink.copy_from_pm(pm, offset, len)
    }

    fn copy_from_cache(
        &mut self,
        cache: &P::Cache,
        file: &impl Backing,
        bytes: Range<u64>,
    ) -> Result {
        self.sink.copy_from_cache(cache, file, bytes)
    }

    fn copy_from(&mut self, bytes: &[u8]) -> Result {
        self.sink.copy_from(bytes)
    }

    fn zero(&mut self, len: usize) -> Result {
        self.sink.zero(len)
    }
}
