// SPDX-License-Identifier: GPL-2.0

//! Bad sectors in PM: under data, under each kind of metadata, and in free space.

use super::{repair::try_repair, Context, BLOCK};
use crate::{
    explore::fixture,
    observe::contents,
    op::{How::*, Op::*},
    rig::{recover, Rig, Shape},
    world::{media, Images, Machine, Platform, Volume},
};
use std::{collections::BTreeMap, ops::Range};
use tpfs_check::{Consent, Problem};
use tpfs_engine::{
    format::{Device, Ino, Kind, Layout, Superblock},
    Error, Result, Tunable,
};

const SECTOR: u64 = 512;

#[test]
fn bad_pm_gives_errors_and_can_be_written_over() {
    let mut rig = fixture(0, None);
    let first = rig
        .volume
        .next_extent(&rig.inode("a").unwrap(), 0)
        .unwrap()
        .unwrap();
    let start = first.run.addr.offset();
    rig.machine.state().faults.bad_pm = start + 512..start + 1024;
    for op in [
        Read("a", false),
        Write("a", 5, 5, Sync),
        Punch("a", 5, 5),
        Migrate("a", 1),
    ] {
        assert_eq!(rig.apply(op), Err(Error::Io), "{op:?}");
    }
    rig.volume.host().take_reports();
    rig.run(&[
        Read("b", false),
        Write("a", 0, BLOCK, Sync),
        Read("a", false),
    ]);
    rig.machine.state().faults.bad_pm = 0..0;
    rig.verify();
    rig.empty();
}

#[test]
fn nothing_new_goes_to_bad_pm() {
    let load = [
        Create("c"),
        Append("c", 5 * BLOCK + 1, Sync),
        Xattr("c", "user.big", Some(9000)),
        Write("b", 2 * BLOCK + 1, 5, Sync),
        Write("b", BLOCK + 1, 5, Sync),
        Load("b", 0),
    ];
    let (blank, before, mut after) = (Rig::new(Shape::TINY, 0), fixture(0, None), fixture(0, None));
    after.run(&load);
    let contents = |rig: &Rig, block| {
        let mut bytes = [0; BLOCK as usize];
        rig.machine.state().current.0[0].read(block * BLOCK, &mut bytes);
        bytes
    };
    let newly_used = (0..Shape::TINY.pm).filter(|&block| {
        let old = contents(&before, block);
        old == contents(&blank, block) && old != contents(&after, block)
    });

    let mut tried = 0;
    for block in newly_used {
        let _context = Context(format!("with block {block} bad"));
        let mut rig = fixture(0, None);
        rig.machine.state().faults.bad_pm = block * BLOCK..block * BLOCK + 512;
        load.iter().for_each(|&op| rig.apply(op).unwrap());
        assert_eq!(rig.volume.host().take_reports().len(), 1);
        rig.verify();
        rig.apply(Remount(true)).unwrap();
        rig.audit();
        tried += 1;
    }
    assert!(tried > 10, "{tried}");
}

#[test]
fn bad_pm_refuses_an_append_and_holds_up_no_other_file() {
    let mut rig = fixture(0, None);
    rig.run(&[Create("c"), Append("c", 2 * BLOCK, Sync)]);
    let last = rig.volume.next_extent(&rig.inode("a").unwrap(), 2);
    let start = last.unwrap().unwrap().run.addr.offset();
    rig.machine.state().faults.bad_pm = start..start + 512;
    assert_eq!(rig.apply(Append("a", 5, Sync)), Err(Error::Io));

    rig.tune(Tunable::MaxUtilization, "1");
    rig.apply(Background(40)).unwrap();
    assert_eq!(rig.tiers("c"), [1]);
    assert!(rig.has_reported("cannot be moved"));
    rig.machine.state().faults.bad_pm = 0..0;
    rig.verify();
}

#[test]
fn an_unreadable_block_of_pm_never_yields_a_wrong_volume() {
    let rig = fixture(0, None);
    let images = rig.machine.state().current.clone();
    let superblock = rig.volume.with_superblock(Clone::clone);
    let mut refusals = 0;
    for block in 0..images.0[0].blocks() {
        let machine = Machine::new(images.clone());
        machine.state().faults.bad_pm = block * BLOCK..(block + 1) * BLOCK;
        let mut volume =
            crate::world::Volume::new(crate::world::media(&machine, 0), &superblock).unwrap();
        if volume
            .recover()
            .and_then(|()| volume.start_writing())
            .is_ok()
        {
            assert_eq!(volume.usage(), rig.volume.usage(), "block {block}");
        } else {
            assert_eq!(
                machine.state().current.digest(),
                images.digest(),
                "block {block}"
            );
            refusals += 1;
        }
    }
    assert!(refusals >= 4);
}

