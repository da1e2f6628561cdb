// SPDX-License-Identifier: GPL-2.0

//! The store: a volume's devices, and who has which of their blocks.
//!
//! Every block is allocated and freed in `blocks.rs`, and every copy to or from PM and every disk
//! request passes through [`Io`]. The store knows nothing of logs or files.

mod background;
mod blocks;
mod borrowed;
mod budget;
mod commit;
mod devices;
mod epochs;
mod guests;
mod health;
mod inodes;
mod io;
mod journal;
mod labels;
mod overlays;
mod owners;
mod rearranged;
mod saved_space;
mod space;
mod superblock;
mod trim;
mod unreadable;
mod usage;

pub(crate) use background::{Effort, Mishap, Move};
pub(crate) use budget::{Budget, Load};
pub use guests::Guests;
pub use health::{DeviceHealth, Failure};
pub use inodes::InodeTable;
pub(crate) use io::DELTA_PIECE;
pub use io::{FlushCursor, Io, Media};
pub use journal::{Journal, JournalUsage};
pub(crate) use overlays::{Claimant, Suspended, MAX_ADMISSION_BLOCKS, RISE_BLOCKS};
pub use overlays::{DiskRead, Miss, Portion, ReadShares};
pub(crate) use owners::Owner;
pub(crate) use rearranged::Suspects;
pub(crate) use space::LONG_RUN_BLOCKS;
pub use space::{Fit, Priority, Request, Space, ANY_DISK_TIER};
pub use usage::{DeviceUsage, Usage};

use crate::{
    atomic::{Acquire, AtomicBool, AtomicU32, AtomicU64},
    collections::Boxed,
    format::{
        seal, stamp_of, Layout, Superblock, BLOCK_BYTES, BLOCK_SIZE, IDLE, TRANSACTION_JOURNALS,
    },
    seam::{Fence, Host, Lock, LockClass, Platform},
    stats::Stats,
    Error, Result, Tunables,
};
use borrowed::Borrowed;
use commit::Transactions;
use epochs::DiskEpochs;
use inodes::InodePools;
use journal::JournalArea;
use overlays::Overlays;
use rearranged::Rearranged;
use unreadable::Unreadable;

/// A volume's devices and their free space. The layers above reach the media only through it.
pub struct Store<P: Platform> {
    io: Io<P>,
    superblock: Boxed<P, P::Mutex<Superblock>>,
    layout: Layout,
    salt: u64,
    /// A copy of the superblock's, for those who cannot take its mutex.
    incompat: AtomicU64,
    writable: AtomicBool,
    /// Whether the free space in memory may be wrong, so that it must not be saved.
    must_scan: AtomicBool,
    /// How many files have given up blocks that are not free yet. Nor may it be saved then.
    pub(crate) withholders: AtomicU32,
    tunables: Boxed<P, Tunables>,
    stats: Stats<P>,
    space: Boxed<P, Space<P>>,
    epochs: DiskEpochs<P>,
    inode_pools: InodePools<P>,
    transactions: Transactions<P>,
    journal_area: JournalArea<P>,
    overlays: Overlays<P>,
    borrowed: Borrowed<P>,
    unreadable: Unreadable<P>,
    rearranged: Rearranged<P>,
}

impl<P: Platform> Store<P> {
    /// Sets a store up in memory, reading nothing. None of its blocks is free yet.
    pub fn new(media: Media<P>, superblock: &Superblock) -> Result<Self> {
        // Two steps, so that the frames of a superblock and of a store never share the stack.
        let copy = Boxed::try_new(|| Lock::new(superblock.clone(), LockClass::Superblock))?;
        Self::assemble(media, superblock, copy)
    }

    #[inline(never)]
    fn assemble(
        media: Media<P>,
        superblock: &Superblock,
        copy: Boxed<P, P::Mutex<Superblock>>,
    ) -> Result<Self> {
        let header = &superblock.header;
        let layout = Layout::new(header.pm_blocks, header.journal_blocks).ok_or(Error::Invalid)?;
        let space = Boxed::<P, _>::try_make(|| Space::new(&layout))?;
        for (device, member) in superblock.all_disks() {
            space.add_disk(device, &member)?;
        }
        Ok(Self {
            io: Io::new(media, superblock.forgotten)?,
            superblock: copy,
            salt: header.salt,
            incompat: AtomicU64::new(header.incompat),
            writable: AtomicBool::new(false),
            must_scan: AtomicBool::new(false),
            withholders: AtomicU32::new(0),
            tunables: Boxed::try_new(Tunables::default)?,
            stats: Stats::new()?,
            space,
            epochs: DiskEpochs::new(superblock)?,
            inode_pools: InodePools::new()?,
            transactions: Transactions::new()?,
            journal_area: JournalArea::new(&layout)?,
            overlays: Overlays::default(),
            borrowed: Borrowed::new()?,
            unreadable: Unreadable::default(),
            rearranged: Rearranged::default(),
            layout,
        })
    }

    /// Erases the superblocks, writes every other fixed area afresh, and opens the empty store for
    /// writing. [`Store::stop_writing`] then makes it a volume.
    pub(crate) fn format(&self) -> Result {
        let io = &self.io;
        // The first block goes first: without its magic, no other copy counts.
        for block in [0, self.layout.pm_blocks - 1] {
            io.write_word(block * BLOCK_SIZE, 0);
            io.fence(Fence::Superblock);
            io.zero(block * BLOCK_SIZE, BLOCK_BYTES);
        }
        let journals = (0..TRANSACTION_JOURNALS).map(|it| (Layout::transaction_offset(it), IDLE));
        let map = (0..self.layout.map_words()).map(|it| (Layout::map_word_offset(it), 0));
        for (offset, payload) in journals.chain(map) {
            io.write_word(offset, seal(offset, payload));
        }
        self.journal().format();
        self.journal().load()?;
        self.free_everything();
        self.enrol(&self.superblock.lock(), self.space.disks())?;
        self.set_writable(true);
        Ok(())
    }

    /// Takes the store apart, writing nothing.
    pub fn into_media(self) -> Media<P> {
        self.io.into_media()
    }

    /// Its devices.
    #[inline]
    pub fn io(&self) -> &Io<P> {
        &self.io
    }

    /// Its surroundings.
    #[inline]
    pub fn host(&self) -> &P::Host {
        &self.io.media().host
    }

    /// Where the fixed areas of PM lie.
    #[inline]
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// The secret in every mark and checksum.
    #[inline]
    pub fn salt(&self) -> u64 {
        self.salt
    }

    /// How much of each device is free.
    #[inline]
    pub fn space(&self) -> &Space<P> {
        &self.space
    }

    #[inline]
    pub(crate) fn tunables(&self) -> &Tunables {
        &self.tunables
    }

    #[inline]
    pub(crate) fn stats(&self) -> &Stats<P> {
        &self.stats
    }

    #[inline]
    pub(crate) fn rearranged(&self) -> &Rearranged<P> {
        &self.rearranged
    }

    /// The time, as an extent's stamp.
    #[inline]
    pub(crate) fn stamp(&self) -> u32 {
        stamp_of(self.host().now())
    }

    #[inline]
    pub(crate) fn is_writable(&self) -> bool {
        self.writable.load(Acquire)
    }

    #[inline]
    pub(crate) fn check_writable(&self) -> Result {
        if !self.is_writable() {
            return Err(Error::ReadOnly);
        }
        Ok(())
    }
}
