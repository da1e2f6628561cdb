// SPDX-License-Identifier: GPL-2.0

//! Whether the module will take a block device, as far as sysfs can tell.

use super::{sysfs, Identity, Medium};
use anyhow::Result;
use rustix::fs::Dev;
use std::path::Path;
use tpfs_engine::format::{Unfit, BLOCK_SIZE};

/// The unit of sizes in sysfs, whatever the device's own sectors.
const SECTOR: u64 = 512;

/// What a device is to be in its volume.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Pm,
    Disk,
}

/// Refuses a device on which the module would not mount a new volume for writing.
pub fn check(medium: &Medium, role: Role) -> Result<()> {
    let Identity::Block(number) = medium.identity else {
        return Ok(());
    };
    if sysfs::is_read_only(number) {
        return Err(medium.refuse("is write-protected"));
    }
    judge(number, role).map_err(|unfit| medium.refuse(unfit))
}

/// Says what is wrong with a device of this kind.
pub fn judge(device: Dev, role: Role) -> Result<(), Unfit> {
    let directory = sysfs::directory(device);
    match role {
        Role::Pm => judge_pm(&directory),
        Role::Disk => judge_disk(&directory),
    }
}

fn judge_pm(directory: &Path) -> Result<(), Unfit> {
    if sysfs::queue_attribute(directory, "dax").as_deref() != Some("1") {
        return Err(Unfit::NoDax);
    }
    if directory.join("dm").exists() {
        return Err(Unfit::Stacked);
    }
    let is_unaligned = |name| number(sysfs::attribute(directory, name)) * SECTOR % BLOCK_SIZE != 0;
    if is_unaligned("start") || is_unaligned("size") {
        return Err(Unfit::Unaligned);
    }
    // No file says that a region is asynchronous, but only this driver makes such regions.
    let is_virtio = |bus| sysfs::attribute(bus, "provider").as_deref() == Some("virtio-pmem");
    let place = directory.canonicalize().unwrap_or_default();
    if place.ancestors().any(is_virtio) {
        return Err(Unfit::NeedsFlush);
    }
    Ok(())
}

fn judge_disk(directory: &Path) -> Result<(), Unfit> {
    let sector_bytes = number(sysfs::queue_attribute(directory, "logical_block_size"));
    if sector_bytes > BLOCK_SIZE {
        return Err(Unfit::LargeSectors(sector_bytes));
    }
    if sysfs::queue_attribute(directory, "zoned").as_deref() == Some("host-managed") {
        return Err(Unfit::Zoned);
    }
    Ok(())
}

fn number(attribute: Option<String>) -> u64 {
    attribute.and_then(|it| it.parse().ok()).unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::fs;

    /// The guest tests have every other kind of device.
    #[test]
    fn pm_from_virtio_is_refused() {
        for (provider, verdict) in [("e820", Ok(())), ("virtio-pmem", Err(Unfit::NeedsFlush))] {
            let bus = tempfile::tempdir().unwrap();
            let device = bus.path().join("region0/namespace0.0/block/pmem0");
            fs::create_dir_all(device.join("queue")).unwrap();
            fs::write(device.join("queue/dax"), "1\n").unwrap();
            fs::write(bus.path().join("provider"), format!("{provider}\n")).unwrap();
            assert_eq!(judge_pm(&device), verdict);
        }
    }
}
