// SPDX-License-Identifier: GPL-2.0

//! Runs the engine in a process, for the tools and the tests.

mod drive;
mod image;
mod runtime;
mod unmounted;

pub use drive::{Drive, Fuse};
pub use image::{ImageDisks, ImagePm};
pub use runtime::{set_cpu, StdMutex, StdOnce, StdVec};
pub use unmounted::{NoSpan, Offline, Uncached, Unmounted};

use std::marker::PhantomData;
use tpfs_engine::{
    seam::{Cache, Disks, Host, Platform, Pm},
    InodeCache,
};

/// The devices and surroundings that a program gives the engine.
pub trait World: Sized + 'static {
    /// How many CPUs the engine sees.
    const CPUS: usize = 4;

    /// See [`Platform::Pm`].
    type Pm: Pm;
    /// See [`Platform::Disks`].
    type Disks: Disks<Std<Self>>;
    /// See [`Platform::Host`].
    type Host: Host + InodeCache<Std<Self>>;
    /// See [`Platform::Cache`].
    type Cache: Cache<Std<Self>>;

    /// Whether a fallible allocation succeeds. Tests make some fail.
    fn may_allocate() -> bool {
        true
    }

    /// Whether every checksum is zero, and so valid. That lets a fuzzer past them.
    fn forges_checksums() -> bool {
        false
    }

    /// See [`tpfs_engine::seam::Runtime::note_lookup`].
    fn note_lookup() {}
}

/// The platform made of the standard library and a [`World`].
pub struct Std<W>(PhantomData<fn() -> W>);

impl<W: World> Platform for Std<W> {
    type Pm = W::Pm;
    type Disks = W::Disks;
    type Host = W::Host;
    type Cache = W::Cache;
}
