// SPDX-License-Identifier: GPL-2.0

//! Extended attributes. Names are whole, with their namespace prefix.

use super::{Change, Inode};
use crate::{
    format::{is_valid_xattr, Record, Time},
    seam::{Lock, Platform, Runtime, Vector},
    Error, Result,
};

/// The longest list of names that `listxattr` can return.
const MAX_LIST_LEN: usize = 64 << 10;

/// A change to one extended attribute.
#[derive(Clone, Copy, Debug)]
pub struct XattrChange<'a> {
    /// Its name.
    pub name: &'a [u8],
    /// Its new value, or nothing to remove it.
    pub value: Option<&'a [u8]>,
    /// Whether it must already exist, must not, or either.
    pub must_exist: Option<bool>,
}

impl<'a> XattrChange<'a> {
    pub(super) fn add_to<P: Platform>(
        self,
        change: &mut Change<'a, P>,
        inode: &'a Inode<P>,
        ctime: Time,
    ) -> Result {
        let Self {
            name,
            value,
            must_exist,
        } = self;
        if !is_valid_xattr(name, value.unwrap_or_default()) {
            return Err(Error::Invalid);
        }
        let xattrs = &change.meta(inode)?.xattrs;
        match (xattrs.search(name).is_ok(), must_exist) {
            (true, Some(false)) => Err(Error::Exists),
            (false, Some(true)) => Err(Error::NoAttribute),
            (false, _) if value.is_none() => Ok(()),
            (false, _) if xattrs.list_len() + name.len() >= MAX_LIST_LEN => Err(Error::NoSpace),
            _ => change.append(inode, Record::Xattr { name, value, ctime }),
        }
    }
}

struct Xattr<R: Runtime> {
    name: R::Vec<u8>,
    value: R::Vec<u8>,
}

/// Sorted by name.
pub(super) struct Xattrs<R: Runtime>(R::Vec<Xattr<R>>);

impl<R: Runtime> Default for Xattrs<R> {
    fn default() -> Self {
        Self(Default::default())
    }
}

impl<R: Runtime> Xattrs<R> {
    fn search(&self, name: &[u8]) -> Result<usize, usize> {
        self.0.binary_search_by(|xattr| (*xattr.name).cmp(name))
    }

    fn list_len(&self) -> usize {
        self.iter().map(|(name, _)| name.len() + 1).sum()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.0.iter().map(|xattr| (&*xattr.name, &*xattr.value))
    }

    pub(super) fn apply(&mut self, name: &[u8], value: Option<&[u8]>) {
        match (self.search(name), value.map(Vector::copy_of)) {
            (Ok(index), Some(value)) => self.0[index].value = value,
            (Ok(index), None) => drop(self.0.remove(index)),
            (Err(index), Some(value)) => {
                self.0.insert(
                    index,
                    Xattr {
                        name: Vector::copy_of(name),
                        value,
                    },
                );
            }
            (Err(_), None) => {}
        }
    }
}

impl<P: Platform> Inode<P> {
    /// Shows `look` the value of an extended attribute. It runs under a lock, and must not fault.
    pub fn with_xattr<T>(&self, name: &[u8], look: impl FnOnce(&[u8]) -> T) -> Result<T> {
        let meta = self.state.meta.lock();
        let index = meta.xattrs.search(name).map_err(|_| Error::NoAttribute)?;
        Ok(look(&meta.xattrs.0[index].value))
    }

    /// Shows `look` each name and value. It runs under a lock, and must not fault.
    pub fn for_each_xattr(&self, mut look: impl FnMut(&[u8], &[u8])) {
        self.state
            .meta
            .lock()
            .xattrs
            .iter()
            .for_each(|(name, value)| look(name, value));
    }
}
