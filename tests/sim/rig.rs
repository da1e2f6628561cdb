// SPDX-License-Identifier: GPL-2.0

//! A mounted volume beside its model.

use crate::{
    model::{Model, Node, ROOT},
    observe::observe,
    op::{Op, OPEN},
    world::{media, Images, Inode, Machine, Platform, Volume},
};
use std::sync::Arc;
use tpfs_check::Checker;
use tpfs_engine::{
    format::{Device, DiskLabel, Kind, Member, Refusal, Superblock, Tier, BLOCK_BYTES},
    seam::Host,
    FormatOptions, Result, Tunable,
};

/// The devices of a volume. Sizes are in blocks.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub pm: u64,
    pub journal: u64,
    /// The size and the tier of each.
    pub disks: &'static [(u64, Tier)],
}

impl Shape {
    /// The smallest devices, in three tiers.
    pub const TINY: Self = Self {
        pm: 512,
        journal: 16,
        disks: &[(512, 1), (512, 2)],
    };

    /// The smallest PM, alone.
    #[cfg(test)]
    pub const PM_ONLY: Self = Self {
        pm: 512,
        journal: 0,
        disks: &[],
    };

    /// Its devices before mkfs, and a spare disk.
    pub fn blank(self) -> Images {
        let disks = self.disks.iter().map(|disk| disk.0);
        Images::garbage([self.pm].into_iter().chain(disks).chain([512]))
    }

    pub fn format(self, machine: &Machine, seed: u64) -> Result<Volume> {
        let disks = self
            .disks
            .iter()
            .zip(1..)
            .map(|(&(blocks, tier), index)| Member {
                uuid: [index; 16],
                blocks,
                tier,
                evacuating: false,
            });
        let options = FormatOptions {
            uuid: u128::from(seed).to_le_bytes(),
            label: b"sim",
            disks: &disks.collect::<Vec<_>>(),
            journal_blocks: Some(self.journal),
            root_owner: (0, ROOT),
        };
        Volume::format(media(machine, seed), &options)
    }
}

/// The label of a disk.
pub fn label(machine: &Machine, device: Device) -> Result<DiskLabel, Refusal> {
    let (state, mut block) = (machine.state(), [0; BLOCK_BYTES]);
    let disk = state
        .current
        .0
        .get(device.index())
        .ok_or(Refusal::NoLabel)?;
    disk.read(0, &mut block);
    DiskLabel::decode::<Platform>(&block)
}

/// Reads the superblock and admits every disk, as the module and the tools do.
pub fn admit(machine: &Machine) -> Result<Superblock, Refusal> {
    let superblock = Superblock::read::<Platform>(machine)?;
    for (device, _) in superblock.disks() {
        let label = label(machine, device)?;
        let blocks = machine.state().current.0[device.index()].blocks();
        if superblock.admit(machine, &label, blocks)? != device {
            return Err(Refusal::Removed);
        }
    }
    Ok(superblock)
}

/// Mounts read-only, as the module would: every disk must be admitted, and nothing be damaged.
pub fn recover(machine: &Machine, seed: u64) -> Result<Volume> {
    let volume = recover_damaged(machine, seed)?;
    assert_eq!(volume.host().take_reports(), [""; 0]);
    assert_eq!(volume.damage_found(), 0);
    Ok(volume)
}

/// Like [`recover`], but inodes may be damaged.
pub fn recover_damaged(machine: &Machine, seed: u64) -> Result<Volume> {
    let superblock = admit(machine).expect("the devices are admitted");
    let mut volume = Volume::new(media(machine, seed), &superblock)?;
    volume.recover()?;
    Ok(volume)
}

/// Checks the devices as fsck does.
pub fn fsck(machine: &Machine) {
    let superblock = Superblock::read::<Platform>(machine).expect("a superblock is whole");
    let report = Checker::new(media(machine, 0), &superblock).and_then(|mut it| it.check(&mut ()));
    let report = report.expect("memory suffices");
    assert!(report.is_sound(), "fsck finds damage:\n{report}");
}

pub struct Rig {
    pub machine: Machine,
    pub volume: Arc<Volume>,
    pub model: Model,
    pub open: Option<Arc<Inode>>,
}

