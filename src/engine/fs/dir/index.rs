// SPDX-License-Identifier: GPL-2.0

//! A directory's entries in memory, by cookie and by name.
//!
//! A new name gets the highest cookie yet, so the entries are an array that grows at its end. A
//! removed one leaves a gap, until gaps are the majority. No operation slows as the directory grows.

use crate::{
    collections::{Chunked, HashIndex},
    format::{mix, slots_for, Dirent, Ino, Kind, Record, FIRST_COOKIE, MAX_COOKIE},
    seam::{Runtime, Vector},
    Damage, Error, Result,
};

/// With their gaps, so many entries still have places of 32 bits.
const MAX_ENTRIES: usize = 1 << 30;
/// The gaps that are never worth closing.
const FEW_GAPS: usize = 16;

struct Entry<R: Runtime> {
    cookie: u64,
    ino: Ino,
    kind: Kind,
    hash: u32,
    /// Empty for a gap.
    name: R::Vec<u8>,
}

impl<R: Runtime> Entry<R> {
    fn dirent(&self) -> Option<Dirent<'_>> {
        let Self {
            cookie, ino, kind, ..
        } = *self;
        (!self.name.is_empty()).then(|| Dirent {
            cookie,
            ino,
            kind,
            name: &self.name,
        })
    }
}

pub(crate) struct Directory<R: Runtime> {
    /// In order of cookie.
    entries: Chunked<R, Entry<R>>,
    by_name: HashIndex<R>,
    /// A secret, so that nobody can choose names that collide.
    seed: u64,
    next_cookie: u64,
    len: usize,
    subdirectories: u32,
    /// The log slots that the entries take.
    slots: u64,
}

impl<R: Runtime> Directory<R> {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            entries: Chunked::default(),
            by_name: HashIndex::default(),
            seed,
            next_cookie: FIRST_COOKIE,
            len: 0,
            subdirectories: 0,
            slots: 0,
        }
    }

    pub(crate) fn len(&self) -> u64 {
        self.len as u64
    }

    pub(crate) fn subdirectories(&self) -> u32 {
        self.subdirectories
    }

    pub(crate) fn slots(&self) -> u64 {
        self.slots
    }

    /// A cookie above all that it has.
    pub(super) fn end_cookie(&self) -> u64 {
        self.next_cookie
    }

    /// The cookie for a new name, if there is room for one.
    pub(crate) fn next_cookie(&self) -> Result<u64> {
        if self.next_cookie >= MAX_COOKIE || self.len >= MAX_ENTRIES {
            return Err(Error::NoSpace);
        }
        Ok(self.next_cookie)
    }

    pub(crate) fn iter_from(&self, cookie: u64) -> impl Iterator<Item = Dirent<'_>> {
        (self.place_from(cookie)..self.entries.len()).filter_map(|it| self.entries[it].dirent())
    }

    /// The place of the first entry or gap with a cookie of at least `cookie`.
    fn place_from(&self, cookie: u64) -> usize {
        // Cookies are consecutive back to where gaps were last closed.
        let later = self.next_cookie.saturating_sub(cookie) as usize;
        match self.entries.len().checked_sub(later) {
            Some(guess) if later == 0 || self.entries[guess].cookie == cookie => guess,
            _ => self.entries.partition_point(|it| it.cookie < cookie),
        }
    }

    fn place_of(&self, cookie: u64) -> Result<usize> {
        let place = self.place_from(cookie);
        let is_it = |entry: Dirent<'_>| entry.cookie == cookie;
        if place < self.entries.len() && self.entries[place].dirent().is_some_and(is_it) {
            return Ok(place);
        }
        Err(Damage::Record.into())
    }

    pub(crate) fn find(&self, name: &[u8]) -> Option<Dirent<'_>> {
        self.find_hashed(name, self.hash(name))
    }

    fn find_hashed(&self, name: &[u8], hash: u32) -> Option<Dirent<'_>> {
        self.by_name
            .get(hash)
            .filter_map(|place| self.entries[place as usize].dirent())
            .find(|entry| entry.name == name)
    }

    fn hash(&self, name: &[u8]) -> u32 {
        let word = |chunk: &[u8]| {
            chunk
                .iter()
                .fold(0, |word, &it| (word << 8) | u64::from(it))
        };
        name.chunks(8)
            .fold(self.seed, |hash, chunk| mix(hash ^ word(chunk))) as u32
    }

    /// Adds an entry with a new cookie, or in place of the one that has its cookie.
    pub(crate) fn link(&mut self, new: Dirent<'_>) -> Result {
        let Dirent {
            cookie,
            ino,
            kind,
            name,
        } = new;
        let hash = self.hash(name);
        let is_new = cookie >= self.next_cookie;
        if self
            .find_hashed(name, hash)
            .is_some_and(|old| old.cookie != cookie)
            || (is_new && self.len >= MAX_ENTRIES)
        {
            return Err(Damage::Record.into());
        }
        let entry = Entry {
            cookie,
            ino,
            kind,
            hash,
            name: Vector::copy_of(name),
        };
        if is_new {
            self.next_cookie = cookie + 1;
            self.push(entry);
        } else {
            let place = self.place_of(cookie)?;
            self.clear(place);
            self.by_name.insert(hash, place as u32);
            self.entries[place] = entry;
        }
        self.len += 1;
        self.subdirectories += is_directory(new);
        self.slots += slots(new);
        Ok(())
    }

    pub(crate) fn unlink(&mut self, cookie: u64) -> Result {
        self.clear(self.place_of(cookie)?);
        if self.entries.len() > 2 * self.len + FEW_GAPS {
            self.close_gaps();
        }
        Ok(())
    }

    /// Gives the entries the lowest cookies, in the same order.
    pub(crate) fn renumber(&mut self) {
        self.next_cookie = FIRST_COOKIE;
        for entry in self.entries.iter_mut() {
            entry.cookie = self.next_cookie;
            self.next_cookie += 1;
        }
    }

    fn push(&mut self, entry: Entry<R>) {
        self.by_name.insert(entry.hash, self.entries.len() as u32);
        self.entries.push(entry);
    }

    /// Makes an entry a gap.
    fn clear(&mut self, place: usize) {
        let entry = &mut self.entries[place];
        if let Some(old) = entry.dirent() {
            self.len -= 1;
            self.subdirectories -= is_directory(old);
            self.slots -= slots(old);
            self.by_name.remove(entry.hash, place as u32);
        }
        entry.name = Default::default();
    }

    #[cold]
    fn close_gaps(&mut self) {
        self.by_name = HashIndex::default();
        let mut old = core::mem::take(&mut self.entries);
        for entry in old.iter_mut().filter(|it| !it.name.is_empty()) {
            let name = core::mem::take(&mut entry.name);
            self.push(Entry { name, ..*entry });
            R::relax();
        }
    }
}

fn is_directory(entry: Dirent<'_>) -> u32 {
    (entry.kind == Kind::Directory).into()
}

fn slots(entry: Dirent<'_>) -> u64 {
    slots_for(Record::Link { entry, time: 0 }.shape().1)
}
