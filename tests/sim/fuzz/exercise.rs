// SPDX-License-Identifier: GPL-2.0

//! Uses a volume that may hold anything, as the VFS would. Any call may fail.

use super::Reach;
use crate::world::{fault_at, Inode, Volume};
use std::{collections::BTreeSet, sync::Arc};
use tpfs_engine::{
    format::{Attr, Kind, BLOCK_SIZE, SECOND},
    AttrChange, NewInode, Rename, Replace, Seek, Tunable, Write,
};

/// Movers that take more steps than this without resting are spinning.
const MAX_MOVER_STEPS: usize = 1000;

struct Name {
    dir: Arc<Inode>,
    name: Vec<u8>,
    inode: Arc<Inode>,
}

/// Reads everything. If the volume can be written, changes everything and then deletes it.
pub fn all(volume: &Volume) -> Reach {
    let root = volume.inode(volume.root());
    let Some(root) = root.ok().filter(|it| it.kind() == Kind::Directory) else {
        return Reach::Refused;
    };
    let names = walk(volume, &root);
    names.iter().for_each(|it| read(volume, &it.inode));
    volume.usage();
    if volume.start_writing().is_err() {
        return Reach::Read;
    }

    names.iter().for_each(|it| change(volume, &it.inode));
    if let Ok(new) = volume.new_inode(&NewInode::plain(Kind::File, Attr::default())) {
        match volume.link(&root, b"new", &new, 0) {
            Ok(())
                if volume
                    .host()
                    .cached()
                    .iter()
                    .all(|it| it.ino() != new.ino()) =>
            {
                change(volume, &volume.host().adopt(new));
            }
            _ => volume.evict(&new),
        }
    }
    run_movers(volume);
    for name in names.into_iter().rev() {
        move_and_remove(volume, &root, name);
    }
    drop(root);
    volume.host().evict(volume, |_| true);
    let _ = volume.checkpoint_journal();
    volume.host().evict(volume, |_| true);
    volume.stop_writing();
    Reach::Changed
}

/// Every name, parents first. Like the VFS, it refuses a directory's second name.
fn walk(volume: &Volume, root: &Arc<Inode>) -> Vec<Name> {
    let (mut names, mut seen) = (Vec::new(), BTreeSet::from([root.ino()]));
    let mut unlisted = vec![root.clone()];
    while let Some(dir) = unlisted.pop() {
        let mut cookie = 0;
        while let Ok(Some(entry)) = dir.next_entry(cookie) {
            cookie = entry.cookie + 1;
            let inode = volume.inode(entry.ino);
            let Some(inode) = inode.ok().filter(|it| it.kind() == entry.kind) else {
                continue;
            };
            if entry.kind == Kind::Directory {
                if !seen.insert(entry.ino) {
                    continue;
                }
                unlisted.push(inode.clone());
            }
            let (dir, name) = (dir.clone(), entry.name().to_vec());
            names.push(Name { dir, name, inode });
        }
    }
    names
}

fn read(volume: &Volume, inode: &Inode) {
    inode.for_each_xattr(|_, _| ());
    let (_, mut block) = (inode.link_count(), 0);
    let _ = volume.seek(inode, 0, Seek::Hole);
    while let Ok(Some(extent)) = volume.next_extent(inode, block) {
        let (mut buffer, offset) = ([0; 5000], extent.start * BLOCK_SIZE);
        let _ = volume.read(inode, offset, 5000, block % 2 == 1, &mut &mut buffer[..]);
        block = extent.start + extent.run.len;
    }
}

fn change(volume: &Volume, inode: &Inode) {
    let resize = |size| {
        let attrs = AttrChange {
            size,
            mode: Some(0o600),
            ..Default::default()
        };
        volume.set_attr(inode, &attrs)
    };
    let _ = resize(None);
    if inode.kind() != Kind::File {
        return;
    }
    for (offset, len) in [
        (Some(9), 50),
        (None, 50),
        (Some(BLOCK_SIZE), 3 * BLOCK_SIZE),
    ] {
        let bytes = [7; 3 * BLOCK_SIZE as usize];
        let _ = volume.write(inode, &mut Write::new(offset, len, 0), &mut &bytes[..]);
    }
    let _ = volume.fault(inode, fault_at(1, true), |_| ());
    let _ = inode.cache().store(volume, inode, 0, &[7]);
    let _ = volume.preallocate(inode, 0..6 * BLOCK_SIZE, true, 0);
    let _ = volume.insert_range(inode, 0..BLOCK_SIZE, 0);
    let _ = volume.punch_hole(inode, 100..2 * BLOCK_SIZE, 0);
    let _ = volume.migrate(inode, 0, 2);
    let _ = resize(Some(inode.size() / 2));
    let _ = volume.fsync(inode);
}

fn run_movers(volume: &Volume) {
    for tunable in [Tunable::MaxUtilization, Tunable::LogUtilization] {
        volume.tunables().set(tunable.parse("1").unwrap());
    }
    volume.host().advance(400 * SECOND);
    let rests = (0..MAX_MOVER_STEPS).any(|_| !volume.background_step());
    assert!(rests, "the movers never rest");
}

fn move_and_remove(volume: &Volume, root: &Inode, Name { dir, name, inode }: Name) {
    let rename = Rename {
        old_dir: &dir,
        old_name: &name,
        inode: &inode,
        new_dir: root,
        new_name: b"moved",
        replace: Replace::Nothing,
        whiteout: None,
        time: 0,
    };
    if volume.rename(&rename).is_ok() {
        let _ = volume.unlink(root, b"moved", &inode, 0);
    }
}
