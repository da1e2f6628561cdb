// SPDX-License-Identifier: GPL-2.0

//! Extended attributes.

use super::{engine, times};
use crate::{
    errno::Result,
    platform::{Inode, Tpfs},
};
use linux::{
    fs::{XattrBuffer, XattrOperations},
    system, uapi,
};
use tpfs_engine::{AttrChange, XattrChange};

impl XattrOperations for Tpfs {
    fn get_xattr(inode: &Inode, name: &[u8], buffer: &mut XattrBuffer<'_>) -> Result {
        let body = engine(inode)?.1;
        Ok(body.with_xattr(name, |value| buffer.push(value))??)
    }

    fn list_xattrs(inode: &Inode, names: &mut XattrBuffer<'_>) -> Result {
        let mut listed = Ok(());
        engine(inode)?.1.for_each_xattr(|name, _| {
            let is_visible = !name.starts_with(b"trusted.") || system::check_admin().is_ok();
            if is_visible && listed.is_ok() {
                listed = names.push(name).and_then(|()| names.push(&[0]));
            }
        });
        Ok(listed?)
    }

    fn set_xattr(inode: &Inode, name: &[u8], value: Option<&[u8]>, flags: u32) -> Result {
        let must_exist = match flags {
            _ if flags & uapi::XATTR_REPLACE != 0 => Some(true),
            _ if flags & uapi::XATTR_CREATE != 0 => Some(false),
            _ => None,
        };
        let change = XattrChange {
            name,
            value,
            must_exist,
        };
        commit(inode, change, None)
    }
}

/// Changes an extended attribute, and with it perhaps the mode.
pub(super) fn commit(inode: &Inode, xattr: XattrChange<'_>, mode: Option<u16>) -> Result {
    let (volume, body) = engine(inode)?;
    let change = AttrChange {
        ctime: inode.now(),
        mode,
        xattr: Some(xattr),
        ..Default::default()
    };
    volume.set_attr(body, &change)?;
    if let Some(mode) = mode {
        inode.set_permissions(mode);
    }
    times::changed(inode, change.ctime);
    Ok(())
}
