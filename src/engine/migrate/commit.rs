// SPDX-License-Identifier: GPL-2.0

//! The end of a move: commit what did not change, bring the cache up to date, and free the old
//! blocks.

use super::{
    batch::{Job, Piece},
    Migration,
};
use crate::{
    file::{walk, Draft, File, Release, ALL_BLOCKS},
    format::{Extent, Run, Size, State, MAX_RECORD_EXTENTS},
    lock::Access,
    seam::{Cache, CacheSpan, Host, Platform, Pm, Runtime, Vector},
    space::Priority,
    Result, Tunable,
};

/// Keeps the old blocks until the cache has been refreshed from them.
struct Displaced<R: Runtime>(R::Vec<Extent>);

impl<R: Runtime> Release for Displaced<R> {
    fn release(&mut self, old: Extent, _: &Extent) {
        self.0.push(old);
    }
}

impl<P: Platform> Job<'_, P> {
    /// Commits the copies that are still good, and returns how many blocks they hold.
    pub(super) fn commit(&mut self) -> Result<u64> {
        let (volume, mut pieces) = (self.volume, core::mem::take(&mut self.pieces));
        pieces.reverse();
        let moved = self.commit_pieces(&mut pieces);
        self.pieces = pieces;

        let has_pm_data = |file: &File<P>| file.homes(ALL_BLOCKS).any(|it| it.extent.addr.is_pm());
        if self.kind == Migration::Checkpoint || self.inode.file().is_ok_and(has_pm_data) {
            volume.review_log(&self.inode);
        } else {
            volume.shelve_log(&self.inode);
        }
        moved
    }

    /// Takes the pieces that it deals with from the end of `pieces`.
    fn commit_pieces(&self, pieces: &mut P::Vec<Piece>) -> Result<u64> {
        let (volume, inode) = (self.volume, &*self.inode);
        let file = inode.file()?;
        let (Some(first), Some(last)) = (pieces.last(), pieces.first()) else {
            return Ok(0);
        };
        let _locked =
            volume.lock_blocks(file, first.from.start..last.from.end(), Access::Exclusive);
        volume.check_writable()?;

        let mut moved = 0;
        while !pieces.is_empty() {
            let mut draft = Draft::new(volume, inode, Priority::Critical, volume.stamp())?;
            let mut sources = 0;
            // A piece may turn out to be cut into single blocks, and the record must hold them.
            while draft.extents().len() < MAX_RECORD_EXTENTS {
                let room = (MAX_RECORD_EXTENTS - draft.extents().len()) as u64;
                let Some(Piece { from, to }) = pieces.pop() else {
                    break;
                };
                let Some(to) = to else { continue };
                let now = from.clip(0..from.start + room);
                if now.len < from.len {
                    pieces.push(Piece {
                        from: from.clip(now.end()..u64::MAX),
                        to: Some(to.plus(now.len)),
                    });
                }
                sources += 1;
                self.keep_unchanged(
                    &mut draft,
                    file,
                    &now,
                    Run {
                        addr: to,
                        len: now.len,
                    },
                )?;
            }
            moved += self.commit_draft(&mut draft, sources)?;
        }
        Ok(moved)
    }

    /// Adds the parts of `copy` whose source is as it was to `draft`, and frees the others.
    fn keep_unchanged(
        &self,
        draft: &mut Draft<'_, P>,
        file: &File<P>,
        from: &Extent,
        copy: Run,
    ) -> Result {
        let state = if from.has_data() {
            State::Written
        } else {
            State::Unwritten
        };
        let copy = Extent {
            addr: copy.addr,
            state,
            ..*from
        };
        let mut outcome = Ok(());
        for entry in walk(from.blocks(), |block| file.committed(block)) {
            let (now, part) = (entry.extent, copy.clip(entry.extent.blocks()));
            let unchanged = entry.moving
                && now.addr == from.addr_of(now.start)
                && !file.is_unsynced(now.blocks());
            if unchanged && outcome.is_ok() {
                outcome = draft.push_merging(part);
            } else {
                self.give_back(part.run());
            }
        }
        outcome
    }

    fn commit_draft(&self, draft: &mut Draft<'_, P>, sources: usize) -> Result<u64> {
        let (volume, inode) = (self.volume, &*self.inode);
        let Some(first) = draft.extents().first() else {
            return Ok(0);
        };
        let tier = volume.space.tier(first.addr.device());
        let blocks = draft.extents().iter().map(|extent| extent.len).sum();
        let kind = match self.kind {
            Migration::Basic if draft.extents().len() < sources => Migration::Group,
            kind => kind,
        };
        let mut displaced = Displaced::<P>(Default::default());
        draft.commit_into(Size::AtLeast(0), None, &mut displaced)?;

        let populate = match kind {
            Migration::Read => true,
            Migration::Basic | Migration::Group => {
                volume.tunables.is_on(Tunable::CacheDemoted) && volume.host.memory_is_plentiful()
            }
            _ => false,
        };
        let mut releaser = volume.releaser(inode);
        for old in displaced.0.iter() {
            if old.has_data() {
                self.refresh_cache(old, populate);
            }
            releaser.release(*old, &Extent::hole(old.blocks()));
        }
        volume.note_migration(inode, blocks, tier, kind);
        Ok(blocks)
    }

    /// Makes the cache agree with blocks that have just come to disk from `old`.
    ///
    /// This follows the commit, so a fill either asked where the blocks are after it, or has its
    /// span in the cache by now. If `old` is on disk too, it is enough to wait for such fills.
    fn refresh_cache(&self, old: &Extent, populate: bool) {
        let (volume, inode) = (self.volume, &*self.inode);
        let cache = inode.cache();
        let mut blocks = old.blocks();
        while !blocks.is_empty() {
            let created = populate.then(|| cache.lock(volume, inode, blocks.clone()).ok());
            let Some(mut span) = created.flatten().or_else(|| cache.find(blocks.clone())) else {
                return;
            };
            blocks.start = span.blocks().end;
            if !old.addr.is_pm() {
                continue;
            }
            match volume
                .pm
                .read(old.addr_of(span.blocks().start).offset(), &mut span)
            {
                Ok(()) => span.commit(false),
                Err(_) => {
                    drop(span);
                    return cache.discard(old.blocks());
                }
            }
        }
    }
}
