// SPDX-License-Identifier: GPL-2.0

//! Long seeded sequences with no crash.

use crate::{
    explore::or_shrink,
    rig::{Rig, Shape},
    workload::{random, FIXTURE, SCALED},
};
use std::ops::Range;

fn follows_the_model(shape: Shape, seeds: Range<u64>) {
    for seed in seeds {
        or_shrink(seed, &[], &random(seed, 300), |ops| {
            let mut rig = Rig::new(shape, seed);
            rig.run(&SCALED);
            rig.run(&FIXTURE);
            for (step, &op) in (0..).zip(ops) {
                rig.run(&[op]);
                // Looking fills the caches, so half of the runs seldom do.
                if seed % 2 == 0 || step % 16 == 0 {
                    rig.verify();
                }
            }
            rig.verify();
            rig.audit();
            rig.empty();
        });
    }
}

#[test]
fn three_tiers_follow_the_model() {
    follows_the_model(Shape::TINY, 0..200);
}

#[test]
fn pm_alone_follows_the_model() {
    follows_the_model(
        Shape {
            pm: 1024,
            journal: 0,
            disks: &[],
        },
        1000..1030,
    );
}

#[test]
fn several_pools_follow_the_model() {
    follows_the_model(
        Shape {
            pm: 8192,
            journal: 64,
            disks: &[(8192, 1), (512, 1)],
        },
        2000..2030,
    );
}
