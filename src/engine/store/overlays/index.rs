// SPDX-License-Identifier: GPL-2.0

//! Which block of PM holds a copy of which disk block.
//!
//! Each block of PM has a word that says what it holds, and a link in a hash chain. The chains of
//! one chunk of a disk start in one cache line, and have one mutex. A word that names a home
//! changes only under that home's mutex, which is also held while the block is read or filled.

use super::{addrs, chunks, CHUNK_BLOCKS};
use crate::{
    atomic::{AtomicU32, AtomicU64, Padded, Relaxed, SeqCst},
    collections::Chunked,
    format::{mix, Addr, Run},
    seam::{Lock, LockClass, Runtime, Vector},
    Result,
};
use core::ops::Range;

const LOCKS: usize = 256;

/// Ends a chain. Block 0 is the superblock.
const END: u32 = 0;

const EMPTY: u64 = 0;
/// The copy is not there yet. Only whoever claimed the block ends this state.
const FILLING: u64 = 1 << 63;
/// The copy that is on its way is out of date, or its block has been allocated.
const SPOILED: u64 = 1 << 62;
/// It has been read since the clock passed.
const REFERENCED: u64 = 1 << 61;
/// The block could not be read, and gets no more copies. It names no home.
const SHUNNED: u64 = 1 << 60;

/// What the clock finds in a block of PM.
pub(super) enum Found {
    Nothing,
    /// The overlay of this home, which nobody has read since the last time.
    Unread(Addr),
    /// Something that stays for now.
    InUse,
}

pub(super) struct Index<R: Runtime> {
    words: Chunked<R, AtomicU64>,
    links: Chunked<R, AtomicU32>,
    /// A power of two of them.
    chains: Chunked<R, AtomicU32>,
    locks: R::Vec<R::Mutex<()>>,
    /// The words that name a home.
    len: Padded<AtomicU64>,
}

/// One chunk of a disk, locked.
pub(super) struct Chunk<'a, R: Runtime> {
    index: &'a Index<R>,
    first_chain: usize,
    _locked: <R::Mutex<()> as Lock<()>>::Guard<'a>,
}

fn home_in(word: u64) -> Option<Addr> {
    Some(Addr::from_bits(word)).filter(|home| !home.is_pm())
}

impl<R: Runtime> Index<R> {
    /// An index for the first `blocks` of PM, or as many as a link can name.
    pub(super) fn new(blocks: u64) -> Result<Self> {
        let blocks = blocks.min(u32::MAX.into()) as usize;
        let chains = blocks.next_power_of_two().max(CHUNK_BLOCKS as usize);
        Ok(Self {
            words: Chunked::try_from_fn(blocks, || AtomicU64::new(EMPTY))?,
            links: Chunked::try_from_fn(blocks, || AtomicU32::new(END))?,
            chains: Chunked::try_from_fn(chains, || AtomicU32::new(END))?,
            locks: Vector::try_from_fn(LOCKS, |_| Lock::new((), LockClass::Innermost))?,
            len: Padded::default(),
        })
    }

    pub(super) fn len(&self) -> u64 {
        self.len.load(Relaxed)
    }

    /// The blocks of PM that can hold an overlay.
    #[inline]
    pub(super) fn blocks(&self) -> Range<u64> {
        0..self.words.len() as u64
    }

    #[inline]
    fn word(&self, block: u64) -> &AtomicU64 {
        &self.words[block as usize]
    }

