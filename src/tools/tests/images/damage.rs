// SPDX-License-Identifier: GPL-2.0

//! Damages each field of each structure in turn. The check must notice, or nothing be changed;
//! and repair must end in a working volume, having named every file that it changed.

use crate::{
    fixture::{create, fixture, observe, write, Contents},
    forge::{all_inodes, Log},
    memory::{Image, Platform, BLOCKS},
};
use std::{
    collections::{BTreeMap, BTreeSet},
    panic::{catch_unwind, AssertUnwindSafe},
};
use tpfs_check::{Consent, Observer, Problem, Report};
use tpfs_engine::format::{Ino, InodePlace, Kind, Record, BLOCK_BYTES, BLOCK_SIZE, SLOT_SIZE};

/// What a repair did.
#[derive(Default)]
pub struct Repairs {
    pub problems: Vec<Problem>,
    pub paths: Vec<String>,
}

impl Observer<Platform> for Repairs {
    fn repairing(&mut self, report: &Report<Platform>, problem: &Problem) {
        self.problems.push(*problem);
        report.for_each_path(problem, |path| {
            self.paths.push(String::from_utf8_lossy(path).into())
        });
    }
}

impl Repairs {
    /// Whether the user was told that `ino` lost something.
    fn excuse(&self, ino: Ino) -> bool {
        self.problems
            .iter()
            .filter(|it| it.is_lossy())
            .any(|problem| match *problem {
                Problem::State { ino: it, .. } | Problem::Inode { ino: it, .. } => it == ino,
                Problem::Name { dir, ino: it, .. } => dir == ino || it == ino,
                Problem::Shared { keeper, loser, .. } => {
                    [keeper.ino(), loser.ino()].contains(&Some(ino))
                }
                _ => false,
            })
    }
}

/// Repairs a copy of `image`, and shows that nothing is left to find and that the volume works.
pub fn repair(image: &Image) -> (Image, Repairs) {
    let (mut volume, mut repairs) = (image.checker(), Repairs::default());
    let report = volume.repair(Consent::Anything, &mut repairs).unwrap();
    assert_eq!(report.problems(), [], "after {:?}", repairs.problems);
    let repaired = volume.pm().image();

    let volume = repaired.mount();
    volume.start_writing().unwrap();
    write(
        &volume,
        &create(&volume, "afterwards", Kind::File),
        0,
        10,
        1,
    );
    volume.checkpoint_journal().unwrap();
    volume.stop_writing();
    assert_eq!(
        volume
            .pm()
            .image()
            .checker()
            .check(&mut ())
            .unwrap()
            .problems(),
        []
    );
    (repaired, repairs)
}

/// Repairs `image`, which must then hold what is `expected` unless the repair said otherwise.
pub fn repair_to(image: &Image, expected: &BTreeMap<Ino, Contents>) -> Repairs {
    let (repaired, repairs) = repair(image);
    let mut found = observe(&repaired.mount());
    found
        .values_mut()
        .for_each(|it| _ = it.entries.remove(&b"lost+found"[..]));
    for (ino, contents) in expected {
        let is_same = found.get(ino) == Some(contents);
        assert!(
            is_same || repairs.excuse(*ino),
            "inode {ino} changed in {:?}",
            repairs.problems
        );
    }
    repairs
}

/// The blocks that hold metadata, by their offsets in the image.
fn metadata_blocks(image: &Image) -> BTreeSet<u64> {
    let volume = image.mount();
    let saved_space = volume.with_superblock(|it| it.header.saved_space);
    // Superblocks, transaction journals, inode map, and the journal's superblock and headers.
    let mut blocks = BTreeSet::from([0, 1, 2, 3, 4, 5, BLOCKS - 1, saved_space]);
    for ino in all_inodes(&volume) {
        let log = Log::of(image, ino);
        blocks.insert(InodePlace::of(ino).page);
        blocks.extend(log.pages);
        blocks.extend(log.records.iter().filter_map(|place| {
            place.decode(image, |record| match record {
                Record::Spill { run, .. } => Some(Image::offset_of(run.addr) / BLOCK_SIZE),
                _ => None,
            })
        }));
    }
    blocks.into_iter().map(|it| it * BLOCK_SIZE).collect()
}

