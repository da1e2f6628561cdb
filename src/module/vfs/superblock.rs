// SPDX-License-Identifier: GPL-2.0

//! The superblock's operations.

use super::{inode, options};
use crate::linux::{
    bindings,
    block::BlockDevice,
    callback::{callback, Empty, Table},
    dentry::Dentry,
    errno::{Result, EIO},
    inode::with_allocation,
    super_block::SuperBlock,
};
use tpfs_engine::{
    abi::SUPER_MAGIC,
    format::{Device, Field, BLOCK_SIZE, MAX_NAME_LEN},
    seam::Host,
};

pub(super) static OPERATIONS: Table<bindings::super_operations> =
    Table(with_allocation(bindings::super_operations {
        write_inode: callback(inode::write_inode),
        drop_inode: callback(inode::drop_inode),
        evict_inode: callback(inode::evict_inode),
        put_super: callback(put_super),
        sync_fs: callback(sync_fs),
        freeze_fs: callback(freeze),
        unfreeze_fs: callback(thaw),
        statfs: callback(statfs),
        show_options: callback(options::show_options),
        remove_bdev: callback(remove_device),
        shutdown: callback(shut_down),
        ..Empty::EMPTY
    }));

fn put_super(sb: &SuperBlock) {
    if let Ok(mount) = sb.mount() {
        mount.volume.stop_writing();
    }
}

/// Nothing is left to do once the dirty inodes have been written.
fn sync_fs(sb: &SuperBlock, _wait: i32) -> Result {
    sb.mount()?.live().map(drop)
}

fn freeze(sb: &SuperBlock) -> Result {
    sb.mount().map(|mount| mount.gate.close())
}

fn thaw(sb: &SuperBlock) -> Result {
    sb.mount().map(|mount| mount.gate.open())
}

fn statfs(dentry: &Dentry, stat: &mut bindings::kstatfs) -> Result {
    let volume = &dentry.inode()?.mount().volume;
    let (usage, uuid) = (
        volume.usage(),
        volume.with_superblock(|superblock| superblock.header.uuid),
    );
    let id = u64::get(&uuid) ^ u64::get(&uuid[8..]);
    stat.f_type = SUPER_MAGIC as isize;
    stat.f_bsize = BLOCK_SIZE as isize;
    stat.f_blocks = usage.total_blocks;
    stat.f_bfree = usage.free_blocks;
    stat.f_bavail = usage.available_blocks;
    stat.f_files = usage.inodes + usage.free_inodes;
    stat.f_ffree = usage.free_inodes;
    stat.f_fsid.val = [id as i32, (id >> 32) as i32];
    stat.f_namelen = MAX_NAME_LEN as isize;
    Ok(())
}

/// Carries on without a disk that has vanished. Failing, for PM, brings [`shut_down`].
fn remove_device(sb: &SuperBlock, gone: &BlockDevice) -> Result {
    let volume = &sb.mount()?.volume;
    let is_gone = |&device: &Device| {
        volume
            .disks()
            .get(device)
            .is_ok_and(|disk| disk.number() == gone.number())
    };
    let device = Device::all().find(is_gone).ok_or(EIO)?;
    volume.disks().set_missing(device);
    volume.close_disk(device);
    volume.host().report(format_args!(
        "disk {} has vanished; its data cannot be read",
        device.index()
    ));
    Ok(())
}

fn shut_down(sb: &SuperBlock) {
    if let Ok(mount) = sb.mount() {
        mount.shut_down("the PM device is going away");
    }
}
