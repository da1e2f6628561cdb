// SPDX-License-Identifier: GPL-2.0

//! The inode table: which PM blocks hold inodes, and which of those inodes are free.

use super::{Fit, Priority, Request};
use crate::{
    atomic::{AtomicU64, Padded, Relaxed},
    collections::OrderedMap,
    format::{
        seal, Ino, InodePlace, InodeState, Layout, Run, BLOCKS_PER_MAP_WORD, INODES_PER_PAGE,
    },
    seam::{Fence, Lock, LockClass, Platform, Pm, Runtime, Vector},
    Damage, Result, Volume,
};

const ALL_FREE: u64 = (1 << INODES_PER_PAGE) - 1;

/// Leads from each page that has free inodes to a bit for each of them.
type FreePages<R> = OrderedMap<R, u64, u64>;

struct Pool<R: Runtime> {
    pages: R::Mutex<FreePages<R>>,
    /// Allocations less frees. Only the sum over all pools means anything.
    count: AtomicU64,
}

/// A page belongs to the pool with the index of the block pool that it came from.
pub(crate) struct InodePools<R: Runtime> {
    pools: R::Vec<Padded<Pool<R>>>,
    /// Serialises changes to the inode map, whose words span pools.
    map: R::Mutex<()>,
}

impl<R: Runtime> InodePools<R> {
    pub(crate) fn new() -> Result<Self> {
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
        })
    }

    /// How many inodes are in use.
    pub(crate) fn count(&self) -> u64 {
        self.pools
            .iter()
            .fold(0, |sum, pool| sum.wrapping_add(pool.count.load(Relaxed)))
    }

    /// Counts inodes that recovery found.
    pub(crate) fn add_to_count(&self, inodes: u64) {
        self.pools[0].count.fetch_add(inodes, Relaxed);
    }

    /// Forgets all that recovery found.
    pub(crate) fn reset(&self) {
        for pool in self.pools.iter() {
            *pool.pages.lock() = FreePages::default();
            pool.count.store(0, Relaxed);
        }
    }

    /// Visits each page that has free inodes, with a bit for each.
    pub(crate) fn for_each_free(&self, mut visit: impl FnMut(u64, u64) -> Result) -> Result {
        self.pools.iter().try_for_each(|pool| {
            pool.pages
                .lock()
                .iter()
                .try_for_each(|&(page, mask)| visit(page, mask))
        })
    }

    fn take(&self, pool: usize) -> Option<Ino> {
        let pool = &self.pools[pool];
        let mut pages = pool.pages.lock();
        let &(page, mask) = pages.first()?;
        match mask & (mask - 1) {
            0 => drop(pages.remove(page)),
            rest => pages.replace(page, page, rest),
        }
        pool.count.fetch_add(1, Relaxed);
        Some(
            InodePlace {
                page,
                index: mask.trailing_zeros().into(),
            }
            .ino(),
        )
    }
}

impl<P: Platform> Volume<P> {
    fn pool_of(&self, page: u64) -> &Pool<P> {
        &self.inodes.pools[self.space.pm.pool_of(page)]
    }

    /// Allocates a free inode, preferring this CPU's PM.
    pub(crate) fn allocate_inode(&self) -> Result<Ino> {
        let local = self.space.pm.local_pool();
        loop {
            if let Some(ino) = self.inodes.take(local) {
                return Ok(ino);
            }
            let room = self.space.check_pm_room(1, Priority::Metadata);
            if let Some(page) = room
                .ok()
                .and_then(|()| self.space.pm.take_from(local, 1, Fit::Page))
            {
                if self.keep_if_good(Run::pm_block(page.start)).is_some() {
                    self.add_inode_page(page.start)?;
                }
            } else if let Some(ino) = (0..P::cpus()).find_map(|pool| self.inodes.take(pool)) {
                return Ok(ino);
            } else {
                self.grow_inode_table(Priority::Metadata)?;
            }
        }
    }

    /// Adds a page of free inodes, from wherever PM has one.
    pub(crate) fn grow_inode_table(&self, priority: Priority) -> Result {
        let page = self.allocate_pm(Request::PAGE, priority)?;
        self.add_inode_page(page.addr.block())
    }

    fn add_inode_page(&self, page: u64) -> Result {
        for index in 0..INODES_PER_PAGE {
            let state = InodePlace { page, index }.state();
            self.pm
                .write_word(state, seal(state, InodeState::Free as u64));
        }
        self.pm.fence(Fence::InodePage);
        let mut pages = self.pool_of(page).pages.lock();
        self.set_in_map(page, true)
            .inspect_err(|_| self.release(Run::pm_block(page)))?;
        pages.insert(page, ALL_FREE);
        Ok(())
    }

