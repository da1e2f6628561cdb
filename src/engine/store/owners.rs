// SPDX-License-Identifier: GPL-2.0

//! The files that may have journalled blocks, and how far checkpoints have come in each.
//!
//! Checkpoints *sweep* a file from its start to its end, a batch at a time. A *pass* makes every
//! file due, until a sweep that began in that pass has ended.

use crate::{
    atomic::{AtomicUsize, Relaxed},
    collections::OrderedMap,
    format::Ino,
    seam::{Lock, LockClass, Runtime},
};

/// A file on the list.
#[derive(Clone, Copy)]
pub(crate) struct Owner {
    pub(crate) ino: Ino,
    /// The block that its sweep has reached.
    pub(crate) block: u64,
    /// The passes in which its present sweep began, and its last whole one did.
    sweeping: u32,
    swept: u32,
    /// Tells it from a later file with the same number.
    ticket: u32,
}

struct List<R: Runtime> {
    owners: OrderedMap<R, Ino, Owner>,
    pass: u32,
    tickets: u32,
}

pub(crate) struct Owners<R: Runtime> {
    list: R::Mutex<List<R>>,
    /// How many are due. It changes only under the mutex.
    due: AtomicUsize,
}

impl<R: Runtime> Default for Owners<R> {
    fn default() -> Self {
        let list = List {
            owners: OrderedMap::default(),
            pass: 0,
            tickets: 0,
        };
        Self {
            list: Lock::new(list, LockClass::Innermost),
            due: AtomicUsize::new(0),
        }
    }
}

impl<R: Runtime> Owners<R> {
    pub(crate) fn len(&self) -> usize {
        self.list.lock().owners.len()
    }

    /// Lists a file that has no journalled blocks yet, and is about to.
    pub(crate) fn add(&self, ino: Ino) {
        let list = &mut *self.list.lock();
        list.tickets = list.tickets.wrapping_add(1);
        let owner = Owner {
            ino,
            block: 0,
            sweeping: list.pass,
            swept: list.pass,
            ticket: list.tickets,
        };
        let old = list.owners.insert(ino, owner);
        self.count_out(list, old);
    }

    /// Takes off a file that has no journalled blocks, and cannot be getting any.
    pub(crate) fn remove(&self, ino: Ino) {
        let list = &mut *self.list.lock();
        let old = list.owners.remove(ino);
        self.count_out(list, old);
    }

    /// Takes off a file that no longer exists, unless another has been listed under its number.
    pub(crate) fn remove_stale(&self, gone: Owner) {
        let list = &mut *self.list.lock();
        if list.owners.get(gone.ino).map(|it| it.ticket) == Some(gone.ticket) {
            let old = list.owners.remove(gone.ino);
            self.count_out(list, old);
        }
    }

    fn count_out(&self, list: &List<R>, old: Option<Owner>) {
        if old.is_some_and(|it| it.swept != list.pass) {
            self.due.fetch_sub(1, Relaxed);
        }
    }

    pub(crate) fn begin_pass(&self) {
        let list = &mut *self.list.lock();
        list.pass = list.pass.wrapping_add(1);
        self.due.store(list.owners.len(), Relaxed);
    }

    pub(crate) fn are_any_due(&self) -> bool {
        self.due.load(Relaxed) > 0
    }

    /// The first file from `ino` on, or the first that is due.
    pub(crate) fn first_from(&self, ino: Ino, due_only: bool) -> Option<Owner> {
        let list = self.list.lock();
        let mut owners = list.owners.iter_from(ino).map(|&(_, owner)| owner);
        owners.find(|it| !due_only || it.swept != list.pass)
    }

    /// Takes a file's sweep on to `block`, or with none to its end. Says whether that changed
    /// what is left to do.
    pub(crate) fn advance(&self, ino: Ino, block: Option<u64>) -> bool {
        let list = &mut *self.list.lock();
        let Some(&old) = list.owners.get(ino) else {
            return false;
        };
        let sweeping = match old.block {
            0 => list.pass,
            _ => old.sweeping,
        };
        let new = Owner {
            block: block.unwrap_or(0),
            sweeping,
            swept: if block.is_some() { old.swept } else { sweeping },
            ..old
        };
        list.owners.insert(ino, new);
        if new.swept == list.pass {
            self.count_out(list, Some(old));
        }
        (new.block, new.swept) != (old.block, old.swept)
    }
}
