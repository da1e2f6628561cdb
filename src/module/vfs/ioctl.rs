// SPDX-License-Identifier: GPL-2.0

//! The ioctls that look at a volume or a file, and those that steer a file's data.

use super::{admin, engine, times};
use crate::{
    errno::{Result, EINVAL, ENOENT, ENOTTY, ENXIO, EPERM},
    platform::{File, Volume},
};
use linux::{fs::UserArgument, system, uapi};
use tpfs_engine::{
    abi::{
        self, DeviceInfo, ExtentInfo, FileInfo, HeatInfo, OverlaidRange, Status, TierChoice,
        TierRoom,
    },
    format::{Device, Kind, Tier, BLOCK_SIZE},
    AttrChange, ReadShares,
};

pub(super) fn ioctl(file: &File, command: u32, argument: UserArgument) -> Result {
    let mount = file.inode().sb().data();
    let answer = |bytes: &[u8]| Ok(argument.write(bytes)?);
    match command {
        abi::GET_STATUS => answer(&status(&mount.volume).encode()),
        abi::GET_DEVICE => {
            let from = DeviceInfo::decode(&argument.read()?).index;
            answer(&device(&mount.volume, from)?.encode())
        }
        abi::GET_EXTENT => {
            let from = ExtentInfo::decode(&argument.read()?).offset;
            answer(&extent(file, from)?.encode())
        }
        abi::GET_FILE => answer(&file_info(file)?.encode()),
        abi::GET_ROOM => answer(&room(file, TierRoom::decode(&argument.read()?))?.encode()),
        abi::GET_HEAT => answer(&heat(&mount.volume).encode()),
        abi::GET_OVERLAID => {
            answer(&overlaid(file, OverlaidRange::decode(&argument.read()?))?.encode())
        }
        abi::MIGRATE => migrate(file, tier_choice(argument)?.ok_or(EINVAL)?),
        abi::PIN => pin(file, tier_choice(argument)?),
        abi::ADD_DISK => admin::add_disk(file, argument),
        abi::EVACUATE_DISK => admin::evacuate_disk(file, argument),
        abi::REOPEN_DISK => admin::reopen_disk(file, argument),
        abi::REMOVE_DISK => admin::remove_disk(file, argument),
        uapi::FS_IOC_GETVERSION => answer(&file.inode().data().identity().generation.to_ne_bytes()),
        uapi::FS_IOC_GETFSLABEL => admin::get_label(mount, argument),
        uapi::FS_IOC_SETFSLABEL => admin::set_label(file, argument),
        uapi::FS_IOC_SHUTDOWN => admin::shut_down(file.inode().sb(), argument),
        uapi::FITRIM => admin::trim(mount, argument),
        _ => Err(ENOTTY),
    }
}

fn flag(is_so: bool, flag: u32) -> u32 {
    if is_so {
        flag
    } else {
        0
    }
}

fn status(volume: &Volume) -> Status {
    let (journal, state) = (
        volume.journal_usage(),
        volume.mover_state().name().as_bytes(),
    );
    Status {
        uuid: volume.with_superblock(|superblock| superblock.header.uuid),
        mover: core::array::from_fn(|index| state.get(index).copied().unwrap_or(0)),
        utilization_threshold: volume.utilization_threshold(),
        journal_total_bytes: journal.total_blocks * BLOCK_SIZE,
        journal_live_bytes: journal.live_blocks * BLOCK_SIZE,
        journal_previous_bytes: journal.previous_blocks * BLOCK_SIZE,
        journal_total_writes: journal.total_writes,
        journal_most_writes: journal.most_writes,
        inodes: volume.usage().inodes,
        reserved: [0; 32],
    }
}

fn device(volume: &Volume, from: u32) -> Result<DeviceInfo> {
    let usage = volume
        .device_usage()
        .find(|usage| usage.device.index() >= from as usize)
        .ok_or(ENOENT)?;
    let number = match usage.device {
        Device::PM => Some(volume.host().device),
        disk => volume.disks().get(disk).ok().map(|disk| disk.number()),
    };
    let (uuid, evacuating) = volume.with_superblock(|superblock| {
        superblock.members[usage.device.index()].map_or((superblock.header.uuid, false), |it| {
            (it.uuid, it.evacuating)
        })
    });
    let health = volume.device_health(usage.device);
    Ok(DeviceInfo {
        index: usage.device.index() as u32,
        tier: usage.tier.into(),
        major: number.map_or(0, |number| number.major()),
        minor: number.map_or(0, |number| number.minor()),
        total_bytes: usage.total_blocks * BLOCK_SIZE,
        used_bytes: usage.used_blocks * BLOCK_SIZE,
        uuid,
        flags: flag(evacuating, abi::DEVICE_EVACUATING)
            | flag(number.is_none(), abi::DEVICE_MISSING)
            | flag(health.failing, abi::DEVICE_FAILING)
            | flag(health.forgotten, abi::DEVICE_FORGOTTEN),
        read_errors: health.read_errors,
        write_errors: health.write_errors,
        flush_errors: health.flush_errors,
    })
}

