// SPDX-License-Identifier: GPL-2.0

//! Steering a write, and what happens when its tier is full.

use super::{predict::Plan, Hosted, Tiering};
use crate::{
    atomic::Relaxed,
    format::{State, Time, BLOCK_SIZE},
    fs::{
        file::{blocks_of, FileOp},
        Inode,
    },
    map::Entry,
    seam::{Event, Host, Placement, Source},
    store::Priority,
    Counter, Error, Result, Tunable,
};
use core::ops::Range;

/// How many of the movers' steps a write waits for before it goes to a disk.
const PM_WAITS: u32 = 3;

/// How many it waits for before it does without the journal.
const JOURNAL_WAITS: u32 = 100;

/// A write in progress. [`crate::Volume::write`] takes it one step on.
#[derive(Clone, Debug)]
pub struct Write {
    /// Whether the program asked for it to be durable at return. The host still calls
    /// [`crate::Volume::sync`] afterwards.
    pub sync: bool,
    /// Whether it should leave nothing in the page cache.
    pub direct: bool,
    /// Whether it may wait for a lock, a disk or room. If not, it gives [`Error::WouldBlock`]
    /// instead, as it does rather than go to the page cache.
    pub may_wait: bool,
    /// Where the next byte goes, or nothing for the end of the file.
    pub(super) offset: Option<u64>,
    remaining: u64,
    /// The file's mtime afterwards.
    pub time: Time,
    /// Made at the first step, for the whole write.
    pub(super) plan: Option<Plan>,
}