#[test]
fn a_mover_leaves_only_the_bad_block_whether_or_not_the_driver_lists_it() {
    for is_unlisted in [false, true] {
        let mut rig = fixture(0, None);
        rig.run(&[Create("c"), Append("c", 9 * BLOCK, Sync)]);
        let start = rig.addr("c", 4).offset();
        rig.machine.state().faults.bad_pm = start..start + SECTOR;
        rig.machine.state().faults.is_bad_pm_unlisted = is_unlisted;
        rig.tune(Tunable::MaxUtilization, "1");
        rig.apply(Background(40)).unwrap();
        rig.apply(Background(1)).unwrap();
        assert_eq!((rig.tiers("a"), rig.tiers("c")), (vec![1], vec![1, 0, 1]));
        assert_eq!(rig.unreadable_blocks("c", false), [4]);
        assert!(rig.volume.device_health(Device::PM).read_errors > 0);
        let disk = rig.volume.device_health(Device::new(1).unwrap());
        assert_eq!(disk, Default::default());
    }
}

#[test]
fn a_fault_does_not_store_in_a_bad_last_block() {
    let mut rig = fixture(0, None);
    let start = rig.addr("a", 2).offset();
    rig.machine.state().faults.bad_pm = start + 3 * SECTOR..start + 4 * SECTOR;
    for op in [Load("a", 2 * BLOCK), Truncate("a", 9 * BLOCK)] {
        assert_eq!(rig.apply(op), Err(Error::Io), "{op:?}");
    }
    assert_eq!(rig.machine.state().faults.stores_to_bad_pm, 0);
}

/// The fixture, with a log of several pages.
fn varied() -> Rig {
    let mut rig = fixture(0, None);
    rig.run(&[Xattr("b", "user.big", Some(9000)), Symlink("s", 5)]);
    rig
}

/// The blocks of PM that something has written.
fn written_blocks(images: &Images) -> Vec<u64> {
    let blank = Shape::TINY.blank();
    let differs = |offset| images.word(0, offset) != blank.word(0, offset);
    let is_written = |block: &u64| (0..BLOCK).step_by(8).any(|at| differs(block * BLOCK + at));
    (0..Shape::TINY.pm).filter(is_written).collect()
}

/// The attributes and the data of every inode in use. Data in bad PM gives an error.
fn inodes(volume: &Volume) -> BTreeMap<Ino, (String, Result<Vec<u8>>)> {
    let next = |from| volume.next_inode(from).unwrap();
    let describe = |ino| {
        let inode = volume.inode(ino).unwrap();
        let mut attributes = format!("{:?} {}", inode.kind(), inode.attr().mode);
        inode.for_each_xattr(|name, value| attributes += &format!(" {name:?}={value:?}"));
        let data = match inode.kind() {
            Kind::File => contents(volume, &inode, true),
            _ => Ok(inode.symlink_target().unwrap_or_default().into()),
        };
        (ino, (attributes, data))
    };
    let numbers = std::iter::successors(next(0), |ino| next(ino + 1));
    numbers.map(describe).collect()
}

/// Mounts read-only, whatever it finds.
fn mount(machine: &Machine) -> Volume {
    let superblock = Superblock::read::<Platform>(machine).unwrap();
    let mut volume = Volume::new(media(machine, 1), &superblock).unwrap();
    volume.recover().unwrap();
    volume
}

/// Loses what `bytes` held, repairs the volume, and returns the inodes that fsck has named.
fn lose_and_repair(machine: &Machine, bytes: Range<u64>) -> Vec<Ino> {
    machine.state().faults.bad_pm = bytes;
    machine.state().faults.stores_clear_bad_pm = true;
    let told = try_repair(machine, Consent::Anything).unwrap();
    let named = told.iter().filter_map(|problem| match *problem {
        Problem::State { ino, .. } | Problem::Inode { ino, .. } => Some(ino),
        _ => None,
    });
    Vec::from_iter(std::collections::BTreeSet::from_iter(named))
}

#[test]
fn each_bad_sector_can_be_repaired_and_costs_only_what_lay_there() {
    for is_clean in [false, true] {
        let mut rig = varied();
        if is_clean {
            rig.run(&[Checkpoint]);
            rig.volume.stop_writing();
        }
        let images = rig.machine.state().current.clone();
        let before = inodes(&recover(&Machine::new(images.clone()), 0).unwrap());
        let blocks = written_blocks(&images);
        let sectors = blocks.iter().flat_map(|it| it * 8..it * 8 + 8);

        let mut losses = 0;
        for sector in sectors {
            let _context = Context(format!("with sector {sector} bad, and clean {is_clean}"));
            let (machine, bad) = (
                Machine::new(images.clone()),
                sector * SECTOR..(sector + 1) * SECTOR,
            );
            machine.state().faults.bad_pm = bad.clone();
            mount(&machine);

            let named = lose_and_repair(&machine, bad);
            assert!(
                named.len() <= 3,
                "a sector holds parts of three inodes at most"
            );
            let volume = mount(&machine);
            volume.start_writing().unwrap();
            let after = inodes(&volume);
            let mut unreadable = 0;
            for (ino, (attributes, data)) in before.iter().filter(|it| !named.contains(it.0)) {
                assert_eq!(&after[ino].0, attributes, "inode {ino}");
                match &after[ino].1 {
                    Err(Error::Io) => unreadable += 1,
                    found => assert!(found == data, "inode {ino}"),
                }
            }
            assert!(unreadable <= 1);
            losses += named.len();
        }
        assert!(losses > 20, "{losses}");
    }
}

