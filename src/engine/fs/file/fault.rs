// SPDX-License-Identifier: GPL-2.0

//! Page faults in direct mappings, which lead straight to PM.

use super::{bytes_of, obstacle::Obstacle, walk, Draft, Entry, File, FileOp, ALL_BLOCKS};
use crate::{
    format::{Extent, Run, State, BLOCK_SIZE, HUGE_BLOCKS},
    fs::Inode,
    lock::Access,
    seam::Platform,
    store::{Fit, Priority, Request},
    Error, Result,
};
use core::ops::Range;

/// A small fault promotes the disk data in an aligned cluster of this many blocks.
const CLUSTER_BLOCKS: u64 = 16;

/// A page fault.
#[derive(Clone, Copy, Debug)]
pub struct Fault {
    /// The file block that was touched.
    pub block: u64,
    /// Whether to map all of the aligned 2 MiB round it.
    pub huge: bool,
    /// Whether it is a store through a shared mapping.
    pub write: bool,
    /// Whether the mapping has asked for PM, as `MAP_SYNC` does.
    pub wants_pm: bool,
    /// Whether the volume may change. It may not while frozen.
    pub may_change: bool,
    /// Whether to wait for a disk or for room, rather than give [`Error::WouldBlock`].
    pub may_wait: bool,
}

/// What to map for a fault. All metadata is committed, as `MAP_SYNC` requires.
pub enum Mapping<'a> {
    /// These PM blocks, which are aligned for a huge fault.
    Pm(Run),
    /// Zeros, read-only.
    Hole,
    /// Nothing huge. Fault again for one page.
    Small,
    /// A read-only copy of the block, which this reads into a buffer. The block stays where it is.
    Copy(&'a dyn Fn(&mut [u8]) -> Result),
}

impl Fault {
    fn blocks(&self) -> Range<u64> {
        if self.huge {
            aligned(self.block, HUGE_BLOCKS)
        } else {
            self.block..self.block + 1
        }
    }
}

impl<P: Platform> File<P> {
    /// How many of `blocks` are holes, if all the others lie in PM.
    pub(crate) fn holes_among_pm(&self, blocks: Range<u64>) -> Option<u64> {
        let extents = walk(blocks, |block| self.locate(block, 0)).map(|it| it.extent);
        extents
            .map(|extent| match extent.state {
                State::Hole => Some(extent.len),
                _ => extent.addr.is_pm().then_some(0),
            })
            .sum()
    }
}

impl<P: Platform> Inode<P> {
    /// The PM block that holds `block`, for an `install` that must ask again what it was given.
    pub fn pm_block(&self, block: u64) -> Option<u64> {
        let extent = self.file().ok()?.locate(block, 0).extent;
        extent.is_pm_data().then(|| extent.addr_of(block).block())
    }
}

