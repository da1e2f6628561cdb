// SPDX-License-Identifier: GPL-2.0

//! Page faults: what is touched is promoted to PM, and mapped directly.

use super::{bytes_of, draft::offset_in, walk, within, Draft, Entry, File, ALL_BLOCKS};
use crate::{
    format::{Extent, Run, Size, State, BLOCK_SIZE, HUGE_BLOCKS},
    lock::Access,
    seam::{Platform, Pm},
    space::{Fit, Priority, Request},
    Counter, Error, Inode, Migration, Result, Volume,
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
    /// Whether the volume may change. It may not while frozen.
    pub may_change: bool,
}

/// What to map for a fault. All metadata is committed, as `MAP_SYNC` requires.
pub enum Mapping<'a> {
    /// These PM blocks, which are aligned for a huge fault.
    Pm(Run),
    /// Zeros, read-only.
    Hole,
    /// Nothing huge. Fault again for one page.
    Small,
    /// A read-only copy of the block, which this reads into a buffer. The block cannot be brought
    /// to PM now.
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

impl<P: Platform> Inode<P> {
    /// The PM block that holds `block`, for an `install` that must ask again what it was given.
    pub fn pm_block(&self, block: u64) -> Option<u64> {
        let extent = self.file().ok()?.locate(block, 0).extent;
        extent.is_pm_data().then(|| extent.addr_of(block).block())
    }
}

