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
    file::{Entry, File, ALL_BLOCKS},
    format::{mix, Extent, Ino, InodePlace, State, Tier, INODES_PER_PAGE, MAX_TIERS},
    seam::{Cache, Host, Lock, LockClass, Platform, Runtime, Vector},
    volume::stamp_of,
    Inode, Result, Volume,
};

/// Data that was written over counts as so much younger. Whole seconds cannot tell it from data
/// that streams past, and a fast writer goes through a small PM in less than one.
const REWRITE_BONUS_SECONDS: u32 = 2;

/// One list. Each is sorted by a key, lowest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct List(u8);

impl List {
    /// Inodes whose logs need pages even when tidy, by mtime.
    pub(crate) const LOGS: Self = Self(MAX_TIERS as u8);
    /// Read-dominated files, by the complement of their read time.
    pub(crate) const HOT_IN_PM: Self = Self(MAX_TIERS as u8 + 1);
    pub(crate) const HOT_ON_DISK: Self = Self(MAX_TIERS as u8 + 2);
    /// Inodes whose logs have outgrown the inode, by when.
    pub(crate) const UNTIDY: Self = Self(MAX_TIERS as u8 + 3);
    /// Files whose cached writes have PM set aside, by since when.
    pub(crate) const UNSYNCED: Self = Self(MAX_TIERS as u8 + 4);

