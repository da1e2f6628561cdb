// SPDX-License-Identifier: GPL-2.0

//! `mount.tpfs`

mod options;

use crate::{
    devices::{
        fitness::{self, Role},
        members::Members,
        sysfs, Access, Identity, Medium,
    },
    text::{complain, shown, About, Escaped},
};
use anyhow::{anyhow, bail, Context, Result};
use options::{Options, Parameter};
use rustix::{
    fd::{AsFd, OwnedFd},
    fs::{makedev, statx, AtFlags, StatxAttributes, StatxFlags, CWD},
    io::Errno,
    mount::{self as kernel, FsMountFlags, FsOpenFlags, FsPickFlags, MountFlags, MoveMountFlags},
    thread::{move_into_link_name_space, LinkNameSpaceType},
};
use std::{
    ffi::OsString,
    fs::{self, File},
    io::{self, Write},
    iter,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};
use tpfs_engine::format::{Refusal, Unfit};

const PROGRAM: &str = "mount.tpfs";

/// Find a volume's disks and mount it
///
/// mount(8) runs this for "mount -t tpfs". Disks are found by their labels among all block
/// devices, unless named with "-o disk=PATH".
#[derive(clap::Args)]
#[command(args_override_self = true)]
pub struct Mount {
    /// The volume's persistent memory
    pmem: PathBuf,
    /// Where to mount it
    dir: PathBuf,
    /// Generic options of mount(8), disk=PATH, dax, norecovery, degraded, or TUNABLE=VALUE
    #[arg(short, value_name = "OPTION[,OPTION]...")]
    options: Vec<OsString>,
    /// Ignore options that the kernel refuses
    #[arg(short)]
    sloppy: bool,
    /// Find the disks, but do not mount
    #[arg(short)]
    fake: bool,
    /// Accepted for mount(8); there is no mtab to leave alone
    #[arg(short)]
    no_mtab: bool,
    /// Say which disks were found
    #[arg(short)]
    verbose: bool,
    /// Mount in the namespace that this file stands for
    #[arg(short = 'N')]
    namespace: Option<PathBuf>,
    /// Accepted for mount(8)
    #[arg(short, value_name = "TYPE", hide = true)]
    type_name: Option<OsString>,
}

