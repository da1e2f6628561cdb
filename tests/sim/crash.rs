// SPDX-License-Identifier: GPL-2.0

//! Turns a crash point into crash states, and judges what recovery makes of one.

use crate::{
    model::Model,
    observe::observe,
    op::{How, Op},
    rig::{fsck, recover, Rig},
    world::{CrashPoint, Images, Machine},
};
use fastrand::Rng;
use std::collections::BTreeSet;
use tpfs_engine::format::BLOCK_SIZE;

/// With no more pending words and blocks than this, every subset is tried.
const EXHAUSTIVE: usize = 4;

/// The most calls that are each tried as the only one to survive, and the only one not to.
const SINGLED_OUT: usize = 6;

impl CrashPoint {
    /// The state in which the pending words and blocks survive for which `survives` says so, given
    /// their place among them and the call that made them.
    pub fn state(&self, mut survives: impl FnMut(usize, u64) -> bool) -> Images {
        let mut images = self.durable.clone();
        let words = self
            .words
            .iter()
            .map(|it| (0, it.offset, &it.bytes[..], it.call));
        let blocks = self.blocks.iter().map(|it| {
            (
                it.addr.device().index(),
                it.addr.offset(),
                &*it.bytes,
                it.call,
            )
        });
        for (place, (device, offset, bytes, call)) in words.chain(blocks).enumerate() {
            if survives(place, call) {
                images.0[device].write(offset, bytes);
            }
        }
        images
    }

    /// States that a power cut here could leave, `random` of them torn at random.
    pub fn states(&self, rng: &mut Rng, random: usize) -> Vec<Images> {
        let pending = self.words.len() + self.blocks.len();
        if pending <= EXHAUSTIVE {
            let subset = |mask: usize| self.state(|place, _| (mask >> place) & 1 == 1);
            return (0..1 << pending).map(subset).collect();
        }
        let mut states = vec![self.state(|_, _| false), self.state(|_, _| true)];
        let calls = self
            .words
            .iter()
            .map(|it| it.call)
            .chain(self.blocks.iter().map(|it| it.call));
        let mut calls = Vec::from_iter(BTreeSet::from_iter(calls));
        // A commit point is the last store before its fence, so the last always has its turn.
        let earlier = calls.len() - 1;
        rng.shuffle(&mut calls[..earlier]);
        for &single in calls.iter().rev().take(SINGLED_OUT) {
            states.push(self.state(|_, call| call == single));
            states.push(self.state(|_, call| call != single));
        }
        for _ in 0..random {
            let share = rng.u8(..);
            states.push(self.state(|_, _| rng.u8(..) <= share));
        }
        states
    }
}

/// Recovers `images`, which must hold one of the `allowed` states. Then checks that the volume
/// takes writes and gives all its space back.
///
/// If `record`, returns the crash points of recovery itself, with what they must recover to.
pub fn judge(images: Images, allowed: &[&Model], record: bool) -> (Model, Vec<CrashPoint>) {
    let seed = images.digest();
    let machine = Machine::new(images);
    fsck(&machine);
    let volume = recover(&machine, seed).expect("the volume mounts");
    let found = observe(&volume, None);
    let verdicts: Vec<_> = allowed.iter().map(|it| it.admits(&found, true)).collect();
    assert!(
        verdicts.iter().any(Result::is_ok),
        "recovered a state that is not allowed: {verdicts:?}"
    );
    assert_eq!(
        machine.state().current.digest(),
        seed,
        "a read-only mount wrote"
    );

    if record {
        machine.record();
    }
    volume.start_writing().expect("the volume can be written");
    let points = machine.take_crash_points();
    let mut rig = Rig {
        machine,
        volume: volume.into(),
        model: found.clone(),
        open: None,
    };
    carry_on(&mut rig);
    (found, points)
}

/// Appends to the logs that a crash tore, and exposes what it left after the ends of files.
fn carry_on(rig: &mut Rig) {
    let names: Vec<_> = rig
        .model
        .node(crate::model::ROOT)
        .meta
        .entries
        .clone()
        .into_iter()
        .take(4)
        .collect();
    for (name, id) in names {
        let size = rig.model.node(id).size();
        let op = match rig.volume.usage().available_blocks {
            0..8 => Op::Truncate("", size / 2),
            _ if size % 2 == 0 => Op::Truncate("", size + BLOCK_SIZE),
            _ => Op::Write("", size + 100, 9, How::Sync),
        };
        assert_eq!(
            rig.use_file(&name, op),
            Ok(()),
            "{op:?} on {name} after recovery"
        );
    }
    rig.run(&[
        Op::Create("new"),
        Op::Append("new", 10, How::Sync),
        Op::Evict,
    ]);
    rig.verify();
    rig.empty();
}
