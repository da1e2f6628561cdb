// SPDX-License-Identifier: GPL-2.0

//! `tpfs device`

use super::{fsck::Forget, map::files_on};
use crate::{
    devices::{
        blank::{Blank, DiskArgument},
        fitness::Role,
        Identity,
    },
    mounted::{device_number, Node},
    terminal::Progress,
    text::{shown, About, Size},
};
use anyhow::{anyhow, bail, ensure, Result};
use rustix::{
    fs::{major, minor},
    io::Errno,
    thread::{capabilities, CapabilitySet},
};
use std::{
    io::{self, Write},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::Duration,
};
use tpfs_engine::{
    abi::{DeviceInfo, NewDisk},
    format::MAX_DEVICES,
};

const POLL: Duration = Duration::from_millis(200);

/// Add, empty, remove and give up the disks of a volume
#[derive(clap::Subcommand)]
pub enum Device {
    /// Add a disk, after the same checks as mkfs.tpfs makes
    Add {
        /// Overwrite a disk that holds a file system or a partition table
        #[arg(short, long)]
        force: bool,
        /// Any directory of the volume
        dir: PathBuf,
        /// The block device; with no TIER it joins the volume's slowest tier of disks
        #[arg(value_name = "DISK[:TIER]")]
        disk: PathBuf,
    },
    /// Close a disk to new data, and move all that it holds elsewhere
    ///
    /// After an interruption or a crash the disk stays closed; run the command again to go on. What
    /// cannot be read stays, and its files are listed.
    Evacuate {
        /// Open the disk to new data again instead
        #[arg(long)]
        cancel: bool,
        #[command(flatten)]
        member: Member,
    },
    /// Remove a disk that holds nothing
    Remove(Member),
    Forget(Forget),
}

#[derive(clap::Args)]
pub struct Member {
    /// Any directory of the volume
    dir: PathBuf,
    /// The block device, or its UUID from "tpfs status --json"
    disk: PathBuf,
}

impl Device {
    pub fn run(self) -> Result<()> {
        let outcome = match &self {
            Self::Add { force, dir, disk } => add(dir, disk, *force)?,
            Self::Evacuate {
                cancel: true,
                member,
            } => member.change(reopen)?,
            Self::Evacuate { member, .. } => {
                member.change(|volume, disk| evacuate(&member.dir, volume, disk))?
            }
            Self::Forget(forget) => return forget.run(),
            Self::Remove(member) => member.change(remove)?,
        };
        // The change is made, whether or not anyone is listening.
        let _ = writeln!(io::stdout(), "{outcome}");
        Ok(())
    }
}

/// Opens a volume, unless the module is sure to refuse any change to its disks.
fn open_volume(dir: &Path) -> Result<Node> {
    let volume = Node::open(dir)?;
    let is_allowed = capabilities(None)?
        .effective
        .contains(CapabilitySet::SYS_ADMIN);
    ensure!(
        is_allowed,
        "{}: permission denied: changing disks needs CAP_SYS_ADMIN",
        shown(dir)
    );
    ensure!(
        !volume.is_read_only().about(dir)?,
        "{}: is mounted read-only",
        shown(dir)
    );
    Ok(volume)
}

fn add(dir: &Path, argument: &Path, force: bool) -> Result<String> {
    let volume = open_volume(dir)?;
    let DiskArgument { path, tier } = DiskArgument::parse(argument)?;
    let devices = volume.devices().about(dir)?;
    let (name, identity) = (shown(&path), Identity::of(&path)?);
    if devices
        .iter()
        .any(|it| identity == Identity::Block(device_number(it)))
    {
        bail!("{name}: is already part of this volume");
    }
    let most = MAX_DEVICES - 1;
    ensure!(
        devices.len() <= most,
        "{name}: too many disks: a volume has at most {most}"
    );
    let slowest = devices.iter().map(|it| it.tier).fold(1, u32::max);
    let tier = tier.map_or(slowest, u32::from);

    let blank = Blank::claim(&path, Role::Disk, force)?;
    let (number, size) = (blank.device_number()?, Size(blank.bytes));
    blank.wipe()?;
    // The module makes its own exclusive claim.
    drop(blank);
    let (major, minor, reserved) = (major(number), minor(number), [0; 20]);
    volume
        .add_disk(NewDisk {
            major,
            minor,
            tier,
            reserved,
        })
        .about(&path)?;
    Ok(format!("{name}: added to tier {tier}, with {size}"))
}

