// SPDX-License-Identifier: GPL-2.0

//! The checks that a device must pass before it is overwritten.

use super::{
    fitness::{self, Role},
    signature, Access, Identity, Medium,
};
use crate::text::{shown, About, Size};
use anyhow::{bail, Result};
use rustix::{
    io::Errno,
    ioctl::{ioctl, opcode, NoArg},
};
use std::{
    ffi::OsStr,
    ops::Deref,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};
use tpfs_engine::format::{Tier, MAX_TIERS};

const MIN_BYTES: u64 = 16 << 20;

const BLKRRPART: u32 = opcode::none(0x12, 95);

/// A `DISK[:TIER]` argument.
pub struct DiskArgument {
    pub path: PathBuf,
    pub tier: Option<Tier>,
}

impl DiskArgument {
    /// Paths may contain colons, so an argument that names a file is taken whole.
    pub fn parse(argument: &Path) -> Result<Self> {
        let bytes = argument.as_os_str().as_bytes();
        let colon = bytes.iter().rposition(|&byte| byte == b':');
        let split = colon.map(|at| (Path::new(OsStr::from_bytes(&bytes[..at])), &bytes[at + 1..]));
        let (path, tier) = match split.filter(|(path, _)| !argument.exists() && path.exists()) {
            None => (argument, None),
            Some((path, tier)) => match String::from_utf8_lossy(tier).parse::<usize>() {
                Ok(tier @ 1..MAX_TIERS) => (path, Some(tier as Tier)),
                _ => bail!(
                    "{}: bad tier: a disk's tier is a number from 1 to {}",
                    shown(argument),
                    MAX_TIERS - 1
                ),
            },
        };
        let path = path.to_owned();
        Ok(Self { path, tier })
    }
}

/// A device that may be overwritten, and that nobody else can claim meanwhile.
pub struct Blank(Medium);

impl Blank {
    /// Checks a device, writing nothing. With `force` it may hold something already.
    pub fn claim(path: &Path, role: Role, force: bool) -> Result<Self> {
        let medium = Medium::open(path, Access::Write)?;
        fitness::check(&medium, role)?;
        if medium.bytes < MIN_BYTES {
            let (size, least) = (Size(medium.bytes), Size(MIN_BYTES));
            return Err(medium.refuse(format!("is too small: it has {size} and needs {least}")));
        }
        if !force {
            if let Some(contents) = signature::recognise(&medium).about(path)? {
                return Err(medium.refuse(format!("holds {contents}; use -f to overwrite it")));
            }
        }
        Ok(Self(medium))
    }

    /// Erases the signatures of whatever the device held.
    pub fn wipe(&self) -> Result<()> {
        signature::wipe(self).about(&self.path)?;
        self.forget_partitions().about(&self.path)
    }

    /// Has the kernel drop the partitions of a table that is gone. They would lie over the volume.
    fn forget_partitions(&self) -> Result<()> {
        if let Identity::Image { .. } = self.identity {
            return Ok(());
        }
        // SAFETY: The file is a block device, for which this request takes no argument.
        match unsafe { ioctl(&self.file, NoArg::<BLKRRPART>::new()) } {
            // It can have no partitions, udev is looking at one and will rescan, or we are not root.
            Ok(()) | Err(Errno::INVAL | Errno::BUSY | Errno::ACCESS) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }
}

impl Deref for Blank {
    type Target = Medium;

    fn deref(&self) -> &Medium {
        &self.0
    }
}
