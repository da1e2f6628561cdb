// SPDX-License-Identifier: GPL-2.0

//! The simulated side of the engine's seam.

mod cache;
mod host;
mod image;
mod machine;

pub use image::Images;
#[cfg(test)]
pub use machine::Round;
pub use machine::{switch_thread, CrashPoint, Machine, Site};

use std::{cell::Cell, sync::MutexGuard};
use tpfs_engine::Fault;
use tpfs_host::{Std, World};

pub struct Sim;

pub type Platform = Std<Sim>;
pub type Volume = tpfs_engine::Volume<Platform>;
pub type Inode = tpfs_engine::Inode<Platform>;

thread_local! {
    /// How many of this thread's allocations succeed before one fails.
    pub static ALLOCATIONS_LEFT: Cell<Option<u64>> = const { Cell::new(None) };
    /// See [`World::forges_checksums`].
    pub static FORGES_CHECKSUMS: Cell<bool> = const { Cell::new(false) };
    /// How often this thread has searched a leaf of an extent map.
    pub static LOOKUPS: Cell<u64> = const { Cell::new(0) };
}

impl World for Sim {
    const CPUS: usize = 2;

    type Pm = Machine;
    type Disks = Machine;
    type Host = host::Host;
    type Cache = cache::Cache;

    fn may_allocate() -> bool {
        let left = ALLOCATIONS_LEFT.get();
        ALLOCATIONS_LEFT.set(left.and_then(|left| left.checked_sub(1)));
        left != Some(0)
    }

    fn forges_checksums() -> bool {
        FORGES_CHECKSUMS.get()
    }

    fn note_lookup() {
        LOOKUPS.set(LOOKUPS.get() + 1);
    }
}

/// What a volume on `machine` runs on.
pub fn media(machine: &Machine, seed: u64) -> tpfs_engine::Media<Platform> {
    tpfs_engine::Media {
        pm: machine.clone(),
        disks: machine.clone(),
        host: host::Host::new(seed),
    }
}

/// Locks, even after a failed assertion: the engine's destructors still run then.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(|poison| poison.into_inner())
}

/// A fault on one page of a `MAP_SYNC` mapping.
pub fn fault_at(block: u64, write: bool) -> Fault {
    Fault {
        block,
        huge: false,
        write,
        wants_pm: true,
        may_change: true,
        may_wait: true,
    }
}
