// SPDX-License-Identifier: GPL-2.0

//! Making inodes. A new inode's ACLs and labels commit with it.

use super::{attr::INHERITED_FLAGS, engine, inode::describe};
use crate::{
    errno::{Errno, Result, EINVAL},
    platform::{Body, Tpfs, Vec},
};
use linux::{
    fs::{Acl, AclKind, Created, Creation, NewInode},
    uapi,
};
use tpfs_engine::{
    format::{Attr, Kind, Time},
    seam::Vector,
};

/// The names and values of a new inode's extended attributes.
#[derive(Default)]
struct Xattrs(Vec<[Vec<u8>; 2]>);

impl Xattrs {
    fn add(&mut self, prefix: &[u8], name: &[u8], value: &[u8]) -> Result {
        let mut full_name = Vec::copy_of(prefix);
        full_name.extend(name);
        Ok(self.0.try_push([full_name, Vec::copy_of(value)])?)
    }
}

/// Makes an inode, which counts once `publish` has succeeded.
pub(super) fn make<'a>(
    creation: &Creation<'a, Tpfs>,
    time: Time,
    publish: impl FnOnce(&Body) -> Result,
) -> Result<Created<'a, Tpfs>> {
    let (volume, dir) = engine(creation.dir)?;
    let kind = Kind::decode((creation.mode >> 12) as u8).ok_or(EINVAL)?;
    let mut new = NewInode::new(creation.idmap, creation.dir, creation.mode)?;

    let (mut mode, mut xattrs) = (new.mode(), Xattrs::default());
    let acls = Acl::inherit(creation.dir, &mut mode)?;
    for (kind, acl) in [AclKind::Access, AclKind::Default].into_iter().zip(acls) {
        if let Some(acl) = acl {
            xattrs.add(kind.xattr_name(), b"", &acl.encode()?)?;
        }
    }
    new.init_security(creation.name, &mut |name, value| {
        xattrs.add(b"security.", name, value).map_err(Errno::into)
    })?;
    let xattrs = Vec::try_from_fn(xattrs.0.len(), |index| {
        (&*xattrs.0[index][0], &*xattrs.0[index][1])
    })?;

    let (uid, gid) = new.ids();
    let mut attr = Attr {
        mode,
        uid,
        gid,
        atime: time,
        mtime: time,
        ctime: time,
        ..Attr::default()
    };
    if matches!(kind, Kind::File | Kind::Directory) {
        (attr.flags, attr.pin) = (dir.flags() & INHERITED_FLAGS, dir.pin());
    }
    if kind == Kind::Directory {
        attr.flags |= dir.flags() & uapi::FS_DIRSYNC_FL;
        attr.parent = dir.ino();
    }
    let body = volume.new_inode(&tpfs_engine::NewInode {
        kind,
        attr,
        rdev: creation.device.encode(),
        target: creation.target,
        xattrs: &xattrs,
    })?;
    let contents = describe(&body);
    new.insert(body.ino(), body, contents, |inode| publish(inode.data()))
}
