// SPDX-License-Identifier: GPL-2.0

//! Makes the best inode that the remains of a log allow, in memory.

use super::{
    remains::{Digger, PageIndex, Remains},
    Loss,
};
use crate::Checker;
use tpfs_engine::{
    format::{Attr, Device, Extent, Identity, Ino, Kind, LogHead, Record, Run, Size, State},
    seam::{Host, Platform, Vector},
    RawInode, Result,
};

const SET_ID_BITS: u16 = 0o6000;

pub(crate) struct Salvage<P: Platform> {
    /// It has an empty log, so writing it a new one frees nothing.
    pub(crate) inode: RawInode<P>,
    pub(crate) loss: Loss,
    /// Whether its type is more than a guess.
    pub(crate) is_kind_known: bool,
    /// The blocks that its records were read from.
    pub(crate) sources: P::Vec<Run>,
    /// See [`Remains::unread_disk`].
    pub(crate) unread_disk: Option<Device>,
}

impl<P: Platform> Checker<P> {
    /// Salvages an inode, writing nothing. `named_as` is the type that a name gives it.
    pub(crate) fn salvage(
        &self,
        ino: Ino,
        named_as: Option<Kind>,
        index: &PageIndex<P>,
    ) -> Result<Salvage<P>> {
        let digger = Digger {
            store: &self.store,
            index,
            ino,
        };
        let word = self.store.inodes().place(ino).head();
        let head = self
            .store
            .read_sealed(word)
            .ok()
            .or_else(|| self.mend_word(word, Some));
        let remains = head.map_or(Ok(Remains::none()), |it| {
            digger.read(LogHead::decode(it), false)
        })?;
        if !remains.is_empty() {
            return self.rebuild(ino, named_as, remains);
        }

        // Dead logs lie about in free space, and only their times tell them from the live one.
        let merit = |it: &Salvage<P>| {
            (
                it.loss != Loss::All,
                it.inode.attr().ctime,
                it.loss == Loss::Nothing,
            )
        };
        let unread_disk = remains.unread_disk;
        let mut best = self.rebuild(ino, named_as, remains)?;
        for head in digger.possible_heads()? {
            let other = self.rebuild(ino, named_as, digger.read(head, true)?)?;
            // An older one belonged to a deleted file that had this number.
            let is_ours = other.inode.attr().ctime >= other.inode.identity().birth;
            if is_ours && merit(&other) >= merit(&best) {
                best = other;
            }
        }
        if best.loss == Loss::Nothing {
            best.loss = Loss::Part;
        }
        Ok(Salvage {
            unread_disk,
            ..best
        })
    }

    fn rebuild(&self, ino: Ino, named_as: Option<Kind>, remains: Remains<P>) -> Result<Salvage<P>> {
        let stored = self.identity_of(ino);
        let (mut implied, mut first_attr) = (None, None);
        remains.for_each(|record| {
            implied = implied.or(record.and_then(implied_kind));
            if let Some(Record::Attr(attr)) = record {
                first_attr.get_or_insert(*attr);
            }
        })?;
        let kind = stored.map(|it| it.kind).or(implied).or(named_as);
        let identity = stored.unwrap_or_else(|| Identity {
            ino,
            kind: kind.unwrap_or(Kind::File),
            birth: first_attr.map_or(0, |it| it.ctime),
            generation: self.store.host().random() as u32,
            rdev: 0,
        });
        let inode = RawInode::blank(&self.store, identity);

        // Until a record says otherwise, only root may look inside.
        apply(
            &inode,
            &Record::Attr(Attr {
                mode: if identity.kind == Kind::Directory {
                    0o700
                } else {
                    0o600
                },
                links: 1,
                ..Attr::default()
            }),
        );
        // Only the identity holds a device's number.
        let lost_number = stored.is_none() && implied.is_none();
        let mut intact = !remains.has_gaps && first_attr.is_some() && !lost_number;
        remains.for_each(|record| match record {
            Some(&Record::Attr(mut attr)) => {
                attr.links = attr.links.max(1);
                if remains.is_unverified {
                    attr.mode &= !SET_ID_BITS;
                }
                apply(&inode, &Record::Attr(attr));
            }
            _ => intact &= record.is_some_and(|it| apply(&inode, it)),
        })?;
        intact &= self.drop_impossible_extents(&inode)?;

        let is_void = identity.kind == Kind::Symlink && inode.symlink_target().is_none();
        let loss = match intact {
            _ if is_void || remains.is_empty() => Loss::All,
            true => Loss::Nothing,
            false => Loss::Part,
        };
        Ok(Salvage {
            inode,
            loss,
            is_kind_known: kind.is_some(),
            sources: remains.sources,
            unread_disk: remains.unread_disk,
        })
    }

    /// Makes holes of the extents that lie outside their devices. Says whether all were inside.
    fn drop_impossible_extents(&self, file: &RawInode<P>) -> Result<bool> {
        let is_possible = |extent: &Extent| match extent.state {
            State::Journalled => self.store.journal().could_hold(extent.run()),
            _ => self.store.space().contains(extent.run()),
        };
        // Holes revoke journal blocks, so the good ones are put back afterwards.
        let mut changes = P::Vec::default();
        for extent in file.extents().filter(|it| !is_possible(it)) {
            changes.try_push(Extent::hole(extent.blocks()))?;
        }
        if changes.is_empty() {
            return Ok(true);
        }
        for extent in file.journalled(0).filter(is_possible) {
            changes.try_push(extent)?;
        }
        file.apply(&map_record(&changes))?;
        Ok(false)
    }
}

/// Applies a record, and says whether it fitted.
fn apply<P: Platform>(inode: &RawInode<P>, record: &Record<'_>) -> bool {
    let mut fits = true;
    // A name that comes twice has lost its removal in between.
    if let &Record::Link { entry, time } = record {
        if let Some(cookie) = inode.cookie_of(entry.name).filter(|&it| it != entry.cookie) {
            fits = false;
            let _ = inode.apply(&Record::Unlink { cookie, time });
        }
    }
    inode.apply(record).is_ok() && fits
}

/// The record that changes `extents`, and nothing else.
pub(crate) fn map_record(extents: &[Extent]) -> Record<'_> {
    Record::Map {
        extents,
        size: Size::AtLeast(0),
        time: None,
    }
}

/// The only type of inode that can have this record.
fn implied_kind(record: &Record<'_>) -> Option<Kind> {
    match record {
        Record::Attr(attr) if attr.parent != 0 => Some(Kind::Directory),
        Record::Link { .. } | Record::Unlink { .. } => Some(Kind::Directory),
        Record::Map { .. } | Record::Shift { .. } => Some(Kind::File),
        Record::Symlink(_) => Some(Kind::Symlink),
        _ => None,
    }
}
