// SPDX-License-Identifier: GPL-2.0

//! Real threads on one volume, under each kind of range lock.

use super::BLOCK;
use crate::{
    observe::{contents, observe},
    op::{How, Op::*},
    rig::{recover, Rig, Shape},
    workload::SCALED,
    world::{fault_at, Inode, Machine, Platform, Volume},
    Explorer,
};
use fastrand::Rng;
use std::{
    sync::{
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc,
    },
    thread,
    time::Duration,
};
use tpfs_engine::{
    format::SECOND,
    seam::{Host, Sink, Source},
    AttrChange, Counter, Error, Result, Tunable, Write,
};

const LOCKS: [&str; 3] = ["atomic", "interval", "inode"];

/// Long enough to go to a disk, and such that neighbours share a block.
const RECORD: u64 = 12_500;
const RECORDS: u64 = 12;
const ROUNDS: u64 = 1500;

type Worker<'a> = &'a (dyn Fn(&Volume, &Inode, &mut Rng) + Sync);

pub(super) fn write(volume: &Volume, inode: &Inode, offset: Option<u64>, bytes: &[u8], sync: bool) {
    let mut write = Write::new(offset, bytes.len() as u64, volume.host().now());
    write.sync = sync;
    let written = volume.write(inode, &mut write, &mut &*bytes).unwrap();
    assert_eq!(written.count(), bytes.len());
}

/// The byte that fills a record, unless the file ends before it.
fn read_record(volume: &Volume, inode: &Inode, record: u64, direct: bool) -> Option<u8> {
    let mut bytes = [0; RECORD as usize];
    let len = volume
        .read(inode, record * RECORD, RECORD, direct, &mut &mut bytes[..])
        .unwrap();
    assert!(
        len == 0 || (len == RECORD && bytes[1..] == bytes[..bytes.len() - 1]),
        "a torn read"
    );
    (len > 0).then_some(bytes[0])
}

/// Does what must make no difference to the file's contents.
fn disturb(volume: &Volume, inode: &Inode, rng: &mut Rng) {
    let outcome = match rng.u8(..6) {
        0 => volume.fsync(inode),
        1 | 2 => volume.migrate(inode, 0, rng.u8(..3)).map(drop),
        3 => volume.fault(inode, fault_at(rng.u64(..40), rng.bool()), |_| ()),
        4 => volume.set_attr(
            inode,
            &AttrChange {
                mode: Some(rng.u16(..)),
                ..Default::default()
            },
        ),
        _ => return inode.cache().reclaim(volume, inode),
    };
    assert!(
        matches!(
            outcome,
            Ok(()) | Err(Error::PastEnd | Error::Busy | Error::NoSpace)
        ),
        "{outcome:?}"
    );
}

fn move_data(volume: &Volume, _: &Inode, rng: &mut Rng) {
    volume.host().advance(rng.i64(..).rem_euclid(100) * SECOND);
    volume.background_step();
}

