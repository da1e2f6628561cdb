// SPDX-License-Identifier: GPL-2.0

//! Files of a mounted volume, and the module's ioctls on them.

pub mod room;
pub mod walk;

use crate::{
    devices::Identity,
    text::{shown, About},
};
use anyhow::{anyhow, bail, ensure, Context, Result};
use rustix::{
    fd::{AsFd, OwnedFd},
    fs::{fstat, fstatfs, makedev, openat, Dev, FileType, Mode, OFlags, Stat, CWD},
    io::{self, Errno},
    ioctl::{ioctl, opcode, Updater},
};
use std::{
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};
use tpfs_engine::abi::{
    self, DeviceInfo, DiskChoice, ExtentInfo, FileInfo, HeatInfo, NewDisk, OverlaidRange, Status,
    TierChoice, TierRoom,
};
use tpfs_engine::format::DisplayUuid;

const FS_IOC_GETFSSYSFSPATH: u32 = opcode::read::<[u8; 129]>(0x15, 1);
const FS_IOC_GETFSLABEL: u32 = opcode::read::<[u8; 256]>(0x94, 49);

/// An open regular file or directory of a TPFS mount.
pub struct Node {
    fd: OwnedFd,
    stat: Stat,
}

impl Node {
    /// Opens a path that the user named.
    pub fn open(path: &Path) -> Result<Self> {
        // Opening a device or a pipe has effects of its own, so look first.
        let file_type = FileType::from_raw_mode(rustix::fs::stat(path).about(path)?.st_mode);
        if !file_type.is_file() && !file_type.is_dir() {
            return Err(anyhow!("is not a regular file or a directory")).about(path);
        }
        let node = Self::open_at(CWD, path, OFlags::empty()).about(path)?;
        if fstatfs(&node.fd).about(path)?.f_type as u32 != abi::SUPER_MAGIC {
            return Err(anyhow!("is not on a TPFS mount")).about(path);
        }
        Ok(node)
    }

    fn open_at(dir: impl AsFd, path: &Path, flags: OFlags) -> io::Result<Self> {
        let flags = flags | OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        let fd = openat(dir, path, flags, Mode::empty())?;
        let stat = fstat(&fd)?;
        Ok(Self { fd, stat })
    }

    pub fn is_dir(&self) -> bool {
        FileType::from_raw_mode(self.stat.st_mode).is_dir()
    }

    /// Its size when it was opened.
    pub fn size(&self) -> u64 {
        self.stat.st_size as u64
    }

    /// Makes an ioctl whose argument is these bytes, and returns what becomes of them.
    fn call<const REQUEST: u32, const SIZE: usize>(
        &self,
        mut bytes: [u8; SIZE],
    ) -> io::Result<[u8; SIZE]> {
        const { assert!((REQUEST >> 16) as usize & 0x3fff == SIZE) };
        // SAFETY: Every request in this file takes a pointer to a structure that holds no pointers
        // and has the size that the request encodes, which the assertion shows to be that of
        // `bytes`. Whatever the kernel stores there is a valid array of bytes.
        unsafe { ioctl(&self.fd, Updater::<REQUEST, _>::new(&mut bytes)) }?;
        Ok(bytes)
    }

    pub fn status(&self) -> io::Result<Status> {
        let bytes = self.call::<{ abi::GET_STATUS }, { Status::SIZE }>([0; Status::SIZE])?;
        Ok(Status::decode(&bytes))
    }

    pub fn label(&self) -> io::Result<Vec<u8>> {
        let bytes = self.call::<FS_IOC_GETFSLABEL, 256>([0; 256])?;
        Ok(until_zero(&bytes).to_vec())
    }

    /// The volume's directory of tunables and counters.
    pub fn sysfs(&self) -> io::Result<PathBuf> {
        let [_length, name @ ..] = self.call::<FS_IOC_GETFSSYSFSPATH, 129>([0; 129])?;
        Ok(Path::new("/sys/fs").join(OsStr::from_bytes(until_zero(&name))))
    }

    /// The volume's devices, PM first.
    pub fn devices(&self) -> io::Result<Vec<DeviceInfo>> {
        let mut devices: Vec<DeviceInfo> = Vec::new();
        loop {
            let mut wanted = DeviceInfo::decode(&[0; DeviceInfo::SIZE]);
            wanted.index = devices.last().map_or(0, |it| it.index + 1);
            match self.call::<{ abi::GET_DEVICE }, { DeviceInfo::SIZE }>(wanted.encode()) {
                Err(Errno::NOENT) => return Ok(devices),
                found => devices.push(DeviceInfo::decode(&found?)),
            }
        }
    }

    /// The device that the user has named by its path or its UUID. `dir` is this node's path.
    pub fn find_device(&self, dir: &Path, name: &Path) -> Result<DeviceInfo> {
        let devices = self.devices().about(dir)?;
        let has_uuid = |it: &&DeviceInfo| {
            name.as_os_str()
                .eq_ignore_ascii_case(DisplayUuid(it.uuid).to_string())
        };
        if let Some(found) = devices.iter().find(has_uuid) {
            return Ok(*found);
        }
        let identity = Identity::of(name)?;
        let is_it = |it: &DeviceInfo| identity == Identity::Block(device_number(it));
        let (name, dir) = (shown(name), shown(dir));
        let found = devices.into_iter().find(is_it);
        found.with_context(|| format!("{name}: is not a disk of the volume at {dir}"))
    }

