// SPDX-License-Identifier: GPL-2.0

//! Times each operation on the real CPU.

use criterion::Criterion;
use std::time::Duration;
use tpfs_bench::{Memory, Page, Subject, OPERATIONS, PM_BYTES};
use tpfs_engine::{format::BLOCK_BYTES, Result};

fn main() -> Result {
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(500))
        .measurement_time(Duration::from_secs(2))
        .configure_from_args();
    let (pm, mut page) = (Memory::new(PM_BYTES), Page([3; BLOCK_BYTES]));
    for (title, operation) in OPERATIONS {
        let subject = Subject::new(pm, "atomic")?;
        criterion.bench_function(title, |bencher| {
            bencher.iter(|| operation(&subject, &mut page).expect(title));
        });
    }
    criterion.final_summary();
    Ok(())
}