    /// Files with data on `tier`, by average modification time.
    pub(crate) const fn cold(tier: Tier) -> Self {
        Self(tier)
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

pub(crate) struct Temperature<R: Runtime> {
    shards: R::Vec<Padded<R::Mutex<Shard<R>>>>,
    /// Whether the write-cold lists are kept.
    tracking: AtomicBool,
    /// Whether any list has ever held anything.
    used: AtomicBool,
    /// The word of the inode map that the sweep visits next.
    sweep: AtomicU64,
}

impl<R: Runtime> Temperature<R> {
    pub(crate) fn new() -> Result<Self> {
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
    pub(crate) fn start_tracking(&self) {
        self.tracking.store(true, SeqCst);
    }

    #[inline]
    pub(crate) fn is_tracking(&self) -> bool {
        self.tracking.load(Relaxed)
    }

    /// Has the sweep start over, because more lists are needed than were kept.
    pub(crate) fn sweep_again(&self) {
        self.sweep.store(0, Relaxed);
    }

    /// Puts an inode on a list, or moves it there.
    pub(crate) fn enlist(&self, list: List, key: u32, ino: Ino) {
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
    pub(crate) fn enlist_once<P: Platform>(&self, inode: &Inode<P>, list: List, key: u32) {
        if inode.listed.load(Relaxed) & list.bit() == 0 {
            inode.listed.fetch_or(list.bit(), Relaxed);
            self.enlist(list, key, inode.ino());
        }
    }

    /// The lowest key on a list, and its inode.
    pub(crate) fn first(&self, list: List) -> Option<(u32, Ino)> {
        self.shards
            .iter()
            .filter_map(|shard| shard.lock().first(list))
            .min()
    }

    fn pop(&self, list: List) -> Option<(u32, Ino)> {
        loop {
            let (key, ino) = self.first(list)?;
            if self.shard(ino).lock().remove(list, ino) {
                return Some((key, ino));
            }
        }
    }

    /// Takes an inode off a list, for a caller that will put it back.
    pub(crate) fn withdraw(&self, list: List, ino: Ino) {
        self.shard(ino).lock().remove(list, ino);
    }

    /// Takes a deleted inode off every list.
    pub(crate) fn forget(&self, ino: Ino) {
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

/// The temperature of some of a file's blocks.
#[derive(Clone, Copy)]
pub(crate) struct Survey {
    pub(crate) blocks: u64,
    pub(crate) average: u32,
    pub(crate) newest: u32,
}

impl Survey {
    /// Sums up the extents to which `stamp` gives a time, if there are any.
    pub(crate) fn of<P: Platform>(
        file: &File<P>,
        stamp: impl Fn(&Entry) -> Option<u32>,
    ) -> Option<Self> {
        let (mut blocks, mut base, mut weighted, mut newest) = (0, None, 0i64, 0);
        for entry in file.homes(ALL_BLOCKS) {
            let Some(stamp) = stamp(&entry) else { continue };
            // Differences from the first keep the sum small.
            let difference = i64::from(stamp) - i64::from(*base.get_or_insert(stamp));
            weighted = weighted.saturating_add(difference * entry.extent.len as i64);
            blocks += entry.extent.len;
            newest = newest.max(stamp);
        }
        let average = i64::from(base?) + weighted.checked_div_euclid(blocks as i64)?;
        Some(Self {
            blocks,
            average: average as u32,
            newest,
        })
    }
}

impl<P: Platform> Volume<P> {
    /// Gives the time at which an extent of `inode` was last written, if it is on `tier`.
    pub(crate) fn write_stamp_on<'a>(
        &'a self,
        inode: &Inode<P>,
        tier: Tier,
    ) -> impl Fn(&Entry) -> Option<u32> + Copy + 'a {
        // A store through a mapping leaves no trace but its fault, which counts as a read.
        let mapped = inode.cache().is_mapped();
        move |entry| {
            let bonus = u32::from(entry.rewritten) * REWRITE_BONUS_SECONDS;
            let written = entry.extent.stamp.saturating_add(bonus);
            let stamp = written.max(if mapped { entry.read_stamp } else { 0 });
            (self.space.tier(entry.extent.addr.device()) == tier).then_some(stamp)
        }
    }

    /// Whether data on `tier` may have to be demoted. The slowest tier needs no list.
    #[inline]
    fn has_cold_list(&self, tier: Tier) -> bool {
        self.space
            .disks()
            .iter()
            .any(|device| self.space.tier(device) > tier)
    }

    /// Lists a file on the tiers of extents that it has just gained.
    #[inline]
    pub(crate) fn list_extents(&self, inode: &Inode<P>, extents: &[Extent]) {
        if !self.temperature.is_tracking() {
            return;
        }
        for extent in extents
            .iter()
            .filter(|it| matches!(it.state, State::Written | State::Unwritten))
        {
            let tier = self.space.tier(extent.addr.device());
            if self.has_cold_list(tier) {
                self.temperature
                    .enlist_once(inode, List::cold(tier), extent.stamp);
            }
        }
    }

    /// Lists an inode whose log has gained its first page, so that it is tidied once cold.
    ///
    /// A new inode waits until it is published. A mover could not load it before, and might wait
    /// for its maker while that waits for the movers.
    pub(crate) fn list_log(&self, ino: Ino) {
        if self.temperature.is_tracking() && self.is_in_use(ino) {
            self.temperature.enlist(List::UNTIDY, self.stamp(), ino);
        }
    }

    /// Lists a file that has just had PM set aside, if so much is that the movers may need it back.
    pub(crate) fn list_unsynced(&self, inode: &Inode<P>) {
        if self.space.promised() > self.pm_free_at(95) {
            self.temperature
                .enlist_once(inode, List::UNSYNCED, self.stamp());
        }
    }

    /// Lists a file by its true temperature on every tier where it has data.
    pub(crate) fn list_all_tiers(&self, inode: &Inode<P>) {
        let Some(file) = inode.file().ok().filter(|_| self.temperature.is_tracking()) else {
            return;
        };
        for tier in (0..MAX_TIERS as Tier).filter(|&it| self.has_tier(it) && self.has_cold_list(it))
        {
            if let Some(survey) = Survey::of(file, self.write_stamp_on(inode, tier)) {
                self.temperature
                    .enlist_once(inode, List::cold(tier), survey.average);
            }
        }
    }

    /// Takes the first inode off a list, with its key. One that cannot be loaded is dropped.
    pub(crate) fn pop_listed(
        &self,
        list: List,
    ) -> Option<(u32, <P::Host as Host<P>>::InodeRef<'_>)> {
        loop {
            let (key, ino) = self.temperature.pop(list)?;
            match self.host.inode(self, ino) {
                Ok(inode) => {
                    inode.listed.fetch_and(!list.bit(), SeqCst);
                    return Some((key, inode));
                }
                Err(crate::Error::NoMemory) => {
                    self.temperature.enlist(list, key, ino);
                    return None;
                }
                Err(_) => {}
            }
        }
    }

    /// Lists the inodes in the next part of the inode table. Says whether there was any left.
    pub(crate) fn sweep_step(&self) -> bool {
        let words = self.layout.map_words();
        let advance = |word: u64| (word < words).then_some(word + 1);
        let mut swept = false;
        while !swept && self.temperature.is_tracking() {
            let Ok(word) = self
                .temperature
                .sweep
                .fetch_update(Relaxed, Relaxed, advance)
            else {
                break;
            };
            for page in self.inode_pages(word).into_iter().flatten() {
                swept = true;
                let numbers = (0..INODES_PER_PAGE).map(|index| InodePlace { page, index }.ino());
                for ino in numbers.filter(|&ino| self.is_in_use(ino)) {
                    let Ok(inode) = self.host.inode(self, ino) else {
                        continue;
                    };
                    self.list_all_tiers(&inode);
                    if inode.log.pages() > 0 {
                        self.temperature
                            .enlist(List::UNTIDY, stamp_of(inode.state.mtime()), ino);
                    }
                }
            }
            P::relax();
        }
        swept
    }
}
