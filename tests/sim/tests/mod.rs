// SPDX-License-Identifier: GPL-2.0

//! The engine's tests.

mod bad_disks;
mod bad_pm;
mod barriers;
mod borrowing;
mod copies;
mod crashes;
mod damage;
mod defrag;
mod direct;
mod failures;
mod files;
mod forget;
mod full;
mod heat;
mod journal;
mod layout;
mod migrations;
mod model;
mod movers;
mod overlays;
mod packing;
mod policy;
mod renewal;
mod repair;
mod rescue;
mod scale;
mod settling;
mod threads;

use crate::{
    op::{Op, Path},
    rig::Rig,
    Explorer,
};
use tpfs_engine::{
    format::{Addr, Tier},
    Counter, Error,
};

const BLOCK: u64 = tpfs_engine::format::BLOCK_SIZE;
const MIB: u64 = 1 << 20;

/// A name made at run time.
fn numbered(prefix: &str, number: impl std::fmt::Display) -> Path {
    format!("{prefix}{number}").leak()
}

/// Is printed if a test fails.
struct Context(String);

impl Drop for Context {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.0);
        }
    }
}

impl Rig {
    /// Checks that what is durable now is what the model allows.
    fn crash_now(&self) {
        let now = self.machine.take_crash_points().pop().unwrap();
        Explorer::new(0).judge_point(&now, &[&self.model], false);
    }

    /// Checks that every crash since the points were last taken leaves what the model allows.
    fn crash_since_last_point(&self) {
        let mut explorer = Explorer::new(4);
        for point in self.machine.take_crash_points() {
            explorer.judge_point(&point, &[&self.model], false);
        }
    }

    /// How much `counter` grows while `work` runs.
    fn counted(&mut self, counter: Counter, work: impl FnOnce(&mut Self)) -> u64 {
        let before = self.volume.counter(counter);
        work(self);
        self.volume.counter(counter) - before
    }

    /// Crashes `ops` at every point, and checks that they did what `counter` counts.
    fn crash_while(&mut self, counter: Counter, ops: &[Op]) {
        self.machine.record();
        let count = self.counted(counter, |rig| Explorer::new(4).crash(rig, ops));
        assert!(count > 0, "{ops:?} did not add to {}", counter.name());
        self.verify();
    }

    /// The tier of each of a file's extents.
    fn tiers(&self, path: &str) -> Vec<Tier> {
        let inode = self.inode(path).unwrap();
        let next = |block| self.volume.next_extent(&inode, block).unwrap();
        let extents = std::iter::successors(next(0), |it| next(it.start + it.run.len));
        extents.map(|extent| extent.tier).collect()
    }

    /// Where the home of a file's block is.
    fn addr(&self, path: &str, block: u64) -> Addr {
        let extent = self.volume.next_extent(&self.inode(path).unwrap(), block);
        extent.unwrap().unwrap().run.addr
    }

    /// The blocks of a file that cannot be read. The others must be as the model says.
    fn unreadable_blocks(&mut self, path: &str, direct: bool) -> Vec<u64> {
        let (inode, id) = (self.inode(path).unwrap(), self.model.find(path).unwrap());
        let expected = self.model.node(id).data.clone();
        let mut failed = Vec::new();
        for (block, expected) in (0..).zip(expected.chunks(BLOCK as usize)) {
            let mut found = vec![0; expected.len()];
            let (offset, sink) = (block * BLOCK, &mut &mut found[..]);
            match self.volume.read(&inode, offset, BLOCK, direct, sink) {
                Ok(_) => assert!(found == expected, "block {block} of {path}"),
                Err(error) => {
                    assert_eq!(error, Error::Io);
                    failed.push(block);
                }
            }
        }
        failed
    }

    /// Whether the engine has said `phrase` since it was last asked.
    fn has_reported(&self, phrase: &str) -> bool {
        let reports = self.volume.host().take_reports();
        reports.iter().any(|it| it.contains(phrase))
    }

    /// The blocks in use on the device with this index.
    fn used(&self, device: usize) -> u64 {
        self.volume.device_usage().nth(device).unwrap().used_blocks
    }
}
