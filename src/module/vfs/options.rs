// SPDX-License-Identifier: GPL-2.0

//! Mount options.

use crate::linux::{
    context::{Context, Parameter},
    dentry::Dentry,
    errno::{Result, EINVAL, ENOPARAM},
    memory::Vec,
    super_block::Line,
    text::Escaped,
};
use kernel::ffi::CStr;
use tpfs_engine::{seam::Vector, Setting, Tunable, Tunables};

/// The options that are fixed for the life of a mount.
#[derive(Clone, Copy, Default)]
pub(crate) struct Flags {
    /// Changes nothing, since PM is always mapped directly, but is shown if given.
    pub(super) dax: bool,
    /// Never write, not even after a remount.
    pub(super) norecovery: bool,
    /// Do without disks that are missing.
    pub(super) degraded: bool,
}

impl Flags {
    fn named(&mut self) -> [(&'static str, &mut bool); 3] {
        [
            ("dax", &mut self.dax),
            ("norecovery", &mut self.norecovery),
            ("degraded", &mut self.degraded),
        ]
    }
}

/// The options of one mount or remount.
#[derive(Default)]
pub(crate) struct Options {
    pub(super) flags: Flags,
    /// Paths, each with its zero.
    disks: Vec<Vec<u8>>,
    settings: Vec<Setting>,
}

impl Options {
    pub(super) fn disks(&self) -> impl Iterator<Item = &CStr> {
        self.disks
            .iter()
            .filter_map(|path| CStr::from_bytes_with_nul(path).ok())
    }

    pub(super) fn apply_to(&self, tunables: &Tunables) {
        self.settings
            .iter()
            .for_each(|&setting| tunables.set(setting));
    }
}

pub(crate) fn parse_option(context: &Context, option: &Parameter) -> Result {
    let (key, value) = (option.key().to_str().map_err(|_| ENOPARAM)?, option.value());
    context.with_options(|options| {
        if let Some(tunable) = Tunable::from_name(key) {
            let text = value
                .and_then(|value| value.to_str().ok())
                .unwrap_or_default();
            let setting = tunable
                .parse(text)
                .map_err(|bad| context.refuse(EINVAL, format_args!("{bad}")))?;
            return Ok(options.settings.try_push(setting)?);
        }
        if key == "disk" {
            let path =
                value.ok_or_else(|| context.refuse(EINVAL, format_args!("disk needs a path")))?;
            return Ok(options
                .disks
                .try_push(Vector::copy_of(path.to_bytes_with_nul()))?);
        }
        // The VFS takes `source`, and refuses the rest by name.
        let (_, flag) = options
            .flags
            .named()
            .into_iter()
            .find(|it| it.0 == key)
            .ok_or(ENOPARAM)?;
        if let Some(value) = value.filter(|&value| (key, value) != ("dax", c"always")) {
            return Err(context.refuse(
                EINVAL,
                format_args!("{key}={} is not supported", Escaped::from(value)),
            ));
        }
        *flag = true;
        Ok(())
    })
}

/// Shows the options that differ from their defaults. The disks are left out: their names change.
pub(super) fn show_options(line: &Line, root: &Dentry) -> Result {
    let mount = root.inode()?.mount();
    let mut flags = mount.flags;
    for (name, _) in flags.named().into_iter().filter(|it| *it.1) {
        line.push(format_args!(",{name}"));
    }
    for &tunable in Tunable::ALL {
        let setting = mount.volume.tunables().setting(tunable);
        if setting != tunable.default_setting() {
            line.push(format_args!(",{}={setting}", tunable.name()));
        }
    }
    Ok(())
}
