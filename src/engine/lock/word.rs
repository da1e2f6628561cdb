// SPDX-License-Identifier: GPL-2.0

//! A fair reader-writer lock whose waiters sleep, and can be killed.

use crate::{
    atomic::{fence, spin_loop, Acquire, AtomicU32, AtomicU64, Relaxed, SeqCst, SPINS},
    seam::{Lock, LockClass, Once, Runtime, Vector},
    Error, Result,
};
use core::marker::PhantomData;

/// How a lock is held. Each value is what the holder adds to the lock's counters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u64)]
pub(crate) enum Access {
    Exclusive = 1,
    Shared = 1 << 32,
}

/// A place in the queue for an [`RwWord`].
#[derive(Clone, Copy)]
struct Ticket {
    /// All who had arrived before.
    before: u64,
    access: Access,
}

impl Ticket {
    /// Whether it has its turn, once those counted in `left` have left.
    #[inline]
    fn is_due(self, left: u64) -> bool {
        match self.access {
            Access::Exclusive => left == self.before,
            Access::Shared => left as u32 == self.before as u32,
        }
    }
}

/// A ticket lock: a writer waits for all who came before it, and a reader for the writers among
/// them. So nobody starves.
///
/// A waiter that is killed leaves its ticket behind, and whoever makes that due releases it.
pub(crate) struct RwWord<R: Runtime> {
    arrived: AtomicU64,
    left: AtomicU64,
    sleepers: Sleepers<R>,
    /// The length of `abandoned`.
    abandoned_count: AtomicU32,
    abandoned: R::Once<R::Mutex<R::Vec<Ticket>>>,
}

impl<R: Runtime> Default for RwWord<R> {
    fn default() -> Self {
        Self {
            arrived: AtomicU64::new(0),
            left: AtomicU64::new(0),
            sleepers: Sleepers::default(),
            abandoned_count: AtomicU32::new(0),
            abandoned: Default::default(),
        }
    }
}

impl<R: Runtime> RwWord<R> {
    /// Locks, and says whether anyone else was there.
    #[inline]
    pub(super) fn acquire(&self, access: Access) -> Result<bool> {
        let before = self.arrived.fetch_add(access as u64, Relaxed);
        if self.left.load(Acquire) == before {
            return Ok(false);
        }
        self.wait_for_turn(Ticket { before, access })?;
        Ok(true)
    }

    /// Locks, if that takes no waiting.
    #[inline]
    pub(super) fn try_acquire(&self, access: Access) -> Result {
        let mut before = self.arrived.load(Relaxed);
        // A ticket that is due stays so for as long as nobody else arrives.
        while (Ticket { before, access }).is_due(self.left.load(Acquire)) {
            let after = before.wrapping_add(access as u64);
            match self
                .arrived
                .compare_exchange(before, after, Relaxed, Relaxed)
            {
                Ok(_) => return Ok(()),
                Err(now) => before = now,
            }
        }
        Err(Error::WouldBlock)
    }

    #[inline]
    pub(super) fn release(&self, access: Access) {
        self.left.fetch_add(access as u64, SeqCst);
        if self.abandoned_count.load(SeqCst) != 0 {
            self.release_abandoned(None);
        }
        self.sleepers.wake();
    }

    #[inline(never)]
    fn wait_for_turn(&self, ticket: Ticket) -> Result {
        let waited = self
            .sleepers
            .wait_until(|| ticket.is_due(self.left.load(Acquire)));
        if waited.is_err() {
            self.release_abandoned(Some(ticket));
            self.sleepers.wake();
        }
        waited
    }

    /// Adds `another` to the abandoned tickets, and releases those that are due.
    #[cold]
    fn release_abandoned(&self, another: Option<Ticket>) {
        let abandoned = match self.abandoned.get() {
            Some(abandoned) => abandoned,
            None => self
                .abandoned
                .set(Lock::new(Default::default(), LockClass::Innermost)),
        };
        let mut tickets = abandoned.lock();
        if let Some(ticket) = another {
            tickets.push(ticket);
            // Either the holder sees the count as it leaves, or the search sees that it has left.
            self.abandoned_count.fetch_add(1, SeqCst);
        }
        while let Some(due) = tickets
            .iter()
            .position(|it| it.is_due(self.left.load(SeqCst)))
        {
            self.left
                .fetch_add(tickets.remove(due).access as u64, SeqCst);
            self.abandoned_count.fetch_sub(1, SeqCst);
        }
    }
}

/// Where threads wait for a condition. The count is odd while someone may be asleep.
pub(super) struct Sleepers<R>(AtomicU32, PhantomData<fn() -> R>);

impl<R> Default for Sleepers<R> {
    fn default() -> Self {
        Self(AtomicU32::new(0), PhantomData)
    }
}

impl<R: Runtime> Sleepers<R> {
    /// A fatal signal gives [`crate::Error::Interrupted`].
    #[inline(never)]
    pub(super) fn wait_until(&self, ready: impl Fn() -> bool) -> Result {
        for _ in 0..SPINS {
            if ready() {
                return Ok(());
            }
            spin_loop();
        }
        loop {
            let round = self.0.fetch_or(1, SeqCst) | 1;
            // Either the waker sees the odd count, or this sees what the waker did.
            fence(SeqCst);
            if ready() {
                return Ok(());
            }
            R::wait(&self.0, round)?;
        }
    }

    /// Call after a sequentially consistent change that may make a condition true.
    #[inline]
    pub(super) fn wake(&self) {
        let round = self.0.load(SeqCst);
        let next = round.wrapping_add(1);
        if round & 1 == 1
            && self
                .0
                .compare_exchange(round, next, SeqCst, Relaxed)
                .is_ok()
        {
            R::wake(&self.0);
        }
    }
}
