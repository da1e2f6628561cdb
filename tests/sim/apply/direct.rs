// SPDX-License-Identifier: GPL-2.0

//! The host's part in direct I/O, in three stages between which anything may happen.

use crate::{
    model::Id,
    rig::Rig,
    world::{Inode, Platform, Volume},
};
use tpfs_engine::{
    format::{BLOCK_BYTES, BLOCK_SIZE},
    seam::Disks,
    DirectRead, DirectWrite, Failure, Result, Write,
};

pub struct Reading {
    pub read: DirectRead<Platform>,
    buffer: Vec<u8>,
    /// The blocks of the piece that PM wants.
    kept: Vec<u8>,
    outcome: Result,
}

impl Reading {
    pub fn begin(volume: &Volume, inode: &Inode, offset: u64, len: u64) -> Result<Self> {
        let mut buffer = vec![0xee; len as usize];
        let read = volume.begin_direct_read(inode, offset, len, &mut &mut buffer[..])?;
        buffer.truncate(read.bytes().count());
        Ok(Self {
            read,
            buffer,
            kept: Vec::new(),
            outcome: Ok(()),
        })
    }

    pub fn transfer(&mut self, volume: &Volume) {
        for piece in self.read.pieces() {
            let (skip, len) = ((piece.offset % BLOCK_SIZE) as usize, piece.len as usize);
            let mut blocks = vec![0; (skip + len).next_multiple_of(BLOCK_BYTES)];
            if let Err(error) = volume.disks().read(piece.addr, &mut blocks) {
                volume.note_failure(Failure::Read, piece.addr);
                self.outcome = Err(error);
            }
            let at = (piece.offset - self.read.bytes().start) as usize;
            self.buffer[at..][..len].copy_from_slice(&blocks[skip..][..len]);
            if self.read.piece_to_keep() == Some(*piece) {
                self.kept = blocks;
            }
        }
    }

    pub fn end(mut self, volume: &Volume, inode: &Inode) -> Result<Vec<u8>> {
        if self.outcome.is_ok() {
            volume.keep_direct_read(&mut self.read, &self.kept);
        }
        if !volume.try_end_direct_read(inode, &mut self.read) {
            volume.end_direct_read(inode, self.read)?;
        }
        self.outcome.map(|()| self.buffer)
    }
}

pub struct Writing {
    write: Write,
    pub direct: DirectWrite<Platform>,
    bytes: Vec<u8>,
    is_written: bool,
}

impl Writing {
    /// Gives nothing if `write` is not to go straight to a disk.
    pub fn begin(volume: &Volume, inode: &Inode, write: &mut Write, bytes: &[u8]) -> Option<Self> {
        Some(Self {
            direct: volume.begin_direct_write(inode, write)?,
            write: write.clone(),
            bytes: bytes.into(),
            is_written: false,
        })
    }

    pub fn transfer(&mut self, volume: &Volume) {
        self.is_written = true;
        for piece in self.direct.pieces() {
            let at = (piece.offset - self.direct.bytes().start) as usize;
            let bytes = &self.bytes[at..][..piece.len as usize];
            if volume.disks().write(piece.addr, bytes).is_err() {
                volume.note_failure(Failure::Write, piece.addr);
                self.is_written = false;
            }
        }
    }

    /// Returns what remains of the write, and all its bytes.
    pub fn end(mut self, volume: &Volume, inode: &Inode) -> Result<(Write, Vec<u8>)> {
        volume.end_direct_write(inode, &mut self.write, self.direct, self.is_written)?;
        Ok((self.write, self.bytes))
    }
}

impl Rig {
    /// Ends a write to node `id`, in the ordinary way where it must.
    pub(crate) fn end_write(&mut self, id: Id, inode: &Inode, mut writing: Writing) -> Result {
        let (start, time) = (writing.direct.bytes().start, self.now());
        writing.write.time = time;
        let (rest, bytes) = writing.end(&self.volume, inode)?;
        let done = bytes.len() - rest.remaining() as usize;
        if done > 0 {
            let node = self.model.node(id);
            node.will_cache(start..start + done as u64);
            node.write(start, &bytes[..done], time);
        }
        self.write_steps(id, inode, rest, Some(start + done as u64), &bytes[done..])
    }
}
