// SPDX-License-Identifier: GPL-2.0

//! Defragmentation: what the movers do while the disks are idle. In order of precedence:
//!
//! 1. They checkpoint the journal.
//! 2. They gather the files whose disk blocks have been rearranged.
//! 3. If much of a disk's free space is in scraps, they *clear* the worst stretch of it: its
//!    fragments move into the scraps elsewhere, which leaves long runs.
//! 4. They look for files that were fragmented before the mount, or had no run to go to.
//!
//! The last two find their files by a `census`.
//!
//! All this ends. Every gathering removes seeks, clearing adds none, and a disk is not cleared again
//! after a clearing that gained little, until it has more scraps.

use super::{
    gather::{Gathering, Purpose},
    Hosted, Tiering,
};
use crate::{
    atomic::{AtomicU32, Relaxed},
    format::{Ino, Run, BLOCK_SIZE, MAX_DEVICES},
    seam::{Lock, LockClass, Runtime},
    store::{Priority, Suspects},
    Counter, Error, Result, Tunable,
};
use core::ops::Range;

/// The disks count as idle while programs use no more than this each second.
const IDLE_BYTES: u64 = 64 << 10;

/// Fewer blocks than this are left in the journal until their time is up.
const MIN_JOURNALLED_BLOCKS: u64 = 256;

/// The most files that one step loads.
const FILES_PER_STEP: usize = 256;

/// The state of defragmentation.
pub(super) struct Defrag<R: Runtime> {
    /// Absent while a mover has it.
    progress: R::Mutex<Option<Progress<R>>>,
    /// When data last moved on request.
    requested_at: AtomicU32,
}

impl<R: Runtime> Default for Defrag<R> {
    fn default() -> Self {
        let progress = Progress {
            traffic: Traffic::default(),
            journal: Traffic::default(),
            checkpointed: u64::MAX,
            files: Suspects::default(),
            fetched_at: 0,
            census: None,
            needs_census: false,
            clearing: None,
            tolerated: [0; MAX_DEVICES],
        };
        Self {
            progress: Lock::new(Some(progress), LockClass::Innermost),
            requested_at: AtomicU32::new(0),
        }
    }
}

struct Progress<R: Runtime> {
    traffic: Traffic,
    /// The writes to the journal alone, and their count when the last idle checkpoint began.
    journal: Traffic,
    checkpointed: u64,
    /// The files that are to be gathered, and when the store last gave some.
    files: Suspects<R>,
    fetched_at: u32,
    /// The word of the inode map that the census reads next.
    census: Option<u64>,
    needs_census: bool,
    clearing: Option<Clearing>,
    /// The blocks in scraps that clearing has failed to rid each disk of.
    tolerated: [u64; MAX_DEVICES],
}

#[derive(Clone, Copy)]
struct Clearing {
    stretch: Run,
    /// The blocks that its disk had in scraps when it began.
    scraps: u64,
}

/// A count of bytes, as it was last seen.
#[derive(Default)]
struct Traffic {
    bytes: u64,
    counted_at: u32,
    busy_at: u32,
}

impl Traffic {
    /// Takes a new count, and returns for how many seconds it has grown by at most `rate` in each.
    fn idle_seconds(&mut self, bytes: u64, rate: u64, now: u32) -> u32 {
        if now != self.counted_at {
            let allowed = rate * u64::from(now.saturating_sub(self.counted_at));
            let is_first = self.counted_at == 0;
            if is_first || now < self.busy_at || bytes.wrapping_sub(self.bytes) > allowed {
                self.busy_at = now;
            }
            (self.bytes, self.counted_at) = (bytes, now);
        }
        now.saturating_sub(self.busy_at)
    }
}

impl<P: Hosted> Tiering<P> {
    /// Does a bounded piece of defragmentation if the disks are idle. Says whether there was any.
    pub(super) fn defragment(&self) -> Result<bool> {
        let (space, tunables) = (self.store.space(), self.store.tunables());
        // Its records must not take the PM that new files need.
        let has_room = space.check_pm_room(1, Priority::Names).is_ok();
        if !tunables.is_on(Tunable::Defrag) || !space.has_open_disks() || !has_room {
            return Ok(false);
        }
        let taken = self.defrag.progress.lock().take();
        let Some(mut progress) = taken else {
            return Ok(false);
        };
        let outcome = self.defragment_if_idle(&mut progress);
        *self.defrag.progress.lock() = Some(progress);
        outcome
    }

    /// Leaves the disks, and the files' claims, to a move that someone has asked for.
    pub(super) fn postpone_defrag(&self) {
        self.defrag.requested_at.store(self.store.stamp(), Relaxed);
    }

