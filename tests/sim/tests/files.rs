// SPDX-License-Identifier: GPL-2.0

//! The corners of files that small random operations do not reach.

use super::{BLOCK, MIB};
use crate::{
    explore::fixture,
    op::{How::*, Op, Op::*},
    rig::{Rig, Shape},
};
use tpfs_engine::{
    format::{HUGE_BLOCKS, MAX_FILE_SIZE},
    AttrChange, Counter, Error, Fault, Mapping, Seek, Tunable, Write, MAX_ATOMIC_WRITE,
};

const LARGE: Shape = Shape {
    pm: 8192,
    journal: 64,
    disks: &[(16384, 1), (16384, 2)],
};

#[test]
fn the_longest_atomic_write_is_all_or_nothing() {
    let mut rig = Rig::new(
        Shape {
            pm: 2048,
            ..Shape::TINY
        },
        0,
    );
    rig.run(&[Create("a"), Append("a", MIB, Sync)]);
    rig.crash_while(
        Counter::WritePmBytes,
        &[Write("a", 1001, MAX_ATOMIC_WRITE, Sync)],
    );
}

#[test]
fn a_write_within_one_word_needs_no_copy_unless_it_needs_a_record() {
    let mut rig = fixture(0, None);
    let mut is_in_place = |before: &[Op], offset, len, how| {
        rig.run(before);
        let inode = rig.inode("a").unwrap();
        let place = inode.pm_block(0);
        rig.crash_while(Counter::WritePmBytes, &[Write("a", offset, len, how)]);
        inode.pm_block(0) == place
    };
    assert!(is_in_place(&[Write("a", 0, 9, Sync)], 8, 8, SameTick));
    assert!(is_in_place(&[], 21, 2, SameTick));
    assert!(!is_in_place(&[], 23, 2, SameTick), "two words");
    assert!(!is_in_place(&[], 21, 2, Sync), "a new mtime");
    assert!(!is_in_place(&[Load("a", 0)], 21, 2, SameTick), "mapped");
}

#[test]
fn thousands_of_extents_move_and_settle() {
    let mut rig = Rig::new(LARGE, 0);
    rig.run(&[Create("a"), Pin("a", Some(1))]);
    let inode = rig.inode("a").unwrap();
    // More than fit in one record.
    let (id, time) = (rig.model.find("a").unwrap(), rig.volume.host().advance(1));
    for offset in (0..6000).map(|index| 2 * index * BLOCK) {
        let bytes = offset.to_le_bytes();
        rig.volume
            .write(
                &inode,
                &mut Write::new(Some(offset), 8, time),
                &mut &bytes[..],
            )
            .unwrap();
        rig.model.node(id).write(offset, &bytes, time);
    }
    rig.run(&[
        Fsync("a"),
        Tune(Tunable::GroupSize, "256M"),
        Migrate("a", 2),
        Insert("a", 1, 3),
    ]);
    assert_eq!(inode.blocks(), 6000);
    drop(inode);
    rig.run(&[
        Migrate("a", 0),
        Collapse("a", 2, 1001),
        Migrate("a", 1),
        Punch("a", MIB, 20 * MIB),
        Remount(true),
    ]);
    rig.verify();
    rig.empty();
}

#[test]
fn a_huge_fault_gets_an_aligned_run_with_the_data() {
    let mut rig = Rig::new(LARGE, 0);
    rig.run(&[
        Create("a"),
        Append("a", 5 * MIB, Plain),
        Fsync("a"),
        Write("a", 9, 9, Sync),
        Punch("a", MIB, BLOCK),
    ]);
    let inode = rig.inode("a").unwrap();
    let fault = |block, may_change| {
        let fault = Fault {
            huge: true,
            may_change,
            ..crate::world::fault_at(block, true)
        };
        rig.volume.fault(&inode, fault, |mapping| match mapping {
            Mapping::Pm(run) => Some((run.addr.block() % HUGE_BLOCKS, run.len)),
            _ => None,
        })
    };
    assert_eq!(fault(3, false), Ok(None));
    assert_eq!(fault(3, true), Ok(Some((0, HUGE_BLOCKS))));
    assert_eq!(
        fault(2 * HUGE_BLOCKS, true),
        Ok(None),
        "the file ends within that page"
    );
    assert_eq!(fault(3 * HUGE_BLOCKS, true), Err(Error::PastEnd));
    rig.verify();
    rig.audit();
}

