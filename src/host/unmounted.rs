// SPDX-License-Identifier: GPL-2.0

//! The world of mkfs and fsck: a volume in files, with no page cache and no movers.

use crate::{ImageDisks, ImagePm, Std, World};
use std::{
    fmt,
    hash::{BuildHasher, RandomState},
    io::{self, Write},
    ops::Range,
    thread,
    time::{Duration, SystemTime},
};
use tpfs_engine::{
    format::{Ino, Time},
    seam::{Backing, Cache, CacheSpan, Event, Host, Pins, Platform, Sink},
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

impl<P: Platform> Cache<P> for Uncached {
    type Span<'a> = NoSpan;

    fn is_empty(&self) -> bool {
        true
    }

    fn holds(&self, _: Range<u64>) -> bool {
        false
    }

    fn is_busy(&self, _: Range<u64>) -> bool {
        false
    }

    fn wait_while_busy(&self, _: Range<u64>) {}

    fn fetch(&self, _: &impl Backing, _: Range<u64>) -> Result {
        Err(Error::Invalid)
    }

    fn read(&self, _: &impl Backing, _: u64, _: &mut [u8]) -> Result {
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

    fn wait_for_writeback(&self, _: Range<u64>) {}

    fn first_unclean(&self, _: Range<u64>) -> Option<Range<u64>> {
        None
    }

    fn evict(&self, _: Range<u64>) -> bool {
        true
    }

    fn cut(&self, _: Range<u64>) {}

    fn forgive(&self) {}

    fn abandon(&self) {}

    fn is_mapped(&self) -> bool {
        false
    }

    fn unmap(&self, _: Range<u64>, _: Pins) -> Result {
        Ok(())
    }
}

impl<P: Platform> Sink<P> for NoSpan {
    fn copy_from_pm(&mut self, _: &P::Pm, _: u64, _: usize) -> Result {
        match *self {}
    }

    fn copy_from(&mut self, _: &[u8]) -> Result {
        match *self {}
    }

    fn zero(&mut self, _: usize) -> Result {
        match *self {}
    }
}

impl<P: Platform> CacheSpan<P> for NoSpan {
    fn blocks(&self) -> Range<u64> {
        match *self {}
    }

    fn fresh_bytes(&mut self) -> Option<&mut [u8]> {
        match *self {}
    }

    fn seek(&mut self, _: u64) {
        match *self {}
    }

    fn commit(self, _: bool) {
        match self {}
    }
}
