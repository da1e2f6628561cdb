// SPDX-License-Identifier: GPL-2.0

//! Per-inode logs: staging records, committing them, and replaying them.
//!
//! A change has three steps. [`Log::stage`] writes each record without its mark.
//! [`Store::commit`] makes the records and their data durable, and then the marks. The caller
//! applies the records to the indexes. Throughout, it holds either the inode's `Meta` mutex or a
//! range of the file, which keeps the cleaner from replacing the log.

mod moving;
mod replay;
mod slots;
mod tail;
mod trim;

pub(crate) use trim::Renewal;

use crate::{
    atomic::{AtomicBool, AtomicU32, AtomicU64, Relaxed},
    format::{
        seal, slots_for, Epoch, Ino, InodePlace, LogHead, LogKey, PageHeader, Record, Run,
        WordStore, BLOCK_SIZE, END_OF_LOG, INLINE_SLOTS, PAGE_HEADER_OFFSET, SLOTS_PER_PAGE,
        SLOT_SIZE,
    },
    seam::{Fence, Host, Lock, LockClass, Platform, Vector},
    store::{Priority, Request, Store},
    Result,
};
use tail::Tail;

/// The slots of a page that hold records.
pub(crate) const PAGE_RECORD_SLOTS: u64 = SLOTS_PER_PAGE - 1;

/// What changes only when the log grows or is replaced.
struct Chain<P: Platform> {
    epoch: Epoch,
    starts_inline: bool,
    /// Whether free pages may hold its marks: because it was trimmed, or was read from PM, where
    /// damage may have cut some off.
    has_strays: bool,
    /// The position of the first of `pages`.
    dropped: u64,
    pages: P::Vec<u64>,
    renewal: Option<Renewal>,
}

pub(crate) struct Log<P: Platform> {
    ino: Ino,
    key: AtomicU64,
    tail: Tail,
    /// The length of `chain.pages`.
    pages: AtomicU32,
    /// Whether it has outgrown the inode's own slots since anyone asked.
    outgrown: AtomicBool,
    chain: P::Mutex<Chain<P>>,
}

impl<P: Platform> Log<P> {
    fn new(store: &Store<P>, ino: Ino, chain: Chain<P>, tail: Tail) -> Self {
        Self {
            ino,
            key: AtomicU64::new(LogKey::new(store.salt(), ino, chain.epoch).0),
            tail,
            pages: AtomicU32::new(chain.pages.len() as u32),
            outgrown: AtomicBool::new(false),
            chain: Lock::new(chain, LockClass::LogChain),
        }
    }

    /// Begins a log that counts only once [`Log::head`] is committed.
    ///
    /// If `starts_inline`, the inode's current log, if any, must start in a page.
    pub(crate) fn begin(store: &Store<P>, ino: Ino, starts_inline: bool) -> Self {
        let tail = if starts_inline {
            let place = store.inodes().place(ino);
            store
                .io()
                .write_word(place.next(), seal(place.next(), END_OF_LOG));
            Tail::new(place.slots(), INLINE_SLOTS)
        } else {
            Tail::new(0, 0)
        };
        let epoch = Epoch::from_bits(store.host().random());
        Self::new(
            store,
            ino,
            Chain {
                epoch,
                starts_inline,
                has_strays: false,
                dropped: 0,
                pages: Default::default(),
                renewal: None,
            },
            tail,
        )
    }

    /// Adds a record to a log that does not count yet, and so needs no order.
    pub(crate) fn add(&self, store: &Store<P>, record: &Record<'_>, priority: Priority) -> Result {
        let mark = self.write_unmarked(store, record, priority)?;
        store.io().write_word(mark.offset, mark.word);
        Ok(())
    }

    /// The store that makes this the inode's log.
    pub(crate) fn head(&self, store: &Store<P>) -> WordStore {
        self.head_in(store.inodes().place(self.ino))
    }

    fn head_in(&self, place: InodePlace) -> WordStore {
        let chain = self.chain.lock();
        let head = match chain.pages.first() {
            Some(&page) if !chain.starts_inline => LogHead::Page(page),
            _ => LogHead::Inline(chain.epoch),
        };
        let offset = place.head();
        WordStore {
            offset,
            word: seal(offset, head.encode()),
        }
    }

    /// Takes the place of `new`, whose head has been committed, and leaves the old log in it.
    pub(crate) fn swap(&self, new: &Self) {
        let (mut ours, mut theirs) = (self.chain.lock(), new.chain.lock_nested(1));
        core::mem::swap(&mut *ours, &mut *theirs);
        self.key.store(new.key.load(Relaxed), Relaxed);
        self.tail.copy_from(&new.tail);
        self.pages.store(ours.pages.len() as u32, Relaxed);
    }

    /// Frees the pages of a log that no longer counts, or never did.
    pub(crate) fn release(&self, store: &Store<P>) {
        let pages = core::mem::take(&mut self.chain.lock().pages);
        pages
            .iter()
            .for_each(|&page| store.release(Run::pm_block(page)));
    }

    #[inline]
    pub(crate) fn pages(&self) -> u64 {
        self.pages.load(Relaxed).into()
    }

    /// Says, once, that the log has outgrown the inode's own slots.
    #[inline]
    pub(crate) fn take_outgrown(&self) -> bool {
        self.outgrown.load(Relaxed) && self.outgrown.swap(false, Relaxed)
    }

