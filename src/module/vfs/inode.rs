// SPDX-License-Identifier: GPL-2.0

//! Bringing inodes into the cache.

use crate::{
    errno::Result,
    platform::{Body, InodeRef, Kernel, KernelHost, SuperBlock, Tpfs},
};
use core::ops::Deref;
use linux::{
    block::DeviceNumber,
    fs::{AclKind, Attributes, Contents, HeldInode, InodeType},
};
use tpfs_engine::{
    format::{Ino, Kind, BLOCK_SIZE},
    Error, InodeCache,
};

/// Finds or loads an inode by its number.
pub(super) fn get_inode(sb: &SuperBlock, ino: Ino) -> Result<InodeRef<'_>> {
    sb.inode(ino, || Ok(sb.data().live()?.load(ino)?), describe)
}

/// What a VFS inode needs in order to mirror `body`.
pub(super) fn describe(body: &Body) -> Contents<Tpfs> {
    let (identity, attr) = (body.identity(), body.attr());
    let inode_type = match identity.kind {
        Kind::File => InodeType::file(),
        Kind::Directory => InodeType::directory(),
        Kind::Symlink => InodeType::symlink(body.symlink_target().unwrap_or_default()),
        kind => InodeType::special((kind as u16) << 12, DeviceNumber::decode(identity.rdev)),
    };
    let size = match identity.kind {
        // Some programs size their buffers by a directory's size.
        Kind::Directory => BLOCK_SIZE,
        _ => body.size(),
    };
    let acl_names = [AclKind::Access, AclKind::Default].map(AclKind::xattr_name);
    let mut has_acls = false;
    body.for_each_xattr(|name, _| has_acls |= acl_names.contains(&name));
    Contents {
        inode_type,
        generation: identity.generation,
        attributes: Attributes {
            mode: attr.mode,
            uid: attr.uid,
            gid: attr.gid,
            links: body.link_count(),
            size,
            flags: attr.flags,
            atime: attr.atime,
            mtime: attr.mtime,
            ctime: attr.ctime,
        },
        has_acls,
    }
}

/// A reference to a cached inode, seen as the engine's.
pub(crate) struct BodyRef<'a>(HeldInode<'a, Tpfs>);

impl Deref for BodyRef<'_> {
    type Target = Body;

    fn deref(&self) -> &Body {
        self.0.data()
    }
}

impl InodeCache<Kernel> for KernelHost {
    type InodeRef<'a> = BodyRef<'a>;

    fn inode(
        &self,
        ino: Ino,
        _: impl FnOnce() -> Result<Body, Error>,
    ) -> Result<BodyRef<'_>, Error> {
        let sb = self.sb.hold().ok_or(Error::Io)?;
        Ok(BodyRef(sb.with_inode(|sb| get_inode(sb, ino))?))
    }
}
