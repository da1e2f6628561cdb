// SPDX-License-Identifier: GPL-2.0

//! The inode table: which PM blocks hold inodes, and which of those inodes are free.

use super::{Guests, Io, Priority, Request, Store};
use crate::{
    atomic::{AtomicU64, Padded, Relaxed},
    collections::OrderedMap,
    format::{
        seal, Ino, InodePlace, InodeState, Layout, Run, Tenant, WordStore, BLOCKS_PER_MAP_WORD,
        INCOMPAT_GUEST_INODES, INODES_PER_PAGE,
    },
    seam::{Fence, Lock, LockClass, Platform, Runtime, Vector},
    Damage, Error, Result,
};
use core::ops::Range;

const ALL_FREE: u64 = (1 << INODES_PER_PAGE) - 1;

/// Leads from each page that has free inodes to a bit for each of them.
type FreePages<R> = OrderedMap<R, u64, u64>;

struct Pool<R: Runtime> {
    pages: R::Mutex<FreePages<R>>,
    /// Allocations less frees. Only the sum over all pools means anything.
    count: AtomicU64,
}

/// A page belongs to the pool with the index of the block pool that it came from.
pub(super) struct InodePools<R: Runtime> {
    pools: R::Vec<Padded<Pool<R>>>,
    /// Serialises changes to the inode map, whose words span pools.
    map: R::Mutex<()>,
    guests: Guests<R>,
}

impl<R: Runtime> InodePools<R> {
    pub(super) fn new() -> Result<Self> {
        let pool = |_| {
            let pages = Lock::new(FreePages::default(), LockClass::InodePool);
            Padded(Pool {
                pages,
                count: AtomicU64::new(0),
            })
        };
        Ok(Self {
            pools: Vector::try_from_fn(R::cpus(), pool)?,
            map: Lock::new((), LockClass::Innermost),
            guests: Guests::new()?,
        })
    }

    /// Forgets which inodes recovery found free.
    pub(super) fn reset(&self) {
        for pool in self.pools.iter() {
            *pool.pages.lock() = FreePages::default();
            pool.count.store(0, Relaxed);
        }
    }

    /// Visits each page that has free inodes, with a bit for each.
    pub(super) fn for_each_free(&self, mut visit: impl FnMut(u64, u64) -> Result) -> Result {
        self.pools.iter().try_for_each(|pool| {
            pool.pages
                .lock()
                .iter()
                .try_for_each(|&(page, mask)| visit(page, mask))
        })
    }

    fn take(&self, pool: usize, io: &Io<R>) -> Option<InodePlace>
    where
        R: Platform,
    {
        let pool = &self.pools[pool];
        let mut pages = pool.pages.lock();
        let is_good = |&&(page, _): &&(u64, u64)| !io.is_bad(Run::pm_block(page));
        let &(page, mask) = pages.iter().find(is_good)?;
        match mask & (mask - 1) {
            0 => drop(pages.remove(page)),
            rest => pages.replace(page, page, rest),
        }
        pool.count.fetch_add(1, Relaxed);
        let index = mask.trailing_zeros().into();
        Some(InodePlace { page, index })
    }
}

/// A store's inode table.
pub struct InodeTable<'a, P: Platform> {
    store: &'a Store<P>,
    free: &'a InodePools<P>,
}

impl<P: Platform> Store<P> {
    /// Its inode table.
    #[inline]
    pub fn inodes(&self) -> InodeTable<'_, P> {
        InodeTable {
            store: self,
            free: &self.inode_pools,
        }
    }
}

