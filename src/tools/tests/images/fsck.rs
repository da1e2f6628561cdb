// SPDX-License-Identifier: GPL-2.0

//! `fsck.tpfs`: its modes, its exit statuses and its search for disks.

use crate::{
    cli::Sandbox,
    fixture::fixture,
    forge::Log,
    memory::{Image, BLOCKS},
    repair::{edit_attr, ino},
};
use std::fs;
use tpfs_engine::format::{Attr, BLOCK_SIZE};

fn sandbox_of(image: &Image) -> Sandbox {
    let (sandbox, size) = (Sandbox::with(&[]), BLOCKS * BLOCK_SIZE);
    for (name, offset) in [("pm", 0), ("disk", size)] {
        fs::write(sandbox.path(name), image.read(offset, size as usize)).unwrap();
    }
    sandbox
}

#[test]
fn a_crash_is_not_damage() {
    let sandbox = sandbox_of(&fixture(true));
    for flags in ["-n", "-a -C", "-p -C0", "-y -C 3", "-f"] {
        sandbox
            .run_harmless(&format!("fsck.tpfs {flags} pm"))
            .expect(0, "the next mount recovers it");
    }
}

#[test]
fn what_loses_nothing_is_preened() {
    let mut image = fixture(false);
    let b = ino(&image, "b");
    edit_attr(&mut image, b, |attr| Attr { links: 3, ..attr });
    let sandbox = sandbox_of(&image);
    sandbox
        .run_harmless("fsck.tpfs -n pm")
        .expect(4, &format!("/b: inode {b} has link count 3, not 1\n"));
    sandbox
        .run_harmless("fsck.tpfs -p pm")
        .expect(0, "not checked without -f");
    sandbox
        .run("fsck.tpfs -pf pm")
        .expect(1, "1 problem repaired");
    sandbox
        .run_harmless("tpfs fsck -y pm disk")
        .expect(0, "pm: clean");
}

#[test]
fn what_loses_something_needs_a_yes() {
    let mut image = fixture(true);
    let log = Log::of(&image, ino(&image, "dir/sub/deep"));
    image.flip(log.records[1].bytes[5], 1);
    let sandbox = sandbox_of(&image);
    sandbox
        .run_harmless("fsck.tpfs -p pm")
        .expect(4, "fsck.tpfs -y repairs it");
    let repaired = sandbox.run("fsck.tpfs -y pm");
    repaired.expect(1, "/dir/sub/deep: inode");
    repaired.expect(1, "may be lost");
    sandbox.run_harmless("fsck.tpfs -y pm").expect(0, "inodes");
}

#[test]
fn a_wiped_superblock_comes_back_unless_another_file_system_took_its_place() {
    let sandbox = sandbox_of(&fixture(false));
    sandbox.patch("pm", 0, &[0; 4096]);
    sandbox.refuses("fsck.tpfs -p pm", 8, "pm: holds no TPFS superblock");
    sandbox
        .run_harmless("fsck.tpfs -n pm")
        .expect(4, "the superblock in block 0 is damaged");
    sandbox
        .run("fsck.tpfs -y pm")
        .expect(1, "rewritten from the other copy");
    sandbox.run("fsck.tpfs -n pm").expect(0, "clean");

    sandbox.patch("pm", 0, b"XFSB");
    sandbox.refuses(
        "fsck.tpfs -y pm",
        8,
        "pm: holds an XFS file system, not TPFS",
    );
}

