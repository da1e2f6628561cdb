// SPDX-License-Identifier: GPL-2.0

//! Direct reads and writes in flight, and all that can happen meanwhile.

use super::{bad_disks::disk, Context, BLOCK};
use crate::{
    apply::direct::{Reading, Writing},
    explore::fixture,
    op::{How::*, Op, Op::*, Path, OPEN},
    rig::{Rig, Shape},
    workload::{catalogue, random, SCALED},
    Explorer,
};
use std::{sync::Arc, thread};
use tpfs_engine::{
    format::{DeviceSet, BLOCK_BYTES},
    seam::Host,
    Counter, Error, Write,
};

/// A request on the open file.
enum Flight {
    /// A read of all of it, and what the file has held since that began.
    Read(Reading, Vec<Arc<Vec<u8>>>),
    Write(Writing),
}

impl Flight {
    fn transfer(&mut self, rig: &Rig) {
        match self {
            Self::Read(reading, _) => reading.transfer(&rig.volume),
            Self::Write(writing) => writing.transfer(&rig.volume),
        }
    }

    fn note_contents(&mut self, rig: &Rig) {
        if let Self::Read(_, versions) = self {
            versions.push(rig.open_data());
        }
    }
}

impl Rig {
    fn open_data(&self) -> Arc<Vec<u8>> {
        self.model.nodes[&self.model.open.unwrap()].data.clone()
    }

    fn begin_reading(&self) -> Reading {
        let inode = self.inode(OPEN).unwrap();
        Reading::begin(&self.volume, &inode, 0, inode.size()).unwrap()
    }

    fn submit_read(&self) -> Flight {
        Flight::Read(self.begin_reading(), vec![self.open_data()])
    }

    fn try_submit_write(&self, block: u64, blocks: u64) -> Option<Flight> {
        let bytes = self.fresh_bytes((blocks * BLOCK) as usize);
        let mut write = Write::new(Some(block * BLOCK), blocks * BLOCK, self.now());
        write.direct = true;
        let inode = self.inode(OPEN).unwrap();
        Writing::begin(&self.volume, &inode, &mut write, &bytes).map(Flight::Write)
    }

    fn submit_write(&self, block: u64, blocks: u64) -> Flight {
        let flight = self.try_submit_write(block, blocks);
        flight.expect("the write goes straight to a disk")
    }

    /// Ends a request that has had its transfer.
    fn land(&mut self, flight: Flight) {
        let (id, inode) = (self.model.open.unwrap(), self.inode(OPEN).unwrap());
        self.volume.host().advance(1);
        let (reading, versions) = match flight {
            Flight::Write(writing) => return self.end_write(id, &inode, writing).unwrap(),
            Flight::Read(reading, versions) => (reading, versions),
        };
        let found = reading.end(&self.volume, &inode).unwrap();
        assert_eq!(found.len(), versions[0].len());
        for (block, found) in found.chunks(BLOCK_BYTES).enumerate() {
            let had_it = |data: &Arc<Vec<u8>>| {
                let bytes = data.iter().skip(block * BLOCK_BYTES);
                found
                    .iter()
                    .eq(bytes.chain(&[0; BLOCK_BYTES]).take(found.len()))
            };
            assert!(versions.iter().any(had_it), "block {block} was never so");
        }
    }

    fn finish(&mut self, mut flight: Flight) {
        flight.transfer(self);
        self.land(flight);
    }

    /// Checks what programs see, what a crash would leave, and that no block has gone astray.
    fn check_all(&mut self) {
        self.verify();
        self.crash_now();
        self.run(&[Fsync(OPEN)]);
        self.crash_now();
        self.run(&[Checkpoint, Reclaim]);
        self.verify();
        self.empty();
    }
}

fn with_open(path: Path, before: &[Op]) -> Rig {
    let mut rig = fixture(0, None);
    rig.run(&[Open(path)]);
    rig.run(before);
    rig
}

