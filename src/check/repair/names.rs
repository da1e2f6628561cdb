// SPDX-License-Identifier: GPL-2.0

//! Repairs of the tree.

use super::OpenInode;
use crate::{Checker, Report};
use tpfs_engine::{
    format::{Attr, Dirent, Ino, InodeState, Kind, Record, WordStore},
    seam::{Host, Platform, Vector},
    Error, NewInode, RawInode, Result,
};

const LOST_AND_FOUND: &[u8] = b"lost+found";

impl<P: Platform> Checker<P> {
    pub(super) fn edit_attr(&self, inode: &RawInode<P>, edit: impl FnOnce(&mut Attr)) -> Result {
        let mut attr = inode.attr();
        edit(&mut attr);
        inode.append(&self.store, &Record::Attr(attr), None)
    }

    pub(super) fn remove_name(&self, dir: &RawInode<P>, cookie: u64) -> Result {
        let time = self.store.host().now();
        dir.append(&self.store, &Record::Unlink { cookie, time }, None)
    }

    /// Makes an empty root. What the old one held then has no name, and so is adopted.
    pub(super) fn replace_root(&mut self) -> Result {
        let root = self.new_directory(0o755, 0)?;
        self.edit_attr(&root, |attr| attr.parent = root.ino())?;
        self.set_state(root.ino(), InodeState::Live);
        self.store.replace_root(root.ino());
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
    fn lost_and_found(&self) -> Result<RawInode<P>> {
        let root = RawInode::replay(&self.store, self.root(), InodeState::Live)?;
        let mut name = P::Vec::copy_of(LOST_AND_FOUND);
        while let Some((ino, kind)) = root.lookup(&name)? {
            if kind == Kind::Directory {
                return RawInode::replay(&self.store, ino, InodeState::Live);
            }
            name.try_push(b'+')?;
        }
        // What lands there may have been behind closed directories.
        let dir = self.new_directory(0o700, self.root())?;
        let publish = self.store.inodes().state_store(dir.ino(), InodeState::Live);
        self.add_name(&root, &name, dir.ino(), Kind::Directory, Some(publish))?;
        Ok(dir)
    }

    fn new_directory(&self, mode: u16, parent: Ino) -> Result<RawInode<P>> {
        let now = self.store.host().now();
        let attr = Attr {
            mode,
            parent,
            atime: now,
            mtime: now,
            ctime: now,
            ..Attr::default()
        };
        RawInode::create(&self.store, &NewInode::plain(Kind::Directory, attr))
    }

    fn add_name(
        &self,
        dir: &RawInode<P>,
        name: &[u8],
        ino: Ino,
        kind: Kind,
        also: Option<WordStore>,
    ) -> Result {
        let cookie = dir.spare_cookie(&self.store)?;
        let time = self.store.host().now();
        let entry = Dirent {
            cookie,
            ino,
            kind,
            name,
        };
        dir.append(&self.store, &Record::Link { entry, time }, also)
    }
}

fn push_number(text: &mut impl Vector<u8>, number: u64) {
    if number >= 10 {
        push_number(text, number / 10);
    }
    text.push(b'0' + (number % 10) as u8);
}
