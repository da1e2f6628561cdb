// SPDX-License-Identifier: GPL-2.0

//! Measures the engine on the real CPU: what an operation costs, and how a shared file scales.

mod world;

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};
use tpfs_engine::{
    format::{Attr, Kind, SECOND},
    FormatOptions, Inode, Media, NewInode, Result, Tunable, Volume, Write,
};
use world::{take_costs, Dram, Memory, Native};

const BLOCK: usize = 4096;
const PRIVATE_REGION: u64 = 8 << 20;
const ROUNDS: usize = 7;
const ROUND: Duration = Duration::from_millis(150);

#[repr(align(4096))]
struct Page([u8; BLOCK]);

/// A volume with one file.
struct Subject {
    volume: Volume<Native>,
    file: Inode<Native>,
}

impl Subject {
    fn new(pm: Memory, range_lock: &str) -> Result<Self> {
        let options = FormatOptions {
            uuid: [1; 16],
            label: b"",
            disks: &[],
            journal_blocks: None,
            root_owner: (0, 0),
        };
        let volume = Volume::format(
            Media {
                pm,
                disks: Dram,
                host: Dram,
            },
            &options,
        )?;
        volume.start_writing()?;
        volume.tunables().set(
            Tunable::RangeLock
                .parse(range_lock)
                .expect("a kind of range lock"),
        );
        let file = volume.new_inode(&NewInode::plain(Kind::File, Attr::default()))?;
        volume.publish_unnamed(&file)?;
        Ok(Self { volume, file })
    }

    fn write(&self, offset: Option<u64>, mut bytes: &[u8]) -> Result {
        let mut write = Write::new(offset, bytes.len() as u64, SECOND);
        self.volume
            .write(&self.file, &mut write, &mut bytes)
            .map(drop)
    }

    fn read(&self, offset: u64, mut buffer: &mut [u8]) -> Result {
        self.volume
            .read(&self.file, offset, buffer.len() as u64, false, &mut buffer)
            .map(drop)
    }
}

/// Operations a second, with a thread on its own block of each subject's file, as in FxMark's DWOM
/// and DRBM.
fn rate(subjects: &[&Subject], writes: bool) -> Result<f64> {
    let offset = |id: usize| id as u64 * PRIVATE_REGION;
    for (id, subject) in subjects.iter().enumerate() {
        subject.write(Some(offset(id)), &[1; BLOCK])?;
    }
    let (stop, start) = (AtomicBool::new(false), Instant::now());
    let work = |id: usize| {
        tpfs_host::set_cpu(id);
        let (mut buffer, mut done) = (Page([2; BLOCK]), 0);
        while !stop.load(Relaxed) {
            match writes {
                true => subjects[id].write(Some(offset(id)), &buffer.0)?,
                false => subjects[id].read(offset(id), std::hint::black_box(&mut buffer.0))?,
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

fn report_costs(pm: Memory) -> Result {
    const OPERATIONS: u32 = 200_000;
    println!("| Operation | ns | Fences | Lines stored | Bytes stored | Allocations |");
    println!("|---|--:|--:|--:|--:|--:|");
    for (title, offset, len) in [
        ("128-byte append", None, 128),
        ("4 KiB overwrite", Some(0), BLOCK),
    ] {
        let (subject, bytes) = (Subject::new(pm, "atomic")?, vec![3; len]);
        take_costs();
        let start = Instant::now();
        (0..OPERATIONS).try_for_each(|_| subject.write(offset, &bytes))?;
        let (elapsed, costs) = (start.elapsed() / OPERATIONS, take_costs());
        let [fences, lines, bytes, allocations] =
            [costs.fences, costs.lines, costs.bytes, costs.allocations]
                .map(|it| it as f64 / f64::from(OPERATIONS));
        println!(
            "| {title} | {} | {fences:.2} | {lines:.1} | {bytes:.0} | {allocations:.3} |",
            elapsed.as_nanos()
        );
    }
    Ok(())
}

/// The last row of each kind is the machine's own ceiling: two threads that share nothing.
fn report_scaling([pm, other_pm]: [Memory; 2]) -> Result {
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
    Ok(())
}

fn main() -> Result {
    let pm = [(); 2].map(|()| Memory::new(128 << 20));
    report_costs(pm[0])?;
    println!();
    report_scaling(pm)
}