    /// Locks the chunk that holds `home`.
    pub(super) fn lock(&self, home: Addr) -> Chunk<'_, R> {
        let lines = self.chains.len() / CHUNK_BLOCKS as usize;
        let line = mix(home.bits() / CHUNK_BLOCKS) as usize & (lines - 1);
        Chunk {
            index: self,
            first_chain: line * CHUNK_BLOCKS as usize,
            _locked: self.locks[line % LOCKS].lock(),
        }
    }

    /// Waits until all who are reading or filling a block have finished.
    pub(super) fn wait_for_copies(&self) {
        self.locks.iter().for_each(|lock| drop(lock.lock()));
    }

    /// The home whose finished copy `block` holds. Without its lock, that may change at once.
    pub(super) fn home_of(&self, block: u64) -> Option<Addr> {
        let word = self.word(block).load(SeqCst);
        home_in(word).filter(|_| word & FILLING == 0)
    }

    /// Passes the clock's hand over `block`. If `ageing`, its overlay must then be read again.
    pub(super) fn pass(&self, block: u64, ageing: bool) -> Found {
        let word = self.word(block).load(Relaxed);
        match home_in(word) {
            None if word == EMPTY => Found::Nothing,
            Some(home) if ageing && word & (FILLING | REFERENCED) == 0 => Found::Unread(home),
            Some(_) if ageing => {
                self.word(block).fetch_and(!REFERENCED, Relaxed);
                Found::InUse
            }
            _ => Found::InUse,
        }
    }

    /// Drops whatever `block` holds or is about to.
    #[inline]
    pub(super) fn vacate(&self, block: u64) {
        if self.blocks().contains(&block) && self.word(block).load(SeqCst) != EMPTY {
            self.evict(block, |_| true);
        }
    }

    /// Drops what `block` holds, if it has a `chosen` home.
    #[inline(never)]
    pub(super) fn evict(&self, block: u64, chosen: impl Fn(Addr) -> bool) {
        let home_now = || home_in(self.word(block).load(SeqCst));
        while let Some(home) = home_now().filter(|&it| chosen(it)) {
            let chunk = self.lock(home);
            if home_now() == Some(home) {
                return chunk.drop_copy(home, block);
            }
        }
    }

    /// Drops the copies of `run`, and spoils those that are on their way.
    #[inline(never)]
    pub(super) fn forget(&self, run: Run) {
        if self.is_quicker_to_sweep(run) {
            let is_within = |home| (run.addr..run.end()).contains(&home);
            return self.sweep(|block| self.evict(block, is_within));
        }
        for part in chunks(run) {
            let chunk = self.lock(part.addr);
            for home in addrs(part) {
                if let Some(block) = chunk.find(home) {
                    chunk.drop_copy(home, block);
                }
            }
            drop(chunk);
            R::relax();
        }
    }

    /// How many blocks of `run` have copies.
    pub(super) fn count(&self, run: Run) -> u64 {
        let mut count = 0;
        if self.is_quicker_to_sweep(run) {
            let is_within = |home| (run.addr..run.end()).contains(&home);
            self.sweep(|block| count += u64::from(self.home_of(block).is_some_and(is_within)));
            return count;
        }
        for part in chunks(run) {
            let chunk = self.lock(part.addr);
            count += addrs(part).filter_map(|home| chunk.copy_of(home)).count() as u64;
            drop(chunk);
            R::relax();
        }
        count
    }

    fn is_quicker_to_sweep(&self, run: Run) -> bool {
        run.len > self.blocks().end
    }

    fn sweep(&self, mut visit: impl FnMut(u64)) {
        for block in self.blocks() {
            visit(block);
            if block % 4096 == 0 {
                R::relax();
            }
        }
    }

    /// Makes `block`, which holds the very bytes of `home`, its overlay. Says whether it could.
    pub(super) fn adopt(&self, block: u64, home: Addr) -> bool {
        let chunk = self.lock(home);
        let is_claimed = self.blocks().contains(&block) && chunk.claim(home, block);
        if is_claimed {
            chunk.finish(block);
        }
        is_claimed
    }

    /// Gives the overlay of `old`, if it has one, to a `new` home that has the same bytes.
    pub(super) fn rehome(&self, old: Addr, new: Addr) -> bool {
        let chunk = self.lock(old);
        let Some(block) = chunk.copy_of(old) else {
            return false;
        };
        // Between the two locks it is in no chain, but an allocation can still spoil it.
        chunk.unlink(old, block);
        self.word(block).store(new.bits() | FILLING, SeqCst);
        drop(chunk);

        let chunk = self.lock(new);
        if chunk.is_spoiled(block) || chunk.find(new).is_some() {
            self.word(block).store(EMPTY, SeqCst);
            self.len.fetch_sub(1, Relaxed);
            return false;
        }
        chunk.link(new, block);
        chunk.finish(block);
        true
    }
}

