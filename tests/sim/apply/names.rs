// SPDX-License-Identifier: GPL-2.0

//! Operations on names.

use crate::{
    model::{Id, Node},
    rig::Rig,
    world::Inode,
};
use std::sync::Arc;
use tpfs_engine::{
    format::{Attr, Ino, Kind},
    seam::Host,
    Error, NewInode, Rename, Replace, Result,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Renaming {
    Plain,
    Exchange,
    Whiteout,
}

/// A name in a directory that exists.
struct Place<'a> {
    dir: Arc<Inode>,
    dir_id: Id,
    name: &'a str,
    /// What it leads to.
    id: Option<Id>,
}

impl Rig {
    fn place<'a>(&self, path: &'a str) -> Result<Option<Place<'a>>> {
        let Some((dir, name)) = self.model.place(path) else {
            return Ok(None);
        };
        let dir = self.inode(dir)?;
        Ok(Some(Place {
            dir_id: dir.attr().gid,
            dir,
            name,
            id: self.model.find(path),
        }))
    }

    fn is_directory(&self, id: Id) -> bool {
        self.model.nodes[&id].meta.kind == Kind::Directory
    }

    fn has_entries(&self, id: Id) -> bool {
        !self.model.nodes[&id].meta.entries.is_empty()
    }

    /// Makes an inode, and keeps it if `publish` succeeds.
    fn make(
        &mut self,
        kind: Kind,
        parent: Ino,
        target: Vec<u8>,
        publish: impl FnOnce(&Self, &Inode) -> Result,
    ) -> Result<(Id, Arc<Inode>)> {
        let time = self.now();
        let mut ids = std::iter::repeat_with(|| self.volume.host().random() as Id);
        let id = ids.find(|id| !self.model.nodes.contains_key(id)).unwrap();
        let attr = Attr {
            mode: 0o755,
            gid: id,
            mtime: time,
            ctime: time,
            parent,
            ..Attr::default()
        };
        let inode = self.volume.new_inode(&NewInode {
            target: &target,
            ..NewInode::plain(kind, attr)
        })?;
        publish(self, &inode).inspect_err(|_| self.volume.evict(&inode))?;
        self.model.nodes.insert(
            id,
            Node {
                data: target.into(),
                ..Node::new(kind, time)
            },
        );
        Ok((id, self.volume.host().adopt(inode)))
    }

    pub(super) fn create(&mut self, path: &str, kind: Kind, target_len: usize) -> Result {
        let Some(Place {
            dir,
            dir_id,
            name,
            id: old,
        }) = self.place(path)?
        else {
            return Ok(());
        };
        let parent = if kind == Kind::Directory {
            dir.ino()
        } else {
            0
        };
        let time = self.now();
        let link = |rig: &Self, inode: &Inode| rig.volume.link(&dir, name.as_bytes(), inode, time);
        match self.make(kind, parent, self.fresh_bytes(target_len), link) {
            Err(Error::Exists) if old.is_some() => {}
            made => assert_eq!(self.model.bind(dir_id, name, Some(made?.0), time), None),
        }
        Ok(())
    }

    pub(super) fn tmpfile(&mut self) -> Result {
        let publish = |rig: &Self, inode: &Inode| rig.volume.publish_unnamed(inode);
        (self.model.open, self.open) = Some(self.make(Kind::File, 0, Vec::new(), publish)?).unzip();
        Ok(())
    }

    pub(super) fn hold(&mut self, path: Option<&str>) -> Result {
        let found = path.and_then(|path| Some((self.model.find(path)?, path)));
        self.open = found.map(|(_, path)| self.inode(path)).transpose()?;
        self.model.open = found.map(|(id, _)| id);
        Ok(())
    }

    pub(super) fn link(&mut self, old: &str, new: &str) -> Result {
        let source = self.model.find(old).filter(|&id| !self.is_directory(id));
        if let (Some(id), Some(to @ Place { id: None, .. })) = (source, self.place(new)?) {
            self.volume
                .link(&to.dir, to.name.as_bytes(), &*self.inode(old)?, self.now())?;
            self.model.bind(to.dir_id, to.name, Some(id), self.now());
        }
        Ok(())
    }

    pub(crate) fn remove(&mut self, path: &str) -> Result {
        let Some(Place {
            dir,
            dir_id,
            name,
            id: Some(id),
        }) = self.place(path)?
        else {
            return Ok(());
        };
        match self
            .volume
            .unlink(&dir, name.as_bytes(), &*self.inode(path)?, self.now())
        {
            Err(Error::NotEmpty) if self.has_entries(id) => return Ok(()),
            outcome => outcome?,
        }
        assert!(
            !self.has_entries(id),
            "a directory with entries was removed"
        );
        self.model.bind(dir_id, name, None, self.now());
        Ok(())
    }

    pub(super) fn rename(&mut self, old: &str, new: &str, how: Renaming) -> Result {
        let (Some(from @ Place { id: Some(id), .. }), Some(to)) =
            (self.place(old)?, self.place(new)?)
        else {
            return Ok(());
        };
        let within = |inner: &str, outer| {
            inner
                .strip_prefix(outer)
                .is_some_and(|it| it.starts_with('/'))
        };
        let no_partner = how == Renaming::Exchange && to.id.is_none();
        if within(old, new) || within(new, old) || no_partner || to.id == from.id {
            return Ok(());
        }
        let refusal = to
            .id
            .filter(|_| how != Renaming::Exchange)
            .and_then(
                |target| match (self.is_directory(id), self.is_directory(target)) {
                    (true, false) => Some(Error::NotDirectory),
                    (false, true) => Some(Error::IsDirectory),
                    _ => self.has_entries(target).then_some(Error::NotEmpty),
                },
            );

        let (inode, time) = (self.inode(old)?, self.now());
        let target = to.id.map(|_| self.inode(new)).transpose()?;
        let rename = |rig: &Self, whiteout: Option<&Inode>| {
            rig.volume.rename(&Rename {
                old_dir: &from.dir,
                old_name: from.name.as_bytes(),
                inode: &inode,
                new_dir: &to.dir,
                new_name: to.name.as_bytes(),
                replace: match target.as_deref() {
                    None => Replace::Nothing,
                    Some(target) if how == Renaming::Exchange => Replace::Exchange(target),
                    Some(target) => Replace::Unlink(target),
                },
                whiteout,
                time,
            })
        };
        let heir = match how {
            Renaming::Plain => rename(self, None).map(|()| None),
            Renaming::Exchange => rename(self, None).map(|()| to.id),
            Renaming::Whiteout => self
                .make(Kind::CharDevice, 0, Vec::new(), |rig, new| {
                    rename(rig, Some(new))
                })
                .map(|(id, _)| Some(id)),
        };
        if heir.err().is_some_and(|error| Some(error) == refusal) {
            return Ok(());
        }
        let heir = heir?;
        assert_eq!(refusal, None, "a rename was not refused");
        assert!(
            target.is_none() || !inode.has_unsynced_data(),
            "cached data replaced a file"
        );
        self.model.bind(to.dir_id, to.name, Some(id), time);
        self.model.bind(from.dir_id, from.name, heir, time);
        Ok(())
    }
}
