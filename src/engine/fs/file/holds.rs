// SPDX-License-Identifier: GPL-2.0

//! Holds, which keep a file's disk blocks from going to another owner while they are under I/O.
//!
//! Direct I/O and the movers use disk blocks with no lock held. So each takes a hold first, and a
//! block that the file gives up is freed only when the holds that it had then have ended.
//!
//! Holds count in one of two generations. New ones join the current generation, and the two change
//! places when blocks are waiting and the other has emptied. So I/O that never pauses keeps no
//! block for ever.

use crate::{
    atomic::{AcqRel, Acquire, AtomicU32, AtomicU64, Release},
    format::Run,
    seam::{Lock, LockClass, Once, Platform, Vector},
    store::Store,
    Error, Result,
};
use core::mem;

/// The low bits of the state count the holds of each generation.
const COUNT_BITS: u32 = 28;
const COUNT: u64 = (1 << COUNT_BITS) - 1;
const BOTH_COUNTS: u64 = COUNT | (COUNT << COUNT_BITS);
/// Says which generation is the current one.
const SECOND_IS_CURRENT: u64 = 1 << 60;
/// Something waits for holds to end.
const AWAITED: u64 = 1 << 61;
/// A mover has the file, and says in which generation its hold counts.
const CLAIMED: u64 = 1 << 62;
const CLAIMED_IN_SECOND: u64 = 1 << 63;

/// One hold, which must be given back to its [`Holds`].
#[must_use]
pub(super) struct Hold {
    is_second: bool,
}

/// What happens when the holds of the moment have ended.
#[derive(Clone, Copy)]
pub(super) enum Deferred {
    /// See [`Store::release`].
    Release(Run),
    /// See [`Store::release_unused`].
    ReleaseUnused(Run),
    /// See [`Holds::wait`].
    Wake,
}

pub(crate) struct Holds<P: Platform> {
    state: AtomicU64,
    /// Made when something first has to wait.
    waiting: P::Once<Waiting<P>>,
}

struct Waiting<P: Platform> {
    /// Held to change the generation, or [`AWAITED`].
    queues: P::Mutex<Queues<P>>,
    /// How many [`Deferred::Wake`]s have happened. They do so in order.
    woken: AtomicU32,
}

struct Queues<P: Platform> {
    /// Waits for the previous generation.
    older: P::Vec<Deferred>,
    /// Waits for both.
    newer: P::Vec<Deferred>,
    /// How many [`Deferred::Wake`]s have been queued.
    wakes: u32,
}

/// What a hold of a generation adds to the state.
#[inline]
fn unit(is_second: bool) -> u64 {
    1 << (u32::from(is_second) * COUNT_BITS)
}

#[inline]
fn is_second_current(state: u64) -> bool {
    state & SECOND_IS_CURRENT != 0
}

#[inline]
fn previous_holds(state: u64) -> u64 {
    match is_second_current(state) {
        true => state & COUNT,
        false => (state >> COUNT_BITS) & COUNT,
    }
}

impl<P: Platform> Default for Holds<P> {
    fn default() -> Self {
        Self {
            state: AtomicU64::new(0),
            waiting: Default::default(),
        }
    }
}

impl<P: Platform> Holds<P> {
    /// Takes a hold. It covers the blocks that the caller has locked, and those that it locks later.
    #[inline]
    pub(super) fn take(&self) -> Hold {
        let add = |state| Some(state + unit(is_second_current(state)));
        let (Ok(before) | Err(before)) = self.state.fetch_update(AcqRel, Acquire, add);
        Hold {
            is_second: is_second_current(before),
        }
    }

    /// Ends a hold without sleeping, or returns it if blocks are then to be freed.
    #[inline]
    pub(super) fn try_end(&self, hold: Hold) -> Result<(), Hold> {
        let subtract = |state| {
            let after = state - unit(hold.is_second);
            let is_due = state & AWAITED != 0 && previous_holds(after) == 0;
            (!is_due).then_some(after)
        };
        match self.state.fetch_update(AcqRel, Acquire, subtract) {
            Ok(_) => Ok(()),
            Err(_) => Err(hold),
        }
    }

    /// Ends a hold, and frees what waited only for it.
    #[inline]
    pub(super) fn end(&self, store: &Store<P>, hold: Hold) {
        if self.state.fetch_sub(unit(hold.is_second), AcqRel) & AWAITED != 0 {
            let waiting = self.waiting();
            self.advance(store, waiting, &mut waiting.queues.lock());
        }
    }

