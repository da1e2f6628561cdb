// SPDX-License-Identifier: GPL-2.0

//! Opening and closing a volume.
//!
//! [`Volume::recover`] only reads, so it serves read-only mounts and the checker as well. What a
//! crash left to finish is done by [`Volume::start_writing`], each step of which can be repeated.

mod saved_space;
mod scan;

use crate::{
    atomic::{AtomicBool, AtomicU64, Relaxed, Release},
    format::{DeviceSet, Ino, InodeState, Superblock, BLOCK_BYTES, LABEL_SIZE},
    seam::{Disks, Host, Lock, LockClass, Platform, Runtime, Vector},
    Damage, Error, Result, Volume,
};

/// What recovery, and use since then, have found out about a volume.
pub(crate) struct Findings<R: Runtime> {
    /// Inodes with no name, that are yet to be deleted.
    orphans: R::Mutex<R::Vec<Ino>>,
    /// How many objects the scan could not account for.
    damaged: AtomicU64,
    /// Whether the next mount must scan, however this one ends.
    must_scan: AtomicBool,
}

impl<R: Runtime> Default for Findings<R> {
    fn default() -> Self {
        Self {
            orphans: Lock::new(Default::default(), LockClass::Innermost),
            damaged: AtomicU64::new(0),
            must_scan: AtomicBool::new(false),
        }
    }
}

impl<R: Runtime> Findings<R> {
    /// Keeps the free space in memory from being saved at unmount.
    pub(crate) fn distrust_free_space(&self) {
        self.must_scan.store(true, Relaxed);
    }
}

impl<P: Platform> Volume<P> {
    /// Learns the volume's free space, writing nothing. Only after a crash does that take a scan.
    ///
    /// Damaged inodes are reported, and leave a volume that can be read but not written.
    pub fn recover(&mut self) -> Result {
        self.find_interrupted_transactions()?;
        self.load_journal()?;
        let header = self.superblock.lock().header;
        if header.saved_space != 0 {
            match self.load_saved_space(&header) {
                Ok(()) => return Ok(()),
                Err(Error::NoMemory) => return Err(Error::NoMemory),
                Err(error) => self.host.report(format_args!("{error}; scanning instead")),
            }
        }
        self.scan()
    }

    /// How many damaged objects [`Volume::recover`] found.
    pub fn damage_found(&self) -> u64 {
        self.findings.damaged.load(Relaxed)
    }

    /// Opens the volume for writing, and finishes what a crash interrupted.
    pub fn start_writing(&self) -> Result {
        {
            let mut superblock = self.superblock.lock();
            superblock.check_writable().map_err(|_| Error::ReadOnly)?;
            // The blocks of an inode that cannot be read would be handed out again.
            if self.damage_found() > 0 {
                return Err(Damage::Incomplete.into());
            }
            self.advance_epoch(&mut superblock)?;
            superblock.header.saved_space = 0;
            superblock.write::<P>(&self.pm);
        }
        self.finish_interrupted_transactions();
        self.set_wake_level(false);
        self.writable.store(true, Release);

        let orphans = core::mem::take(&mut *self.findings.orphans.lock());
        for &ino in orphans.iter() {
            match self.replay(ino, InodeState::Orphan) {
                Ok(orphan) => self.evict(&orphan),
                Err(_) => self.findings.distrust_free_space(),
            }
        }
        // Failing, this leaves some empty pages in the inode table, which does no harm.
        let _ = self.release_empty_inode_pages();
        Ok(())
    }

    /// Closes the volume for writing, and saves its free space so that the next mount is quick.
    ///
    /// No operation or mover may be running, every inode must be synced, and none may be without a
    /// name. Unless [`Volume::checkpoint_journal`] came first, the next mount may have to scan.
    pub fn stop_writing(&self) {
        if !self.writable.swap(false, Release) {
            return;
        }
        self.release_bad_blocks();
        let mut superblock = self.superblock.lock();
        // On failure the labels are at this epoch or the next, and both are accepted.
        let _ = self.advance_epoch(&mut superblock);
        if self.journal.is_empty() && !self.findings.must_scan.load(Relaxed) {
            superblock.header.saved_space = self.save_space(superblock.header.epoch).unwrap_or(0);
        }
        superblock.write::<P>(&self.pm);
    }

    /// Stops writing at once, as if the power had failed. Operations under way may still end.
    pub fn halt(&self) {
        self.findings.distrust_free_space();
        self.writable.store(false, Release);
    }

    /// Gives every disk the next epoch, so that a copy of one made before now shows as stale.
    pub(crate) fn advance_epoch(&self, superblock: &mut Superblock) -> Result {
        let epoch = superblock.header.epoch;
        superblock.header.epoch = epoch.wrapping_add(1);
        let written = self.write_labels(superblock, self.space.disks());
        written.inspect_err(|_| superblock.header.epoch = epoch)
    }

    pub(crate) fn write_labels(&self, superblock: &Superblock, devices: DeviceSet) -> Result {
        let (mut block, cursor) = (P::Vec::try_filled(BLOCK_BYTES, 0)?, self.flush_cursor());
        for (device, member) in superblock
            .disks()
            .filter(|(device, _)| devices.contains(*device))
        {
            block[..LABEL_SIZE].copy_from_slice(&superblock.label_for(&member).encode::<P>());
            self.disks
                .write(crate::format::Addr::new(device, 0), &block)
                .inspect_err(|error| {
                    self.host.report(format_args!(
                        "disk {}: cannot write its label: {error}",
                        device.index()
                    ));
                })?;
        }
        self.flush(devices, cursor)
    }
}
