// SPDX-License-Identifier: GPL-2.0

//! Reading and writing with `O_DIRECT`.

use super::{
    engine,
    io::{self, Writer},
};
use crate::{
    errno::Result,
    platform::{mirror_size, Kernel, ReadBuffer, Tpfs},
};
use linux::{
    fs::{Begun, DirectIo, DirectOperations, SpentBuffer, MAX_TRANSFER},
    iov::{Dest, IovIter, Source},
    memory::{boxed, Box},
};
use tpfs_engine::{seam::DiskPiece, DirectRead, DirectWrite, Error, Failure, Write};

type Request = linux::fs::Request<Tpfs>;

pub(crate) enum Transfer {
    Read(DirectRead<Kernel>),
    Write(Box<(Write, DirectWrite<Kernel>)>),
}

impl DirectOperations for Tpfs {
    type Transfer = Transfer;

    #[inline]
    fn begin_read(request: &Request, to: &IovIter<Dest>) -> Result<Begun<Transfer>> {
        let (file, offset) = (request.file(), request.position());
        let (volume, body) = engine(file.inode())?;
        let remaining = to.remaining();
        if remaining == 0 {
            return Ok(Begun::Done(0));
        }
        let len = remaining.min(MAX_TRANSFER);
        let mut buffer = ReadBuffer {
            iter: to,
            file,
            may_wait: request.may_wait(),
            // It asks only for what it has just found cached.
            waits_locked: request.may_wait(),
            wanted: None,
        };
        let mut has_faulted = false;
        let read = loop {
            match volume.begin_direct_read(body, offset, len as u64, &mut buffer) {
                Err(Error::Fault) => to.rewind_to(remaining),
                begun => break begun.inspect_err(|_| to.rewind_to(remaining))?,
            }
            // Some of the buffer is not there, and the ordinary way finds out how much is.
            if has_faulted {
                return io::read(request, to).map(Begun::Done);
            }
            to.fault_in(len.min(body.size().saturating_sub(offset) as usize));
            has_faulted = true;
        };
        file.accessed();
        let count = (read.bytes().end - offset) as usize;
        if read.pieces().is_empty() {
            return end_read(request, read, Ok(())).map(Begun::Done);
        }
        Ok(Begun::Transfer(Transfer::Read(read), count))
    }

    fn begin_write(request: &Request, from: &IovIter<Source>) -> Result<Begun<Transfer>> {
        if request.is_append() {
            return io::write(request, from).map(Begun::Done);
        }
        let writer = Writer::new(request)?;
        let len = writer.check(from)?.min(MAX_TRANSFER);
        let mut write = writer.describe(len);
        match writer.volume.begin_direct_write(writer.body, &mut write) {
            Some(direct) => Ok(Begun::Transfer(
                Transfer::Write(boxed((write, direct))),
                len,
            )),
            None => writer.sync(writer.write_all(from, write)?).map(Begun::Done),
        }
    }

    fn abandon(request: &Request, transfer: Transfer) {
        let inode = request.file().inode();
        let (volume, body) = (&inode.sb().data().volume, inode.data());
        // Nothing has been read that could be wrong, nor written that could be lost.
        let _ = match transfer {
            Transfer::Read(read) => volume.end_direct_read(body, read),
            Transfer::Write(boxed) => {
                let (mut write, direct) = Box::into_inner(boxed);
                volume.end_direct_write(body, &mut write, direct, false)
            }
        };
    }

