// SPDX-License-Identifier: GPL-2.0

//! A small volume with every kind of record, and a way to see what it holds.

use crate::memory::{Image, Inode, Volume, BLOCKS};
use std::{collections::BTreeMap, sync::Arc};
use tpfs_engine::{
    format::{Attr, Ino, Kind, Member, BLOCK_BYTES, BLOCK_SIZE},
    seam::Host,
    AttrChange, Counter, FormatOptions, NewInode, Tunable, Write, XattrChange,
};

/// Makes the volume. If it `crashes`, it has an orphan and blocks in the journal.
pub fn fixture(crashes: bool) -> Image {
    let disk = Member {
        uuid: [2; 16],
        blocks: BLOCKS,
        tier: 1,
        evacuating: false,
    };
    let options = FormatOptions {
        uuid: [1; 16],
        label: b"fixture",
        disks: &[disk],
        journal_blocks: Some(8),
        root_owner: (0, 0),
    };
    let volume = Volume::format(Image::blank().media(), &options).unwrap();
    let volume = volume.pm().image().mount();
    volume.start_writing().unwrap();

    add_spilled_directory(&volume);
    add_files(&volume);
    add_names(&volume);
    if crashes {
        let orphan = create(&volume, "orphan", Kind::File);
        write(&volume, &orphan, 0, 10, 9);
        volume
            .unlink(&find(&volume, ""), b"orphan", &orphan, volume.host().now())
            .unwrap();
        assert!(volume.journal_usage().live_blocks > 0);
    } else {
        volume.checkpoint_journal().unwrap();
        volume.stop_writing();
    }
    volume.pm().image()
}

fn add_spilled_directory(volume: &Volume) {
    create(volume, "cold", Kind::Directory);
    for index in 0..5 {
        create(volume, &format!("cold/{index}"), Kind::Fifo);
    }
    let tight = [
        (Tunable::MaxUtilization, "1"),
        (Tunable::LogUtilization, "1"),
        (Tunable::IdleSeconds, "0"),
    ];
    let ballast = create(volume, "ballast", Kind::File);
    let pin = AttrChange {
        pin: Some(Some(0)),
        ..AttrChange::default()
    };
    volume.set_attr(&ballast, &pin).unwrap();
    write(volume, &ballast, 0, 8 * BLOCK_BYTES, 1);
    for (tunable, value) in tight {
        volume.tunables().set(tunable.parse(value).unwrap());
    }
    (0..20).for_each(|_| _ = volume.background_step());
    assert!(volume.counter(Counter::LogsDemoted) > 0);
    for (tunable, _) in tight {
        volume.tunables().set(tunable.default_setting());
    }
}

fn add_files(volume: &Volume) {
    let now = || volume.host().now();
    write(
        volume,
        &create(volume, "a", Kind::File),
        0,
        2 * BLOCK_BYTES,
        b'a',
    );
    write(
        volume,
        &create(volume, "b", Kind::File),
        0,
        2 * BLOCK_BYTES,
        b'b',
    );

    let on_disk = create(volume, "on-disk", Kind::File);
    write(volume, &on_disk, 0, 4 * BLOCK_BYTES, b'd');
    volume.migrate(&on_disk, 0, 1).unwrap();
    write(volume, &on_disk, BLOCK_SIZE, BLOCK_BYTES, b'j');

    let shifted = create(volume, "shifted", Kind::File);
    write(volume, &shifted, 0, 3 * BLOCK_BYTES, b's');
    volume
        .insert_range(&shifted, BLOCK_SIZE..2 * BLOCK_SIZE, now())
        .unwrap();

    // Its log has a record that runs on into a second page, and more after that.
    let long = create(volume, "long", Kind::File);
    for (name, value) in [
        ("user.big", Some(&[0; 4000][..])),
        ("user.gone", Some(b"x")),
        ("user.gone", None),
    ] {
        let xattr = Some(XattrChange {
            name: name.as_bytes(),
            value,
            must_exist: None,
        });
        volume
            .set_attr(
                &long,
                &AttrChange {
                    ctime: now(),
                    xattr,
                    ..AttrChange::default()
                },
            )
            .unwrap();
    }
    write(volume, &long, 0, 100, b'l');
}

