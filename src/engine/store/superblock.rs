// SPDX-License-Identifier: GPL-2.0

//! The two copies of the superblock, which open and close a store for writing.

use super::Store;
use crate::{
    atomic::{Acquire, Relaxed, Release},
    format::{lead, Checksum, Ino, Refusal, SuperHeader, Superblock, BLOCK_SIZE, MIN_PM_BLOCKS},
    seam::{Fence, Lock, Platform, Pm},
    Error, Result,
};

// A superblock is read before there is a store, so these take the device itself.
impl Superblock {
    /// Reads the current copy.
    pub fn read<C: Checksum>(pm: &impl Pm) -> Result<Self, Refusal> {
        if pm.blocks() < MIN_PM_BLOCKS {
            return Err(Refusal::NotTpfs);
        }
        let first = check_copy::<C>(pm, 0);
        // PM may have grown since mkfs, and only the first copy can say so.
        let last_block = first.map_or(pm.blocks(), |header| header.pm_blocks) - 1;
        let (block, header) = match (first, check_copy::<C>(pm, last_block)) {
            (Ok(first), Ok(last))
                if last.salt == first.salt && lead(last.sequence, first.sequence) > 0 =>
            {
                (last_block, last)
            }
            (Ok(first), _) => (0, first),
            (Err(Refusal::DamagedSuperblock), Ok(last)) if last.misses_guard(&reader(pm, 0)) => {
                return Err(Refusal::Wiped)
            }
            (Err(Refusal::DamagedSuperblock | Refusal::Unreadable), Ok(last)) => (last_block, last),
            // Without its magic the device was wiped or reused. Only fsck may presume otherwise.
            (Err(refusal), _) => return Err(refusal),
        };
        Self::decode(header, &reader(pm, block))
    }

    /// Reads the copy in `block`, for the checker.
    pub fn read_copy<C: Checksum>(pm: &impl Pm, block: u64) -> Result<Self, Refusal> {
        Self::decode(check_copy::<C>(pm, block)?, &reader(pm, block))
    }

    /// Makes earlier stores durable and then writes both copies, so that one is always whole.
    pub fn write<C: Checksum>(&mut self, pm: &impl Pm) {
        let last_block = self.header.pm_blocks - 1;
        let is_current =
            |block| check_copy::<C>(pm, block).is_ok_and(|it| it.sequence == self.header.sequence);
        // A copy that a crash tore or left behind goes first, while the current one still stands.
        // Otherwise the first does, so that the last never asks for a guard that the first lacks.
        let order = match is_current(0) && !is_current(last_block) {
            true => [last_block, 0],
            false => [0, last_block],
        };
        self.header.sequence = self.header.sequence.wrapping_add(1);
        pm.fence(Fence::BeforeSuperblock);
        for block in order.into_iter().filter(|&it| !pm.is_bad(it..it + 1)) {
            self.encode::<C>(|offset, bytes| pm.write(block * BLOCK_SIZE + offset, bytes));
            pm.fence(Fence::Superblock);
        }
    }
}

fn check_copy<C: Checksum>(pm: &impl Pm, block: u64) -> Result<SuperHeader, Refusal> {
    if block >= pm.blocks() {
        return Err(Refusal::NotTpfs);
    }
    SuperHeader::check::<C>(&reader(pm, block), pm.blocks())
}

fn reader(pm: &impl Pm, block: u64) -> impl Fn(u64, &mut [u8]) -> Result + '_ {
    move |offset, buffer| pm.read(block * BLOCK_SIZE + offset, buffer)
}

impl<P: Platform> Store<P> {
    /// Sets an incompatible feature's bit, for which nothing else has to change.
    pub(crate) fn add_feature(&self, incompat: u64) -> Result {
        self.check_writable()?;
        let mut superblock = self.superblock.lock();
        superblock.header.incompat |= incompat;
        self.write_superblock(&mut superblock);
        self.incompat.fetch_or(incompat, Relaxed);
        Ok(())
    }

    /// Whether the volume has an incompatible feature that only mkfs and an upgrade set.
    pub fn has_feature(&self, incompat: u64) -> bool {
        self.incompat.load(Relaxed) & incompat != 0
    }

    /// Looks at the current superblock.
    pub fn with_superblock<T>(&self, look: impl FnOnce(&Superblock) -> T) -> T {
        look(&self.superblock.lock())
    }

    /// Makes another directory the root, durably.
    pub fn replace_root(&self, root: Ino) {
        self.set_root(root);
        self.write_superblock(&mut self.superblock.lock());
    }

    /// Names the root directory in the superblock that is next written.
    pub(crate) fn set_root(&self, root: Ino) {
        self.superblock.lock().header.root = root;
    }

    /// Opens the store for writing, in a new epoch.
    pub(crate) fn start_writing(&self) -> Result {
        self.open_with(|superblock| self.advance_epoch(superblock))
    }

    /// Opens the store for writing, and leaves the disks' labels as they are.
    pub fn start_repairing(&self) -> Result {
        self.open_with(|_| self.mend_bounds())
    }

    fn open_with(&self, prepare: impl FnOnce(&mut Superblock) -> Result) -> Result {
        let mut superblock = self.superblock.lock();
        if superblock.check_writable().is_err() {
            return Err(Error::ReadOnly);
        }
        prepare(&mut superblock)?;
        superblock.header.saved_space = 0;
        self.write_superblock(&mut superblock);
        drop(superblock);
        self.finish_interrupted_transactions();
        self.set_writable(true);
        Ok(())
    }

    /// Closes the store for writing, and saves its free space if that says all that a scan would.
    pub(crate) fn stop_writing(&self) {
        if !self.set_writable(false) {
            return;
        }
        self.release_bad_blocks();
        let is_withheld = self.withholders.load(Acquire) > 0;
        let mut superblock = self.superblock.lock();
        // On failure each label is at its old epoch or its new, and both are accepted.
        let _ = self.advance_epoch(&mut superblock);
        let can_describe_journal = self.allows_borrowing() || self.journal().is_empty();
        if can_describe_journal && !self.must_scan.load(Relaxed) && !is_withheld {
            superblock.header.saved_space = self.save_space(&superblock.header).unwrap_or(0);
        }
        self.write_superblock(&mut superblock);
    }

    /// Stops writing at once, as if the power had failed. Operations under way may still end.
    pub fn halt(&self) {
        self.distrust_free_space();
        self.set_writable(false);
    }

    /// Returns whether it was writable before.
    pub(super) fn set_writable(&self, writable: bool) -> bool {
        self.writable.swap(writable, Release)
    }

    pub(super) fn write_superblock(&self, superblock: &mut Superblock) {
        superblock.write::<P>(&self.io.media().pm);
    }

    /// Gives every disk the next epoch, so that a copy of one made before now shows as stale.
    fn advance_epoch(&self, superblock: &mut Superblock) -> Result {
        let epoch = superblock.header.epoch;
        superblock.header.epoch = epoch.wrapping_add(1);
        let written = match superblock.header.is_guarded() {
            true => self.leap_epochs(),
            false => self.write_labels(superblock, self.needed_disks(), |_| {
                Ok(superblock.header.epoch)
            }),
        };
        if written.is_err() {
            superblock.header.epoch = epoch;
        }
        written
    }
}
