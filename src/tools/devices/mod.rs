// SPDX-License-Identifier: GPL-2.0

//! Block devices and image files: opening them, and learning what they are and hold.

pub mod blank;
pub mod claimed;
pub mod fitness;
pub mod members;
pub mod signature;
pub mod spares;
pub mod speed;
pub mod sysfs;

use crate::text::{shown, About};
use anyhow::{anyhow, bail, Result};
use rustix::{
    fs::{fadvise, flock, Advice, Dev, FlockOperation, Mode, OFlags},
    io::Errno,
};
use std::{
    fs::{self, File},
    io::{self, Seek, SeekFrom},
    os::unix::fs::{FileTypeExt, MetadataExt},
    path::{Path, PathBuf},
};
use tpfs_engine::format::{DiskLabel, Refusal, Superblock, BLOCK_BYTES, BLOCK_SIZE};
use tpfs_host::{Drive, ImagePm, Offline};

/// What tells one device from another, under whatever name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Identity {
    Block(Dev),
    Image { file_system: Dev, inode: u64 },
}

impl Identity {
    pub fn of(path: &Path) -> Result<Self> {
        let metadata = fs::metadata(path).about(path)?;
        if metadata.file_type().is_block_device() {
            Ok(Self::Block(metadata.rdev()))
        } else if metadata.is_file() {
            let (file_system, inode) = (metadata.dev(), metadata.ino());
            Ok(Self::Image { file_system, inode })
        } else {
            bail!("{}: is not a block device or an image file", shown(path))
        }
    }
}

/// How a device is opened.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// For a glance, whoever else is using it.
    Peek,
    /// For reading, while nobody can mount it.
    Read,
    /// For writing, while nobody can mount it.
    Write,
}

/// An open block device or image file.
pub struct Medium {
    pub path: PathBuf,
    pub identity: Identity,
    pub bytes: u64,
    pub file: File,
}

impl Medium {
    pub fn open(path: &Path, access: Access) -> Result<Self> {
        let identity = Identity::of(path)?;
        let open = |flags| rustix::fs::open(path, flags | OFlags::CLOEXEC, Mode::empty());
        let (mode, lock) = match access {
            Access::Write => (OFlags::RDWR, FlockOperation::NonBlockingLockExclusive),
            _ => (OFlags::RDONLY, FlockOperation::NonBlockingLockShared),
        };
        let opened = match (access, identity) {
            // Without NONBLOCK, an empty optical drive would close its tray.
            (Access::Peek, _) => open(mode | OFlags::NONBLOCK),
            (_, Identity::Block(_)) => open(mode | OFlags::EXCL),
            _ => open(mode).and_then(|file| flock(&file, lock).map(|()| file)),
        };
        let opened = opened.map_err(|errno| match (errno, identity) {
            (Errno::BUSY, Identity::Block(number)) => anyhow!(sysfs::why_busy(number)),
            (Errno::WOULDBLOCK, _) => anyhow!("is in use by another program"),
            _ => errno.into(),
        });
        let mut file = File::from(opened.about(path)?);
        if let Identity::Block(_) = identity {
            // The module writes past the device's page cache, which may therefore be stale.
            fadvise(&file, 0, None, Advice::DontNeed).about(path)?;
        }
        Ok(Self {
            path: path.to_owned(),
            identity,
            bytes: file.seek(SeekFrom::End(0)).about(path)?,
            file,
        })
    }

    pub fn blocks(&self) -> u64 {
        self.bytes / BLOCK_SIZE
    }

    /// The device as the engine's PM.
    pub fn as_pm(&self) -> Result<ImagePm> {
        self.share().and_then(ImagePm::new).about(&self.path)
    }

    /// Another handle, which shares this one's claim on the device.
    pub fn share(&self) -> io::Result<File> {
        self.file.try_clone()
    }

    /// The number of a block device. The kernel cannot use an image.
    pub fn device_number(&self) -> Result<Dev> {
        match self.identity {
            Identity::Block(number) => Ok(number),
            Identity::Image { .. } => Err(self.refuse("is not a block device")),
        }
    }

    /// Reads the superblock of a PM device.
    pub fn superblock(&self) -> Result<Superblock> {
        Superblock::read::<Offline>(&self.as_pm()?).map_err(|it| self.refuse(it))
    }

    /// Reads the label of a disk.
    pub fn label(&self) -> Result<DiskLabel, Refusal> {
        DiskLabel::decode::<Offline>(&self.first_block()?)
    }

    pub fn first_block(&self) -> Result<[u8; BLOCK_BYTES], Refusal> {
        let mut bytes = [0; BLOCK_BYTES];
        // Through the page cache, a bad sector nearby would hide the label.
        let drive = self.share().and_then(Drive::new);
        match drive.and_then(|it| it.read(0, &mut bytes)) {
            Ok(()) => Ok(bytes),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(Refusal::NoLabel),
            Err(_) => Err(Refusal::Unreadable),
        }
    }

    /// An error that names the device and the cause.
    pub fn refuse(&self, cause: impl std::fmt::Display) -> anyhow::Error {
        anyhow!("{}: {cause}", shown(&self.path))
    }
}