#[test]
fn a_read_only_volume_maps_copies_and_writes_nothing() {
    let mut rig = fixture(0, None);
    rig.volume.stop_writing();
    let before = rig.machine.state().current.digest();
    rig.run(&[
        Load("a", 0),
        Load("a", 2 * BLOCK),
        Load("b", BLOCK),
        Load("b", 3 * BLOCK),
        Background(400),
    ]);
    for op in [
        Create("c"),
        Append("a", 1, Sync),
        Store("b", 0),
        Truncate("a", 0),
        Remove("a"),
        Migrate("a", 1),
    ] {
        assert_eq!(rig.apply(op), Err(Error::ReadOnly), "{op:?}");
    }
    rig.verify();
    assert_eq!(rig.machine.state().current.digest(), before);
}

#[test]
fn a_file_reaches_its_size_limit_and_no_further() {
    for pin in [None, Some(1)] {
        let mut rig = fixture(0, None);
        rig.run(&[Tmpfile, Pin("@", pin)]);
        let (volume, inode) = (&rig.volume, rig.inode("@").unwrap());
        let mut write = Write::new(Some(MAX_FILE_SIZE - 3), 5, 0);
        let mut step = || volume.write(&inode, &mut write, &mut &b"12345"[..]);
        assert_eq!(
            (step(), step()),
            (Ok(MAX_FILE_SIZE - 3..MAX_FILE_SIZE), Err(Error::TooBig))
        );
        let mut found = [9; 8];
        assert_eq!(
            volume.read(
                &inode,
                MAX_FILE_SIZE - 4,
                u64::MAX,
                false,
                &mut &mut found[..]
            ),
            Ok(4)
        );
        assert_eq!(&found[..4], b"\x00123");
        assert_eq!(
            volume.seek(&inode, 0, Seek::Data),
            Ok(MAX_FILE_SIZE - BLOCK)
        );
        assert_eq!(
            volume.seek(&inode, MAX_FILE_SIZE - 1, Seek::Hole),
            Ok(MAX_FILE_SIZE)
        );
        assert_eq!(volume.insert_range(&inode, 0..BLOCK, 0), Err(Error::TooBig));
        assert_eq!(
            volume.preallocate(&inode, 0..u64::MAX, true, 0),
            Err(Error::TooBig)
        );
        let resize = |size| {
            volume.set_attr(
                &inode,
                &AttrChange {
                    size: Some(size),
                    ..Default::default()
                },
            )
        };
        assert_eq!(
            (resize(MAX_FILE_SIZE), resize(MAX_FILE_SIZE + 1)),
            (Ok(()), Err(Error::TooBig))
        );
        assert_eq!(volume.collapse_range(&inode, 0..BLOCK, 0), Ok(()));
        assert_eq!(volume.punch_hole(&inode, 1..u64::MAX, 0), Ok(()));
        assert_eq!(volume.seek(&inode, 0, Seek::Data), Err(Error::PastEnd));
        drop(inode);
        rig.empty();
    }
}

#[test]
fn a_large_directory_grows_and_shrinks_in_any_order() {
    const NAMES: usize = 3000;
    let mut rig = Rig::new(
        Shape {
            pm: 2048,
            ..Shape::TINY
        },
        0,
    );
    let name = |index: usize| super::numbered("f", index * 7919 % NAMES);
    for index in 0..NAMES {
        rig.run(&[Create(super::numbered("f", index))]);
    }
    for index in 0..NAMES - 10 {
        match index % 3 {
            0 => rig.run(&[Rename(name(index), name(NAMES - 1 - index % 10))]),
            _ => rig.run(&[Remove(name(index))]),
        }
        if index % 500 == 0 {
            rig.run(&[Create(super::numbered("new", index))]);
            rig.verify();
            rig.run(&[Remount(true)]);
        }
    }
    rig.verify();
    rig.empty();
}
