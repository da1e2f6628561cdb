// SPDX-License-Identifier: GPL-2.0

//! Keeps an old copy of PM, or of a disk, from passing for the current one.
//!
//! On a guarded volume, every flush of a disk also advances its epoch: PM raises the most that it
//! accepts, the label gets that epoch and is flushed with the data, and PM raises the least.
//!
//! - Nothing that a disk holds is committed before a flush, so a copy of the disk that lacks any
//!   committed data is behind the least.
//! - No block that was freed is reused before a flush, so a disk that has overwritten what a copy
//!   of PM names is beyond that copy's most.

use super::{space::FreeSet, FlushCursor, Store};
use crate::{
    atomic::{AtomicU64, SeqCst},
    format::{
        is_before, lead, seal, unseal, Bound, Device, DeviceSet, DiskLabel, Epochs, Refusal, Run,
        Superblock, BLOCK_BYTES, BLOCK_SIZE, MAX_DEVICES, SEQUENCE_OFFSET,
    },
    seam::{Fence, Host, Lock, LockClass, Once, Platform, Pm, Runtime, Vector},
    Error, Result,
};

/// The most flushes that one caller has under way. Each takes stack, and a level of lock nesting.
const FLUSHES_TOGETHER: u32 = 6;

// Disks are admitted before there is a store, so these take the device itself.
impl Superblock {
    /// Says which device a disk of `blocks` blocks with this label is.
    pub fn admit(&self, pm: &impl Pm, label: &DiskLabel, blocks: u64) -> Result<Device, Refusal> {
        let device = self.identify(label, blocks)?;
        self.epochs(pm, device)?.admit(label.epoch)?;
        Ok(device)
    }

    /// The epochs that the label of `device` may have.
    pub fn epochs(&self, pm: &impl Pm, device: Device) -> Result<Epochs, Refusal> {
        if !self.header.is_guarded() {
            return Ok(Epochs::unguarded(&self.header));
        }
        let read = |bound| {
            let found = read_bound(pm, self.header.pm_blocks, device, bound);
            found.map_err(|_| Refusal::DamagedSuperblock)
        };
        Ok(Epochs {
            least: read(Bound::Least)?,
            most: read(Bound::Most)?,
        })
    }
}

/// The stricter of a bound's two words. Either is true, since a crash can part them only before
/// the label is written, for the most, or after it is durable, for the least.
///
/// But nothing is stored in a block while it is bad, which leaves its superblock behind too.
fn read_bound(pm: &impl Pm, pm_blocks: u64, device: Device, bound: Bound) -> Result<u64> {
    let word = |offset| {
        let mut bytes = [0; 8];
        pm.read(offset, &mut bytes)?;
        Ok(u64::from_le_bytes(bytes))
    };
    let blocks = [0, pm_blocks - 1];
    let [first, last] = blocks.map(|block| {
        let offset = bound.offset(block, device);
        unseal(offset, word(offset)?)
    });
    let sequences = blocks.map(|block| match pm.is_bad(block..block + 1) {
        true => Err(Error::Io),
        false => word(block * BLOCK_SIZE + SEQUENCE_OFFSET),
    });
    match sequences {
        [Ok(_), Err(_)] => return first.or(last),
        [Err(_), Ok(_)] => return last.or(first),
        [Ok(one), Ok(other)] if lead(one, other) > 0 => return first.or(last),
        [Ok(one), Ok(other)] if lead(one, other) < 0 => return last.or(first),
        _ => {}
    }
    let (Ok(first), Ok(last)) = (first, last) else {
        return first.or(last);
    };
    match (bound, is_before(first, last)) {
        (Bound::Least, true) | (Bound::Most, false) => Ok(last),
        _ => Ok(first),
    }
}

/// What advancing the disks' epochs needs. A volume without guards has nothing for any disk.
pub(super) struct DiskEpochs<R: Runtime>(R::Vec<R::Once<DiskEpoch<R>>>);

struct DiskEpoch<R: Runtime> {
    /// Counts the advances that have begun.
    begun: AtomicU64,
    /// Held for the whole of an advance.
    writer: R::Mutex<LabelWriter<R>>,
    freed: R::Mutex<Freed<R>>,
}

struct LabelWriter<R: Runtime> {
    /// As last written, unless the disk has been removed.
    label: Option<DiskLabel>,
    /// Kept at hand, since cached data is lost if its flush fails for want of memory.
    block: R::Vec<u8>,
    /// The number of the last advance that succeeded, which wrote `label`.
    succeeded: u64,
}

