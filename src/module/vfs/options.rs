// SPDX-License-Identifier: GPL-2.0

//! Mount options.

use crate::{
    errno::{Result, EINVAL, ENOPARAM},
    platform::{Flags, Mount, Vec},
};
use kernel::ffi::CStr;
use linux::{
    fs::{Context, OptionList, Parameter},
    text::Escaped,
};
use tpfs_engine::{seam::Vector, Setting, Tunable, Tunables};

fn named(flags: &mut Flags) -> [(&'static str, &mut bool); 3] {
    [
        ("dax", &mut flags.dax),
        ("norecovery", &mut flags.norecovery),
        ("degraded", &mut flags.degraded),
    ]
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

pub(super) fn parse(context: &Context, options: &mut Options, option: &Parameter) -> Result {
    let (key, value) = (option.key().to_str().map_err(|_| ENOPARAM)?, option.value());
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
    let (_, flag) = named(&mut options.flags)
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
}

/// Shows the options that differ from their defaults. The disks are left out: their names change.
pub(super) fn show(mount: &Mount, list: &OptionList) {
    let mut flags = mount.flags;
    for (name, _) in named(&mut flags).into_iter().filter(|it| *it.1) {
        list.push(format_args!("{name}"));
    }
    for &tunable in Tunable::ALL {
        let setting = mount.volume.tunables().setting(tunable);
        if setting != tunable.default_setting() {
            list.push(format_args!("{}={setting}", tunable.name()));
        }
    }
}
