// SPDX-License-Identifier: GPL-2.0

//! The inode cache, background threads, the clock and the log.

use super::Platform;
use crate::{
    format::{Ino, Tier, Time},
    Inode, Migration, Placement, Result, Volume,
};
use core::{fmt, ops::Deref, time::Duration};

/// What surrounds one volume.
///
/// The host owns the inode cache. It keeps at most one [`Inode`] for a number, made by
/// [`Volume::load`] or [`Volume::new_inode`], and hands it to [`Volume::evict`] when done with it.
pub trait Host<P: Platform> {
    /// A counted reference to a cached inode.
    type InodeRef<'a>: Deref<Target = Inode<P>>
    where
        Self: 'a;

    /// Finds or loads an inode for background work. Fails as [`Volume::load`] does.
    fn inode(&self, volume: &Volume<P>, ino: Ino) -> Result<Self::InodeRef<'_>>;

    /// The wall clock. It may be coarse.
    fn now(&self) -> Time;

    /// Unpredictable bits.
    fn random(&self) -> u64;

    /// Whether DRAM is plentiful enough to cache data that nobody has asked for.
    fn memory_is_plentiful(&self) -> bool;

    /// Calls `work` with each index below `count`, in parallel, and waits for them all.
    ///
    /// `work` touches nothing but `volume` and atomics, so it may cross threads.
    fn in_parallel(
        &self,
        volume: &Volume<P>,
        count: usize,
        work: &(dyn Fn(&Volume<P>, usize) + Sync),
    );

    /// Has each mover thread call [`Volume::background_step`] until it reports no progress.
    ///
    /// This is called often while they are awake. Unasked, one must step once a second.
    fn wake_movers(&self);

    /// Wakes one more mover, because the caller is about to wait for a disk and work remains.
    fn recruit_mover(&self) {}

    /// Wakes the movers, and sleeps until a step makes progress, all movers have run out of work,
    /// or `limit` has passed. Returns false if they ran out with no progress since the call.
    ///
    /// A fatal signal gives [`crate::Error::Interrupted`].
    fn wait_for_movers(&self, volume: &Volume<P>, limit: Duration) -> Result<bool>;

    /// Tells the administrator about damage or a failure.
    fn report(&self, message: fmt::Arguments<'_>);

    /// Offers an event to a tracer.
    fn trace(&self, event: Event);
}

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