impl Write {
    /// A write of `len` bytes at `offset`, or at the end of the file, that sets the mtime to `time`.
    #[inline]
    pub fn new(offset: Option<u64>, len: u64, time: Time) -> Self {
        Self {
            sync: false,
            direct: false,
            may_wait: true,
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
    /// The volume is full, and the step has the room for an overwrite.
    volume_full: bool,
}

/// How one try at a step ended.
enum Attempt {
    /// It wrote these bytes of the file.
    Done(Range<u64>, Placement),
    /// It must lock more.
    Overtakes,
    /// Its destination refused it.
    Refused { error: Error, by_disk: bool },
}

impl<P: Hosted> Tiering<P> {
    /// See [`crate::Volume::write`].
    #[inline]
    pub(crate) fn write(
        &self,
        inode: &Inode<P>,
        write: &mut Write,
        source: &mut impl Source<P>,
    ) -> Result<Range<u64>> {
        inode.file()?;
        if write.remaining == 0 {
            return Ok(0..0);
        }
        let (written, placement) = match self.take_step(inode, write, Obstacles::default(), source)
        {
            Err(Error::NoSpace) => {
                let full = Obstacles {
                    volume_full: true,
                    ..Default::default()
                };
                self.with_overwrite_reserve(inode, || self.take_step(inode, write, full, source))?
            }
            taken => taken?,
        };
        if write.direct && placement == Placement::Disk {
            FileOp::new(&self.store, inode)?.write_through(blocks_of(&written));
        }
        self.advance(inode, write, &written, placement);
        Ok(written)
    }

    /// Moves a write on past the bytes that a step has `written`.
    #[inline]
    pub(super) fn advance(
        &self,
        inode: &Inode<P>,
        write: &mut Write,
        written: &Range<u64>,
        placement: Placement,
    ) {
        write.remaining -= written.end - written.start;
        write.offset = write.offset.map(|_| written.end);
        let priority = write.plan.map_or(Priority::Data, Plan::priority);
        self.after_write(inode, written, placement, priority);
    }

    #[inline]
    fn take_step(
        &self,
        inode: &Inode<P>,
        write: &mut Write,
        mut obstacles: Obstacles,
        source: &mut impl Source<P>,
    ) -> Result<(Range<u64>, Placement)> {
        loop {
            let attempt = self.on_file(inode, |op| self.attempt(op, write, &obstacles, source));
            if !write.may_wait && !matches!(attempt, Ok(Attempt::Done(..))) {
                return Err(self.decline(inode, write, attempt));
            }
            match attempt? {
                Attempt::Done(written, placement) => return Ok((written, placement)),
                Attempt::Overtakes => obstacles.overtakes = true,
                Attempt::Refused { error, by_disk } => {
                    self.get_round(error, by_disk, &mut obstacles)?
                }
            }
        }
    }

    /// Gives the error for a write that may not wait, and whose `attempt` has failed.
    #[cold]
    fn decline(&self, inode: &Inode<P>, write: &mut Write, attempt: Result<Attempt>) -> Error {
        let error = match attempt {
            Err(error) | Ok(Attempt::Refused { error, .. }) => error,
            Ok(_) => Error::WouldBlock,
        };
        match error {
            Error::PmFull | Error::Busy => self.store.host().wake_movers(),
            Error::WouldBlock => {}
            _ => return error,
        }
        self.retract(inode, write);
        Error::WouldBlock
    }

    /// Keeps a write that the program will make again from seeming to break its stream.
    fn retract(&self, inode: &Inode<P>, write: &mut Write) {
        if let Some(plan) = write.plan.take().filter(|plan| plan.counter > 0) {
            let (notes, offset) = (inode.notes(), write.offset.unwrap_or(inode.size()));
            notes.stream_end.store(offset, Relaxed);
            notes.stream_counter.store(plan.counter - 1, Relaxed);
        }
    }

    /// Tries a step. It consumes `source` only if the step is not to be tried again.
    #[inline]
    fn attempt(
        &self,
        op: &FileOp<'_, P>,
        write: &mut Write,
        obstacles: &Obstacles,
        source: &mut impl Source<P>,
    ) -> Result<Attempt> {
        let (len, sync) = (write.remaining, write.sync);
        op.set_may_wait(write.may_wait);
        if !write.may_wait && self.would_throttle() {
            return Err(Error::PmFull);
        }
        let mut step = op.lock_step(write.offset, len, write.time, obstacles.overtakes)?;
        self.store.check_writable()?;
        let make_plan = || self.predictor().plan_write(op, step.bytes.start, len, sync);
        let plan = *write.plan.get_or_insert_with(make_plan);
        step.counter = plan.counter;
        step.priority = match obstacles {
            Obstacles {
                volume_full: true, ..
            } => Priority::Overwrite,
            Obstacles {
                disks_full: true, ..
            } => Priority::Data,
            _ => plan.priority(),
        };
        if obstacles.volume_full && !op.file().is_allocated(blocks_of(&step.bytes)) {
            return Err(Error::NoSpace);
        }

        let joins = !sync && step.would_overtake() && op.inode().pin() != Some(0);
        let to_disk = match plan.disk_tier {
            _ if obstacles.disks_full => None,
            None if obstacles.pm_full > PM_WAITS => Some(1),
            // Rather than wait for a flush that nobody has asked for, it joins the cached data.
            None if joins => Some(1),
            tier => tier,
        };
        let done = if let Some(tier) = to_disk {
            op.check_may_wait()?;
            let written = step.write_cached(tier, source);
            written.map(|bytes| Attempt::Done(bytes, Placement::Disk))
        } else {
            if step.would_overtake() {
                if !obstacles.overtakes {
                    return Ok(Attempt::Overtakes);
                }
                step.settle()?;
            }
            let to_journal = |blocks| {
                obstacles.journal_full < JOURNAL_WAITS
                    && self.suits_journal(op, &step.bytes, blocks)
            };
            let placed = step.write_pm(to_journal, source);
            placed.map(|placement| Attempt::Done(step.bytes.clone(), placement))
        };

        let by_disk = to_disk.is_some();
        if done.is_ok() && !(joins && by_disk) && by_disk != plan.disk_tier.is_some() {
            self.store.stats().add(Counter::PlacedOverflow, 1);
        }
        match done {
            Err(Error::WouldBlock) | Ok(_) => done,
            Err(error) => Ok(Attempt::Refused { error, by_disk }),
        }
    }

    /// Whether `bytes` are a small write whose new `blocks` all have homes on disks, which they
    /// should keep.
    #[inline]
    fn suits_journal(&self, op: &FileOp<'_, P>, bytes: &Range<u64>, blocks: Range<u64>) -> bool {
        let (journal, tunables, file) = (self.store.journal(), self.store.tunables(), op.file());
        if !tunables.is_on(Tunable::Journal)
            || bytes.end - bytes.start > tunables.get(Tunable::JournalMaxWrite)
            || op.inode().pin() == Some(0)
        {
            return false;
        }
        let is_preallocated = |block| file.home(block).extent.state == State::Unwritten;
        if journal.borrows() {
            // The last block of a file that grows into preallocated space may have gone home already.
            let keeps_homes = bytes.end <= file.size()
                || is_preallocated(blocks.end - 1)
                || is_preallocated(blocks.end);
            return keeps_homes && file.is_on_disk(blocks);
        }
        let is_hot = |entry: Entry| journal.is_rewritten_often(entry.extent.addr);
        journal.area_suits(blocks.end - blocks.start)
            && bytes.end <= file.size()
            && file.is_on_disk(blocks.clone())
            && !blocks.clone().any(is_preallocated)
            && !file.journalled(blocks).any(is_hot)
    }

    /// Prepares another try after `error`, if one could succeed.
    #[cold]
    fn get_round(&self, error: Error, by_disk: bool, obstacles: &mut Obstacles) -> Result {
        match error {
            Error::NoSpace if by_disk => {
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
                let last_resort = by_disk || obstacles.disks_full;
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
    fn after_write(
        &self,
        inode: &Inode<P>,
        written: &Range<u64>,
        placement: Placement,
        priority: Priority,
    ) {
        let (host, len) = (self.store.host(), written.end - written.start);
        let counter = match placement {
            Placement::Pm => Counter::WritePmBytes,
            Placement::Journal => Counter::WriteJournalBytes,
            Placement::Disk => Counter::WriteDiskBytes,
        };
        self.store.stats().add(counter, len);
        host.trace(Event::Placed {
            ino: inode.ino(),
            offset: written.start,
            len,
            placement,
        });
        self.note_payer(inode);
        self.review_log(inode);
        if placement == Placement::Journal && self.store.journal().is_filling() {
            host.wake_movers();
        }
        if placement != Placement::Disk {
            self.pace_write(
                blocks_of(written).end - written.start.div_ceil(BLOCK_SIZE),
                priority,
                placement,
            );
        }
    }
}
