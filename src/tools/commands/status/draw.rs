// SPDX-License-Identifier: GPL-2.0

//! A sample as people read it.

use super::sample::{device_path, Sample, MIGRATIONS};
use crate::{
    terminal::{bar, paint, percent},
    text::{counted, Escaped, Size},
};
use std::fmt::{self, Formatter};
use tpfs_engine::{
    abi::{self, DeviceInfo},
    format::{DisplayUuid, BLOCK_SIZE},
    Counter, MoverState, Tunable,
};

const BAR_WIDTH: usize = 24;

impl fmt::Display for Sample {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let label = match &*self.label {
            [] => String::new(),
            label => format!(" \"{}\"", Escaped(label)),
        };
        let (uuid, inodes) = (
            DisplayUuid(self.status.uuid),
            counted(self.status.inodes, "inode"),
        );
        writeln!(f, "Volume {uuid}{label}, {inodes}\n")?;
        self.draw_space(f)?;
        writeln!(f)?;
        self.draw_traffic(f)?;
        self.draw_journal(f)?;
        self.draw_movers(f)
    }
}

impl Sample {
    fn draw_space(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let tiers = self.tiers();
        for (&tier, usage) in &tiers {
            let name = format!("Tier {tier}{}", if tier == 0 { " (PM)" } else { "" });
            let threshold = match tier {
                _ if tiers.keys().last() == Some(&tier) => String::new(),
                0 => format!("  demotes above {}%", self.status.utilization_threshold),
                _ => format!(
                    "  demotes above {}%",
                    self.tunable(Tunable::TierUtilization)
                ),
            };
            let gauge = gauge(tier, usage.used_bytes, usage.total_bytes);
            writeln!(f, "{name:<15} {gauge}{threshold}")?;
            for device in self.devices.iter().filter(|it| it.tier == tier) {
                draw_device(f, device)?;
            }
        }
        Ok(())
    }

    fn draw_traffic(&self, f: &mut Formatter<'_>) -> fmt::Result {
        use Counter::*;

        let reads = [("PM", ReadPmBytes), ("disk", ReadDiskBytes)];
        let writes = [
            ("PM", WritePmBytes),
            ("journal", WriteJournalBytes),
            ("disk", WriteDiskBytes),
        ];
        row(f, "Read", reads.map(|(name, it)| self.flow(name, it, 1)))?;
        self.draw_heat(f)?;
        row(
            f,
            "Written",
            writes.map(|(name, it)| self.flow(name, it, 1)),
        )?;
        let reasons = [
            ("small", PlacedSmall),
            ("synchronous", PlacedSync),
            ("large and asynchronous", PlacedLargeAsync),
            ("pinned", PlacedPinned),
            ("diverted from a full tier", PlacedOverflow),
        ];
        row(f, "Writes", reasons.map(|(name, it)| self.tally(name, it)))?;

        let right = self.count(SyncRight) + self.count(AsyncRight);
        let all = right + self.count(SyncWrong) + self.count(AsyncWrong);
        let accuracy = format!(
            "fsync foreseen rightly for {} of blocks",
            percent(right, all)
        );
        row(f, "Predicted", [(all > 0).then_some(accuracy)])
    }

    fn draw_heat(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let served = self.pm_percents().map(|[now, doubled, quadrupled]| {
            format!(
                "{now:.0}% of recent uncached reads; twice the PM would serve {doubled:.0}%, \
                 four times {quadrupled:.0}%"
            )
        });
        row(f, "PM served", [served])?;
        let bytes = self.heat.overlay_bytes;
        let overlays = format!("{} of free PM holds copies of hot disk data", Size(bytes));
        row(f, "Overlays", [(bytes > 0).then_some(overlays)])
    }

    fn draw_journal(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (live, total) = (
            self.status.journal_live_bytes,
            self.status.journal_total_bytes,
        );
        let parts = [
            Some(match live > total {
                true => format!(
                    "{}, with PM borrowed beyond its {}",
                    Size(live),
                    Size(total)
                ),
                false => format!("{} of {}", Size(live), Size(total)),
            }),
            (self.tunable(Tunable::Journal) == "off").then(|| "switched off".to_owned()),
            Some(counted(
                self.count(Counter::JournalCheckpoints),
                "checkpoint",
            )),
            self.tally("delta writes", Counter::JournalDeltaWrites),
        ];
        row(f, "Journal", parts.into_iter().filter(|_| total > 0))
    }

