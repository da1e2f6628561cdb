// SPDX-License-Identifier: GPL-2.0

//! An inode in memory: its log, and what the log's records add up to.

mod attr;
mod change;
mod clean;
mod glance;
mod lifecycle;
mod renew;
mod spill;
mod xattr;

pub use attr::AttrChange;
pub(super) use change::Change;
pub(crate) use clean::LogSize;
pub(crate) use glance::Glance;
pub use lifecycle::NewInode;
pub(crate) use renew::SLICES_PER_STEP;
pub use xattr::XattrChange;

use super::{
    dir::Directory,
    file::{File, Release},
    Notes,
};
use crate::{
    atomic::{AtomicBool, AtomicI64, AtomicU32, AtomicU8, Relaxed},
    format::{Attr, Identity, Ino, InodeState, Kind, Record, Run, Tier, Time, KEEP_TIME},
    log::Log,
    seam::{Lock, LockClass, Once, Platform, Vector},
    Damage, Error, Result,
};
use xattr::Xattrs;

/// The most names that a file can have, and the most directories in a directory.
pub const MAX_LINKS: u32 = i32::MAX as u32;

const NOT_PINNED: u8 = u8::MAX;

/// An inode in memory. The host keeps at most one for each number.
pub struct Inode<P: Platform> {
    pub(super) log: Log<P>,
    pub(super) state: State<P>,
    cache: P::Cache,
    /// The length of log, in pages, at which the cleaner next takes a look.
    review_at: AtomicU32,
    notes: Notes,
}

/// What an inode's records add up to.
pub(super) struct State<P: Platform> {
    identity: Identity,
    pub(super) meta: P::Mutex<Meta<P>>,
    body: Body<P>,
    // Reads, writes and `stat` use these without the mutex.
    atime: AtomicI64,
    mtime: AtomicI64,
    ctime: AtomicI64,
    /// Whether a time is newer than the log says.
    times_dirty: AtomicBool,
    pin: AtomicU8,
    flags: AtomicU32,
}

// Regular files are most inodes, so boxing theirs would save nothing.
#[allow(clippy::large_enum_variant)]
enum Body<P: Platform> {
    File(File<P>),
    Symlink(P::Once<P::Vec<u8>>),
    Other,
}

/// The part of an inode that its mutex guards.
pub(super) struct Meta<P: Platform> {
    pub(super) life: InodeState,
    /// Absent only before the first record. Its times and pin are not kept up to date.
    attr: Option<Attr>,
    xattrs: Xattrs<P>,
    directory: Option<Directory<P>>,
    /// The disk blocks that hold the start of the log.
    spill: Option<Run>,
}

impl<P: Platform> Inode<P> {
    pub(super) fn new(state: State<P>, log: Log<P>) -> Self {
        Self {
            log,
            state,
            cache: Default::default(),
            review_at: AtomicU32::new(0),
            notes: Notes::default(),
        }
    }

    /// What never changes about it.
    #[inline]
    pub fn identity(&self) -> &Identity {
        &self.state.identity
    }

    /// Its number.
    #[inline]
    pub fn ino(&self) -> Ino {
        self.state.identity.ino
    }

    /// Its type.
    #[inline]
    pub fn kind(&self) -> Kind {
        self.state.identity.kind
    }

    /// Its page cache and mappings.
    #[inline]
    pub fn cache(&self) -> &P::Cache {
        &self.cache
    }

    /// Its attributes. An inode with no name has no links.
    pub fn attr(&self) -> Attr {
        let meta = self.state.meta.lock();
        let attr = self.state.attr(&meta);
        Attr {
            links: if meta.life == InodeState::Orphan {
                0
            } else {
                attr.links
            },
            ..attr
        }
    }

    /// Its `st_nlink`. A directory counts `.` and its subdirectories' `..`.
    pub fn link_count(&self) -> u32 {
        let meta = self.state.meta.lock();
        match &meta.directory {
            _ if meta.life == InodeState::Orphan => 0,
            Some(directory) => directory.subdirectories().saturating_add(2),
            None => meta.attr.map_or(0, |attr| attr.links),
        }
    }

    /// The size of a file, or the length of a symbolic link's target. Otherwise 0.
    #[inline]
    pub fn size(&self) -> u64 {
        match &self.state.body {
            Body::File(file) => file.size(),
            _ => self
                .symlink_target()
                .map_or(0, |target| target.len() as u64),
        }
    }

    /// The blocks that its data takes.
    pub fn blocks(&self) -> u64 {
        self.file().map_or(0, File::blocks)
    }

    /// The target of a symbolic link. A zero byte follows it in memory.
    pub fn symlink_target(&self) -> Option<&[u8]> {
        let Body::Symlink(target) = &self.state.body else {
            return None;
        };
        Some(target.get()?.split_last()?.1)
    }

    /// Its `FS_IOC_GETFLAGS` word.
    #[inline]
    pub fn flags(&self) -> u32 {
        self.state.flags.load(Relaxed)
    }

    /// The tier on which its data must stay.
    #[inline]
    pub fn pin(&self) -> Option<Tier> {
        self.state.pin()
    }

    #[inline]
    pub(crate) fn notes(&self) -> &Notes {
        &self.notes
    }

    pub(crate) fn mtime(&self) -> Time {
        self.state.mtime()
    }

    /// Whether it has a name.
    pub(crate) fn is_live(&self) -> bool {
        self.state.meta.lock().life == InodeState::Live
    }

    /// The disk blocks that hold the start of its log.
    pub(crate) fn spill(&self) -> Option<Run> {
        self.state.meta.lock().spill
    }

