// SPDX-License-Identifier: GPL-2.0

//! The reference model: what a program should see, now and after a crash.

use crate::op::OPEN;
use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    sync::Arc,
};
use tpfs_engine::format::{Kind, Tier, Time, BLOCK_BYTES, BLOCK_SIZE};

/// Identifies a node. The engine keeps it as the inode's group, so it can be read back.
pub type Id = u32;

pub const ROOT: Id = 0;

/// What a crash may undo of a file: its times, and what cached writes did.
#[derive(Clone, Default)]
pub struct Unsynced {
    pub blocks: BTreeSet<u64>,
    /// The contents before each of those writes.
    pub versions: Vec<Arc<Vec<u8>>>,
    /// The blocks that mappings have stored to. Each of their bytes has an age of its own.
    pub stored: BTreeSet<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Meta {
    pub kind: Kind,
    pub mode: u16,
    pub uid: u32,
    pub pin: Option<Tier>,
    /// How many names it has.
    pub names: u32,
    pub entries: BTreeMap<String, Id>,
}

#[derive(Clone)]
pub struct Node {
    pub meta: Meta,
    pub mtime: Time,
    pub ctime: Time,
    /// A file's contents, or a symbolic link's target.
    pub data: Arc<Vec<u8>>,
    pub xattrs: BTreeMap<Vec<u8>, Arc<[u8]>>,
    pub unsynced: Option<Unsynced>,
}

impl Node {
    pub fn new(kind: Kind, time: Time) -> Self {
        Self {
            meta: Meta {
                kind,
                mode: 0o755,
                uid: 0,
                pin: None,
                names: 0,
                entries: BTreeMap::new(),
            },
            mtime: time,
            ctime: time,
            data: Arc::default(),
            xattrs: BTreeMap::new(),
            unsynced: None,
        }
    }

    pub fn size(&self) -> u64 {
        self.data.len() as u64
    }

    /// The contents, for a change made at `time`.
    pub fn modify(&mut self, time: Time) -> &mut Vec<u8> {
        (self.mtime, self.ctime) = (time, time);
        Arc::make_mut(&mut self.data)
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8], time: Time) {
        let (data, end) = (self.modify(time), offset as usize + bytes.len());
        data.resize(data.len().max(end), 0);
        data[offset as usize..end].copy_from_slice(bytes);
    }

    /// Notes that the write about to change `bytes` went to the page cache.
    pub fn will_cache(&mut self, bytes: Range<u64>) {
        let unsynced = self.unsynced.get_or_insert_default();
        unsynced
            .blocks
            .extend(bytes.start / BLOCK_SIZE..bytes.end.div_ceil(BLOCK_SIZE));
        unsynced.versions.push(self.data.clone());
    }

    /// Notes that a mapping of the page cache is about to store to `block`.
    pub fn will_store(&mut self, block: u64) {
        self.will_cache(block * BLOCK_SIZE..(block + 1) * BLOCK_SIZE);
        self.unsynced.get_or_insert_default().stored.insert(block);
    }

    fn admits(&self, found: &Self, crashed: bool) -> Result<(), String> {
        let unsynced = self.unsynced.as_ref().filter(|_| crashed);
        let times = |node: &Self| (node.mtime, node.ctime);
        if found.meta != self.meta {
            Err(format!("is {:?}, not {:?}", found.meta, self.meta))
        } else if found.xattrs != self.xattrs {
            Err("has other extended attributes".into())
        } else if unsynced.is_none() && times(found) != times(self) {
            Err(format!(
                "has times {:?}, not {:?}",
                times(found),
                times(self)
            ))
        } else if found.data == self.data {
            Ok(())
        } else {
            self.admits_data(&found.data, unsynced.unwrap_or(&Unsynced::default()))
        }
    }

