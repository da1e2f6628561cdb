// SPDX-License-Identifier: GPL-2.0

//! A write: its locks, its placement, and what happens when its tier is full.

use super::{blocks_of, File, ALL_BLOCKS};
use crate::{
    format::{Time, BLOCK_SIZE, MAX_FILE_SIZE},
    lock::{Access, RangeGuard, WordGuard},
    policy::{Placement, Plan},
    seam::{Event, Host, Platform, Source},
    Counter, Error, Inode, Result, Volume,
};
use core::ops::Range;

/// The longest write that is all or nothing, for readers and, in PM, across a crash.
pub const MAX_ATOMIC_WRITE: u64 = 2 << 20;

/// A write in progress. [`Volume::write`] takes it one step on.
#[derive(Clone, Debug)]
pub struct Write {
    /// Whether the program asked for it to be durable at return. The host still calls
    /// [`Volume::sync`] afterwards.
    pub sync: bool,
    /// Whether it should leave nothing in the page cache.
    pub direct: bool,
    /// Where the next byte goes, or nothing for the end of the file.
    offset: Option<u64>,
    remaining: u64,
    time: Time,
    /// Made at the first step, for the whole write.
    plan: Option<Plan>,
}

impl Write {
    /// A write of `len` bytes at `offset`, or at the end of the file, that sets the mtime to `time`.
    #[inline]
    pub fn new(offset: Option<u64>, len: u64, time: Time) -> Self {
        Self {
            sync: false,
            direct: false,
            offset,
            remaining: len,
            time,
            plan: None,
        }
    }

    /// The bytes still to write.
    #[inline]
    pub fn remaining(&self) -> u64 {
        self.remaining
    }

    /// Gives up all but the next `len` bytes, when no more of the buffer can be read.
    pub fn shorten(&mut self, len: u64) {
        self.remaining = self.remaining.min(len);
    }

    /// The bytes that the next step covers in a file of `size` bytes.
    #[inline]
    fn next_step(&self, size: u64) -> Result<Range<u64>> {
        let start = self.offset.unwrap_or(size);
        if start >= MAX_FILE_SIZE {
            return Err(Error::TooBig);
        }
        // A longer write is cut where huge pages meet.
        let len = match self.remaining {
            len @ ..=MAX_ATOMIC_WRITE => len,
            _ => MAX_ATOMIC_WRITE - start % MAX_ATOMIC_WRITE,
        };
        Ok(start..MAX_FILE_SIZE.min(start + len))
    }
}

/// One step of a write, with its blocks locked.
pub(super) struct Step<'a, P: Platform> {
    pub(super) inode: &'a Inode<P>,
    pub(super) file: &'a File<P>,
    pub(super) bytes: Range<u64>,
    pub(super) time: Time,
    pub(super) counter: u8,
    _blocks: RangeGuard<'a, P>,
    _eof: Option<WordGuard<'a, P>>,
}

/// What has stood in the way of a step so far.
#[derive(Default)]
struct Obstacles {
    /// It would overtake cached data, so it must lock the whole file and settle that first.
    overtakes: bool,
    /// How often it has found PM or the journal full.
    pm_full: u32,
    journal_full: u32,
    disks_full: bool,
}

/// How many of the movers' steps a write waits for before it goes to a disk.
const PM_WAITS: u32 = 3;

/// How many it waits for before it does without the journal.
const JOURNAL_WAITS: u32 = 100;

impl<P: Platform> Volume<P> {
    /// Writes the next bytes of `write` from `source`, and returns where in the file they went.
    ///
    /// After any call, the caller puts `source` back at the first byte not yet written.
    #[inline]
    pub fn write(
        &self,
        inode: &Inode<P>,
        write: &mut Write,
        source: &mut impl Source<P>,
    ) -> Result<Range<u64>> {
        let file = inode.file()?;
        if write.remaining == 0 {
            return Ok(0..0);
        }
        let mut obstacles = Obstacles::default();
        let (written, placement) = loop {
            match self.try_step(inode, file, write, &mut obstacles, source)? {
                Some(done) => break done,
                None => self.check_writable()?,
            }
        };
        let len = written.end - written.start;
        write.remaining -= len;
        write.offset = write.offset.map(|_| written.end);

        self.stats.add(placement.counter(), len);
        self.host.trace(Event::Placed {
            ino: inode.ino(),
            offset: written.start,
            len,
            placement,
        });
        self.review_log(inode);
        if placement != Placement::Disk {
            self.pace(blocks_of(&written).end - written.start.div_ceil(BLOCK_SIZE));
        }
        Ok(written)
    }

