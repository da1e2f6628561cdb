// SPDX-License-Identifier: GPL-2.0

//! The commit point of every change: one word store, or several made one by a transaction journal.

use super::Store;
use crate::{
    atomic::{Acquire, AtomicBool, Padded, Release},
    collections::wrap,
    format::{
        commit_payload, committed_stores, seal, unseal, Layout, WordStore, BLOCK_SIZE, IDLE,
        MAX_STORES, TRANSACTION_JOURNALS, TRANSACTION_STORES,
    },
    seam::{Fence, Lock, LockClass, Platform, Vector},
    Damage, Error, Result,
};

pub(super) struct Transactions<P: Platform> {
    journals: P::Vec<Padded<P::Mutex<()>>>,
    /// The stores of transactions that a crash interrupted after their commit point.
    interrupted: P::Vec<WordStore>,
    /// Whether those are still to be made. Until then, reads must see them anyway.
    unfinished: AtomicBool,
}

impl<P: Platform> Transactions<P> {
    pub(super) fn new() -> Result<Self> {
        let count = P::cpus().min(TRANSACTION_JOURNALS);
        Ok(Self {
            journals: Vector::try_from_fn(count, |_| {
                Padded(Lock::new((), LockClass::Transaction))
            })?,
            interrupted: Default::default(),
            unfinished: AtomicBool::new(false),
        })
    }

    /// Makes the interrupted stores in a copy of the PM at `offset`. Forged ones may be anywhere.
    fn overlay(&self, offset: u64, bytes: &mut [u8]) {
        for store in self.interrupted.iter() {
            let at = store.offset.wrapping_sub(offset) as usize;
            if let Some(word) = bytes.get_mut(at..).and_then(<[u8]>::first_chunk_mut) {
                *word = store.word.to_le_bytes();
            }
        }
    }
}

impl<P: Platform> Store<P> {
    /// Makes what this thread has stored durable, and then `stores`, all or nothing.
    #[inline]
    pub fn commit(&self, stores: &[WordStore]) {
        if let [store] = stores {
            self.io.fence(Fence::Body);
            self.io.write_word(store.offset, store.word);
            self.io.fence(Fence::Mark);
        } else {
            self.commit_together(stores);
        }
    }

    /// Refuses `stores` if bad PM would lose one of them, or has taken every transaction journal.
    #[inline]
    pub(crate) fn check_committable(&self, stores: &[WordStore]) -> Result {
        for store in stores {
            self.io.check_good_at(store.offset)?;
        }
        if stores.len() > 1 {
            let journal = Layout::transaction_offset(self.choose_journal());
            self.io.check_good_at(journal)?;
        }
        Ok(())
    }

    /// This CPU's transaction journal or, if that is in bad PM, its twin in the other block.
    #[inline]
    fn choose_journal(&self) -> usize {
        let own = wrap(P::cpu(), self.transactions.journals.len());
        if self.io.is_bad_at(Layout::transaction_offset(own)) {
            return (own + TRANSACTION_JOURNALS / 2) % TRANSACTION_JOURNALS;
        }
        own
    }

    fn commit_together(&self, stores: &[WordStore]) {
        let (index, locks) = (self.choose_journal(), &self.transactions.journals);
        let _alone = locks[wrap(index, locks.len())].lock();
        let journal = Layout::transaction_offset(index);
        for (place, store) in store_offsets(journal).zip(stores) {
            self.io.write(place, &store.encode());
        }
        self.io.fence(Fence::Body);
        self.io.write_word(
            journal,
            seal(journal, commit_payload::<P>(stores, self.salt)),
        );
        self.io.fence(Fence::TransactionCommit);
        self.finish(stores, index..index + 1);
    }

    /// Makes committed `stores`, and retires the `journals` that hold them.
    fn finish(&self, stores: &[WordStore], journals: core::ops::Range<usize>) {
        for store in stores {
            self.io.write_word(store.offset, store.word);
        }
        self.io.fence(Fence::Mark);
        let is_good = |&offset: &u64| !self.io.is_bad_at(offset);
        for journal in journals.map(Layout::transaction_offset).filter(is_good) {
            self.io.write_word(journal, seal(journal, IDLE));
        }
        self.io.fence(Fence::TransactionRetire);
    }

    /// Finds the transactions that a crash interrupted, writing nothing. Returns how many journals
    /// cannot be read.
    pub fn find_interrupted_transactions(&mut self) -> Result<u64> {
        let (mut found, mut unreadable) = (P::Vec::<WordStore>::default(), 0);
        for journal in (0..TRANSACTION_JOURNALS).map(Layout::transaction_offset) {
            let before = found.len();
            match self.read_transaction(journal, &mut found) {
                Err(Error::Io) => {
                    found.truncate(before);
                    unreadable += 1;
                }
                outcome => outcome?,
            }
        }
        self.transactions
            .unfinished
            .store(!found.is_empty(), Release);
        self.transactions.interrupted = found;
        Ok(unreadable)
    }

    /// Adds the committed stores of the journal at offset `journal`, if any, to `found`.
    pub fn read_transaction(&self, journal: u64, found: &mut P::Vec<WordStore>) -> Result {
        let payload = unseal(journal, self.read_word(journal)?).map_err(|_| Damage::Transaction)?;
        if payload == IDLE {
            return Ok(());
        }
        let first = found.len();
        for place in store_offsets(journal).take(committed_stores(payload)) {
            let mut bytes = [0; WordStore::SIZE];
            self.io.read(place, &mut bytes)?;
            found.try_push(WordStore::decode(&bytes))?;
        }
        let in_data = |store: &WordStore| {
            store.offset % 8 == 0 && self.layout.data.contains(&(store.offset / BLOCK_SIZE))
        };
        let stores = &found[first..];
        if payload != commit_payload::<P>(stores, self.salt) || !stores.iter().all(in_data) {
            return Err(Damage::Transaction.into());
        }
        Ok(())
    }

    /// Completes the transactions that a crash interrupted.
    pub(super) fn finish_interrupted_transactions(&self) {
        if self.transactions.unfinished.load(Acquire) {
            self.finish(&self.transactions.interrupted, 0..TRANSACTION_JOURNALS);
            self.transactions.unfinished.store(false, Release);
        }
    }

    /// Reads whole words of metadata, as they stand once interrupted transactions are complete.
    #[inline]
    pub fn read_metadata(&self, offset: u64, bytes: &mut [u8]) -> Result {
        // First, because a remount may finish them in the meantime.
        let unfinished = self.transactions.unfinished.load(Acquire);
        self.io.read(offset, bytes)?;
        if unfinished {
            self.transactions.overlay(offset, bytes);
        }
        Ok(())
    }

    /// Reads one word of metadata.
    pub fn read_word(&self, offset: u64) -> Result<u64> {
        let mut bytes = [0; 8];
        self.read_metadata(offset, &mut bytes)?;
        Ok(u64::from_le_bytes(bytes))
    }

    /// Reads the payload of a sealed word.
    pub fn read_sealed(&self, offset: u64) -> Result<u64> {
        unseal(offset, self.read_word(offset)?)
    }
}

fn store_offsets(journal: u64) -> impl Iterator<Item = u64> {
    (0..MAX_STORES)
        .map(move |index| journal + TRANSACTION_STORES + (index * WordStore::SIZE) as u64)
}
