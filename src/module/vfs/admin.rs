// SPDX-License-Identifier: GPL-2.0

//! The ioctls that change a whole volume. They need `CAP_SYS_ADMIN`.

use crate::{
    errno::{for_engine, Result, EBUSY, EINVAL, ENOSPC, EOPNOTSUPP, EROFS},
    platform::{File, Mount, SuperBlock, Volume},
};
use linux::{block::DeviceNumber, fs::UserArgument, system, uapi};
use tpfs_engine::{
    abi::{DiskChoice, NewDisk},
    format::{Device, Field, Member, BLOCK_SIZE, MAX_DEVICE_BLOCKS, MAX_LABEL_LEN},
};

const LABEL_BUFFER_LEN: usize = uapi::FSLABEL_MAX as usize;

/// How many passes in a row may free nothing before an evacuation gives up on blocks in use.
const FRUITLESS_PASSES: u32 = 5;

/// Makes one change at a time to a writable volume.
fn administer<T>(file: &File, change: impl FnOnce(&Volume) -> Result<T>) -> Result<T> {
    system::check_admin()?;
    let mount = file.inode().sb().data();
    file.while_writable(|| {
        let _alone = mount.services.lock();
        change(mount.live()?)
    })
}

fn disk_choice(argument: UserArgument) -> Result<Device> {
    let DiskChoice { index, reserved } = DiskChoice::decode(&argument.read()?);
    Device::new(index as usize)
        .filter(|_| reserved == [0; 4])
        .ok_or(EINVAL)
}

pub(super) fn add_disk(file: &File, argument: UserArgument) -> Result {
    system::check_admin()?;
    let NewDisk {
        major,
        minor,
        tier,
        reserved,
    } = NewDisk::decode(&argument.read()?);
    let number = DeviceNumber::new(major, minor)
        .filter(|_| reserved == [0; 20])
        .ok_or(EINVAL)?;
    let tier = tier.try_into().map_err(|_| EINVAL)?;
    let sb = file.inode().sb();
    let disks = sb.data().volume.disks();
    // The superblock may open its own devices again, so it must look for itself.
    let is_ours = || {
        number == sb.device().number()
            || Device::all().any(|it| disks.get(it).is_ok_and(|disk| disk.number() == number))
    };
    if is_ours() {
        return Err(EBUSY);
    }
    // Opening a device waits for a freeze of it, so it comes before our locks.
    let disk = sb.open_device(number)?;
    if disk.is_read_only() {
        return Err(EROFS);
    }
    if disk.sector_bytes() > BLOCK_SIZE || disk.is_zoned() {
        return Err(EINVAL);
    }
    disk.forget_cache();
    let (mut uuid, blocks) = ([0; 16], disk.blocks().min(MAX_DEVICE_BLOCKS));
    system::random().put(&mut uuid);
    system::random().put(&mut uuid[8..]);

    administer(file, |volume| {
        let device = if is_ours() {
            Err(EBUSY)
        } else {
            volume.vacant_device().ok_or(ENOSPC)
        }?;
        disks.attach(device, disk);
        let added = volume.add_disk(
            device,
            Member {
                uuid,
                blocks,
                tier,
                evacuating: false,
            },
        );
        Ok(added.inspect_err(|_| disks.detach(device))?)
    })
}

pub(super) fn evacuate_disk(file: &File, argument: UserArgument) -> Result {
    let device = disk_choice(argument)?;
    administer(file, |volume| Ok(volume.set_evacuating(device, true)?))?;
    let volume = file.inode().sb().data().live()?;
    let used = || {
        volume
            .device_usage()
            .find(|it| it.device == device)
            .map_or(0, |it| it.used_blocks)
    };
    let mut fruitless = 0;
    while let before @ 1.. = used() {
        let mut next = Some(0);
        while let Some(ino) = next {
            system::check_signals()?;
            next = file.while_writable(|| Ok(volume.evacuate(device, ino)?))?;
        }
        fruitless = if used() < before { 0 } else { fruitless + 1 };
        if fruitless == FRUITLESS_PASSES {
            return Err(EBUSY);
        }
    }
    Ok(())
}

pub(super) fn reopen_disk(file: &File, argument: UserArgument) -> Result {
    let device = disk_choice(argument)?;
    administer(file, |volume| Ok(volume.set_evacuating(device, false)?))
}

pub(super) fn remove_disk(file: &File, argument: UserArgument) -> Result {
    let device = disk_choice(argument)?;
    let closing = administer(file, |volume| {
        volume.remove_disk(device)?;
        let closing = volume.disks().get(device).ok();
        volume.disks().detach(device);
        Ok(closing)
    })?;
    // Like opening, closing comes outside our locks.
    drop(closing);
    Ok(())
}

pub(super) fn get_label(mount: &Mount, argument: UserArgument) -> Result {
    let mut label = [0; LABEL_BUFFER_LEN];
    mount
        .volume
        .with_superblock(|superblock| superblock.header.label.put(&mut label));
    Ok(argument.write(&label)?)
}

pub(super) fn set_label(file: &File, argument: UserArgument) -> Result {
    let buffer = argument.read::<LABEL_BUFFER_LEN>()?;
    let len = buffer
        .iter()
        .position(|&byte| byte == 0)
        .filter(|&len| len <= MAX_LABEL_LEN)
        .ok_or(EINVAL)?;
    administer(file, |volume| Ok(volume.set_label(&buffer[..len])?))
}

pub(super) fn shut_down(sb: &SuperBlock, argument: UserArgument) -> Result {
    system::check_admin()?;
    let shut_down = || sb.data().shut_down("on request");
    match u32::from_ne_bytes(argument.read()?) {
        uapi::FS_SHUTDOWN_FLAGS_DEFAULT => sb.frozen(shut_down),
        // There is no log to flush: whatever has committed is durable.
        uapi::FS_SHUTDOWN_FLAGS_LOGFLUSH | uapi::FS_SHUTDOWN_FLAGS_NOLOGFLUSH => shut_down(),
        _ => return Err(EINVAL),
    }
    Ok(())
}

/// `FITRIM`. The range counts the bytes of the devices laid end to end, as `statfs` does.
pub(super) fn trim(mount: &Mount, argument: UserArgument) -> Result {
    system::check_admin()?;
    let (volume, mut request) = (mount.live()?, argument.read::<24>()?);
    let [start, len, shortest] = [0, 8, 16].map(|offset| u64::get(&request[offset..]));
    let discardable = |device| {
        volume
            .disks()
            .get(device)
            .ok()
            .filter(|disk| disk.can_discard())
    };
    if !Device::all().any(|device| discardable(device).is_some()) {
        return Err(EOPNOTSUPP);
    }
    let wanted = start / BLOCK_SIZE..start.saturating_add(len) / BLOCK_SIZE;
    if len < BLOCK_SIZE || wanted.start >= volume.usage().total_blocks {
        return Err(EINVAL);
    }

    let (mut base, mut trimmed) = (0, 0);
    for usage in volume.device_usage() {
        let blocks = wanted.start.saturating_sub(base)..wanted.end.saturating_sub(base);
        base += usage.total_blocks;
        let Some(disk) = discardable(usage.device) else {
            continue;
        };
        volume.trim(usage.device, blocks, shortest.div_ceil(BLOCK_SIZE), |run| {
            system::check_signals().map_err(for_engine)?;
            let blocks = run.addr.block()..run.addr.block() + run.len;
            disk.discard(blocks).map_err(for_engine)?;
            trimmed += run.len * BLOCK_SIZE;
            Ok(())
        })?;
    }
    trimmed.put(&mut request[8..]);
    Ok(argument.write(&request)?)
}
