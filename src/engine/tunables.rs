// SPDX-License-Identifier: GPL-2.0

//! Parameters. Each is both a mount option and a sysfs file, and may change at any time.

use crate::{
    atomic::{AtomicU64, Relaxed},
    format::BLOCK_SIZE,
    lock::Sharing,
};
use core::fmt;

named_enum! {
    /// A parameter. The defaults are the papers'.
    pub enum Tunable {
        /// A file that has fewer blocks than this written between fsyncs is synchronous.
        SyncThreshold = "sync_threshold",
        /// A write is large once its write-size counter is above this.
        SizeThreshold = "size_threshold",
        /// Shorter writes are never large.
        SmallWrite = "small_write",
        /// A write this long is large by itself.
        LargeWrite = "large_write",
        /// A file is read-dominated once it has been read this many times over with no write.
        ReadThreshold = "read_threshold",
        /// The lowest utilization threshold of PM, in percent.
        MinUtilization = "min_utilization",
        /// The highest utilization threshold of PM, in percent.
        MaxUtilization = "max_utilization",
        /// Reads are out of balance when PM or DRAM serves this many times more than the other.
        DataflowRatio = "dataflow_ratio",
        /// For how many seconds running they must be out of balance.
        DataflowSeconds = "dataflow_seconds",
        /// Whether an imbalance moves read-hot data out of PM.
        ReadMigration = "read_migration",
        /// Whether read-hot data gets clean overlays in PM.
        ReverseMigration = "reverse_migration",
        /// Whether read-hot data moves to a faster tier of disks.
        RiseMigration = "rise_migration",
        /// A file that is not written for this long is cold as a whole.
        IdleSeconds = "idle_seconds",
        /// The most data that migration moves as one.
        GroupSize = "group_size",
        /// Whether demoted data is also cached while memory is plentiful.
        CacheDemoted = "cache_demoted",
        /// The utilization of PM above which logs move to disk, in percent.
        LogUtilization = "log_utilization",
        /// The utilization of a tier of disks above which it demotes to the next, in percent.
        TierUtilization = "tier_utilization",
        /// Whether the movers defragment files and free space.
        Defrag = "defrag",
        /// For how long the disks must have been idle before they do.
        DefragSeconds = "defrag_seconds",
        /// How files that become shared are locked.
        RangeLock = "range_lock",
        /// Whether small overwrites of disk data go to the journal.
        Journal = "journal",
        /// Whether the journal borrows free PM when its area is not enough.
        JournalBorrow = "journal_borrow",
        /// Longer overwrites are copied on write instead.
        JournalMaxWrite = "journal_max_write",
        /// The utilization of the journal above which it is collected or checkpointed, in percent.
        JournalUtilization = "journal_utilization",
        /// The longest time that data waits in the journal.
        CheckpointSeconds = "checkpoint_seconds",
        /// A block that is rewritten this often while in the journal leaves its area.
        JournalRewrites = "journal_rewrites",
        /// A disk that takes longer than this for each scattered request seeks.
        JournalSeekMicros = "journal_seek_micros",
        /// Whether the journal keeps a previous version, to write only differences.
        JournalDelta = "journal_delta",
        /// Whether the journal collects previous versions before it checkpoints.
        JournalCollect = "journal_collect",
        /// Whether the journal spreads writes evenly over its blocks.
        JournalWear = "journal_wear",
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Domain {
    Number(u64, u64),
    /// Bytes, with an optional binary unit.
    Size(u64, u64),
    Choice(&'static [&'static str]),
}

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;
const DAY: u64 = 24 * 60 * 60;
const SWITCH: Domain = Domain::Choice(&["off", "on"]);
const PERCENT: Domain = Domain::Number(1, 95);
const ON: u64 = 1;

impl Tunable {
    /// The default, and what else is allowed.
    const fn spec(self) -> (u64, Domain) {
        use Domain::{Choice, Number, Size};
        match self {
            Self::SyncThreshold => (1024, Number(1, 1 << 30)),
            Self::SizeThreshold => (4, Number(0, 13)),
            Self::SmallWrite => (64 * KIB, Size(BLOCK_SIZE, GIB)),
            Self::LargeWrite => (MIB, Size(BLOCK_SIZE, GIB)),
            Self::ReadThreshold => (2, Number(1, 1000)),
            Self::MinUtilization => (50, PERCENT),
            Self::MaxUtilization | Self::LogUtilization | Self::TierUtilization => (90, PERCENT),
            Self::DataflowRatio => (2, Number(2, 1000)),
            Self::DataflowSeconds => (4, Number(1, 3600)),
            Self::IdleSeconds => (30, Number(0, DAY)),
            Self::DefragSeconds => (10, Number(1, DAY)),
            Self::GroupSize => (16 * MIB, Size(BLOCK_SIZE, 256 * MIB)),
            Self::RangeLock => (0, Choice(&["atomic", "interval", "inode"])),
            Self::JournalMaxWrite => (64 * KIB, Size(BLOCK_SIZE, 2 * MIB)),
            Self::JournalUtilization => (75, PERCENT),
            Self::JournalSeekMicros => (2000, Number(0, 10_000_000)),
            Self::JournalRewrites => (64, Number(1, 100_000)),
            Self::CheckpointSeconds => (300, Number(1, DAY)),
            Self::ReadMigration
            | Self::ReverseMigration
            | Self::RiseMigration
            | Self::CacheDemoted
            | Self::Defrag
            | Self::Journal
            | Self::JournalBorrow
            | Self::JournalDelta
            | Self::JournalCollect
            | Self::JournalWear => (ON, SWITCH),
        }
    }

    /// The value that it has unless set.
    pub const fn default_setting(self) -> Setting {
        Setting {
            tunable: self,
            value: self.spec().0,
        }
    }

    /// Checks a value as a user typed it.
    pub fn parse(self, text: &str) -> Result<Setting, BadValue> {
        let text = text.trim();
        let value = match self.spec().1 {
            Domain::Number(min, max) => text.parse().ok().filter(|it| (min..=max).contains(it)),
            Domain::Size(min, max) => parse_size(text).filter(|it| (min..=max).contains(it)),
            Domain::Choice(names) => names.iter().position(|&it| it == text).map(|it| it as u64),
        };
        value
            .map(|value| Setting {
                tunable: self,
                value,
            })
            .ok_or(BadValue(self))
    }
}

/// Reads a size such as `4096`, `16M`, `16m`, `16MB` or `16MiB`. Units are binary.
pub fn parse_size(text: &str) -> Option<u64> {
    let (digits, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    let (prefix, rest) = unit.trim_start().split_at_checked(1).unwrap_or(("b", ""));
    let power = ["b", "k", "m", "g", "t", "p"]
        .iter()
        .position(|it| it.eq_ignore_ascii_case(prefix))?;
    let endings: &[&str] = if power == 0 { &[""] } else { &["", "b", "ib"] };
    let whole = unit.is_ascii() && endings.iter().any(|it| it.eq_ignore_ascii_case(rest));
    digits
        .parse::<u64>()
        .ok()
        .filter(|_| whole)?
        .checked_mul(1 << (10 * power))
}

/// A checked value of one tunable. It displays in a form that [`Tunable::parse`] accepts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Setting {
    tunable: Tunable,
    value: u64,
}

impl Setting {
    /// Whose value it is.
    pub fn tunable(self) -> Tunable {
        self.tunable
    }
}

impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.tunable.spec().1 {
            Domain::Choice(names) => f.write_str(names.get(self.value as usize).unwrap_or(&"")),
            _ => self.value.fmt(f),
        }
    }
}

