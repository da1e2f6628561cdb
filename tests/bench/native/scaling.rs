// SPDX-License-Identifier: GPL-2.0

//! Measures how a shared file scales on the real CPU.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};
use tpfs_bench::{Memory, Page, Subject, PM_BYTES};
use tpfs_engine::{format::BLOCK_BYTES, Result};

const PRIVATE_REGION: u64 = 8 << 20;
const ROUNDS: usize = 7;
const ROUND: Duration = Duration::from_millis(150);

/// Operations a second, with a thread on its own block of each subject's file, as in FxMark's DWOM
/// and DRBM.
fn rate(subjects: &[&Subject], writes: bool) -> Result<f64> {
    let offset = |id: usize| id as u64 * PRIVATE_REGION;
    for (id, subject) in subjects.iter().enumerate() {
        subject.write(Some(offset(id)), &[1; BLOCK_BYTES])?;
    }
    let (stop, start) = (AtomicBool::new(false), Instant::now());
    let work = |id: usize| {
        tpfs_host::set_cpu(id);
        let (mut buffer, mut done) = (Page([2; BLOCK_BYTES]), 0);
        while !stop.load(Relaxed) {
            match writes {
                true => subjects[id].write(Some(offset(id)), &buffer.0)?,
                false => subjects[id].read(offset(id), &mut buffer.0)?,
            }
            done += 1;
        }
        Ok(done)
    };
    let done: Result<u64> = thread::scope(|scope| {
        let workers: Vec<_> = (0..subjects.len())
            .map(|id| scope.spawn(move || work(id)))
            .collect();
        thread::sleep(ROUND);
        stop.store(true, Relaxed);
        workers
            .into_iter()
            .map(|worker| worker.join().expect("a worker"))
            .sum()
    });
    Ok(done? as f64 / start.elapsed().as_secs_f64())
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The last row of each kind is the machine's own ceiling: two threads that share nothing.
fn main() -> Result {
    let [pm, other_pm] = [(); 2].map(|()| Memory::new(PM_BYTES));
    println!("| Operation | Sharing | 1 thread | 2 threads | Ratio |");
    println!("|---|---|--:|--:|--:|");
    for (title, writes) in [("Overwrites", true), ("Reads", false)] {
        for sharing in [Some("atomic"), Some("interval"), Some("inode"), None] {
            let round = |_| {
                let lock = sharing.unwrap_or("atomic");
                let (first, other) = (Subject::new(pm, lock)?, Subject::new(other_pm, lock)?);
                let second = if sharing.is_some() { &first } else { &other };
                Ok((rate(&[&first], writes)?, rate(&[&first, second], writes)?))
            };
            let rounds = (0..ROUNDS).map(round).collect::<Result<Vec<_>>>()?;
            let column = |pick: fn(&(f64, f64)) -> f64| median(rounds.iter().map(pick).collect());
            let [one, two, ratio] = [
                column(|it| it.0),
                column(|it| it.1),
                column(|it| it.1 / it.0),
            ];
            let sharing = sharing.unwrap_or("two volumes");
            println!("| {title} | {sharing} | {one:.0} | {two:.0} | {ratio:.2} |");
        }
    }
    println!();
    Ok(())
}
