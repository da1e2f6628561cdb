// SPDX-License-Identifier: GPL-2.0

//! The bios of a direct transfer.
//!
//! They use the caller's own pages wherever the disk allows. The other bytes *bounce* through the
//! kernel's memory: those that are not aligned, and those written to a disk that needs them stable.

use crate::{
    bindings, bio::Builder, block::OpenDevice, memory::Vec, pages::Pages, BLOCK_BYTES, BLOCK_SIZE,
};
use core::ops::Range;
use kernel::{prelude::*, sync::Arc};

/// Whole blocks that stand in for part of a caller's buffer.
pub(super) struct Bounce {
    pub(super) blocks: Vec<u8>,
    /// Which of their bytes the caller wants, and where in its buffer.
    pub(super) wanted: Range<usize>,
    pub(super) at: usize,
}

/// A caller's buffer whose transfer is being described.
///
/// # Invariants
///
/// `pages` and `bounces` stay until the builder's completion. It writes if `is_write`, and
/// otherwise reads into pages that may be written.
pub struct DirectIo<'a, 'pool> {
    pub(super) builder: &'a mut Builder<'pool>,
    pub(super) pages: &'a Pages,
    pub(super) bounces: &'a mut Vec<Bounce>,
    pub(super) is_write: bool,
    pub(super) priority: u16,
}

impl DirectIo<'_, '_> {
    /// Moves `bytes` of the buffer to or from byte `offset` of `disk`. A write must be of whole
    /// blocks. If it fails, [`super::PageCacheOperations::transfer_failed`] gets `tag`.
    #[inline]
    pub fn transfer(
        &mut self,
        bytes: Range<usize>,
        disk: &Arc<OpenDevice>,
        offset: u64,
        tag: u64,
    ) -> Result {
        let is_whole = (offset | bytes.len() as u64) % BLOCK_SIZE == 0;
        if bytes.end > self.pages.len() || (self.is_write && !is_whole) {
            return Err(EINVAL);
        }
        self.builder.tag = tag;
        if self.is_write {
            // SAFETY: It only counts, for the current task.
            unsafe { bindings::shim_task_io_account_write(bytes.len()) };
        }
        let shared = self.share(bytes.clone(), disk, offset);
        if shared == bytes.len() {
            return Ok(());
        }
        let rest = bytes.start + shared..bytes.end;
        self.bounce(rest, disk, offset + shared as u64)
    }

    /// Like [`DirectIo::transfer`], for a read whose blocks [`SpentBuffer::private_blocks`] is to
    /// show as the disk gave them. The caller could change its own pages at any time.
    pub fn read_privately(
        &mut self,
        bytes: Range<usize>,
        disk: &Arc<OpenDevice>,
        offset: u64,
        tag: u64,
    ) -> Result {
        if bytes.end > self.pages.len() || self.is_write {
            return Err(EINVAL);
        }
        self.builder.tag = tag;
        self.bounce(bytes, disk, offset)
    }

    /// Gives the disk the caller's pages for the whole sectors of `bytes`, if it can use them.
    /// Returns how many bytes that is.
    #[inline]
    fn share(&mut self, bytes: Range<usize>, disk: &Arc<OpenDevice>, offset: u64) -> usize {
        let mask = disk.alignment_mask();
        let len = bytes.len() & !(mask as usize);
        let vectors = self.pages.slice(bytes.start..bytes.start + len);
        let (mut count, mut bits) = (0, offset as u32);
        for vector in vectors.clone() {
            count += 1;
            bits |= vector.bv_offset | vector.bv_len;
        }
        let may_change_under_it = self.is_write && disk.needs_stable_writes();
        if bits & mask != 0 || may_change_under_it {
            return 0;
        }
        // SAFETY: By the invariant the pages stay, and may be used so. They are whole sectors.
        unsafe {
            self.builder
                .add_vectors(disk, offset, vectors, count, self.priority)
        };
        len
    }

    fn bounce(&mut self, bytes: Range<usize>, disk: &Arc<OpenDevice>, offset: u64) -> Result {
        let skip = (offset % BLOCK_SIZE) as usize;
        let wanted = skip..skip + bytes.len();
        let mut blocks = zeros(wanted.end.next_multiple_of(BLOCK_BYTES))?;
        self.bounces.try_reserve(1)?;
        if self.is_write {
            self.pages.read(bytes.start, &mut blocks[wanted.clone()]);
        }
        let memory = core::ptr::from_mut::<[u8]>(&mut blocks);
        self.bounces.push(Bounce {
            blocks,
            wanted,
            at: bytes.start,
        });
        // SAFETY: By the invariant the memory stays until the completion, and it is unused till then.
        unsafe { self.builder.add_buffer(disk, offset / BLOCK_SIZE, memory) }
    }
}

/// The caller's buffer, after its transfer.
pub struct SpentBuffer<'a>(pub(super) &'a mut Pages, pub(super) &'a [Bounce]);

impl SpentBuffer<'_> {
    /// The whole blocks that [`DirectIo::read_privately`] has read for the bytes from `at` on.
    pub fn private_blocks(&self, at: usize) -> Option<&[u8]> {
        let bounce = self.1.iter().find(|bounce| bounce.at == at)?;
        Some(&bounce.blocks)
    }

    /// Copies a write's bytes from `at` on, and lets its pages go: they may be the file's own.
    pub fn into_copy(self, at: usize) -> Result<Vec<u8>> {
        let mut copy = zeros(self.0.len().saturating_sub(at))?;
        self.0.read(at, &mut copy);
        self.0.release(false);
        Ok(copy)
    }
}

fn zeros(len: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::default();
    bytes.try_reserve(len)?;
    bytes.extend_with(len, |_| 0);
    Ok(bytes)
}
