// SPDX-License-Identifier: GPL-2.0

//! The volumes that are damaged, and how an input says where.
//!
//! The first byte chooses a volume. Each [`EDIT_LEN`] bytes after it change one word of metadata:
//! two choose the word, one the kind of change, and the rest are its argument.

use crate::{
    explore::fixture,
    op::{How::*, Op, Op::*},
    world::{media, Images, Machine, Platform},
};
use std::{collections::BTreeSet, sync::LazyLock};
use tpfs_check::Checker;
use tpfs_engine::{
    format::{seal, unseal, Field, Layout, Superblock, BLOCK_SIZE, LABEL_SIZE, SLOT_SIZE},
    Tunable,
};

const EDIT_LEN: usize = 11;

/// The metadata that a target damages.
#[derive(Clone, Copy, PartialEq)]
pub enum Area {
    /// What a mount reads before any inode.
    Fixed,
    Logs,
    All,
}

/// A device's index, and the offset of a word there.
type Place = (usize, u64);

struct Subject {
    images: Images,
    fixed: Vec<Place>,
    logs: Vec<Place>,
}

/// A log on disk, logs of several pages, and every type of record.
const HISTORY: [Op; 15] = [
    Xattr("e", "user.big", Some(300)),
    Tune(Tunable::MaxUtilization, "1"),
    Tune(Tunable::LogUtilization, "1"),
    Background(40),
    Tune(Tunable::MaxUtilization, "90"),
    Tune(Tunable::LogUtilization, "90"),
    Symlink("e/a", 70),
    Mknod("e/b"),
    Append("a", 9000, Sync),
    Insert("a", 1, 2),
    Xattr("a", "user.x", None),
    Migrate("d/a", 2),
    Write("b", 5, 5, Sync),
    Create("c"),
    Tmpfile,
];

/// One that crashed in the middle of a transaction, and one that was unmounted.
static SUBJECTS: LazyLock<[Subject; 2]> = LazyLock::new(|| {
    let mut rig = fixture(0, None);
    rig.run(&HISTORY);
    rig.machine.take_crash_points();
    rig.run(&[Rename("c", "d/c")]);
    let crashed = rig.machine.take_crash_points().swap_remove(2).durable;

    rig.run(&[Close, Checkpoint]);
    rig.volume.stop_writing();
    let unmounted = rig.machine.state().current.clone();
    [crashed, unmounted].map(Subject::new)
});

impl Subject {
    /// Takes the metadata to be the words that a check reads and that were ever written.
    fn new(images: Images) -> Self {
        let machine = Machine::new(images.clone());
        machine.state().reads = Some(BTreeSet::new());
        let superblock = Superblock::read::<Platform>(&machine).unwrap();
        let mut checker = Checker::new(media(&machine, 0), &superblock).unwrap();
        assert!(checker.check(&mut ()).unwrap().is_sound());

        let header = superblock.header;
        let data = Layout::new(header.pm_blocks, header.journal_blocks)
            .unwrap()
            .data;
        let is_fixed = |&(device, offset): &Place| {
            let block = offset / BLOCK_SIZE;
            device == 0 && (!data.contains(&block) || block == header.saved_space)
        };
        let blank = Images::garbage(images.0.iter().map(|image| image.blocks()));
        // Of a run of zeros, such as the empty part of the device table, the start is enough.
        let is_of_interest = |&(device, offset): &Place| {
            let mut near = (offset.saturating_sub(SLOT_SIZE)..=offset).step_by(8);
            images.word(device, offset) != blank.word(device, offset)
                && near.any(|offset| images.word(device, offset) != 0)
        };
        let reads = machine.state().reads.take().unwrap();
        let (mut fixed, logs): (Vec<_>, _) =
            reads.into_iter().filter(is_of_interest).partition(is_fixed);
        fixed.extend((0..LABEL_SIZE as u64).step_by(8).map(|offset| (1, offset)));
        Self {
            images,
            fixed,
            logs,
        }
    }
}

/// The devices of a volume, changed as `input` says, unless that changes no word.
pub fn damaged(input: &[u8], area: Area) -> Option<Images> {
    let (&choice, edits) = input.split_first().unwrap_or((&0, &[]));
    let Subject {
        images,
        fixed,
        logs,
    } = &SUBJECTS[usize::from(choice) % 2];
    let places = match area {
        Area::Fixed => fixed.clone(),
        Area::Logs => logs.clone(),
        Area::All => [&fixed[..], logs].concat(),
    };
    let place = |bytes: &[u8]| places[usize::from(u16::get(bytes)) % places.len()];

    let (mut images, mut is_changed) = (images.clone(), false);
    for edit in edits.chunks_exact(EDIT_LEN) {
        let ((device, offset), source) = (place(edit), place(&edit[3..]));
        let (old, other) = (images.word(device, offset), images.word(source.0, source.1));
        let argument = u64::get(&edit[3..]);
        let (kind, shift) = (edit[2] % 8, edit[2] / 8 % 8 * 8);
        let new = match kind {
            0 => argument,
            1 => other,
            2 => old.wrapping_add((argument as i8 as u64) << shift),
            3 => (old & !(0xff << shift)) | ((argument & 0xff) << shift),
            4 => old | (u64::MAX << shift >> (argument % 64)),
            5 => old & !(u64::MAX << shift >> (argument % 64)),
            // A field of six bytes, such as an address or an inode's number, from another word.
            6 => {
                (old & !(0xffff_ffff_ffff << shift))
                    | (other >> (argument >> 58) << 16 >> 16 << shift)
            }
            _ => old ^ (1 << (argument % 64)),
        };
        let reseals = device == 0 && unseal(offset, old).is_ok() && edit[2] < 0xc0;
        let new = if reseals { seal(offset, new) } else { new };
        images.0[device].write(offset, &new.to_le_bytes());
        is_changed |= new != old;
    }
    is_changed.then_some(images)
}
