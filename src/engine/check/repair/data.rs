// SPDX-License-Identifier: GPL-2.0

//! Repairs of logs and of the blocks that they name.

use super::OpenInode;
use crate::{
    check::{Owner, Problem, Report},
    file::{File, Forget, ALL_BLOCKS},
    format::{
        Addr, DeviceSet, Extent, Ino, InodePlace, Record, Run, Size, State, BLOCK_BYTES,
        HUGE_BLOCKS, INLINE_SLOTS,
    },
    seam::{Disks, Lock, Platform, Pm, Vector},
    space::{Fit, Priority, Request, ANY_DISK_TIER},
    Error, Inode, Result, Volume,
};
use core::ops::Range;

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

impl<P: Platform> Volume<P> {
    /// Gives an inode a new log, made of all that can be salvaged from its old one.
    pub(super) fn rewrite_inode(
        &self,
        report: &Report<P>,
        ino: Ino,
        disputes: &[Dispute],
    ) -> Result {
        let name = report.node(ino).and_then(|node| node.name);
        let named_as = name.map(|name| report.names[name].kind);
        let inode = self.salvage(ino, named_as, &report.log_pages)?.inode;

        if let Ok(file) = inode.file() {
            // A lost record had freed these. A copy would show the file someone else's data.
            let ours = &disputes[disputes.partition_point(|it| it.0 < ino)..];
            for &(_, hole) in ours.iter().take_while(|it| it.0 == ino) {
                file.apply_map(&[hole], Size::AtLeast(0), &mut Forget);
            }
            self.rehouse_journal_blocks(file)?;
        }

        let place = InodePlace::of(ino);
        if self.read_identity(place).is_err() {
            self.pm
                .write(place.identity(), &inode.identity().encode::<P>(self.salt));
        }
        // The old log may start in the inode, so the new one can go there only by way of a page.
        let meta = inode.state.meta.lock();
        self.replace_log(&inode, false, |emit| inode.describe(&meta, emit))?;
        if inode.live_slots(&meta) <= INLINE_SLOTS {
            self.replace_log(&inode, true, |emit| inode.describe(&meta, emit))?;
        }
        Ok(())
    }

    /// Copies out of the journal the blocks whose homes are lost.
    fn rehouse_journal_blocks(&self, file: &File<P>) -> Result {
        let mut from = 0;
        loop {
            let mut blocks = file
                .journalled(from..ALL_BLOCKS.end)
                .map(|it| it.extent.start);
            let Some(block) = blocks.find(|&it| !file.home(it).extent.is_disk_data()) else {
                return Ok(());
            };
            from = block + 1;
            let copy = self.copy_start_of(file, block..from)?;
            file.apply_map(&[copy], Size::AtLeast(0), &mut Forget);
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

    fn clone_blocks(&self, inode: &Inode<P>, mut blocks: Range<u64>) -> Result {
        while !blocks.is_empty() {
            let copy = self.copy_start_of(inode.file()?, blocks.clone())?;
            self.map(inode, copy)?;
            blocks.start = copy.end();
        }
        Ok(())
    }

    pub(super) fn map(&self, inode: &Inode<P>, extent: Extent) -> Result {
        let record = Record::Map {
            extents: &[extent],
            size: Size::AtLeast(0),
            time: None,
        };
        self.append(inode, &record, None)
    }

    /// Copies what the file reads as in the first few of `blocks`, and returns the copy's extent.
    /// That is a hole if they read as zeros, or if there is no room anywhere.
    pub(super) fn copy_start_of(&self, file: &File<P>, blocks: Range<u64>) -> Result<Extent> {
        let source = file.committed(blocks.start).clip(blocks).extent;
        let request = Request {
            blocks: source.len.min(HUGE_BLOCKS),
            goal: None,
            fit: Fit::Compact,
        };
        let on_disk = || self.space.allocate_disk(request, ANY_DISK_TIER);
        let in_pm = || {
            self.allocate_pm(
                Request {
                    blocks: 1,
                    ..request
                },
                Priority::Data,
            )
        };
        let Some(Ok(run)) = source.has_data().then(|| on_disk().or_else(|_| in_pm())) else {
            return Ok(Extent::hole(source.blocks()));
        };

        let mut bytes = P::Vec::try_filled(run.len as usize * BLOCK_BYTES, 0)?;
        self.read_blocks(source.addr, &mut bytes)?;
        if run.addr.is_pm() {
            self.pm.write(run.addr.offset(), &bytes);
        } else {
            let cursor = self.flush_cursor();
            self.disks.write(run.addr, &bytes)?;
            self.flush(DeviceSet::of(run.addr.device()), cursor)?;
        }
        Ok(Extent {
            stamp: source.stamp,
            ..Extent::new(source.start, run, State::Written)
        })
    }

    fn read_blocks(&self, from: Addr, bytes: &mut [u8]) -> Result {
        match from.is_pm() {
            true => self.pm.read(from.offset(), bytes),
            false => self.disks.read(from, bytes),
        }
    }
}
