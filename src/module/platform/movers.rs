// SPDX-License-Identifier: GPL-2.0

//! The migration threads: one for each CPU, and some to spare for when those wait for slow disks.
//!
//! A call wakes one. Each step that gets somewhere wakes another, and each that does not sends its
//! thread back to sleep, so as many run as there is work for. The scheduler places them: bound to a
//! CPU, a mover could only take it from the writer that woke it.

use super::{Mount, SuperBlock, Tpfs, Vec};
use crate::errno::Result;
use core::{
    sync::atomic::{
        AtomicI64, AtomicU32,
        Ordering::{Relaxed, SeqCst},
    },
    time::Duration,
};
use linux::{
    fs::WeakSuperBlock,
    sync::{wait_while_for, wake, Sleep},
    system,
    text::Escaped,
    thread::{self, Thread},
    time,
};
use tpfs_engine::seam::Vector;

const ASLEEP: u32 = 0;
const AWAKE: u32 = 1;
/// The thread does not exist, or is to end.
const ABSENT: u32 = 2;

const SPARE_THREADS: usize = 6;

/// Movers of which none has begun a step for so many nanoseconds are joined by another, if asked.
const PATIENCE: u64 = 50_000_000;

/// One steps this often unasked, to sample traffic. It must not skip a second. The last thread
/// keeps the time, since it is the last to be given work.
const TICK: Duration = Duration::from_millis(900);
const FOR_EVER: Duration = Duration::from_secs(3600);

/// How the movers and those who need them meet.
pub(crate) struct Movers {
    /// The state of each thread.
    seats: Vec<AtomicU32>,
    awake: AtomicU32,
    /// When one last began a step, or was woken to.
    stepped_at: AtomicI64,
    /// Counts the steps that got somewhere.
    progress: AtomicU32,
    /// Changes with `progress`, and whenever a mover goes to sleep.
    events: AtomicU32,
}

impl Movers {
    pub(super) fn new() -> tpfs_engine::Result<Self> {
        let seat = |_| AtomicU32::new(ABSENT);
        Ok(Self {
            seats: Vector::try_from_fn(system::online_cpus() as usize + SPARE_THREADS, seat)?,
            awake: AtomicU32::new(0),
            stepped_at: AtomicI64::new(0),
            progress: AtomicU32::new(0),
            events: AtomicU32::new(0),
        })
    }

    /// Makes sure that one is awake, and is not held up.
    #[inline]
    pub(crate) fn wake(&self) {
        let now = time::now();
        let are_held_up = now.abs_diff(self.stepped_at.load(Relaxed)) > PATIENCE;
        if are_held_up || self.awake.load(Relaxed) == 0 {
            self.stepped_at.store(now, Relaxed);
            self.recruit();
        }
    }

    /// Wakes one more, if any is asleep.
    pub(super) fn recruit(&self) {
        if let Some(seat) = self.seats.iter().find(|seat| self.rouse(seat)) {
            wake(seat);
        }
    }

    fn rouse(&self, seat: &AtomicU32) -> bool {
        // Counted first, so that the count is never too low.
        self.awake.fetch_add(1, SeqCst);
        let roused = seat
            .compare_exchange(ASLEEP, AWAKE, SeqCst, Relaxed)
            .is_ok();
        if !roused {
            self.count_out();
        }
        roused
    }

    fn count_out(&self) {
        if self.awake.fetch_sub(1, SeqCst) == 1 {
            self.announce();
        }
    }

    fn announce(&self) {
        self.events.fetch_add(1, SeqCst);
        wake(&self.events);
    }

    /// Waits for progress for about `limit`. Returns false if all fell asleep without any.
    pub(super) fn wait(&self, limit: Duration) -> bool {
        let progress = self.progress.load(SeqCst);
        self.wake();
        let events = self.events.load(SeqCst);
        let has_progressed = || self.progress.load(SeqCst) != progress;
        if !has_progressed() && self.awake.load(SeqCst) > 0 {
            wait_while_for(&self.events, events, limit, Sleep::Killable);
        }
        self.awake.load(SeqCst) > 0 || has_progressed()
    }

    fn run(&self, mount: &Mount, index: usize) {
        let seat = &self.seats[index];
        thread::join_suspends();
        while seat.load(SeqCst) != ABSENT {
            let keeps_time = index + 1 == self.seats.len();
            let limit = if keeps_time { TICK } else { FOR_EVER };
            wait_while_for(seat, ASLEEP, limit, Sleep::Idle);
            thread::pause_for_suspend();
            if keeps_time {
                self.wake();
            }
            while seat.load(SeqCst) == AWAKE {
                self.stepped_at.store(time::now(), Relaxed);
                if mount
                    .gate
                    .pass(|inside| inside && mount.volume.background_step())
                {
                    self.progress.fetch_add(1, SeqCst);
                    self.announce();
                    if self.awake.load(Relaxed) < system::online_cpus() {
                        self.recruit();
                    }
                } else if seat
                    .compare_exchange(AWAKE, ASLEEP, SeqCst, Relaxed)
                    .is_ok()
                {
                    self.count_out();
                    break;
                }
                thread::pause_for_suspend();
                system::relax();
            }
        }
    }

    fn dismiss(&self) {
        for seat in self.seats.iter() {
            if seat.swap(ABSENT, SeqCst) == AWAKE {
                self.count_out();
            }
            wake(seat);
        }
    }
}

/// The running threads. Dropping this ends them.
pub(crate) struct MoverThreads {
    sb: WeakSuperBlock<Tpfs>,
    threads: Vec<Thread>,
}

impl MoverThreads {
    pub(crate) fn start(sb: &SuperBlock) -> Result<Self> {
        let seats = &sb.data().volume.host().movers.seats;
        let mut started = Self {
            sb: sb.weak(),
            threads: Vec::default(),
        };
        started.threads.try_reserve(seats.len())?;
        for (index, seat) in seats.iter().enumerate() {
            seat.store(ASLEEP, SeqCst);
            let (name, weak) = (Escaped::from(sb.name()), sb.weak());
            let thread = Thread::spawn(format_args!("tpfs-{name}/{index}"), move || {
                if let Some(sb) = weak.hold() {
                    sb.data().volume.host().movers.run(sb.data(), index);
                }
            })?;
            started.threads.push(thread);
        }
        Ok(started)
    }
}

impl Drop for MoverThreads {
    fn drop(&mut self) {
        if let Some(sb) = self.sb.hold() {
            sb.data().volume.host().movers.dismiss();
        }
    }
}
