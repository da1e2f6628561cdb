// SPDX-License-Identifier: GPL-2.0

//! The superblock's operations.

use super::{flush_pm_deeply, mmap, options};
use crate::{
    errno::{Result, EIO},
    platform::{Body, Inode, SuperBlock, Tpfs},
};
use kernel::macros::vtable;
use linux::{
    block::BlockDevice,
    fs::{LockedSuperBlock, OptionList, StatFs, SuperOperations},
};
use tpfs_engine::{
    format::{Device, Field, MAX_FILE_BLOCKS, MAX_NAME_LEN},
    seam::Host,
    Error,
};

#[vtable]
impl SuperOperations for Tpfs {
    /// Commits what the inode has in the page cache, and its times.
    fn write_inode(inode: &Inode, waits: bool) -> Result {
        let (volume, body) = (&inode.sb().data().volume, inode.data());
        let synced = match waits {
            true => volume.sync(body),
            false => volume.sync_soon(body),
        };
        match synced {
            Ok(()) | Err(Error::ReadOnly) => Ok(()),
            Err(error) => {
                if body.needs_sync() {
                    inode.mark_dirty();
                }
                Err(error.into())
            }
        }
    }

    fn evict_inode(inode: &Inode) {
        // A failure has nobody left to hear of it.
        let _ = mmap::flush_stores(inode, 0..MAX_FILE_BLOCKS);
        inode.sb().data().volume.evict(inode.data());
    }

    fn delete_inode(sb: &SuperBlock, body: Body) {
        sb.data().delete(body);
    }

    fn put_super(sb: &SuperBlock) {
        sb.data().catch_up();
        sb.data().volume.stop_writing();
    }

    fn sync_fs(sb: &SuperBlock) -> Result {
        match sb.data().live()?.sync_listed() {
            Ok(()) | Err(Error::ReadOnly) => {}
            Err(error) => return Err(error.into()),
        }
        flush_pm_deeply(sb)
    }

    fn statfs(sb: &SuperBlock) -> Result<StatFs> {
        let volume = &sb.data().volume;
        let (usage, free_inodes) = (volume.usage(), volume.room_for_inodes());
        let uuid = volume.with_superblock(|superblock| superblock.header.uuid);
        Ok(StatFs {
            blocks: usage.total_blocks,
            free_blocks: usage.free_blocks,
            available_blocks: usage.available_blocks,
            inodes: usage.inodes + free_inodes,
            free_inodes,
            id: u64::get(&uuid) ^ u64::get(&uuid[8..]),
            max_name_len: MAX_NAME_LEN,
        })
    }

    fn show_options(sb: &SuperBlock, list: &OptionList) {
        options::show(sb.data(), list);
    }

    fn freeze(sb: &SuperBlock) -> Result {
        sb.data().gate.close();
        Ok(())
    }

    fn thaw(sb: &SuperBlock) -> Result {
        let mount = sb.data();
        // Device-mapper changes its table between a freeze and a thaw.
        if mount.volume.pm().0.has_moved() {
            mount.shut_down("its PM has been moved");
        }
        mount.open_gate();
        Ok(())
    }

    /// Carries on without a disk that has vanished, but not without the PM.
    fn remove_device(sb: &LockedSuperBlock<'_, Self>, gone: &BlockDevice) -> Result {
        let volume = &sb.data().volume;
        let is_gone = |&device: &Device| {
            volume
                .disks()
                .get(device)
                .is_ok_and(|disk| disk.number() == gone.number())
        };
        let device = Device::all().find(is_gone).ok_or(EIO)?;
        // A disk that goes in good order still takes writes. If not, they are sent elsewhere.
        let _ = sb.sync();
        volume.disks().set_missing(device);
        volume.close_disk(device);
        volume.host().report(format_args!(
            "disk {} has vanished; its data cannot be read",
            device.index()
        ));
        Ok(())
    }

    fn shut_down(sb: &SuperBlock) {
        sb.data().shut_down("the PM device is going away");
    }
}
