// SPDX-License-Identifier: GPL-2.0

//! What each kind of damage is called, and what repair makes of it.

use crate::{
    damage::{repair, repair_to},
    fixture::{contents, find, fixture, observe},
    forge::{edit_record, payload, Log},
    memory::{Image, Platform},
};
use tpfs_check::{Consent, NameFault, Owner, Problem};
use tpfs_engine::format::{
    seal, Addr, Attr, Dirent, Extent, Ino, InodePlace, InodeState, Layout, Record, Superblock,
    BLOCK_BYTES, BLOCK_SIZE,
};

pub fn ino(image: &Image, path: &str) -> Ino {
    find(&image.mount(), path).ino()
}

fn problems(image: &Image) -> Vec<Problem> {
    image.checker().check(&mut ()).unwrap().problems().to_vec()
}

fn data(image: &Image, path: &str) -> Vec<u8> {
    let volume = image.mount();
    contents(&volume, &find(&volume, path)).data
}

fn first_block(image: &Image, path: &str) -> Addr {
    let volume = image.mount();
    volume
        .next_extent(&find(&volume, path), 0)
        .unwrap()
        .unwrap()
        .run
        .addr
}

fn set_sealed(image: &mut Image, offset: u64, payload: u64) {
    image.set_word(offset, seal(offset, payload));
}

pub fn edit_attr(image: &mut Image, ino: Ino, edit: impl Fn(Attr) -> Attr) {
    edit_record(image, ino, |record| match record {
        Record::Attr(attr) => Some(payload(Record::Attr(edit(attr)))),
        _ => None,
    });
}

fn redirect_data(image: &mut Image, ino: Ino, addr: Addr) {
    edit_extent(image, ino, |extent| Extent { addr, ..extent });
}

fn edit_extent(image: &mut Image, ino: Ino, edit: impl Fn(Extent) -> Extent) {
    edit_record(image, ino, |record| match record {
        Record::Map {
            extents: &[extent],
            size,
            time,
        } => {
            let extents = &[edit(extent)];
            Some(payload(Record::Map {
                extents,
                size,
                time,
            }))
        }
        _ => None,
    });
}

fn redirect_name(image: &mut Image, dir: Ino, name: &str, ino: Ino) {
    edit_record(image, dir, |record| match record {
        Record::Link { entry, time } if entry.name == name.as_bytes() => {
            let entry = Dirent { ino, ..entry };
            Some(payload(Record::Link { entry, time }))
        }
        _ => None,
    });
}

#[test]
fn doubly_owned_data_is_cloned_and_both_owners_are_named() {
    let mut image = fixture(false);
    let (b, shared) = (ino(&image, "b"), first_block(&image, "a"));
    redirect_data(&mut image, b, shared);
    assert!(matches!(problems(&image)[..], [Problem::Shared { run, .. }] if run.len == 2));

    let (repaired, repairs) = repair(&image);
    let is_named = |path: &str| repairs.paths.iter().any(|it| it == path);
    assert!(is_named("/b") && (is_named("/a") || is_named("/dir/also-a")));
    assert_ne!(first_block(&repaired, "a"), first_block(&repaired, "b"));
    assert_eq!(
        [data(&repaired, "a"), data(&repaired, "b")],
        [[b'a'; 2 * BLOCK_BYTES]; 2]
    );
}

#[test]
fn a_file_never_gets_a_copy_of_metadata() {
    let mut image = fixture(false);
    let deep = ino(&image, "dir/sub/deep");
    redirect_data(&mut image, deep, Addr::pm(InodePlace::of(deep).page));
    assert!(matches!(
        problems(&image)[..],
        [Problem::Shared {
            keeper: Owner::InodeTable,
            ..
        }]
    ));
    assert_eq!(data(&repair(&image).0, "dir/sub/deep"), [0; 5]);
}

