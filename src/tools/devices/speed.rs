// SPDX-License-Identifier: GPL-2.0

//! Sorts disks into tiers by a short measurement that only reads.

use super::Medium;
use crate::text::{About, Size};
use anyhow::Result;
use rustix::fs::{fcntl_getfl, fcntl_setfl, OFlags};
use std::{
    fmt, io,
    os::unix::fs::FileExt,
    time::{Duration, Instant},
};
use tpfs_engine::format::{mix, BLOCK_BYTES, BLOCK_SIZE};

const STREAM_BYTES: usize = 1 << 20;
const TRIAL: Duration = Duration::from_millis(250);

/// Disks share a tier unless one takes this many times as long as another.
const DISTINCT: u32 = 2;

#[derive(Clone, Copy)]
pub struct Speed {
    /// The time to read one block at random.
    latency: Duration,
    /// The time to read the next [`STREAM_BYTES`].
    streaming: Duration,
}

impl Speed {
    pub fn measure(disk: &Medium) -> Result<Self> {
        let flags = fcntl_getfl(&disk.file).about(&disk.path)?;
        // An image on a file system with no direct I/O is as fast as its cache.
        let _ = fcntl_setfl(&disk.file, flags | OFlags::DIRECT);
        let speed = Self::time_reads(disk);
        fcntl_setfl(&disk.file, flags).about(&disk.path)?;
        speed.about(&disk.path)
    }

    fn time_reads(disk: &Medium) -> io::Result<Self> {
        let mut memory = vec![0; STREAM_BYTES + BLOCK_BYTES];
        let aligned = memory.as_ptr().align_offset(BLOCK_BYTES);
        let buffer = &mut memory[aligned..][..STREAM_BYTES];
        let stride = STREAM_BYTES as u64;
        Ok(Self {
            latency: typical_time(|round| {
                let offset = mix(round) % disk.blocks() * BLOCK_SIZE;
                disk.file.read_exact_at(&mut buffer[..BLOCK_BYTES], offset)
            })?,
            streaming: typical_time(|round| {
                let offset = round % (disk.bytes / stride) * stride;
                disk.file.read_exact_at(buffer, offset)
            })?,
        })
    }

    /// The time for a mix of small reads and migration.
    fn cost(self) -> Duration {
        self.latency * 4 + self.streaming
    }
}

/// The median time of `read` in the second half of a trial, when caches and bursts are spent.
fn typical_time(mut read: impl FnMut(u64) -> io::Result<()>) -> io::Result<Duration> {
    let (trial, mut times) = (Instant::now(), Vec::new());
    for round in 0.. {
        let start = Instant::now();
        read(round)?;
        if trial.elapsed() >= TRIAL / 2 {
            times.push(start.elapsed());
        }
        if trial.elapsed() >= TRIAL && times.len() >= 3 {
            break;
        }
    }
    times.sort_unstable();
    Ok(times[times.len() / 2])
}

impl fmt::Display for Speed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bandwidth = Size((STREAM_BYTES as f64 / self.streaming.as_secs_f64()) as u64);
        write!(f, "{bandwidth}/s, {} µs", self.latency.as_micros())
    }
}

/// Gives each disk its class, counting from 0 for the fastest.
pub fn classify(speeds: &[Speed]) -> Vec<usize> {
    let mut leaders: Vec<Duration> = speeds.iter().map(|it| it.cost()).collect();
    leaders.sort_unstable();
    leaders.dedup_by(|next, leader| *next < *leader * DISTINCT);
    let class = |speed: &Speed| leaders.partition_point(|&it| it <= speed.cost()) - 1;
    speeds.iter().map(class).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn similar_disks_share_a_class() {
        let micros = [
            (10_000, 10_000),
            (10, 400),
            (80, 2000),
            (12, 500),
            (90, 2400),
        ];
        let speeds = micros.map(|(latency, streaming)| Speed {
            latency: Duration::from_micros(latency),
            streaming: Duration::from_micros(streaming),
        });
        assert_eq!(classify(&speeds), [2, 0, 1, 0, 1]);
    }
}
