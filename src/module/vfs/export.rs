// SPDX-License-Identifier: GPL-2.0

//! File handles, for NFS and `open_by_handle_at`.

use super::{engine, get_inode};
use crate::linux::{
    bindings,
    callback::{callback, Empty, Table},
    dentry::{encode_handle, Dentry, DentryRef, Handle},
    errno::{Result, ESTALE},
    inode::Inode,
    super_block::SuperBlock,
};

pub(super) static OPERATIONS: Table<bindings::export_operations> =
    Table(bindings::export_operations {
        encode_fh: Some(encode_handle),
        fh_to_dentry: callback(inode_of),
        fh_to_parent: callback(parent_of),
        get_parent: callback(dot_dot),
        commit_metadata: callback(commit_metadata),
        ..Empty::EMPTY
    });

fn inode_of(sb: &SuperBlock, handle: &Handle, len: i32, kind: i32) -> Result<Option<DentryRef>> {
    match kind as u32 {
        bindings::fid_type_FILEID_INO64_GEN | bindings::fid_type_FILEID_INO64_GEN_PARENT => {
            find(sb, handle, len, 0)
        }
        _ => Ok(None),
    }
}

fn parent_of(sb: &SuperBlock, handle: &Handle, len: i32, kind: i32) -> Result<Option<DentryRef>> {
    match kind as u32 {
        bindings::fid_type_FILEID_INO64_GEN_PARENT => find(sb, handle, len, 3),
        _ => Ok(None),
    }
}

/// The inode whose number and generation start at word `first` of a handle.
fn find(sb: &SuperBlock, handle: &Handle, len: i32, first: usize) -> Result<Option<DentryRef>> {
    let [Some(low), Some(high), Some(generation)] =
        [0, 1, 2].map(|index| handle.word(len, first + index))
    else {
        return Ok(None);
    };
    let inode = get_inode(sb, (u64::from(high) << 32) | u64::from(low))?;
    if inode.body()?.identity().generation != generation {
        return Err(ESTALE);
    }
    DentryRef::obtain(inode)
}

fn dot_dot(dir: &Dentry) -> Result<Option<DentryRef>> {
    let dir = dir.inode()?;
    DentryRef::obtain(get_inode(dir.sb(), dir.body()?.attr().parent)?)
}

/// Names and attributes are durable already, so NFS need not wait for cached data.
fn commit_metadata(inode: &Inode) -> Result {
    engine(inode).map(drop)
}
