// SPDX-License-Identifier: GPL-2.0

//! Runs sequences, crashes them everywhere, and shrinks one that fails.

use crate::{
    crash::judge,
    model::Model,
    op::Op,
    rig::{Rig, Shape},
    workload::{catalogue, random, FIXTURE, SCALED},
    world::{CrashPoint, Site},
};
use fastrand::Rng;
use std::{
    cell::Cell,
    collections::HashSet,
    panic::{self, AssertUnwindSafe},
    sync::Once,
};

/// One recovery in this many is itself crashed at every point.
const RECOVERY_CRASH_ODDS: u32 = 32;

/// The operations in a seeded sequence.
const SEEDED_LEN: usize = 60;

/// Explores crash states, and counts the distinct ones.
pub struct Explorer {
    /// The digests of the states judged for the current operation.
    judged: HashSet<u64>,
    distinct: HashSet<u64>,
    rng: Rng,
    /// How many states of each crash point are torn at random.
    torn: usize,
}

impl Explorer {
    /// An explorer that tries `torn` random subsets at each crash point, beside the chosen ones.
    pub fn new(torn: usize) -> Self {
        Self {
            judged: HashSet::new(),
            distinct: HashSet::new(),
            rng: Rng::with_seed(0),
            torn,
        }
    }

    /// How many different contents of the devices have been recovered and judged.
    pub fn distinct_states(&self) -> usize {
        self.distinct.len()
    }

    /// Crashes each operation of the catalogue.
    pub fn singles(&mut self) {
        catalogue()
            .into_iter()
            .for_each(|op| self.sequence(0, &[], &[op]));
    }

    /// Crashes the second of two operations, for one in `stride` of all pairs.
    pub fn pairs(&mut self, stride: usize) {
        let ops = catalogue();
        let pairs = ops
            .iter()
            .flat_map(|&first| ops.iter().map(move |&second| (first, second)));
        for (seed, (first, second)) in (1..).zip(pairs).step_by(stride) {
            self.sequence(seed, &[first], &[second]);
        }
    }

    /// Crashes each operation of the sequence that follows from `seed`.
    pub fn seeded(&mut self, seed: u64) {
        self.sequence(seed, &[], &random(seed, SEEDED_LEN));
    }

    fn sequence(&mut self, seed: u64, prefix: &[Op], ops: &[Op]) {
        or_shrink(seed, prefix, ops, |ops| {
            self.rng.seed(seed);
            let mut rig = fixture(seed, None);
            rig.run(prefix);
            self.crash(&mut rig, ops);
            rig.verify();
        });
    }

    /// Applies `ops` to a rig that is recording, and judges every crash on the way.
    pub(crate) fn crash(&mut self, rig: &mut Rig, ops: &[Op]) {
        rig.machine.take_crash_points();
        for &op in ops {
            let before = rig.model.clone();
            assert_eq!(rig.attempt(op), Ok(()), "{op:?}");
            assert_eq!(rig.volume.host().take_reports(), [""; 0], "{op:?}");
            let after = rig.model.clone();
            rig.note_what_is_durable();
            let mut points = rig.machine.take_crash_points();
            let returned = points.pop().expect("the machine is recording");
            // First, since what is allowed after the return is also allowed before it.
            self.judged.clear();
            self.judge_point(&returned, &[&rig.model], true);
            for point in points {
                self.judge_point(&point, &[&before, &after], true);
            }
        }
    }

    /// Judges the states of one point against what is `allowed`.
    pub(crate) fn judge_point(&mut self, point: &CrashPoint, allowed: &[&Model], recurse: bool) {
        for images in point.states(&mut self.rng, self.torn) {
            let digest = images.digest();
            if !self.judged.insert(digest) {
                continue;
            }
            self.distinct.insert(digest);
            CRASHED_BEFORE.set(point.before);
            let again = recurse && self.rng.u32(..RECOVERY_CRASH_ODDS) == 0;
            let (found, points) = judge(images, allowed, again);
            self.judge_again(&points, &found);
            CRASHED_BEFORE.set(None);
        }
    }

    /// Judges crashes during a recovery, which must all come to what it `found`.
    pub(crate) fn judge_again(&mut self, points: &[CrashPoint], found: &Model) {
        points
            .iter()
            .for_each(|point| self.judge_point(point, &[found], false));
    }
}

/// A recording rig that holds the fixture, on which the `dropped` fence or flush does nothing.
pub(crate) fn fixture(seed: u64, dropped: Option<Site>) -> Rig {
    let mut rig = Rig::new(Shape::TINY, seed);
    rig.run(&SCALED);
    rig.run(&FIXTURE);
    rig.machine.record();
    rig.machine.state().faults.dropped = dropped;
    rig
}

thread_local! {
    static CRASHED_BEFORE: Cell<Option<Site>> = const { Cell::new(None) };
    static QUIET: Cell<bool> = const { Cell::new(false) };
}

/// Whether `test` panics. The panic is not printed.
pub(crate) fn fails(test: impl FnOnce()) -> bool {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let print = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !QUIET.get() {
                print(info);
            }
        }));
    });
    let was_quiet = QUIET.replace(true);
    let failed = panic::catch_unwind(AssertUnwindSafe(test)).is_err();
    QUIET.set(was_quiet);
    failed
}

/// Runs `test` on `ops`. If it fails, prints a shortest sequence that still does, and fails on that.
pub(crate) fn or_shrink(seed: u64, prefix: &[Op], ops: &[Op], mut test: impl FnMut(&[Op])) {
    if !fails(|| test(ops)) {
        return;
    }
    let mut ops = ops.to_vec();
    for cut in [64, 16, 4, 1, 1] {
        for start in (0..ops.len()).step_by(cut).rev() {
            let shorter = [&ops[..start], &ops[ops.len().min(start + cut)..]].concat();
            if fails(|| test(&shorter)) {
                ops = shorter;
            }
        }
    }
    CRASHED_BEFORE.set(None);
    fails(|| test(&ops));
    eprintln!("seed {seed} fails, after the fixture and {prefix:?}, with\n    {ops:?}");
    if let Some(site) = CRASHED_BEFORE.get() {
        eprintln!("when the power fails before {site}");
    }
    test(&ops);
    panic!("seed {seed} failed, but not when run again");
}