/// A refused value. It displays as a line that names the tunable and its range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BadValue(Tunable);

impl fmt::Display for BadValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} must be ", self.0.name())?;
        match self.0.spec().1 {
            Domain::Number(min, max) => write!(f, "a number from {min} to {max}"),
            Domain::Size(min, max) => write!(f, "a size from {}K to {}M", min / KIB, max / MIB),
            Domain::Choice(names) => names.iter().enumerate().try_for_each(|(index, name)| {
                write!(f, "{}{name}", if index == 0 { "one of " } else { ", " })
            }),
        }
    }
}

/// The current value of every tunable.
pub struct Tunables([AtomicU64; Tunable::ALL.len()]);

impl Default for Tunables {
    fn default() -> Self {
        Self(core::array::from_fn(|index| {
            AtomicU64::new(Tunable::ALL[index].spec().0)
        }))
    }
}

impl Tunables {
    /// Changes one.
    pub fn set(&self, setting: Setting) {
        self.0[setting.tunable as usize].store(setting.value, Relaxed);
    }

    /// The current value of one.
    pub fn setting(&self, tunable: Tunable) -> Setting {
        Setting {
            tunable,
            value: self.get(tunable),
        }
    }

    #[inline]
    pub(crate) fn get(&self, tunable: Tunable) -> u64 {
        self.0[tunable as usize].load(Relaxed)
    }

    #[inline]
    pub(crate) fn is_on(&self, switch: Tunable) -> bool {
        self.get(switch) == ON
    }

    pub(crate) fn sharing(&self) -> Sharing {
        match self.get(Tunable::RangeLock) {
            0 => Sharing::Atomic,
            1 => Sharing::Interval,
            _ => Sharing::Inode,
        }
    }
}
