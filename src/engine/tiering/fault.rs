// SPDX-License-Identifier: GPL-2.0

//! Mappings: which lead straight to PM, and what their page faults get.

use super::{Hosted, Tiering};
use crate::{
    format::{BLOCK_SIZE, HUGE_BLOCKS},
    fs::{Fault, Inode, Mapping},
    seam::{Cache, Migration},
    store::Priority,
    Error, Result,
};
use core::ops::Range;

impl<P: Hosted> Tiering<P> {
    /// See [`crate::Volume::suits_direct_mapping`].
    pub(crate) fn suits_direct_mapping(&self, inode: &Inode<P>, blocks: Range<u64>) -> bool {
        if let Some(tier) = inode.pin() {
            return tier == 0;
        }
        if self.store.space().disks().iter().next().is_none() {
            return true;
        }
        // Two kinds of mapping would take a block from each other, so a small one follows suit.
        let gains = blocks.end - blocks.start >= HUGE_BLOCKS || inode.cache().is_mapped();
        // One that has room for the file to grow may come to hold anything.
        if !gains || blocks.end > inode.size().div_ceil(BLOCK_SIZE) {
            return false;
        }
        let holes = inode.file().ok().and_then(|it| it.holes_among_pm(blocks));
        holes.is_some_and(|holes| holes == 0 || self.levels().has_spare_pm(holes))
    }

    /// See [`crate::Volume::prepare_stores`].
    pub(crate) fn prepare_stores(&self, inode: &Inode<P>, blocks: Range<u64>) -> Result {
        let prepare = |priority| {
            self.with_room(|| self.on_file(inode, |op| op.prepare_stores(&blocks, priority)))
        };
        match prepare(Priority::Metadata) {
            Err(Error::NoSpace) => {
                // The store is yet to come, so it is the next one that gives the room back.
                self.settle(inode)?;
                self.review_log(inode);
                prepare(Priority::Overwrite)
            }
            prepared => prepared,
        }
    }

    /// See [`crate::Volume::fault`].
    pub(crate) fn fault<T>(
        &self,
        inode: &Inode<P>,
        mut fault: Fault,
        mut install: impl FnMut(Mapping<'_>) -> T,
    ) -> Result<T> {
        fault.may_change &= self.store.is_writable();
        if let Some(installed) = self.on_file(inode, |op| op.map_as_is(fault, &mut install))? {
            return Ok(installed);
        }
        if fault.may_change && (fault.write || fault.wants_pm) {
            match self.map_in_pm(inode, fault, &mut install) {
                Err(Error::NoSpace | Error::Io) if fault.huge => {}
                Err(Error::NoSpace | Error::ReadOnly) if !fault.write => {}
                mapped => return mapped,
            }
        }
        match fault {
            Fault { huge: true, .. } => Ok(install(Mapping::Small)),
            Fault { write: true, .. } => Err(Error::ReadOnly),
            _ => self.on_file_if(fault.may_wait, inode, |op| {
                op.map_copy(fault.block, &mut install)
            }),
        }
    }

    fn map_in_pm<T>(
        &self,
        inode: &Inode<P>,
        fault: Fault,
        mut install: impl FnMut(Mapping<'_>) -> T,
    ) -> Result<T> {
        let mut promote = |priority| {
            let is_plentiful = self.levels().has_spare_pm(HUGE_BLOCKS);
            self.on_file_if(fault.may_wait, inode, |op| {
                let mapped = op.map_in_pm(fault, priority, is_plentiful, &mut install);
                self.note_migration(inode, op.changes().promoted, 0, Migration::Fault);
                mapped
            })
        };
        let mapped = match fault.may_wait {
            true => self.with_room(|| promote(Priority::Metadata)),
            false => promote(Priority::Metadata),
        };
        let installed = match mapped {
            Err(Error::PmFull | Error::NoSpace) if !fault.may_wait => Err(Error::WouldBlock),
            Err(Error::NoSpace) if fault.write && !fault.huge => self
                .with_overwrite_reserve(inode, || self.with_room(|| promote(Priority::Overwrite))),
            mapped => mapped,
        }?;
        self.review_log(inode);
        Ok(installed)
    }
}
