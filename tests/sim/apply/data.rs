// SPDX-License-Identifier: GPL-2.0

//! Operations on the contents of a file.

use super::direct::{Reading, Writing};
use crate::{
    model::Id,
    observe::contents,
    op::{How, Op},
    rig::Rig,
    world::{fault_at, Inode, Machine, Platform},
};
use std::{ops::Range, sync::Arc};
use tpfs_engine::{
    format::{Kind, Tier, BLOCK_BYTES, BLOCK_SIZE, SECOND},
    seam::{Cache, Fence, Pm, Source},
    AttrChange, Counter, Error, Fault, Mapping, Result, Write,
};

/// A program's buffer, which may be shorter than the write. A copy takes what it can, and faults.
struct Buffer<'a>(&'a [u8]);

impl Buffer<'_> {
    fn copy(&mut self, len: usize, put: impl FnOnce(&[u8])) -> Result {
        let (now, rest) = self.0.split_at(len.min(self.0.len()));
        self.0 = rest;
        put(now);
        (now.len() == len).then_some(()).ok_or(Error::Fault)
    }
}

impl Source<Platform> for Buffer<'_> {
    fn copy_to_pm(&mut self, pm: &Machine, offset: u64, len: usize) -> Result {
        self.copy(len, |bytes| pm.write(offset, bytes))
    }

    fn copy_to(&mut self, buffer: &mut [u8]) -> Result {
        self.copy(buffer.len(), |bytes| {
            buffer[..bytes.len()].copy_from_slice(bytes)
        })
    }
}

impl Rig {
    pub(crate) fn use_file(&mut self, path: &str, op: Op) -> Result {
        let is_file = |id: &Id| self.model.nodes[id].meta.kind == Kind::File;
        let Some(id) = self.model.find(path).filter(is_file) else {
            return Ok(());
        };
        let (inode, time, size) = (&*self.inode(path)?, self.now(), self.model.node(id).size());
        let bytes_of = |block, blocks| block * BLOCK_SIZE..(block + blocks) * BLOCK_SIZE;
        let indices =
            |bytes: Range<u64>| bytes.start.min(size) as usize..bytes.end.min(size) as usize;
        match op {
            Op::Write(_, offset, len, how) => self.write(id, inode, Some(offset), len, how)?,
            Op::Append(_, len, how) => self.write(id, inode, None, len, how)?,
            Op::Read(_, direct) => {
                let found = if direct {
                    let mut reading = Reading::begin(&self.volume, inode, 0, size + 1)?;
                    reading.transfer(&self.volume);
                    reading.end(&self.volume, inode)?
                } else {
                    contents(&self.volume, inode, false)?
                };
                assert!(
                    found == *self.model.node(id).data,
                    "a read gave other bytes"
                );
            }
            Op::Warm(_) => self.warm(id, inode)?,
            Op::Truncate(_, size) => {
                self.change(
                    path,
                    AttrChange {
                        size: Some(size),
                        mtime: Some(time),
                        ..Default::default()
                    },
                )?;
                self.model.node(id).modify(time).resize(size as usize, 0);
            }
            Op::Allocate(_, offset, len, extend) => {
                self.volume
                    .preallocate(inode, offset..offset + len, extend, time)?;
                let size = if extend { size.max(offset + len) } else { size };
                self.model.node(id).modify(time).resize(size as usize, 0);
            }
            Op::Punch(_, offset, len) => {
                self.volume.punch_hole(inode, offset..offset + len, time)?;
                self.model.node(id).modify(time)[indices(offset..offset + len)].fill(0);
            }
            Op::Collapse(_, block, blocks) if bytes_of(block, blocks).end < size => {
                self.volume
                    .collapse_range(inode, bytes_of(block, blocks), time)?;
                self.model
                    .node(id)
                    .modify(time)
                    .drain(indices(bytes_of(block, blocks)));
            }
            Op::Insert(_, block, blocks) if block * BLOCK_SIZE < size => {
                self.volume
                    .insert_range(inode, bytes_of(block, blocks), time)?;
                let zeros = bytes_of(0, blocks).map(|_| 0);
                self.model
                    .node(id)
                    .modify(time)
                    .splice(indices(bytes_of(block, 0)), zeros);
            }
            Op::Fsync(_) => self.fsync(id, inode)?,
            Op::Load(_, offset) | Op::Peek(_, offset) if offset < size => {
                let fault = Fault {
                    wants_pm: matches!(op, Op::Load(..)),
                    ..fault_at(offset / BLOCK_SIZE, false)
                };
                self.fault(id, inode, fault)?;
            }
            Op::CachedStore(_, offset) if offset < size => self.store_cached(id, inode, offset)?,
            Op::Store(_, offset) if offset < size => self.store(id, inode, offset)?,
            Op::Migrate(_, tier) if self.volume.has_tier(tier) => self.migrate(inode, tier)?,
            _ => {}
        }
        Ok(())
    }

    fn write(&mut self, id: Id, inode: &Inode, offset: Option<u64>, len: u64, how: How) -> Result {
        let readable = if let How::FaultAfter(readable) = how {
            readable.min(len)
        } else {
            len
        };
        let time = match how {
            How::SameTick => self.model.node(id).ctime,
            _ => self.now(),
        };
        let bytes = self.fresh_bytes(readable as usize);
        let mut write = Write::new(offset, len, time);
        (write.sync, write.direct) = (how == How::Sync, how == How::Direct);
        if write.direct {
            if let Some(mut writing) = Writing::begin(&self.volume, inode, &mut write, &bytes) {
                writing.transfer(&self.volume);
                return self.end_write(id, inode, writing);
            }
        }
        self.write_steps(id, inode, write, offset, &bytes)
    }