    /// Frees an inode whose state is durably [`InodeState::Free`], and its page if that was the
    /// last one there.
    pub(crate) fn release_inode(&self, ino: Ino) {
        let InodePlace { page, index } = InodePlace::of(ino);
        let pool = self.pool_of(page);
        let mut pages = pool.pages.lock();
        pool.count.fetch_sub(1, Relaxed);
        let mask = pages.get(page).unwrap_or(&0) | (1 << index);
        if mask == ALL_FREE && self.set_in_map(page, false).is_ok() {
            pages.remove(page);
            self.release(Run::pm_block(page));
        } else {
            pages.insert(page, mask);
        }
    }

    /// Notes free inodes that recovery found.
    pub(crate) fn add_free_inodes(&self, page: u64, mask: u64) -> Result {
        if mask & !ALL_FREE != 0 || !self.layout.data.contains(&page) {
            return Err(Damage::SavedSpace.into());
        }
        if mask != 0 {
            self.pool_of(page).pages.lock().insert(page, mask);
        }
        Ok(())
    }

    /// Frees the pages in which a crash left no inode in use.
    pub(crate) fn release_empty_inode_pages(&self) -> Result {
        for pool in self.inodes.pools.iter() {
            let mut pages = pool.pages.lock();
            let mut from = 0;
            loop {
                let empty = pages.iter_from(from).find(|&&(_, mask)| mask == ALL_FREE);
                let Some(&(page, _)) = empty else { break };
                self.set_in_map(page, false)?;
                pages.remove(page);
                self.release(Run::pm_block(page));
                from = page;
            }
        }
        Ok(())
    }

    fn set_in_map(&self, page: u64, holds_inodes: bool) -> Result {
        let offset = Layout::map_word_offset(page / BLOCKS_PER_MAP_WORD);
        let bit = 1 << (page % BLOCKS_PER_MAP_WORD);
        let _alone = self.inodes.map.lock();
        let others = self.read_sealed(offset)? & !bit;
        self.pm.write_word(
            offset,
            seal(offset, if holds_inodes { others | bit } else { others }),
        );
        self.pm.fence(Fence::InodeMap);
        Ok(())
    }

    /// The inode pages that word `index` of the inode map lists.
    pub(crate) fn inode_pages(&self, index: u64) -> Result<impl Iterator<Item = u64>> {
        let bits = self.read_sealed(Layout::map_word_offset(index))?;
        let listed = (0..BLOCKS_PER_MAP_WORD).filter(move |bit| bits & (1 << bit) != 0);
        Ok(listed.map(move |bit| index * BLOCKS_PER_MAP_WORD + bit))
    }

    /// The state of any inode number. One that lies in no inode page is free.
    pub(crate) fn inode_state(&self, ino: Ino) -> Result<InodeState> {
        let place @ InodePlace { page, index } = InodePlace::of(ino);
        if index >= INODES_PER_PAGE || !self.layout.data.contains(&page) {
            return Ok(InodeState::Free);
        }
        // The lock keeps the page from becoming file data between the two reads.
        let _pages = self.pool_of(page).pages.lock();
        let listed = self.read_sealed(Layout::map_word_offset(page / BLOCKS_PER_MAP_WORD))?;
        if listed & (1 << (page % BLOCKS_PER_MAP_WORD)) == 0 {
            return Ok(InodeState::Free);
        }
        InodeState::decode(self.read_sealed(place.state())?)
    }

    /// A damaged inode counts as in use, so that whoever loads it hears of the damage.
    pub(crate) fn is_in_use(&self, ino: Ino) -> bool {
        self.inode_state(ino) != Ok(InodeState::Free)
    }

    /// The first inode in use whose number is at least `from`.
    pub fn next_inode(&self, from: Ino) -> Result<Option<Ino>> {
        for word in InodePlace::of(from).page / BLOCKS_PER_MAP_WORD..self.layout.map_words() {
            for page in self.inode_pages(word)? {
                for index in 0..INODES_PER_PAGE {
                    let ino = InodePlace { page, index }.ino();
                    if ino >= from && self.is_in_use(ino) {
                        return Ok(Some(ino));
                    }
                }
            }
            P::relax();
        }
        Ok(None)
    }
}
