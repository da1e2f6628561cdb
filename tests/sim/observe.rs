// SPDX-License-Identifier: GPL-2.0

//! Reads a volume as a program would, checking on the way that it is consistent.

use crate::{
    model::{Id, Meta, Model, Node},
    world::{Inode, Volume},
};
use std::sync::Arc;
use tpfs_engine::{
    format::{Kind, BLOCK_BYTES, BLOCK_SIZE},
    seam::Pm,
    Result,
};

/// Everything that can be reached from the root, and the `open` file.
pub fn observe(volume: &Volume, open: Option<&Inode>) -> Model {
    let mut model = Model::default();
    let root = volume.inode(volume.root()).expect("the root loads");
    let id = visit(volume, &root, &mut model);
    model.node(id).meta.names += 1;
    model.open = open.map(|inode| visit(volume, inode, &mut model));

    for inode in volume.host().cached() {
        let (attr, links) = (inode.attr(), inode.link_count());
        let Some(Node { meta, .. }) = model.nodes.get(&attr.gid) else {
            assert_eq!(links, 0, "no name leads to inode {}", inode.ino());
            continue;
        };
        let is_directory = |id: &&Id| model.nodes[id].meta.kind == Kind::Directory;
        let expected = match meta.kind {
            Kind::Directory if meta.names > 0 => {
                2 + meta.entries.values().filter(is_directory).count() as u32
            }
            _ => meta.names,
        };
        assert_eq!(
            (attr.links, links),
            (meta.names, expected),
            "links of node {}",
            attr.gid
        );
    }
    model
}

fn visit(volume: &Volume, inode: &Inode, model: &mut Model) -> Id {
    let attr = inode.attr();
    if model.nodes.contains_key(&attr.gid) {
        return attr.gid;
    }
    let mut node = Node::new(inode.kind(), attr.mtime);
    node.meta = Meta {
        mode: attr.mode,
        uid: attr.uid,
        pin: attr.pin,
        ..node.meta
    };
    node.ctime = attr.ctime;
    inode.for_each_xattr(|name, value| drop(node.xattrs.insert(name.into(), value.into())));
    node.data = Arc::new(match inode.kind() {
        Kind::File => contents(volume, inode, false).expect("the file can be read"),
        _ => inode.symlink_target().unwrap_or_default().into(),
    });
    if inode.kind() == Kind::File && volume.overlay_blocks() > 0 {
        check_overlays(volume, inode, &node.data);
    }
    check_mappings(volume, inode, &node.data);
    inode.cache().check(volume, inode, &node.data);
    model.nodes.insert(attr.gid, node);

    let mut cookie = 0;
    while let Ok(Some(entry)) = inode.next_entry(cookie) {
        cookie = entry.cookie + 1;
        assert_eq!(
            inode.lookup(entry.name()),
            Ok(Some((entry.ino, entry.kind)))
        );
        let child = volume.inode(entry.ino).expect("a name leads to an inode");
        assert_eq!(child.kind(), entry.kind);
        let parent = if entry.kind == Kind::Directory {
            inode.ino()
        } else {
            0
        };
        assert_eq!(
            child.attr().parent,
            parent,
            "the parent of inode {}",
            entry.ino
        );
        let id = visit(volume, &child, model);
        model.node(id).meta.names += 1;
        let name = String::from_utf8_lossy(entry.name()).into();
        model.node(attr.gid).meta.entries.insert(name, id);
    }
    attr.gid
}

/// All of a file.
pub fn contents(volume: &Volume, inode: &Inode, direct: bool) -> Result<Vec<u8>> {
    let size = inode.size();
    let (mut data, mut done) = (vec![0xee; size as usize], 0);
    while done < size {
        let read = volume.read(
            inode,
            done,
            u64::MAX,
            direct,
            &mut &mut data[done as usize..],
        )?;
        assert!(read > 0, "a read stopped before the end of the file");
        done += read;
    }
    Ok(data)
}

/// Each block by itself, since a read passes over an overlay whose neighbours have none.
fn check_overlays(volume: &Volume, inode: &Inode, data: &[u8]) {
    for (offset, expected) in (0..).step_by(BLOCK_BYTES).zip(data.chunks(BLOCK_BYTES)) {
        if volume.overlaid_bytes(inode, offset..offset + 1) == Ok(1) {
            let mut found = [0; BLOCK_BYTES];
            let read = volume.read(inode, offset, BLOCK_SIZE, true, &mut &mut found[..]);
            assert!(
                read.is_ok() && found.starts_with(expected),
                "the overlay at {offset} is stale"
            );
        }
    }
}

/// A mapping shows what a read does, and zeros after the end.
fn check_mappings(volume: &Volume, inode: &Inode, data: &[u8]) {
    for (&block, &place) in inode.cache().mappings().iter() {
        let mut mapped = [0; BLOCK_BYTES];
        if let Some(place) = place {
            volume
                .pm()
                .read(place * BLOCK_SIZE, &mut mapped)
                .expect("PM can be read");
        }
        let mut expected = data
            .chunks(BLOCK_BYTES)
            .nth(block as usize)
            .expect("a mapping lies within its file")
            .to_vec();
        expected.resize(BLOCK_BYTES, 0);
        assert!(
            mapped[..] == expected,
            "the mapping of block {block} is stale"
        );
    }
}
