// SPDX-License-Identifier: GPL-2.0

//! The temperature lists: which files are write-cold on each tier, and which are read-hot.
//!
//! A file joins a list once, with the time of joining, and is not moved as it is used. The mover
//! that takes it off works out its true temperature, and puts it back if that has changed. So a
//! write costs one test of a bit. While no tier is near its threshold the write-cold lists are not
//! kept at all; a sweep of the inode table fills them when they are first needed.

use crate::{
    atomic::{AtomicBool, AtomicU64, Padded, Relaxed, SeqCst},
    collections::{wrap, OrderedMap},
    format::{mix, Ino, Tier, MAX_TIERS},
    fs::Inode,
    seam::{Lock, LockClass, Platform, Runtime, Vector},
    Result,
};

/// One list. Each is sorted by a key, lowest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct List(u8);

impl List {
    /// Inodes whose logs need pages even when tidy, by mtime.
    pub(super) const LOGS: Self = Self(MAX_TIERS as u8);
    /// Read-dominated files, by the complement of their read time.
    pub(super) const HOT_IN_PM: Self = Self(MAX_TIERS as u8 + 1);
    pub(super) const HOT_ON_DISK: Self = Self(MAX_TIERS as u8 + 2);
    /// Inodes whose logs have outgrown the inode, by when.
    pub(super) const UNTIDY: Self = Self(MAX_TIERS as u8 + 3);
    /// Files whose cached writes are due to be settled, by since when.
    pub(super) const UNSYNCED: Self = Self(MAX_TIERS as u8 + 4);

    /// Files that are, or once were, pinned to PM. All have the key 0.
    pub(super) const PINNED: Self = Self(MAX_TIERS as u8 + 5);

    /// Files with data on `tier`, by average modification time.
    pub(super) const fn cold(tier: Tier) -> Self {
        Self(tier)
    }

    /// Tells an inode that it has been taken off the list.
    pub(super) fn note_left<P: Platform>(self, inode: &Inode<P>) {
        inode.notes().listed.fetch_and(!self.bit(), SeqCst);
    }

    const fn bit(self) -> u16 {
        1 << self.0
    }
}

/// One CPU's share of every list.
struct Shard<R: Runtime> {
    ordered: OrderedMap<R, (List, u32, Ino), ()>,
    keys: OrderedMap<R, (Ino, List), u32>,
}

impl<R: Runtime> Shard<R> {
    fn first(&self, list: List) -> Option<(u32, Ino)> {
        let &((found, key, ino), ()) = self.ordered.iter_from((list, 0, 0)).next()?;
        (found == list).then_some((key, ino))
    }

    fn remove(&mut self, list: List, ino: Ino) -> bool {
        let key = self.keys.remove((ino, list));
        key.is_some_and(|key| self.ordered.remove((list, key, ino)).is_some())
    }
}

pub(super) struct Temperature<R: Runtime> {
    shards: R::Vec<Padded<R::Mutex<Shard<R>>>>,
    /// Whether the write-cold lists are kept.
    tracking: AtomicBool,
    /// Whether any list has ever held anything.
    used: AtomicBool,
    /// The word of the inode map that the sweep visits next.
    sweep: AtomicU64,
}

impl<R: Runtime> Temperature<R> {
    pub(super) fn new() -> Result<Self> {
        let shard = |_| {
            let shard = Shard {
                ordered: OrderedMap::default(),
                keys: OrderedMap::default(),
            };
            Padded(Lock::new(shard, LockClass::Innermost))
        };
        Ok(Self {
            shards: Vector::try_from_fn(R::cpus(), shard)?,
            tracking: AtomicBool::new(false),
            used: AtomicBool::new(false),
            sweep: AtomicU64::new(0),
        })
    }

    fn shard(&self, ino: Ino) -> &R::Mutex<Shard<R>> {
        &self.shards[wrap(mix(ino) as usize, self.shards.len())]
    }

    /// Starts to keep the write-cold lists.
    pub(super) fn start_tracking(&self) {
        self.tracking.store(true, SeqCst);
    }

    #[inline]
    pub(super) fn is_tracking(&self) -> bool {
        self.tracking.load(Relaxed)
    }

    /// Has the sweep start over, because more lists are needed than were kept.
    pub(super) fn sweep_again(&self) {
        self.sweep.store(0, Relaxed);
    }

    /// The word of the inode map that the sweep visits next, unless it has done all `words`.
    pub(super) fn advance_sweep(&self, words: u64) -> Option<u64> {
        let advance = |word: u64| (word < words).then_some(word + 1);
        self.sweep.fetch_update(Relaxed, Relaxed, advance).ok()
    }

    /// Puts an inode on a list, or moves it there.
    pub(super) fn enlist(&self, list: List, key: u32, ino: Ino) {
        if !self.used.load(Relaxed) {
            self.used.store(true, Relaxed);
        }
        let mut shard = self.shard(ino).lock();
        if let Some(old) = shard.keys.insert((ino, list), key) {
            shard.ordered.remove((list, old, ino));
        }
        shard.ordered.insert((list, key, ino), ());
    }

    /// Puts an inode on a list, unless it is known to be there.
    #[inline]
    pub(super) fn enlist_once<P: Platform>(&self, inode: &Inode<P>, list: List, key: u32) {
        if inode.notes().listed.load(Relaxed) & list.bit() == 0 {
            inode.notes().listed.fetch_or(list.bit(), Relaxed);
            self.enlist(list, key, inode.ino());
        }
    }

    /// The lowest key on a list, and its inode.
    pub(super) fn first(&self, list: List) -> Option<(u32, Ino)> {
        self.shards
            .iter()
            .filter_map(|shard| shard.lock().first(list))
            .min()
    }

    /// The first inode from `from` on that [`List::PINNED`] holds.
    pub(super) fn next_pinned(&self, from: Ino) -> Option<Ino> {
        let next = |shard: &Shard<R>| {
            let &((list, _, ino), ()) = shard.ordered.iter_from((List::PINNED, 0, from)).next()?;
            (list == List::PINNED).then_some(ino)
        };
        self.shards.iter().filter_map(|it| next(&it.lock())).min()
    }

    /// Takes the first inode off a list. The caller tells it, with [`List::note_left`].
    pub(super) fn pop(&self, list: List) -> Option<(u32, Ino)> {
        loop {
            let (key, ino) = self.first(list)?;
            if self.shard(ino).lock().remove(list, ino) {
                return Some((key, ino));
            }
        }
    }

    /// Takes an inode off a list, for a caller that will put it back.
    pub(super) fn withdraw(&self, list: List, ino: Ino) {
        self.shard(ino).lock().remove(list, ino);
    }

    /// Takes a deleted inode off every list.
    pub(super) fn forget(&self, ino: Ino) {
        if !self.used.load(Relaxed) {
            return;
        }
        let mut shard = self.shard(ino).lock();
        loop {
            let next = shard
                .keys
                .iter_from((ino, List(0)))
                .next()
                .map(|entry| entry.0);
            match next {
                Some((found, list)) if found == ino => shard.remove(list, ino),
                _ => return,
            };
        }
    }
}
