// SPDX-License-Identifier: GPL-2.0

//! Inodes that move out of sparse pages.

use super::{numbered, BLOCK};
use crate::{
    observe::observe,
    op::{How::*, Op, Op::*, Path},
    rig::{recover, recover_damaged, Rig, Shape},
    workload::SCALED,
    world::{media, Images, Machine, Platform},
    Explorer,
};
use std::collections::BTreeSet;
use tpfs_check::{Checker, Consent, Problem};
use tpfs_engine::{
    format::{
        seal, unseal, Ino, InodePlace, Layout, Superblock, BLOCKS_PER_MAP_WORD,
        INCOMPAT_GUEST_INODES, INODES_PER_PAGE, INODE_SIZE,
    },
    Counter,
};

const PER_PAGE: usize = INODES_PER_PAGE as usize;

/// The movers pack once they have twice counted the same number of inodes.
const LULL: [Op; 2] = [Background(1); 2];

fn file(index: usize) -> Path {
    numbered("f", index)
}

/// A volume with one file left in each of so many inode pages, and those files. Their logs take
/// every shape: inline, running on into a page, and starting in one.
fn sparse(pages: usize) -> (Rig, Vec<Path>) {
    let mut rig = Rig::new(
        Shape {
            pm: 1536,
            ..Shape::TINY
        },
        0,
    );
    rig.run(&SCALED);
    // This leaves few blocks that a new inode page would take before a freed one.
    rig.run(&[Create("ballast"), Pin("ballast", Some(0))]);
    rig.run(&[Allocate("ballast", 0, 400 * BLOCK, false)]);
    let mut kept = Vec::new();
    for index in 0..pages * PER_PAGE {
        rig.run(&[Create(file(index))]);
    }
    for (index, path) in (0..pages * PER_PAGE).map(file).enumerate() {
        if index % PER_PAGE != 0 {
            rig.run(&[Remove(path)]);
            continue;
        }
        match kept.len() % 4 {
            0 => {}
            1 => rig.run(&[Append(path, 100, Sync)]),
            2 => rig.run(&[Xattr(path, "user.long", Some(400))]),
            _ => rig.run(&[SetAttr(path, 0o640); 400]),
        }
        kept.push(path);
    }
    (rig, kept)
}

impl Rig {
    fn numbers(&self, paths: &[Path]) -> Vec<Ino> {
        Vec::from_iter(paths.iter().map(|path| self.inode(path).unwrap().ino()))
    }

    fn pages_of(&self, paths: &[Path]) -> usize {
        let places = self
            .numbers(paths)
            .into_iter()
            .map(|it| self.volume.place_of(it));
        BTreeSet::from_iter(places.map(|place| place.page)).len()
    }

    fn a_guest(&self, paths: &[Path]) -> (Path, Ino, InodePlace) {
        let files = paths.iter().zip(self.numbers(paths));
        let mut places = files.map(|(&path, ino)| (path, ino, self.volume.place_of(ino)));
        let found = places.find(|&(_, ino, place)| place.ino() != ino);
        found.expect("one of the files is a guest")
    }
}

#[test]
fn deleting_most_files_frees_most_of_their_pages() {
    let (mut rig, kept) = sparse(36);
    let (numbers, before) = (rig.numbers(&kept), rig.used(0));
    assert_eq!(rig.pages_of(&kept), 36);
    rig.run(&[Evict]);
    rig.run(&LULL);
    assert!(rig.pages_of(&kept) <= 4);
    assert!(rig.used(0) <= before - 32);

    for remount in [false, true] {
        rig.run(&[Remount(true)][..remount.into()]);
        assert_eq!(rig.numbers(&kept), numbers);
        let next = |from| rig.volume.next_inode(from).unwrap();
        let listed = Vec::from_iter(std::iter::successors(next(0), |it| next(it + 1)));
        let expected =
            BTreeSet::from_iter(numbers.iter().copied().chain(rig.numbers(&["", "ballast"])));
        assert_eq!(listed, Vec::from_iter(expected));
        for &path in &kept {
            rig.run(&[Append(path, 10, Sync), SetAttr(path, 0o600)]);
        }
        rig.verify();
        rig.audit();
    }
    rig.empty();
}

#[test]
fn an_older_volume_is_packed_only_after_its_upgrade() {
    let (mut rig, kept) = sparse(12);
    let mut superblock = Superblock::read::<Platform>(&rig.machine).unwrap();
    superblock.header.incompat &= !INCOMPAT_GUEST_INODES;
    superblock.write::<Platform>(&rig.machine);
    rig.volume.halt();
    rig.volume = recover(&rig.machine, 1).unwrap().into();
    rig.volume.start_writing().unwrap();
    rig.run(&LULL);
    assert_eq!(rig.pages_of(&kept), 12);
    rig.volume.allow_guests().unwrap();
    rig.run(&LULL);
    assert!(rig.pages_of(&kept) <= 2);
}

