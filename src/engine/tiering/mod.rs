// SPDX-License-Identifier: GPL-2.0

//! Tiering: where data should be, and moving it there.
//!
//! It steers each write, and acts on what files and directories say that they changed. It is also
//! the only layer that waits for room, which it does with no lock held.
//!
//! | Files | Job |
//! |---|---|
//! | `predict`, `thresholds`, `temperature`, `listing` | What is known of files and of PM |
//! | `write`, `direct`, `fault`, `logs`, `pace`, `room` | Decisions within a program's call |
//! | `movers`, `demote`, `dataflow`, `hot`, `checkpoint`, `request`, `settling` | Choosing what to move |
//! | `defrag`, `census`, `gather`, `spans` | Choosing what to defragment |
//! | `batch`, `lanes`, `places`, `job`, `copy` | Moving it to a disk |

mod batch;
mod census;
mod checkpoint;
mod copy;
mod dataflow;
mod defrag;
mod demote;
mod direct;
mod fault;
mod gather;
mod hot;
mod job;
mod lanes;
mod listing;
mod logs;
mod movers;
mod pace;
mod packing;
mod places;
mod predict;
mod request;
mod room;
mod settling;
mod spans;
mod temperature;
mod thresholds;
mod write;

pub use movers::MoverState;
pub use predict::Prediction;
pub use write::Write;

use crate::{
    format::{Ino, BLOCK_SIZE},
    fs::{file::FileOp, Inode},
    lock::WordLock,
    seam::{Migration, Platform, Sink},
    store::Store,
    Result, Tunable,
};
use checkpoint::Checkpoints;
use core::ops::Deref;
use dataflow::Dataflow;
use defrag::Defrag;
use hot::Errands;
use lanes::Lanes;
use movers::Movers;
use packing::Packing;
use temperature::Temperature;
use thresholds::Thresholds;

/// The host's inode cache, through which background work reaches files.
///
/// The host keeps at most one [`Inode`] for a number, made by [`crate::Volume::load`] or
/// [`crate::Volume::new_inode`], and hands it to [`crate::Volume::evict`] when done with it.
pub trait InodeCache<P: Platform> {
    /// A counted reference to a cached inode.
    type InodeRef<'a>: Deref<Target = Inode<P>>
    where
        Self: 'a;

    /// Finds an inode, or else loads it. `load` does what [`crate::Volume::load`] does.
    fn inode(
        &self,
        ino: Ino,
        load: impl FnOnce() -> Result<Inode<P>>,
    ) -> Result<Self::InodeRef<'_>>;
}

/// A platform whose host has an [`InodeCache`].
pub trait Hosted: Platform<Host: InodeCache<Self>> {}

impl<P: Platform<Host: InodeCache<P>>> Hosted for P {}

type InodeRef<'a, P> = <<P as Platform>::Host as InodeCache<P>>::InodeRef<'a>;

/// A store, and all that is known of how it is used.
pub(crate) struct Tiering<P: Platform> {
    store: Store<P>,
    thresholds: Thresholds<P>,
    temperature: Temperature<P>,
    movers: Movers,
    lanes: Lanes<P>,
    dataflow: Dataflow,
    errands: Errands,
    checkpoints: Checkpoints,
    packing: Packing,
    defrag: Defrag<P>,
    /// Held by whoever has borrowed the room for an overwrite.
    overwrite_reserve: WordLock<P>,
    settle_batch: WordLock<P>,
}

impl<P: Platform> Tiering<P> {
    #[inline]
    pub(crate) fn new(store: Store<P>) -> Result<Self> {
        Ok(Self {
            store,
            thresholds: Thresholds::default(),
            temperature: Temperature::new()?,
            movers: Movers::default(),
            lanes: Lanes::new()?,
            dataflow: Dataflow::default(),
            errands: Errands::default(),
            checkpoints: Checkpoints::default(),
            packing: Packing::default(),
            defrag: Defrag::default(),
            overwrite_reserve: WordLock::default(),
            settle_batch: WordLock::default(),
        })
    }

    #[inline]
    pub(crate) fn store(&self) -> &Store<P> {
        &self.store
    }

    pub(crate) fn store_mut(&mut self) -> &mut Store<P> {
        &mut self.store
    }

    pub(crate) fn into_store(self) -> Store<P> {
        self.store
    }
}

impl<P: Hosted> Tiering<P> {
    /// Finds or loads an inode through the host's cache.
    pub(crate) fn inode(&self, ino: Ino) -> Result<InodeRef<'_, P>> {
        self.store
            .host()
            .inode(ino, || Inode::load(&self.store, ino))
    }

    /// Runs an operation on a regular file, again after each obstacle that it meets, and acts on
    /// what it changed, even if it then failed.
    #[inline]
    pub(crate) fn on_file<T>(
        &self,
        inode: &Inode<P>,
        work: impl FnMut(&FileOp<'_, P>) -> Result<T>,
    ) -> Result<T> {
        self.on_file_if(true, inode, work)
    }

    /// Like [`Tiering::on_file`], but unless it `may_wait`, an obstacle ends it.
    #[inline]
    fn on_file_if<T>(
        &self,
        may_wait: bool,
        inode: &Inode<P>,
        mut work: impl FnMut(&FileOp<'_, P>) -> Result<T>,
    ) -> Result<T> {
        let op = FileOp::new(&self.store, inode)?;
        op.set_may_wait(may_wait);
        let outcome = op.clearing_obstacles(|| work(&op));
        self.list_changes(inode, op.changes());
        outcome
    }

    /// Like [`Tiering::on_file`], for work that brings disk data to PM. Returns how many blocks too.
    fn promoting<T>(
        &self,
        inode: &Inode<P>,
        kind: Migration,
        mut work: impl FnMut(&FileOp<'_, P>) -> Result<T>,
    ) -> Result<(T, u64)> {
        self.on_file(inode, |op| {
            let outcome = work(op);
            let promoted = op.changes().promoted;
            self.note_migration(inode, promoted, 0, kind);
            Ok((outcome?, promoted))
        })
    }

    /// Reads from a file, and learns from that.
    #[inline]
    pub(crate) fn read(
        &self,
        inode: &Inode<P>,
        offset: u64,
        len: u64,
        direct: bool,
        sink: &mut impl Sink<P>,
    ) -> Result<u64> {
        let (mut op, stamp) = (FileOp::new(&self.store, inode)?, self.store.stamp());
        op.prefers_overlays = inode.notes().is_read_from_pm();
        let from = op.read(offset, len, direct, stamp, sink)?;
        // A reader that bypasses the page cache gains nothing by a balance with DRAM.
        if self.predictor().note_read(&op, from) && !direct {
            self.list_hot(inode, from, stamp);
        }
        Ok(from.pm + from.disk + from.zeros)
    }

    /// Commits an inode's cached writes, if it has any.
    #[inline]
    pub(crate) fn settle(&self, inode: &Inode<P>) -> Result {
        if !inode.has_unsynced_data() {
            return Ok(());
        }
        self.on_file(inode, |op| op.settle())
    }

    /// Makes durable whatever an inode has that is not.
    pub(crate) fn sync(&self, inode: &Inode<P>) -> Result {
        if !inode.needs_sync() {
            return Ok(());
        }
        self.store.check_writable()?;
        self.settle(inode)?;
        inode.sync_times(&self.store)?;
        self.review_log(inode);
        Ok(())
    }

    /// The most blocks that migration moves as one.
    fn group_size(&self) -> u64 {
        self.store.tunables().get(Tunable::GroupSize) / BLOCK_SIZE
    }
}
