// SPDX-License-Identifier: GPL-2.0

//! A volume's life cycle. Its other public calls are in `inodes.rs`, `files.rs` and `admin.rs`.

mod admin;
mod files;
mod inodes;

use crate::{
    format::{Ino, InodeState, Superblock},
    fs::Inode,
    mkfs::{self, FormatOptions},
    scan::{scan, Findings, Scan},
    seam::{Host, Platform},
    store::{Media, Store},
    tiering::{Hosted, Tiering},
    Damage, Error, Result,
};

/// A TPFS volume.
///
/// Its life is [`Volume::new`], [`Volume::recover`], and then any number of rounds of
/// [`Volume::start_writing`] and [`Volume::stop_writing`]. Outside those it writes nothing.
pub struct Volume<P: Platform> {
    tiering: Tiering<P>,
    findings: Findings<P>,
}

impl<P: Hosted> Volume<P> {
    /// Sets a volume up in memory, reading nothing.
    pub fn new(media: Media<P>, superblock: &Superblock) -> Result<Self> {
        Self::on(Store::new(media, superblock)?)
    }

    /// Makes an empty volume on `media`, and returns it closed for writing.
    ///
    /// Options that cannot be met are refused before anything is written. The superblocks come
    /// last, so a crash leaves the whole volume or none.
    pub fn format(media: Media<P>, options: &FormatOptions<'_>) -> Result<Self> {
        Self::on(mkfs::format(media, options)?)
    }

    #[inline]
    fn on(store: Store<P>) -> Result<Self> {
        Ok(Self {
            tiering: Tiering::new(store)?,
            findings: Findings::default(),
        })
    }

    /// Learns the volume's free space, writing nothing. Only after a crash does that take a scan.
    ///
    /// Damaged inodes are reported, and leave a volume that can be read but not written.
    pub fn recover(&mut self) -> Result
    where
        for<'a> Scan<'a, P>: Sync,
    {
        let unreadable = self.tiering.store_mut().find_interrupted_transactions()?;
        let store = self.store();
        store.journal().load()?;
        let header = store.with_superblock(|superblock| superblock.header);
        // After an unmount they are idle. After a crash, one may hold half of a change.
        if unreadable > 0 && header.saved_space == 0 {
            self.findings.add_damage(unreadable);
            self.host().report(format_args!(
                "{unreadable} transaction journals cannot be read"
            ));
        }
        if header.saved_space != 0 {
            match store.load_saved_space(&header) {
                Ok(()) => return Ok(()),
                Err(Error::NoMemory) => return Err(Error::NoMemory),
                Err(error) => self
                    .host()
                    .report(format_args!("{error}; scanning instead")),
            }
            store.journal().load()?;
        }
        scan(store, &self.findings)
    }

    /// How many damaged objects [`Volume::recover`] found.
    pub fn damage_found(&self) -> u64 {
        self.findings.damaged()
    }

    /// Opens the volume for writing, and finishes what a crash interrupted. Each step of that can
    /// be repeated.
    pub fn start_writing(&self) -> Result {
        // The blocks of an inode that cannot be read would be handed out again.
        if self.damage_found() > 0 {
            return Err(Damage::Incomplete.into());
        }
        let store = self.store();
        store.start_writing()?;
        self.tiering.set_wake_level(false);
        for &ino in self.findings.take_orphans().iter() {
            match Inode::replay(store, ino, InodeState::Orphan) {
                Ok(orphan) => self.evict(&orphan),
                Err(_) => store.distrust_free_space(),
            }
        }
        // Failing, this leaves some empty pages in the inode table, which does no harm.
        let _ = store.inodes().release_empty_pages();
        Ok(())
    }

    /// Closes the volume for writing, and saves its free space so that the next mount is quick.
    ///
    /// No operation or mover may be running, every inode must be synced, and none may be without a
    /// name. If the journal holds anything and may not borrow, the next mount has to scan.
    pub fn stop_writing(&self) {
        self.store().stop_writing();
    }

    /// Stops writing at once, as if the power had failed. Operations under way may still end.
    pub fn halt(&self) {
        self.store().halt();
    }

    /// Whether it is open for writing.
    #[inline]
    pub fn is_writable(&self) -> bool {
        self.store().is_writable()
    }

    /// Takes the volume apart, writing nothing.
    pub fn into_media(self) -> Media<P> {
        self.tiering.into_store().into_media()
    }

    /// Its persistent memory.
    #[inline]
    pub fn pm(&self) -> &P::Pm {
        &self.store().io().media().pm
    }

    /// Its disks.
    #[inline]
    pub fn disks(&self) -> &P::Disks {
        &self.store().io().media().disks
    }

    /// Its surroundings.
    #[inline]
    pub fn host(&self) -> &P::Host {
        self.store().host()
    }

    /// Looks at the current superblock.
    pub fn with_superblock<T>(&self, look: impl FnOnce(&Superblock) -> T) -> T {
        self.store().with_superblock(look)
    }

    /// The root directory.
    pub fn root(&self) -> Ino {
        self.with_superblock(|superblock| superblock.header.root)
    }

    #[inline]
    fn store(&self) -> &Store<P> {
        self.tiering.store()
    }
}