    /// Takes a step, or else notes the obstacle. It consumes `source` only if it does not retry.
    #[inline]
    fn try_step(
        &self,
        inode: &Inode<P>,
        file: &File<P>,
        write: &mut Write,
        obstacles: &mut Obstacles,
        source: &mut impl Source<P>,
    ) -> Result<Option<(Range<u64>, Placement)>> {
        let mut step = self.lock_step(inode, file, write, obstacles.overtakes)?;
        self.check_writable()?;
        let (start, len, sync) = (step.bytes.start, write.remaining, write.sync);
        let plan = *write
            .plan
            .get_or_insert_with(|| self.plan_write(inode, file, start, len, sync));
        step.counter = plan.counter;

        let to_disk = match plan.disk_tier {
            _ if obstacles.disks_full => None,
            None if obstacles.pm_full > PM_WAITS => Some(1),
            tier => tier,
        };
        let outcome = if let Some(tier) = to_disk {
            self.write_cached(&step, tier, write.direct, source)
                .map(|it| (it, Placement::Disk))
        } else {
            if file.would_overtake(&step.bytes) {
                if !core::mem::replace(&mut obstacles.overtakes, true) {
                    return Ok(None);
                }
                self.settle_locked(inode, file, ALL_BLOCKS.end)?;
            }
            let may_journal = obstacles.journal_full < JOURNAL_WAITS;
            self.write_pm(&step, may_journal, source)
                .map(|it| (step.bytes.clone(), it))
        };
        drop(step);

        match outcome {
            Ok(done) => {
                if to_disk.is_some() != plan.disk_tier.is_some() {
                    self.stats.add(Counter::PlacedOverflow, 1);
                }
                Ok(Some(done))
            }
            Err(error) => self
                .get_round(error, to_disk.is_some(), obstacles)
                .map(|()| None),
        }
    }

    /// Prepares another try after `error`, if one could succeed.
    #[cold]
    fn get_round(&self, error: Error, was_to_disk: bool, obstacles: &mut Obstacles) -> Result {
        match error {
            Error::NoSpace if was_to_disk => {
                obstacles.disks_full = true;
                obstacles.pm_full = 0;
            }
            Error::Busy => {
                obstacles.journal_full += 1;
                if !self.await_journal()? {
                    obstacles.journal_full = JOURNAL_WAITS;
                }
            }
            Error::PmFull => {
                let last_resort = was_to_disk || obstacles.disks_full;
                obstacles.pm_full += 1;
                if last_resort {
                    self.await_room(obstacles.pm_full)?;
                } else if !self.await_movers()? {
                    obstacles.pm_full = PM_WAITS + 1;
                }
            }
            _ => return Err(error),
        }
        Ok(())
    }

    #[inline]
    fn lock_step<'a>(
        &self,
        inode: &'a Inode<P>,
        file: &'a File<P>,
        write: &Write,
        whole_file: bool,
    ) -> Result<Step<'a, P>> {
        let step = |bytes, _blocks, _eof| {
            Ok(Step {
                inode,
                file,
                bytes,
                time: write.time,
                counter: 0,
                _blocks,
                _eof,
            })
        };
        let at_offset = write.offset.is_some() && !whole_file;
        loop {
            let size = file.size();
            let bytes = write.next_step(size)?;
            if at_offset && bytes.end <= size {
                let blocks = self.lock_blocks(file, blocks_of(&bytes), Access::Exclusive);
                if bytes.end <= file.size() {
                    return step(bytes, blocks, None);
                }
                continue;
            }

            // Writes that neither find nor leave a partial last block can extend side by side.
            let aligned = at_offset && (size | bytes.end) % BLOCK_SIZE == 0;
            let eof = file.eof.lock(if aligned {
                Access::Shared
            } else {
                Access::Exclusive
            });
            let size = file.size();
            if aligned && size % BLOCK_SIZE != 0 {
                continue;
            }
            let bytes = write.next_step(size)?;
            let blocks = match size % BLOCK_SIZE {
                _ if whole_file => ALL_BLOCKS,
                0 => blocks_of(&bytes),
                _ => blocks_of(&(bytes.start.min(size)..bytes.end)),
            };
            let blocks = self.lock_blocks(file, blocks, Access::Exclusive);
            // Losing cached writes to an I/O error shrinks a file without the end-of-file word.
            if file.size() >= size {
                return step(bytes, blocks, Some(eof));
            }
        }
    }
}
