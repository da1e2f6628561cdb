// SPDX-License-Identifier: GPL-2.0

//! `tpfs upgrade`

use crate::{
    devices::{
        claimed::Claimed,
        fitness::{self, Role},
        members::Members,
        spares, Access, Medium,
    },
    text::{shown, About},
};
use anyhow::Result;
use std::{
    io::{self, Write},
    path::PathBuf,
};
use tpfs_engine::{
    format::{Device, Superblock},
    Volume,
};
use tpfs_host::Offline;

/// Give a volume that an older release made the features that a new one has
///
/// The volume must not be mounted, and older releases cannot open it afterwards. An interruption
/// loses nothing; run the command again to go on. Disks that are not named are found as fsck.tpfs
/// finds them.
#[derive(clap::Args)]
pub struct Upgrade {
    /// The volume's persistent memory, or an image of it
    pmem: PathBuf,
    /// Its disks
    #[arg(value_name = "DISK")]
    disks: Vec<PathBuf>,
}

/// What turns one feature on. It commits by setting the feature's bit, and until then it can be
/// repeated.
struct Step {
    /// What the volume gains.
    gain: &'static str,
    is_done: fn(&Superblock) -> bool,
    /// Is given a volume that is open for writing, and has had the steps before.
    run: fn(&Claimed, &Volume<Offline>) -> Result<()>,
}

const STEPS: &[Step] = &[
    Step {
        gain: "guards against other tools and stale copies",
        is_done: |superblock| superblock.header.is_guarded(),
        run: guard,
    },
    Step {
        gain: "inodes that can leave sparse pages",
        is_done: |superblock| superblock.header.allows_guests(),
        run: |claimed, volume| volume.allow_guests().about(&claimed.pm.path),
    },
    Step {
        gain: "copies of hot data that outlast an unmount",
        is_done: |superblock| superblock.header.saves_overlays(),
        run: |claimed, volume| volume.allow_saved_overlays().about(&claimed.pm.path),
    },
    Step {
        gain: "long logs that are cleaned while in use",
        is_done: |superblock| superblock.header.allows_trimmed_logs(),
        run: |claimed, volume| volume.allow_trimmed_logs().about(&claimed.pm.path),
    },
    Step {
        gain: "a journal that borrows free PM",
        is_done: |superblock| superblock.header.journal_borrows(),
        run: |claimed, volume| volume.allow_borrowing().about(&claimed.pm.path),
    },
];

impl Upgrade {
    pub fn run(self) -> Result<()> {
        let path = &self.pmem;
        let pm = Medium::open(path, Access::Write)?;
        let superblock = pm.superblock()?;
        let steps = Vec::from_iter(STEPS.iter().filter(|it| !(it.is_done)(&superblock)));
        if steps.is_empty() {
            self.say("has every feature already");
            return Ok(());
        }
        let members = Members::find(&pm, &superblock, &self.disks, &Medium::label)?.complete()?;
        let claimed = Claimed::new(pm, members)?;
        for (device, medium) in claimed.devices() {
            let role = if device == Device::PM {
                Role::Pm
            } else {
                Role::Disk
            };
            fitness::check(medium, role)?;
        }

        let mut volume = claimed.volume(&superblock)?;
        if volume.recover().is_err() || volume.damage_found() > 0 {
            return Err(claimed.pm.refuse("is damaged; run fsck.tpfs first"));
        }
        volume.start_writing().about(path)?;
        for step in steps {
            (step.run)(&claimed, &volume)?;
            volume.pm().sync().about(path)?;
            self.say(&format!("has gained {}", step.gain));
        }
        volume.stop_writing();
        volume.pm().sync().about(path)
    }

    /// The upgrade must not stop because nobody listens.
    fn say(&self, news: &str) {
        let _ = writeln!(io::stdout(), "{}: {news}", shown(&self.pmem));
    }
}

fn guard(claimed: &Claimed, volume: &Volume<Offline>) -> Result<()> {
    // The first release's mkfs left these. One in a block that is in use is some file's contents.
    for (device, medium) in claimed.devices() {
        let mut blocks = spares::find(medium);
        blocks.retain(|&block| volume.is_unused(device, block));
        spares::erase(medium, blocks).about(&medium.path)?;
    }
    volume.guard().about(&claimed.pm.path)
}
