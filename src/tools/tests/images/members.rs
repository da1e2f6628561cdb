// SPDX-License-Identifier: GPL-2.0

//! Guards, `tpfs upgrade` and `tpfs uuid`. The simulator crashes the last two.

use crate::cli::{Sandbox, MIB};
use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::Path,
    process::Command,
};
use tpfs_engine::format::{GUARD, GUARD_PLACE};

const UUID: &str = "6f1c0e52-8a3d-4b7e-9c41-d2a5f0b3e798";
const PINNED_DEVICES: [&str; 3] = ["pm", "disk1", "disk2"];

/// One of the first release's volumes.
fn pinned(volume: &str) -> Sandbox {
    let sandbox = Sandbox::with(&[]);
    let release = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/releases/1");
    for name in PINNED_DEVICES {
        let packed = release.join(volume).join(name).with_extension("xz");
        let image = File::create(sandbox.path(name)).unwrap();
        let unpacked = Command::new("xz")
            .arg("-dc")
            .arg(packed)
            .stdout(image)
            .status();
        assert!(unpacked.unwrap().success());
    }
    sandbox
}

fn bytes_at<const N: usize>(sandbox: &Sandbox, name: &str, offset: u64) -> [u8; N] {
    let (image, mut bytes) = (File::open(sandbox.path(name)).unwrap(), [0; N]);
    image.read_exact_at(&mut bytes, offset).unwrap();
    bytes
}

fn is_guarded(sandbox: &Sandbox, name: &str) -> bool {
    bytes_at(sandbox, name, GUARD_PLACE.start as u64) == GUARD
}

fn with_a_disk() -> Sandbox {
    let sandbox = Sandbox::with(&["pm", "disk"]);
    sandbox.run("mkfs.tpfs -L data pm disk").expect(0, "");
    sandbox
}

#[test]
fn the_guard_costs_no_disk_its_place() {
    let disks = Vec::from_iter((1..=31).map(|index| format!("disk{index}")));
    let names = Vec::from_iter(["pm"].into_iter().chain(disks.iter().map(String::as_str)));
    let sandbox = Sandbox::with(&names);
    sandbox.run_with("mkfs.tpfs", &names).expect(0, "");
    assert!(names.iter().all(|name| is_guarded(&sandbox, name)));
    sandbox.run_with("fsck.tpfs", &names).expect(0, "clean");
}

#[test]
fn a_wiped_member_comes_back_only_when_asked_for() {
    for name in ["pm", "disk"] {
        let sandbox = with_a_disk();
        sandbox.patch(name, 510, &[0, 0]);
        let wiped = format!("{name}: has been wiped");
        sandbox.refuses(&format!("tpfs probe {name}"), 1, &wiped);
        sandbox.refuses("fsck.tpfs -p pm", 8, &wiped);
        sandbox.run_harmless("fsck.tpfs -n pm").expect(4, "damaged");
        sandbox.run("fsck.tpfs -y pm").expect(1, "rewritten");
        assert!(is_guarded(&sandbox, name));
    }
}

/// mkswap and partitioners leave the first bytes of a device that has a partition table.
#[test]
fn a_reused_member_is_left_alone() {
    let swap = [&[0; 3062][..], b"SWAPSPACE2"].concat();
    for name in ["pm", "disk"] {
        for (offset, bytes) in [(1024, &swap[..]), (450, &[0x83])] {
            let sandbox = with_a_disk();
            sandbox.patch(name, offset, bytes);
            sandbox.refuses(&format!("tpfs probe {name}"), 1, "wiped or reused");
            sandbox.refuses("fsck.tpfs -y pm", 8, &format!("{name}: "));
        }
    }
}

#[test]
fn each_pinned_volume_is_upgraded_once() {
    for volume in ["unmounted", "crashed", "transaction"] {
        let sandbox = pinned(volume);
        assert!(!PINNED_DEVICES.iter().any(|name| is_guarded(&sandbox, name)));
        sandbox.run("tpfs upgrade pm").expect(
            0,
            "guards against other tools and stale copies\npm: has gained inodes",
        );
        assert!(PINNED_DEVICES.iter().all(|name| is_guarded(&sandbox, name)));
        sandbox.run_harmless("fsck.tpfs -n pm").expect(0, "inodes");
        sandbox
            .run_harmless("tpfs upgrade pm")
            .expect(0, "every feature already");
    }
}

#[test]
fn an_upgrade_erases_spare_superblocks_from_free_blocks_alone() {
    let sandbox = pinned("unmounted");
    // A spare where e2fsck looks first. It says that there is one every 256 KiB from 1 KiB on.
    let mut spare = [0; 1024];
    (spare[20], spare[33], spare[56], spare[57]) = (1, 1, 0x53, 0xef);
    let [used, first, free] = [1, 32, 62].map(|group| group * MIB / 4 + 1024);
    for place in [used, first, free] {
        sandbox.patch("disk1", place, &spare);
    }
    sandbox.run("tpfs upgrade pm").expect(0, "gained");
    assert_eq!(bytes_at(&sandbox, "disk1", used), spare);
    assert_eq!(bytes_at(&sandbox, "disk1", free), [0; 1024]);
}

#[test]
fn an_upgrade_needs_a_whole_volume() {
    let sandbox = pinned("crashed");
    sandbox.patch("pm", 4096, b"damage");
    sandbox.refuses("tpfs upgrade pm", 1, "pm: is damaged; run fsck.tpfs first");
    fs::remove_file(sandbox.path("disk2")).unwrap();
    sandbox.refuses("tpfs upgrade pm", 1, "is missing");
}

#[test]
fn a_copy_gets_its_own_identity() {
    let sandbox = with_a_disk();
    for name in ["pm", "disk"] {
        fs::copy(sandbox.path(name), sandbox.path(format!("{name}-copy"))).unwrap();
    }
    sandbox.refuses("fsck.tpfs pm", 8, "tpfs uuid");
    sandbox.refuses("tpfs uuid pm-copy", 1, "every disk must be named");

    // As if a first run had been interrupted after the disk.
    sandbox
        .run("tpfs uuid pm-copy disk-copy")
        .expect(0, "is now");
    fs::copy(sandbox.path("pm"), sandbox.path("pm-copy")).unwrap();
    sandbox
        .run(&format!("tpfs uuid -U {UUID} -L copy pm-copy disk-copy"))
        .expect(0, UUID);

    let properties = format!("ID_FS_UUID_ENC={UUID}\nID_FS_LABEL=copy\n");
    sandbox.run("tpfs probe pm-copy").expect(0, &properties);
    let member = |name| bytes_at::<16>(&sandbox, name, 32);
    assert_ne!(member("disk"), member("disk-copy"));
    sandbox.run("fsck.tpfs pm").expect(0, "clean");
    sandbox.run("fsck.tpfs pm-copy").expect(0, "clean");

    sandbox.run("mkfs.tpfs -f pm disk").expect(0, "");
    sandbox.refuses(
        "tpfs uuid pm-copy disk",
        1,
        "disk: belongs to another volume",
    );
}

#[test]
fn a_new_identity_leaves_an_older_volume_in_its_format() {
    let sandbox = pinned("transaction");
    sandbox.run("tpfs uuid pm disk1 disk2").expect(0, "is now");
    assert!(!PINNED_DEVICES.iter().any(|name| is_guarded(&sandbox, name)));
    sandbox
        .run("fsck.tpfs -n pm")
        .expect(0, "the next mount recovers it");
}
