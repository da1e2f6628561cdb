// SPDX-License-Identifier: GPL-2.0

//! Everything that the engine asks of the world.
//!
//! The module implements these traits with the kernel, the tools with image files, and the crash
//! simulator with media that forget whatever was not fenced or flushed.

mod cache;
mod direct;
mod event;
mod host;
mod media;
mod runtime;

pub use cache::{Backing, Cache, CacheSpan, Pins, Sink, Source};
pub use direct::{DirectSink, DiskPiece};
pub use event::{Event, Migration, Placement};
pub use host::{Host, Payer};
pub use media::{Demand, Disks, Fence, Part, Pm, Transfer};
pub use runtime::{Lock, LockClass, Once, RangeClass, Runtime, Vector};

/// One world in which the engine runs.
pub trait Platform: Runtime {
    /// The volume's persistent memory.
    type Pm: Pm;
    /// The volume's disks.
    type Disks: Disks<Self>;
    /// The volume's threads, clock and log.
    type Host: Host;
    /// One file's page cache and memory mappings.
    type Cache: Cache<Self>;
}