fn extent(file: &File, offset: u64) -> Result<ExtentInfo> {
    let (volume, body) = engine(file.inode())?;
    let extent = volume
        .next_extent(body, offset / BLOCK_SIZE)?
        .ok_or(ENXIO)?;
    Ok(ExtentInfo {
        offset: extent.start * BLOCK_SIZE,
        length: extent.run.len * BLOCK_SIZE,
        physical: extent.run.addr.offset(),
        device: extent.run.addr.device().index() as u32,
        tier: extent.tier.into(),
        flags: flag(extent.unwritten, abi::EXTENT_UNWRITTEN)
            | flag(extent.unsynced, abi::EXTENT_UNSYNCED),
        reserved: [0; 4],
    })
}

fn heat(volume: &Volume) -> HeatInfo {
    let shares = volume.read_shares();
    let share = |pick: fn(ReadShares) -> u64| shares.map_or(abi::NO_SHARE, |it| pick(it) as u32);
    HeatInfo {
        overlay_bytes: volume.overlay_blocks() * BLOCK_SIZE,
        pm_share: share(|it| it.now),
        pm_share_doubled: share(|it| it.doubled),
        pm_share_quadrupled: share(|it| it.quadrupled),
        reserved: [0; 12],
    }
}

fn overlaid(file: &File, asked: OverlaidRange) -> Result<OverlaidRange> {
    if asked.reserved != [0; 8] {
        return Err(EINVAL);
    }
    let (volume, body) = engine(file.inode())?;
    let bytes = asked.offset..asked.offset.saturating_add(asked.length);
    let pm_bytes = volume.overlaid_bytes(body, bytes)?;
    Ok(OverlaidRange { pm_bytes, ..asked })
}

fn file_info(file: &File) -> Result<FileInfo> {
    let (volume, body) = engine(file.inode())?;
    let flags = volume.prediction(body).map_or(0, |prediction| {
        flag(prediction.synchronous, abi::FILE_SYNCHRONOUS)
            | flag(prediction.large_writes, abi::FILE_LARGE_WRITES)
            | flag(prediction.read_dominated, abi::FILE_READ_DOMINATED)
    });
    Ok(FileInfo {
        pin: body.pin().map_or(abi::NO_TIER, u32::from),
        flags,
        reserved: [0; 8],
    })
}

fn tier_choice(argument: UserArgument) -> Result<Option<Tier>> {
    match TierChoice::decode(&argument.read()?) {
        TierChoice {
            tier: abi::NO_TIER,
            reserved: [0, 0, 0, 0],
        } => Ok(None),
        TierChoice {
            tier,
            reserved: [0, 0, 0, 0],
        } => tier.try_into().map(Some).map_err(|_| EINVAL),
        _ => Err(EINVAL),
    }
}

fn room(file: &File, asked: TierRoom) -> Result<TierRoom> {
    let tier = asked.tier.try_into().map_err(|_| EINVAL)?;
    if asked.reserved != [0; 12] {
        return Err(EINVAL);
    }
    let (volume, _) = engine(file.inode())?;
    let wanted = asked.wanted_bytes.div_ceil(BLOCK_SIZE);
    loop {
        system::check_signals()?;
        // The answer may take a sweep, which loads inodes as the movers do.
        if let Some(blocks) = file.while_writable(|| Ok(volume.room_on(tier, wanted)?))? {
            let room_bytes = blocks.saturating_mul(BLOCK_SIZE);
            return Ok(TierRoom {
                room_bytes,
                ..asked
            });
        }
    }
}

fn check_owner(file: &File) -> Result {
    file.inode()
        .is_owned_by_caller(file.idmap())
        .then_some(())
        .ok_or(EPERM)
}

fn migrate(file: &File, tier: Tier) -> Result {
    check_owner(file)?;
    let (volume, body) = engine(file.inode())?;
    let mut next = Some(0);
    while let Some(block) = next {
        system::check_signals()?;
        next = file.while_writable(|| Ok(volume.migrate(body, block, tier)?))?;
    }
    Ok(())
}

fn pin(file: &File, tier: Option<Tier>) -> Result {
    check_owner(file)?;
    // PM is everyone's, and what is pinned there never makes way.
    if tier == Some(0) {
        system::check_admin()?;
    }
    let inode = file.inode();
    let (volume, body) = engine(inode)?;
    let set = |pin| {
        file.while_writable(|| {
            let ctime = inode.now();
            volume.set_attr(
                body,
                &AttrChange {
                    ctime,
                    pin: Some(pin),
                    ..Default::default()
                },
            )?;
            times::changed(inode, ctime);
            Ok(())
        })
    };
    // The pin comes first, so that the movers leave alone what has arrived.
    let before = body.pin();
    set(tier)?;
    match tier.filter(|_| body.kind() == Kind::File) {
        Some(tier) => migrate(file, tier).or_else(|errno| set(before).and(Err(errno))),
        None => Ok(()),
    }
}
