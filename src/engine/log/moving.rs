// SPDX-License-Identifier: GPL-2.0

//! Moving the start of a log, when its inode changes place.

use super::{replay::Reader, Log};
use crate::{
    format::{seal, Field, InodePlace, HEAD_CHECKSUM, INLINE_SLOTS, SLOT_SIZE},
    seam::{Lock, Platform},
    store::Store,
    Result,
};

const INLINE_BYTES: u64 = INLINE_SLOTS * SLOT_SIZE;

impl<P: Platform> Log<P> {
    /// Copies the log's start to `to`, which has the inode's identity already, and commits the
    /// inode's move there. Nobody else may be using the log. A failure changes nothing.
    pub(crate) fn move_start(&self, store: &Store<P>, to: InodePlace) -> Result {
        if self.starts_inline() {
            self.copy_inline_slots(store, to)?;
        }
        let head = self.head_in(to);
        store.io().write_word(head.offset, head.word);
        store.inodes().commit_move(self.ino, to);
        if self.chain.lock().pages.is_empty() {
            self.tail.move_end(to.slots() + INLINE_BYTES);
        }
        Ok(())
    }

    /// A mark and a checksum are bound to their offset, so each record's are made afresh.
    fn copy_inline_slots(&self, store: &Store<P>, to: InodePlace) -> Result {
        let from = store.inodes().place(self.ino);
        let next = store.read_sealed(from.next())?;
        let mut slots = [0; INLINE_BYTES as usize];
        store.read_metadata(from.slots(), &mut slots)?;

        let mut reader = Reader::open(store, self.ino)?;
        while let Some(record) = reader.next_record()? {
            let within = record.offset.wrapping_sub(from.slots());
            if within >= INLINE_BYTES {
                break;
            }
            let (head, offset) = (&mut slots[within as usize..], to.slots() + within);
            let checksum = reader.checksum(self.key().seed(offset), head);
            checksum.put(&mut head[HEAD_CHECKSUM..]);
            self.key().mark(offset).put(head);
        }
        store.io().write(to.slots(), &slots);
        store.io().write_word(to.next(), seal(to.next(), next));
        Ok(())
    }
}
