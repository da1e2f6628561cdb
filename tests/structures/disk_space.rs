// SPDX-License-Identifier: GPL-2.0

//! The allocator of a disk: against a bitmap, and as churn ages it.

use crate::{
    placer::{Placer, Stream, Want},
    runtime::Scheduled,
};
use fastrand::Rng;
use std::ops::Range;

const MIB: u64 = 256;

/// Where a file lies.
type File = Vec<Range<u64>>;

struct Disk(Placer<Scheduled>);

impl Disk {
    fn new(blocks: u64) -> Self {
        let mut placer = Placer::new(blocks);
        placer.runs.give(0..blocks);
        Self(placer)
    }

    /// Adds so many blocks to a file, of whose final size the disk is told nothing if it `grows`.
    fn append(&mut self, file: &mut File, mut blocks: u64, grows: bool) {
        while blocks > 0 {
            let stripe = u64::MAX;
            let want = Want {
                blocks,
                grows,
                stripe,
            };
            let resumed = match file.last() {
                Some(last) => self.0.resume(last.end, want),
                None => Err(Stream::default()),
            };
            let taken = resumed.unwrap_or_else(|it| self.0.start(want, it, |_| true).unwrap());
            assert!((1..=blocks).contains(&(taken.end - taken.start)));
            blocks -= taken.end - taken.start;
            match file.last_mut() {
                Some(last) if last.end == taken.start => last.end = taken.end,
                _ => file.push(taken),
            }
        }
    }

    /// Writes a file as the engine would: all at once if it is small, and otherwise in steps.
    fn write(&mut self, blocks: u64) -> File {
        let mut file = File::new();
        for done in (0..blocks).step_by(MIB as usize) {
            self.append(&mut file, MIB.min(blocks - done), blocks >= MIB);
        }
        file
    }

    fn delete(&mut self, file: File) {
        for run in file {
            assert!(self.0.give(run));
        }
    }
}

#[test]
fn it_agrees_with_a_bitmap_and_gives_out_every_block() {
    const BLOCKS: u64 = 4096;
    let (mut disk, mut rng) = (Disk::new(BLOCKS), Rng::with_seed(0));
    let (mut files, mut most_kept) = (vec![File::new(); 40], 0);
    for round in 0..20_000 {
        let (file, free) = (&mut files[rng.usize(..40)], disk.0.runs.free());
        match rng.u8(..12) {
            0 => disk.delete(std::mem::take(file)),
            1 => file.extend(disk.0.runs.take_at(rng.u64(..BLOCKS), rng.u64(1..9))),
            2 if round % 16 == 0 => disk.append(file, free, false),
            _ => disk.append(file, rng.u64(1..20).min(free), rng.bool()),
        }
        most_kept = most_kept.max(disk.0.runs.kept());
        if round % 32 != 0 {
            continue;
        }

        let runs = &mut disk.0.runs;
        let free = Vec::from_iter(runs.iter());
        let mut owned = Vec::from_iter(files.iter().flatten().chain(&free).cloned().flatten());
        owned.sort_unstable();
        assert!(owned.into_iter().eq(0..BLOCKS), "each block has one owner");
        assert!(free.windows(2).all(|pair| pair[0].end < pair[1].start));

        let lengths = || free.iter().map(|run| run.end - run.start);
        assert_eq!(runs.free(), lengths().sum());
        assert_eq!(
            runs.scraps(),
            lengths().filter(|&it| it < runs.long()).sum()
        );
        assert_eq!(
            runs.fitting(1).flatten().count() as u64,
            runs.free() - runs.kept()
        );

        let (len, start) = (rng.u64(1..30), rng.u64(..BLOCKS));
        let shunned = start..start + 1000;
        let is_outside = |run: &Range<u64>| run.end <= shunned.start || run.start >= shunned.end;
        assert_eq!(
            runs.fitting_outside(len, &shunned),
            runs.fitting(len).find(is_outside)
        );
        for run in free {
            assert!(
                !runs.give(run.end - 1..run.end + 1),
                "a block is freed twice"
            );
            assert!(!runs.give(run.start.saturating_sub(1)..run.start + 1));
        }
    }
    assert!(most_kept > 100);
}

#[test]
fn a_disk_that_churn_has_aged_takes_a_long_file_in_few_runs() {
    const BLOCKS: u64 = 2048 * MIB;
    for (smallest, largest) in [
        (4, 64),
        (16, 512),
        (4, 1024),
        (256, 1024),
        (16, 2048),
        (16, 8192),
    ] {
        let (mut disk, mut rng) = (Disk::new(BLOCKS), Rng::with_seed(0));
        let (mut files, mut written) = (Vec::new(), 0);
        while written < 5 * BLOCKS {
            let blocks = rng.u64(smallest..=largest);
            files.push(disk.write(blocks));
            written += blocks;
            while disk.0.runs.free() < BLOCKS / 5 {
                disk.delete(files.swap_remove(rng.usize(..files.len())));
            }
        }
        let runs = disk.write(256 * MIB).len();
        println!("after files of {smallest} to {largest} blocks: {runs} runs");
        assert!(runs <= 32);
    }
}

#[test]
fn files_that_take_turns_each_get_few_runs() {
    for (count, step) in [(2, MIB), (16, MIB), (200, 16)] {
        let (mut disk, mut files) = (Disk::new(16384 * MIB), vec![File::new(); count]);
        for _ in 0..256 {
            files.iter_mut().for_each(|it| disk.append(it, step, true));
        }
        let most = files.iter().map(Vec::len).max();
        assert!(most <= Some(6), "one of {count} files has {most:?} runs");
    }
}

#[test]
fn files_that_are_written_one_by_one_leave_no_gaps() {
    let mut disk = Disk::new(1024 * MIB);
    for size in 1..40 {
        assert_eq!(disk.write(size * MIB).len(), 1);
    }
    assert_eq!((disk.0.runs.iter().count(), disk.0.runs.kept()), (1, 0));
}