    pub(crate) fn starts_inline(&self) -> bool {
        self.chain.lock().starts_inline
    }

    pub(crate) fn for_each_page(&self, visit: impl FnMut(u64) -> Result) -> Result {
        self.chain.lock().pages.iter().copied().try_for_each(visit)
    }

    /// Writes `record` without its mark, and returns the store that commits it.
    ///
    /// A record that is never committed is a gap, which replay steps over. The disk data that it
    /// names has been written by now, so any older copies of those blocks go.
    #[inline]
    pub(crate) fn stage(
        &self,
        store: &Store<P>,
        record: &Record<'_>,
        priority: Priority,
    ) -> Result<WordStore> {
        if let Record::Map { extents, .. } = record {
            store.forget_overlays_of(extents);
        }
        self.write_unmarked(store, record, priority)
    }

    #[inline]
    fn write_unmarked(
        &self,
        store: &Store<P>,
        record: &Record<'_>,
        priority: Priority,
    ) -> Result<WordStore> {
        let slots = slots_for(record.shape().1);
        match self.tail.reserve(slots) {
            Some(offset) => self.stage_at(store, offset, record),
            None => self.stage_in_new_pages(store, record, slots, priority),
        }
    }

    /// Writes `record` in slots that are reserved for it, unless their page has gone bad.
    #[inline]
    fn stage_at(&self, store: &Store<P>, offset: u64, record: &Record<'_>) -> Result<WordStore> {
        store.io().check_good_at(offset)?;
        Ok(slots::write(store.io(), self.key(), offset, &[], record))
    }

    #[inline]
    fn key(&self) -> LogKey {
        LogKey(self.key.load(Relaxed))
    }

    #[cold]
    fn stage_in_new_pages(
        &self,
        store: &Store<P>,
        record: &Record<'_>,
        slots: u64,
        priority: Priority,
    ) -> Result<WordStore> {
        let mut chain = self.chain.lock();
        // Whoever held the mutex before may have added a page.
        if let Some(offset) = self.tail.reserve(slots) {
            drop(chain);
            return self.stage_at(store, offset, record);
        }
        let count = slots.div_ceil(PAGE_RECORD_SLOTS);
        let first = chain.pages.len();
        self.extend(store, &mut chain, count as usize, priority)
            .inspect_err(|_| self.tail.forget_overshoot())?;
        let (start, last) = (chain.pages[first], chain.pages[chain.pages.len() - 1]);
        let left = count * PAGE_RECORD_SLOTS - slots;
        self.tail
            .copy_from(&Tail::new((last + 1) * BLOCK_SIZE - left * SLOT_SIZE, left));
        let (offset, later) = (start * BLOCK_SIZE + SLOT_SIZE, &chain.pages[first + 1..]);
        Ok(slots::write(store.io(), self.key(), offset, later, record))
    }

    /// Adds `count` pages, durably. In a fresh epoch, no old word in them is a valid mark.
    fn extend(
        &self,
        store: &Store<P>,
        chain: &mut Chain<P>,
        count: usize,
        priority: Priority,
    ) -> Result {
        let first = chain.pages.len();
        let previous_link = match chain.pages.last() {
            Some(page) => Some(page * BLOCK_SIZE),
            None => chain
                .starts_inline
                .then(|| store.inodes().place(self.ino).next()),
        };
        if let Some(offset) = previous_link {
            store.io().check_good_at(offset)?;
        }
        // Work that keeps a promise waits for memory rather than fail.
        if !matches!(priority, Priority::Critical(_)) {
            chain.pages.try_reserve(count)?;
        }
        for _ in 0..count {
            match store.allocate_pm(Request::PAGE, priority) {
                Ok(run) => chain.pages.push(run.addr.block()),
                Err(error) => {
                    chain.pages[first..]
                        .iter()
                        .for_each(|&it| store.release(Run::pm_block(it)));
                    chain.pages.truncate(first);
                    return Err(error);
                }
            }
        }
        let link = |offset: u64, page: u64| store.io().write_word(offset, seal(offset, page));
        for (position, &page) in chain.pages.iter().enumerate().skip(first) {
            if chain.has_strays {
                let len = (PAGE_RECORD_SLOTS * SLOT_SIZE) as usize;
                store.io().zero(page * BLOCK_SIZE + SLOT_SIZE, len);
            }
            let header = PageHeader {
                ino: self.ino,
                epoch: chain.epoch,
                position: chain.dropped.wrapping_add(position as u64),
            };
            let header = header.encode::<P>(page, store.salt());
            store
                .io()
                .write(page * BLOCK_SIZE + PAGE_HEADER_OFFSET, &header);
            link(
                page * BLOCK_SIZE,
                chain.pages.get(position + 1).copied().unwrap_or(END_OF_LOG),
            );
        }
        if let Some(offset) = previous_link {
            store.io().fence(Fence::LogPage);
            link(offset, chain.pages[first]);
            store.io().fence(Fence::LogLink);
        }
        self.pages.store(chain.pages.len() as u32, Relaxed);
        if first == 0 && chain.starts_inline {
            self.outgrown.store(true, Relaxed);
        }
        Ok(())
    }
}
