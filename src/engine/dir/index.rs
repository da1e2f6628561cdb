// SPDX-License-Identifier: GPL-2.0

//! A directory's entries in memory, by cookie and by name.

use crate::{
    collections::OrderedMap,
    format::{mix, slots_for, Dirent, Ino, Kind, Record, FIRST_COOKIE, MAX_COOKIE},
    seam::{Runtime, Vector},
    Damage, Error, Result,
};

struct Entry<R: Runtime> {
    ino: Ino,
    kind: Kind,
    name: R::Vec<u8>,
}

impl<R: Runtime> Entry<R> {
    fn dirent(&self, cookie: u64) -> Dirent<'_> {
        Dirent {
            cookie,
            ino: self.ino,
            kind: self.kind,
            name: &self.name,
        }
    }
}

pub(crate) struct Directory<R: Runtime> {
    by_cookie: OrderedMap<R, u64, Entry<R>>,
    /// Each name's hash and cookie.
    by_name: OrderedMap<R, (u64, u64), ()>,
    /// A secret, so that nobody can choose names that collide.
    seed: u64,
    next_cookie: u64,
    subdirectories: u32,
    /// The log slots that the entries take.
    slots: u64,
}

impl<R: Runtime> Directory<R> {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            by_cookie: OrderedMap::default(),
            by_name: OrderedMap::default(),
            seed,
            next_cookie: FIRST_COOKIE,
            subdirectories: 0,
            slots: 0,
        }
    }

    pub(crate) fn len(&self) -> u64 {
        self.by_cookie.len() as u64
    }

    pub(crate) fn subdirectories(&self) -> u32 {
        self.subdirectories
    }

    pub(crate) fn slots(&self) -> u64 {
        self.slots
    }

    pub(super) fn next_cookie(&self) -> Result<u64> {
        Some(self.next_cookie)
            .filter(|&cookie| cookie < MAX_COOKIE)
            .ok_or(Error::NoSpace)
    }

    pub(crate) fn iter_from(&self, cookie: u64) -> impl Iterator<Item = Dirent<'_>> {
        self.by_cookie
            .iter_from(cookie)
            .map(|(cookie, entry)| entry.dirent(*cookie))
    }

    pub(crate) fn find(&self, name: &[u8]) -> Option<Dirent<'_>> {
        self.find_hashed(name, self.hash(name))
    }

    fn find_hashed(&self, name: &[u8], hash: u64) -> Option<Dirent<'_>> {
        self.by_name
            .iter_from((hash, 0))
            .take_while(|((other, _), ())| *other == hash)
            .filter_map(|&((_, cookie), ())| Some(self.by_cookie.get(cookie)?.dirent(cookie)))
            .find(|entry| entry.name == name)
    }

    fn hash(&self, name: &[u8]) -> u64 {
        name.chunks(8).fold(self.seed, |hash, chunk| {
            mix(hash
                ^ chunk
                    .iter()
                    .fold(0, |word, &byte| (word << 8) | u64::from(byte)))
        })
    }

    /// Adds an entry, in place of any with its cookie.
    pub(crate) fn link(&mut self, new: Dirent<'_>) -> Result {
        let hash = self.hash(new.name);
        if self
            .find_hashed(new.name, hash)
            .is_some_and(|old| old.cookie != new.cookie)
        {
            return Err(Damage::Record.into());
        }
        if new.cookie < self.next_cookie && self.by_cookie.get(new.cookie).is_some() {
            self.unlink(new.cookie)?;
        }
        let entry = Entry {
            ino: new.ino,
            kind: new.kind,
            name: Vector::copy_of(new.name),
        };
        self.by_cookie.insert(new.cookie, entry);
        self.by_name.insert((hash, new.cookie), ());
        self.next_cookie = self.next_cookie.max(new.cookie + 1);
        self.subdirectories = self.subdirectories.saturating_add(is_directory(new));
        self.slots += slots(new);
        Ok(())
    }

    pub(crate) fn unlink(&mut self, cookie: u64) -> Result {
        let entry = self.by_cookie.remove(cookie).ok_or(Damage::Record)?;
        let old = entry.dirent(cookie);
        self.by_name.remove((self.hash(old.name), cookie));
        self.subdirectories = self.subdirectories.saturating_sub(is_directory(old));
        self.slots -= slots(old);
        Ok(())
    }
}

fn is_directory(entry: Dirent<'_>) -> u32 {
    (entry.kind == Kind::Directory).into()
}

fn slots(entry: Dirent<'_>) -> u64 {
    slots_for(Record::Link { entry, time: 0 }.shape().1)
}
