// SPDX-License-Identifier: GPL-2.0

//! Writes three volumes with the first release's engine, each into a folder of `DIR`.
//!
//! The clock and the random numbers are counters, so every run gives the same bytes.

mod census;
mod contents;
mod tree;
mod world;

use census::Census;
use std::{env, fs, io, path::Path};
use tpfs_engine::{
    format::{Kind, Member},
    seam::Fence,
    FormatOptions,
};
use tree::Tree;
use world::{Image, Volume, BLOCKS};

fn main() -> io::Result<()> {
    let dir = env::args_os()
        .nth(1)
        .expect("usage: tpfs-release-maker DIR");
    for (name, (image, expected)) in [
        ("unmounted", (unmounted(), census::UNMOUNTED)),
        ("crashed", (crashed(), census::CRASHED)),
        ("transaction", (in_transaction(), census::IN_TRANSACTION)),
    ] {
        let report = image.open().check(&mut ()).unwrap();
        assert!(report.is_sound(), "{name}: {:?}", report.problems());
        Census::of(&image).expect(name, expected);
        save(&image, &Path::new(&dir).join(name))?;
    }
    Ok(())
}

fn unmounted() -> Image {
    let tree = populated();
    tree.close(contents::add_orphans(&tree));
    tree.unmount()
}

/// The power fails in a write, after its record is stored and before its mark is.
fn crashed() -> Image {
    let tree = populated();
    let _still_open = contents::add_orphans(&tree);
    tree.cut_power_at(Fence::Body, || tree.write_blocks("pm/overwritten", 0..2))
}

/// The power fails in a rename that changes five inodes, as soon as it has committed.
fn in_transaction() -> Image {
    let tree = populated();
    let _still_open = contents::add_orphans(&tree);
    tree.write_blocks("names/victim", 0..3);
    tree.create("names/from/survivor", Kind::File);
    tree.write("names/from/survivor", 0, 100);
    tpfs_host::set_cpu(3);
    let image = tree.cut_power_at(Fence::TransactionCommit, || {
        tree.rename_with_whiteout("names/from/survivor", "names/victim");
    });
    tpfs_host::set_cpu(0);
    image
}

/// A volume in its second mount, so that it has both replayed logs and new ones.
fn populated() -> Tree {
    let disk = |id: u8, tier| Member {
        uuid: uuid(id),
        blocks: BLOCKS,
        tier,
        evacuating: false,
    };
    let options = FormatOptions {
        uuid: uuid(0),
        label: b"release-1",
        disks: &[disk(1, 1), disk(2, 3), disk(3, 2)],
        journal_blocks: None,
        root_owner: (0, 0),
    };
    tpfs_host::set_cpu(0);
    let formatted = Volume::format(Image::used_before().media(), &options).unwrap();

    let tree = Tree::mount(&formatted.pm().image());
    contents::add_cold_logs(&tree);
    contents::remove_second_disk(&tree);
    contents::add_every_kind(&tree);
    contents::add_attributes(&tree);
    contents::add_names(&tree);

    let tree = Tree::mount(&tree.unmount());
    contents::add_pm_files(&tree);
    contents::add_disk_files(&tree);
    contents::add_pins(&tree);
    contents::add_journalled_blocks(&tree);
    tree
}

fn uuid(device: u8) -> [u8; 16] {
    (0x7f5e_0001_4ada_43e0_8000_0000_0000_0000 | u128::from(device)).to_be_bytes()
}

/// Device 2 has left the volume.
fn save(image: &Image, dir: &Path) -> io::Result<()> {
    fs::create_dir_all(dir)?;
    for (name, device) in [("pm", 0), ("disk1", 1), ("disk2", 3)] {
        fs::write(dir.join(name), &image.devices[device])?;
    }
    Ok(())
}