#[test]
fn bad_pm_in_the_fixed_areas_does_not_stop_a_clean_volume() {
    let layout = Layout::new(Shape::TINY.pm, Shape::TINY.journal).unwrap();
    for block in (0..layout.data.start).chain([layout.pm_blocks - 1]) {
        let _context = Context(format!("with block {block} bad"));
        let mut rig = varied();
        rig.run(&[Checkpoint]);
        rig.volume.stop_writing();
        rig.machine.state().faults.bad_pm = block * BLOCK..(block + 1) * BLOCK;
        let volume = mount(&rig.machine);
        volume
            .host()
            .advance(rig.volume.host().advance(0) - volume.host().advance(0));
        volume.start_writing().unwrap();
        rig.volume = volume.into();
        for op in [Rename("a", "d/c"), Write("b", 5, 5, Sync), Mkdir("f")] {
            assert_eq!(rig.apply(op), Ok(()), "{op:?}");
        }
        rig.verify();
        rig.volume.stop_writing();
        assert_eq!(rig.machine.state().faults.stores_to_bad_pm, 0);

        rig.machine.state().faults.stores_clear_bad_pm = true;
        try_repair(&rig.machine, Consent::Lossless).unwrap();
    }
}

#[test]
fn a_superblock_that_was_bad_for_a_while_does_not_make_the_disks_look_new() {
    for block in [0, Shape::TINY.pm - 1] {
        for sector in [0, 3, 4, 7] {
            let _context = Context(format!("with sector {sector} of block {block} bad"));
            let start = block * BLOCK + sector * SECTOR;
            let mut rig = fixture(0, None);
            rig.machine.state().faults.bad_pm = start..start + SECTOR;
            rig.apply(Migrate("a", 1)).unwrap();
            let crashed = Machine::new(rig.machine.state().current.clone());
            crashed.state().faults.bad_pm = start..start + SECTOR;
            recover(&crashed, 0).unwrap();
            assert_eq!(lose_and_repair(&crashed, start..start + SECTOR), []);
            recover(&crashed, 0).unwrap().start_writing().unwrap();
            recover(&crashed, 0).unwrap();

            // Another program may clear it too.
            rig.volume.stop_writing();
            rig.machine.state().faults.bad_pm = 0..0;
            recover(&rig.machine, 0).unwrap().start_writing().unwrap();
            recover(&rig.machine, 0).unwrap();
        }
    }
}

#[test]
fn nothing_is_stored_in_a_block_that_goes_bad_while_mounted() {
    let ops = [
        Create("c"),
        Mkdir("d/f"),
        Append("a", 5, Sync),
        Write("a", 5, 5, Sync),
        Write("b", BLOCK + 1, 5, Sync),
        Append("b", 4 * BLOCK, Plain),
        Fsync("b"),
        Xattr("b", "user.big", Some(8000)),
        Xattr("e", "user.big", Some(300)),
        SetAttr("s", 0o600),
        Truncate("d/a", 5),
        Rename("d/e", "e/e"),
        Remove("s"),
        Tune(Tunable::MaxUtilization, "1"),
        Tune(Tunable::LogUtilization, "1"),
        Background(40),
        Checkpoint,
    ];
    let images = varied().machine.state().current.clone();
    let mut refusals = 0;
    for block in written_blocks(&images) {
        let _context = Context(format!("with block {block} bad"));
        let mut rig = varied();
        let bad = block * BLOCK + 7 * SECTOR..(block + 1) * BLOCK;
        rig.machine.state().faults.bad_pm = bad.clone();
        for op in ops {
            let outcome = rig.attempt(op);
            assert!(
                matches!(outcome, Ok(()) | Err(Error::Io | Error::Busy)),
                "{op:?}: {outcome:?}"
            );
            refusals += usize::from(outcome.is_err());
            assert_eq!(rig.machine.state().faults.stores_to_bad_pm, 0, "{op:?}");
        }
        rig.volume.host().evict(&rig.volume, |_| true);
        rig.volume.stop_writing();
        assert_eq!(rig.machine.state().faults.stores_to_bad_pm, 0);
        lose_and_repair(&rig.machine, bad);
        mount(&rig.machine).start_writing().unwrap();
    }
    assert!(refusals > 10, "{refusals}");
}
