// SPDX-License-Identifier: GPL-2.0

//! The temperature lists: which files are write-cold on each tier, and which are read-hot.
//!
//! A file joins a list once, with the time of joining, and is not moved as it is used. The mover
//! that takes it off works out its true temperature, and puts it back if that has changed. So a
//! write costs one test of a bit. While no tier is near its threshold the write-cold lists are not
//! kept at all; a sweep of the inode table fills them when they are first needed.
//!
//! Each list is cut into a shard for each CPU. A mover takes from the shard with the lowest key, and
//! among equals from its own CPU's, so movers that drain a list seldom meet.

use crate::{
    atomic::{AtomicBool, AtomicU64, Padded, Relaxed, SeqCst},
    collections::{wrap, OrderedMap},
    format::{mix, Ino, InodePlace, Tier, MAX_TIERS},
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

    /// Files whose logs are part of the way through a renewal, by when they were last in use.
    pub(super) const RENEWING: Self = Self(MAX_TIERS as u8 + 6);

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

/// As many as `Notes::listed` has bits.
const LISTS: usize = u16::BITS as usize;

/// The first key of an empty list.
const NO_KEY: u64 = u64::MAX;

/// One CPU's share of every list.
struct Shard<R: Runtime> {
    members: R::Mutex<Members<R>>,
    /// The first key of each list, so that movers can choose a shard without locking any. Keys are
    /// seconds, so these seldom change.
    heads: [AtomicU64; LISTS],
}

struct Members<R: Runtime> {
    ordered: OrderedMap<R, (List, u32, Ino), ()>,
    keys: OrderedMap<R, (Ino, List), u32>,
}

impl<R: Runtime> Shard<R> {
    fn new() -> Self {
        let members = Members {
            ordered: OrderedMap::default(),
            keys: OrderedMap::default(),
        };
        Self {
            members: Lock::new(members, LockClass::Innermost),
            heads: core::array::from_fn(|_| AtomicU64::new(NO_KEY)),
        }
    }

    fn head(&self, list: List) -> u64 {
        self.heads[usize::from(list.0)].load(Relaxed)
    }

    /// Runs `change`, which concerns only `list`.
    fn change<T>(&self, list: List, change: impl FnOnce(&mut Members<R>) -> T) -> T {
        let mut members = self.members.lock();
        let outcome = change(&mut members);
        let head = members.first(list).map_or(NO_KEY, |(key, _)| key.into());
        if self.head(list) != head {
            self.heads[usize::from(list.0)].store(head, Relaxed);
        }
        outcome
    }
}

impl<R: Runtime> Members<R> {
    fn first(&self, list: List) -> Option<(u32, Ino)> {
        let &((found, key, ino), ()) = self.ordered.iter_from((list, 0, 0)).next()?;
        (found == list).then_some((key, ino))
    }

    fn insert(&mut self, list: List, key: u32, ino: Ino) {
        if let Some(old) = self.keys.insert((ino, list), key) {
            self.ordered.remove((list, old, ino));
        }
        self.ordered.insert((list, key, ino), ());
    }

    fn remove(&mut self, list: List, ino: Ino) {
        if let Some(key) = self.keys.remove((ino, list)) {
            self.ordered.remove((list, key, ino));
        }
    }

    fn pop(&mut self, list: List) -> Option<(u32, Ino)> {
        self.first(list).inspect(|&(_, ino)| self.remove(list, ino))
    }

    /// One of the lists that hold `ino`.
    fn list_of(&self, ino: Ino) -> Option<List> {
        let &((found, list), _) = self.keys.iter_from((ino, List(0))).next()?;
        (found == ino).then_some(list)
    }
}

pub(super) struct Temperature<R: Runtime> {
    shards: R::Vec<Padded<Shard<R>>>,
    /// Whether the write-cold lists are kept.
    tracking: AtomicBool,
    /// Whether any list has ever held anything.
    used: AtomicBool,
    /// The word of the inode map that the sweep visits next.
    sweep: AtomicU64,
}

impl<R: Runtime> Temperature<R> {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            shards: Vector::try_from_fn(R::cpus(), |_| Padded(Shard::new()))?,
            tracking: AtomicBool::new(false),
            used: AtomicBool::new(false),
            sweep: AtomicU64::new(0),
        })
    }

    /// Files that were made together share a shard, and so leave together.
    fn shard(&self, ino: Ino) -> &Shard<R> {
        &self.shards[wrap(mix(InodePlace::of(ino).page) as usize, self.shards.len())]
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
        self.shard(ino).change(list, |it| it.insert(list, key, ino));
    }

    /// Puts an inode on a list, unless it is known to be there.
    #[inline]
    pub(super) fn enlist_once<P: Platform>(&self, inode: &Inode<P>, list: List, key: u32) {
        if inode.notes().listed.load(Relaxed) & list.bit() == 0 {
            inode.notes().listed.fetch_or(list.bit(), Relaxed);
            self.enlist(list, key, inode.ino());
        }
    }

    /// The lowest key on a list.
    pub(super) fn first_key(&self, list: List) -> Option<u32> {
        let heads = self.shards.iter().map(|shard| shard.head(list));
        heads.min()?.try_into().ok()
    }

    /// The first inode from `from` on that [`List::PINNED`] holds.
    pub(super) fn next_pinned(&self, from: Ino) -> Option<Ino> {
        let next = |members: &Members<R>| {
            let &((list, _, ino), ()) =
                members.ordered.iter_from((List::PINNED, 0, from)).next()?;
            (list == List::PINNED).then_some(ino)
        };
        let shards = self.shards.iter();
        shards.filter_map(|it| next(&it.members.lock())).min()
    }

    /// Takes an inode with the lowest key off a list. The caller tells it, with [`List::note_left`].
    pub(super) fn pop(&self, list: List) -> Option<(u32, Ino)> {
        let (earlier, from_ours) = self.shards.split_at(wrap(R::cpu(), self.shards.len()));
        loop {
            let shards = from_ours.iter().chain(earlier);
            let filled = shards.filter(|shard| shard.head(list) != NO_KEY);
            let shard = filled.min_by_key(|shard| shard.head(list))?;
            if let Some(first) = shard.change(list, |it| it.pop(list)) {
                return Some(first);
            }
        }
    }

    /// Takes an inode off a list, for a caller that will put it back.
    pub(super) fn withdraw(&self, list: List, ino: Ino) {
        self.shard(ino).change(list, |it| it.remove(list, ino));
    }

    /// Takes a deleted inode off every list.
    pub(super) fn forget(&self, ino: Ino) {
        if !self.used.load(Relaxed) {
            return;
        }
        let next_list = || self.shard(ino).members.lock().list_of(ino);
        while let Some(list) = next_list() {
            self.withdraw(list, ino);
        }
    }
}
