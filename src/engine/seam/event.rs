// SPDX-License-Identifier: GPL-2.0

//! The decisions that the engine offers to a tracer.

use crate::format::{Ino, Tier};

/// A decision worth tracing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// A write was steered.
    Placed {
        /// The file.
        ino: Ino,
        /// The first byte.
        offset: u64,
        /// How many bytes.
        len: u64,
        /// Where it went.
        placement: Placement,
    },
    /// Blocks were moved.
    Migrated {
        /// The file.
        ino: Ino,
        /// How many blocks.
        blocks: u64,
        /// Where they went.
        to: Tier,
        /// Why.
        kind: Migration,
    },
}

named_enum! {
    /// Where a write went.
    pub enum Placement {
        /// To PM, durably.
        Pm = "pm",
        /// To the journal, durably.
        Journal = "journal",
        /// To the page cache, for a disk.
        Disk = "disk",
    }
}

named_enum! {
    /// Why data moves.
    pub enum Migration {
        /// Write-cold extents leave PM one by one.
        Basic = "basic",
        /// Write-cold extents leave PM merged into fewer.
        Group = "group",
        /// Read-hot data leaves PM for a disk and the page cache.
        Read = "read",
        /// Read-hot data is copied to PM.
        Reverse = "reverse",
        /// Mapped data comes to PM.
        Fault = "fault",
        /// Write-cold data leaves a filling tier of disks.
        Tier = "tier",
        /// Read-hot data leaves a slow tier of disks for a faster one.
        Rise = "rise",
        /// Someone asked.
        Requested = "requested",
        /// Fragments move within a tier of disks, while those are idle.
        Defrag = "defrag",
        /// The journal's blocks go home.
        Checkpoint = "checkpoint",
        /// A region of a file is rewritten, with its journalled blocks in their places.
        Region = "region",
    }
}