/// Runs `workers` to their ends on one file while it is moved about. Checks that its log replays to
/// what readers saw, and returns that.
fn race(lock: &str, workers: &[Worker<'_>]) -> Vec<u8> {
    let mut rig = Rig::new(
        Shape {
            pm: 4096,
            journal: 32,
            disks: &[(8192, 1), (8192, 2)],
        },
        0,
    );
    rig.run(&SCALED);
    rig.run(&[Create("a"), Tune(Tunable::MaxUtilization, "2")]);
    rig.tune(Tunable::RangeLock, lock);
    let (volume, inode, done) = (
        &*rig.volume,
        rig.inode("a").unwrap(),
        &AtomicBool::new(false),
    );
    thread::scope(|scope| {
        let inode = &*inode;
        for (seed, background) in (100..).zip([disturb, move_data]) {
            scope.spawn(move || {
                let mut rng = Rng::with_seed(seed);
                while !done.load(Relaxed) {
                    background(volume, inode, &mut rng);
                    thread::yield_now();
                }
            });
        }
        let start = |(seed, &worker): (u64, &_)| {
            let worker: Worker<'_> = worker;
            scope.spawn(move || worker(volume, inode, &mut Rng::with_seed(seed)))
        };
        let running: Vec<_> = (0..).zip(workers).map(start).collect();
        let failures = running
            .into_iter()
            .filter_map(|worker| worker.join().err())
            .count();
        done.store(true, Relaxed);
        assert_eq!(failures, 0, "under range_lock={lock}");
    });

    let seen = contents(volume, &inode, false).unwrap();
    drop(inode);
    rig.sync_all().unwrap();
    let copy = recover(&Machine::new(rig.machine.state().current.clone()), 0).unwrap();
    rig.model = observe(&copy, None);
    let id = rig.model.find("a").unwrap();
    assert!(
        *rig.model.node(id).data == seen,
        "the log replays to other bytes"
    );
    rig.audit();
    rig.run(&[Checkpoint, Evict]);
    rig.empty();
    seen
}

#[test]
fn disjoint_writers_read_back_what_they_wrote() {
    let owner = |first: u64| {
        move |volume: &Volume, inode: &Inode, rng: &mut Rng| {
            let mut written = [None; RECORDS as usize];
            for _ in 0..ROUNDS {
                let (record, byte) = (first + 3 * rng.u64(..RECORDS / 3), rng.u8(1..));
                if let Some(old) = written[record as usize].replace(byte) {
                    assert_eq!(read_record(volume, inode, record, rng.bool()), Some(old));
                }
                write(
                    volume,
                    inode,
                    Some(record * RECORD),
                    &[byte; RECORD as usize],
                    rng.u8(..4) > 0,
                );
            }
        }
    };
    for lock in LOCKS {
        assert_eq!(
            race(lock, &[&owner(0), &owner(1), &owner(2)]).len() as u64,
            RECORDS * RECORD
        );
    }
}

#[test]
fn readers_never_see_part_of_a_write_punch_or_truncation() {
    let writer: Worker<'_> = &|volume, inode, rng| {
        for _ in 0..ROUNDS {
            let offset = rng.u64(..RECORDS) * RECORD;
            match rng.u8(..24) {
                0 => volume
                    .set_attr(
                        inode,
                        &AttrChange {
                            size: Some(offset),
                            ..Default::default()
                        },
                    )
                    .unwrap(),
                1 => volume
                    .punch_hole(inode, offset..offset + RECORD, 0)
                    .unwrap(),
                _ => write(
                    volume,
                    inode,
                    Some(offset),
                    &[rng.u8(1..); RECORD as usize],
                    rng.u8(..4) > 0,
                ),
            }
        }
    };
    let reader: Worker<'_> = &|volume, inode, rng| {
        for _ in 0..3 * ROUNDS {
            read_record(volume, inode, rng.u64(..RECORDS), rng.bool());
        }
    };
    for lock in LOCKS {
        let seen = race(lock, &[writer, writer, writer, reader, reader]);
        assert!(seen
            .chunks(RECORD as usize)
            .all(|record| record == [record[0]; RECORD as usize]));
    }
}

#[test]
fn appends_neither_overlap_nor_vanish() {
    let len = |round: u64| if round % 16 == 0 { RECORD } else { 1 + round % 300 } as usize;
    let appender = |byte: u8| {
        move |volume: &Volume, inode: &Inode, _: &mut Rng| {
            (0..ROUNDS)
                .for_each(|round| write(volume, inode, None, &vec![byte; len(round)], false));
        }
    };
    for lock in LOCKS {
        let seen = race(lock, &[&appender(0), &appender(1), &appender(2)]);
        let (mut rest, mut rounds) = (&seen[..], [0; 3]);
        while let Some(&byte) = rest.first() {
            let round = &mut rounds[usize::from(byte)];
            let record;
            (record, rest) = rest.split_at(len(*round));
            assert!(record.iter().all(|&it| it == byte));
            *round += 1;
        }
        assert_eq!(rounds, [ROUNDS; 3]);
    }
}

#[test]
fn no_store_through_the_cache_is_lost() {
    const ROUNDS: u8 = 60;
    let len = 24 * BLOCK;
    // Each worker has one byte of each block: two store to it, and one writes it.
    let worker = |own: u64| {
        move |volume: &Volume, inode: &Inode, _: &mut Rng| {
            volume.preallocate(inode, 0..len, true, 0).unwrap();
            for (round, block) in (1..=ROUNDS).flat_map(|round| (0..24).map(move |it| (round, it)))
            {
                let (offset, mut found) = (block * BLOCK + own * 1000, [0]);
                volume
                    .read(inode, offset, 1, false, &mut &mut found[..])
                    .unwrap();
                assert_eq!(found, [round - 1], "block {block} for worker {own}");
                match own {
                    0 => write(volume, inode, Some(offset), &[round], block % 2 == 0),
                    _ => inode
                        .cache()
                        .store(volume, inode, offset, &[round])
                        .unwrap(),
                }
            }
        }
    };
    let seen = race("atomic", &[&worker(0), &worker(1), &worker(2)]);
    assert_eq!(seen.iter().filter(|&&byte| byte == ROUNDS).count(), 3 * 24);
}