impl<P: Platform> Volume<P> {
    /// Has `install` map a fault's blocks while they are locked, and returns what it does.
    ///
    /// A fault beyond the end of the file gives [`Error::PastEnd`].
    pub fn fault<T>(
        &self,
        inode: &Inode<P>,
        mut fault: Fault,
        mut install: impl FnMut(Mapping<'_>) -> T,
    ) -> Result<T> {
        let file = inode.file()?;
        fault.may_change &= self.is_writable();
        check_within(file, fault.block)?;
        {
            let _locked = self.lock_blocks(file, fault.blocks(), Access::Shared);
            if let Some(mapping) = self.ready_mapping(file, fault)? {
                return Ok(install(mapping));
            }
        }
        let promoted = self.with_room(|| {
            if !fault.may_change {
                return Err(Error::ReadOnly);
            }
            let span = if fault.huge {
                fault.blocks()
            } else {
                aligned(fault.block, CLUSTER_BLOCKS)
            };
            let _locked = self.lock_settled(inode, file, span.clone())?;
            if self.ready_mapping(file, fault)?.is_none() {
                self.make_mappable(inode, file, fault, span)?;
            }
            Ok(install(
                self.ready_mapping(file, fault)?.unwrap_or(Mapping::Small),
            ))
        });
        match promoted {
            Ok(installed) => {
                self.review_log(inode);
                Ok(installed)
            }
            Err(Error::ReadOnly | Error::NoSpace) if fault.huge => Ok(install(Mapping::Small)),
            Err(Error::ReadOnly | Error::NoSpace) if !fault.write => {
                let _locked = self.lock_blocks(file, fault.blocks(), Access::Shared);
                check_within(file, fault.block)?;
                let read =
                    |to: &mut [u8]| self.copy_to_buffer(inode, file, fault.block * BLOCK_SIZE, to);
                Ok(install(Mapping::Copy(&read)))
            }
            Err(error) => Err(error),
        }
    }

    /// Locks `blocks` exclusively, with no cached data that a commit there would overtake.
    pub(crate) fn lock_settled<'a>(
        &self,
        inode: &Inode<P>,
        file: &'a File<P>,
        blocks: Range<u64>,
    ) -> Result<crate::lock::RangeGuard<'a, P>> {
        let locked = self.lock_blocks(file, blocks.clone(), Access::Exclusive);
        self.check_writable()?;
        if !file.would_overtake(&within(&bytes_of(&blocks), &(0..file.size()))) {
            return Ok(locked);
        }
        drop(locked);
        let locked = self.lock_all_blocks(file);
        self.settle_locked(inode, file, ALL_BLOCKS.end)?;
        Ok(locked)
    }

    /// The mapping for a fault, if it needs no commit. The caller holds its blocks.
    fn ready_mapping(&self, file: &File<P>, fault: Fault) -> Result<Option<Mapping<'static>>> {
        check_within(file, fault.block)?;
        let (blocks, size, stamp) = (fault.blocks(), file.size(), self.stamp());
        let has_tail = blocks.end * BLOCK_SIZE > size;
        if fault.huge && has_tail {
            return Ok(Some(Mapping::Small));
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
        if has_tail {
            if !fault.may_change {
                return Ok(None);
            }
            self.pm.zero(
                offset_in(&first, size),
                (BLOCK_SIZE - size % BLOCK_SIZE) as usize,
            );
        }
        // A mover's copy would miss stores through the mapping.
        for entry in entries().filter(|entry| entry.moving) {
            file.annotate(Entry {
                moving: false,
                ..entry
            });
        }
        if fault.huge {
            self.stats.add(Counter::HugeFaults, 1);
        }
        Ok(Some(Mapping::Pm(run)))
    }

    /// Brings the fault's blocks to PM, if it can. The caller holds `span`, which includes them.
    fn make_mappable(
        &self,
        inode: &Inode<P>,
        file: &File<P>,
        fault: Fault,
        span: Range<u64>,
    ) -> Result {
        let mut draft = Draft::new(self, inode, Priority::Metadata, self.stamp())?;
        let blocks = fault.blocks();
        let on_disk = file
            .homes(span.clone())
            .filter(|entry| entry.extent.is_disk_data());
        let promoted = on_disk.map(|entry| entry.extent.len).sum();
        let home = file.home(blocks.start).extent.clip(blocks.clone());
        let reserved = home.state == State::Unwritten && home.addr.is_pm();

        if home.is_disk_data() && !fault.huge {
            draft.promote(span, false)?;
        } else {
            if !fault.huge || (reserved && home.blocks() == blocks) {
                draft.allocate_for_write(blocks, home)?;
            } else {
                let request = Request {
                    blocks: HUGE_BLOCKS,
                    goal: None,
                    fit: Fit::Huge,
                };
                let run = self.has_spare_pm(HUGE_BLOCKS).then_some(request);
                match run.map(|request| self.allocate_pm(request, Priority::Data)) {
                    Some(Ok(run)) => drop(draft.push_run(blocks.start, run, State::Written)?),
                    _ => return Ok(()),
                }
            }
            draft
                .extents()
                .iter()
                .try_for_each(|it| draft.fill(it, bytes_of(&it.blocks())))?;
        }
        draft.commit(Size::AtLeast(0), None)?;
        if home.is_disk_data() || fault.huge {
            self.note_migration(inode, promoted, 0, Migration::Fault);
        }
        Ok(())
    }
}

impl<P: Platform> Draft<'_, P> {
    /// Copies the disk data in `blocks` to PM, with the unwritten blocks if `unwritten_too`.
    /// Returns how many blocks that is.
    pub(crate) fn promote(&mut self, blocks: Range<u64>, unwritten_too: bool) -> Result<u64> {
        let (file, mut moved, mut goal) = (self.file, 0, None);
        for home in file.homes(blocks).map(|entry| entry.extent) {
            if home.addr.is_pm() || !(home.has_data() || unwritten_too) {
                continue;
            }
            let mut next = home.start;
            while next < home.end() {
                let copy = self.allocate_pm(next..home.end(), goal, home.state)?;
                if home.has_data() {
                    self.fill(&copy, bytes_of(&copy.blocks()))?;
                }
                (next, goal) = (copy.end(), Some(copy.run().end()));
            }
            moved += home.len;
        }
        Ok(moved)
    }
}

fn aligned(block: u64, len: u64) -> Range<u64> {
    block - block % len..(block - block % len + len).min(ALL_BLOCKS.end)
}

fn check_within<P: Platform>(file: &File<P>, block: u64) -> Result {
    (block < file.size().div_ceil(BLOCK_SIZE))
        .then_some(())
        .ok_or(Error::PastEnd)
}
