// SPDX-License-Identifier: GPL-2.0

//! `/sys/fs/tpfs/<device>/`: a file for each tunable, and in `stats/` one for each counter.

use crate::{
    linux::{
        errno::{Result, EINVAL, ENOENT},
        sysfs::{Directory, Value},
    },
    platform::Mount,
};
use core::pin::Pin;
use tpfs_engine::{seam::Host, Counter, Tunable};

kernel::sync::global_lock! {
    // SAFETY: `SysfsRoot::new` initialises it, when the module loads and before any mount.
    unsafe(uninit) static ROOT: Mutex<Option<Directory>> = None;
}

/// Keeps `/sys/fs/tpfs`. There can be only one.
pub(crate) struct SysfsRoot(());

impl SysfsRoot {
    pub(crate) fn new() -> Result<Self> {
        // SAFETY: This runs once, when the module loads.
        unsafe { ROOT.init() };
        *ROOT.lock() = Some(Directory::in_fs(c"tpfs")?);
        Ok(Self(()))
    }
}

impl Drop for SysfsRoot {
    fn drop(&mut self) {
        *ROOT.lock() = None;
    }
}

/// What one file shows.
#[derive(Clone, Copy)]
pub(crate) enum Knob {
    Tunable(Tunable),
    Counter(Counter),
    MoverState,
    UtilizationThreshold,
}

impl Knob {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Tunable(tunable) => tunable.name(),
            Self::Counter(counter) => counter.name(),
            Self::MoverState => "mover",
            Self::UtilizationThreshold => "utilization_threshold",
        }
    }

    pub(crate) fn is_writable(self) -> bool {
        matches!(self, Self::Tunable(_))
    }

    pub(crate) fn show(self, mount: &Mount) -> Value {
        let line = |value: &dyn core::fmt::Display| Value::new(format_args!("{value}\n"));
        match self {
            Self::Tunable(tunable) => line(&mount.volume.tunables().setting(tunable)),
            Self::Counter(counter) => line(&mount.volume.counter(counter)),
            Self::MoverState => line(&mount.volume.mover_state().name()),
            Self::UtilizationThreshold => line(&mount.volume.utilization_threshold()),
        }
    }

    pub(crate) fn store(self, mount: &Mount, text: &[u8]) -> Result {
        let (Self::Tunable(tunable), host) = (self, mount.volume.host()) else {
            return Err(EINVAL);
        };
        let parsed = tunable.parse(core::str::from_utf8(text).unwrap_or_default());
        let setting = parsed
            .inspect_err(|bad| host.report(format_args!("{bad}")))
            .map_err(|_| EINVAL)?;
        mount.volume.tunables().set(setting);
        host.wake_movers();
        Ok(())
    }
}

/// Makes a volume's directories, in the order in which they must be dropped.
pub(super) fn publish(mount: &Mount) -> Result<[Directory; 2]> {
    let sb = mount.volume.host().sb;
    let mut top = ROOT.lock().as_ref().ok_or(ENOENT)?.child(sb.name())?;
    let mut stats = top.child(c"stats")?;
    let tunables = Tunable::ALL.iter().copied().map(Knob::Tunable);
    tunables
        .chain([Knob::MoverState, Knob::UtilizationThreshold])
        .try_for_each(|knob| top.add(sb, knob))?;
    Counter::ALL
        .iter()
        .try_for_each(|&counter| stats.add(sb, Knob::Counter(counter)))?;
    Ok([stats, top])
}
