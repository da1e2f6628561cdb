// SPDX-License-Identifier: GPL-2.0

//! Making, loading, evicting and deleting inodes.

use super::{Change, Inode, State};
use crate::{
    format::{
        is_valid_target, is_valid_xattr, Attr, Identity, Ino, InodeState, Kind, Record,
        IDENTITY_SIZE, MAX_SYMLINK_LEN,
    },
    fs::file::{File, FileOp, Forget},
    log::Log,
    seam::{Host, Lock, Platform},
    store::{Priority, Store},
    Damage, Error, Result,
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

    pub(crate) fn check(&self) -> Result {
        let bad_target = self.kind == Kind::Symlink && !is_valid_target(self.target);
        if self.target.len() > MAX_SYMLINK_LEN {
            Err(Error::NameTooLong)
        } else if bad_target || !self.xattrs.iter().all(|it| is_valid_xattr(it.0, it.1)) {
            Err(Error::Invalid)
        } else {
            Ok(())
        }
    }

    pub(crate) fn records(&self) -> impl Iterator<Item = Record<'_>> {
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

impl<P: Platform> Inode<P> {
    /// Starts to write the newly allocated inode `ino`. Its [`NewInode::records`] come next.
    pub(crate) fn begin(store: &Store<P>, ino: Ino, new: &NewInode<'_>) -> Self {
        let random = store.host().random();
        let identity = Identity {
            ino,
            kind: new.kind,
            birth: new.attr.ctime,
            generation: random as u32,
            rdev: new.rdev,
        };
        let io = store.io();
        io.write(
            store.inodes().place(ino).identity(),
            &identity.encode::<P>(store.salt()),
        );

        let state = State::new(identity, InodeState::Free, random ^ store.salt());
        let inode = Self::new(state, Log::begin(store, ino, true));
        let head = inode.log.head(store);
        io.write_word(head.offset, head.word);
        inode
    }

    /// Adds a record to an inode that does not count yet.
    pub(crate) fn add_first_record(&self, store: &Store<P>, record: &Record<'_>) -> Result {
        self.log.add(store, record, Priority::Metadata)?;
        self.state
            .apply(&mut self.state.meta.lock(), record, &mut Forget)
    }

    /// Makes a new inode count, with no name.
    pub(crate) fn publish_unnamed(&self, store: &Store<P>) -> Result {
        let mut change = Change::begin(store, [self])?;
        change.set_life(self, InodeState::Orphan)?;
        change.commit(Priority::Metadata)
    }

    /// Loads an inode that has a name, given any number at all. Other numbers are stale.
    pub(crate) fn load(store: &Store<P>, ino: Ino) -> Result<Self> {
        let loaded = match store.inodes().state(ino) {
            Ok(InodeState::Live) => Self::replay(store, ino, InodeState::Live),
            Ok(_) => Err(Error::Stale),
            Err(error) => Err(error),
        };
        match &loaded {
            Ok(inode) => inode.file().into_iter().for_each(File::summarise),
            Err(error @ (Error::Corrupt(_) | Error::Io)) => {
                store.host().report(format_args!("inode {ino}: {error}"));
            }
            Err(_) => {}
        }
        loaded
    }

    /// Builds an inode from its log.
    pub(crate) fn replay(store: &Store<P>, ino: Ino, life: InodeState) -> Result<Self> {
        let mut bytes = [0; IDENTITY_SIZE];
        store.read_metadata(store.inodes().place(ino).identity(), &mut bytes)?;
        let identity = Identity::decode::<P>(&bytes, ino, store.salt())?;
        let state = State::<P>::new(identity, life, store.host().random());

        let mut meta = state.meta.lock();
        let log = Log::replay(store, ino, |record| match *record {
            Record::Spill { .. } => state.replay_spill(store, &mut meta, record),
            _ => state.apply(&mut meta, record, &mut Forget),
        })?;
        let has_attr = meta.attr.is_some_and(|attr| attr.links > 0);
        drop(meta);

        let inode = Self::new(state, log);
        let lacks_target = inode.kind() == Kind::Symlink && inode.symlink_target().is_none();
        if !has_attr || lacks_target {
            return Err(Damage::Incomplete.into());
        }
        // Only now: records that were superseded may name a disk that has since been removed.
        if let Ok(file) = inode.file() {
            file.check_addresses(store)?;
        }
        Ok(inode)
    }

    /// Finishes with an inode that nothing else refers to. Cached writes that are still there are
    /// lost, and if it has no name it is deleted.
    pub(crate) fn finish(&self, store: &Store<P>) {
        if let Ok(op) = FileOp::new(store, self) {
            op.discard_unsynced(0);
        }
        let life = self.state.meta.lock().life;
        if life == InodeState::Live {
            return;
        }
        if !store.is_writable()
            || store
                .io()
                .is_bad_at(store.inodes().place(self.ino()).state())
        {
            return store.distrust_free_space();
        }
        if life == InodeState::Orphan {
            store.commit(&[store.inodes().state_store(self.ino(), InodeState::Free)]);
        }
        if let Ok(file) = self.file() {
            file.release_all(&mut self.last_releaser(store));
            if file.has_used_journal() {
                store.journal().owners().remove(self.ino());
            }
        }
        if let Some(run) = self.state.meta.lock().spill.take() {
            store.release(run);
        }
        self.log.release(store);
        store.inodes().release(self.ino());
    }
}
