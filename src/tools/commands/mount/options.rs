// SPDX-License-Identifier: GPL-2.0

//! Sorts mount options by who they are for.

use anyhow::{ensure, Result};
use rustix::mount::{MountAttrFlags, MountFlags};
use std::{ffi::OsStr, os::unix::ffi::OsStrExt, path::PathBuf};

/// The flags of the mount itself: the option that sets each, and the one that clears it.
const FLAGS: [(&str, &str, MountFlags, MountAttrFlags); 9] = {
    use {MountAttrFlags as A, MountFlags as F};
    [
        ("ro", "rw", F::RDONLY, A::MOUNT_ATTR_RDONLY),
        ("nosuid", "suid", F::NOSUID, A::MOUNT_ATTR_NOSUID),
        ("nodev", "dev", F::NODEV, A::MOUNT_ATTR_NODEV),
        ("noexec", "exec", F::NOEXEC, A::MOUNT_ATTR_NOEXEC),
        (
            "nosymfollow",
            "symfollow",
            F::NOSYMFOLLOW,
            A::MOUNT_ATTR_NOSYMFOLLOW,
        ),
        (
            "nodiratime",
            "diratime",
            F::NODIRATIME,
            A::MOUNT_ATTR_NODIRATIME,
        ),
        ("noatime", "atime", F::NOATIME, A::MOUNT_ATTR_NOATIME),
        (
            "relatime",
            "norelatime",
            F::RELATIME,
            A::MOUNT_ATTR_RELATIME,
        ),
        (
            "strictatime",
            "nostrictatime",
            F::STRICTATIME,
            A::MOUNT_ATTR_STRICTATIME,
        ),
    ]
};

/// Of these, only the last one given counts.
const ATIME_MODES: MountFlags = MountFlags::NOATIME
    .union(MountFlags::RELATIME)
    .union(MountFlags::STRICTATIME);

/// Options for mount(8) and its callers, or that the kernel's new interface has dropped.
const NOT_FOR_THE_KERNEL: &str = "defaults auto noauto nofail _netdev nouser user comment helper \
                                  uhelper silent loud iversion noiversion";

/// An option for the file system.
#[derive(Debug, PartialEq, Eq)]
pub struct Parameter {
    pub key: Vec<u8>,
    pub value: Option<Vec<u8>>,
}

pub struct Options {
    pub remount: bool,
    pub flags: MountFlags,
    pub disks: Vec<PathBuf>,
    pub parameters: Vec<Parameter>,
}

impl Options {
    /// Reads comma-separated options. Double quotes protect commas, as in fstab.
    pub fn parse(list: &[u8]) -> Result<Self> {
        let mut options = Self {
            remount: false,
            flags: MountFlags::empty(),
            disks: Vec::new(),
            parameters: Vec::new(),
        };
        let mut quoted = false;
        let items = list.split(|&byte| {
            quoted ^= byte == b'"';
            byte == b',' && !quoted
        });
        for item in items.filter(|item| !item.is_empty()) {
            let mut halves = item.splitn(2, |&byte| byte == b'=');
            let key = halves.next().unwrap_or_default();
            options.take(key, halves.next().map(unquote));
        }
        ensure!(!quoted, "the mount options have an unmatched quote");
        Ok(options)
    }

    fn take(&mut self, key: &[u8], value: Option<&[u8]>) {
        let name = &*String::from_utf8_lossy(key);
        let flag = FLAGS.iter().find(|it| it.0 == name || it.1 == name);
        match (name, value, flag) {
            (_, None, Some(&(set, _, flag, _))) => {
                if name == set && ATIME_MODES.contains(flag) {
                    self.flags -= ATIME_MODES;
                }
                self.flags.set(flag, name == set);
            }
            ("remount", None, _) => self.remount = true,
            ("user" | "users", None, _) => {
                self.flags |= MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOEXEC;
            }
            ("owner" | "group", None, _) => self.flags |= MountFlags::NOSUID | MountFlags::NODEV,
            ("disk", Some(path), _) => self.disks.push(OsStr::from_bytes(path).into()),
            _ if name.starts_with("x-") || name.starts_with("X-") => {}
            _ if NOT_FOR_THE_KERNEL.split(' ').any(|it| it == name) => {}
            _ => self.parameters.push(Parameter {
                key: key.to_vec(),
                value: value.map(<[u8]>::to_vec),
            }),
        }
    }

    pub fn has(&self, key: &str) -> bool {
        self.parameters.iter().any(|it| it.key == key.as_bytes())
    }

    /// The flags as `fsmount` takes them.
    pub fn attributes(&self) -> MountAttrFlags {
        let set = FLAGS.iter().filter(|it| self.flags.contains(it.2));
        set.map(|it| it.3).collect()
    }
}

fn unquote(value: &[u8]) -> &[u8] {
    match value {
        [b'"', inner @ .., b'"'] => inner,
        _ => value,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_option_goes_to_its_reader() {
        let list = br#"defaults,ro,user,exec,x-systemd.a=b,disk="/a,b",sync,,journal=off,nofail"#;
        let options = Options::parse(list).unwrap();
        let flags = MountFlags::RDONLY | MountFlags::NOSUID | MountFlags::NODEV;
        assert_eq!(options.flags, flags);
        assert_eq!(options.disks, [PathBuf::from("/a,b")]);
        let keys: Vec<&[u8]> = options.parameters.iter().map(|it| &*it.key).collect();
        assert_eq!(keys, [&b"sync"[..], b"journal"]);
    }

    #[test]
    fn the_last_of_two_opposites_wins() {
        let options = Options::parse(b"ro,noatime,strictatime,rw").unwrap();
        assert_eq!(options.attributes(), MountAttrFlags::MOUNT_ATTR_STRICTATIME);
    }

    #[test]
    fn an_open_quote_is_refused() {
        assert!(Options::parse(br#"disk="/a,ro"#).is_err());
    }
}
