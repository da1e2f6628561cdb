// SPDX-License-Identifier: GPL-2.0

//! All that the module says about a volume at one moment.

use crate::{
    devices::sysfs,
    mounted::{device_number, until_zero, Node},
    text::About,
};
use anyhow::Result;
use serde_json::{json, Map, Value};
use std::{collections::BTreeMap, fs, path::Path, time::Instant};
use tpfs_engine::{
    abi::{self, DeviceInfo, HeatInfo, Status},
    format::{DisplayUuid, BLOCK_SIZE},
    Counter, Migration, MoverState, Tunable,
};

/// Each kind of migration, and what counts its blocks.
pub const MIGRATIONS: [(Migration, Counter); 11] = [
    (Migration::Basic, Counter::BasicBlocks),
    (Migration::Group, Counter::GroupBlocks),
    (Migration::Read, Counter::ReadBlocks),
    (Migration::Reverse, Counter::ReverseBlocks),
    (Migration::Fault, Counter::FaultBlocks),
    (Migration::Tier, Counter::TierBlocks),
    (Migration::Rise, Counter::RiseBlocks),
    (Migration::Requested, Counter::RequestedBlocks),
    (Migration::Defrag, Counter::DefragBlocks),
    (Migration::Checkpoint, Counter::CheckpointBlocks),
    (Migration::Region, Counter::RegionBlocks),
];

pub struct Sample {
    taken: Instant,
    pub status: Status,
    pub heat: HeatInfo,
    pub label: Vec<u8>,
    pub devices: Vec<DeviceInfo>,
    /// These three are in the order of their enums.
    tunables: Vec<String>,
    counters: Vec<u64>,
    rates: Vec<u64>,
}

/// The devices of one tier, added up.
#[derive(Default)]
pub struct TierUsage {
    pub total_bytes: u64,
    pub used_bytes: u64,
}

impl Sample {
    /// Rates are since `previous`, or else zero.
    pub fn take(volume: &Node, previous: Option<&Self>) -> Result<Self> {
        let (directory, taken) = (volume.sysfs()?, Instant::now());
        let counter = |it: &Counter| {
            let path = directory.join("stats").join(it.name());
            read_line(&path)?.parse::<u64>().about(&path)
        };
        let counters: Vec<u64> = Counter::ALL.iter().map(counter).collect::<Result<_>>()?;
        let rate = |(index, now): (usize, &u64)| {
            previous.map_or(0, |it| {
                let growth = now.saturating_sub(it.counters[index]);
                (growth as f64 / (taken - it.taken).as_secs_f64()) as u64
            })
        };
        let tunables = Tunable::ALL
            .iter()
            .map(|it| read_line(&directory.join(it.name())));
        Ok(Self {
            taken,
            status: volume.status()?,
            heat: volume.heat()?,
            label: volume.label().unwrap_or_default(),
            devices: volume.devices()?,
            tunables: tunables.collect::<Result<_>>()?,
            rates: counters.iter().enumerate().map(rate).collect(),
            counters,
        })
    }

    pub fn tunable(&self, tunable: Tunable) -> &str {
        &self.tunables[tunable as usize]
    }

    pub fn count(&self, counter: Counter) -> u64 {
        self.counters[counter as usize]
    }

    /// By how much a counter grows each second.
    pub fn rate(&self, counter: Counter) -> u64 {
        self.rates[counter as usize]
    }

    pub fn mover_name(&self) -> String {
        String::from_utf8_lossy(until_zero(&self.status.mover)).into_owned()
    }

    pub fn mover(&self) -> Option<MoverState> {
        MoverState::from_name(&self.mover_name())
    }

    /// The percentage of recent reads that PM served, and what twice and four times the PM would.
    pub fn pm_percents(&self) -> Option<[f64; 3]> {
        let heat = &self.heat;
        let shares = [
            heat.pm_share,
            heat.pm_share_doubled,
            heat.pm_share_quadrupled,
        ];
        (heat.pm_share != abi::NO_SHARE).then(|| shares.map(|it| f64::from(it / 1000) / 10.0))
    }

