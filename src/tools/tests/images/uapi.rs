// SPDX-License-Identifier: GPL-2.0

//! Has the C compiler compare `include/uapi/tpfs.h` with the engine's `abi`.

use std::{
    io::Write,
    process::{Command, Stdio},
};
use tpfs_engine::{abi::*, format::Field};

const HEADER: &str = include_str!("../../../../include/uapi/tpfs.h");

macro_rules! constants {
    ($prefix:literal: $($name:ident),*) => {
        [$((format!("{}{}", $prefix, stringify!($name)), u64::from($name))),*]
    };
}

/// The size of a structure, and the offset and size of each field.
macro_rules! layout {
    ($c:literal = $rust:ident: $($field:ident),*) => {{
        // Each byte of this holds its own offset.
        let probe = $rust::decode(&std::array::from_fn(|index| index as u8));
        let mut facts = vec![(format!("sizeof(struct {})", $c), $rust::SIZE as u64)];
        $(
            let (name, mut bytes) = (stringify!($field), vec![0; size_of_val(&probe.$field)]);
            probe.$field.put(&mut bytes);
            facts.push((format!("__builtin_offsetof(struct {}, {name})", $c), bytes[0].into()));
            facts.push((format!("sizeof(((struct {} *)0)->{name})", $c), bytes.len() as u64));
        )*
        facts
    }};
}

#[test]
fn the_header_matches_the_engine() {
    let mut facts = Vec::new();
    facts.extend(
        constants!("TPFS_IOC_": GET_STATUS, GET_DEVICE, GET_EXTENT, GET_FILE, MIGRATE,
        PIN, GET_ROOM, GET_HEAT, GET_OVERLAID, ADD_DISK, EVACUATE_DISK, REOPEN_DISK, REMOVE_DISK),
    );
    assert_eq!(HEADER.matches("(TPFS_IOC_MAGIC,").count(), facts.len());
    facts.extend(constants!("TPFS_": SUPER_MAGIC, NO_TIER, NO_SHARE, DEVICE_EVACUATING, DEVICE_MISSING,
        DEVICE_FAILING, DEVICE_FORGOTTEN,
        EXTENT_UNWRITTEN, EXTENT_UNSYNCED, FILE_SYNCHRONOUS, FILE_LARGE_WRITES, FILE_READ_DOMINATED));
    facts.extend(
        layout!("tpfs_status" = Status: uuid, mover, utilization_threshold,
        journal_total_bytes, journal_live_bytes, journal_previous_bytes, journal_total_writes,
        journal_most_writes, inodes, reserved),
    );
    facts.extend(
        layout!("tpfs_device_info" = DeviceInfo: index, tier, major, minor, total_bytes,
        used_bytes, uuid, flags, read_errors, write_errors, flush_errors),
    );
    facts.extend(
        layout!("tpfs_extent_info" = ExtentInfo: offset, length, physical, device, tier,
        flags, reserved),
    );
    facts.extend(layout!("tpfs_file_info" = FileInfo: pin, flags, reserved));
    facts.extend(layout!("tpfs_tier_choice" = TierChoice: tier, reserved));
    facts.extend(layout!("tpfs_tier_room" = TierRoom: tier, reserved, wanted_bytes, room_bytes));
    facts.extend(
        layout!("tpfs_heat_info" = HeatInfo: overlay_bytes, pm_share, pm_share_doubled,
        pm_share_quadrupled, reserved),
    );
    facts
        .extend(layout!("tpfs_overlaid_range" = OverlaidRange: offset, length, pm_bytes, reserved));
    facts.extend(layout!("tpfs_new_disk" = NewDisk: major, minor, tier, reserved));
    facts.extend(layout!("tpfs_disk_choice" = DiskChoice: index, reserved));

    let mut source = HEADER.to_owned();
    for (expression, value) in facts {
        source += &format!("_Static_assert({expression} == {value}UL, \"{expression}\");\n");
    }
    let mut cc = Command::new("cc")
        .args(["-Wall", "-Wpadded", "-Werror", "-fsyntax-only", "-xc", "-"])
        .stdin(Stdio::piped())
        .spawn()
        .expect("cc is installed");
    cc.stdin
        .take()
        .unwrap()
        .write_all(source.as_bytes())
        .unwrap();
    assert!(cc.wait().unwrap().success());
}
