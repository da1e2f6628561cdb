// SPDX-License-Identifier: GPL-2.0

//! Reading and writing with `O_DIRECT`.

use super::{engine, io};
use crate::{
    errno::Result,
    platform::{Kernel, ReadBuffer, Tpfs},
};
use linux::{
    fs::{Begun, DirectIo, DirectOperations, SpentBuffer, MAX_TRANSFER},
    iov::{Dest, IovIter, Source},
};
use tpfs_engine::{DirectRead, Error, Failure};

type Request = linux::fs::Request<Tpfs>;

pub(crate) enum Transfer {
    Read(DirectRead<Kernel>),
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
        io::write(request, from).map(Begun::Done)
    }

    fn abandon(request: &Request, transfer: Transfer) {
        let inode = request.file().inode();
        let (volume, body) = (&inode.sb().data().volume, inode.data());
        match transfer {
            // It has read nothing that could be wrong.
            Transfer::Read(read) => drop(volume.end_direct_read(body, read)),
        }
    }

    #[inline]
    fn describe(
        request: &Request,
        transfer: &Transfer,
        io: &mut DirectIo<'_, '_>,
    ) -> kernel::error::Result {
        let volume = &request.file().inode().sb().data().volume;
        let (start, pieces, failure) = match transfer {
            Transfer::Read(read) => (read.bytes().start, read.pieces(), Failure::Read),
        };
        for piece in pieces {
            let disk = volume.disks().get(piece.addr.device());
            let disk = disk.inspect_err(|_| volume.note_failure(failure, piece.addr))?;
            let at = (piece.offset - start) as usize;
            let bytes = at..at + piece.len as usize;
            io.transfer(bytes, &disk, piece.disk_offset(), piece.addr.bits())?;
        }
        Ok(())
    }

    #[inline]
    fn end(
        request: &Request,
        transfer: Transfer,
        outcome: kernel::error::Result,
        _buffer: SpentBuffer<'_>,
    ) -> Result<usize> {
        match transfer {
            Transfer::Read(read) => end_read(request, read, outcome),
        }
    }

    #[inline]
    fn try_end(request: &Request, transfer: &mut Transfer) -> bool {
        let inode = request.file().inode();
        let Transfer::Read(read) = transfer;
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