    pub fn tiers(&self) -> BTreeMap<u32, TierUsage> {
        let mut tiers = BTreeMap::<u32, TierUsage>::new();
        for device in &self.devices {
            let tier = tiers.entry(device.tier).or_default();
            tier.total_bytes += device.total_bytes;
            tier.used_bytes += device.used_bytes;
        }
        tiers
    }

    /// `docs/tools.md` describes the fields. Programs rely on them, so only add.
    pub fn json(&self) -> Value {
        let tiers = self.tiers().into_iter().map(|(tier, usage)| {
            json!({"tier": tier, "total_bytes": usage.total_bytes, "used_bytes": usage.used_bytes})
        });
        let migration = MIGRATIONS.map(|(kind, counter)| {
            let bytes = self.count(counter) * BLOCK_SIZE;
            let rate = self.rate(counter) * BLOCK_SIZE;
            (
                kind.name(),
                json!({"bytes": bytes, "bytes_per_second": rate}),
            )
        });
        let tunables = Tunable::ALL.iter().map(|&it| {
            let text = self.tunable(it);
            (
                it.name(),
                text.parse::<u64>().map_or(text.into(), Value::from),
            )
        });
        let counters = Counter::ALL
            .iter()
            .map(|&it| (it.name(), self.count(it).into()));
        let status = &self.status;
        let pm_percent = |index: usize| self.pm_percents().map(|it| it[index]);
        json!({
            "uuid": DisplayUuid(status.uuid).to_string(),
            "label": String::from_utf8_lossy(&self.label),
            "inodes": status.inodes,
            "tiers": Value::from_iter(tiers),
            "devices": Value::from_iter(self.devices.iter().map(device_json)),
            "utilization_threshold": status.utilization_threshold,
            "mover": self.mover_name(),
            "migration": object(migration),
            "overlay_bytes": self.heat.overlay_bytes,
            "reads": {
                "pm_percent": pm_percent(0),
                "pm_percent_with_2x_pm": pm_percent(1),
                "pm_percent_with_4x_pm": pm_percent(2),
            },
            "journal": {
                "total_bytes": status.journal_total_bytes,
                "live_bytes": status.journal_live_bytes,
                "previous_bytes": status.journal_previous_bytes,
                "total_writes": status.journal_total_writes,
                "most_writes": status.journal_most_writes,
            },
            "tunables": object(tunables),
            "counters": object(counters),
        })
    }
}

/// The device's `/dev/NAME`, unless it is gone.
pub fn device_path(device: &DeviceInfo) -> Option<String> {
    Some(
        sysfs::node(device_number(device))?
            .to_string_lossy()
            .into_owned(),
    )
}

fn device_json(device: &DeviceInfo) -> Value {
    json!({
        "index": device.index,
        "path": device_path(device),
        "uuid": DisplayUuid(device.uuid).to_string(),
        "tier": device.tier,
        "total_bytes": device.total_bytes,
        "used_bytes": device.used_bytes,
        "evacuating": device.flags & abi::DEVICE_EVACUATING != 0,
        "missing": device.flags & abi::DEVICE_MISSING != 0,
        "failing": device.flags & abi::DEVICE_FAILING != 0,
        "forgotten": device.flags & abi::DEVICE_FORGOTTEN != 0,
        "errors": {
            "read": device.read_errors,
            "write": device.write_errors,
            "flush": device.flush_errors,
        },
    })
}

fn object(fields: impl IntoIterator<Item = (&'static str, Value)>) -> Map<String, Value> {
    fields
        .into_iter()
        .map(|(name, value)| (name.to_owned(), value))
        .collect()
}

fn read_line(path: &Path) -> Result<String> {
    Ok(fs::read_to_string(path).about(path)?.trim_end().to_owned())
}
