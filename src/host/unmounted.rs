// SPDX-License-Identifier: GPL-2.0

//! The world of mkfs and fsck: a volume in files, with no page cache and no movers.

use crate::{ImageDisks, ImagePm, Std, World};
use std::{
    fmt,
    hash::{BuildHasher, RandomState},
    io::{self, Write},
    ops::{Deref, DerefMut, Range},
    thread,
    time::{Duration, SystemTime},
};
use tpfs_engine::{
    format::{Ino, Time},
    seam::{Backing, Cache, CacheSpan, Event, Host, Pins},
    Error, Inode, InodeCache, Media, Result,
};

/// A volume that one program has to itself. It is both the [`World`] and its [`Host`].
pub struct Unmounted;

/// The platform of an [`Unmounted`] volume.
pub type Offline = Std<Unmounted>;

impl Unmounted {
    /// What such a volume runs on.
    pub fn media(pm: ImagePm, mut disks: ImageDisks) -> Media<Offline> {
        disks.fuse = pm.fuse().clone();
        let host = Self;
        Media { pm, disks, host }
    }
}

impl World for Unmounted {
    type Pm = ImagePm;
    type Disks = ImageDisks;
    type Host = Self;
    type Cache = Uncached;
}

impl InodeCache<Offline> for Unmounted {
    type InodeRef<'a> = &'a Inode<Offline>;

    /// Whoever loaded an inode owns it, so none is free for background work.
    fn inode(&self, _: Ino, _: impl FnOnce() -> Result<Inode<Offline>>) -> Result<&Inode<Offline>> {
        Err(Error::Busy)
    }
}

impl Host for Unmounted {
    fn now(&self) -> Time {
        let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        since_1970.as_nanos().try_into().unwrap_or(Time::MAX)
    }

    fn random(&self) -> u64 {
        // The standard library keys each hasher from the system's generator.
        RandomState::new().hash_one(0)
    }

    fn memory_is_plentiful(&self) -> bool {
        false
    }

    fn in_parallel(&self, count: usize, work: &(impl Fn(usize) + Sync)) {
        thread::scope(|scope| {
            for index in 0..count {
                scope.spawn(move || work(index));
            }
        });
    }

    fn wake_movers(&self) {}

    fn wait_for_movers(&self, _: Duration, _: impl FnOnce() -> bool) -> Result<bool> {
        Ok(false)
    }

    fn report(&self, message: fmt::Arguments<'_>) {
        let _ = writeln!(io::stderr(), "tpfs: {message}");
    }

    fn trace(&self, _: Event) {}
}

/// A page cache that is always empty. Only direct I/O reaches file data on a disk.
#[derive(Default)]
pub struct Uncached;

/// A span of [`Uncached`], of which there are none.
pub enum NoSpan {}

impl Cache for Uncached {
    type Span<'a> = NoSpan;

    fn read(&self, _: &impl Backing, _: Range<u64>, _: impl FnMut(&[u8]) -> Result) -> Result {
        Err(Error::Invalid)
    }

    fn lock(&self, _: &impl Backing, _: Range<u64>) -> Result<NoSpan> {
        Err(Error::Invalid)
    }

    fn find(&self, _: Range<u64>) -> Option<NoSpan> {
        None
    }

    fn write_back(&self, _: &impl Backing, _: Range<u64>) -> Result {
        Ok(())
    }

    fn discard(&self, _: Range<u64>) {}

    fn forgive(&self) {}

    fn abandon(&self) {}

    fn is_mapped(&self) -> bool {
        false
    }

    fn unmap(&self, _: Range<u64>, _: Pins) -> Result {
        Ok(())
    }
}

impl Deref for NoSpan {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match *self {}
    }
}

impl DerefMut for NoSpan {
    fn deref_mut(&mut self) -> &mut [u8] {
        match *self {}
    }
}

impl CacheSpan for NoSpan {
    fn blocks(&self) -> Range<u64> {
        match *self {}
    }

    fn is_fresh(&self) -> bool {
        match *self {}
    }

    fn commit(self, _: bool) {
        match self {}
    }
}