#[test]
fn an_extent_that_takes_all_free_pm_is_given_up() {
    let mut image = fixture(false);
    let (deep, before) = (ino(&image, "dir/sub/deep"), data(&image, "b"));
    let header = image.open().with_superblock(|it| it.header);
    let pm = Layout::new(header.pm_blocks, header.journal_blocks)
        .unwrap()
        .data;
    let (addr, len) = (Addr::pm(pm.start), pm.end - pm.start);
    edit_extent(&mut image, deep, |it| Extent { addr, len, ..it });
    // So the repair needs a new log.
    image.flip(InodePlace::of(deep).head(), 1);

    let (repaired, repairs) = repair(&image);
    let (ino, start) = (deep, 0);
    assert!(repairs
        .problems
        .contains(&Problem::Hoard { ino, start, len }));
    assert_eq!(data(&repaired, "dir/sub/deep"), [0; 5]);
    assert_eq!(data(&repaired, "b"), before);
}

#[test]
fn link_counts_and_parents_are_corrected_without_loss() {
    let mut image = fixture(false);
    let [a, dir, sub] = ["a", "dir", "dir/sub"].map(|it| ino(&image, it));
    edit_attr(&mut image, a, |attr| Attr { links: 5, ..attr });
    edit_attr(&mut image, sub, |attr| Attr { parent: a, ..attr });
    let expected = [
        Problem::LinkCount {
            ino: a,
            recorded: 5,
            found: 2,
        },
        Problem::Parent {
            ino: sub,
            recorded: a,
            found: dir,
        },
    ];
    let found = problems(&image);
    assert!(found.len() == 2 && expected.iter().all(|it| found.contains(it)));

    let mut volume = image.checker();
    assert!(volume
        .repair(Consent::Lossless, &mut ())
        .unwrap()
        .is_sound());
    let volume = volume.pm().image().mount();
    assert_eq!(find(&volume, "a").link_count(), 2);
    assert_eq!(find(&volume, "dir/sub").attr().parent, dir);
}

#[test]
fn a_dangling_name_goes_only_with_consent() {
    let mut image = fixture(false);
    let b = ino(&image, "b");
    set_sealed(
        &mut image,
        InodePlace::of(b).state(),
        InodeState::Free as u64,
    );
    assert!(matches!(
        problems(&image)[..],
        [Problem::Name {
            fault: NameFault::Dangling,
            ..
        }]
    ));

    let mut volume = image.checker();
    assert!(!volume
        .repair(Consent::Lossless, &mut ())
        .unwrap()
        .is_sound());
    assert!(volume.pm().image() == image, "a refused repair wrote");
    let (repaired, repairs) = repair(&image);
    assert_eq!(repairs.paths, ["/b"]);
    assert_eq!(find(&repaired.mount(), "").lookup(b"b"), Ok(None));
}

#[test]
fn a_loop_is_cut_and_its_files_are_found() {
    let mut image = fixture(false);
    let [root, dir, sub] = ["", "dir", "dir/sub"].map(|it| ino(&image, it));
    redirect_name(&mut image, root, "dir", sub);
    redirect_name(&mut image, dir, "sub", dir);
    let is_loop = |it: &Problem| {
        matches!(
            it,
            Problem::Name {
                fault: NameFault::Loop,
                ..
            }
        )
    };
    assert!(problems(&image).iter().any(is_loop));

    let (repaired, _) = repair(&image);
    assert_eq!(
        data(&repaired, &format!("lost+found/#{dir}/symlink")),
        b"target"
    );
    assert_eq!(data(&repaired, "dir/deep"), b"eeeee");
}

#[test]
fn without_its_root_a_volume_keeps_all_else() {
    let mut image = fixture(false);
    let [root, dir] = ["", "dir"].map(|it| ino(&image, it));
    set_sealed(
        &mut image,
        InodePlace::of(root).state(),
        InodeState::Free as u64,
    );
    assert!(problems(&image).contains(&Problem::Root));
    let (repaired, _) = repair(&image);
    assert_eq!(
        data(&repaired, &format!("lost+found/#{dir}/sub/deep")),
        b"eeeee"
    );
}

