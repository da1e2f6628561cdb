// SPDX-License-Identifier: GPL-2.0

//! A mounted volume, changed by path with the calls that the module would make.

use crate::world::{Image, Inode, Platform, Volume};
use std::{ops::Range, rc::Rc};
use tpfs_engine::{
    format::{Attr, Kind, Tier, Time, BLOCK_SIZE},
    seam::{Fence, Host},
    AttrChange, NewInode, Rename, Replace, Write, XattrChange,
};

pub struct Tree {
    pub volume: Volume,
}

impl Tree {
    pub fn mount(image: &Image) -> Self {
        let mut volume = image.open();
        volume.recover().unwrap();
        volume.start_writing().unwrap();
        Self { volume }
    }

    pub fn unmount(self) -> Image {
        self.volume.checkpoint_journal().unwrap();
        self.close(self.volume.host().inodes.take().into_values());
        self.volume.stop_writing();
        self.volume.pm().image()
    }

    pub fn cut_power_at(&self, fence: Fence, work: impl FnOnce()) -> Image {
        self.volume.pm().image_at(fence, work)
    }

    pub fn now(&self) -> Time {
        self.volume.host().now()
    }

    pub fn find(&self, path: &str) -> Rc<Inode> {
        let load = |ino| self.volume.host().inode(&self.volume, ino).unwrap();
        let mut inode = load(self.volume.root());
        for name in path.split('/').filter(|name| !name.is_empty()) {
            let (ino, _) = inode.lookup(name.as_bytes()).unwrap().expect(path);
            inode = load(ino);
        }
        inode
    }

    fn parent_and_name<'a>(&self, path: &'a str) -> (Rc<Inode>, &'a [u8]) {
        let (dir, name) = path.rsplit_once('/').unwrap_or(("", path));
        (self.find(dir), name.as_bytes())
    }

    /// Drops the last reference to each inode, which deletes those that have no name.
    pub fn close(&self, inodes: impl IntoIterator<Item = Rc<Inode>>) {
        for inode in inodes {
            self.volume.host().inodes.borrow_mut().remove(&inode.ino());
            self.volume.evict(&inode);
        }
    }

    /// What an inode of this kind is usually made with.
    pub fn usual(&self, kind: Kind) -> NewInode<'static> {
        let now = self.now();
        let mode = match kind {
            Kind::Directory => 0o755,
            Kind::Symlink => 0o777,
            _ => 0o644,
        };
        let attr = Attr {
            mode,
            atime: now,
            mtime: now,
            ctime: now,
            ..Attr::default()
        };
        NewInode::plain(kind, attr)
    }

    pub fn create(&self, path: &str, kind: Kind) {
        self.create_from(path, self.usual(kind));
    }

    pub fn create_from(&self, path: &str, mut new: NewInode<'_>) {
        let (dir, name) = self.parent_and_name(path);
        if new.kind == Kind::Directory {
            new.attr.parent = dir.ino();
        }
        let inode = self.volume.new_inode(&new).unwrap();
        self.volume
            .link(&dir, name, &inode, new.attr.ctime)
            .unwrap();
        let mut cache = self.volume.host().inodes.borrow_mut();
        cache.insert(inode.ino(), Rc::new(inode));
    }

    pub fn link(&self, existing: &str, path: &str) {
        let (dir, name) = self.parent_and_name(path);
        let inode = self.find(existing);
        self.volume.link(&dir, name, &inode, self.now()).unwrap();
    }

    /// Removes a name, and keeps its inode open.
    pub fn unlink(&self, path: &str) -> Rc<Inode> {
        let (dir, name) = self.parent_and_name(path);
        let inode = self.find(path);
        self.volume.unlink(&dir, name, &inode, self.now()).unwrap();
        inode
    }

    pub fn remove(&self, path: &str) {
        self.close([self.unlink(path)]);
    }

    pub fn rename(&self, from: &str, to: &str) {
        self.rename_as(from, to, Replace::Nothing, None);
    }

    pub fn exchange(&self, from: &str, to: &str) {
        self.rename_as(from, to, Replace::Exchange(&self.find(to)), None);
    }

    /// Renames over a file that stays open, and leaves a whiteout behind.
    pub fn rename_with_whiteout(&self, from: &str, to: &str) {
        let mut new = self.usual(Kind::CharDevice);
        new.attr.mode = 0;
        let whiteout = self.volume.new_inode(&new).unwrap();
        self.rename_as(from, to, Replace::Unlink(&self.find(to)), Some(&whiteout));
    }

    fn rename_as(
        &self,
        from: &str,
        to: &str,
        replace: Replace<'_, Platform>,
        whiteout: Option<&Inode>,
    ) {
        let (old_dir, old_name) = self.parent_and_name(from);
        let (new_dir, new_name) = self.parent_and_name(to);
        let rename = Rename {
            old_dir: &old_dir,
            old_name,
            inode: &self.find(from),
            new_dir: &new_dir,
            new_name,
            replace,
            whiteout,
            time: self.now(),
        };
        self.volume.rename(&rename).unwrap();
    }

    /// Writes synchronously, to a file that is made if need be.
    pub fn write(&self, path: &str, offset: u64, len: u64) {
        let (dir, name) = self.parent_and_name(path);
        if dir.lookup(name).unwrap().is_none() {
            self.create(path, Kind::File);
        }
        self.write_to(&self.find(path), offset, len);
    }

    pub fn write_blocks(&self, path: &str, blocks: Range<u64>) {
        let bytes = bytes_of(blocks);
        self.write(path, bytes.start, bytes.end - bytes.start);
    }

    /// Each block gets lines that name it and this write, so none can pass for another.
    pub fn write_to(&self, file: &Inode, offset: u64, len: u64) {
        let time = self.now();
        let mut data = Vec::new();
        while (data.len() as u64) < len {
            let block = (offset + data.len() as u64) / BLOCK_SIZE;
            data.extend(format!("block {block}, written at {time}\n").bytes());
        }
        let mut write = Write::new(Some(offset), len, time);
        write.sync = true;
        let mut source = &data[..len as usize];
        while write.remaining() > 0 {
            self.volume.write(file, &mut write, &mut source).unwrap();
        }
    }

    pub fn change<'a>(&self, path: &str, edit: impl FnOnce(&mut AttrChange<'a>)) {
        let mut change = AttrChange {
            ctime: self.now(),
            ..AttrChange::default()
        };
        edit(&mut change);
        self.volume.set_attr(&self.find(path), &change).unwrap();
    }

    /// Sets an extended attribute, or with no value removes it.
    pub fn set_xattr(&self, path: &str, name: &str, value: Option<&[u8]>) {
        let xattr = XattrChange {
            name: name.as_bytes(),
            value,
            must_exist: None,
        };
        self.change(path, |it| it.xattr = Some(xattr));
    }

    pub fn pin(&self, path: &str, tier: Tier) {
        self.change(path, |it| it.pin = Some(Some(tier)));
    }

    pub fn migrate(&self, path: &str, tier: Tier) {
        self.migrate_from(path, 0, tier);
    }

    pub fn migrate_from(&self, path: &str, mut block: u64, tier: Tier) {
        let file = self.find(path);
        while let Some(next) = self.volume.migrate(&file, block, tier).unwrap() {
            block = next;
        }
    }
}

pub fn bytes_of(blocks: Range<u64>) -> Range<u64> {
    blocks.start * BLOCK_SIZE..blocks.end * BLOCK_SIZE
}