    /// Each cached block may be of any age, but the size may not reach beyond what that age held.
    fn admits_data(&self, found: &[u8], unsynced: &Unsynced) -> Result<(), String> {
        let sizes = || {
            unsynced
                .versions
                .iter()
                .chain([&self.data])
                .map(|it| it.len())
        };
        let part_way = found.len() % BLOCK_BYTES == 0
            && sizes().any(|size| size < found.len())
            && found.len() < self.data.len();
        if !part_way && !sizes().any(|size| size == found.len()) {
            return Err(format!(
                "has {} bytes, not {}",
                found.len(),
                self.data.len()
            ));
        }
        for (block, bytes) in found.chunks(BLOCK_BYTES).enumerate() {
            let holds = |data: &Arc<Vec<u8>>| {
                data.get(block * BLOCK_BYTES..)
                    .is_some_and(|rest| rest.starts_with(bytes))
            };
            let is_old =
                unsynced.blocks.contains(&(block as u64)) && unsynced.versions.iter().any(holds);
            let was_held = |(at, byte)| {
                let mut versions = unsynced.versions.iter().chain([&self.data]);
                versions.any(|data| data.get(at) == Some(byte))
            };
            let is_mixed = unsynced.stored.contains(&(block as u64))
                && (block * BLOCK_BYTES..).zip(bytes).all(was_held);
            if !holds(&self.data) && !is_old && !is_mixed {
                let expected = self.data.iter().skip(block * BLOCK_BYTES);
                let byte = bytes
                    .iter()
                    .zip(expected)
                    .take_while(|(a, b)| a == b)
                    .count();
                return Err(format!("differs at byte {byte} of block {block}"));
            }
        }
        Ok(())
    }
}

#[derive(Clone, Default)]
pub struct Model {
    /// Those that have names, and the open file.
    pub nodes: BTreeMap<Id, Node>,
    pub open: Option<Id>,
}

impl Model {
    pub fn node(&mut self, id: Id) -> &mut Node {
        self.nodes.get_mut(&id).expect("the model has the node")
    }

    pub fn find(&self, path: &str) -> Option<Id> {
        if path == OPEN {
            return self.open;
        }
        let mut names = path.split('/').filter(|name| !name.is_empty());
        names.try_fold(ROOT, |dir, name| {
            self.nodes[&dir].meta.entries.get(name).copied()
        })
    }

    /// The path of the directory that would hold `path`, and the name there.
    pub fn place<'a>(&self, path: &'a str) -> Option<(&'a str, &'a str)> {
        let (dir, name) = path.rsplit_once('/').unwrap_or(("", path));
        let is_directory = self.nodes[&self.find(dir)?].meta.kind == Kind::Directory;
        (is_directory && path != OPEN && !name.is_empty()).then_some((dir, name))
    }

    /// Makes `name` in `dir` lead to `id` or to nothing, and returns what it led to.
    pub fn bind(&mut self, dir: Id, name: &str, id: Option<Id>, time: Time) -> Option<Id> {
        let dir = self.node(dir);
        dir.modify(time);
        let old = match id {
            Some(id) => dir.meta.entries.insert(name.into(), id),
            None => dir.meta.entries.remove(name),
        };
        for (id, gain) in [(id, 1), (old, -1)] {
            if let Some(node) = id.map(|id| self.node(id)) {
                node.meta.names = node.meta.names.wrapping_add_signed(gain);
                if node.meta.names > 0 {
                    node.ctime = time;
                }
            }
        }
        old
    }

    /// Forgets the nodes that nothing leads to.
    pub fn collect(&mut self) {
        self.nodes
            .retain(|&id, node| node.meta.names > 0 || self.open == Some(id));
    }

    /// Says how `found` differs from what it should be. A crash closes the open file.
    pub fn admits(&self, found: &Self, crashed: bool) -> Result<(), String> {
        let expected = || {
            self.nodes
                .iter()
                .filter(|(_, node)| node.meta.names > 0 || !crashed)
        };
        if !expected().map(|it| it.0).eq(found.nodes.keys()) {
            let ids: Vec<_> = expected().map(|it| it.0).collect();
            return Err(format!(
                "the nodes are {:?}, not {ids:?}",
                found.nodes.keys()
            ));
        }
        expected().try_for_each(|(id, node)| {
            node.admits(&found.nodes[id], crashed)
                .map_err(|why| format!("node {id} {why}"))
        })
    }
}
