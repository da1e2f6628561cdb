// SPDX-License-Identifier: GPL-2.0

//! Does each operation to the engine, as the VFS would, and then to the model.
//!
//! An operation that fails leaves the model as it was.

mod data;
pub mod direct;
mod names;

use crate::{model::Id, op::Op, rig::Rig, world::switch_thread};
use names::Renaming;
use std::collections::BTreeMap;
use tpfs_engine::{
    format::{Device, Kind, Member, Tier, Time, SECOND},
    seam::Host,
    AttrChange, Error, Result, XattrChange,
};

/// Movers that take more steps than this without resting are spinning.
const MAX_MOVER_STEPS: usize = 10_000;

impl Rig {
    /// Applies `op` on a thread of its own, and at a time of its own.
    pub fn apply(&mut self, op: Op) -> Result {
        let outcome = self.attempt(op);
        self.note_what_is_durable();
        outcome
    }

    /// Like [`Rig::apply`], but the model still lets a crash undo cached writes that `op` committed.
    pub(crate) fn attempt(&mut self, op: Op) -> Result {
        switch_thread();
        tpfs_host::set_cpu(self.volume.host().advance(1) as usize);
        let outcome = self.dispatch(op);
        if matches!(
            op,
            Op::Tmpfile
                | Op::Open(_)
                | Op::Close
                | Op::Remove(_)
                | Op::Rename(..)
                | Op::Whiteout(..)
        ) {
            self.reap();
        }
        outcome
    }

    fn dispatch(&mut self, op: Op) -> Result {
        let (volume, host) = (&self.volume, self.volume.host());
        match op {
            Op::Create(path) => self.create(path, Kind::File, 0),
            Op::Mkdir(path) => self.create(path, Kind::Directory, 0),
            Op::Symlink(path, len) => self.create(path, Kind::Symlink, len),
            Op::Mknod(path) => self.create(path, Kind::CharDevice, 0),
            Op::Tmpfile => self.tmpfile(),
            Op::Open(path) => self.hold(Some(path)),
            Op::Close => self.hold(None),
            Op::Link(old, new) => self.link(old, new),
            Op::Remove(path) => self.remove(path),
            Op::Rename(old, new) => self.rename(old, new, Renaming::Plain),
            Op::Exchange(old, new) => self.rename(old, new, Renaming::Exchange),
            Op::Whiteout(old, new) => self.rename(old, new, Renaming::Whiteout),
            Op::SetAttr(path, mode) => self.set_attr(path, mode),
            Op::Pin(path, tier) => self.pin(path, tier),
            Op::Xattr(path, name, len) => self.set_xattr(path, name, len),
            Op::Write(path, ..)
            | Op::Append(path, ..)
            | Op::Read(path, ..)
            | Op::Warm(path)
            | Op::Truncate(path, ..)
            | Op::Allocate(path, ..)
            | Op::Punch(path, ..)
            | Op::Collapse(path, ..)
            | Op::Insert(path, ..)
            | Op::Fsync(path)
            | Op::Load(path, ..)
            | Op::Peek(path, ..)
            | Op::Store(path, ..)
            | Op::CachedStore(path, ..)
            | Op::Migrate(path, ..) => self.use_file(path, op),
            Op::Reclaim => {
                host.cached()
                    .iter()
                    .for_each(|inode| inode.cache().reclaim(volume, inode));
                Ok(())
            }
            Op::Evict => {
                host.evict(volume, |_| true);
                Ok(())
            }
            Op::Background(seconds) => {
                host.advance(seconds * SECOND);
                let rests = (0..MAX_MOVER_STEPS).any(|_| !volume.background_step());
                assert!(rests, "the movers never rest");
                Ok(())
            }
            Op::Checkpoint => self
                .sync_all()
                .and_then(|()| self.volume.checkpoint_journal()),
            Op::Remount(checkpoint) => self.remount(checkpoint),
            Op::Tune(tunable, value) => {
                self.tune(tunable, value);
                Ok(())
            }
            Op::AddDisk(tier) => self.add_disk(tier),
            Op::RemoveDisk(index) => self.remove_disk(index),
        }
    }