    #[inline]
    fn describe(
        request: &Request,
        transfer: &Transfer,
        io: &mut DirectIo<'_, '_>,
    ) -> kernel::error::Result {
        let volume = &request.file().inode().sb().data().volume;
        let kept = match transfer {
            Transfer::Read(read) => read.piece_to_keep(),
            Transfer::Write(_) => None,
        };
        let mut transfer_piece = |start: u64, piece: DiskPiece, failure| {
            let disk = volume.disks().get(piece.addr.device());
            let disk = disk.inspect_err(|_| volume.note_failure(failure, piece.addr))?;
            let at = (piece.offset - start) as usize;
            let bytes = at..at + piece.len as usize;
            let (offset, tag) = (piece.disk_offset(), piece.addr.bits());
            if kept == Some(piece) {
                return io.read_privately(bytes, &disk, offset, tag);
            }
            io.transfer(bytes, &disk, offset, tag)
        };
        match transfer {
            Transfer::Read(read) => {
                for &piece in read.pieces() {
                    transfer_piece(read.bytes().start, piece, Failure::Read)?;
                }
            }
            Transfer::Write(boxed) => {
                let (_, write) = &**boxed;
                for piece in write.pieces() {
                    transfer_piece(write.bytes().start, piece, Failure::Write)?;
                }
            }
        }
        Ok(())
    }

    #[inline]
    fn end(
        request: &Request,
        transfer: Transfer,
        outcome: kernel::error::Result,
        buffer: SpentBuffer<'_>,
    ) -> Result<usize> {
        match transfer {
            Transfer::Read(mut read) => {
                let kept = read.piece_to_keep().filter(|_| outcome.is_ok());
                let at = kept.map(|piece| (piece.offset - read.bytes().start) as usize);
                if let Some(blocks) = at.and_then(|at| buffer.private_blocks(at)) {
                    let volume = &request.file().inode().sb().data().volume;
                    volume.keep_direct_read(&mut read, blocks);
                }
                end_read(request, read, outcome)
            }
            Transfer::Write(boxed) => {
                let (write, direct) = Box::into_inner(boxed);
                end_write(request, write, direct, outcome.is_ok(), buffer)
            }
        }
    }

    #[inline]
    fn try_end(request: &Request, transfer: &mut Transfer) -> bool {
        let inode = request.file().inode();
        let Transfer::Read(read) = transfer else {
            return false;
        };
        let volume = &inode.sb().data().volume;
        let has_ended = volume.try_end_direct_read(inode.data(), read);
        if has_ended {
            request.set_position(read.bytes().end);
        }
        has_ended
    }
}

#[inline]
fn end_read(
    request: &Request,
    read: DirectRead<Kernel>,
    outcome: kernel::error::Result,
) -> Result<usize> {
    let (inode, bytes) = (request.file().inode(), read.bytes());
    let volume = &inode.sb().data().volume;
    volume.end_direct_read(inode.data(), read)?;
    outcome?;
    request.set_position(bytes.end);
    Ok((bytes.end - bytes.start) as usize)
}

fn end_write(
    request: &Request,
    mut write: Write,
    direct: DirectWrite<Kernel>,
    is_written: bool,
    buffer: SpentBuffer<'_>,
) -> Result<usize> {
    let (inode, bytes) = (request.file().inode(), direct.bytes());
    let (mount, body) = (inode.sb().data(), inode.data());
    let volume = &*mount.volume;
    let writer = Writer {
        volume,
        body,
        request,
    };
    // It takes effect only now, and has waited for a disk in any case.
    (write.time, write.may_wait) = (inode.now(), true);
    volume.end_direct_write(body, &mut write, direct, is_written)?;
    mirror_size(inode);
    if body.has_unsynced_data() {
        inode.mark_dirty();
    }
    let written = bytes.start..bytes.end - write.remaining();
    if !written.is_empty() {
        writer.note_written(&written, write.time);
    }
    let mut done = (written.end - written.start) as usize;
    if write.remaining() > 0 {
        let redo = || {
            mount.live()?;
            let rest = buffer.into_copy(done)?;
            IovIter::over(&rest, |from| writer.write_all(from, write))
        };
        match redo() {
            Ok(count) => done += count,
            Err(errno) if done == 0 => return Err(errno),
            Err(_) => {}
        }
    }
    writer.sync(done)
}
