// SPDX-License-Identifier: GPL-2.0

//! Measures how the costs of one file grow with its extents. Any arguments are the numbers of them.

use std::time::Instant;
use tpfs_bench::{Memory, Page, Sparse};
use tpfs_engine::{
    format::{mix, BLOCK_BYTES},
    Result,
};

const EXTENTS: [u32; 3] = [100_000, 1_000_000, 10_000_000];

/// The log of the largest file takes up to half of it.
const PM_BYTES: usize = 2 << 30;

/// Much more than any cache of the CPU's.
const DISK_BYTES: usize = 256 << 20;

const ROUNDS: usize = 31;
const PER_ROUND: usize = 4096;

struct Random(u64);

impl Random {
    fn below(&mut self, end: u32) -> u32 {
        self.0 += 1;
        (mix(self.0) % u64::from(end)) as u32
    }
}

/// What `work` returns, and the nanoseconds that it took.
fn timed<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let start = Instant::now();
    Ok((work()?, start.elapsed().as_nanos() as f64))
}

/// Writes each extent once, in random order. Returns the time that all but one in 10,000 writes
/// were within, which is that of the steps in which the log is cleaned.
fn fill(file: &Sparse, extents: u32, random: &mut Random) -> Result<f64> {
    let mut order = Vec::from_iter(0..extents);
    for end in (1..extents).rev() {
        order.swap(end as usize, random.below(end + 1) as usize);
    }
    let (page, mut times) = (Page([1; BLOCK_BYTES]), Vec::new());
    for round in order.chunks(PER_ROUND) {
        for &extent in round {
            times.push(timed(|| file.write(extent, &page.0))?.1);
        }
        file.demote();
    }
    let rank = times.len() - times.len() / 10_000 - 1;
    Ok(*times.select_nth_unstable_by(rank, f64::total_cmp).1)
}

/// The nanoseconds for a random write, a random read, and the move of one block.
fn round(file: &Sparse, extents: u32, random: &mut Random) -> Result<[f64; 3]> {
    let mut page = Page([2; BLOCK_BYTES]);
    let mut each = |work: &mut dyn FnMut(u32) -> Result| -> Result<f64> {
        let all = || (0..PER_ROUND).try_for_each(|_| work(random.below(extents)));
        Ok(timed(all)?.1 / PER_ROUND as f64)
    };
    let write = each(&mut |extent| file.write(extent, &page.0))?;
    let read = each(&mut |extent| file.read(extent, &mut page.0))?;
    let (moved, moving) = timed(|| Ok(file.demote()))?;
    Ok([write, read, moving / moved as f64])
}

fn main() -> Result {
    let asked = Vec::from_iter(std::env::args().filter_map(|it| it.parse().ok()));
    let sizes = if asked.is_empty() {
        &EXTENTS[..]
    } else {
        &asked
    };
    let (pm, disk) = (Memory::new(PM_BYTES), Memory::new(DISK_BYTES));
    println!(
        "| Extents | Write, ns | Read, ns | Move of a block, ns | Write at p99.99, µs \
         | DRAM, bytes each | Load, ns each | Truncation, ns each |"
    );
    println!("|--:|--:|--:|--:|--:|--:|--:|--:|");
    for &extents in sizes {
        let (file, random) = (Sparse::new(pm, disk)?, &mut Random(0));
        let slow = fill(&file, extents, random)? / 1000.0;
        let rounds = (0..ROUNDS).map(|_| round(&file, extents, random));
        let mut rounds = rounds.collect::<Result<Vec<_>>>()?;
        let [write, read, step] = [0, 1, 2].map(|column| {
            rounds.sort_by(|one, other| one[column].total_cmp(&other[column]));
            rounds[ROUNDS / 2][column]
        });
        let (held, load) = timed(|| file.reload())?;
        let ((), cut) = timed(|| file.truncate())?;
        let [dram, load, cut] = [held as f64, load, cut].map(|it| it / f64::from(extents));
        println!(
            "| {extents} | {write:.0} | {read:.0} | {step:.0} | {slow:.0} \
             | {dram:.1} | {load:.0} | {cut:.0} |"
        );
    }
    println!();
    Ok(())
}
