// SPDX-License-Identifier: GPL-2.0

//! The fuzzers' targets. Each damages a volume as its input says, and must not panic or hang.
//!
//! Every checksum is valid whatever the input, and it can ask for a word to be sealed. So the
//! damage reaches the code behind those checks, as that of a forged volume would.

mod exercise;
mod subject;
mod tally;

pub use tally::{report, Reach, Tally};

use crate::{
    rig::admit,
    world::{media, Machine, Platform, Volume, FORGES_CHECKSUMS},
};
use subject::Area;
use tpfs_check::{Checker, Consent, Observer, Problem, Report};
use tpfs_engine::{format::Superblock, Error, Media, Result};

/// Damages the superblocks, labels, journals and saved free space. Then mounts and uses the volume.
pub fn mount(input: &[u8]) -> Reach {
    with_damaged(input, Area::Fixed, mount_and_use)
}

/// Damages the inodes and their logs. Then mounts and uses the volume.
pub fn replay(input: &[u8]) -> Reach {
    with_damaged(input, Area::Logs, mount_and_use)
}

/// Damages any metadata. A repair must leave a volume that a second check and a mount find whole.
pub fn fsck(input: &[u8]) -> Reach {
    with_damaged(input, Area::All, |machine| {
        let Some(mut checker) = open(machine, Checker::new) else {
            return Reach::Refused;
        };
        let mut repairs = Repairs(0);
        match checker.repair(Consent::Anything, &mut repairs) {
            Ok(report) => assert!(report.is_sound(), "repair gave up:\n{report}"),
            // The volume has features that allow only reading.
            Err(Error::ReadOnly) => return Reach::Refused,
            Err(error) => panic!("repair failed: {error}"),
        }
        crate::rig::fsck(machine);

        let mut volume = open(machine, Volume::new).expect("a repaired volume opens");
        assert_eq!(volume.recover(), Ok(()));
        assert_eq!(volume.host().take_reports(), [""; 0]);
        let reach = exercise::all(&volume);
        crate::rig::fsck(machine);
        match repairs {
            Repairs(0) => Reach::Harmless,
            _ => reach,
        }
    })
}

/// Counts the problems that are repaired.
struct Repairs(usize);

impl Observer<Platform> for Repairs {
    fn repairing(&mut self, _: &Report<Platform>, _: &Problem) {
        self.0 += 1;
    }
}

fn with_damaged(input: &[u8], area: Area, test: impl FnOnce(&Machine) -> Reach) -> Reach {
    FORGES_CHECKSUMS.set(true);
    let reach = match subject::damaged(input, area) {
        Some(images) => test(&Machine::new(images)),
        None => Reach::Harmless,
    };
    FORGES_CHECKSUMS.set(false);
    reach
}

fn mount_and_use(machine: &Machine) -> Reach {
    let Some(mut volume) = open(machine, Volume::new) else {
        return Reach::Refused;
    };
    match volume.recover() {
        Ok(()) => exercise::all(&volume),
        Err(_) => Reach::Refused,
    }
}

/// Sets the volume up, unless the module and the tools would refuse its devices.
fn open<T>(machine: &Machine, new: fn(Media<Platform>, &Superblock) -> Result<T>) -> Option<T> {
    let superblock = admit(machine).ok()?;
    let images = machine.state().current.clone();
    new(media(machine, images.digest()), &superblock).ok()
}
