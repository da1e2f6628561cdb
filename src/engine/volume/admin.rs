// SPDX-License-Identifier: GPL-2.0

//! The calls that watch a volume, move its data, and change its disks and its name.
//!
//! The caller makes one change to the disks or the name at a time.

use super::Volume;
use crate::{
    format::{
        Addr, Device, Ino, Member, Run, Tier, Uuid, INCOMPAT_JOURNAL_BORROWS, INCOMPAT_TRIMMED_LOGS,
    },
    fs::Inode,
    store::{DeviceHealth, DeviceUsage, Failure, JournalUsage, ReadShares, Usage},
    tiering::{Hosted, MoverState},
    Counter, Result, Tunables,
};
use core::ops::Range;

impl<P: Hosted> Volume<P> {
    /// Its parameters.
    pub fn tunables(&self) -> &Tunables {
        self.store().tunables()
    }

    /// The value of a counter.
    pub fn counter(&self, counter: Counter) -> u64 {
        self.store().stats().get(counter)
    }

    /// How full the volume is.
    pub fn usage(&self) -> Usage {
        self.store().usage()
    }

    /// How many more empty files an ordinary user could make. Pinned data counts as room until the
    /// movers have found that it is all that is left.
    pub fn room_for_inodes(&self) -> u64 {
        let data_can_leave = self.mover_state() != MoverState::NothingToMove;
        self.store().room_for_inodes(data_can_leave)
    }

    /// How full each device is, PM first.
    pub fn device_usage(&self) -> impl Iterator<Item = DeviceUsage> + '_ {
        self.store().device_usage()
    }

    /// How a device has fared since the volume was opened.
    pub fn device_health(&self, device: Device) -> DeviceHealth {
        self.store().health(device)
    }

    /// Counts a failed request that the host made by itself, for its cache. It never sleeps.
    pub fn note_failure(&self, failure: Failure, addr: Addr) {
        self.store().io().note_failure(failure, addr);
    }

    /// How full and how worn the journal is.
    pub fn journal_usage(&self) -> JournalUsage {
        self.store().journal().usage()
    }

    /// How many free blocks of PM hold clean overlays.
    pub fn overlay_blocks(&self) -> u64 {
        self.store().overlay_count()
    }

    /// What share of the reads PM has served lately, unless there have been none.
    pub fn read_shares(&self) -> Option<ReadShares> {
        self.store().read_shares()
    }

    /// Whether the volume has a device on `tier`.
    pub fn has_tier(&self, tier: Tier) -> bool {
        self.store().space().has_tier(tier)
    }

    /// The utilization of PM, in percent, above which data is demoted now.
    pub fn utilization_threshold(&self) -> u64 {
        self.tiering.levels().utilization_threshold()
    }

    /// What the movers did last, or why they could not.
    pub fn mover_state(&self) -> MoverState {
        self.tiering.mover_state()
    }

    /// Does a bounded piece of background work, and says whether that got anywhere.
    ///
    /// Any number of threads may call it at once, but none while the volume is frozen.
    pub fn background_step(&self) -> bool {
        self.tiering.background_step()
    }

    /// Writes everything in the journal home. Nothing may be writing to files, and no mover may be
    /// running.
    pub fn checkpoint_journal(&self) -> Result {
        self.tiering.checkpoint_journal()
    }

    /// Moves some of a file's data from `block` on to `tier`. Returns the block at which to go on,
    /// or nothing once all has been there. Data that is written meanwhile goes where it would.
    ///
    /// It also joins the file's fragments, and writes its journalled blocks home.
    ///
    /// From block 0, it refuses a file that would not fit before it moves any. Blocks that cannot
    /// be read stay, and make the last step fail.
    pub fn migrate(&self, inode: &Inode<P>, block: u64, tier: Tier) -> Result<Option<u64>> {
        self.tiering.migrate(inode, block, tier)
    }

    /// How many more blocks `tier` could keep, if other data made way in PM. It looks no further
    /// once it has found those `wanted`. If it cannot tell yet it gives nothing: call it again.
    pub fn room_on(&self, tier: Tier, wanted: u64) -> Result<Option<u64>> {
        self.tiering.room_on(tier, wanted)
    }

    /// Moves some of what the inodes from `ino` on have on `device` elsewhere. Returns the inode at
    /// which to go on, or nothing after the last. Blocks in use may need another pass, and those
    /// that cannot be read stay.
    pub fn evacuate(&self, device: Device, ino: Ino) -> Result<Option<Ino>> {
        self.tiering.evacuate(device, ino)
    }

    /// Hands `discard` the free runs within `blocks` of `device` that have at least `shortest`
    /// blocks. Each is kept from being allocated meanwhile.
    pub fn trim(
        &self,
        device: Device,
        blocks: Range<u64>,
        shortest: u64,
        discard: impl FnMut(Run) -> Result,
    ) -> Result {
        self.store().trim(device, blocks, shortest, discard)
    }

    /// Renames the volume.
    pub fn set_label(&self, label: &[u8]) -> Result {
        self.store().set_label(label)
    }

    /// Gives a volume that is not open for writing a new UUID, and perhaps a new name. Its disks get
    /// new UUIDs too. After a crash, this must be done again before the volume can be used.
    pub fn change_identity(&self, uuid: Uuid, label: Option<&[u8]>) -> Result {
        self.store().change_identity(uuid, label)
    }

    /// Gives an older volume guards. Nothing else may be using it.
    pub fn guard(&self) -> Result {
        self.store().guard()
    }

    /// Lets the inodes of an older volume move.
    pub fn allow_guests(&self) -> Result {
        self.store().inodes().allow_guests()
    }

    /// Lets an older volume keep its clean overlays across an unmount.
    pub fn allow_saved_overlays(&self) -> Result {
        self.store().allow_saved_overlays()
    }

    /// Lets an older volume clean long logs while they are in use.
    pub fn allow_trimmed_logs(&self) -> Result {
        self.store().add_feature(INCOMPAT_TRIMMED_LOGS)
    }

    /// Lets the journal of an older volume borrow free PM.
    pub fn allow_borrowing(&self) -> Result {
        self.store().add_feature(INCOMPAT_JOURNAL_BORROWS)
    }

    /// Whether a block holds nothing. Nothing else may be using the volume.
    pub fn is_unused(&self, device: Device, block: u64) -> bool {
        self.store().is_unused(device, block)
    }

    /// The device that the next disk should become, if the table has room.
    pub fn vacant_device(&self) -> Option<Device> {
        self.store().vacant_device()
    }

    /// Adds an empty disk, which [`crate::seam::Disks`] already reaches as the vacant `device`.
    pub fn add_disk(&self, device: Device, member: Member) -> Result {
        self.store().add_disk(device, member)?;
        self.tiering.relist_all();
        Ok(())
    }

    /// Says whether a disk is being emptied. While it is, it takes no new data.
    pub fn set_evacuating(&self, device: Device, evacuating: bool) -> Result {
        self.store().set_evacuating(device, evacuating)
    }

    /// Puts no more data on a disk that has failed, until it passes a test.
    pub fn close_disk(&self, device: Device) {
        self.store().close_disk(device);
    }

    /// Removes a disk that holds nothing. One that does is busy.
    pub fn remove_disk(&self, device: Device) -> Result {
        self.store().remove_disk(device)
    }
}
