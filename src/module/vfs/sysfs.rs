// SPDX-License-Identifier: GPL-2.0

//! `/sys/fs/tpfs/<device>/`: a file for each tunable, and in `stats/` one for each counter.

use crate::{
    errno::Result,
    platform::{SuperBlock, Tpfs},
};
use kernel::error::code::{EINVAL, EIO};
use linux::{
    fs::WeakSuperBlock,
    sysfs::{Attribute, Directory, Value},
};
use tpfs_engine::{seam::Host, Counter, Tunable};

/// What one file shows.
#[derive(Clone, Copy)]
enum Knob {
    Tunable(Tunable),
    Counter(Counter),
    MoverState,
    UtilizationThreshold,
}

/// One file of one volume.
struct VolumeFile {
    sb: WeakSuperBlock<Tpfs>,
    knob: Knob,
}

impl Attribute for VolumeFile {
    fn name(&self) -> &str {
        match self.knob {
            Knob::Tunable(tunable) => tunable.name(),
            Knob::Counter(counter) => counter.name(),
            Knob::MoverState => "mover",
            Knob::UtilizationThreshold => "utilization_threshold",
        }
    }

    fn is_writable(&self) -> bool {
        matches!(self.knob, Knob::Tunable(_))
    }

    fn show(&self) -> kernel::error::Result<Value> {
        let sb = self.sb.hold().ok_or(EIO)?;
        let volume = &sb.data().volume;
        let line = |value: &dyn core::fmt::Display| Value::new(format_args!("{value}\n"));
        Ok(match self.knob {
            Knob::Tunable(tunable) => line(&volume.tunables().setting(tunable)),
            Knob::Counter(counter) => line(&volume.counter(counter)),
            Knob::MoverState => line(&volume.mover_state().name()),
            Knob::UtilizationThreshold => line(&volume.utilization_threshold()),
        })
    }

    fn store(&self, text: &[u8]) -> kernel::error::Result {
        let Knob::Tunable(tunable) = self.knob else {
            return Err(EINVAL);
        };
        let sb = self.sb.hold().ok_or(EIO)?;
        let volume = &sb.data().volume;
        match tunable.parse(core::str::from_utf8(text).unwrap_or_default()) {
            Ok(setting) => volume.tunables().set(setting),
            Err(bad) => {
                volume.host().report(format_args!("{bad}"));
                return Err(EINVAL);
            }
        }
        volume.host().wake_movers();
        Ok(())
    }
}

/// Makes a volume's directories, in the order in which they must be dropped.
pub(super) fn publish(sb: &SuperBlock) -> Result<[Directory; 2]> {
    let file = |knob| VolumeFile {
        sb: sb.weak(),
        knob,
    };
    let mut top = sb.new_sysfs_directory()?;
    let mut stats = top.child(c"stats")?;
    for &tunable in Tunable::ALL {
        top.add(file(Knob::Tunable(tunable)))?;
    }
    top.add(file(Knob::MoverState))?;
    top.add(file(Knob::UtilizationThreshold))?;
    for &counter in Counter::ALL {
        stats.add(file(Knob::Counter(counter)))?;
    }
    Ok([stats, top])
}
