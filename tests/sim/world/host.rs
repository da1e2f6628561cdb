// SPDX-License-Identifier: GPL-2.0

//! The inode cache, the clock and the log. Movers run on the thread that waits for them.

use super::{lock, Inode, Platform, Volume};
use std::{
    collections::BTreeMap,
    fmt,
    sync::{
        atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::Relaxed},
        Arc, Mutex,
    },
    time::Duration,
};
use tpfs_engine::{
    format::{mix, Ino, Time, SECOND},
    seam::{self, Event, Payer},
    InodeCache, Result,
};

pub struct Host {
    inodes: Mutex<BTreeMap<Ino, Arc<Inode>>>,
    clock: AtomicI64,
    random: AtomicU64,
    reports: Mutex<Vec<String>>,
    pub memory_is_plentiful: AtomicBool,
    pub is_privileged: AtomicBool,
    /// The payer of whoever writes.
    pub payer: AtomicU64,
    /// The one on whose behalf a mover is working.
    pub charged: AtomicU64,
    /// How many nanoseconds the movers have rested.
    pub rested: AtomicU64,
}

impl Host {
    pub fn new(seed: u64) -> Self {
        Self {
            inodes: Mutex::default(),
            clock: AtomicI64::new(1_700_000_000 * SECOND),
            random: AtomicU64::new(mix(seed)),
            reports: Mutex::default(),
            memory_is_plentiful: AtomicBool::new(true),
            is_privileged: AtomicBool::new(true),
            payer: AtomicU64::new(0),
            charged: AtomicU64::new(0),
            rested: AtomicU64::new(0),
        }
    }

    /// Moves the clock on, and returns the new time.
    pub fn advance(&self, by: Time) -> Time {
        self.clock.fetch_add(by, Relaxed) + by
    }

    /// What the engine has reported since the last call.
    pub fn take_reports(&self) -> Vec<String> {
        std::mem::take(&mut lock(&self.reports))
    }

    /// Takes in an inode that has just been published.
    pub fn adopt(&self, inode: Inode) -> Arc<Inode> {
        let inode = Arc::new(inode);
        let twin = lock(&self.inodes).insert(inode.ino(), inode.clone());
        assert!(twin.is_none(), "inode {} was handed out twice", inode.ino());
        inode
    }

    pub fn cached(&self) -> Vec<Arc<Inode>> {
        lock(&self.inodes).values().cloned().collect()
    }

    /// Evicts the `chosen` among the inodes that nobody holds.
    pub fn evict(&self, volume: &Volume, chosen: impl Fn(&Inode) -> bool) {
        lock(&self.inodes).retain(|_, inode| {
            let goes = Arc::strong_count(inode) == 1 && chosen(inode);
            if goes {
                inode.cache().mappings().clear();
                volume.evict(inode);
            }
            !goes
        });
    }
}

impl InodeCache<Platform> for Host {
    type InodeRef<'a> = Arc<Inode>;

    fn inode(&self, ino: Ino, load: impl FnOnce() -> Result<Inode>) -> Result<Arc<Inode>> {
        let mut inodes = lock(&self.inodes);
        if let Some(inode) = inodes.get(&ino) {
            return Ok(inode.clone());
        }
        let inode = Arc::new(load()?);
        inodes.insert(ino, inode.clone());
        Ok(inode)
    }
}

impl seam::Host for Host {
    fn now(&self) -> Time {
        self.clock.load(Relaxed)
    }

    fn rest(&self, time: Duration) {
        self.rested.fetch_add(time.as_nanos() as u64, Relaxed);
        self.advance(time.as_nanos() as Time);
    }

    fn payer(&self) -> Payer {
        Payer(self.payer.load(Relaxed))
    }

    fn on_behalf_of<T>(&self, payer: Payer, work: impl FnOnce() -> T) -> T {
        let before = self.charged.swap(payer.0, Relaxed);
        let outcome = work();
        self.charged.store(before, Relaxed);
        outcome
    }

    fn random(&self) -> u64 {
        mix(self.random.fetch_add(1, Relaxed))
    }

    fn memory_is_plentiful(&self) -> bool {
        self.memory_is_plentiful.load(Relaxed)
    }

    fn is_privileged(&self) -> bool {
        self.is_privileged.load(Relaxed)
    }

    fn in_parallel(&self, count: usize, work: &(impl Fn(usize) + Sync)) {
        (0..count).for_each(work);
    }

    fn wake_movers(&self) {}

    fn wait_for_movers(&self, _: Duration, step: impl FnOnce() -> bool) -> Result<bool> {
        Ok(step())
    }

    fn report(&self, message: fmt::Arguments<'_>) {
        lock(&self.reports).push(message.to_string());
    }

    fn trace(&self, _: Event) {}
}