impl Mount {
    pub fn run(self) -> Result<()> {
        let mut options = Options::parse(self.options.join(",".as_ref()).as_bytes())?;
        if let Some(path) = &self.namespace {
            let namespace = File::open(path).about(path)?;
            move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Mount))
                .about(path)?;
        }
        if !fs::metadata(&self.dir).about(&self.dir)?.is_dir() {
            bail!("{}: is not a directory", shown(&self.dir));
        }
        match (options.remount, self.fake) {
            (true, true) => Ok(()),
            (true, false) => self.remount(&options).about(&self.dir),
            (false, true) => self.find_disks(&options).map(drop),
            (false, false) => {
                let disks = self.find_disks(&options)?;
                self.heed_write_protection(&mut options, &disks);
                self.mount(&options, &disks)
            }
        }
    }

    fn find_disks(&self, options: &Options) -> Result<Vec<PathBuf>> {
        let pm = Medium::open(&self.pmem, Access::Peek)?;
        if pm.label().is_ok() {
            return Err(pm.refuse(Refusal::IsDisk));
        }
        // The kernel lets a volume under device-mapper be read.
        match fitness::judge(pm.device_number()?, Role::Pm) {
            Ok(()) | Err(Unfit::Stacked) => {}
            Err(unfit) => return Err(pm.refuse(unfit)),
        }
        let mut members = Members::find(&pm, &pm.superblock()?, &options.disks, &Medium::label)?;
        if !options.has("degraded") {
            members = members.complete()?;
        }
        for (_, why) in &members.absent {
            complain(PROGRAM, why);
        }

        let mut nodes = Vec::new();
        for (device, disk) in &members.present {
            // The kernel takes only short values, and the name that was typed may be long.
            let node = sysfs::node(disk.device_number()?)
                .filter(|node| Identity::of(node).is_ok_and(|it| it == disk.identity))
                .unwrap_or_else(|| disk.path.clone());
            if self.verbose {
                let _ = writeln!(
                    io::stdout(),
                    "{PROGRAM}: disk {} is {}",
                    device.index(),
                    shown(&node)
                );
            }
            nodes.push(node);
        }
        Ok(nodes)
    }

    /// Falls back to a read-only mount, as mount(8) does for a file system with no helper.
    fn heed_write_protection(&self, options: &mut Options, disks: &[PathBuf]) {
        let is_protected = |path: &&PathBuf| matches!(Identity::of(path), Ok(Identity::Block(it)) if sysfs::is_read_only(it));
        let protected = iter::once(&self.pmem).chain(disks).find(is_protected);
        if let Some(path) = protected.filter(|_| !options.flags.contains(MountFlags::RDONLY)) {
            complain(
                PROGRAM,
                &anyhow!("{} is write-protected, mounting read-only", shown(path)),
            );
            options.flags |= MountFlags::RDONLY;
        }
    }

    fn mount(&self, options: &Options, disks: &[PathBuf]) -> Result<()> {
        let context = match kernel::fsopen("tpfs", FsOpenFlags::FSOPEN_CLOEXEC) {
            Err(Errno::NODEV) => bail!("the kernel does not know TPFS; is tpfs.ko installed?"),
            opened => FsContext(opened.about(&self.pmem)?),
        };
        context.set_path("source", &self.pmem)?;
        disks
            .iter()
            .try_for_each(|it| context.set_path("disk", it))?;
        self.configure(&context, options)?;
        context.explain(kernel::fsconfig_create(&context.0), &self.pmem)?;

        let mount = kernel::fsmount(
            &context.0,
            FsMountFlags::FSMOUNT_CLOEXEC,
            options.attributes(),
        );
        let mount = context.explain(mount, &self.pmem)?;
        let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH | MoveMountFlags::MOVE_MOUNT_T_SYMLINKS;
        if self.is_mounted_here() {
            bail!(
                "{}: is already mounted on {}",
                shown(&self.pmem),
                shown(&self.dir)
            );
        }
        kernel::move_mount(&mount, "", CWD, &self.dir, flags).about(&self.dir)
    }

    /// mount(2) refuses to stack a volume on itself, but `move_mount` does not.
    fn is_mounted_here(&self) -> bool {
        statx(CWD, &self.dir, AtFlags::empty(), StatxFlags::empty()).is_ok_and(|dir| {
            let device = Identity::Block(makedev(dir.stx_dev_major, dir.stx_dev_minor));
            dir.stx_attributes.contains(StatxAttributes::MOUNT_ROOT)
                && Identity::of(&self.pmem).is_ok_and(|pm| pm == device)
        })
    }

    fn remount(&self, options: &Options) -> Result<()> {
        let context = match kernel::fspick(CWD, &self.dir, FsPickFlags::FSPICK_CLOEXEC) {
            Err(Errno::INVAL) => bail!("is not a mount point"),
            picked => FsContext(picked?),
        };
        self.configure(&context, options)?;
        context.explain(kernel::fsconfig_reconfigure(&context.0), &self.pmem)?;
        Ok(kernel::mount_remount(
            &self.dir,
            options.flags | MountFlags::BIND,
            "",
        )?)
    }

    fn configure(&self, context: &FsContext, options: &Options) -> Result<()> {
        let read_only = options.flags.contains(MountFlags::RDONLY);
        kernel::fsconfig_set_flag(&context.0, if read_only { "ro" } else { "rw" })?;
        for Parameter { key, value } in &options.parameters {
            // It cannot change, but mount(8) repeats it on a remount.
            if options.remount && key == b"dirsync" {
                continue;
            }
            let set = match value {
                Some(value) => kernel::fsconfig_set_string(&context.0, &**key, &**value),
                None => kernel::fsconfig_set_flag(&context.0, &**key),
            };
            let set = context.explain(set, &self.pmem);
            match set.with_context(|| format!("option {}", Escaped(key))) {
                Err(error) if self.sloppy => complain(PROGRAM, &error.context("ignored")),
                other => other?,
            }
        }
        Ok(())
    }
}

/// A mount in the making. The kernel explains its refusals through it.
struct FsContext(OwnedFd);

impl FsContext {
    fn set_path(&self, key: &str, path: &Path) -> Result<()> {
        self.explain(kernel::fsconfig_set_string(&self.0, key, path), path)
    }

    /// Prints the kernel's warnings, and turns its errors into one that names `device`.
    fn explain<T>(&self, outcome: rustix::io::Result<T>, device: &Path) -> Result<T> {
        let (mut errors, mut buffer) = (Vec::new(), [0; 4096]);
        while let Ok(len @ 2..) = rustix::io::read(&self.0, &mut buffer) {
            let (level, text) = buffer[..len].split_at(2);
            let text = text.strip_prefix(b"tpfs: ").unwrap_or(text).trim_ascii();
            // The module has escaped the names in it, but the VFS has not.
            let text = String::from_utf8_lossy(text).replace(char::is_control, "?");
            if level == b"e " && outcome.is_err() {
                errors.push(text);
            } else {
                complain(PROGRAM, &anyhow!(text));
            }
        }
        match errors.join("; ") {
            message if message.is_empty() => outcome.about(device),
            message if message.contains("/dev/") => Err(anyhow!(message)),
            message => Err(anyhow!(message)).about(device),
        }
    }
}