#[test]
fn a_bad_record_costs_only_itself() {
    let mut image = fixture(false);
    let big = Log::of(&image, ino(&image, "long"))
        .records
        .into_iter()
        .find(|it| it.bytes.len() > 4000);
    image.flip(big.unwrap().bytes[100], 1);
    let (repaired, repairs) = repair(&image);
    assert_eq!(repairs.paths, ["/long"]);
    let volume = repaired.mount();
    let long = contents(&volume, &find(&volume, "long"));
    assert_eq!((long.xattrs, long.data), (vec![], vec![b'l'; 100]));
}

#[test]
fn pointers_and_marks_are_rebuilt_from_what_they_lead_to() {
    let image = fixture(false);
    let long = ino(&image, "long");
    let (place, log) = (InodePlace::of(long), Log::of(&image, long));
    let words = [
        place.state(),
        place.head(),
        place.next(),
        log.pages[0] * BLOCK_SIZE,
        Layout::map_word_offset(0),
    ];
    let damages = words
        .map(|it| (it, !0))
        .into_iter()
        .chain([(log.records[1].head, 0b101)]);
    for (offset, bits) in damages {
        let mut damaged = image.clone();
        damaged.set_word(offset, image.word(offset) ^ bits);
        assert_ne!(problems(&damaged), []);
        assert_eq!(
            observe(&repair(&damaged).0.mount()),
            observe(&image.mount())
        );
    }
}

#[test]
fn a_page_that_the_inode_map_omits_is_listed_again() {
    let mut image = fixture(false);
    let expected = observe(&image.mount());
    set_sealed(&mut image, Layout::map_word_offset(0), 0);
    assert!(!repair_to(&image, &expected)
        .problems
        .iter()
        .any(Problem::is_lossy));
}

#[test]
fn saved_space_that_is_whole_but_wrong_is_found() {
    let mut image = fixture(false);
    let b = ino(&image, "b");
    redirect_data(&mut image, b, Addr::pm(400));
    assert_eq!(problems(&image), [Problem::SavedSpace]);
}

#[test]
fn whatever_a_crash_leaves_of_a_superblock_is_harmless() {
    let volume = fixture(false).mount();
    volume.pm().record();
    volume.start_writing().unwrap();
    volume.set_label(b"renamed").unwrap();
    volume.stop_writing();
    let mut torn = 0;
    for image in volume.pm().history() {
        assert!(Superblock::read::<Platform>(&image.media().pm).is_ok());
        let report = image.checker().check(&mut ()).unwrap();
        assert!(report.is_sound(), "{report}");
        torn += report.problems().len();
    }
    assert!(torn > 0);
}

#[test]
fn repair_can_be_interrupted_after_any_store() {
    let mut image = fixture(true);
    let [a, b, dir, long] = ["a", "b", "dir", "long"].map(|it| ino(&image, it));
    let (shared, cut) = (
        first_block(&image, "a"),
        Log::of(&image, dir).records[1].bytes[10],
    );
    redirect_data(&mut image, b, shared);
    edit_attr(&mut image, a, |attr| Attr { links: 9, ..attr });
    for offset in [
        cut,
        InodePlace::of(long).next(),
        Layout::transaction_offset(3),
        60,
    ] {
        image.flip(offset, 4);
    }

    // The number of lost+found depends on when it is made.
    let outcome = |image: &Image| {
        let volume = repair(image).0.mount();
        let mut found = observe(&volume);
        let shelter = found.remove(&find(&volume, "lost+found").ino());
        found
            .values_mut()
            .for_each(|it| _ = it.entries.remove(&b"lost+found"[..]));
        (found, shelter)
    };
    let expected = outcome(&image);
    let mut volume = image.checker();
    volume.pm().record();
    volume.repair(Consent::Anything, &mut ()).unwrap();
    let history = volume.pm().history();
    assert!(history.len() > 100);
    for (stores, interrupted) in history.iter().enumerate() {
        assert!(outcome(interrupted) == expected, "after {stores} stores");
    }
}