    /// The pages of PM that its log takes.
    #[inline]
    pub(crate) fn log_pages(&self) -> u64 {
        self.log.pages()
    }

    /// Says, once, that its log has outgrown the inode's own slots.
    #[inline]
    pub(crate) fn take_outgrown(&self) -> bool {
        self.log.take_outgrown()
    }

    #[inline]
    pub(crate) fn file(&self) -> Result<&File<P>> {
        match &self.state.body {
            Body::File(file) => Ok(file),
            _ if self.kind() == Kind::Directory => Err(Error::IsDirectory),
            _ => Err(Error::Invalid),
        }
    }
}

impl<P: Platform> State<P> {
    pub(super) fn new(identity: Identity, life: InodeState, hash_seed: u64) -> Self {
        let meta = Meta {
            life,
            attr: None,
            xattrs: Xattrs::default(),
            directory: (identity.kind == Kind::Directory).then(|| Directory::new(hash_seed)),
            spill: None,
        };
        Self {
            identity,
            meta: Lock::new(meta, LockClass::Meta),
            body: match identity.kind {
                Kind::File => Body::File(File::default()),
                Kind::Symlink => Body::Symlink(Default::default()),
                _ => Body::Other,
            },
            atime: AtomicI64::new(0),
            mtime: AtomicI64::new(0),
            ctime: AtomicI64::new(0),
            times_dirty: AtomicBool::new(false),
            pin: AtomicU8::new(NOT_PINNED),
            flags: AtomicU32::new(0),
        }
    }

    #[inline]
    fn pin(&self) -> Option<Tier> {
        Some(self.pin.load(Relaxed)).filter(|&tier| tier != NOT_PINNED)
    }

    pub(super) fn attr(&self, meta: &Meta<P>) -> Attr {
        Attr {
            atime: self.atime.load(Relaxed),
            mtime: self.mtime.load(Relaxed),
            ctime: self.ctime.load(Relaxed),
            ..meta.attr.unwrap_or_default()
        }
    }

    #[inline]
    pub(super) fn mtime(&self) -> Time {
        self.mtime.load(Relaxed)
    }

    /// Whether the log has the times that a change at `time` would set.
    #[inline]
    pub(super) fn has_logged_change_at(&self, time: Time) -> bool {
        self.mtime() == time && self.ctime.load(Relaxed) == time && !self.times_dirty.load(Relaxed)
    }

    /// Sets mtime and ctime. The clock is coarse, so parallel writers seldom store anything.
    #[inline]
    pub(super) fn set_modified(&self, time: Time) {
        for stamp in [&self.mtime, &self.ctime] {
            if stamp.load(Relaxed) != time {
                stamp.store(time, Relaxed);
            }
        }
    }

    /// Applies a committed record. Live changes and replay both come here.
    ///
    /// It fails only for a record that no live change makes.
    pub(super) fn apply(
        &self,
        meta: &mut Meta<P>,
        record: &Record<'_>,
        release: &mut impl Release,
    ) -> Result {
        match (*record, &self.body, &mut meta.directory) {
            (Record::Attr(attr), ..) => self.apply_attr(meta, attr),
            (Record::Xattr { name, value, ctime }, ..) => {
                meta.xattrs.apply(name, value);
                self.ctime.store(ctime, Relaxed);
            }
            (Record::Link { entry, time }, _, Some(directory)) => {
                directory.link(entry)?;
                self.set_modified(time);
            }
            (Record::Unlink { cookie, time }, _, Some(directory)) => {
                directory.unlink(cookie)?;
                self.set_modified(time);
            }
            (Record::Symlink(target), Body::Symlink(cell), _) if cell.get().is_none() => {
                let mut terminated = P::Vec::copy_of(target);
                terminated.push(0);
                cell.set(terminated);
            }
            _ => return self.apply_to_file(record, release),
        }
        Ok(())
    }

    /// The part of [`State::apply`] that needs a range lock rather than the mutex.
    #[inline]
    pub(super) fn apply_to_file(&self, record: &Record<'_>, release: &mut impl Release) -> Result {
        let time = match (*record, &self.body) {
            (
                Record::Map {
                    extents,
                    size,
                    time,
                },
                Body::File(file),
            ) => {
                file.apply_map(extents, size, release);
                time
            }
            (
                Record::Shift {
                    from,
                    to,
                    size,
                    time,
                },
                Body::File(file),
            ) => {
                file.apply_shift(from, to, size, release)?;
                Some(time)
            }
            _ => return Err(Damage::Record.into()),
        };
        if let Some(time) = time {
            self.set_modified(time);
        }
        Ok(())
    }

    fn apply_attr(&self, meta: &mut Meta<P>, attr: Attr) {
        meta.attr = Some(attr);
        self.flags.store(attr.flags, Relaxed);
        self.atime.store(attr.atime, Relaxed);
        if attr.mtime != KEEP_TIME {
            self.mtime.store(attr.mtime, Relaxed);
        }
        self.ctime.store(attr.ctime, Relaxed);
        self.pin.store(attr.pin.unwrap_or(NOT_PINNED), Relaxed);
    }
}

impl<P: Platform> Meta<P> {
    pub(super) fn directory(&self) -> Result<&Directory<P>> {
        self.directory.as_ref().ok_or(Error::NotDirectory)
    }

    pub(super) fn directory_mut(&mut self) -> Result<&mut Directory<P>> {
        self.directory.as_mut().ok_or(Error::NotDirectory)
    }
}