/// A request keeps its file open, and removing a disk waits for it.
fn can_run_meanwhile(op: &Op) -> bool {
    !matches!(op, Remount(_) | Open(_) | Close | Tmpfile | RemoveDisk(_))
}

/// A file, what has just been done to it, and a request.
type Situation = (Path, &'static [Op], fn(&Rig) -> Flight);

const UNSYNCED: &[Op] = &[Write("b", BLOCK, 4 * BLOCK, Direct)];

const SITUATIONS: [Situation; 6] = [
    ("b", &[], Rig::submit_read),
    ("b", UNSYNCED, Rig::submit_read),
    ("a", &[], |rig| rig.submit_write(1, 3)),
    ("b", &[Read("b", false)], |rig| rig.submit_write(0, 3)),
    ("b", UNSYNCED, |rig| rig.submit_write(2, 4)),
    // This borrows unwritten blocks.
    (
        "b",
        &[Truncate("b", BLOCK), Allocate("b", 0, 3 * BLOCK, true)],
        |rig| rig.submit_write(1, 3),
    ),
];

#[test]
fn every_operation_can_come_between() {
    for (index, (path, before, submit)) in SITUATIONS.into_iter().enumerate() {
        let concerns_it = |op: &Op| {
            let text = format!("{op:?}");
            text.contains(&format!("{path:?}")) || !text.contains('"')
        };
        let ops = catalogue().into_iter().filter(can_run_meanwhile);
        for (op, is_slow) in ops
            .filter(concerns_it)
            .flat_map(|op| [(op, false), (op, true)])
        {
            let _context = Context(format!("{op:?} in situation {index}, slow: {is_slow}"));
            let mut rig = with_open(path, before);
            let mut flight = submit(&rig);
            if !is_slow {
                flight.transfer(&rig);
            }
            let outcome = rig.apply(op);
            let moves_a_loan = index == 5 && matches!(op, Collapse(..) | Insert(..));
            assert_eq!(outcome.err(), moves_a_loan.then_some(Error::Pinned));
            flight.note_contents(&rig);
            if is_slow {
                flight.transfer(&rig);
            }
            rig.land(flight);
            rig.check_all();
        }
    }
}

#[test]
fn the_power_can_fail_with_writes_in_flight() {
    for (path, before, submit) in SITUATIONS.into_iter().skip(2) {
        let mut rig = with_open(path, before);
        let (mut first, mut second) = (submit(&rig), rig.submit_write(2, 3));
        first.transfer(&rig);
        second.transfer(&rig);
        let mut explorer = Explorer::new(4);
        explorer.crash(&mut rig, &[Write(OPEN, 9, 30, Sync), Fsync(OPEN)]);
        rig.land(second);
        explorer.crash(&mut rig, &[Fsync(OPEN), Truncate(OPEN, 3 * BLOCK)]);
        rig.land(first);
        explorer.crash(&mut rig, &[Reclaim, Fsync(OPEN)]);
        rig.check_all();
    }
}

#[test]
fn many_in_flight_follow_the_model() {
    for seed in 0..40 {
        let _context = Context(format!("seed {seed}"));
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut rig = with_open("b", &[]);
        let mut flights = Vec::<Flight>::new();
        let ops = random(seed, 120).into_iter().filter(can_run_meanwhile);
        for op in ops.filter(|op| !matches!(op, Collapse(..) | Insert(..))) {
            rig.run(&[op]);
            flights.iter_mut().for_each(|it| it.note_contents(&rig));
            match rng.u8(..5) {
                0 => flights.push(rig.submit_read()),
                1 => flights.extend(rig.try_submit_write(rng.u64(..8), rng.u64(1..6))),
                2 | 3 if !flights.is_empty() => {
                    rig.finish(flights.swap_remove(rng.usize(..flights.len())));
                    flights.iter_mut().for_each(|it| it.note_contents(&rig));
                }
                _ => {}
            }
        }
        while let Some(flight) = flights.pop() {
            rig.finish(flight);
            flights.iter_mut().for_each(|it| it.note_contents(&rig));
        }
        rig.check_all();
    }
}

#[test]
fn blocks_under_io_go_to_no_other_file() {
    let ways_to_free: [&[Op]; 4] = [
        &[Truncate("b", 0)],
        &[Fsync("b"), Punch("b", 0, 9 * BLOCK)],
        &[Write("b", 0, 6 * BLOCK, Direct), Fsync("b")],
        &[Fsync("b"), Migrate("b", 0)],
    ];
    for (path, before, submit) in [0, 1, 5].map(|index| SITUATIONS[index]) {
        for ops in ways_to_free {
            let mut rig = with_open(path, before);
            let flight = submit(&rig);
            rig.run(ops);
            rig.run(&[Create("c"), Append("c", 600 * BLOCK, Direct), Fsync("c")]);
            assert!(rig.tiers("c").contains(&2), "the first disk is not full");
            rig.finish(flight);
            rig.check_all();
        }
    }
}

#[test]
fn reads_that_always_overlap_keep_no_block_for_ever() {
    let mut rig = with_open("b", &[Checkpoint]);
    let (inode, used) = (rig.inode(OPEN).unwrap(), rig.used(1));
    let mut first = rig.begin_reading();
    rig.run(&[Punch("b", 0, BLOCK)]);
    let second = rig.begin_reading();
    rig.run(&[Punch("b", BLOCK, BLOCK)]);
    assert_eq!(rig.used(1), used);

    assert!(!rig.volume.try_end_direct_read(&inode, &mut first.read));
    first.end(&rig.volume, &inode).unwrap();
    assert_eq!(rig.used(1), used - 1);
    let mut third = rig.begin_reading();
    second.end(&rig.volume, &inode).unwrap();
    assert_eq!(rig.used(1), used - 2);
    assert!(rig.volume.try_end_direct_read(&inode, &mut third.read));
}

#[test]
fn going_read_only_under_a_read_loses_no_block() {
    let mut rig = with_open("b", &[Checkpoint]);
    let flight = rig.submit_read();
    rig.run(&[Truncate("b", 0)]);
    rig.volume.stop_writing();
    rig.finish(flight);
    rig.audit();
}

#[test]
fn preallocated_blocks_are_lent_to_one_write_at_a_time() {
    let mut rig = with_open("d/a", &[]);
    let home = rig.addr("d/a", 0);
    let place_of = |flight: &Flight| match flight {
        Flight::Write(writing) => writing.direct.pieces().next().unwrap().addr,
        Flight::Read(..) => unreachable!(),
    };
    let (first, second) = (rig.submit_write(0, 3), rig.submit_write(0, 3));
    assert_eq!(place_of(&first), home);
    assert_ne!(place_of(&second), home);
    let redone = rig.counted(Counter::DirectWritesRedone, |rig| {
        rig.finish(second);
        rig.finish(first);
    });
    rig.run(&[Fsync(OPEN)]);
    assert_eq!((redone, rig.addr("d/a", 0)), (0, home));
    rig.check_all();
}

#[test]
fn a_write_that_its_disk_fails_is_made_again() {
    for fails_a_flush in [false, true] {
        let mut rig = with_open("b", &[]);
        let mut flight = rig.submit_write(0, 3);
        if fails_a_flush {
            flight.transfer(&rig);
            rig.run(&[Create("c")]);
            rig.inode("c").unwrap().cache().spare();
            rig.run(&[Append("c", 3 * BLOCK, Plain)]);
            rig.machine.state().faults.failing_flush = DeviceSet::of(disk(1));
            rig.apply(Fsync("c")).unwrap();
        } else {
            rig.machine.state().faults.disk_calls_left = Some(0);
            flight.transfer(&rig);
        }
        let redone = rig.counted(Counter::DirectWritesRedone, |rig| rig.land(flight));
        assert_eq!(redone, 1);
        rig.volume.host().take_reports();
        rig.check_all();
    }
}

#[test]
fn a_read_of_what_a_failed_flush_may_have_lost_fails() {
    let mut rig = with_open("b", UNSYNCED);
    let mut reading = rig.begin_reading();
    rig.machine.state().faults.failing_flush = DeviceSet::of(disk(1));
    assert_eq!(rig.apply(Fsync("b")), Err(Error::Io));
    reading.transfer(&rig.volume);
    let outcome = reading.end(&rig.volume, &rig.inode(OPEN).unwrap());
    assert_eq!(outcome.err(), Some(Error::Io));
}

#[test]
fn overwrites_that_nobody_syncs_do_not_fill_the_disk() {
    let mut rig = Rig::new(Shape::TINY, 0);
    rig.run(&SCALED);
    rig.run(&[Create("a"), Append("a", 300 * BLOCK, Plain), Fsync("a")]);
    for block in (0..300).step_by(10) {
        rig.run(&[Write("a", block * BLOCK, 10 * BLOCK, Direct)]);
    }
    assert_eq!(rig.volume.counter(Counter::WriteDirectBytes), 300 * BLOCK);
    rig.run(&[Fsync("a")]);
    assert!(rig.tiers("a").iter().all(|&tier| tier == 1));
    rig.verify();
}

#[test]
fn emptying_a_disk_waits_for_its_reads() {
    let mut rig = with_open("b", &[]);
    let (volume, inode) = (rig.volume.clone(), rig.inode(OPEN).unwrap());
    let (mut reading, expected) = (rig.begin_reading(), rig.open_data());
    rig.run(&[Migrate("b", 2)]);
    thread::scope(|scope| {
        scope.spawn(|| rig.run(&[RemoveDisk(1)]));
        thread::sleep(std::time::Duration::from_millis(20));
        reading.transfer(&volume);
        assert!(reading.end(&volume, &inode).unwrap() == *expected);
    });
    drop(inode);
    rig.check_all();
}

/// Each file is filled with its own byte, while its blocks keep going to the other.
#[test]
fn threads_never_read_another_file() {
    let mut rig = Rig::new(Shape::TINY, 0);
    rig.run(&SCALED);
    rig.run(&[Create("a"), Create("b")]);
    let (volume, time) = (&*rig.volume, rig.volume.host().now());
    let files = [(rig.inode("a").unwrap(), 1), (rig.inode("b").unwrap(), 2)];
    let write = |inode: &_, byte: u8, block: u64| {
        let bytes = [byte; 4 * BLOCK_BYTES];
        let mut write = Write::new(Some(block * BLOCK), 4 * BLOCK, time);
        if let Some(mut writing) = Writing::begin(volume, inode, &mut write, &bytes) {
            thread::yield_now();
            writing.transfer(volume);
            write = writing.end(volume, inode).unwrap().0;
        }
        while write.remaining() > 0 {
            let mut rest = &bytes[..write.remaining() as usize];
            volume.write(inode, &mut write, &mut rest).unwrap();
        }
    };
    thread::scope(|scope| {
        for (inode, byte) in files.iter().chain(&files) {
            scope.spawn(move || {
                for round in 0..300 {
                    let mut reading = Reading::begin(volume, inode, 0, 12 * BLOCK).unwrap();
                    write(inode, *byte, round % 7);
                    match round % 8 {
                        2 => volume.sync(inode).unwrap(),
                        5 => volume.punch_hole(inode, 0..8 * BLOCK, time).unwrap(),
                        _ => {}
                    }
                    reading.transfer(volume);
                    let found = reading.end(volume, inode).unwrap();
                    assert!(found.iter().all(|it| [0, *byte].contains(it)));
                }
            });
        }
    });
    drop(files);
    rig.audit();
}
