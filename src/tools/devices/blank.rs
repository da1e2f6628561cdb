// SPDX-License-Identifier: GPL-2.0

//! The checks that a device must pass before it is overwritten.

use super::{signature, sysfs, Access, Identity, Medium};
use crate::text::{shown, About, Size};
use anyhow::{bail, Result};
use std::{
    ffi::OsStr,
    ops::Deref,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};
use tpfs_engine::format::{Tier, MAX_TIERS};

const MIN_BYTES: u64 = 16 << 20;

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

/// What a device is to be in its volume.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Pm,
    Disk,
}

/// A device that may be overwritten, and that nobody else can claim meanwhile.
pub struct Blank(Medium);

impl Blank {
    /// Checks a device, writing nothing. With `force` it may hold something already.
    pub fn claim(path: &Path, role: Role, force: bool) -> Result<Self> {
        let medium = Medium::open(path, Access::Write)?;
        if let (Role::Pm, Identity::Block(number)) = (role, medium.identity) {
            if !sysfs::has_dax(number) {
                return Err(medium.refuse(
                    "does not support DAX; the first device must be persistent memory in fsdax mode",
                ));
            }
        }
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
        signature::wipe(self).about(&self.path)
    }
}

impl Deref for Blank {
    type Target = Medium;

    fn deref(&self) -> &Medium {
        &self.0
    }
}
