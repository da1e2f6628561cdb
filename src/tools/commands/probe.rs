// SPDX-License-Identifier: GPL-2.0

//! `tpfs probe`

use crate::devices::{Access, Medium};
use anyhow::Result;
use std::{
    io::{self, Write},
    path::PathBuf,
};
use tpfs_engine::format::{DisplayUuid, Guard, Refusal, FORMAT_VERSION};

/// Print what a device is to TPFS, as udev properties
///
/// Only a volume's PM gets ID_FS_UUID and ID_FS_LABEL, so that /dev/disk/by-uuid and by-label lead
/// to the device that mount takes. Any other device than a volume's gives status 1.
#[derive(clap::Args)]
pub struct Probe {
    /// A block device or an image file
    device: PathBuf,
}

impl Probe {
    pub fn run(self) -> Result<()> {
        let medium = Medium::open(&self.device, Access::Peek)?;
        let mut out = io::stdout().lock();
        if let Ok(label) = medium.label() {
            if label.guard == Guard::Broken {
                return Err(medium.refuse(Refusal::Wiped));
            }
            writeln!(out, "ID_FS_TYPE=tpfs_member\nID_FS_USAGE=raid")?;
            writeln!(out, "ID_FS_VERSION={FORMAT_VERSION}")?;
            writeln!(out, "ID_TPFS_VOLUME_UUID={}", DisplayUuid(label.volume))?;
            writeln!(out, "ID_TPFS_MEMBER_UUID={}", DisplayUuid(label.member))?;
            return Ok(writeln!(out, "ID_TPFS_TIER={}", label.tier)?);
        }
        let superblock = medium.superblock()?;
        let (uuid, label) = (DisplayUuid(superblock.header.uuid), superblock.label());
        writeln!(out, "ID_FS_TYPE=tpfs\nID_FS_USAGE=filesystem")?;
        writeln!(out, "ID_FS_VERSION={FORMAT_VERSION}")?;
        writeln!(out, "ID_FS_UUID={uuid}\nID_FS_UUID_ENC={uuid}")?;
        if !label.is_empty() {
            writeln!(out, "ID_FS_LABEL={}", for_udev(label, |_| "_".to_owned()))?;
            let encoded = for_udev(label, |byte| format!("\\x{byte:02x}"));
            writeln!(out, "ID_FS_LABEL_ENC={encoded}")?;
        }
        Ok(())
    }
}

/// Has `replace` stand in for each byte that udev does not allow in a device's name.
fn for_udev(label: &[u8], replace: impl Fn(u8) -> String) -> String {
    let mut text = String::new();
    for chunk in label.utf8_chunks() {
        for c in chunk.valid().chars() {
            if !c.is_ascii() || c.is_ascii_alphanumeric() || "#+-.:=@_".contains(c) {
                text.push(c);
            } else {
                text += &replace(c as u8);
            }
        }
        text.extend(chunk.invalid().iter().map(|&byte| replace(byte)));
    }
    text
}
