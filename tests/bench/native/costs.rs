// SPDX-License-Identifier: GPL-2.0

//! Counts what an operation costs on any machine.

use tpfs_bench::{take_costs, Costs, Memory, Page, Subject, OPERATIONS, PM_BYTES};
use tpfs_engine::{format::BLOCK_BYTES, Result};

const REPEATS: usize = 200_000;

const COLUMNS: [fn(&Costs) -> u64; 4] = [
    |it| it.fences,
    |it| it.lines,
    |it| it.bytes,
    |it| it.allocations,
];

fn main() -> Result {
    let (pm, mut page) = (Memory::new(PM_BYTES), Page([3; BLOCK_BYTES]));
    println!("| Median (mean) | Fences | Cache lines stored | Bytes stored | Allocations |");
    println!("|---|--:|--:|--:|--:|");
    for (title, operation) in OPERATIONS {
        let subject = Subject::new(pm, "atomic")?;
        let once = |_| {
            take_costs();
            operation(&subject, &mut page).map(|()| take_costs())
        };
        let mut costs = (0..REPEATS).map(once).collect::<Result<Vec<_>>>()?;
        let cells = COLUMNS.map(|count| {
            costs.sort_by_key(count);
            let mean = costs.iter().map(count).sum::<u64>() as f64 / REPEATS as f64;
            format!("{} ({mean:.2})", count(&costs[REPEATS / 2]))
        });
        println!("| {title} | {} |", cells.join(" | "));
    }
    println!();
    Ok(())
}
