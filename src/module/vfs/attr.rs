// SPDX-License-Identifier: GPL-2.0

//! The operations that every type of inode has: attributes, times and flags.

use super::{engine, xattr};
use crate::linux::{
    self,
    acl::{Acl, AclKind},
    bindings,
    callback::{callback, Empty},
    dentry::{Dentry, Path},
    errno::{Result, EOPNOTSUPP},
    inode::Inode,
    inode_attr::{AttrRequest, FileAttr, Idmap},
    system::to_timespec,
};
use tpfs_engine::{
    format::{Kind, BLOCK_SIZE},
    AttrChange, XattrChange,
};

pub(super) const OPERATIONS: bindings::inode_operations = bindings::inode_operations {
    getattr: callback(getattr),
    setattr: callback(setattr),
    update_time: callback(update_time),
    listxattr: Some(linux::xattr::list),
    get_inode_acl: callback(xattr::get_acl),
    set_acl: callback(xattr::set_acl),
    ..Empty::EMPTY
};

/// Those of regular files and directories.
pub(super) const OPERATIONS_WITH_FLAGS: bindings::inode_operations = bindings::inode_operations {
    fileattr_get: callback(get_flags),
    fileattr_set: callback(set_flags),
    ..OPERATIONS
};

/// The flags that a new file takes from its directory.
pub(super) const INHERITED_FLAGS: u32 =
    bindings::FS_SYNC_FL | bindings::FS_NODUMP_FL | bindings::FS_NOATIME_FL;

/// The flags that `statx` shows. Its bits for them are the same.
const STATX_FLAGS: u32 =
    bindings::FS_IMMUTABLE_FL | bindings::FS_APPEND_FL | bindings::FS_NODUMP_FL;

const SUPPORTED_FLAGS: u32 = INHERITED_FLAGS | STATX_FLAGS | bindings::FS_DIRSYNC_FL;

fn getattr(
    idmap: &Idmap,
    path: &Path,
    stat: &mut bindings::kstat,
    request: u32,
    _flags: u32,
) -> Result {
    let inode = path.dentry().inode()?;
    let body = engine(inode)?.1;
    inode.fill_stat(idmap, request, stat);
    stat.blocks = body.blocks() * (BLOCK_SIZE / 512);
    stat.btime = to_timespec(body.identity().birth);
    stat.result_mask |= bindings::STATX_BTIME;
    stat.attributes |= u64::from(body.flags() & STATX_FLAGS);
    stat.attributes_mask |= u64::from(STATX_FLAGS);
    if body.kind() == Kind::File {
        stat.size = body.size() as i64;
        if request & bindings::STATX_DIOALIGN != 0 {
            // Direct I/O works at any alignment. This is the least that programs expect to hear.
            (stat.dio_mem_align, stat.dio_offset_align) = (512, 512);
            stat.result_mask |= bindings::STATX_DIOALIGN;
        }
    }
    Ok(())
}

fn setattr(idmap: &Idmap, dentry: &Dentry, request: &AttrRequest) -> Result {
    let inode = dentry.inode()?;
    let (volume, body) = engine(inode)?;
    request.prepare(idmap, dentry)?;
    if request.size().is_some_and(|size| size != body.size()) {
        request.imply_modified(inode.now());
    }
    let mut change = request.preview(idmap, inode);

    // The access list follows the mode, in the same commit.
    let acl = change
        .mode
        .map_or(Ok(None), |mode| Acl::for_mode(inode, mode))?;
    let encoded = acl.as_ref().map(Acl::encode).transpose()?;
    let name = AclKind::Access.xattr_name();
    change.xattr = encoded.as_deref().map(|value| XattrChange {
        name,
        value: Some(value),
        must_exist: None,
    });
    volume.set_attr(body, &change)?;

    request.apply(idmap, inode);
    if acl.is_some() {
        inode.cache_acl(AclKind::Access, acl.as_ref());
    }
    if let Some(size) = change.size {
        inode.mirror_size();
        inode.mapping().unmap_from(size.div_ceil(BLOCK_SIZE), true);
    }
    Ok(())
}

/// Reads and stores through mappings change times with no record. Writeback logs those later.
fn update_time(inode: &Inode, kind: bindings::fs_update_time, flags: u32) -> Result {
    let body = engine(inode)?.1;
    inode.update_time(kind, flags, || match kind {
        bindings::fs_update_time_FS_UPD_ATIME => body.touch_atime(inode.atime()),
        _ => body.touch_mtime(inode.mtime()),
    })
}

fn get_flags(dentry: &Dentry, attr: &FileAttr) -> Result {
    attr.fill(dentry.inode()?.body()?.flags());
    Ok(())
}

fn set_flags(_: &Idmap, dentry: &Dentry, attr: &FileAttr) -> Result {
    let inode = dentry.inode()?;
    let (volume, body) = engine(inode)?;
    let flags = attr
        .flags()
        .filter(|flags| flags & !SUPPORTED_FLAGS == 0)
        .ok_or(EOPNOTSUPP)?;
    let ctime = inode.now();
    volume.set_attr(
        body,
        &AttrChange {
            ctime,
            flags: Some(flags),
            ..Default::default()
        },
    )?;
    inode.set_flags(flags);
    inode.set_ctime(ctime);
    Ok(())
}
