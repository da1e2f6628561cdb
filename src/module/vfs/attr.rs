// SPDX-License-Identifier: GPL-2.0

//! The operations that every type of inode has: attributes, times, flags and access control lists.

use super::{despite_pins, engine, file, mmap, times, xattr};
use crate::{
    errno::{Errno, Result, EACCES, ENOMEM, EOPNOTSUPP, EUCLEAN},
    platform::{mirror_size, Inode, Tpfs},
};
use kernel::macros::vtable;
use linux::{
    fs::{Acl, AclKind, AttrRequest, Fiemap, Idmap, InodeOperations, Stat, TimeUpdate},
    uapi,
};
use tpfs_engine::{
    format::{Kind, BLOCK_SIZE},
    AttrChange, Error, XattrChange,
};

/// The flags that a new file takes from its directory.
pub(super) const INHERITED_FLAGS: u32 = uapi::FS_SYNC_FL | uapi::FS_NODUMP_FL | uapi::FS_NOATIME_FL;

const SUPPORTED_FLAGS: u32 =
    INHERITED_FLAGS | uapi::FS_IMMUTABLE_FL | uapi::FS_APPEND_FL | uapi::FS_DIRSYNC_FL;

#[vtable]
impl InodeOperations for Tpfs {
    fn getattr(inode: &Inode, stat: &mut Stat<'_>) -> Result {
        let (volume, body) = engine(inode)?;
        stat.set_blocks(body.blocks());
        stat.set_birth(body.identity().birth);
        stat.set_flags(body.flags());
        if body.kind() == Kind::File {
            stat.set_size(body.size());
            stat.set_dax();
            // Direct I/O works at any alignment. This is what it takes to need no copy.
            stat.set_direct_io_alignment(volume.disks().alignment());
        }
        Ok(())
    }

    fn setattr(inode: &Inode, request: &mut AttrRequest<'_, Self>) -> Result {
        let (volume, body) = engine(inode)?;
        if request.size().is_some_and(|size| size != body.size()) {
            request.imply_modified();
        }
        let wanted = request.preview();

        // The access list follows the mode, in the same commit.
        let acl = match wanted.mode {
            Some(mode) => Acl::for_mode(inode, mode)?,
            None => None,
        };
        let encoded = acl.as_ref().map(Acl::encode).transpose()?;
        let xattr = encoded.as_deref().map(|value| XattrChange {
            name: AclKind::Access.xattr_name(),
            value: Some(value),
            must_exist: None,
        });
        let change = AttrChange {
            mode: wanted.mode,
            uid: Some(wanted.uid),
            gid: Some(wanted.gid),
            size: wanted.size,
            atime: wanted.atime,
            mtime: wanted.mtime,
            ctime: wanted.ctime,
            xattr,
            ..Default::default()
        };
        despite_pins(|| Ok(volume.set_attr(body, &change)?))?;

        times::keep_ctime(inode, request.apply());
        if acl.is_some() {
            inode.cache_acl(AclKind::Access, acl.as_ref());
        }
        if let Some(size) = wanted.size {
            mirror_size(inode);
            mmap::unmap_from(inode, size.div_ceil(BLOCK_SIZE));
        }
        Ok(())
    }

    /// Reads and stores through mappings change times with no record. Writeback logs those later.
    fn update_time(inode: &Inode, update: TimeUpdate<'_, Self>) -> Result {
        let body = engine(inode)?.1;
        if update.is_access() {
            update.apply(|| body.touch_atime(inode.atime()))?;
        } else {
            update.apply(|| body.touch_mtime(inode.mtime()))?;
        }
        Ok(())
    }

    fn get_acl(inode: &Inode, kind: AclKind) -> Result<Option<Acl>> {
        let decoded = match inode.data().with_xattr(kind.xattr_name(), Acl::decode) {
            Err(Error::NoAttribute) => return Ok(None),
            found => found?,
        };
        decoded.map_err(|error| match Errno::from(error) {
            ENOMEM => ENOMEM,
            _ => EUCLEAN,
        })
    }

    fn set_acl(idmap: &Idmap, inode: &Inode, kind: AclKind, acl: Option<Acl>) -> Result {
        let (mode, acl) = match (kind, acl) {
            (AclKind::Default, Some(_)) if inode.data().kind() != Kind::Directory => {
                return Err(EACCES)
            }
            (AclKind::Access, Some(acl)) => {
                let (mode, acl) = acl.with_mode(idmap, inode)?;
                (Some(mode), acl)
            }
            (_, acl) => (None, acl),
        };
        let encoded = acl.as_ref().map(Acl::encode).transpose()?;
        let change = XattrChange {
            name: kind.xattr_name(),
            value: encoded.as_deref(),
            must_exist: None,
        };
        xattr::commit(inode, change, mode)?;
        inode.cache_acl(kind, acl.as_ref());
        Ok(())
    }

    fn get_flags(inode: &Inode) -> Result<u32> {
        Ok(inode.data().flags())
    }

    fn set_flags(inode: &Inode, flags: u32) -> Result {
        let (volume, body) = engine(inode)?;
        if flags & !SUPPORTED_FLAGS != 0 {
            return Err(EOPNOTSUPP);
        }
        let change = AttrChange {
            ctime: inode.now(),
            flags: Some(flags),
            ..Default::default()
        };
        volume.set_attr(body, &change)?;
        inode.set_flags(flags);
        times::changed(inode, change.ctime);
        Ok(())
    }

    fn fiemap(inode: &Inode, map: &Fiemap, start: u64, len: u64) -> Result {
        file::fiemap(inode, map, start, len)
    }
}
