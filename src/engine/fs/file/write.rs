// SPDX-License-Identifier: GPL-2.0

//! One step of a write, and its locks. `write_pm.rs` and `cached.rs` have the ways to take it.

use super::{blocks_of, bytes_of, within, FileOp, ALL_BLOCKS};
use crate::{
    format::{Time, BLOCK_SIZE, MAX_FILE_SIZE},
    lock::{Access, RangeGuard, WordGuard},
    seam::Platform,
    store::Priority,
    Error, Result,
};
use core::ops::Range;

/// The longest write that is all or nothing, for readers and, in PM, across a crash.
pub const MAX_ATOMIC_WRITE: u64 = 2 << 20;

/// One step of a write, with its blocks locked.
pub(crate) struct Step<'a, P: Platform> {
    pub(super) op: &'a FileOp<'a, P>,
    pub(crate) bytes: Range<u64>,
    pub(super) time: Time,
    /// The write-size counter of its new extents.
    pub(crate) counter: u8,
    /// How deep into the reserves its data may reach.
    pub(crate) priority: Priority,
    _blocks: RangeGuard<'a, P>,
    _eof: Option<WordGuard<'a, P>>,
}

impl<P: Platform> FileOp<'_, P> {
    /// Locks the next step of a write of `len` bytes at `offset`, or at the end of the file. If
    /// `whole_file`, it locks all the other blocks too.
    #[inline]
    pub(crate) fn lock_step(
        &self,
        offset: Option<u64>,
        len: u64,
        time: Time,
        whole_file: bool,
    ) -> Result<Step<'_, P>> {
        let file = self.file;
        let step = |bytes, _blocks, _eof| Step {
            op: self,
            bytes,
            time,
            counter: 0,
            priority: Priority::Data,
            _blocks,
            _eof,
        };
        let at_offset = offset.is_some() && !whole_file;
        loop {
            let size = file.size();
            let bytes = first_step(offset.unwrap_or(size), len)?;
            if at_offset && bytes.end <= size {
                let blocks = self.lock(blocks_of(&bytes), Access::Exclusive)?;
                if bytes.end <= file.size() {
                    return Ok(step(bytes, blocks, None));
                }
                continue;
            }

            // Writes that neither find nor leave a partial last block can extend side by side.
            let aligned = at_offset && (size | bytes.end) % BLOCK_SIZE == 0;
            let access = if aligned {
                Access::Shared
            } else {
                Access::Exclusive
            };
            let eof = self.lock_end(access)?;
            let size = file.size();
            if aligned && size % BLOCK_SIZE != 0 {
                continue;
            }
            let bytes = first_step(offset.unwrap_or(size), len)?;
            let blocks = match size % BLOCK_SIZE {
                _ if whole_file => ALL_BLOCKS,
                0 => blocks_of(&bytes),
                _ => blocks_of(&(bytes.start.min(size)..bytes.end)),
            };
            let blocks = self.lock(blocks, Access::Exclusive)?;
            // Losing cached writes to an I/O error shrinks a file without the end-of-file word.
            if file.size() >= size {
                return Ok(step(bytes, blocks, Some(eof)));
            }
        }
    }
}

impl<P: Platform> Step<'_, P> {
    /// Whether committing it would overtake cached data, which must then be settled first.
    #[inline]
    pub(crate) fn would_overtake(&self) -> bool {
        self.op.file.would_overtake(&self.bytes)
    }

    /// Whether some of what the file has in `block` outlives the step.
    pub(super) fn keeps_part_of(&self, block: u64) -> bool {
        let present = within(&(0..self.op.file.size()), &bytes_of(&(block..block + 1)));
        !present.is_empty() && within(&self.bytes, &present) != present
    }

    /// Gives way unless what it keeps of its first and last blocks can be read with no disk.
    pub(super) fn expect_readable_edges(&self) -> Result {
        let blocks = blocks_of(&self.bytes);
        for edge in [blocks.start, blocks.end - 1] {
            if self.keeps_part_of(edge) {
                self.op.expect_readable(edge..edge + 1)?;
            }
        }
        Ok(())
    }

    /// Commits the file's cached writes. The step must have locked the whole file.
    pub(crate) fn settle(&self) -> Result {
        self.op.settle_locked(ALL_BLOCKS.end)
    }
}

/// The bytes that one step covers, of `len` from `start`.
#[inline]
fn first_step(start: u64, len: u64) -> Result<Range<u64>> {
    if start >= MAX_FILE_SIZE {
        return Err(Error::TooBig);
    }
    // A longer write is cut where huge pages meet.
    let len = match len {
        ..=MAX_ATOMIC_WRITE => len,
        _ => MAX_ATOMIC_WRITE - start % MAX_ATOMIC_WRITE,
    };
    Ok(start..MAX_FILE_SIZE.min(start + len))
}
