// SPDX-License-Identifier: GPL-2.0

//! The fuzzers' targets, on seeded inputs and on those with which a fuzzer has found a fault.

use super::Context;
use crate::fuzz;
use fastrand::Rng;
use std::{fs, path::Path};

fn run(name: &str, target: fn(&[u8])) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../fuzz/regressions");
    let lines = fs::read_to_string(folder.join(name)).unwrap();
    let found = lines.lines().filter(|it| !it.starts_with('#')).map(|line| {
        let byte = |at| u8::from_str_radix(&line[at..at + 2], 16).unwrap();
        (0..line.len()).step_by(2).map(byte).collect()
    });
    let seeded = (0..1000).map(|seed| {
        let mut rng = Rng::with_seed(seed);
        (0..rng.usize(12..50)).map(|_| rng.u8(..)).collect()
    });
    for input in found.chain(seeded) {
        let input: Vec<u8> = input;
        let hex: String = input.iter().map(|byte| format!("{byte:02x}")).collect();
        let _context = Context(format!("{name} fails with {hex}"));
        target(&input);
    }
}

#[test]
fn mounting_survives_forged_metadata() {
    run("mount", fuzz::mount);
}

#[test]
fn replay_survives_forged_logs() {
    run("replay", fuzz::replay);
}

#[test]
fn fsck_repairs_forged_metadata() {
    run("fsck", fuzz::fsck);
}
