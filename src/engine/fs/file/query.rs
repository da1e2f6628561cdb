// SPDX-License-Identifier: GPL-2.0

//! Where a file's data lies. These take no lock, so a file that is changing gives a blurred answer.

use super::{overlay, walk, FileOp, ALL_BLOCKS};
use crate::{
    format::{Run, State, Tier, BLOCK_SIZE},
    seam::Platform,
    Error, Result,
};

/// A range of a file that is contiguous on one device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileExtent {
    /// The first file block.
    pub start: u64,
    /// The device blocks. Where the journal holds a newer version, these are its home.
    pub run: Run,
    /// The device's tier.
    pub tier: Tier,
    /// Whether it is allocated but reads as zeros.
    pub unwritten: bool,
    /// Whether it is cached data that is not durable yet.
    pub unsynced: bool,
}

/// What to seek.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    /// `SEEK_DATA`.
    Data,
    /// `SEEK_HOLE`.
    Hole,
}

impl<P: Platform> FileOp<'_, P> {
    /// The first extent at or after `block`, cut to start no earlier.
    pub(crate) fn next_extent(&self, block: u64) -> Result<Option<FileExtent>> {
        let file = self.file;
        let find = |block| overlay(&file.unsynced.map, block, |block| file.home_as_read(block));
        let mut extents = walk(block..ALL_BLOCKS.end, find)
            .map(|entry| entry.extent)
            .filter(|extent| extent.state != State::Hole)
            .map(|extent| FileExtent {
                start: extent.start,
                run: extent.run(),
                tier: self.store.space().tier(extent.addr.device()),
                unwritten: extent.state == State::Unwritten,
                unsynced: file.is_unsynced(extent.blocks()),
            });
        let Some(mut merged) = extents.next() else {
            return Ok(None);
        };
        for next in extents {
            let continuation = FileExtent {
                start: merged.start + merged.run.len,
                run: Run {
                    addr: merged.run.end(),
                    len: next.run.len,
                },
                ..merged
            };
            if next != continuation {
                break;
            }
            merged.run.len += next.run.len;
        }
        Ok(Some(merged))
    }

    /// The first byte at or after `offset` that is data, or in a hole. The end counts as a hole.
    pub(crate) fn seek(&self, offset: u64, seek: Seek) -> Result<u64> {
        let file = self.file;
        let size = file.size();
        if offset >= size {
            return Err(Error::PastEnd);
        }
        let blocks = offset / BLOCK_SIZE..size.div_ceil(BLOCK_SIZE);
        let found = match seek {
            Seek::Data => file.first_data(blocks),
            Seek::Hole => file.first_hole(blocks),
        };
        match (found, seek) {
            (Some(block), _) => Ok(offset.max(block * BLOCK_SIZE)),
            (None, Seek::Hole) => Ok(size),
            (None, Seek::Data) => Err(Error::PastEnd),
        }
    }
}