fn add_names(volume: &Volume) {
    let dir = create(volume, "dir", Kind::Directory);
    create(volume, "dir/sub", Kind::Directory);
    write(
        volume,
        &create(volume, "dir/sub/deep", Kind::File),
        0,
        5,
        b'e',
    );
    create(volume, "dir/symlink", Kind::Symlink);
    create(volume, "dir/device", Kind::CharDevice);
    volume
        .link(&dir, b"also-a", &find(volume, "a"), volume.host().now())
        .unwrap();
    volume
        .link(&dir, b"gone", &find(volume, "b"), volume.host().now())
        .unwrap();
    volume
        .unlink(&dir, b"gone", &find(volume, "b"), volume.host().now())
        .unwrap();
}

pub fn find(volume: &Volume, path: &str) -> Arc<Inode> {
    let load = |ino| volume.inode(ino).unwrap();
    let names = path.split('/').filter(|name| !name.is_empty());
    names.fold(load(volume.root()), |dir, name| {
        load(dir.lookup(name.as_bytes()).unwrap().expect(path).0)
    })
}

pub fn create(volume: &Volume, path: &str, kind: Kind) -> Arc<Inode> {
    let (dir, name) = path.rsplit_once('/').unwrap_or(("", path));
    let (dir, now) = (find(volume, dir), volume.host().now());
    let parent = if kind == Kind::Directory {
        dir.ino()
    } else {
        0
    };
    let attr = Attr {
        mode: 0o644,
        uid: 7,
        parent,
        ctime: now,
        ..Attr::default()
    };
    let new = NewInode {
        rdev: 0x103,
        target: b"target",
        ..NewInode::plain(kind, attr)
    };
    volume
        .link(&dir, name.as_bytes(), &volume.new_inode(&new).unwrap(), now)
        .unwrap();
    find(volume, path)
}

pub fn write(volume: &Volume, file: &Inode, offset: u64, len: usize, byte: u8) {
    let mut write = Write::new(Some(offset), len as u64, volume.host().now());
    write.sync = true;
    volume
        .write(file, &mut write, &mut &vec![byte; len][..])
        .unwrap();
    assert_eq!(write.remaining(), 0);
}

/// What a program sees of an inode, but for its names and its times.
#[derive(Clone, Debug, PartialEq)]
pub struct Contents {
    pub kind: Kind,
    pub mode_and_owner: (u16, u32),
    pub size: u64,
    /// Its target, or the start of its data.
    pub data: Vec<u8>,
    pub xattrs: Vec<(Vec<u8>, Vec<u8>)>,
    pub entries: BTreeMap<Vec<u8>, Ino>,
}

/// Everything that can be reached from the root.
pub fn observe(volume: &Volume) -> BTreeMap<Ino, Contents> {
    let (mut seen, mut waiting) = (BTreeMap::new(), vec![volume.root()]);
    while let Some(ino) = waiting.pop() {
        let contents = contents(
            volume,
            &volume.inode(ino).expect("a name leads to an inode"),
        );
        waiting.extend(
            contents
                .entries
                .values()
                .filter(|it| !seen.contains_key(*it)),
        );
        seen.insert(ino, contents);
    }
    seen
}

pub fn contents(volume: &Volume, inode: &Inode) -> Contents {
    let mut data = inode.symlink_target().unwrap_or_default().to_vec();
    if inode.kind() == Kind::File {
        data.resize(inode.size().min(8 * BLOCK_SIZE) as usize, 0);
        let mut rest = &mut data[..];
        let mut offset = 0;
        while !rest.is_empty() {
            offset += volume
                .read(inode, offset, rest.len() as u64, true, &mut rest)
                .unwrap();
        }
    }
    let mut xattrs = Vec::new();
    inode.for_each_xattr(|name, value| xattrs.push((name.to_vec(), value.to_vec())));
    let next = |cookie| inode.next_entry(cookie).ok().flatten();
    let entries = std::iter::successors(next(0), |entry| next(entry.cookie + 1));
    Contents {
        kind: inode.kind(),
        mode_and_owner: (inode.attr().mode, inode.attr().uid),
        size: inode.size(),
        data,
        xattrs,
        entries: entries.map(|it| (it.name().to_vec(), it.ino)).collect(),
    }
}
