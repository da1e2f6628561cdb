// SPDX-License-Identifier: GPL-2.0

//! Drops each fence and flush of the engine and the checker in turn, and shows that a crash then does harm.

use super::{copies::crash_reuse, crashes::crash_mkfs, numbered, repair::crash_repair};
use crate::{
    explore::{fails, fixture},
    op::{How::*, Op, Op::*},
    rig::{label, recover},
    world::{Machine, Site},
    Explorer,
};
use std::{collections::BTreeSet, fs, path::Path};
use tpfs_engine::{format::Device, Tunable};

/// Runs with one site dropped, and returns the sites that it passed.
type Scenario = Box<dyn Fn(Option<Site>) -> BTreeSet<Site>>;

fn sequence(ops: Vec<Op>) -> Scenario {
    Box::new(move |dropped| {
        let mut rig = fixture(0, dropped);
        Explorer::new(4).crash(&mut rig, &ops);
        let sites = rig.machine.state().sites.clone();
        sites
    })
}

/// A disk that has been removed must not look like a member after a power cut.
fn remove_disk(dropped: Option<Site>) -> BTreeSet<Site> {
    let mut rig = fixture(0, dropped);
    rig.run(&[RemoveDisk(2)]);
    let durable = rig.machine.take_crash_points().pop().unwrap().durable;
    let durable = Machine::new(durable);
    assert!(label(&durable, Device::new(2).unwrap()).is_err());
    assert_eq!(recover(&durable, 0).unwrap().device_usage().count(), 2);
    let sites = rig.machine.state().sites.clone();
    sites
}

fn scenarios() -> Vec<Scenario> {
    let page_of_inodes = || (0..12).map(|index| numbered("f", index));
    vec![
        sequence(vec![
            Append("a", 9, Sync),
            Rename("a", "c"),
            Remove("c"),
            Remount(true),
        ]),
        sequence(vec![
            Append("a", 20_000, Plain),
            Fsync("a"),
            Migrate("a", 2),
        ]),
        // One thread adds a page to a log and commits nothing, and another commits there.
        sequence(
            [
                [Append("d/a", 9, FaultAfter(0)); 4].as_slice(),
                &[Append("d/a", 9, Sync)],
            ]
            .concat(),
        ),
        // A page of inodes is freed, and another thread fills it with data.
        sequence(
            page_of_inodes()
                .map(Create)
                .chain(page_of_inodes().map(Remove))
                .chain([Xattr("a", "user.big", Some(20_000))])
                .collect(),
        ),
        sequence(vec![
            Xattr("a", "user.big", Some(9000)),
            Tune(Tunable::MaxUtilization, "1"),
            Tune(Tunable::LogUtilization, "1"),
            Background(40),
        ]),
        // One thread writes a mapped page back to PM, and another commits it.
        sequence(vec![CachedStore("a", 9), Reclaim, Fsync("a")]),
        sequence(vec![AddDisk(1)]),
        Box::new(crash_reuse),
        Box::new(super::overlays::crash_unmount),
        Box::new(remove_disk),
        Box::new(crash_mkfs),
        Box::new(crash_repair),
    ]
}

/// The lines below `path` that fence or flush.
fn barriers_in(path: &Path) -> Vec<String> {
    if let Ok(entries) = fs::read_dir(path) {
        return entries
            .flat_map(|entry| barriers_in(&entry.unwrap().path()))
            .collect();
    }
    let is_barrier = |line: &str| {
        let calls = [".fence(", ".flush(", ".flush_each("];
        calls.iter().any(|call| line.contains(call))
    };
    let source = fs::read_to_string(path).unwrap();
    let lines = source.lines().zip(1..).filter(|(line, _)| is_barrier(line));
    lines
        .map(|(_, number)| format!("{}:{number}", path.display()))
        .collect()
}

#[test]
fn every_fence_and_flush_is_needed() {
    let scenarios = scenarios();
    let passed: Vec<_> = scenarios.iter().map(|scenario| scenario(None)).collect();
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../src");
    let barriers = ["engine", "check"]
        .map(|it| barriers_in(&source.join(it)))
        .concat();
    assert!(barriers.len() > tpfs_engine::seam::Fence::ALL.len());

    let is_missed = |barrier: &String| {
        scenarios.iter().zip(&passed).any(|(scenario, sites)| {
            let is_here =
                |site: &&Site| barrier.ends_with(&format!("{}:{}", site.file(), site.line()));
            sites
                .iter()
                .filter(is_here)
                .any(|&site| fails(|| drop(scenario(Some(site)))))
        })
    };
    let needless: Vec<_> = barriers.iter().filter(|it| !is_missed(it)).collect();
    assert!(needless.is_empty(), "no test misses {needless:#?}");
    println!("{} fences and flushes, each of them needed", barriers.len());
}