impl Member {
    fn change(
        &self,
        change: impl Fn(&Node, &DeviceInfo) -> Result<&'static str>,
    ) -> Result<String> {
        let volume = open_volume(&self.dir)?;
        let disk = self.find_in(&volume)?;
        let outcome = change(&volume, &disk).about(&self.disk)?;
        Ok(format!("{}: {outcome}", shown(&self.disk)))
    }

    fn find_in(&self, volume: &Node) -> Result<DeviceInfo> {
        let found = volume.find_device(&self.dir, &self.disk)?;
        ensure!(
            found.index != 0,
            "{}: is the volume's PM, not one of its disks",
            shown(&self.disk)
        );
        Ok(found)
    }
}

fn evacuate(dir: &Path, volume: &Node, disk: &DeviceInfo) -> Result<&'static str> {
    let left = || {
        let devices = volume.devices().unwrap_or_default();
        let now = devices.iter().find(|it| it.index == disk.index);
        now.map_or(disk.used_bytes, |it| it.used_bytes)
    };
    let mut progress = Progress::new("Evacuating");
    let (finished, awaited) = mpsc::channel();
    let outcome = thread::scope(|scope| {
        scope.spawn(move || {
            finished.send(rustix::io::retry_on_intr(|| {
                volume.evacuate_disk(disk.index)
            }))
        });
        loop {
            match awaited.recv_timeout(POLL) {
                Err(RecvTimeoutError::Timeout) => {
                    progress.update(disk.used_bytes.saturating_sub(left()), disk.used_bytes)
                }
                ended => break ended,
            }
        }
    });
    let cause = match outcome? {
        Ok(()) => return Ok("is empty, and can be removed"),
        Err(Errno::NOSPC) => anyhow!("no space left on the other devices"),
        Err(Errno::BUSY) => {
            progress.hide();
            list_what_stays(dir, disk)?;
            anyhow!("the rest cannot be read, or is in use")
        }
        Err(errno) => errno.into(),
    };
    Err(cause.context(format!(
        "still holds {}, and takes no new data until \"evacuate --cancel\"",
        Size(left())
    )))
}

/// Prints the files that still have something on `disk`. The walk names those that do not open.
fn list_what_stays(dir: &Path, disk: &DeviceInfo) -> Result<()> {
    let root = mount_point(dir)?;
    let (files, _) = files_on(Node::open(&root)?, &root, disk.index);
    for (path, bytes) in files {
        let _ = writeln!(io::stdout(), "{}: {} not moved", shown(&path), Size(bytes));
    }
    Ok(())
}

/// The topmost directory of the volume above `dir`.
fn mount_point(dir: &Path) -> Result<PathBuf> {
    let dir = dir.canonicalize().about(dir)?;
    let device = |path: &Path| path.metadata().map(|it| it.dev()).ok();
    let within = dir.ancestors().take_while(|it| device(it) == device(&dir));
    Ok(within.last().unwrap_or(&dir).to_owned())
}

fn reopen(volume: &Node, disk: &DeviceInfo) -> Result<&'static str> {
    volume.reopen_disk(disk.index)?;
    Ok("takes new data again")
}

fn remove(volume: &Node, disk: &DeviceInfo) -> Result<&'static str> {
    match volume.remove_disk(disk.index) {
        Err(Errno::BUSY) => bail!("still holds {}; evacuate it first", Size(disk.used_bytes)),
        other => Ok(other.map(|()| "removed")?),
    }
}
