// SPDX-License-Identifier: GPL-2.0

//! `mkfs.tpfs`

use crate::{
    devices::{
        blank::{Blank, DiskArgument},
        fitness::Role,
        speed::{classify, Speed},
        Identity,
    },
    naming::{random_uuid, Naming},
    text::{shown, About, Escaped, Size},
};
use anyhow::{bail, Result};
use rustix::process::{getgid, getuid};
use std::{
    io::{self, Write},
    iter,
    path::{Path, PathBuf},
};
use tpfs_engine::{
    format::{
        Device, Layout, Member, Tier, BLOCK_SIZE, MAX_DEVICES, MAX_DEVICE_BLOCKS,
        MAX_JOURNAL_BLOCKS, MAX_PM_BLOCKS, MAX_TIERS,
    },
    parse_size, FormatOptions, Volume,
};
use tpfs_host::{ImageDisks, Unmounted};
use uuid::Uuid;

/// Make a volume on persistent memory and any number of disks
///
/// Tier 0 is PMEM, and higher tiers are slower. Disks with no TIER are sorted by a short
/// measurement, which only reads, into the lowest tiers that are not named. Nothing is written
/// until every device has passed every check.
#[derive(clap::Args)]
#[command(args_override_self = true)]
pub struct Mkfs {
    /// Overwrite devices that hold a file system or a partition table
    #[arg(short, long)]
    force: bool,
    #[command(flatten)]
    naming: Naming,
    /// Size the journal for overwrites of disk data [default: 128M, or an eighth of PMEM if less]
    #[arg(long, value_name = "SIZE", value_parser = parse_bytes)]
    journal_size: Option<u64>,
    /// Print nothing but errors
    #[arg(short, long)]
    quiet: bool,
    /// Name a disk before PMEM; may be repeated
    #[arg(long, value_name = "DISK[:TIER]")]
    disk: Vec<PathBuf>,
    /// A block device with DAX, or an image file
    pmem: PathBuf,
    /// Block devices or image files, each with an optional tier from 1 to 7
    #[arg(value_name = "DISK[:TIER]")]
    disks: Vec<PathBuf>,
}

struct Disk {
    blank: Blank,
    tier: Option<Tier>,
    speed: Option<Speed>,
}

impl Mkfs {
    pub fn run(self) -> Result<()> {
        let label = self.naming.label()?.unwrap_or_default();
        let (pm, mut disks) = self.claim_devices()?;
        let journal_blocks = self.journal_blocks(&pm)?;
        choose_tiers(&mut disks)?;

        let mut files = ImageDisks::default();
        let mut members = Vec::new();
        for (device, disk) in Device::all().skip(1).zip(&disks) {
            let attached = disk.blank.share().and_then(|it| files.attach(device, it));
            attached.about(&disk.blank.path)?;
            members.push(Member {
                uuid: random_uuid().into_bytes(),
                blocks: disk.blank.blocks().min(MAX_DEVICE_BLOCKS),
                tier: disk.tier.unwrap_or(1),
                evacuating: false,
            });
        }
        let options = FormatOptions {
            uuid: self.naming.uuid().into_bytes(),
            label,
            disks: &members,
            journal_blocks,
            root_owner: (getuid().as_raw(), getgid().as_raw()),
        };

        pm.wipe()?;
        disks.iter().try_for_each(|disk| disk.blank.wipe())?;
        let media = Unmounted::media(pm.as_pm()?, files);
        let volume = Volume::format(media, &options).about(&pm.path)?;
        volume.pm().sync().about(&pm.path)?;

        if !self.quiet {
            let journal = volume.with_superblock(|it| it.header.journal_blocks) * BLOCK_SIZE;
            // The volume is made, whether or not anyone is listening.
            let _ = describe(&options, &pm, journal, &disks);
        }
        Ok(())
    }

