// SPDX-License-Identifier: GPL-2.0

//! Rename, in all its forms.

use super::{cookie_of, gain_link, link_record, lose_link, vacancy};
use crate::{
    format::{Kind, Record, Time},
    fs::inode::{Change, Inode},
    seam::Platform,
    store::{Priority, Store},
    Error, Result,
};

/// A rename. The caller has checked that no directory would come to lie within itself.
pub struct Rename<'a, P: Platform> {
    /// The directory that holds the old name.
    pub old_dir: &'a Inode<P>,
    /// The old name.
    pub old_name: &'a [u8],
    /// The inode that it leads to.
    pub inode: &'a Inode<P>,
    /// The directory that is to hold the new name.
    pub new_dir: &'a Inode<P>,
    /// The new name.
    pub new_name: &'a [u8],
    /// What has the new name now.
    pub replace: Replace<'a, P>,
    /// A new inode that is to take the old name. Not with [`Replace::Exchange`].
    pub whiteout: Option<&'a Inode<P>>,
    /// When.
    pub time: Time,
}

/// What has a rename's new name, and what becomes of it.
pub enum Replace<'a, P: Platform> {
    /// The name is free.
    Nothing,
    /// This inode loses the name.
    Unlink(&'a Inode<P>),
    /// This inode takes the old name.
    Exchange(&'a Inode<P>),
}

impl<P: Platform> Rename<'_, P> {
    pub(crate) fn target(&self) -> Option<&Inode<P>> {
        match self.replace {
            Replace::Nothing => None,
            Replace::Unlink(target) | Replace::Exchange(target) => Some(target),
        }
    }

    /// Every inode involved, some of them twice.
    pub(crate) fn inodes(&self) -> [&Inode<P>; 5] {
        let [target, whiteout] = [self.target(), self.whiteout].map(|it| it.unwrap_or(self.inode));
        [self.old_dir, self.new_dir, self.inode, target, whiteout]
    }

    pub(crate) fn commit(&self, store: &Store<P>) -> Result {
        let &Rename {
            old_dir,
            old_name,
            inode,
            new_dir,
            new_name,
            time,
            ..
        } = self;
        let mut change = Change::begin(store, self.inodes())?;
        let old_cookie = cookie_of(&mut change, old_dir, old_name, inode)?;
        let new_cookie = match self.target() {
            Some(target) => cookie_of(&mut change, new_dir, new_name, target)?,
            None => vacancy(&mut change, new_dir, new_name, inode.kind())?,
        };
        change.append(new_dir, link_record(new_cookie, new_name, inode, time))?;
        arrive(&mut change, inode, new_dir, time)?;

        let heir = match (&self.replace, self.whiteout) {
            (Replace::Exchange(_), Some(_)) => return Err(Error::Invalid),
            (&Replace::Exchange(target), None) => {
                arrive(&mut change, target, old_dir, time)?;
                Some(target)
            }
            (_, Some(whiteout)) => {
                gain_link(&mut change, whiteout, time)?;
                Some(whiteout)
            }
            (_, None) => None,
        };
        let old_name_record = match heir {
            Some(heir) => link_record(old_cookie, old_name, heir, time),
            None => Record::Unlink {
                cookie: old_cookie,
                time,
            },
        };
        change.append(old_dir, old_name_record)?;

        if let Replace::Unlink(target) = self.replace {
            match (
                inode.kind() == Kind::Directory,
                target.kind() == Kind::Directory,
            ) {
                (true, false) => return Err(Error::NotDirectory),
                (false, true) => return Err(Error::IsDirectory),
                _ => lose_link(&mut change, target, time)?,
            }
        }
        change.commit(Priority::Metadata)?;
        old_dir.expect_garbage();
        Ok(())
    }
}

/// Records that `inode` has a new name in `dir`.
fn arrive<'a, P: Platform>(
    change: &mut Change<'a, P>,
    inode: &'a Inode<P>,
    dir: &Inode<P>,
    time: Time,
) -> Result {
    let parent = if inode.kind() == Kind::Directory {
        dir.ino()
    } else {
        0
    };
    change.edit_attr(inode, time, |attr| attr.parent = parent)
}
