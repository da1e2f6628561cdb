// SPDX-License-Identifier: GPL-2.0

//! Repairs of logs and of the blocks that they name.

use super::OpenInode;
use crate::{salvage::map_record, Checker, Owner, Problem, Report};
use std::ops::Range;
use tpfs_engine::{
    format::{Device, DeviceSet, Extent, Ino, Kind, Run, State, BLOCK_BYTES, HUGE_BLOCKS},
    seam::{Platform, Vector},
    store::{Fit, Priority, Request, ANY_DISK_TIER},
    Error, RawInode, Result,
};

/// A file, and a hole over blocks of it that something else has the better claim to.
pub(super) type Dispute = (Ino, Extent);

/// Lists the disputes, in order of file.
pub(super) fn list_disputes<P: Platform>(
    report: &Report<P>,
    disputes: &mut P::Vec<Dispute>,
) -> Result {
    for problem in report.problems.iter() {
        if let Problem::Shared {
            run,
            loser: Owner::Data { ino, start },
            ..
        } = *problem
        {
            disputes.try_push((ino, Extent::hole(start..start + run.len)))?;
        }
    }
    disputes.sort_unstable_by_key(|&(ino, _)| ino);
    Ok(())
}

impl<P: Platform> Checker<P> {
    /// Gives an inode a new log, made of all that can be salvaged from its old one.
    pub(super) fn rewrite_inode(
        &self,
        report: &Report<P>,
        ino: Ino,
        disputes: &[Dispute],
    ) -> Result {
        let name = report.node(ino).and_then(|node| node.name);
        let named_as = name.map(|name| report.names[name].kind);
        let salvage = self.salvage(ino, named_as, &report.log_pages)?;
        let inode = salvage.inode;

        if inode.kind() == Kind::File {
            // A lost record had freed these. A copy would show the file someone else's data.
            let ours = &disputes[disputes.partition_point(|it| it.0 < ino)..];
            for &(_, hole) in ours.iter().take_while(|it| it.0 == ino) {
                inode.apply(&map_record(&[hole]))?;
            }
            self.rehouse_journal_blocks(&inode)?;
            let is_forgotten = |&device: &Device| self.store.io().is_forgotten(device);
            if let Some(device) = salvage.unread_disk.filter(is_forgotten) {
                self.lose_holes(&inode, device)?;
            }
        }

        if self.identity_of(ino).is_none() {
            self.store.io().write(
                self.store.inodes().place(ino).identity(),
                &inode.identity().encode::<P>(self.store.salt()),
            );
        }
        inode.write_log(&self.store)
    }

    /// Copies out of the journal the blocks whose homes are lost.
    fn rehouse_journal_blocks(&self, file: &RawInode<P>) -> Result {
        let mut from = 0;
        loop {
            let Some(version) = file.journalled(from).next() else {
                return Ok(());
            };
            from = version.end();
            if !file.home(version.start)?.is_on_disk() {
                let copy = self.copy_start_of(file, version.blocks())?;
                file.apply(&map_record(&[copy]))?;
                from = copy.end();
            }
        }
    }

    /// Takes `run` from `loser`.
    pub(super) fn separate(
        &self,
        report: &Report<P>,
        open: &mut OpenInode<P>,
        run: Run,
        keeper: Owner,
        loser: Owner,
    ) -> Result {
        match loser {
            Owner::Data { ino, start } => {
                let inode = open.get(self, ino)?;
                let blocks = start..start + run.len;
                match keeper {
                    Owner::Data { .. } => self.clone_blocks(inode, blocks),
                    // What lies there is metadata, which no file may read.
                    _ => self.map(inode, Extent::hole(blocks)),
                }
            }
            Owner::Log(ino) => {
                open.0 = None;
                self.rewrite_inode(report, ino, &[])
            }
            // It outranks all others, and claims each block once.
            Owner::InodeTable => Err(Error::Invalid),
        }
    }

    fn clone_blocks(&self, inode: &RawInode<P>, mut blocks: Range<u64>) -> Result {
        while !blocks.is_empty() {
            let copy = self.copy_start_of(inode, blocks.clone())?;
            self.map(inode, copy)?;
            blocks.start = copy.end();
        }
        Ok(())
    }

    pub(super) fn map(&self, inode: &RawInode<P>, extent: Extent) -> Result {
        inode.append(&self.store, &map_record(&[extent]), None)
    }

    /// Copies what the file reads as in the first few of `blocks`, and returns the copy's extent.
    /// That is a hole if they read as zeros or not at all, or if there is no room anywhere.
    pub(super) fn copy_start_of(&self, file: &RawInode<P>, blocks: Range<u64>) -> Result<Extent> {
        let source = file.committed(blocks.start)?.clip(blocks);
        let hole = Extent::hole(source.blocks());
        if !source.has_data() {
            return Ok(hole);
        }
        // What is lost is copied as an error.
        let (io, device) = (self.store.io(), source.addr.device());
        if io.is_forgotten(device) {
            let run = self.store.allocate_lost(device, source.len)?;
            return Ok(Extent::new(source.start, run, State::Written));
        }
        let Ok(run) = self.allocate_anywhere(source.len.min(HUGE_BLOCKS)) else {
            return Ok(hole);
        };

        let mut bytes = P::Vec::try_filled(run.len as usize * BLOCK_BYTES, 0)?;
        if io.read_blocks(source.addr, &mut bytes).is_err() {
            self.store.release(run);
            return match run.len {
                1 => Ok(hole.clip(source.start..source.start + 1)),
                len => self.copy_start_of(file, source.start..source.start + len / 2),
            };
        }
        if run.addr.is_pm() {
            io.write(run.addr.offset(), &bytes);
        } else {
            let cursor = io.flush_cursor();
            io.write_blocks(run.addr, &bytes)?;
            self.store.flush(DeviceSet::of(run.addr.device()), cursor)?;
        }
        Ok(Extent {
            stamp: source.stamp,
            ..Extent::new(source.start, run, State::Written)
        })
    }

    /// Allocates up to `blocks` on a disk, or else one in PM.
    fn allocate_anywhere(&self, blocks: u64) -> Result<Run> {
        match self
            .store
            .allocate_disk(Request::new(blocks, Fit::Compact), ANY_DISK_TIER)
        {
            Ok(run) => Ok(run),
            Err(_) => self
                .store
                .allocate_pm(Request::new(1, Fit::Compact), Priority::Data),
        }
    }
}