    fn defragment_if_idle(&self, progress: &mut Progress<P>) -> Result<bool> {
        let (now, wait) = (self.store.stamp(), self.defrag_seconds());
        let idle = progress
            .traffic
            .idle_seconds(self.disk_traffic(), IDLE_BYTES, now);
        let journalled = self.store.stats().get(Counter::WriteJournalBytes);
        let is_journal_idle = progress.journal.idle_seconds(journalled, 0, now) >= wait;
        if idle < wait || now.abs_diff(self.defrag.requested_at.load(Relaxed)) < wait {
            return Ok(false);
        }
        if is_journal_idle && self.begin_idle_checkpoint(progress) {
            return Ok(true);
        }
        // What has to wait is noted again, and must not keep the movers spinning.
        if progress.files.is_empty() && now.abs_diff(progress.fetched_at) >= wait {
            (progress.files, progress.fetched_at) = (self.store.rearranged().take(), now);
            progress.needs_census |= progress.files.is_partial;
        }

        if !progress.files.is_empty() {
            self.gather_files(progress)?;
        } else if let Some(word) = progress.census {
            let clearing = progress.clearing.map(|it| it.stretch);
            progress.census = self.census_step(word, clearing, &mut progress.files);
        } else if let Some(clearing) = progress.clearing.take() {
            self.end_clearing(progress, clearing);
        } else {
            progress.clearing = self.choose_clearing(&mut progress.tolerated);
            if progress.clearing.is_none() && !progress.needs_census {
                return Ok(false);
            }
            (progress.census, progress.needs_census) = (Some(0), false);
        }
        Ok(true)
    }

    fn defrag_seconds(&self) -> u32 {
        self.store.tunables().get(Tunable::DefragSeconds) as u32
    }

    /// The bytes that programs have asked of the disks, or written on their way there.
    fn disk_traffic(&self) -> u64 {
        let asked = self.store.io().asked_of(self.store.space().disks());
        let counters = [Counter::WriteDiskBytes, Counter::WriteJournalBytes];
        let written = counters.map(|it| self.store.stats().get(it));
        written
            .into_iter()
            .fold(u64::from(asked) * BLOCK_SIZE, u64::wrapping_add)
    }

    /// Begins a checkpoint, if the journal has many blocks and has been written since the last.
    fn begin_idle_checkpoint(&self, progress: &mut Progress<P>) -> bool {
        let (journal, written) = (self.store.journal(), progress.journal.bytes);
        if journal.live() < MIN_JOURNALLED_BLOCKS || written == progress.checkpointed {
            return false;
        }
        progress.checkpointed = written;
        journal.reset_age();
        journal.owners().begin_pass();
        self.store.stats().add(Counter::JournalCheckpoints, 1);
        true
    }

    /// Moves one batch of the waiting files.
    fn gather_files(&self, progress: &mut Progress<P>) -> Result {
        let purpose = Purpose::Idle {
            used_before: (self.store.stamp() + 1).saturating_sub(self.defrag_seconds()),
            clearing: progress.clearing.map(|it| it.stretch),
        };
        let mut gathering = Gathering::new(self, purpose);
        for _ in 0..FILES_PER_STEP {
            let Some((ino, blocks)) = progress.files.pop() else {
                break;
            };
            match self.gather_file(&mut gathering, ino, blocks.clone()) {
                Ok(reached) if reached < blocks.end => progress.files.add(ino, reached..blocks.end),
                Err(Error::Busy | Error::NoMemory) => self.store.rearranged().put_back(ino, blocks),
                // It has been deleted, or its damage has been logged.
                Ok(_) | Err(_) => {}
            }
            if gathering.is_full() {
                break;
            }
            P::relax();
        }
        gathering.finish().map(drop)
    }

    fn gather_file<'a>(
        &'a self,
        gathering: &mut Gathering<'a, P>,
        ino: Ino,
        blocks: Range<u64>,
    ) -> Result<u64> {
        let inode = self.inode(ino)?;
        if inode.has_unsynced_data() {
            return Err(Error::Busy);
        }
        gathering.add(inode, blocks)
    }

    /// The worst stretch of the first disk whose free space is worth putting in order.
    fn choose_clearing(&self, tolerated: &mut [u64; MAX_DEVICES]) -> Option<Clearing> {
        let space = self.store.space();
        space.open_disks().iter().find_map(|device| {
            let (scraps, tolerated) = (space.scraps(device), &mut tolerated[device.index()]);
            *tolerated = scraps.blocks.min(*tolerated);
            if scraps.blocks < *tolerated + *tolerated / 8 + 2 * scraps.limit {
                return None;
            }
            let stretch = space.begin_clearing(device)?;
            Some(Clearing {
                stretch,
                scraps: scraps.blocks,
            })
        })
    }

    fn end_clearing(&self, progress: &mut Progress<P>, clearing: Clearing) {
        let (space, device) = (self.store.space(), clearing.stretch.addr.device());
        let scraps = space.scraps(device).blocks;
        let has_gained = scraps + clearing.stretch.len / 8 < clearing.scraps;
        progress.tolerated[device.index()] = if has_gained { 0 } else { scraps };
        // Files that had nowhere to go may have now.
        progress.needs_census |= has_gained;
    }
}
