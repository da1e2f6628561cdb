// SPDX-License-Identifier: GPL-2.0

//! Log migration: a cold log moves to a disk, compacted, and one record in the inode stands for it.
//!
//! New records follow that one as usual, so nothing has to wait for the log to come back.

use super::{Inode, Meta, State};
use crate::{
    file::Forget,
    format::{
        frame, unframe, DeviceSet, Field, Ino, Record, BLOCK_BYTES, BLOCK_SIZE, MAX_SPILL_BLOCKS,
    },
    seam::{Disks, Platform, Vector},
    space::{Fit, Request, ANY_DISK_TIER},
    Counter, Damage, Error, Result, Volume,
};

impl<P: Platform> Volume<P> {
    /// Moves a log to a disk, unless it has grown little since it last went. Returns the pages
    /// that this freed.
    pub(crate) fn demote_log(&self, inode: &Inode<P>) -> Result<u64> {
        self.with_log_alone(inode, |meta| {
            let before = inode.log.pages();
            if before > meta.spill.map_or(0, |run| run.len / 8) {
                self.spill(inode, meta)?;
            }
            Ok(before.saturating_sub(inode.log.pages()))
        })
    }

    /// Moves a log off the disk that it is on: to PM, or to another disk if PM is short.
    pub(crate) fn relocate_log(&self, inode: &Inode<P>) -> Result {
        self.with_log_alone(inode, |meta| {
            if meta.spill.is_none()
                || (!self.has_room_for_logs() && self.spill(inode, meta).is_ok())
            {
                return Ok(());
            }
            self.compact(inode, meta, false)
        })
    }

    pub(super) fn spill(&self, inode: &Inode<P>, meta: &mut Meta<P>) -> Result {
        let mut bytes = P::Vec::<u8>::default();
        inode.describe(meta, &mut |record| {
            let (record_type, len) = record.shape();
            if (bytes.len() + 4 + len) as u64 > MAX_SPILL_BLOCKS * BLOCK_SIZE {
                return Err(Error::TooBig);
            }
            bytes.try_reserve(4 + len)?;
            bytes.extend(&frame(record_type, len).to_le_bytes());
            record.encode(|piece| bytes.extend(piece));
            Ok(())
        })?;
        let (len, checksum) = (bytes.len() as u32, self.spill_checksum(inode.ino(), &bytes));
        bytes.try_grow(bytes.len().next_multiple_of(BLOCK_BYTES), 0)?;

        let blocks = (bytes.len() / BLOCK_BYTES) as u64;
        let request = Request {
            blocks,
            goal: None,
            fit: Fit::Compact,
        };
        let run = self.space.allocate_disk(request, ANY_DISK_TIER)?;
        let store = || {
            if run.len < blocks {
                return Err(Error::NoSpace);
            }
            let cursor = self.flush_cursor();
            self.disks.write(run.addr, &bytes)?;
            self.flush(DeviceSet::of(run.addr.device()), cursor)?;
            self.replace_log(inode, true, |emit| {
                emit(&Record::Spill { run, len, checksum })
            })
        };
        store().inspect_err(|_| self.release(run))?;

        if let Some(old) = meta.spill.replace(run) {
            self.release(old);
        }
        self.stats.add(Counter::LogsDemoted, 1);
        inode.expect_garbage();
        Ok(())
    }

    /// Applies the records that a [`Record::Spill`] stands for.
    pub(super) fn replay_spill(
        &self,
        state: &State<P>,
        meta: &mut Meta<P>,
        record: &Record<'_>,
    ) -> Result {
        let (&Record::Spill { run, len, checksum }, None) = (record, meta.spill) else {
            return Err(Damage::Record.into());
        };
        if !self.space.contains(run) {
            return Err(Damage::Address.into());
        }
        meta.spill = Some(run);
        let mut bytes = P::Vec::try_filled(run.len as usize * BLOCK_BYTES, 0)?;
        self.disks.read(run.addr, &mut bytes)?;
        bytes.truncate(len as usize);
        if checksum != self.spill_checksum(state.identity.ino, &bytes) {
            return Err(Damage::Checksum.into());
        }

        let (mut rest, mut extents) = (&bytes[..], P::Vec::default());
        while !rest.is_empty() {
            let (frame, after) = rest.split_first_chunk::<4>().ok_or(Damage::Record)?;
            let (record_type, len) = unframe(u32::get(frame))?;
            let (payload, after) = after.split_at_checked(len).ok_or(Damage::Record)?;
            state.apply(
                meta,
                &Record::decode(record_type, payload, &mut extents)?,
                &mut Forget,
            )?;
            rest = after;
        }
        Ok(())
    }

    pub(crate) fn spill_checksum(&self, ino: Ino, bytes: &[u8]) -> u32 {
        P::crc32c(P::crc32c(self.salt as u32, &ino.to_le_bytes()), bytes)
    }
}