impl<P: Platform> InodeTable<'_, P> {
    fn pool_of(&self, page: u64) -> &Pool<P> {
        &self.free.pools[self.store.space.pm_pool_of(page)]
    }

    /// The inodes that lie away from their homes.
    pub fn guests(&self) -> &Guests<P> {
        &self.free.guests
    }

    /// Where inode `ino` lies. That changes only while nobody can append to its log.
    #[inline]
    pub fn place(&self, ino: Ino) -> InodePlace {
        self.guests().find(ino).unwrap_or(InodePlace::of(ino))
    }

    /// The store that gives inode `ino` this state.
    #[inline]
    pub fn state_store(&self, ino: Ino, life: InodeState) -> WordStore {
        Tenant { ino, life }.store_in(self.place(ino))
    }

    /// Who lies in a place of an inode page. Only a damaged map lists one outside the data area.
    pub fn tenant(&self, place: InodePlace) -> Result<Tenant> {
        if !self.store.layout.data.contains(&place.page) {
            return Err(Damage::Address.into());
        }
        Tenant::decode(self.store.read_sealed(place.state())?, place)
    }

    /// How many inodes are in use.
    pub(crate) fn count(&self) -> u64 {
        let counts = self.free.pools.iter().map(|pool| pool.count.load(Relaxed));
        counts.fold(0, u64::wrapping_add)
    }

    /// Counts inodes that recovery found.
    pub(crate) fn add_to_count(&self, inodes: u64) {
        self.free.pools[0].count.fetch_add(inodes, Relaxed);
    }

    /// Allocates a free inode, preferring this CPU's PM.
    pub(crate) fn allocate(&self, priority: Priority) -> Result<Ino> {
        let place = self.allocate_place(priority)?;
        let ino = self.guests().number_for(place);
        ino.inspect_err(|_| self.release_place(place))
    }

    fn allocate_place(&self, priority: Priority) -> Result<InodePlace> {
        let local = self.store.space.local_pm_pool();
        let take = |pool| self.free.take(pool, &self.store.io);
        loop {
            if let Some(place) = take(local) {
                return Ok(place);
            }
            if let Some(page) = self.store.allocate_page_in(local) {
                self.add_page(page)?;
            } else if let Some(place) = (0..P::cpus()).find_map(take) {
                return Ok(place);
            } else {
                let page = self.store.allocate_pm(Request::PAGE, priority)?;
                self.add_page(page.addr.block())?;
            }
        }
    }

    fn add_page(&self, page: u64) -> Result {
        for place in InodePlace::all_in(page) {
            let WordStore { offset, word } = Tenant::none(place).store_in(place);
            self.store.io.write_word(offset, word);
        }
        self.store.io.fence(Fence::InodePage);
        let mut pages = self.pool_of(page).pages.lock();
        self.set_in_map(page, true)
            .inspect_err(|_| self.store.release(Run::pm_block(page)))?;
        pages.insert(page, ALL_FREE);
        Ok(())
    }

    /// Frees an inode whose state is durably [`InodeState::Free`], and its page if that was the
    /// last one there.
    pub(crate) fn release(&self, ino: Ino) {
        self.release_place(self.guests().remove(ino));
    }

    pub(crate) fn release_place(&self, InodePlace { page, index }: InodePlace) {
        let pool = self.pool_of(page);
        let mut pages = pool.pages.lock();
        pool.count.fetch_sub(1, Relaxed);
        let mask = pages.get(page).unwrap_or(&0) | (1 << index);
        if mask == ALL_FREE && self.set_in_map(page, false).is_ok() {
            pages.remove(page);
            self.store.release(Run::pm_block(page));
        } else {
            pages.insert(page, mask);
        }
    }

    /// Gives an older volume [`INCOMPAT_GUEST_INODES`].
    pub(crate) fn allow_guests(&self) -> Result {
        self.store.add_feature(INCOMPAT_GUEST_INODES)
    }

    /// How many pages have free places.
    pub(crate) fn unfilled_pages(&self) -> u64 {
        let pools = self.free.pools.iter();
        pools.map(|pool| pool.pages.lock().len() as u64).sum()
    }

    /// The last page before `end` that has free places, and how many.
    pub(crate) fn unfilled_page_before(&self, end: u64) -> Option<(u64, u64)> {
        let last = end.checked_sub(1)?;
        let pools = self.free.pools.iter();
        let found = pools.filter_map(|pool| pool.pages.lock().neighbours(last).0.copied());
        let (page, mask) = found.max()?;
        Some((page, mask.count_ones().into()))
    }

    /// Takes a free place in a page before `end`, for an inode to move to.
    pub(crate) fn take_place_before(&self, end: u64) -> Option<InodePlace> {
        let place = (0..P::cpus()).find_map(|pool| self.free.take(pool, &self.store.io))?;
        if place.page >= end {
            self.release_place(place);
            return None;
        }
        Some(place)
    }

    /// Commits the move of a live inode to `to`, which is written but for its state, and frees its
    /// old place.
    pub(crate) fn commit_move(&self, ino: Ino, to: InodePlace) {
        let (from, life) = (self.place(ino), InodeState::Live);
        let stores = [
            Tenant { ino, life }.store_in(to),
            Tenant::none(from).store_in(from),
        ];
        self.guests()
            .relocate(ino, to, || self.store.commit(&stores));
        self.release_place(from);
    }

    /// Notes free inodes that recovery found.
    pub fn add_free(&self, page: u64, mask: u64) -> Result {
        if mask & !ALL_FREE != 0 || !self.store.layout.data.contains(&page) {
            return Err(Damage::SavedSpace.into());
        }
        if mask != 0 {
            self.pool_of(page).pages.lock().insert(page, mask);
        }
        Ok(())
    }

    /// Frees the pages in which a crash left no inode in use.
    pub(crate) fn release_empty_pages(&self) -> Result {
        for pool in self.free.pools.iter() {
            let mut pages = pool.pages.lock();
            let mut from = 0;
            loop {
                let empty = pages.iter_from(from).find(|&&(_, mask)| mask == ALL_FREE);
                let Some(&(page, _)) = empty else { break };
                self.set_in_map(page, false)?;
                pages.remove(page);
                self.store.release(Run::pm_block(page));
                from = page;
            }
        }
        Ok(())
    }

    fn set_in_map(&self, page: u64, holds_inodes: bool) -> Result {
        let offset = Layout::map_word_offset(page / BLOCKS_PER_MAP_WORD);
        let bit = 1 << (page % BLOCKS_PER_MAP_WORD);
        let _alone = self.free.map.lock();
        let others = self.store.read_sealed(offset)? & !bit;
        self.store.io.write_word(
            offset,
            seal(offset, if holds_inodes { others | bit } else { others }),
        );
        self.store.io.fence(Fence::InodeMap);
        Ok(())
    }

    /// The inode pages that word `index` of the inode map lists.
    pub(crate) fn pages(&self, index: u64) -> Result<impl Iterator<Item = u64>> {
        let bits = self.store.read_sealed(Layout::map_word_offset(index))?;
        let listed = (0..BLOCKS_PER_MAP_WORD).filter(move |bit| bits & (1 << bit) != 0);
        Ok(listed.map(move |bit| index * BLOCKS_PER_MAP_WORD + bit))
    }

    /// The state of any inode number. One that lies in no inode page is free.
    pub fn state(&self, ino: Ino) -> Result<InodeState> {
        self.state_in(self.place(ino), ino)
    }

    /// The state of inode `ino`, if it lies in `place`, which may be anywhere.
    pub fn state_in(&self, place: InodePlace, ino: Ino) -> Result<InodeState> {
        let InodePlace { page, index } = place;
        if index >= INODES_PER_PAGE || !self.store.layout.data.contains(&page) {
            return Ok(InodeState::Free);
        }
        // The lock keeps the page from becoming file data between the two reads.
        let _pages = self.pool_of(page).pages.lock();
        let offset = Layout::map_word_offset(page / BLOCKS_PER_MAP_WORD);
        let listed = match self.store.read_sealed(offset) {
            // One bad block of the map would hide thousands of inodes. Each vouches for itself.
            Err(Error::Io) => u64::MAX,
            listed => listed?,
        };
        if listed & (1 << (page % BLOCKS_PER_MAP_WORD)) == 0 {
            return Ok(InodeState::Free);
        }
        match self.tenant(place)? {
            tenant if tenant.ino == ino => Ok(tenant.life),
            _ => Ok(InodeState::Free),
        }
    }

    /// A damaged inode counts as in use, so that whoever loads it hears of the damage.
    pub(crate) fn is_in_use(&self, ino: Ino) -> bool {
        self.state(ino) != Ok(InodeState::Free)
    }

    /// The first inode in use whose number is at least `from`.
    pub(crate) fn next_in_use(&self, from: Ino) -> Result<Option<Ino>> {
        let end = self.guests().next(from).unwrap_or(Ino::MAX);
        let at_home = self.first_at_home(from..end)?;
        // Asked again, for an inode that left its home during the search.
        Ok(at_home.into_iter().chain(self.guests().next(from)).min())
    }

    fn first_at_home(&self, numbers: Range<Ino>) -> Result<Option<Ino>> {
        let word_of = |ino| InodePlace::of(ino).page / BLOCKS_PER_MAP_WORD;
        let end = self.store.layout.map_words().min(word_of(numbers.end) + 1);
        for word in word_of(numbers.start)..end {
            let places = self.pages(word)?.flat_map(InodePlace::all_in);
            let mut candidates = places
                .map(InodePlace::ino)
                .filter(|it| numbers.contains(it));
            if let Some(ino) = candidates.find(|&ino| self.is_in_use(ino)) {
                return Ok(Some(ino));
            }
            P::relax();
        }
        Ok(None)
    }
}