    fn claim_devices(&self) -> Result<(Blank, Vec<Disk>)> {
        let named = self.disk.iter().chain(&self.disks);
        let named: Vec<DiskArgument> = named
            .map(|it| DiskArgument::parse(it))
            .collect::<Result<_>>()?;
        if let Some(extra) = named.get(MAX_DEVICES - 1) {
            let most = MAX_DEVICES - 1;
            bail!(
                "{}: too many disks: a volume has at most {most}",
                shown(&extra.path)
            );
        }
        check_distinct(iter::once(&*self.pmem).chain(named.iter().map(|it| &*it.path)))?;

        let pm = Blank::claim(&self.pmem, Role::Pm, self.force)?;
        let disks = named.iter().map(|disk| {
            Ok(Disk {
                blank: Blank::claim(&disk.path, Role::Disk, self.force)?,
                tier: disk.tier,
                speed: None,
            })
        });
        Ok((pm, disks.collect::<Result<_>>()?))
    }

    fn journal_blocks(&self, pm: &Blank) -> Result<Option<u64>> {
        let pm_blocks = pm.blocks().min(MAX_PM_BLOCKS);
        let blocks = self.journal_size.map(|bytes| bytes.div_ceil(BLOCK_SIZE));
        if Layout::new(pm_blocks, blocks.unwrap_or(0)).is_none() {
            let most = Size(MAX_JOURNAL_BLOCKS.min(pm_blocks / 2) * BLOCK_SIZE);
            return Err(pm.refuse(format!("is too small for that journal; {most} is the most")));
        }
        Ok(blocks)
    }
}

fn check_distinct<'a>(paths: impl Iterator<Item = &'a Path>) -> Result<()> {
    let mut seen: Vec<(Identity, &Path)> = Vec::new();
    for path in paths {
        let identity = Identity::of(path)?;
        if let Some((_, first)) = seen.iter().find(|(it, _)| *it == identity) {
            bail!(
                "{}: is named twice: it is the same device as {}",
                shown(path),
                shown(first)
            );
        }
        seen.push((identity, path));
    }
    Ok(())
}

/// Gives the disks that have no tier the lowest tiers that no other disk has, fastest first.
fn choose_tiers(disks: &mut [Disk]) -> Result<()> {
    let is_vacant = |tier: &Tier| disks.iter().all(|disk| disk.tier != Some(*tier));
    let last = MAX_TIERS as Tier - 1;
    let vacant: Vec<Tier> = (1..=last).filter(is_vacant).collect();
    let mut unsorted: Vec<&mut Disk> = disks.iter_mut().filter(|it| it.tier.is_none()).collect();

    // Images on one file system share its devices, so any difference would be noise.
    let backing = |disk: &Disk| match disk.blank.identity {
        Identity::Block(number) => number,
        Identity::Image { file_system, .. } => file_system,
    };
    let mut classes = vec![0; unsorted.len()];
    if unsorted
        .windows(2)
        .any(|it| backing(it[0]) != backing(it[1]))
    {
        let mut speeds = Vec::new();
        for disk in &mut unsorted {
            speeds.push(*disk.speed.insert(Speed::measure(&disk.blank)?));
        }
        classes = classify(&speeds);
    }
    for (disk, class) in unsorted.into_iter().zip(classes) {
        disk.tier = Some(*vacant.get(class).or(vacant.last()).unwrap_or(&last));
    }
    Ok(())
}

fn describe(options: &FormatOptions, pm: &Blank, journal: u64, disks: &[Disk]) -> io::Result<()> {
    let mut out = io::stdout().lock();
    writeln!(out, "UUID     {}", Uuid::from_bytes(options.uuid))?;
    if !options.label.is_empty() {
        writeln!(out, "Label    {}", Escaped(options.label))?;
    }
    writeln!(out, "Journal  {}", Size(journal))?;
    writeln!(out, "Tier 0   {}  {}", shown(&pm.path), Size(pm.bytes))?;
    let mut disks: Vec<&Disk> = disks.iter().collect();
    disks.sort_by_key(|disk| disk.tier);
    for Disk { blank, tier, speed } in disks {
        let measured = speed.map(|it| format!("  ({it})")).unwrap_or_default();
        let (tier, path, size) = (tier.unwrap_or(1), shown(&blank.path), Size(blank.bytes));
        writeln!(out, "Tier {tier}   {path}  {size}{measured}")?;
    }
    Ok(())
}

fn parse_bytes(text: &str) -> Result<u64, &'static str> {
    parse_size(text).ok_or("expected a size such as 16M or 16MiB")
}
