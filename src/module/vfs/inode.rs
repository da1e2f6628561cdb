// SPDX-License-Identifier: GPL-2.0

//! Bringing inodes into the cache, writing them and evicting them.

use super::{attr, dir, file, mmap};
use crate::{
    linux::{
        acl::AclKind,
        bindings,
        callback::Table,
        errno::Result,
        inode::{Inode, InodeRef, NewInode, Operations},
        mapping::Writeback,
        super_block::{SuperBlock, Writer},
    },
    platform::{Body, Kernel, KernelHost},
};
use core::ops::Deref;
use tpfs_engine::{
    format::{Ino, Kind, BLOCK_SIZE},
    Error, InodeCache,
};

static SPECIAL_OPERATIONS: Table<bindings::inode_operations> = Table(attr::OPERATIONS);

static SYMLINK_OPERATIONS: Table<bindings::inode_operations> = Table(bindings::inode_operations {
    get_link: Some(bindings::simple_get_link),
    get_inode_acl: None,
    set_acl: None,
    ..attr::OPERATIONS
});

/// Finds or loads an inode by its number.
pub(crate) fn get_inode(sb: &SuperBlock, ino: Ino) -> Result<InodeRef> {
    InodeRef::get(sb, ino, |new| {
        attach(new, sb.mount()?.live()?.load(ino)?);
        Ok(())
    })
}

/// A reference to a cached inode, seen as the engine's.
///
/// # Invariants
///
/// `body` lies within the inode.
pub(crate) struct BodyRef {
    body: *const Body,
    _inode: InodeRef,
}

impl Deref for BodyRef {
    type Target = Body;

    fn deref(&self) -> &Body {
        // SAFETY: By the invariant, the reference keeps it live.
        unsafe { &*self.body }
    }
}

impl InodeCache<Kernel> for KernelHost {
    type InodeRef<'a> = BodyRef;

    fn inode(&self, ino: Ino, _: impl FnOnce() -> Result<Body, Error>) -> Result<BodyRef, Error> {
        let inode = get_inode(self.sb, ino)?;
        Ok(BodyRef { body: inode.body()?, _inode: inode })
    }
}

/// Makes a new VFS inode mirror `body`.
pub(super) fn attach(new: &mut NewInode, body: Body) {
    let plain = |inode| Operations {
        inode,
        file: None,
        mapping: None,
    };
    let operations = match body.kind() {
        Kind::File => Operations {
            inode: &file::INODE_OPERATIONS,
            file: Some(&file::OPERATIONS),
            mapping: Some(&mmap::MAPPING_OPERATIONS),
        },
        Kind::Directory => Operations {
            file: Some(&dir::OPERATIONS),
            ..plain(&dir::INODE_OPERATIONS)
        },
        Kind::Symlink => plain(&SYMLINK_OPERATIONS),
        _ => plain(&SPECIAL_OPERATIONS),
    };
    // Some programs size their buffers by a directory's size.
    let size = if body.kind() == Kind::Directory {
        BLOCK_SIZE
    } else {
        body.size()
    };
    let (attr, links) = (body.attr(), body.link_count());
    let mut has_acl = false;
    body.for_each_xattr(|name, _| {
        has_acl |= [AclKind::Access, AclKind::Default]
            .map(AclKind::xattr_name)
            .contains(&name)
    });

    new.attach(body, &operations);
    new.set_attr(&attr);
    new.set_link_count(links);
    new.update_size(|_| size);
    if !has_acl {
        new.cache_no_acls();
    }
}

/// Commits what the inode has in the page cache, and its times.
pub(super) fn write_inode(inode: &Inode, _: &Writeback) -> Result {
    let Some(body) = inode.try_body() else {
        return Ok(());
    };
    match inode.mount().volume.sync(body) {
        Ok(()) | Err(Error::ReadOnly) => Ok(()),
        Err(error) => {
            if body.needs_sync() {
                inode.mark_dirty();
            }
            Err(error.into())
        }
    }
}

/// Says whether an inode that is no longer used should go at once.
pub(super) fn drop_inode(inode: &Inode) -> i32 {
    (inode.link_count() == 0 || inode.try_body().is_none() || !inode.is_hashed()).into()
}

pub(super) fn evict_inode(inode: &Inode) {
    inode.evict(|| {
        let Some(body) = inode.try_body() else { return };
        let volume = &inode.mount().volume;
        // A freeze waits for the movers, so they must not wait for it.
        if inode.link_count() == 0 && !volume.host().movers.is_current() {
            inode.sb().unfrozen(Writer::Internal, || volume.evict(body));
        } else {
            volume.evict(body);
        }
        body.cache().empty();
    });
}
