// SPDX-License-Identifier: GPL-2.0

//! What the kernel says about block devices.

use crate::text::shown;
use rustix::fs::{major, makedev, minor, Dev};
use std::{
    fs,
    path::{Path, PathBuf},
};

/// The device's directory in sysfs.
pub fn directory(device: Dev) -> PathBuf {
    format!("/sys/dev/block/{}:{}", major(device), minor(device)).into()
}

/// The contents of one of its files.
pub fn attribute(directory: &Path, name: &str) -> Option<String> {
    let text = fs::read_to_string(directory.join(name)).ok()?;
    Some(text.trim_end().to_owned())
}

/// The same for its queue. A partition has its disk's.
pub fn queue_attribute(directory: &Path, name: &str) -> Option<String> {
    attribute(&directory.join("queue"), name)
        .or_else(|| attribute(&directory.join("../queue"), name))
}

fn parse_number(text: &str) -> Option<Dev> {
    let (major, minor) = text.split_once(':')?;
    Some(makedev(major.parse().ok()?, minor.parse().ok()?))
}

fn devices_in(directory: &Path) -> Vec<Dev> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let mut devices: Vec<Dev> = entries
        .filter(|entry| attribute(&entry.path(), "size").is_some_and(|size| size != "0"))
        .filter_map(|entry| parse_number(&attribute(&entry.path(), "dev")?))
        .collect();
    devices.sort_unstable();
    devices
}

/// Every block device that is not empty.
pub fn all() -> Vec<Dev> {
    devices_in(Path::new("/sys/class/block"))
}

/// The device-mapper and md devices that are built directly on `device`.
pub fn holders(device: Dev) -> Vec<Dev> {
    devices_in(&directory(device).join("holders"))
}

/// The device's `/dev/NAME`.
pub fn node(device: Dev) -> Option<PathBuf> {
    let event = attribute(&directory(device), "uevent")?;
    let name = event.lines().find_map(|it| it.strip_prefix("DEVNAME="))?;
    Some(Path::new("/dev").join(name))
}

/// Whether reading the device would hang, as it does while device-mapper has it suspended.
pub fn is_suspended(device: Dev) -> bool {
    attribute(&directory(device), "dm/suspended").is_some_and(|it| it == "1")
}

pub fn is_read_only(device: Dev) -> bool {
    attribute(&directory(device), "ro").is_some_and(|it| it == "1")
}

/// Says who keeps a device from being opened exclusively.
pub fn why_busy(device: Dev) -> String {
    if let Some(directory) = mount_point(device) {
        format!("is mounted on {directory}")
    } else if let Some(holder) = holders(device).into_iter().find_map(node) {
        format!("is in use by {}", shown(&holder))
    } else {
        "is in use: it is part of a mounted volume, or another program holds it".to_owned()
    }
}

/// Where the device is mounted, escaped as the kernel escapes it.
fn mount_point(device: Dev) -> Option<String> {
    let mounts = fs::read("/proc/self/mountinfo").ok()?;
    String::from_utf8_lossy(&mounts).lines().find_map(|line| {
        let mut fields = line.split(' ');
        let (number, directory) = (fields.nth(2)?, fields.nth(1)?);
        (parse_number(number)? == device).then(|| directory.replace(char::is_control, "?"))
    })
}