/// A buffer that does something else first, while its write holds a slot of the log.
struct Delayed<'a, F>(&'a [u8], Option<F>);

impl<F: FnOnce()> Source<Platform> for Delayed<'_, F> {
    fn copy_to_pm(&mut self, pm: &Machine, offset: u64, len: usize) -> Result {
        self.1.take().into_iter().for_each(|first| first());
        Source::<Platform>::copy_to_pm(&mut self.0, pm, offset, len)
    }

    fn copy_to(&mut self, _: &mut [u8]) -> Result {
        panic!("the write is not for PM")
    }
}

/// A buffer that keeps nothing, and does something else while its read holds the range.
struct Distracted<F>(F, bool);

impl<F: FnMut() -> bool> Sink<Platform> for Distracted<F> {
    fn copy_from_pm(&mut self, _: &Machine, _: u64, _: usize) -> Result {
        self.zero(0)
    }

    fn copy_from(&mut self, _: &[u8]) -> Result {
        self.zero(0)
    }

    fn zero(&mut self, _: usize) -> Result {
        self.1 = self.0();
        Ok(())
    }
}

/// Has threads meet in a file until its lock lets one write a block while another holds the first.
fn share(volume: &Volume, inode: &Inode) {
    let overtakes = |_| {
        thread::scope(|scope| {
            let (done, is_done) = mpsc::channel();
            let meet = || {
                let done = done.clone();
                scope.spawn(move || {
                    write(volume, inode, Some(BLOCK), &[1], true);
                    done.send(())
                });
                is_done.recv_timeout(Duration::from_millis(10)).is_ok()
            };
            let mut reader = Distracted(meet, false);
            volume.read(inode, 0, 1, false, &mut reader).unwrap();
            reader.1
        })
    };
    assert!((0..10_000).any(overtakes), "the file is never shared");
}

/// Figure 3 of the pNOVA paper.
#[test]
fn a_later_slot_commits_before_an_earlier_one() {
    for lock in ["atomic", "interval"] {
        let mut rig = Rig::new(Shape::TINY, 0);
        rig.tune(Tunable::RangeLock, lock);
        rig.run(&[Create("a"), Append("a", 2 * BLOCK, How::Sync)]);
        let (volume, inode) = (&*rig.volume, &*rig.inode("a").unwrap());
        share(volume, inode);
        let neither = observe(volume, None);
        let (id, time) = (neither.find("a").unwrap(), volume.host().now());
        let mut later_only = neither.clone();
        later_only.node(id).write(BLOCK, b"later write", time);
        let mut both = later_only.clone();
        both.node(id).write(0, b"earlier write", time);

        rig.machine.record();
        let mut while_later_ran = Vec::new();
        let later = || {
            thread::scope(|scope| {
                drop(scope.spawn(|| write(volume, inode, Some(BLOCK), b"later write", true)))
            });
            while_later_ran = rig.machine.take_crash_points();
        };
        volume
            .write(
                inode,
                &mut Write::new(Some(0), 13, time),
                &mut Delayed(b"earlier write", Some(later)),
            )
            .unwrap();

        for (mut points, [before, after]) in [
            (while_later_ran, [&neither, &later_only]),
            (rig.machine.take_crash_points(), [&later_only, &both]),
        ] {
            let mut explorer = Explorer::new(8);
            explorer.judge_point(&points.pop().unwrap(), &[after], true);
            points
                .iter()
                .for_each(|point| explorer.judge_point(point, &[before, after], true));
        }
        assert_eq!(volume.counter(Counter::WriteDiskBytes), 0);
    }
}

#[test]
fn a_checkpoint_remembers_a_write_that_outlasts_it() {
    let mut rig = Rig::new(Shape::TINY, 0);
    rig.run(&[
        Create("a"),
        Append("a", 2 * BLOCK, How::Sync),
        Migrate("a", 1),
    ]);
    let (volume, inode) = (&*rig.volume, &*rig.inode("a").unwrap());
    share(volume, inode);
    volume.host().advance(400 * SECOND);
    thread::scope(|scope| {
        let (done, is_done) = mpsc::channel();
        let checkpoint = || {
            scope.spawn(move || done.send(volume.background_step()));
            // It may rightly wait for the write.
            let _ = is_done.recv_timeout(Duration::from_millis(100));
        };
        let mut source = Delayed(b"late", Some(checkpoint));
        volume
            .write(inode, &mut Write::new(Some(0), 4, 0), &mut source)
            .unwrap();
    });
    assert_eq!(volume.counter(Counter::JournalCheckpoints), 1);
    assert_eq!(volume.checkpoint_journal(), Ok(()));
}