/// Each `home` lies in the chunk.
impl<'a, R: Runtime> Chunk<'a, R> {
    fn chain(&self, home: Addr) -> &'a AtomicU32 {
        &self.index.chains[self.first_chain + (home.bits() % CHUNK_BLOCKS) as usize]
    }

    /// Each block in the chain of `home`, with the link that leads to it.
    fn walk(&self, home: Addr) -> impl Iterator<Item = (&'a AtomicU32, u64)> + 'a {
        let (mut link, links) = (self.chain(home), &self.index.links);
        core::iter::from_fn(move || {
            let block = Some(link.load(Relaxed)).filter(|&it| it != END)?;
            let next = &links[block as usize];
            Some((core::mem::replace(&mut link, next), block.into()))
        })
    }

    /// The block that holds a copy of `home`, or has been claimed for one.
    pub(super) fn find(&self, home: Addr) -> Option<u64> {
        let mut blocks = self.walk(home).map(|(_, block)| block);
        blocks.find(|&block| home_in(self.index.word(block).load(Relaxed)) == Some(home))
    }

    /// The block that holds a finished copy of `home`.
    pub(super) fn copy_of(&self, home: Addr) -> Option<u64> {
        self.find(home)
            .filter(|&block| self.index.word(block).load(Relaxed) & FILLING == 0)
    }

    /// Notes that the copy in `block` has been read. A hot one's word is not written again.
    pub(super) fn touch(&self, block: u64) {
        let word = self.index.word(block);
        if word.load(Relaxed) & REFERENCED == 0 {
            word.fetch_or(REFERENCED, Relaxed);
        }
    }

    /// Claims an empty `block` for `home`, unless that has one. The caller must then
    /// [`Chunk::finish`] or [`Chunk::remove`] it.
    pub(super) fn claim(&self, home: Addr, block: u64) -> bool {
        let (word, claimed) = (self.index.word(block), home.bits() | FILLING);
        let is_claimed = self.find(home).is_none()
            && word.compare_exchange(EMPTY, claimed, SeqCst, SeqCst) == Ok(EMPTY);
        if is_claimed {
            self.link(home, block);
            self.index.len.fetch_add(1, Relaxed);
        }
        is_claimed
    }

    /// Whether a claimed block must not be filled after all.
    pub(super) fn is_spoiled(&self, block: u64) -> bool {
        self.index.word(block).load(Relaxed) & SPOILED != 0
    }

    /// Lets a claimed block be read.
    pub(super) fn finish(&self, block: u64) {
        self.index.word(block).fetch_and(!FILLING, SeqCst);
    }

    pub(super) fn remove(&self, home: Addr, block: u64) {
        self.replace(home, block, EMPTY);
    }

    /// Removes a copy whose block has gone bad.
    pub(super) fn shun(&self, home: Addr, block: u64) {
        self.replace(home, block, SHUNNED);
    }

    fn replace(&self, home: Addr, block: u64, word: u64) {
        self.unlink(home, block);
        self.index.word(block).store(word, SeqCst);
        self.index.len.fetch_sub(1, Relaxed);
    }

    fn drop_copy(&self, home: Addr, block: u64) {
        let word = self.index.word(block);
        if word.load(Relaxed) & FILLING == 0 {
            return self.remove(home, block);
        }
        word.fetch_or(SPOILED, SeqCst);
    }

    fn link(&self, home: Addr, block: u64) {
        let next = self.chain(home).swap(block as u32, Relaxed);
        self.index.links[block as usize].store(next, Relaxed);
    }

    fn unlink(&self, home: Addr, block: u64) {
        if let Some((link, _)) = self.walk(home).find(|&(_, it)| it == block) {
            link.store(self.index.links[block as usize].load(Relaxed), Relaxed);
        }
    }
}
