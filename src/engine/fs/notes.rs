// SPDX-License-Identifier: GPL-2.0

//! What the layer above remembers of an inode. It is here only because it lives and dies with the
//! inode: nothing in `fs` reads or writes it.

use crate::atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicU64, AtomicU8};

#[derive(Default)]
pub(crate) struct Notes {
    /// A bit for each temperature list that is known to hold the inode.
    pub(crate) listed: AtomicU16,
    /// The [`crate::seam::Payer`] of the last write.
    pub(crate) payer: AtomicU64,
    /// The blocks written since the last fsync, up to the threshold.
    pub(crate) written: AtomicU32,
    /// Whether the last interval between fsyncs reached the threshold.
    pub(crate) was_async: AtomicBool,
    /// The write-size counter of the last write that was not small, and where it ended.
    pub(crate) stream_counter: AtomicU8,
    pub(crate) stream_end: AtomicU64,
    /// The blocks read since the last write, up to the threshold.
    pub(crate) read: AtomicU64,
    /// The imbalance of reads that last moved the file's data.
    pub(crate) moved_by: AtomicU8,
}
