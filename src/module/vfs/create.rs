// SPDX-License-Identifier: GPL-2.0

//! Making inodes. A new inode's ACLs and labels commit with it.

use super::{attr::INHERITED_FLAGS, engine, inode::attach};
use crate::{
    linux::{
        acl::{Acl, AclKind},
        bindings,
        dentry::{Dentry, DentryRef},
        errno::{Result, EINVAL},
        file::File,
        inode::{Inode, InodeRef, NewInode},
        inode_attr::Idmap,
        memory::Vec,
    },
    platform::Body,
};
use kernel::ffi::CStr;
use tpfs_engine::{
    format::{Attr, Kind, Time},
    seam::Vector,
};

/// What is to be made.
pub(super) struct Recipe<'a> {
    pub(super) idmap: &'a Idmap,
    pub(super) dir: &'a Inode,
    pub(super) name: Option<&'a Dentry>,
    /// With its type.
    pub(super) mode: u16,
    pub(super) rdev: bindings::dev_t,
    pub(super) target: &'a [u8],
}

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

impl Recipe<'_> {
    /// Makes the inode, which counts once `publish` has succeeded.
    pub(super) fn make(
        &self,
        time: Time,
        publish: impl FnOnce(&Body) -> Result,
    ) -> Result<InodeRef> {
        let (volume, dir) = engine(self.dir)?;
        let kind = Kind::decode((self.mode >> 12) as u8).ok_or(EINVAL)?;
        let mut new = NewInode::unhashed(self.dir.sb())?;
        new.init_owner(self.idmap, self.dir, self.mode);

        let (mut mode, mut xattrs) = (new.mode(), Xattrs::default());
        let acls = Acl::inherit(self.dir, &mut mode)?;
        for (kind, acl) in [AclKind::Access, AclKind::Default].into_iter().zip(acls) {
            if let Some(acl) = acl {
                xattrs.add(kind.xattr_name(), b"", &acl.encode()?)?;
            }
        }
        new.init_security(self.dir, self.name, &mut |name, value| {
            xattrs.add(b"security.", name, value)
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
            attr.flags |= dir.flags() & bindings::FS_DIRSYNC_FL;
            attr.parent = dir.ino();
        }
        let rdev = crate::linux::block::encode_device(self.rdev);
        let spec = tpfs_engine::NewInode {
            kind,
            attr,
            rdev,
            target: self.target,
            xattrs: &xattrs,
        };
        attach(&mut new, volume.new_inode(&spec)?);
        new.insert(|inode| publish(inode.body()?))
    }
}

fn make_named(
    idmap: &Idmap,
    dir: &Inode,
    name: &Dentry,
    mode: u16,
    rdev: bindings::dev_t,
    target: &[u8],
) -> Result {
    let ((volume, dir_body), time) = (engine(dir)?, dir.now());
    let recipe = Recipe {
        idmap,
        dir,
        name: Some(name),
        mode,
        rdev,
        target,
    };
    let inode = recipe.make(time, |body| {
        Ok(volume.link(dir_body, name.name(), body, time)?)
    })?;
    dir.set_modified(time);
    name.instantiate(inode);
    Ok(())
}

pub(super) fn create(
    idmap: &Idmap,
    dir: &Inode,
    name: &Dentry,
    mode: u16,
    #[cfg(LINUX_7_2)] _exclusive: bool,
) -> Result {
    make_named(idmap, dir, name, mode | bindings::S_IFREG as u16, 0, b"")
}

pub(super) fn mknod(
    idmap: &Idmap,
    dir: &Inode,
    name: &Dentry,
    mode: u16,
    rdev: bindings::dev_t,
) -> Result {
    make_named(idmap, dir, name, mode, rdev, b"")
}

pub(super) fn symlink(idmap: &Idmap, dir: &Inode, name: &Dentry, target: &CStr) -> Result {
    make_named(
        idmap,
        dir,
        name,
        bindings::S_IFLNK as u16 | 0o777,
        0,
        target.to_bytes(),
    )
}

pub(super) fn mkdir(
    idmap: &Idmap,
    dir: &Inode,
    name: &Dentry,
    mode: u16,
) -> Result<Option<DentryRef>> {
    make_named(idmap, dir, name, mode | bindings::S_IFDIR as u16, 0, b"")?;
    dir.set_link_count(dir.body()?.link_count());
    Ok(None)
}

pub(super) fn tmpfile(idmap: &Idmap, dir: &Inode, file: &File, mode: u16) -> Result {
    let volume = engine(dir)?.0;
    let recipe = Recipe {
        idmap,
        dir,
        name: None,
        mode,
        rdev: 0,
        target: b"",
    };
    file.open_unnamed(recipe.make(dir.now(), |body| Ok(volume.publish_unnamed(body)?))?)
}