    /// Takes the file for a mover, with a hold. One that another mover has is busy.
    pub(crate) fn claim(&self) -> Result {
        let claim = |state| {
            let is_second = is_second_current(state);
            let flags = CLAIMED | if is_second { CLAIMED_IN_SECOND } else { 0 };
            (state & CLAIMED == 0).then_some((state | flags) + unit(is_second))
        };
        match self.state.fetch_update(AcqRel, Acquire, claim) {
            Ok(_) => Ok(()),
            Err(_) => Err(Error::Busy),
        }
    }

    /// Ends the caller's claim.
    pub(crate) fn give_up_claim(&self, store: &Store<P>) {
        let before = self.state.fetch_and(!(CLAIMED | CLAIMED_IN_SECOND), AcqRel);
        let is_second = before & CLAIMED_IN_SECOND != 0;
        self.end(store, Hold { is_second });
    }

    /// Frees blocks that no map of the file has any more: now, or after the present holds.
    #[inline]
    pub(super) fn free(&self, store: &Store<P>, blocks: Deferred) {
        let is_held = || self.state.load(Acquire) & BOTH_COUNTS != 0;
        match blocks {
            Deferred::Release(run) if run.addr.is_pm() || !is_held() => store.release(run),
            Deferred::ReleaseUnused(run) if run.addr.is_pm() || !is_held() => {
                store.release_unused(run)
            }
            _ => drop(self.defer(store, blocks)),
        }
    }

    /// Waits until the direct I/O now in flight has ended, and the blocks that it kept are free.
    ///
    /// It does not wait for a file that a mover has, since that may be waiting for the caller.
    pub(crate) fn wait(&self, store: &Store<P>) -> Result {
        let state = self.state.load(Acquire);
        if state & (BOTH_COUNTS | AWAITED) == 0 || state & CLAIMED != 0 {
            return Ok(());
        }
        let (ticket, woken) = (self.defer(store, Deferred::Wake), &self.waiting().woken);
        loop {
            let seen = woken.load(Acquire);
            if seen.wrapping_sub(ticket) as i32 >= 0 {
                return Ok(());
            }
            P::wait(woken, seen)?;
        }
    }

    /// Queues `deferred`, and returns the number of the last [`Deferred::Wake`].
    #[inline(never)]
    fn defer(&self, store: &Store<P>, deferred: Deferred) -> u32 {
        let waiting = self.waiting();
        let mut queues = waiting.queues.lock();
        queues.newer.push(deferred);
        if let Deferred::Wake = deferred {
            queues.wakes = queues.wakes.wrapping_add(1);
        }
        // Either the last holder sees this as it leaves, or `advance` sees that it has left.
        if self.state.fetch_or(AWAITED, AcqRel) & AWAITED == 0 {
            store.withholders.fetch_add(1, AcqRel);
        }
        self.advance(store, waiting, &mut queues);
        queues.wakes
    }

    /// Does all that waits for no hold any more.
    fn advance(&self, store: &Store<P>, waiting: &Waiting<P>, queues: &mut Queues<P>) {
        while previous_holds(self.state.load(Acquire)) == 0 {
            for &deferred in mem::take(&mut queues.older).iter() {
                match deferred {
                    Deferred::Release(run) => store.release(run),
                    Deferred::ReleaseUnused(run) => store.release_unused(run),
                    Deferred::Wake => {
                        waiting.woken.fetch_add(1, Release);
                        P::wake(&waiting.woken);
                    }
                }
            }
            if queues.newer.is_empty() {
                if self.state.fetch_and(!AWAITED, AcqRel) & AWAITED != 0 {
                    store.withholders.fetch_sub(1, AcqRel);
                }
                return;
            }
            queues.older = mem::take(&mut queues.newer);
            self.state.fetch_xor(SECOND_IS_CURRENT, AcqRel);
        }
    }

    /// It waits for memory, since blocks are given up after a commit.
    fn waiting(&self) -> &Waiting<P> {
        if let Some(waiting) = self.waiting.get() {
            return waiting;
        }
        let queues = Queues {
            older: Default::default(),
            newer: Default::default(),
            wakes: 0,
        };
        self.waiting.set(Waiting {
            queues: Lock::new(queues, LockClass::Holds),
            woken: AtomicU32::new(0),
        })
    }
}