fn words_in_use(image: &Image) -> Vec<u64> {
    let words = metadata_blocks(image)
        .into_iter()
        .flat_map(|it| (it..it + BLOCK_SIZE).step_by(8));
    words.filter(|&offset| image.word(offset) != 0).collect()
}

/// Runs `case` on a copy of `image` for each offset, and returns how many needed a repair.
fn try_each(
    image: &Image,
    offsets: impl IntoIterator<Item = u64>,
    case: impl Fn(&mut Image, u64) -> Repairs,
) -> usize {
    let needs_repair = |&offset: &u64| {
        let outcome = catch_unwind(AssertUnwindSafe(|| case(&mut image.clone(), offset)));
        let (block, byte) = (offset / BLOCK_SIZE, offset % BLOCK_SIZE);
        let repairs = outcome.unwrap_or_else(|_| panic!("damage to block {block}, byte {byte}"));
        !repairs.problems.is_empty()
    };
    offsets.into_iter().filter(needs_repair).count()
}

#[test]
fn the_fixture_is_sound_and_has_every_kind_of_record() {
    for image in [fixture(false), fixture(true)] {
        let mut volume = image.checker();
        assert_eq!(
            volume
                .repair(Consent::Anything, &mut ())
                .unwrap()
                .problems(),
            []
        );
        assert!(volume.pm().image() == image, "a sound volume was written");
        let volume = image.open();
        let records = all_inodes(&volume).flat_map(|ino| Log::of(&image, ino).records);
        let types: BTreeSet<u8> = records.map(|it| it.record_type(&image)).collect();
        assert_eq!(types, (1..=8).collect());
    }
}

#[test]
fn a_flipped_bit_in_any_byte() {
    let image = fixture(false);
    let expected = observe(&image.mount());
    let bytes = words_in_use(&image).into_iter().flat_map(|it| it..it + 8);
    let repaired = try_each(&image, bytes, |image, offset| {
        image.flip(offset, 1 << (offset / 8 % 8));
        repair_to(image, &expected)
    });
    assert!(repaired > 4000, "only {repaired} flips were noticed");
}

#[test]
fn garbage_in_any_word_after_a_crash() {
    let image = fixture(true);
    let expected = observe(&image.mount());
    let logs = Vec::from_iter(all_inodes(&image.mount()).map(|ino| Log::of(&image, ino)));
    let marks: Vec<u64> = logs
        .iter()
        .flat_map(|it| &it.records)
        .map(|it| it.head)
        .collect();
    let repaired = try_each(&image, words_in_use(&image), |image, offset| {
        image.set_word(offset, !image.word(offset));
        // With no trace of its mark, a record is one that a crash cut short.
        match marks.contains(&offset) {
            true => repair(image).1,
            false => repair_to(image, &expected),
        }
    });
    assert!(repaired > 500, "only {repaired} words were noticed");
}

#[test]
fn any_slot_or_block_wiped() {
    let image = fixture(true);
    let slots = BTreeSet::from_iter(
        words_in_use(&image)
            .iter()
            .map(|it| it / SLOT_SIZE * SLOT_SIZE),
    );
    for (offsets, len) in [
        (slots, SLOT_SIZE as usize),
        (metadata_blocks(&image), BLOCK_BYTES),
    ] {
        let cases = offsets.len();
        let repaired = try_each(&image, offsets, |image, offset| {
            image.write(offset, &vec![0; len]);
            repair(image).1
        });
        assert!(
            repaired > cases / 2,
            "only {repaired} of {cases} were noticed"
        );
    }
}

#[test]
fn any_field_wrong_under_a_valid_checksum() {
    let image = fixture(true);
    let mut repaired = 0;
    for ino in all_inodes(&image.mount()) {
        for record in Log::of(&image, ino).records {
            for bits in [0x01, 0x80] {
                repaired += try_each(
                    &image,
                    record.bytes.iter().copied().take(80),
                    |image, offset| {
                        image.flip(offset, bits);
                        record.reseal(image);
                        repair(image).1
                    },
                );
            }
        }
    }
    // Many fields, such as times and owners, have no impossible value.
    assert!(repaired > 1000, "only {repaired} fields were noticed");
}
