// SPDX-License-Identifier: GPL-2.0

//! Making, loading, evicting and deleting inodes.

use super::{change::life_store, Change, Inode, State};
use crate::{
    file::Forget,
    format::{
        is_valid_target, is_valid_xattr, Attr, Identity, Ino, InodePlace, InodeState, Kind, Record,
        IDENTITY_SIZE, MAX_SYMLINK_LEN,
    },
    log::Log,
    seam::{Host, Lock, Platform, Pm},
    space::Priority,
    Damage, Error, Result, Volume,
};

/// What a new inode is to be.
#[derive(Clone, Copy, Debug)]
pub struct NewInode<'a> {
    /// Its type.
    pub kind: Kind,
    /// Its attributes. Its birth time is their ctime, and their link count is ignored.
    pub attr: Attr,
    /// A device node's number.
    pub rdev: u32,
    /// A symbolic link's target.
    pub target: &'a [u8],
    /// The names and values of its extended attributes.
    pub xattrs: &'a [(&'a [u8], &'a [u8])],
}

impl NewInode<'_> {
    /// An inode with nothing but attributes.
    pub fn plain(kind: Kind, attr: Attr) -> Self {
        Self {
            kind,
            attr,
            rdev: 0,
            target: &[],
            xattrs: &[],
        }
    }

    fn check(&self) -> Result {
        let bad_target = self.kind == Kind::Symlink && !is_valid_target(self.target);
        if self.target.len() > MAX_SYMLINK_LEN {
            Err(Error::NameTooLong)
        } else if bad_target || !self.xattrs.iter().all(|it| is_valid_xattr(it.0, it.1)) {
            Err(Error::Invalid)
        } else {
            Ok(())
        }
    }

    fn records(&self) -> impl Iterator<Item = Record<'_>> {
        let attr = Attr {
            links: 1,
            mode: self.attr.mode & 0o7777,
            ..self.attr
        };
        let target = (self.kind == Kind::Symlink).then_some(Record::Symlink(self.target));
        let xattrs = self.xattrs.iter().map(move |&(name, value)| Record::Xattr {
            name,
            value: Some(value),
            ctime: attr.ctime,
        });
        [Record::Attr(attr)].into_iter().chain(target).chain(xattrs)
    }
}

impl<P: Platform> Volume<P> {
    /// Writes an inode that does not count yet.
    ///
    /// The same thread then publishes it, with [`Volume::link`], [`Volume::publish_unnamed`] or as
    /// a whiteout. If it is never published, [`Volume::evict`] frees it.
    pub fn new_inode(&self, new: &NewInode<'_>) -> Result<Inode<P>> {
        self.check_writable()?;
        new.check()?;
        // An inode is large for a kernel stack, so it does not pass through `with_room`.
        let ino = self.with_room(|| self.allocate_inode())?;
        let random = self.host.random();
        let NewInode { kind, rdev, .. } = *new;
        let (birth, generation) = (new.attr.ctime, random as u32);
        let identity = Identity {
            ino,
            kind,
            birth,
            generation,
            rdev,
        };
        self.pm.write(
            InodePlace::of(ino).identity(),
            &identity.encode::<P>(self.salt),
        );

        let state = State::new(identity, InodeState::Free, random ^ self.salt);
        let inode = Inode::new(state, Log::begin(self, ino, true));
        self.write_first_records(&inode, new)
            .inspect_err(|_| self.free_inode(&inode))?;
        Ok(inode)
    }

    #[inline(never)]
    fn write_first_records(&self, inode: &Inode<P>, new: &NewInode<'_>) -> Result {
        let head = inode.log.head();
        self.pm.write_word(head.offset, head.word);
        new.records().try_for_each(|record| {
            self.with_room(|| inode.log.add(self, &record, Priority::Metadata))?;
            inode
                .state
                .apply(&mut inode.state.meta.lock(), &record, &mut Forget)
        })
    }

    /// Makes a new inode count, with no name, as for `O_TMPFILE`.
    pub fn publish_unnamed(&self, inode: &Inode<P>) -> Result {
        let mut change = Change::begin(self, [inode])?;
        change.set_life(inode, InodeState::Orphan)?;
        change.commit(Priority::Metadata)
    }

    /// Loads an inode that has a name, given any number at all. Other numbers are stale.
    pub fn load(&self, ino: Ino) -> Result<Inode<P>> {
        let loaded = self.inode_state(ino).and_then(|life| match life {
            InodeState::Live => self.replay(ino, life),
            _ => Err(Error::Stale),
        });
        if let Err(error @ (Error::Corrupt(_) | Error::Io)) = loaded {
            self.host.report(format_args!("inode {ino}: {error}"));
        }
        loaded
    }

    /// Builds an inode from its log.
    pub(crate) fn replay(&self, ino: Ino, life: InodeState) -> Result<Inode<P>> {
        let mut bytes = [0; IDENTITY_SIZE];
        self.read_metadata(InodePlace::of(ino).identity(), &mut bytes)?;
        let identity = Identity::decode::<P>(&bytes, ino, self.salt)?;
        let state = State::<P>::new(identity, life, self.host.random());
        let log = {
            let mut meta = state.meta.lock();
            let log = Log::replay(self, ino, |record| match *record {
                Record::Spill { .. } => self.replay_spill(&state, &mut meta, record),
                _ => state.apply(&mut meta, record, &mut Forget),
            })?;
            meta.attr
                .filter(|attr| attr.links > 0)
                .ok_or(Damage::Incomplete)?;
            log
        };
        let inode = Inode::new(state, log);
        if inode.kind() == Kind::Symlink && inode.symlink_target().is_none() {
            return Err(Damage::Incomplete.into());
        }
        // Only now: records that were superseded may name a disk that has since been removed.
        if let Ok(file) = inode.file() {
            self.check_addresses(file)?;
        }
        Ok(inode)
    }

    /// Finishes with an inode that nothing else refers to, and that is mapped nowhere.
    ///
    /// If it has no name it is deleted; otherwise it is synced. The host then drops it.
    pub fn evict(&self, inode: &Inode<P>) {
        let life = inode.state.meta.lock().life;
        if !self.is_writable() {
            if life != InodeState::Live {
                self.findings.distrust_free_space();
            }
        } else if life == InodeState::Live {
            if let Err(error) = self.sync(inode) {
                self.host
                    .report(format_args!("inode {}: cannot sync: {error}", inode.ino()));
            }
        } else {
            if life == InodeState::Orphan {
                self.commit(&[life_store(inode, InodeState::Free)]);
            }
            self.free_inode(inode);
        }
        if let Ok(file) = inode.file() {
            self.discard_unsynced(inode, file, 0);
        }
    }

    /// Gives back all that belongs to an inode whose state is durably free.
    fn free_inode(&self, inode: &Inode<P>) {
        self.temperature.forget(inode.ino());
        if let Ok(file) = inode.file() {
            self.discard_unsynced(inode, file, 0);
            file.release_all(&mut self.releaser(inode));
        }
        if let Some(run) = inode.state.meta.lock().spill.take() {
            self.release(run);
        }
        inode.log.release(self);
        self.release_inode(inode.ino());
    }
}
