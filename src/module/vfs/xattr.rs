// SPDX-License-Identifier: GPL-2.0

//! Extended attributes and access control lists.

use super::engine;
use crate::linux::{
    acl::{Acl, AclKind},
    bindings,
    dentry::Dentry,
    errno::{Result, EACCES, ECHILD, ERANGE, EUCLEAN},
    inode::Inode,
    inode_attr::Idmap,
    system,
};
use tpfs_engine::{format::Kind, AttrChange, Error, XattrChange};

/// Copies `bytes` to `offset` in the caller's buffer, if it gave one. Returns their end.
fn put(buffer: &mut Option<&mut [u8]>, offset: usize, bytes: &[u8]) -> Result<usize> {
    let end = offset + bytes.len();
    if let Some(buffer) = buffer {
        buffer
            .get_mut(offset..end)
            .ok_or(ERANGE)?
            .copy_from_slice(bytes);
    }
    Ok(end)
}

pub(crate) fn get_xattr(
    inode: &Inode,
    name: &[u8],
    mut buffer: Option<&mut [u8]>,
) -> Result<usize> {
    engine(inode)?
        .1
        .with_xattr(name, |value| put(&mut buffer, 0, value))?
}

pub(crate) fn list_xattrs(dentry: &Dentry, mut buffer: Option<&mut [u8]>) -> Result<usize> {
    let mut listed = Ok(0);
    engine(dentry.inode()?)?.1.for_each_xattr(|name, _| {
        if !name.starts_with(b"trusted.") || system::check_admin().is_ok() {
            listed = listed
                .and_then(|end| put(&mut buffer, end, name))
                .and_then(|end| put(&mut buffer, end, &[0]));
        }
    });
    listed
}

pub(crate) fn set_xattr(inode: &Inode, name: &[u8], value: Option<&[u8]>, flags: u32) -> Result {
    let must_exist = match flags {
        _ if flags & bindings::XATTR_REPLACE != 0 => Some(true),
        _ if flags & bindings::XATTR_CREATE != 0 => Some(false),
        _ => None,
    };
    commit(
        inode,
        XattrChange {
            name,
            value,
            must_exist,
        },
        None,
    )
}

fn commit(inode: &Inode, xattr: XattrChange<'_>, mode: Option<u16>) -> Result {
    let ((volume, body), ctime) = (engine(inode)?, inode.now());
    volume.set_attr(
        body,
        &AttrChange {
            ctime,
            mode,
            xattr: Some(xattr),
            ..Default::default()
        },
    )?;
    mode.into_iter()
        .for_each(|mode| inode.set_permissions(mode));
    inode.set_ctime(ctime);
    Ok(())
}

pub(super) fn get_acl(inode: &Inode, kind: AclKind, cannot_sleep: bool) -> Result<Option<Acl>> {
    if cannot_sleep {
        return Err(ECHILD);
    }
    match inode.body()?.with_xattr(kind.xattr_name(), Acl::decode) {
        Err(Error::NoAttribute) => Ok(None),
        found => found?.map_err(|errno| {
            if errno == crate::linux::errno::ENOMEM {
                errno
            } else {
                EUCLEAN
            }
        }),
    }
}

pub(super) fn set_acl(idmap: &Idmap, dentry: &Dentry, acl: Option<Acl>, kind: AclKind) -> Result {
    let inode = dentry.inode()?;
    let (mode, acl) = match (kind, acl) {
        (AclKind::Default, Some(_)) if inode.body()?.kind() != Kind::Directory => {
            return Err(EACCES)
        }
        (AclKind::Access, Some(acl)) => acl
            .with_mode(idmap, inode)
            .map(|(mode, acl)| (Some(mode), acl))?,
        (_, acl) => (None, acl),
    };
    let encoded = acl.as_ref().map(Acl::encode).transpose()?;
    commit(
        inode,
        XattrChange {
            name: kind.xattr_name(),
            value: encoded.as_deref(),
            must_exist: None,
        },
        mode,
    )?;
    inode.cache_acl(kind, acl.as_ref());
    Ok(())
}
