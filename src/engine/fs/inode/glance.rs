// SPDX-License-Identifier: GPL-2.0

//! A look at an inode's log that builds nothing, takes no lock and reads no disk.

use crate::{
    format::{stamp_of, Extent, Ino, InodeState, Record, State, Tier, KEEP_TIME},
    log::Log,
    seam::Platform,
    store::Store,
    Error, Result,
};

/// The most records and extents that a glance takes in.
const MAX_ITEMS: usize = 4096;

/// What the records in PM say of an inode.
#[derive(Default)]
pub(crate) struct Glance {
    /// Whether its log is too long, or starts on a disk, so that anything may have been missed.
    pub(crate) is_partial: bool,
    /// Whether its log has pages in PM.
    pub(crate) has_pages: bool,
    pub(crate) pin: Option<Tier>,
    /// The stamp of its mtime.
    pub(crate) modified: u32,
}

impl Glance {
    /// Looks at inode `ino`, which has a name, and shows `visit` each home that it has or once had.
    ///
    /// The inode may be in use. If its log is replaced meanwhile, that is an error.
    pub(crate) fn at<P: Platform>(
        store: &Store<P>,
        ino: Ino,
        mut visit: impl FnMut(&Extent),
    ) -> Result<Self> {
        // A damaged number may have its home anywhere.
        if store.inodes().state(ino)? != InodeState::Live {
            return Err(Error::Stale);
        }
        let head = || store.read_word(store.inodes().place(ino).head());
        let (before, mut glance, mut items) = (head()?, Self::default(), 0);
        let log = Log::replay(store, ino, |record| {
            glance.take_in(record);
            items += 1;
            if let Record::Map { extents, .. } = record {
                let is_home = |it: &&Extent| matches!(it.state, State::Written | State::Unwritten);
                extents.iter().filter(is_home).for_each(&mut visit);
                items += extents.len();
            }
            if items > MAX_ITEMS {
                return Err(Error::TooBig);
            }
            Ok(())
        });
        match log {
            _ if head()? != before => return Err(Error::Stale),
            Ok(log) => glance.has_pages = log.pages() > 0,
            Err(Error::TooBig) => (glance.is_partial, glance.has_pages) = (true, true),
            Err(error) => return Err(error),
        }
        Ok(glance)
    }

    fn take_in(&mut self, record: &Record<'_>) {
        let time = match *record {
            Record::Attr(attr) => {
                self.pin = attr.pin;
                Some(attr.mtime).filter(|&time| time != KEEP_TIME)
            }
            Record::Spill { .. } => {
                self.is_partial = true;
                None
            }
            Record::Map { time, .. } => time,
            Record::Shift { time, .. }
            | Record::Link { time, .. }
            | Record::Unlink { time, .. } => Some(time),
            _ => None,
        };
        self.modified = time.map_or(self.modified, stamp_of);
    }
}