#[test]
fn a_move_survives_a_crash() {
    let (mut rig, kept) = sparse(12);
    rig.crash_while(Counter::InodesMoved, &LULL);
    let last = kept[kept.len() - 1];
    let changes = [Append(last, 10, Sync), Open(last), Remove(last), Close];
    Explorer::new(4).crash(&mut rig, &changes);
}

/// The freed pages become inode pages again, while guests still have some of their numbers.
#[test]
fn no_two_inodes_get_one_number() {
    let (mut rig, mut kept) = sparse(24);
    for round in 1..5 {
        let moved = rig.counted(Counter::InodesMoved, |rig| rig.run(&LULL));
        assert!(moved > 0, "round {round}");
        rig.run(&[Remount(true)][..round % 2]);
        let made = Vec::from_iter((0..90 * PER_PAGE).map(|it| file(round * 10_000 + it)));
        made.iter().for_each(|&path| rig.run(&[Create(path)]));
        rig.a_guest(&made);
        let all = [&kept[..], &made].concat();
        assert_eq!(BTreeSet::from_iter(rig.numbers(&all)).len(), all.len());
        assert!(
            rig.pages_of(&all) <= (all.len() + 2).div_ceil(PER_PAGE) + 1,
            "no place is wasted"
        );
        rig.audit();

        kept.clear();
        for (index, path) in all.into_iter().enumerate() {
            match index % 7 == round {
                true => kept.push(path),
                false => rig.run(&[Remove(path)]),
            }
        }
        rig.verify();
    }
    rig.empty();
}

/// Repairs `images` without loss, checks that the files are as in `rig`, and returns the problems.
fn mend(rig: &Rig, images: Images) -> Vec<Problem> {
    let machine = Machine::new(images);
    let superblock = Superblock::read::<Platform>(&machine).unwrap();
    let mut checker = Checker::new(media(&machine, 0), &superblock).unwrap();
    let found = checker.check(&mut ()).unwrap().problems().to_vec();
    let report = checker.repair(Consent::Anything, &mut ()).unwrap();
    assert_eq!(report.problems(), []);
    let volume = recover(&machine, 0).unwrap();
    assert_eq!(
        rig.model.admits(&observe(&volume, None), false),
        Ok(()),
        "{found:?}"
    );
    found
}

#[test]
fn fsck_finds_a_guest_without_its_state_word_or_its_bit_in_the_map() {
    let (mut rig, kept) = sparse(24);
    rig.run(&LULL);
    let sound = rig.machine.state().current.clone();
    let (_, ino, place) = rig.a_guest(&kept);
    for word in [0, sound.word(0, place.state()) ^ (1 << 9)] {
        let mut images = sound.clone();
        images.0[0].write(place.state(), &word.to_le_bytes());
        assert!(matches!(mend(&rig, images)[..], [Problem::State { ino: it, .. }] if it == ino));
    }

    let (mut images, page, listed) = (sound.clone(), place.page, false);
    let offset = Layout::map_word_offset(page / BLOCKS_PER_MAP_WORD);
    let others =
        unseal(offset, sound.word(0, offset)).unwrap() & !(1 << (page % BLOCKS_PER_MAP_WORD));
    images.0[0].write(offset, &seal(offset, others).to_le_bytes());
    assert!(mend(&rig, images).contains(&Problem::InodePage { page, listed }));
}

/// A lost store can leave the old place looking as it did.
#[test]
fn fsck_keeps_the_later_of_two_copies() {
    let (mut rig, kept) = sparse(24);
    let before = rig.machine.state().current.clone();
    rig.run(&LULL);
    kept.iter()
        .for_each(|&path| rig.run(&[SetAttr(path, 0o400)]));
    // New files bring the old pages back into the table, and take the old places.
    let made = Vec::from_iter((0..90 * PER_PAGE).map(|it| file(1000 + it)));
    made.iter().for_each(|&path| rig.run(&[Create(path)]));
    let (successor, _, place) = rig.a_guest(&made);
    let ino = place.ino();
    rig.run(&[Remove(successor)]);

    let mut images = rig.machine.state().current.clone();
    for offset in (place.state()..place.state() + INODE_SIZE).step_by(8) {
        images.0[0].write(offset, &before.word(0, offset).to_le_bytes());
    }
    assert!(
        recover_damaged(&Machine::new(images.clone()), 0)
            .unwrap()
            .damage_found()
            > 0
    );
    assert_eq!(mend(&rig, images), [Problem::Twin { ino, place }]);
}
