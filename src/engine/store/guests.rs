// SPDX-License-Identifier: GPL-2.0

//! The inodes that lie away from their homes, so that sparse inode pages can be freed.
//!
//! A guest keeps its number, and its state word says which that is. This index of them lives in
//! memory: a scan builds it, and a clean unmount saves it.

use crate::{
    atomic::{Acquire, AtomicU64, Padded, Release},
    collections::{wrap, OrderedMap},
    format::{Ino, InodePlace},
    seam::{Lock, LockClass, Runtime, Vector},
    Damage, Result,
};

type Shard<R> = Padded<<R as Runtime>::Mutex<OrderedMap<R, Ino, InodePlace>>>;

/// Leads from the number of each guest to its place.
pub struct Guests<R: Runtime> {
    shards: R::Vec<Shard<R>>,
    /// While it is 0, as on most volumes, nothing here takes a lock.
    count: AtomicU64,
    /// Held for every change. A lookup needs only its shard.
    changing: R::Mutex<()>,
}

impl<R: Runtime> Guests<R> {
    pub(super) fn new() -> Result<Self> {
        let shard = |_| Padded(Lock::new(OrderedMap::default(), LockClass::Innermost));
        Ok(Self {
            shards: Vector::try_from_fn(R::cpus(), shard)?,
            count: AtomicU64::new(0),
            changing: Lock::new((), LockClass::Guests),
        })
    }

    fn shard(&self, ino: Ino) -> &Shard<R> {
        &self.shards[wrap(InodePlace::of(ino).page as usize, self.shards.len())]
    }

    /// Where inode `ino` lies, if it is a guest.
    #[inline]
    pub(super) fn find(&self, ino: Ino) -> Option<InodePlace> {
        if self.count.load(Acquire) == 0 {
            return None;
        }
        self.shard(ino).lock().get(ino).copied()
    }

    fn set(&self, ino: Ino, place: Option<InodePlace>) {
        let mut shard = self.shard(ino).lock();
        match place.filter(|place| place.ino() != ino) {
            Some(place) if shard.insert(ino, place).is_none() => self.count.fetch_add(1, Release),
            None if shard.remove(ino).is_some() => self.count.fetch_sub(1, Release),
            _ => 0,
        };
    }

    /// Notes a guest that recovery found. Fails if another has its number.
    pub fn add(&self, ino: Ino, place: InodePlace) -> bool {
        let _changing = self.changing.lock();
        let is_new = self.find(ino).is_none();
        if is_new {
            self.set(ino, Some(place));
        }
        is_new
    }

    /// Forgets all that recovery found.
    pub fn clear(&self) {
        let _changing = self.changing.lock();
        for shard in self.shards.iter() {
            *shard.lock() = OrderedMap::default();
        }
        self.count.store(0, Release);
    }

    /// Gives a number to a new inode in `place`.
    #[inline]
    pub(super) fn number_for(&self, place: InodePlace) -> Result<Ino> {
        match self.find(place.ino()) {
            None => Ok(place.ino()),
            Some(_) => self.borrow_number(place),
        }
    }

    /// The place's own number went away with a guest, so it takes that of the place where the guest
    /// is, or if that too has gone, and so on. No two guests share a place, so that ends.
    #[cold]
    fn borrow_number(&self, place: InodePlace) -> Result<Ino> {
        let _changing = self.changing.lock();
        let mut ino = place.ino();
        for _ in 0..=self.count.load(Acquire) {
            let Some(next) = self.find(ino) else {
                self.set(ino, Some(place));
                return Ok(ino);
            };
            ino = next.ino();
        }
        Err(Damage::SavedSpace.into())
    }

    /// Notes that `commit` moves an inode to `place`.
    pub(super) fn relocate(&self, ino: Ino, place: InodePlace, commit: impl FnOnce()) {
        let _changing = self.changing.lock();
        commit();
        self.set(ino, Some(place));
    }

    /// Forgets a deleted inode, and returns where it lay.
    #[inline]
    pub(super) fn remove(&self, ino: Ino) -> InodePlace {
        let Some(place) = self.find(ino) else {
            return InodePlace::of(ino);
        };
        let _changing = self.changing.lock();
        self.set(ino, None);
        place
    }

    /// The first guest whose number is at least `from`. One that has just left its home counts.
    pub(super) fn next(&self, from: Ino) -> Option<Ino> {
        let _changing = self.changing.lock();
        let first_in = |shard: &Shard<R>| shard.lock().iter_from(from).next().map(|it| it.0);
        self.shards.iter().filter_map(first_in).min()
    }

    /// Visits each, in no order.
    pub fn for_each(&self, mut visit: impl FnMut(Ino, InodePlace) -> Result) -> Result {
        for shard in self.shards.iter() {
            for &(ino, place) in shard.lock().iter() {
                visit(ino, place)?;
            }
        }
        Ok(())
    }
}