    /// Makes a write at `offset`, of which only `bytes` can be read.
    pub(super) fn write_steps(
        &mut self,
        id: Id,
        inode: &Inode,
        mut write: Write,
        offset: Option<u64>,
        bytes: &[u8],
    ) -> Result {
        let (len, readable, time) = (write.remaining(), bytes.len() as u64, write.time);
        while write.remaining() > 0 {
            let rest = &bytes[(len - write.remaining()) as usize..];
            let cached_before = self.volume.counter(Counter::WriteDiskBytes);
            let written = match self.volume.write(inode, &mut write, &mut Buffer(rest)) {
                Err(Error::Fault) if readable < len => return Ok(()),
                written => written?,
            };
            let node = self.model.node(id);
            let expected = offset.map_or(node.size(), |it| it + (bytes.len() - rest.len()) as u64);
            assert_eq!(written.start, expected, "where a write went");
            if self.volume.counter(Counter::WriteDiskBytes) > cached_before {
                node.will_cache(written.clone());
            }
            node.write(written.start, &rest[..written.count()], time);
        }
        if write.sync {
            self.volume.sync(inode)?;
        }
        Ok(())
    }

    fn warm(&self, id: Id, inode: &Inode) -> Result {
        // Backwards, or it would be a scan. The first pass has the movers make the tables.
        for _ in 0..2 {
            let blocks = self.model.nodes[&id].data.chunks(BLOCK_BYTES).enumerate();
            for (block, expected) in blocks.rev() {
                let (offset, mut found) = (block as u64 * BLOCK_SIZE, [0; BLOCK_BYTES]);
                self.volume
                    .read(inode, offset, BLOCK_SIZE, true, &mut &mut found[..])?;
                assert!(found.starts_with(expected), "block {block} differs");
            }
            self.volume.host().advance(SECOND);
            self.volume.background_step();
        }
        Ok(())
    }

    fn fsync(&mut self, id: Id, inode: &Inode) -> Result {
        let synced = self.volume.fsync(inode);
        if inode.cache().take_loss() {
            return Err(Error::Io);
        }
        synced.map(|()| self.model.node(id).unsynced = None)
    }

    /// Maps a block unless it is, and returns its place in PM.
    fn fault(&self, id: Id, inode: &Inode, fault: Fault) -> Result<Option<u64>> {
        let block = fault.block;
        let mapped = inode.cache().mappings().get(&block).copied();
        if let Some(place) = mapped.filter(|place| place.is_some() || !fault.write) {
            return Ok(place);
        }
        self.volume.fault(inode, fault, |mapping| {
            let place = match mapping {
                Mapping::Pm(run) => Some(run.addr.block()),
                Mapping::Hole => None,
                Mapping::Small => panic!("a small fault was told to be smaller"),
                Mapping::Copy(read) => {
                    let mut copy = [0; BLOCK_BYTES];
                    read(&mut copy)?;
                    let expected = self.model.nodes[&id]
                        .data
                        .chunks(BLOCK_BYTES)
                        .nth(block as usize);
                    assert!(
                        expected.is_some_and(|it| copy.starts_with(it)),
                        "a copy differs"
                    );
                    return Ok(None);
                }
            };
            inode.cache().mappings().insert(block, place);
            Ok(place)
        })?
    }

    fn store(&mut self, id: Id, inode: &Inode, offset: u64) -> Result {
        let block = offset / BLOCK_SIZE;
        let place = self.fault(id, inode, fault_at(block, true))?;
        let place = place.expect("a store gets PM");
        let file = self.volume.backing(inode)?;
        inode.cache().write_back(&file, block..block + 1)?;
        assert!(inode.cache().evict(block..block + 1));
        let byte = &mut Arc::make_mut(&mut self.model.node(id).data)[offset as usize];
        *byte = !*byte;
        self.machine
            .write(place * BLOCK_SIZE + offset % BLOCK_SIZE, &[*byte]);
        self.machine.fence(Fence::Body);
        Ok(())
    }

    fn store_cached(&mut self, id: Id, inode: &Inode, offset: u64) -> Result {
        let node = self.model.node(id);
        let byte = !node.data[offset as usize];
        inode.cache().store(&self.volume, inode, offset, &[byte])?;
        node.will_store(offset / BLOCK_SIZE);
        Arc::make_mut(&mut node.data)[offset as usize] = byte;
        if offset / BLOCK_SIZE == node.size() / BLOCK_SIZE {
            inode
                .cache()
                .store(&self.volume, inode, node.size(), b"!")?;
        }
        Ok(())
    }

    fn migrate(&self, inode: &Inode, tier: Tier) -> Result {
        let pm_share = inode.blocks() * 100 / self.machine.blocks() + 1;
        let may_be_refused = tier == 0 && pm_share >= self.volume.utilization_threshold();
        let mut next = Some(0);
        while let Some(block) = next {
            next = match self.volume.migrate(inode, block, tier) {
                Err(Error::NoSpace) if may_be_refused => return Ok(()),
                next => next?,
            };
        }
        let mut block = 0;
        while let Some(extent) = self.volume.next_extent(inode, block)? {
            assert_eq!(extent.tier, tier, "{extent:?} stayed behind");
            block = extent.start + extent.run.len;
        }
        Ok(())
    }
}
