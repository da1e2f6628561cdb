// SPDX-License-Identifier: GPL-2.0

//! Persistent memory and disks.

use super::Platform;
use crate::{
    format::{Addr, Device, Run, BLOCK_BYTES},
    Result,
};
use core::ops::Range;

/// Persistent memory, addressed by byte offset.
///
/// Every store is written back from the CPU's caches, unaligned edges included. It is certain to
/// survive a power cut only once the storing thread has fenced; until then, each aligned 8-byte
/// word survives or not by itself. The engine never passes an offset beyond [`Pm::blocks`].
pub trait Pm {
    /// The size of the device.
    fn blocks(&self) -> u64;

    /// Whether any of `blocks` is known to be bad.
    fn is_bad(&self, _blocks: Range<u64>) -> bool {
        false
    }

    /// Copies out of PM. Bad media gives [`crate::Error::Io`].
    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result;

    /// Stores `bytes`.
    fn write(&self, offset: u64, bytes: &[u8]);

    /// Stores one aligned little-endian word, all or nothing.
    fn write_word(&self, offset: u64, word: u64);

    /// Stores zeros.
    fn zero(&self, offset: u64, len: usize);

    /// Copies between ranges that do not overlap. Bad media gives [`crate::Error::Io`].
    fn copy(&self, from: u64, to: u64, len: usize) -> Result;

    /// Waits until this thread's stores are durable.
    fn fence(&self, purpose: Fence);
}

named_enum! {
    /// What a fence makes durable. The simulator drops each in turn, to show that it is needed.
    pub enum Fence {
        /// Data and record bodies, before anything commits them.
        Body = "body",
        /// Commit marks and state words, before the operation returns.
        Mark = "mark",
        /// A transaction's commit word, before the stores that it names.
        TransactionCommit = "transaction_commit",
        /// A transaction's retirement, before the words that it names are reused.
        TransactionRetire = "transaction_retire",
        /// New log pages' headers, before the link to them.
        LogPage = "log_page",
        /// The link to a log page, before another thread commits in the page.
        LogLink = "log_link",
        /// A new inode page's state words, before the inode map lists the page.
        InodePage = "inode_page",
        /// A word of the inode map, before the page is used as the map now says.
        InodeMap = "inode_map",
        /// What a superblock refers to, before the superblock.
        BeforeSuperblock = "before_superblock",
        /// One copy of the superblock, before the other or anything that depends on it.
        Superblock = "superblock",
        /// The most that a disk's epoch may be, before its label has that epoch.
        Epoch = "epoch",
        /// A clean overlay, before another thread's unmount lists it.
        Overlay = "overlay",
    }
}

/// One copy of whole blocks from PM to a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transfer {
    /// The first PM block.
    pub from: u64,
    /// The first disk block.
    pub to: Addr,
    /// How many blocks.
    pub blocks: u64,
}

/// Blocks of a disk, and their place in a buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Part {
    /// The blocks.
    pub run: Run,
    /// The first byte in the buffer.
    pub offset: usize,
}

impl Part {
    /// Its bytes in the buffer.
    pub fn bytes(&self) -> Range<usize> {
        self.offset..self.offset + self.run.len as usize * BLOCK_BYTES
    }
}

/// The blocks that programs have asked a disk to read or write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Demand {
    /// All of them so far. It wraps round.
    pub asked: u32,
    /// Those that it has yet to.
    pub queued: u32,
}

/// The disks of a volume. Every call returns after its I/O has ended.
///
/// A write is certain to survive a power cut only after a later [`Disks::flush`] of its device.
/// Buffers are whole blocks in a [`super::Runtime::Vec`].
pub trait Disks<P: Platform> {
    /// Reads consecutive blocks.
    fn read(&self, from: Addr, buffer: &mut [u8]) -> Result;

    /// Writes consecutive blocks of metadata. Others may be waiting, so no payer's limit delays it.
    fn write(&self, to: Addr, buffer: &[u8]) -> Result;

    /// Runs all of `transfers` at once in the background, merging neighbours into large requests.
    ///
    /// The source may change meanwhile; the engine then discards the copy.
    fn write_from_pm(&self, pm: &P::Pm, transfers: &[Transfer]) -> Result;

    /// Runs all of `reads` and `writes` at once in the background, and says how each kind ended.
    fn exchange(
        &self,
        reads: &[Part],
        into: &mut [u8],
        writes: &[Part],
        from: &[u8],
    ) -> [Result; 2] {
        let read = |it: &Part| self.read(it.run.addr, &mut into[it.bytes()]);
        let write = |it: &Part| self.write(it.run.addr, &from[it.bytes()]);
        [
            reads.iter().try_for_each(read),
            writes.iter().try_for_each(write),
        ]
    }

    /// What a disk has to do besides metadata and background work.
    fn demand(&self, _device: Device) -> Demand {
        Demand::default()
    }

    /// Makes the writes that have ended durable. No payer's limit delays it.
    fn flush(&self, device: Device) -> Result;

    /// Like [`Disks::flush`], and may run `meanwhile` while the disk works.
    #[track_caller]
    fn flush_while(&self, device: Device, meanwhile: &mut dyn FnMut()) -> Result {
        let flushed = Self::flush(self, device);
        meanwhile();
        flushed
    }
}
