// SPDX-License-Identifier: GPL-2.0

//! `mkfs.tpfs` and `tpfs probe`.

use crate::cli::{Sandbox, MIB};
use rustix::fs::{flock, FlockOperation};
use std::{
    ffi::OsStr,
    fs::{self, File},
    os::unix::ffi::OsStrExt,
};
use tpfs_engine::{format::Superblock, Volume};
use tpfs_host::{ImageDisks, ImagePm, Offline, Unmounted};

const UUID: &str = "6f1c0e52-8a3d-4b7e-9c41-d2a5f0b3e798";

#[test]
fn options_reach_the_media() {
    let sandbox = Sandbox::with(&["pm", "slow", "fast"]);
    let line = format!("mkfs.tpfs -L a/é -U {UUID} --journal-size 1MiB --disk slow:3 -- pm fast");
    sandbox
        .run(&line)
        .expect(0, "Tier 1   fast  16 MiB\nTier 3   slow");
    sandbox.run("tpfs probe pm").expect(
        0,
        &format!("ID_FS_UUID_ENC={UUID}\nID_FS_LABEL=a_é\nID_FS_LABEL_ENC=a\\x2fé\n"),
    );
    let disk = sandbox.run("tpfs probe slow");
    disk.expect(0, "ID_TPFS_TIER=3");
    assert!(!disk.text.contains("ID_FS_UUID"));

    let pm = ImagePm::new(File::open(sandbox.path("pm")).unwrap()).unwrap();
    let superblock = Superblock::read::<Offline>(&pm).unwrap();
    assert_eq!(superblock.header.journal_blocks, 256);
    let volume = Volume::new(Unmounted::media(pm, ImageDisks::default()), &superblock).unwrap();
    assert_eq!(
        volume.load(volume.root()).unwrap().attr().uid,
        rustix::process::getuid().as_raw()
    );
}

#[test]
fn bad_input_is_refused_before_anything_is_written() {
    let sandbox = Sandbox::with(&["pm", "disk", "held"]);
    sandbox.add("small", 16 * MIB - 1);
    fs::hard_link(sandbox.path("disk"), sandbox.path("twin")).unwrap();
    let held = File::open(sandbox.path("held")).unwrap();
    flock(&held, FlockOperation::LockExclusive).unwrap();
    for (arguments, message) in [
        ("small", "small: is too small"),
        ("-f pm disk small", "small: is too small"),
        ("pm absent", "absent: No such file or directory"),
        ("pm .", ".: is not a block device or an image file"),
        ("-f pm held", "held: is in use"),
        ("pm pm", "pm: is named twice"),
        (
            "pm disk twin:2",
            "twin: is named twice: it is the same device as disk",
        ),
        ("pm disk:0", "disk:0: bad tier"),
        ("pm disk:8", "disk:8: bad tier"),
        ("pm disk:fast", "disk:fast: bad tier"),
        (
            "--journal-size 9m pm disk",
            "pm: is too small for that journal; 8 MiB is the most",
        ),
        (
            &format!("-L {} pm", "x".repeat(65)),
            "the label is too long",
        ),
        (&format!("pm{}", " disk".repeat(32)), "disk: too many disks"),
    ] {
        sandbox.refuses(&format!("mkfs.tpfs {arguments}"), 1, message);
    }
    sandbox
        .run_harmless("mkfs.tpfs -U 1 pm")
        .expect(2, "expected a UUID");
}

#[test]
fn other_contents_need_force_and_are_then_wiped() {
    let signatures: [(&str, u64, &[u8]); 5] = [
        ("an ext4", 1080, b"\x53\xef"),
        ("a Btrfs", 65600, b"_BHRfS_M"),
        ("a DOS partition table", 506, b"\0\x08\0\0\x55\xaa"),
        ("a GPT partition table", 16 * MIB - 512, b"EFI PART"),
        ("a RAID member", 16 * MIB - 8192, b"\xfc\x4e\x2b\xa9"),
    ];
    for (contents, offset, magic) in signatures {
        let sandbox = Sandbox::with(&["pm", "disk"]);
        sandbox.patch("disk", offset, magic);
        sandbox.refuses("mkfs.tpfs pm disk", 1, &format!("disk: holds {contents}"));
        assert_eq!(sandbox.run("mkfs.tpfs -qf pm disk").text, "");
        assert!(!fs::read(sandbox.path("disk")).unwrap()[offset as usize..].starts_with(magic));
        sandbox.refuses("tpfs mkfs pm", 1, "pm: holds a TPFS volume");
        sandbox.refuses("tpfs mkfs disk", 1, "disk: holds a disk of a TPFS volume");
    }
}

#[test]
fn any_path_will_do() {
    let sandbox = Sandbox::with(&[]);
    let names = [&b"p m,\xff\n"[..], b"pci-0:1f:2", b"a:b"].map(OsStr::from_bytes);
    names.iter().for_each(|name| sandbox.add(name, 16 * MIB));
    let made = sandbox.run_with("mkfs.tpfs", [names[0], names[1], "a:b:2".as_ref()]);
    made.expect(
        0,
        "p m,\\xff\\n  16 MiB\nTier 1   pci-0:1f:2  16 MiB\nTier 2   a:b ",
    );
    sandbox.run_with("fsck.tpfs", [names[0]]).expect(0, "clean");
}