impl Rig {
    /// An empty volume, open for writing.
    pub fn new(shape: Shape, seed: u64) -> Self {
        let machine = Machine::new(shape.blank());
        let born = shape
            .format(&machine, seed)
            .expect("mkfs works")
            .host()
            .now();
        let volume = recover(&machine, !seed).expect("a new volume mounts");
        volume.start_writing().expect("a new volume can be written");
        let mut model = Model::default();
        model.nodes.insert(ROOT, Node::new(Kind::Directory, born));
        model.node(ROOT).meta.names = 1;
        Self {
            machine,
            volume: Arc::new(volume),
            model,
            open: None,
        }
    }

    /// Changes a tunable.
    pub fn tune(&self, tunable: Tunable, value: &str) {
        self.volume
            .tunables()
            .set(tunable.parse(value).expect("the value is in range"));
    }

    pub fn inode(&self, path: &str) -> Result<Arc<Inode>> {
        if path == OPEN {
            return Ok(self.open.clone().expect("a file is open"));
        }
        let load = |ino| self.volume.inode(ino);
        let mut names = path.split('/').filter(|name| !name.is_empty());
        names.try_fold(load(self.volume.root())?, |dir, name| {
            load(dir.lookup(name.as_bytes())?.expect("the name exists").0)
        })
    }

    /// Applies operations that must succeed, and without a complaint from the engine.
    pub fn run(&mut self, ops: &[Op]) {
        for &op in ops {
            assert_eq!(self.apply(op), Ok(()), "{op:?}");
            assert_eq!(self.volume.host().take_reports(), [""; 0], "{op:?}");
        }
    }

    /// Checks that programs see what the model says.
    pub fn verify(&self) {
        let found = observe(&self.volume, self.open.as_deref());
        assert_eq!(self.model.admits(&found, false), Ok(()));
        assert_eq!(
            self.volume.usage().inodes,
            found.nodes.len() as u64,
            "inodes in use"
        );
    }

    /// Syncs, and checks that the space in use is just what the logs account for.
    pub fn audit(&mut self) {
        self.sync_all().expect("everything can be synced");
        let copy = Machine::new(self.machine.state().current.clone());
        fsck(&copy);
        let scanned = recover(&copy, 0).expect("the volume mounts");
        let space = |volume: &Volume| {
            let devices: Vec<_> = volume.device_usage().collect();
            (devices, volume.usage(), volume.journal_usage().live_blocks)
        };
        assert_eq!(
            space(&self.volume),
            space(&scanned),
            "space in use, and found by a scan"
        );
    }

    /// Deletes everything, and checks that all its space comes back.
    pub fn empty(&mut self) {
        self.run(&[Op::Close]);
        self.empty_directory("");
        self.verify();
        self.audit();
    }

    fn empty_directory(&mut self, path: &str) {
        let id = self.model.find(path).expect("the directory exists");
        for name in self.model.node(id).meta.entries.clone().into_keys() {
            let path = format!("{path}/{name}");
            self.empty_directory(&path);
            assert_eq!(self.remove(&path), Ok(()), "removing {path}");
            self.reap();
        }
    }

    /// Deletes what has neither a name nor a user.
    pub fn reap(&mut self) {
        self.model.collect();
        self.volume
            .host()
            .evict(&self.volume, |inode| inode.link_count() == 0);
    }

    pub fn sync_all(&mut self) -> Result {
        let inodes = self.volume.host().cached();
        inodes
            .iter()
            .try_for_each(|inode| self.volume.sync(inode))?;
        self.model
            .nodes
            .values_mut()
            .for_each(|node| node.unsynced = None);
        Ok(())
    }

    pub(crate) fn remount(&mut self, checkpoint: bool) -> Result {
        (self.open, self.model.open) = (None, None);
        self.reap();
        self.sync_all()?;
        if checkpoint {
            self.volume.checkpoint_journal()?;
        }
        let old = &self.volume;
        old.host().evict(old, |_| true);
        old.stop_writing();
        let new = recover(&self.machine, old.host().random())?;
        assert_eq!(
            new.usage(),
            old.usage(),
            "space after a remount, and before"
        );
        new.host().advance(old.host().now() - new.host().now());
        for &tunable in Tunable::ALL {
            new.tunables().set(old.tunables().setting(tunable));
        }
        self.volume = Arc::new(new);
        self.volume.start_writing()
    }
}
