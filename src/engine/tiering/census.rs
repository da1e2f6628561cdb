// SPDX-License-Identifier: GPL-2.0

//! The census: finding files to defragment from their logs, without loading them.
//!
//! Nothing leads from a block to its file, so it has to read every log that is in PM.

use super::{Hosted, Tiering};
use crate::{
    format::{Extent, Ino, InodePlace, InodeState, Record, Run, State},
    fs::file::ALL_BLOCKS,
    log::Log,
    store::{Suspects, LONG_RUN_BLOCKS},
    Error,
};

/// No more of one log is read. A file that has so many extents is worth loading.
const MAX_GLANCED_EXTENTS: u64 = 4096;

impl<P: Hosted> Tiering<P> {
    /// Reads the logs of the next inodes from word `first` of the inode map, and adds those that
    /// seem to have a fragment to join, or one in `clearing`. Returns the next word.
    pub(super) fn census_step(
        &self,
        first: u64,
        clearing: Option<Run>,
        suspects: &mut Suspects<P>,
    ) -> Option<u64> {
        let inodes = self.store.inodes();
        for word in first..self.store.layout().map_words() {
            let pages = inodes.pages(word).into_iter().flatten();
            let places = pages.flat_map(InodePlace::all_in);
            let mut has_read = false;
            for tenant in places.filter_map(|place| inodes.tenant(place).ok()) {
                if tenant.life == InodeState::Live && self.is_suspect(tenant.ino, clearing) {
                    suspects.add(tenant.ino, ALL_BLOCKS);
                }
                has_read = true;
            }
            if has_read {
                return Some(word + 1);
            }
            P::relax();
        }
        None
    }

    /// This takes no lock. A log that changes meanwhile fails its checks, and its file is passed over.
    fn is_suspect(&self, ino: Ino, clearing: Option<Run>) -> bool {
        let mut glance = Glance::default();
        let mut is_suspect = false;
        let _ = Log::replay(&self.store, ino, |record| {
            match record {
                Record::Map { extents, .. } => {
                    is_suspect = extents.iter().any(|it| glance.suspects(it, clearing));
                }
                Record::Link { .. } => return Err(Error::Invalid),
                _ => {}
            }
            // An error is the only way to stop reading.
            if is_suspect {
                return Err(Error::Interrupted);
            }
            Ok(())
        });
        is_suspect
    }
}

/// What the records of one log have said so far. Later ones may have undone any of it.
#[derive(Default)]
struct Glance {
    extents: u64,
    last_on_disk: Option<Extent>,
    has_short_run: bool,
    has_seek: bool,
}

impl Glance {
    /// Takes in an extent, and says whether the file is now worth loading.
    fn suspects(&mut self, extent: &Extent, clearing: Option<Run>) -> bool {
        self.extents += 1;
        if self.extents > MAX_GLANCED_EXTENTS {
            return true;
        }
        if matches!(extent.state, State::Hole | State::Journalled) {
            return false;
        }
        let (is_short, last) = (extent.len < LONG_RUN_BLOCKS, self.last_on_disk);
        if extent.addr.is_pm() {
            // It may be a stray, unless it comes after all that is on a disk.
            return last.is_some_and(|it| extent.start < it.end());
        }
        self.last_on_disk = Some(*extent);
        self.has_short_run |= is_short;
        self.has_seek |= last.is_some_and(|it| it.run().end() != extent.addr);
        let is_in_the_way = is_short && clearing.is_some_and(|it| it.overlaps(extent.run()));
        is_in_the_way || (self.has_seek && self.has_short_run)
    }
}
