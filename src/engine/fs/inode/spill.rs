// SPDX-License-Identifier: GPL-2.0

//! Log migration: a cold log moves to a disk, compacted, and one record in the inode stands for it.
//!
//! New records follow that one as usual, so nothing has to wait for the log to come back.

use super::{clean::LogAlone, Meta, State};
use crate::{
    format::{
        frame, spill_checksum, unframe, DeviceSet, Field, Record, BLOCK_BYTES, BLOCK_SIZE,
        MAX_SPILL_BLOCKS,
    },
    fs::file::Forget,
    seam::{Platform, Vector},
    store::{Fit, Priority, Request, Store, ANY_DISK_TIER},
    Counter, Damage, Error, Result,
};

impl<P: Platform> LogAlone<'_, P> {
    /// Moves the whole log to a disk.
    pub(crate) fn spill(&mut self) -> Result {
        let Self { store, inode, .. } = *self;
        let mut bytes = P::Vec::<u8>::default();
        inode.describe(self.meta, &mut |record| {
            let (record_type, len) = record.shape();
            if (bytes.len() + 4 + len) as u64 > MAX_SPILL_BLOCKS * BLOCK_SIZE {
                return Err(Error::TooBig);
            }
            bytes.try_reserve(4 + len)?;
            bytes.extend(&frame(record_type, len).to_le_bytes());
            record.encode(|piece| bytes.extend(piece));
            Ok(())
        })?;
        let len = bytes.len() as u32;
        let checksum = spill_checksum::<P>(store.salt(), inode.ino(), &bytes);
        bytes.try_grow(bytes.len().next_multiple_of(BLOCK_BYTES), 0)?;

        let blocks = (bytes.len() / BLOCK_BYTES) as u64;
        let run = store.allocate_disk(Request::new(blocks, Fit::Compact), ANY_DISK_TIER)?;
        let write_and_switch = || {
            if run.len < blocks {
                return Err(Error::NoSpace);
            }
            let cursor = store.io().flush_cursor();
            store.io().write_blocks(run.addr, &bytes)?;
            store.flush(DeviceSet::of(run.addr.device()), cursor)?;
            let priority = Priority::Critical(self.meta.unlink_reserve());
            inode.replace_log(store, true, priority, |emit| {
                emit(&Record::Spill { run, len, checksum })
            })
        };
        write_and_switch().inspect_err(|_| store.release_unused(run))?;

        if let Some(old) = self.meta.spill.replace(run) {
            store.release(old);
        }
        store.stats().add(Counter::LogsDemoted, 1);
        inode.expect_garbage();
        Ok(())
    }
}

impl<P: Platform> State<P> {
    /// Applies the records that a [`Record::Spill`] stands for.
    pub(super) fn replay_spill(
        &self,
        store: &Store<P>,
        meta: &mut Meta<P>,
        record: &Record<'_>,
    ) -> Result {
        let (&Record::Spill { run, len, checksum }, None) = (record, meta.spill) else {
            return Err(Damage::Record.into());
        };
        if !store.space().contains(run) {
            return Err(Damage::Address.into());
        }
        meta.spill = Some(run);
        let mut bytes = P::Vec::try_filled(run.len as usize * BLOCK_BYTES, 0)?;
        store.io().read_blocks(run.addr, &mut bytes)?;
        bytes.truncate(len as usize);
        if checksum != spill_checksum::<P>(store.salt(), self.identity.ino, &bytes) {
            return Err(Damage::Checksum.into());
        }

        let (mut rest, mut extents) = (&bytes[..], P::Vec::default());
        while !rest.is_empty() {
            let (frame, after) = rest.split_first_chunk::<4>().ok_or(Damage::Record)?;
            let (record_type, len) = unframe(u32::get(frame))?;
            let (payload, after) = after.split_at_checked(len).ok_or(Damage::Record)?;
            let record = Record::decode(record_type, payload, &mut extents)?;
            self.apply(meta, &record, &mut Forget)?;
            rest = after;
        }
        Ok(())
    }
}
