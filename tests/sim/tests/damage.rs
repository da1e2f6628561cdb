// SPDX-License-Identifier: GPL-2.0

//! Damage that no checksum shows: the fuzzers' targets, on seeded inputs and on those with which a
//! fuzzer has found a fault, and cases that random changes seldom reach.

use super::{Context, BLOCK};
use crate::{
    explore::fixture,
    fuzz::{self, Reach, Tally},
    op::Op::Create,
    rig::{recover, recover_damaged, Rig, Shape},
    world::{media, Images, Machine, Platform, Volume},
};
use fastrand::Rng;
use std::{fs, path::Path};
use tpfs_check::{Checker, Problem};
use tpfs_engine::{
    format::{
        commit_payload, frame, seal, unseal, InodePlace, Layout, LogHead, LogKey, Superblock,
        WordStore, END_OF_LOG, HEAD_FRAME, SLOT_SIZE, TRANSACTION_STORES,
    },
    AttrChange,
};

/// Fails unless `least` of the damaged volumes were used in full, since a refusal tests little.
fn run(name: &str, target: fn(&[u8]) -> Reach, least: u64) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../fuzz/regressions");
    let lines = fs::read_to_string(folder.join(name)).unwrap();
    let found = lines.lines().filter(|it| !it.starts_with('#')).map(|line| {
        let byte = |at| u8::from_str_radix(&line[at..at + 2], 16).unwrap();
        (0..line.len()).step_by(2).map(byte).collect()
    });
    let seeded = (0..1000).map(|seed| {
        let mut rng = Rng::with_seed(seed);
        (0..rng.usize(12..50)).map(|_| rng.u8(..)).collect()
    });
    let mut tally = Tally::default();
    for input in found.chain(seeded) {
        let input: Vec<u8> = input;
        let hex: String = input.iter().map(|byte| format!("{byte:02x}")).collect();
        let _context = Context(format!("{name} fails with {hex}"));
        tally.add(target(&input));
    }
    println!("{name}: {tally}");
    assert!(tally.changed >= least, "{name} is under its floor; {tally}");
}

#[test]
fn mounting_survives_forged_metadata() {
    run("mount", fuzz::mount, 250);
}

#[test]
fn replay_survives_forged_logs() {
    run("replay", fuzz::replay, 400);
}

#[test]
fn fsck_repairs_forged_metadata() {
    run("fsck", fuzz::fsck, 500);
}

/// What a check finds, and the words of PM that it reads.
fn check(images: Images) -> (Vec<Problem>, Vec<u64>) {
    let machine = Machine::new(images);
    machine.state().reads = Some(Default::default());
    let superblock = Superblock::read::<Platform>(&machine).unwrap();
    let mut checker = Checker::new(media(&machine, 0), &superblock).unwrap();
    let problems = checker.check(&mut ()).unwrap().problems().to_vec();
    let reads = machine.state().reads.take().unwrap();
    let in_pm = reads.into_iter().filter(|&(device, _)| device == 0);
    (problems, in_pm.map(|(_, offset)| offset).collect())
}

/// Otherwise a volume could pass its check, and then be damaged by its next mount.
#[test]
fn an_interrupted_transaction_is_judged_as_finished_wherever_it_stores() {
    let rig = fixture(0, None);
    let sound = rig.machine.state().current.clone();
    let header = Superblock::read::<Platform>(&rig.machine).unwrap().header;
    let layout = Layout::new(header.pm_blocks, header.journal_blocks).unwrap();
    let (mut offsets, mut damaging) = (check(sound.clone()).1, 0);
    offsets.retain(|offset| layout.data.contains(&(offset / BLOCK)));

    for offset in offsets {
        let old = sound.word(0, offset);
        // Of two stores to one word, the second counts.
        let stores = [old, old ^ 1].map(|word| WordStore { offset, word });
        let mut finished = sound.clone();
        finished.0[0].write(offset, &stores[1].word.to_le_bytes());

        let (mut interrupted, journal) = (sound.clone(), Layout::transaction_offset(0));
        let commit = seal(journal, commit_payload::<Platform>(&stores, header.salt));
        let body = stores.map(|store| store.encode());
        interrupted.0[0].write(journal, &commit.to_le_bytes());
        interrupted.0[0].write(journal + TRANSACTION_STORES, body.as_flattened());

        let expected = check(finished).0;
        damaging += usize::from(!expected.is_empty());
        assert_eq!(check(interrupted).0, expected, "a store at {offset}");
    }
    assert!(damaging > 100);
}

#[test]
fn a_word_near_a_mark_is_damage_only_before_a_whole_record() {
    let mut rig = Rig::new(Shape::TINY, 0);
    rig.run(&[Create("a")]);
    let ino = rig.inode("a").unwrap().ino();
    let (place, sound) = (InodePlace::of(ino), rig.machine.state().current.clone());
    let head = unseal(place.head(), sound.word(0, place.head())).unwrap();
    let LogHead::Inline(epoch) = LogHead::decode(head) else {
        panic!("a new log starts in its inode");
    };
    let salt = rig.volume.with_superblock(|it| it.header.salt);
    let mark = |slot| LogKey::new(salt, ino, epoch).mark(slot);
    let is_sound_with_near_miss = |slot: u64, frame: Option<u32>| {
        let mut images = sound.clone();
        images.0[0].write(slot, &(mark(slot) ^ 0b10100).to_le_bytes());
        if let Some(frame) = frame {
            images.0[0].write(slot + HEAD_FRAME as u64, &frame.to_le_bytes());
        }
        let volume = recover_damaged(&Machine::new(images.clone()), 1).unwrap();
        let loads = volume.load(ino).is_ok();
        assert_eq!(check(images).0.is_empty(), loads);
        loads
    };

    let (used, unused) = (place.slots(), place.slots() + 2 * SLOT_SIZE);
    assert_eq!(sound.word(0, used), mark(used));
    assert!(!is_sound_with_near_miss(used, None));
    // Old bytes may give any length: within the slot, past the log's end, or past the limit.
    for len in [8, 4000, 1 << 20] {
        assert!(is_sound_with_near_miss(unused, Some(frame(1, len))));
    }
}

/// A lost store can cut a log short. The page that falls off is free, but still holds its marks.
#[test]
fn a_log_that_gets_a_lost_page_back_does_not_get_its_records() {
    let mut rig = Rig::new(Shape::TINY, 0);
    rig.run(&[Create("a")]);
    let ino = rig.inode("a").unwrap().ino();
    let chmod = |volume: &Volume, mode| {
        let attrs = AttrChange {
            mode: Some(mode),
            ..Default::default()
        };
        volume.set_attr(&volume.load(ino).unwrap(), &attrs).unwrap();
    };
    let link = InodePlace::of(ino).next();
    let first_page = |machine: &Machine| unseal(link, machine.state().current.word(0, link));
    (0..20).for_each(|_| chmod(&rig.volume, 0o777));

    let mut images = rig.machine.state().current.clone();
    images.0[0].write(link, &seal(link, END_OF_LOG).to_le_bytes());
    let machine = Machine::new(images);
    let volume = recover(&machine, 1).unwrap();
    volume.start_writing().unwrap();
    chmod(&volume, 0o600);

    assert_eq!(first_page(&machine), first_page(&rig.machine));
    assert_eq!(volume.load(ino).unwrap().attr().mode, 0o600);
}