    fn draw_movers(&self, f: &mut Formatter<'_>) -> fmt::Result {
        row(
            f,
            "Migrated",
            MIGRATIONS.map(|(kind, it)| self.flow(kind.name(), it, BLOCK_SIZE)),
        )?;
        let logs = [
            ("compacted", Counter::LogsCleaned),
            ("moved to disk", Counter::LogsDemoted),
            ("brought back", Counter::LogsPromoted),
        ];
        row(f, "Logs", logs.map(|(name, it)| self.tally(name, it)))?;

        let state = match self.mover() {
            _ if self.devices.len() == 1 => "idle: the volume has no disk",
            Some(MoverState::Idle) => "idle: every tier is below its threshold",
            Some(MoverState::Working) => "working",
            Some(MoverState::DisksFull) => "stuck: PM is over its threshold, and no disk has room",
            Some(MoverState::NothingToMove) => {
                "stuck: PM holds only metadata and pinned or busy data"
            }
            Some(MoverState::IoError) => "stuck: a device failed; see the kernel log",
            None => &self.mover_name(),
        };
        let waits = self.tally("waits by writers", Counter::WriterWaits);
        let errors = self.tally("I/O errors", Counter::MigrationErrors);
        row(f, "Movers", [Some(state.to_owned()), waits, errors])
    }

    /// The bytes that a counter stands for, and their rate, unless there are none.
    fn flow(&self, name: &str, counter: Counter, unit: u64) -> Option<String> {
        let (bytes, rate) = (self.count(counter) * unit, self.rate(counter) * unit);
        let rate = if rate > 0 {
            format!(" ({}/s)", Size(rate))
        } else {
            String::new()
        };
        (bytes > 0).then(|| format!("{name} {}{rate}", Size(bytes)))
    }

    fn tally(&self, name: &str, counter: Counter) -> Option<String> {
        let count = self.count(counter);
        (count > 0).then(|| format!("{count} {name}"))
    }
}

fn draw_device(f: &mut Formatter<'_>, device: &DeviceInfo) -> fmt::Result {
    let name = device_path(device).unwrap_or_else(|| format!("disk {}", device.index));
    let state = match device.flags {
        flags if flags & abi::DEVICE_FORGOTTEN != 0 => Some("forgotten"),
        flags if flags & abi::DEVICE_MISSING != 0 => Some("missing"),
        flags if flags & abi::DEVICE_FAILING != 0 => Some("failing"),
        flags if flags & abi::DEVICE_EVACUATING != 0 => Some("evacuating"),
        _ => None,
    };
    let mut notes = Vec::from_iter(state.map(str::to_owned));
    for (count, noun) in [
        (device.read_errors, "read error"),
        (device.write_errors, "write error"),
        (device.flush_errors, "flush error"),
    ] {
        if count > 0 {
            notes.push(counted(count.into(), noun));
        }
    }
    let gauge = gauge(device.tier, device.used_bytes, device.total_bytes);
    let line = format!("  {name:<13} {gauge}  {}", notes.join(", "));
    writeln!(f, "{}", line.trim_end())
}

fn gauge(tier: u32, used: u64, total: u64) -> String {
    let bar = paint(tier, &bar(used, total, BAR_WIDTH));
    format!(
        "{bar} {:>4} {:>9} of {}",
        percent(used, total),
        Size(used),
        Size(total)
    )
}

fn row(
    f: &mut Formatter<'_>,
    title: &str,
    parts: impl IntoIterator<Item = Option<String>>,
) -> fmt::Result {
    let parts: Vec<String> = parts.into_iter().flatten().collect();
    let text = if parts.is_empty() {
        "-".to_owned()
    } else {
        parts.join(", ")
    };
    writeln!(f, "{title:<10} {text}")
}
