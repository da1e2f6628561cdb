// SPDX-License-Identifier: GPL-2.0

//! What a page fault gets: PM, if its blocks are there or can be brought there, or else a copy.

use super::{Hosted, Tiering};
use crate::{
    format::HUGE_BLOCKS,
    fs::{file::FileOp, Fault, Inode, Mapping},
    seam::Migration,
    store::Priority,
    Error, Result,
};

impl<P: Hosted> Tiering<P> {
    /// See [`crate::Volume::fault`].
    pub(crate) fn fault<T>(
        &self,
        inode: &Inode<P>,
        mut fault: Fault,
        mut install: impl FnMut(Mapping<'_>) -> T,
    ) -> Result<T> {
        let op = FileOp::new(&self.store, inode)?;
        fault.may_change &= self.store.is_writable();
        if let Some(installed) = op.map_as_is(fault, &mut install)? {
            return Ok(installed);
        }
        let mut promote = |priority| {
            self.with_room(|| {
                if !fault.may_change {
                    return Err(Error::ReadOnly);
                }
                let is_plentiful = self.levels().has_spare_pm(HUGE_BLOCKS);
                self.promoting(inode, Migration::Fault, |op| {
                    op.map_in_pm(fault, priority, is_plentiful, &mut install)
                })
            })
        };
        let promoted = match promote(Priority::Metadata) {
            Err(Error::NoSpace) if fault.write && !fault.huge => {
                self.with_overwrite_reserve(inode, || promote(Priority::Overwrite))
            }
            promoted => promoted,
        };
        match promoted {
            Ok((installed, _)) => {
                self.review_log(inode);
                Ok(installed)
            }
            Err(Error::ReadOnly | Error::NoSpace | Error::Io) if fault.huge => {
                Ok(install(Mapping::Small))
            }
            Err(Error::ReadOnly | Error::NoSpace) if !fault.write => {
                op.map_copy(fault.block, install)
            }
            Err(error) => Err(error),
        }
    }
}
