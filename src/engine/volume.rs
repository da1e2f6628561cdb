// SPDX-License-Identifier: GPL-2.0

//! A volume: its devices, and the state that its inodes share.

use crate::{
    atomic::{Acquire, AtomicBool, AtomicU32, Relaxed, SeqCst},
    collections::Boxed,
    format::{DeviceSet, Ino, Layout, Run, Superblock, SECOND},
    journal::Journal,
    log::Transactions,
    migrate::Movers,
    policy::{Temperature, Thresholds},
    recover::Findings,
    seam::{Disks, Host, Lock, LockClass, Platform},
    space::{InodePools, Space},
    stats::Stats,
    Counter, Damage, Error, Result, Tunables,
};

/// What a volume runs on.
pub struct Media<P: Platform> {
    /// Its persistent memory.
    pub pm: P::Pm,
    /// Its disks, each admitted by [`Superblock::admit`].
    pub disks: P::Disks,
    /// Its surroundings.
    pub host: P::Host,
}

/// A TPFS volume.
///
/// Its life is [`Volume::new`], [`Volume::recover`], and then any number of rounds of
/// [`Volume::start_writing`] and [`Volume::stop_writing`]. Outside those it writes nothing.
pub struct Volume<P: Platform> {
    pub(crate) pm: P::Pm,
    pub(crate) disks: P::Disks,
    pub(crate) host: P::Host,
    pub(crate) superblock: Boxed<P, P::Mutex<Superblock>>,
    pub(crate) layout: Layout,
    pub(crate) salt: u64,
    pub(crate) root: Ino,
    pub(crate) writable: AtomicBool,
    pub(crate) tunables: Tunables,
    pub(crate) stats: Stats<P>,
    pub(crate) space: Space<P>,
    pub(crate) inodes: InodePools<P>,
    pub(crate) transactions: Transactions<P>,
    pub(crate) journal: Journal<P>,
    pub(crate) thresholds: Thresholds<P>,
    pub(crate) temperature: Temperature<P>,
    pub(crate) movers: Movers,
    pub(crate) findings: Findings<P>,
    /// A failed flush may have lost anyone's writes, so everyone compares this before and after.
    flush_failures: AtomicU32,
}

impl<P: Platform> Volume<P> {
    /// Sets a volume up in memory, reading nothing.
    pub fn new(media: Media<P>, superblock: &Superblock) -> Result<Self> {
        // Two steps, so that the frames of a superblock and of a volume never share the stack.
        let copy = Boxed::try_new(|| Lock::new(superblock.clone(), LockClass::Superblock))?;
        Self::assemble(media, superblock, copy)
    }

    #[inline(never)]
    fn assemble(
        media: Media<P>,
        superblock: &Superblock,
        copy: Boxed<P, P::Mutex<Superblock>>,
    ) -> Result<Self> {
        let header = &superblock.header;
        let layout = Layout::new(header.pm_blocks, header.journal_blocks).ok_or(Error::Invalid)?;
        let space = Space::new(&layout)?;
        for (device, member) in superblock.disks() {
            space.add_disk(device, &member)?;
        }
        Ok(Self {
            pm: media.pm,
            disks: media.disks,
            host: media.host,
            superblock: copy,
            salt: header.salt,
            root: header.root,
            writable: AtomicBool::new(false),
            tunables: Tunables::default(),
            stats: Stats::new()?,
            space,
            inodes: InodePools::new()?,
            transactions: Transactions::new()?,
            journal: Journal::new(&layout)?,
            thresholds: Thresholds::default(),
            temperature: Temperature::new()?,
            movers: Movers::default(),
            findings: Findings::default(),
            flush_failures: AtomicU32::new(0),
            layout,
        })
    }

    /// Its persistent memory.
    #[inline]
    pub fn pm(&self) -> &P::Pm {
        &self.pm
    }

    /// Its disks.
    #[inline]
    pub fn disks(&self) -> &P::Disks {
        &self.disks
    }

    /// Its surroundings.
    #[inline]
    pub fn host(&self) -> &P::Host {
        &self.host
    }

    /// Takes the volume apart, writing nothing.
    pub fn into_media(self) -> Media<P> {
        Media {
            pm: self.pm,
            disks: self.disks,
            host: self.host,
        }
    }

    /// Looks at the current superblock.
    pub fn with_superblock<T>(&self, look: impl FnOnce(&Superblock) -> T) -> T {
        look(&self.superblock.lock())
    }

    /// The root directory.
    pub fn root(&self) -> Ino {
        self.root
    }

    /// Its parameters.
    pub fn tunables(&self) -> &Tunables {
        &self.tunables
    }

    /// The value of a counter.
    pub fn counter(&self, counter: Counter) -> u64 {
        self.stats.get(counter)
    }

    /// Whether it is open for writing.
    #[inline]
    pub fn is_writable(&self) -> bool {
        self.writable.load(Acquire)
    }

    #[inline]
    pub(crate) fn check_writable(&self) -> Result {
        self.is_writable().then_some(()).ok_or(Error::ReadOnly)
    }

    /// The time, as an extent's stamp.
    #[inline]
    pub(crate) fn stamp(&self) -> u32 {
        stamp_of(self.host.now())
    }

    /// Frees blocks to which nothing durable refers.
    #[inline]
    pub(crate) fn release(&self, run: Run) {
        if !self.space.release(run) {
            self.host.report(format_args!(
                "blocks at {:?}: {}",
                run.addr,
                Damage::SharedBlock
            ));
            self.findings.distrust_free_space();
        }
    }

    /// What to pass to [`Volume::flush`] for writes that begin now.
    pub(crate) fn flush_cursor(&self) -> u32 {
        self.flush_failures.load(SeqCst)
    }

    /// Makes durable the writes to `devices` that began after `cursor` was taken and have ended.
    ///
    /// It tracks its caller so that the simulator can drop each caller's flush in turn.
    #[track_caller]
    pub(crate) fn flush(&self, devices: DeviceSet, cursor: u32) -> Result {
        for device in devices.iter() {
            if let Err(error) = self.disks.flush(device) {
                self.flush_failures.fetch_add(1, SeqCst);
                self.host.report(format_args!(
                    "disk {}: cannot flush: {error}",
                    device.index()
                ));
            }
        }
        (self.flush_failures.load(Relaxed) == cursor)
            .then_some(())
            .ok_or(Error::Io)
    }
}

/// A time, as an extent's stamp.
#[inline]
pub(crate) fn stamp_of(time: crate::format::Time) -> u32 {
    (time / SECOND).clamp(0, u32::MAX.into()) as u32
}