/// The free blocks of a disk that a copy of PM may name, and still be admitted.
struct Freed<R: Runtime> {
    /// All of them, until the first advance: a mount that crashed may have freed any.
    is_unknown: bool,
    /// Those that the next advance to succeed makes safe, because it began after they were freed.
    earlier: Option<FreeSet<R>>,
    later: FreeSet<R>,
}

impl<R: Runtime> DiskEpochs<R> {
    pub(super) fn new(superblock: &Superblock) -> Result<Self> {
        let epochs = Self(Vector::try_from_fn(MAX_DEVICES, |_| Default::default())?);
        for (device, _) in superblock.disks() {
            epochs.enrol(superblock, device)?;
        }
        Ok(epochs)
    }

    /// Takes in a disk as `superblock` now describes it.
    pub(super) fn enrol(&self, superblock: &Superblock, device: Device) -> Result {
        let member = superblock.members[device.index()].ok_or(Error::Invalid)?;
        if !superblock.header.is_guarded() {
            return Ok(());
        }
        let disk = match self.get(device) {
            Some(disk) => disk,
            None => self.0[device.index()].try_set(DiskEpoch::new()?)?,
        };
        disk.writer.lock().label = Some(superblock.label_for(&member, superblock.header.epoch));
        Ok(())
    }

    /// Waits for any write of a disk's label, and allows no more.
    pub(super) fn dismiss(&self, device: Device) {
        if let Some(disk) = self.get(device) {
            let mut writer = disk.writer.lock();
            writer.label = None;
            *disk.freed.lock() = Freed::new(false);
        }
    }

    /// Notes disk blocks that PM named until now. This comes before they can be allocated.
    pub(super) fn note_freed(&self, run: Run) {
        if let Some(disk) = self.get(run.addr.device()) {
            disk.freed.lock().later.give(run.blocks());
        }
    }

    /// Whether free blocks can be written without another flush.
    pub(super) fn may_reuse(&self, run: Run) -> bool {
        let disk = self.get(run.addr.device());
        disk.is_none_or(|disk| !disk.freed.lock().overlaps(run))
    }

    fn get(&self, device: Device) -> Option<&DiskEpoch<R>> {
        self.0[device.index()].get()
    }
}

impl<R: Runtime> DiskEpoch<R> {
    fn new() -> Result<Self> {
        let writer = LabelWriter {
            label: None,
            block: Vector::try_filled(BLOCK_BYTES, 0)?,
            succeeded: 0,
        };
        Ok(Self {
            begun: AtomicU64::new(0),
            writer: Lock::new(writer, LockClass::Label),
            freed: Lock::new(Freed::new(true), LockClass::Innermost),
        })
    }
}

impl<R: Runtime> Freed<R> {
    fn new(is_unknown: bool) -> Self {
        Self {
            is_unknown,
            earlier: None,
            later: FreeSet::default(),
        }
    }

    fn overlaps(&self, run: Run) -> bool {
        let mut sets = self.earlier.iter().chain([&self.later]);
        self.is_unknown || sets.any(|set| set.overlaps(&run.blocks()))
    }

    fn begin_advance(&mut self) {
        // After an advance that failed, the later ones wait for one more.
        if self.earlier.is_none() {
            self.earlier = Some(core::mem::take(&mut self.later));
        }
    }

    fn end_advance(&mut self) {
        (self.is_unknown, self.earlier) = (false, None);
    }
}

impl<P: Platform> Store<P> {
    /// Makes durable the writes to `devices` that began after `cursor` was taken and have ended.
    /// The same thread may then commit them.
    ///
    /// Like [`super::Io::flush`], it tracks its caller.
    #[track_caller]
    pub fn flush(&self, devices: DeviceSet, cursor: FlushCursor) -> Result {
        if Self::flush_each(self, devices, cursor) != DeviceSet::default() {
            return Err(Error::Io);
        }
        Ok(())
    }

    /// Like [`Store::flush`], but returns the disks for which it has failed.
    #[track_caller]
    pub(crate) fn flush_each(&self, devices: DeviceSet, cursor: FlushCursor) -> DeviceSet {
        let (mut waiting, mut failed) = (devices, DeviceSet::default());
        while waiting != DeviceSet::default() {
            self.flush_some(&mut waiting, &mut failed, 0);
        }
        for device in devices.iter() {
            if self.io.has_failed_since(device, cursor) {
                failed.insert(device);
            }
        }
        failed
    }