#[test]
fn disks_are_found_by_label_and_wrong_ones_are_refused() {
    let sandbox = Sandbox::with(&["pm", "disk", "other-pm", "foreign", "blank"]);
    sandbox.run("mkfs.tpfs pm disk").expect(0, "");
    sandbox.run("mkfs.tpfs other-pm foreign").expect(0, "");
    fs::rename(sandbox.path("disk"), sandbox.path("renamed")).unwrap();
    sandbox.run("fsck.tpfs pm").expect(0, "clean");
    sandbox.refuses(
        "fsck.tpfs pm foreign",
        8,
        "foreign: belongs to another volume",
    );
    sandbox.refuses("fsck.tpfs pm blank", 8, "blank: holds no TPFS disk label");
    sandbox.refuses(
        "fsck.tpfs renamed",
        8,
        "renamed: is a disk of a TPFS volume",
    );

    fs::copy(sandbox.path("renamed"), sandbox.path("copy")).unwrap();
    sandbox.refuses("fsck.tpfs pm", 8, "doubled: ./copy and ./renamed");
    // A repair writes the volume, after which the copy is stale and is passed over.
    sandbox.patch("pm", 60, b"damage");
    sandbox.run("fsck.tpfs -y pm renamed").expect(1, "repaired");
    sandbox.run("fsck.tpfs pm").expect(0, "clean");
    fs::remove_file(sandbox.path("renamed")).unwrap();
    sandbox.refuses("fsck.tpfs pm", 8, "copy: is stale");
    fs::remove_file(sandbox.path("copy")).unwrap();
    sandbox.refuses("fsck.tpfs -p pm", 8, "pm: disk 1 (tier 1, UUID ");
    sandbox
        .run_harmless("fsck.tpfs -n pm")
        .expect(4, "disk 1 is missing, and holds nothing");
    let repaired = sandbox.run("fsck.tpfs -y pm");
    repaired.expect(1, "taken out of the volume");
    assert_eq!(repaired.text.lines().count(), 2, "{}", repaired.text);
    sandbox.run("fsck.tpfs -n pm").expect(0, "clean");
}

#[test]
fn a_lost_disk_is_checked_without_and_can_be_forgotten() {
    let sandbox = sandbox_of(&fixture(false));
    let uuid = "02020202-0202-0202-0202-020202020202";
    let forget = format!("tpfs device forget pm {uuid}");
    sandbox.refuses(&forget, 1, "disk: is not lost");
    sandbox.refuses(
        "tpfs device forget pm 0202",
        1,
        "has no disk with the UUID 0202",
    );

    let disk = fs::read(sandbox.path("disk")).unwrap();
    fs::remove_file(sandbox.path("disk")).unwrap();
    let hit = [
        "/on-disk: had 16 KiB on disk 1\n",
        "/cold: its log was on disk 1\n",
    ];
    for flag in ["-n", "-y"] {
        let checked = sandbox.run_harmless(&format!("fsck.tpfs {flag} pm"));
        for phrase in hit.into_iter().chain([uuid]) {
            checked.expect(4, phrase);
        }
    }
    let forgotten = sandbox.run(&forget);
    for phrase in hit
        .into_iter()
        .chain(["disk 1 is forgotten, with 2 files hit"])
    {
        forgotten.expect(0, phrase);
    }
    let checked = sandbox.run_harmless("fsck.tpfs -y pm");
    checked.expect(0, hit[0]);
    checked.expect(0, "pm: clean");

    fs::write(sandbox.path("disk"), disk).unwrap();
    sandbox.refuses("fsck.tpfs pm disk", 8, "disk: is no longer a member");
}

#[test]
fn a_disk_that_is_there_is_forgotten_only_by_force() {
    let sandbox = sandbox_of(&fixture(true));
    let forced = sandbox.run("tpfs device forget -f pm 02020202-0202-0202-0202-020202020202");
    forced.expect(0, "/on-disk: had 12 KiB on disk 1\n");
    sandbox
        .run_harmless("fsck.tpfs -n pm")
        .expect(0, "pm: clean");
}

#[test]
fn each_field_of_a_disk_label_is_restored() {
    let image = fixture(false);
    for field in [0, 8, 12, 13, 16, 32, 48, 56, 60] {
        let mut damaged = image.clone();
        damaged.flip(BLOCKS * BLOCK_SIZE + field, 0x10);
        let sandbox = sandbox_of(&damaged);
        sandbox
            .run_harmless("fsck.tpfs -n pm")
            .expect(4, "disk: its TPFS disk label is damaged");
        sandbox.run("fsck.tpfs -p pm").expect(1, "rewritten");
        sandbox.run("fsck.tpfs -n pm").expect(0, "clean");
    }
}

#[test]
fn usage_errors_have_their_own_status() {
    let sandbox = Sandbox::with(&[]);
    sandbox
        .run("fsck.tpfs -n -y pm")
        .expect(16, "cannot be used with");
    sandbox.refuses("fsck.tpfs absent", 8, "absent: No such file or directory");
}
