// SPDX-License-Identifier: GPL-2.0

//! Files stay together on their disks.

use super::{numbered, BLOCK, MIB};
use crate::{
    op::{How::*, Op::*, Path},
    rig::{Rig, Shape},
};
use tpfs_engine::Tunable;

/// 8 MiB of PM over 128 MiB of disk.
const ROOMY: Shape = Shape {
    pm: 2048,
    journal: 64,
    disks: &[(32768, 1)],
};

impl Rig {
    fn create_files(&mut self, count: usize) -> Vec<Path> {
        let files = Vec::from_iter((0..count).map(|index| numbered("f", index)));
        files.iter().for_each(|file| self.run(&[Create(file)]));
        files
    }

    fn runs_on_disk(&self, path: &str) -> usize {
        self.tiers(path).iter().filter(|&&tier| tier > 0).count()
    }
}

#[test]
fn files_that_are_written_side_by_side_stay_together() {
    for how in [Plain, Direct] {
        let mut rig = Rig::new(ROOMY, 0);
        rig.tune(Tunable::LargeWrite, "128K");
        rig.tune(Tunable::SyncThreshold, "1");
        let files = rig.create_files(3);
        for _ in 0..64 {
            for file in &files {
                rig.run(&[Append(file, MIB / 8, how)]);
            }
        }
        rig.audit();
        for file in files {
            let tiers = rig.tiers(file);
            assert!(tiers.len() <= 5 && !tiers.contains(&0), "{tiers:?}");
        }
    }
}

#[test]
fn appends_that_are_demoted_side_by_side_stay_together() {
    let mut rig = Rig::new(ROOMY, 0);
    rig.tune(Tunable::MaxUtilization, "1");
    let files = rig.create_files(4);
    for _ in 0..64 {
        for file in &files {
            rig.run(&[Append(file, 16 * BLOCK + 100, Sync)]);
        }
        rig.run(&[Background(1)]);
    }
    for file in files {
        let runs = rig.runs_on_disk(file);
        assert!((1..=6).contains(&runs), "{runs} runs");
    }
    rig.verify();
    rig.audit();
}

#[test]
fn a_long_file_is_striped_over_its_tier() {
    let disks = &[(8192, 1), (8192, 1)];
    let mut rig = Rig::new(Shape { disks, ..ROOMY }, 0);
    rig.run(&[Tune(Tunable::SyncThreshold, "1"), Create("a")]);
    rig.run(&[Append("a", 2 * MIB, Direct); 16]);
    assert_eq!(rig.tiers("a"), [1, 1]);
    assert_eq!((rig.used(1), rig.used(2)), (4096, 4096));
}

#[test]
fn demotion_fills_the_gaps_that_deletion_leaves() {
    let disks = &[(4096, 1)];
    let mut rig = Rig::new(Shape { disks, ..ROOMY }, 0);
    rig.tune(Tunable::MaxUtilization, "1");
    let (mut rng, mut files) = (fastrand::Rng::with_seed(0), Vec::new());
    for index in 0..1500 {
        let file = numbered("f", index);
        rig.run(&[Create(file), Append(file, rng.u64(1..16) * BLOCK, Sync)]);
        files.push(file);
        if index % 16 == 15 {
            rig.run(&[Background(1)]);
        }
        while rig.used(1) > 4096 * 4 / 5 {
            rig.run(&[Remove(files.swap_remove(rng.usize(..files.len())))]);
        }
    }
    rig.run(&[Create("a"), Allocate("a", 0, 2 * MIB, true)]);
    assert!(
        matches!(rig.runs_on_disk("a"), 1..=8),
        "{:?}",
        rig.tiers("a")
    );
    rig.audit();
}