    /// Fails unless the volume has a device in `tier`.
    pub fn check_tier(&self, tier: u32) -> Result<()> {
        let mut tiers: Vec<u32> = self.devices()?.iter().map(|it| it.tier).collect();
        tiers.sort_unstable();
        tiers.dedup();
        let listed: Vec<String> = tiers.iter().map(u32::to_string).collect();
        ensure!(
            tiers.contains(&tier),
            "no such tier: {tier}; the volume has {}",
            listed.join(", ")
        );
        Ok(())
    }

    /// The extents of a regular file, in order.
    pub fn extents(&self) -> io::Result<Vec<ExtentInfo>> {
        let mut extents: Vec<ExtentInfo> = Vec::new();
        loop {
            let mut wanted = ExtentInfo::decode(&[0; ExtentInfo::SIZE]);
            wanted.offset = extents.last().map_or(0, |it| it.offset + it.length);
            match self.call::<{ abi::GET_EXTENT }, { ExtentInfo::SIZE }>(wanted.encode()) {
                Err(Errno::NXIO) => return Ok(extents),
                found => extents.push(ExtentInfo::decode(&found?)),
            }
        }
    }

    /// How many of a file's `length` bytes from `offset` on have an overlay in PM.
    pub fn overlaid_bytes(&self, offset: u64, length: u64) -> io::Result<u64> {
        let request = OverlaidRange {
            offset,
            length,
            pm_bytes: 0,
            reserved: [0; 8],
        };
        let bytes =
            self.call::<{ abi::GET_OVERLAID }, { OverlaidRange::SIZE }>(request.encode())?;
        Ok(OverlaidRange::decode(&bytes).pm_bytes)
    }

    pub fn heat(&self) -> io::Result<HeatInfo> {
        let bytes = self.call::<{ abi::GET_HEAT }, { HeatInfo::SIZE }>([0; HeatInfo::SIZE])?;
        Ok(HeatInfo::decode(&bytes))
    }

    pub fn info(&self) -> io::Result<FileInfo> {
        let bytes = self.call::<{ abi::GET_FILE }, { FileInfo::SIZE }>([0; FileInfo::SIZE])?;
        Ok(FileInfo::decode(&bytes))
    }

    /// How many more bytes `tier` could keep: at least `wanted_bytes`, or else all.
    pub fn room_on(&self, tier: u32, wanted_bytes: u64) -> io::Result<u64> {
        let request = TierRoom {
            tier,
            reserved: [0; 12],
            wanted_bytes,
            room_bytes: 0,
        };
        let bytes = self.call::<{ abi::GET_ROOM }, { TierRoom::SIZE }>(request.encode())?;
        Ok(TierRoom::decode(&bytes).room_bytes)
    }

    pub fn migrate(&self, tier: u32) -> Result<()> {
        self.place::<{ abi::MIGRATE }>(tier)
    }

    /// Pins to `tier`, or unpins for [`abi::NO_TIER`].
    pub fn pin(&self, tier: u32) -> Result<()> {
        self.place::<{ abi::PIN }>(tier)
    }

    fn place<const REQUEST: u32>(&self, tier: u32) -> Result<()> {
        let choice = TierChoice {
            tier,
            reserved: [0; 4],
        };
        match self.call::<REQUEST, { TierChoice::SIZE }>(choice.encode()) {
            Err(Errno::NOSPC) => bail!("no space left in tier {tier}"),
            Err(Errno::PERM | Errno::ACCESS) if REQUEST == abi::PIN && tier == 0 => {
                bail!("permission denied: pinning to PM needs CAP_SYS_ADMIN")
            }
            Err(Errno::PERM | Errno::ACCESS) => {
                bail!("permission denied: only its owner may place it")
            }
            other => Ok(other.map(drop)?),
        }
    }

    pub fn add_disk(&self, disk: NewDisk) -> io::Result<()> {
        self.call::<{ abi::ADD_DISK }, { NewDisk::SIZE }>(disk.encode())
            .map(drop)
    }

    pub fn evacuate_disk(&self, index: u32) -> io::Result<()> {
        self.change_disk::<{ abi::EVACUATE_DISK }>(index)
    }

    pub fn reopen_disk(&self, index: u32) -> io::Result<()> {
        self.change_disk::<{ abi::REOPEN_DISK }>(index)
    }

    pub fn remove_disk(&self, index: u32) -> io::Result<()> {
        self.change_disk::<{ abi::REMOVE_DISK }>(index)
    }

    fn change_disk<const REQUEST: u32>(&self, index: u32) -> io::Result<()> {
        let choice = DiskChoice {
            index,
            reserved: [0; 4],
        };
        self.call::<REQUEST, { DiskChoice::SIZE }>(choice.encode())
            .map(drop)
    }

    pub fn is_read_only(&self) -> io::Result<bool> {
        let flags = rustix::fs::fstatvfs(&self.fd)?.f_flag;
        Ok(flags.contains(rustix::fs::StatVfsMountFlags::RDONLY))
    }
}

pub fn device_number(device: &DeviceInfo) -> Dev {
    makedev(device.major, device.minor)
}

/// The text in a field that is padded with zeros.
pub fn until_zero(bytes: &[u8]) -> &[u8] {
    bytes.split(|&byte| byte == 0).next().unwrap_or_default()
}
