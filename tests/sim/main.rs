// SPDX-License-Identifier: GPL-2.0

//! Explores crash states until enough distinct ones have been judged.

use clap::Parser;
use std::time::Instant;
use tpfs_sim::Explorer;

/// Crashes every sequence of one and two operations, and then seeded longer ones.
#[derive(Parser)]
struct Arguments {
    /// Go on until this many distinct crash states have been judged
    #[arg(long, default_value_t = 1_000_000)]
    states: usize,
    /// How many randomly torn states to try at each crash point
    #[arg(long, default_value_t = 64)]
    torn: usize,
    /// Run only seeded sequences, from this seed on
    #[arg(long)]
    seed: Option<u64>,
}

fn main() {
    let Arguments { states, torn, seed } = Arguments::parse();
    let (mut explorer, began) = (Explorer::new(torn), Instant::now());
    let report = |explorer: &Explorer, done: &str| {
        let (count, seconds) = (explorer.distinct_states(), began.elapsed().as_secs());
        println!("{seconds:4} s {count:9} distinct crash states  {done}");
    };
    if seed.is_none() {
        explorer.singles();
        report(&explorer, "every operation");
        explorer.pairs(1);
        report(&explorer, "every pair of operations");
    }
    for (seed, count) in (seed.unwrap_or(0)..).zip(1..) {
        explorer.seeded(seed);
        let is_enough = explorer.distinct_states() >= states;
        if is_enough || count % 25 == 0 {
            report(&explorer, &format!("{count} seeded sequences"));
        }
        if is_enough {
            return println!("no violation");
        }
    }
}