    /// The engine may commit cached data whenever it likes. Once it says that it has, it must have.
    pub(crate) fn note_what_is_durable(&mut self) {
        if self
            .model
            .nodes
            .values()
            .all(|node| node.unsynced.is_none())
        {
            return;
        }
        let cached = self
            .volume
            .host()
            .cached()
            .into_iter()
            .filter(|inode| inode.needs_sync());
        let dirty: BTreeMap<_, _> = cached.map(|inode| (inode.attr().gid, inode)).collect();
        for (id, node) in self
            .model
            .nodes
            .iter_mut()
            .filter(|it| it.1.unsynced.is_some())
        {
            match dirty.get(id) {
                Some(inode) if inode.has_unsynced_data() => {}
                Some(_) => node.unsynced = Some(Default::default()),
                None => node.unsynced = None,
            }
        }
    }

    pub(crate) fn now(&self) -> Time {
        self.volume.host().now()
    }

    /// Bytes that no other operation writes, none of them zero or a slash.
    pub(crate) fn fresh_bytes(&self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        fastrand::Rng::with_seed(self.volume.host().random()).fill(&mut bytes);
        bytes.iter_mut().for_each(|byte| *byte |= 0x80);
        bytes
    }

    /// Changes the attributes of `path`, if it exists, and its ctime in the model.
    fn change(&mut self, path: &str, change: AttrChange<'_>) -> Result<Option<Id>> {
        let (Some(id), ctime) = (self.model.find(path), self.now()) else {
            return Ok(None);
        };
        self.volume
            .set_attr(&*self.inode(path)?, &AttrChange { ctime, ..change })?;
        self.model.node(id).ctime = ctime;
        Ok(Some(id))
    }

    fn set_attr(&mut self, path: &str, mode: u16) -> Result {
        let (uid, mtime) = (u32::from(mode) + 1, -self.now());
        let change = AttrChange {
            mode: Some(mode),
            uid: Some(uid),
            mtime: Some(mtime),
            ..Default::default()
        };
        if let Some(node) = self.change(path, change)?.map(|id| self.model.node(id)) {
            (node.meta.mode, node.meta.uid, node.mtime) = (mode, uid, mtime);
        }
        Ok(())
    }

    fn pin(&mut self, path: &str, tier: Option<Tier>) -> Result {
        let tier = tier.filter(|&tier| self.volume.has_tier(tier));
        if let Some(id) = self.change(
            path,
            AttrChange {
                pin: Some(tier),
                ..Default::default()
            },
        )? {
            self.model.node(id).meta.pin = tier;
        }
        Ok(())
    }

    fn set_xattr(&mut self, path: &str, name: &str, len: Option<usize>) -> Result {
        let (name, value) = (name.as_bytes(), len.map(|len| self.fresh_bytes(len)));
        let xattr = Some(XattrChange {
            name,
            value: value.as_deref(),
            must_exist: None,
        });
        if let Some(id) = self.change(
            path,
            AttrChange {
                xattr,
                ..Default::default()
            },
        )? {
            let xattrs = &mut self.model.node(id).xattrs;
            match value {
                Some(value) => xattrs.insert(name.into(), value.into()),
                None => xattrs.remove(name),
            };
        }
        Ok(())
    }

    fn add_disk(&mut self, tier: Tier) -> Result {
        let device = self.volume.vacant_device().expect("the table has room");
        let Some(blocks) = self
            .machine
            .state()
            .current
            .0
            .get(device.index())
            .map(|it| it.blocks())
        else {
            return Ok(());
        };
        let uuid = u128::from(self.volume.host().random()).to_le_bytes();
        self.volume.add_disk(
            device,
            Member {
                uuid,
                blocks,
                tier,
                evacuating: false,
            },
        )
    }

    fn remove_disk(&mut self, index: usize) -> Result {
        let (volume, device) = (&self.volume, Device::new(index).expect("a device index"));
        match volume.set_evacuating(device, true) {
            Err(Error::Invalid) => return Ok(()),
            outcome => outcome?,
        }
        // The second pass takes what a passing error kept from the first.
        for _ in 0..2 {
            let mut next = Some(0);
            while let Some(ino) = next {
                next = volume.evacuate(device, ino)?;
            }
        }
        volume.remove_disk(device)
    }
}
