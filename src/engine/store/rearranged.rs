// SPDX-License-Identifier: GPL-2.0

//! Which parts of which files have had their disk blocks rearranged, and so may be fragmented.
//!
//! These are only hints, kept in DRAM. What a mount has not seen, it finds in the logs.

use super::LONG_RUN_BLOCKS;
use crate::{
    collections::OrderedMap,
    format::{Ino, MAX_FILE_BLOCKS},
    seam::{Lock, LockClass, Runtime},
};
use core::ops::Range;

/// With more files than this, the logs are read instead.
const MAX_FILES: usize = 1 << 16;

/// Files, each with a range of blocks that covers all that were added for it.
pub(crate) struct Suspects<R: Runtime> {
    files: OrderedMap<R, Ino, Range<u64>>,
    /// Whether there may be others.
    pub(crate) is_partial: bool,
}

impl<R: Runtime> Default for Suspects<R> {
    fn default() -> Self {
        Self {
            files: OrderedMap::default(),
            is_partial: false,
        }
    }
}

impl<R: Runtime> Suspects<R> {
    pub(crate) fn add(&mut self, ino: Ino, mut blocks: Range<u64>) {
        if let Some(old) = self.files.get(ino) {
            blocks = old.start.min(blocks.start)..old.end.max(blocks.end);
        } else if self.files.len() >= MAX_FILES {
            self.is_partial = true;
            return;
        }
        self.files.insert(ino, blocks);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.files.len() == 0
    }

    pub(crate) fn pop(&mut self) -> Option<(Ino, Range<u64>)> {
        self.files.pop_first()
    }
}

pub(crate) struct Rearranged<R: Runtime>(R::Mutex<Suspects<R>>);

impl<R: Runtime> Default for Rearranged<R> {
    fn default() -> Self {
        let unknown = Suspects {
            is_partial: true,
            ..Default::default()
        };
        Self(Lock::new(unknown, LockClass::Innermost))
    }
}

impl<R: Runtime> Rearranged<R> {
    /// Notes blocks that have a new place, which may also have cut their neighbours short.
    #[inline(never)]
    pub(crate) fn note(&self, ino: Ino, blocks: Range<u64>) {
        let start = blocks.start.saturating_sub(LONG_RUN_BLOCKS);
        self.put_back(ino, start..MAX_FILE_BLOCKS.min(blocks.end + 1));
    }

    /// Keeps blocks that cannot be dealt with yet for next time.
    pub(crate) fn put_back(&self, ino: Ino, blocks: Range<u64>) {
        self.0.lock().add(ino, blocks);
    }

    /// All that has been noted since the last call.
    pub(crate) fn take(&self) -> Suspects<R> {
        core::mem::take(&mut *self.0.lock())
    }
}