    /// Flushes the slowest of the `waiting` disks, and some others while it works. In that order,
    /// whoever waits for a turn on a fast disk never waits for a slow one.
    #[track_caller]
    fn flush_some(&self, waiting: &mut DeviceSet, failed: &mut DeviceSet, depth: u32) {
        let slowest = waiting.iter().max_by_key(|&it| self.space.tier(it));
        let Some(device) = slowest.filter(|_| depth < FLUSHES_TOGETHER) else {
            return;
        };
        waiting.remove(device);
        let meanwhile = &mut || self.flush_some(waiting, failed, depth + 1);
        let Some(disk) = self.epochs.get(device) else {
            return self.io.flush_disk(device, depth, meanwhile);
        };
        if self.advance(device, disk, depth, meanwhile).is_err() {
            failed.insert(device);
        }
    }

    /// Flushes a disk into its next epoch, in the manner of [`super::Io::flush_disk`].
    #[track_caller]
    fn advance(
        &self,
        device: Device,
        disk: &DiskEpoch<P>,
        depth: u32,
        meanwhile: &mut dyn FnMut(),
    ) -> Result {
        let begun_before = disk.begun.load(SeqCst);
        let writer = &mut *disk.writer.lock_nested(depth);
        // A disk that was removed held nothing.
        let Some(label) = &mut writer.label else {
            return Ok(());
        };
        if writer.succeeded <= begun_before {
            let number = disk.begun.fetch_add(1, SeqCst) + 1;
            disk.freed.lock().begin_advance();
            let (epoch, cursor) = (self.allow_next_epoch(device)?, self.io.flush_cursor());
            self.write_label(device, &DiskLabel { epoch, ..*label }, &mut writer.block)?;
            self.io.flush_disk(device, depth, meanwhile);
            if self.io.has_failed_since(device, cursor) {
                return Err(Error::Io);
            }
            disk.freed.lock().end_advance();
            (label.epoch, writer.succeeded) = (epoch, number);
        }
        // Each caller stores it, so that the fence before its commit covers it.
        self.store_bound(device, Bound::Least, label.epoch);
        Ok(())
    }

    fn allow_next_epoch(&self, device: Device) -> Result<u64> {
        let epoch = self.raise_most(device, 1)?;
        self.io.fence(Fence::Epoch);
        Ok(epoch)
    }

    fn raise_most(&self, device: Device, step: u64) -> Result<u64> {
        let most = self.bound(device, Bound::Most)? + step;
        self.store_bound(device, Bound::Most, most);
        Ok(most)
    }

    /// Advances every disk's epoch by a random step, so that two copies of a volume that are each
    /// mounted do not admit each other's disks. Nothing else may be writing.
    pub(super) fn leap_epochs(&self) -> Result {
        let (disks, cursor) = (self.needed_disks(), self.io.flush_cursor());
        for device in disks.iter() {
            self.raise_most(device, self.host().random() >> 32)?;
        }
        self.flush(disks, cursor)
    }

    /// Makes it safe to overwrite or discard disk blocks that have just been taken.
    pub(super) fn prepare_reuse(&self, run: Run) -> Result {
        let device = run.addr.device();
        let Some(disk) = self.epochs.get(device) else {
            return Ok(());
        };
        while disk.freed.lock().overlaps(run) {
            self.flush(DeviceSet::of(device), self.io.flush_cursor())?;
        }
        Ok(())
    }

    /// Whether the bounds of every disk can be read in `block`, one of the superblock's two.
    pub fn has_whole_bounds(&self, block: u64) -> bool {
        self.bounds()
            .all(|(device, bound)| self.read_sealed(bound.offset(block, device)).is_ok())
    }

    /// Stores each bound again, from whichever of its words is whole.
    pub(super) fn mend_bounds(&self) -> Result {
        for (device, bound) in self.bounds() {
            self.store_bound(device, bound, self.bound(device, bound)?);
        }
        Ok(())
    }

    /// The bounds that the volume has.
    fn bounds(&self) -> impl Iterator<Item = (Device, Bound)> + '_ {
        let disks = self.needed_disks().iter();
        disks
            .filter(|&device| self.epochs.get(device).is_some())
            .flat_map(|device| [(device, Bound::Least), (device, Bound::Most)])
    }

    pub(super) fn bound(&self, device: Device, bound: Bound) -> Result<u64> {
        read_bound(&self.io.media().pm, self.layout.pm_blocks, device, bound)
    }

    pub(super) fn store_bound(&self, device: Device, bound: Bound, epoch: u64) {
        for block in [0, self.layout.pm_blocks - 1] {
            let offset = bound.offset(block, device);
            if !self.io.is_bad_at(offset) {
                self.io.write_word(offset, seal(offset, epoch));
            }
        }
    }
}