impl<P: Platform> FileOp<'_, P> {
    /// Has `install` map a fault's blocks while they are locked, if that needs no commit.
    pub(crate) fn map_as_is<T>(
        &self,
        fault: Fault,
        install: impl FnOnce(Mapping<'_>) -> T,
    ) -> Result<Option<T>> {
        check_within(self.file, fault.block)?;
        let _locked = self.lock(fault.blocks(), Access::Shared)?;
        Ok(self.ready_mapping(fault)?.map(install))
    }

    /// Brings a fault's blocks to PM, and has `install` map them. A huge fault takes new PM only if
    /// that `is_plentiful`.
    pub(crate) fn map_in_pm<T>(
        &self,
        fault: Fault,
        priority: Priority,
        is_plentiful: bool,
        install: impl FnOnce(Mapping<'_>) -> T,
    ) -> Result<T> {
        let span = if fault.huge {
            fault.blocks()
        } else {
            aligned(fault.block, CLUSTER_BLOCKS)
        };
        let _locked = self.lock_settled(span.clone())?;
        if self.ready_mapping(fault)?.is_none() {
            if priority == Priority::Overwrite && !self.file.is_allocated(fault.blocks()) {
                return Err(Error::NoSpace);
            }
            self.make_mappable(fault, span, priority, is_plentiful)?;
        }
        Ok(install(
            self.ready_mapping(fault)?.unwrap_or(Mapping::Small),
        ))
    }

    /// Has `install` map a private copy of a block.
    pub(crate) fn map_copy<T>(
        &self,
        block: u64,
        install: impl FnOnce(Mapping<'_>) -> T,
    ) -> Result<T> {
        // A fault for a store holds the block shared, and must come wholly before or after.
        let _locked = self.lock(block..block + 1, Access::Exclusive)?;
        check_within(self.file, block)?;
        // The copy would miss stores through a mapping of the cache.
        if self.file.is_unsynced(block..block + 1) && self.store.is_writable() {
            self.give_way(Obstacle::Unsettled(ALL_BLOCKS.end))?;
            return Err(Error::Pinned);
        }
        self.expect_readable(block..block + 1)?;
        let read = |to: &mut [u8]| self.copy_to_buffer(block * BLOCK_SIZE, to);
        Ok(install(Mapping::Copy(&read)))
    }

    /// The mapping for a fault, if it needs no commit. The caller holds its blocks.
    fn ready_mapping(&self, fault: Fault) -> Result<Option<Mapping<'static>>> {
        let file = self.file;
        check_within(file, fault.block)?;
        let (blocks, size, stamp) = (fault.blocks(), file.size(), self.store.stamp());
        let has_tail = blocks.end * BLOCK_SIZE > size;
        if fault.huge && has_tail {
            return Ok(Some(Mapping::Small));
        }
        if file.is_unsynced(blocks.clone()) {
            return Ok(None);
        }
        let entries = || walk(blocks.clone(), |block| file.locate(block, stamp));
        if !entries().any(|entry| entry.extent.is_pm_data()) {
            let is_hole = !fault.write && entries().all(|entry| !entry.extent.has_data());
            return Ok(is_hole.then_some(Mapping::Hole));
        }
        let first = file.locate(blocks.start, 0).extent.clip(blocks.clone());
        let run = Run {
            addr: first.addr,
            len: blocks.end - blocks.start,
        };
        let in_line = |it: Extent| it.is_pm_data() && it.addr == first.addr_of(it.start);
        if (fault.huge && run.addr.block() % HUGE_BLOCKS != 0)
            || !entries().all(|entry| in_line(entry.extent))
        {
            return Ok(Some(Mapping::Small));
        }
        // A bad block cannot be mapped, and even the kernel's own store there may fault.
        if fault.huge && self.store.io().is_bad(run) {
            return Ok(Some(Mapping::Small));
        }
        self.store.io().check_good(run)?;
        if has_tail {
            if !fault.may_change {
                return Ok(None);
            }
            self.store.io().zero(
                first.offset_of(size),
                (BLOCK_SIZE - size % BLOCK_SIZE) as usize,
            );
        }
        // A store through a mapping leaves no trace but its fault.
        entries().for_each(|entry| file.warm(entry.extent.start, stamp));
        // A mover's copy would miss stores through the mapping.
        for entry in entries().filter(|entry| entry.moving) {
            file.annotate(Entry {
                moving: false,
                ..entry
            });
        }
        Ok(Some(Mapping::Pm(run)))
    }

    /// Brings the fault's blocks to PM, if it can. The caller holds `span`, which includes them.
    fn make_mappable(
        &self,
        fault: Fault,
        span: Range<u64>,
        priority: Priority,
        is_plentiful: bool,
    ) -> Result {
        let mut draft = Draft::new(self, priority, self.store.stamp())?;
        let blocks = fault.blocks();
        let home = self.file.home(blocks.start).extent.clip(blocks.clone());
        if home.is_disk_data() && !fault.huge {
            let promoted = match draft.promote(span.clone(), false) {
                // The block that cannot be read may be only a neighbour.
                Err(Error::Io) if span != blocks => {
                    drop(draft);
                    return self.make_mappable(fault, blocks, priority, is_plentiful);
                }
                promoted => promoted?,
            };
            return draft.commit_promotion(promoted);
        }

        let is_reserved = home.state == State::Unwritten && home.addr.is_pm();
        if !fault.huge || (is_reserved && home.blocks() == blocks) {
            draft.allocate_for_write(blocks.clone(), home)?;
        } else {
            if !is_plentiful {
                return Ok(());
            }
            let request = Request::new(HUGE_BLOCKS, Fit::Huge);
            let Ok(run) = self.store.allocate_pm(request, Priority::Data) else {
                return Ok(());
            };
            draft.push_run(blocks.start, run, State::Written)?;
        }
        self.expect_readable(blocks.clone())?;
        for extent in draft.extents() {
            draft.fill(extent, bytes_of(&extent.blocks()))?;
        }
        let on_disk = self
            .file
            .homes(blocks)
            .filter(|it| it.extent.is_disk_data());
        draft.commit_promotion(on_disk.map(|it| it.extent.len).sum())
    }
}

fn aligned(block: u64, len: u64) -> Range<u64> {
    block - block % len..(block - block % len + len).min(ALL_BLOCKS.end)
}

fn check_within<P: Platform>(file: &File<P>, block: u64) -> Result {
    if block >= file.size().div_ceil(BLOCK_SIZE) {
        return Err(Error::PastEnd);
    }
    Ok(())
}
