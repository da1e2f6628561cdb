// SPDX-License-Identifier: GPL-2.0

//! Repairs of the tree.

use super::{state_store, OpenInode};
use crate::{
    check::Report,
    format::{Attr, Dirent, Ino, InodeState, Kind, Record, WordStore},
    seam::{Host, Lock, Platform, Vector},
    space::Priority,
    Error, Inode, NewInode, Result, Volume,
};

const LOST_AND_FOUND: &[u8] = b"lost+found";

impl<P: Platform> Volume<P> {
    pub(super) fn edit_attr(&self, inode: &Inode<P>, edit: impl FnOnce(&mut Attr)) -> Result {
        let mut attr = inode.attr();
        edit(&mut attr);
        self.append(inode, &Record::Attr(attr), None)
    }

    pub(super) fn remove_name(&self, dir: &Inode<P>, cookie: u64) -> Result {
        let time = self.host.now();
        self.append(dir, &Record::Unlink { cookie, time }, None)
    }

    /// Makes an empty root. What the old one held then has no name, and so is adopted.
    pub(super) fn replace_root(&mut self) -> Result {
        let root = self.new_directory(0o755, 0)?;
        self.edit_attr(&root, |attr| attr.parent = root.ino())?;
        self.set_state(root.ino(), InodeState::Live);
        self.root = root.ino();
        let mut superblock = self.superblock.lock();
        superblock.header.root = root.ino();
        superblock.write::<P>(&self.pm);
        Ok(())
    }

    /// Names an inode `/lost+found/#INO`. The next pass corrects its link count and parent.
    pub(super) fn adopt(&self, report: &Report<P>, shelter: &mut OpenInode<P>, ino: Ino) -> Result {
        let kind = report
            .node(ino)
            .and_then(|it| it.kind)
            .ok_or(Error::Stale)?;
        let dir = match shelter.0.take() {
            Some(dir) => dir,
            None => self.lost_and_found()?,
        };
        let mut name = P::Vec::copy_of(b"#");
        push_number(&mut name, ino);
        while dir.lookup(&name)?.is_some() {
            name.try_push(b'+')?;
        }
        self.add_name(shelter.0.insert(dir), &name, ino, kind, None)
    }

    /// Finds or makes the directory for adopted inodes, stepping round files that have its name.
    fn lost_and_found(&self) -> Result<Inode<P>> {
        let root = self.replay(self.root, InodeState::Live)?;
        let mut name = P::Vec::copy_of(LOST_AND_FOUND);
        while let Some((ino, kind)) = root.lookup(&name)? {
            if kind == Kind::Directory {
                return self.replay(ino, InodeState::Live);
            }
            name.try_push(b'+')?;
        }
        // What lands there may have been behind closed directories.
        let dir = self.new_directory(0o700, self.root)?;
        let publish = state_store(dir.ino(), InodeState::Live);
        self.add_name(&root, &name, dir.ino(), Kind::Directory, Some(publish))?;
        Ok(dir)
    }

    fn new_directory(&self, mode: u16, parent: Ino) -> Result<Inode<P>> {
        let now = self.host.now();
        let attr = Attr {
            mode,
            parent,
            atime: now,
            mtime: now,
            ctime: now,
            ..Attr::default()
        };
        let new = NewInode::plain(Kind::Directory, attr);
        match self.new_inode(&new) {
            // Unlike a user, repair may draw on the reserve.
            Err(Error::NoSpace) => self.grow_inode_table(Priority::Critical)?,
            outcome => return outcome,
        }
        self.new_inode(&new)
    }

    fn add_name(
        &self,
        dir: &Inode<P>,
        name: &[u8],
        ino: Ino,
        kind: Kind,
        also: Option<WordStore>,
    ) -> Result {
        let cookie = self.spare_cookie(dir)?;
        let time = self.host.now();
        let entry = Dirent {
            cookie,
            ino,
            kind,
            name,
        };
        self.append(dir, &Record::Link { entry, time }, also)
    }

    /// The cookie for a new name. Only damage uses them all up, and then the names are renumbered.
    fn spare_cookie(&self, dir: &Inode<P>) -> Result<u64> {
        let meta = &mut *dir.state.meta.lock();
        let directory = meta.directory_mut()?;
        if directory.next_cookie().is_err() {
            directory.renumber();
            self.compact(dir, meta, false)?;
        }
        meta.directory()?.next_cookie()
    }
}

fn push_number(text: &mut impl Vector<u8>, number: u64) {
    if number >= 10 {
        push_number(text, number / 10);
    }
    text.push(b'0' + (number % 10) as u8);
}
