// SPDX-License-Identifier: GPL-2.0

//! Disk I/O that no program has asked for, and the count of what they have.

use crate::{
    bio::{Builder, IoPool, Purpose},
    block::OpenDevice,
    pmem::Pmem,
    BLOCK_SIZE,
};
use core::{
    ops::Range,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};
use kernel::{prelude::*, sync::Arc};

/// The blocks that programs have asked of a disk.
#[derive(Default)]
pub struct Foreground {
    asked: AtomicU32,
    queued: AtomicU32,
}

impl Foreground {
    /// All of them so far. It wraps round.
    pub fn asked(&self) -> u32 {
        self.asked.load(Relaxed)
    }

    /// Those whose I/O has yet to end.
    pub fn queued(&self) -> u32 {
        self.queued.load(Relaxed)
    }

    pub(crate) fn begin(&self, blocks: u32) {
        self.asked.fetch_add(blocks, Relaxed);
        self.queued.fetch_add(blocks, Relaxed);
    }

    pub(crate) fn end(&self, blocks: u32) {
        self.queued.fetch_sub(blocks, Relaxed);
    }
}

/// One copy of whole blocks from PM to a disk.
pub struct PmTransfer {
    /// The first PM block.
    pub from: u64,
    /// How many blocks.
    pub blocks: u64,
    /// The disk.
    pub device: Arc<OpenDevice>,
    /// The first block there.
    pub to: u64,
}

/// Whole blocks of a disk, and their place in a buffer.
pub struct BufferPart {
    /// The disk.
    pub device: Arc<OpenDevice>,
    /// The first block there.
    pub block: u64,
    /// The bytes of the buffer.
    pub bytes: Range<usize>,
}

impl IoPool {
    /// Runs all of `transfers` at once, with no copy and at a low priority, and waits for them.
    pub fn write_from_pm(
        &self,
        pm: &Pmem,
        transfers: impl Iterator<Item = Result<PmTransfer>>,
    ) -> Result {
        self.run(Purpose::BackgroundWrite, |io| {
            for transfer in transfers {
                let PmTransfer {
                    from,
                    blocks,
                    device,
                    to,
                } = transfer?;
                let len = (blocks * BLOCK_SIZE) as usize;
                let memory = pm.proven_readable(from * BLOCK_SIZE, len)?;
                // SAFETY: PM is contiguous, and stays mapped while `pm` is borrowed.
                unsafe { io.add(&device, to, memory, len) };
            }
            Ok(())
        })
    }

    /// Runs all of `reads` and `writes` at once and at a low priority, and says how each kind
    /// ended. The buffers are such as [`IoPool::read`] takes.
    pub fn exchange(
        &self,
        reads: impl Iterator<Item = Result<BufferPart>>,
        into: &mut [u8],
        writes: impl Iterator<Item = Result<BufferPart>>,
        from: &[u8],
    ) -> [Result; 2] {
        let mut written = Ok(());
        let write = || {
            // SAFETY: The buffer is borrowed until `run` has waited, and is not changed.
            written = self.run(Purpose::BackgroundWrite, |io| unsafe {
                add_parts(io, writes, from)
            });
        };
        // SAFETY: The buffer is borrowed exclusively until `run_while` has waited.
        let read = |io: &mut Builder<'_>| unsafe { add_parts(io, reads, into) };
        let read = self.run_while(Purpose::BackgroundRead, read, write);
        [read, written]
    }
}

/// # Safety
///
/// As for [`Builder::add_buffer`].
unsafe fn add_parts(
    io: &mut Builder<'_>,
    parts: impl Iterator<Item = Result<BufferPart>>,
    buffer: *const [u8],
) -> Result {
    for part in parts {
        let BufferPart {
            device,
            block,
            bytes,
        } = part?;
        if bytes.is_empty() || bytes.end > buffer.len() {
            return Err(EINVAL);
        }
        let start = buffer.cast::<u8>().wrapping_add(bytes.start);
        let memory = core::ptr::slice_from_raw_parts(start, bytes.len());
        // SAFETY: It lies within the caller's buffer.
        unsafe { io.add_buffer(&device, block, memory)? };
    }
    Ok(())
}
