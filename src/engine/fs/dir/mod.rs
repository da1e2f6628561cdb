// SPDX-License-Identifier: GPL-2.0

//! Directories and the operations on names.
//!
//! The caller passes the inodes that it found under the names, and keeps other operations on those
//! names away, as the VFS does. Each operation is atomic, and durable when it returns.

mod index;
mod rename;

pub(super) use index::Directory;
pub use rename::{Rename, Replace};

use super::inode::{Change, Inode, MAX_LINKS};
use crate::{
    format::{is_valid_name, Dirent, Ino, InodeState, Kind, Record, Time, MAX_NAME_LEN},
    seam::{Lock, Platform},
    store::{Priority, Store},
    Error, Result,
};

/// A copy of one entry of a directory.
pub struct DirEntry {
    /// Its position, which never changes.
    pub cookie: u64,
    /// The inode.
    pub ino: Ino,
    /// The inode's type.
    pub kind: Kind,
    name: [u8; MAX_NAME_LEN],
    name_len: u8,
}

impl DirEntry {
    fn copy_of(entry: Dirent<'_>) -> Self {
        let mut name = [0; MAX_NAME_LEN];
        name[..entry.name.len()].copy_from_slice(entry.name);
        Self {
            cookie: entry.cookie,
            ino: entry.ino,
            kind: entry.kind,
            name,
            name_len: entry.name.len() as u8,
        }
    }

    /// The name.
    pub fn name(&self) -> &[u8] {
        &self.name[..self.name_len.into()]
    }
}

impl<P: Platform> Inode<P> {
    /// What a name in this directory leads to.
    pub fn lookup(&self, name: &[u8]) -> Result<Option<(Ino, Kind)>> {
        if name.len() > MAX_NAME_LEN {
            return Err(Error::NameTooLong);
        }
        let meta = self.state.meta.lock();
        let entry = meta.directory()?.find(name);
        Ok(entry.map(|entry| (entry.ino, entry.kind)))
    }

    /// The first entry of this directory with a cookie of at least `cookie`.
    pub fn next_entry(&self, cookie: u64) -> Result<Option<DirEntry>> {
        let meta = self.state.meta.lock();
        let entry = meta.directory()?.iter_from(cookie).next();
        Ok(entry.map(DirEntry::copy_of))
    }

    /// A cookie above those of all entries that this directory has now. A reader that stops there
    /// ends, however fast names are added.
    pub fn end_cookie(&self) -> Result<u64> {
        Ok(self.state.meta.lock().directory()?.end_cookie())
    }

    /// Gives `inode` a name in this directory.
    pub(crate) fn link(&self, store: &Store<P>, name: &[u8], inode: &Self, time: Time) -> Result {
        let mut change = Change::begin(store, [self, inode])?;
        let cookie = vacancy(&mut change, self, name, inode.kind())?;
        change.append(self, link_record(cookie, name, inode, time))?;
        gain_link(&mut change, inode, time)?;
        change.commit(Priority::Metadata)
    }

    /// Removes a name of `inode` from this directory.
    pub(crate) fn unlink(&self, store: &Store<P>, name: &[u8], inode: &Self, time: Time) -> Result {
        let mut change = Change::begin(store, [self, inode])?;
        let cookie = cookie_of(&mut change, self, name, inode)?;
        change.append(self, Record::Unlink { cookie, time })?;
        lose_link(&mut change, inode, time)?;
        change.commit(Priority::PROMISED)?;
        self.expect_garbage();
        if inode.log.pages() > 0 {
            inode.expect_garbage();
        }
        Ok(())
    }
}

fn link_record<'a, P: Platform>(
    cookie: u64,
    name: &'a [u8],
    inode: &Inode<P>,
    time: Time,
) -> Record<'a> {
    Record::Link {
        entry: Dirent {
            cookie,
            ino: inode.ino(),
            kind: inode.kind(),
            name,
        },
        time,
    }
}

/// Checks that `dir` can take a new `name` for an inode of type `kind`, and returns its cookie.
fn vacancy<P: Platform>(
    change: &mut Change<'_, P>,
    dir: &Inode<P>,
    name: &[u8],
    kind: Kind,
) -> Result<u64> {
    let meta = change.meta(dir)?;
    let directory = meta.directory()?;
    if name.len() > MAX_NAME_LEN {
        Err(Error::NameTooLong)
    } else if !is_valid_name(name) {
        Err(Error::Invalid)
    } else if meta.life != InodeState::Live {
        Err(Error::NotFound)
    } else if directory.find(name).is_some() {
        Err(Error::Exists)
    } else if kind == Kind::Directory && directory.subdirectories() >= MAX_LINKS - 2 {
        Err(Error::TooManyLinks)
    } else {
        directory.next_cookie()
    }
}

/// The cookie of `name`, which must lead to `inode`.
fn cookie_of<P: Platform>(
    change: &mut Change<'_, P>,
    dir: &Inode<P>,
    name: &[u8],
    inode: &Inode<P>,
) -> Result<u64> {
    match change.meta(dir)?.directory()?.find(name) {
        Some(entry) if entry.ino == inode.ino() => Ok(entry.cookie),
        _ => Err(Error::NotFound),
    }
}

fn gain_link<'a, P: Platform>(
    change: &mut Change<'a, P>,
    inode: &'a Inode<P>,
    time: Time,
) -> Result {
    let meta = change.meta(inode)?;
    let links = match meta.life {
        InodeState::Free => return change.set_life(inode, InodeState::Live),
        _ if inode.kind() == Kind::Directory => return Err(Error::IsDirectory),
        InodeState::Live => inode.state.attr(meta).links,
        InodeState::Orphan => {
            change.set_life(inode, InodeState::Live)?;
            0
        }
    };
    if links >= MAX_LINKS {
        return Err(Error::TooManyLinks);
    }
    change.edit_attr(inode, time, |attr| attr.links = links + 1)
}

fn lose_link<'a, P: Platform>(
    change: &mut Change<'a, P>,
    inode: &'a Inode<P>,
    time: Time,
) -> Result {
    let meta = change.meta(inode)?;
    if meta.directory().is_ok_and(|directory| directory.len() > 0) {
        return Err(Error::NotEmpty);
    }
    match inode.state.attr(meta).links {
        // The state alone says it, so deleting a file adds nothing to its log.
        0 | 1 => change.set_life(inode, InodeState::Orphan),
        links => change.edit_attr(inode, time, |attr| attr.links = links - 1),
    }
}
