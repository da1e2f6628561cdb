// SPDX-License-Identifier: GPL-2.0

//! Reading and writing.
//!
//! The engine copies under a range lock, which a page fault would need too, so its copies do not
//! fault. When one stops short, the buffer is faulted in and the step is tried again. If that fails
//! as well, the step goes through kernel memory: the buffer may be a mapping of the very blocks
//! that the step unmaps.

use super::{despite_pins, engine, times};
use crate::{
    errno::{Result, EAGAIN, EFAULT, EINTR, EIO},
    platform::{mirror_size, Body, File, ReadBuffer, Tpfs, Vec, Volume, WriteBuffer},
};
use core::ops::Range;
use linux::{
    iov::{Dest, IovIter, Source},
    system,
};
use tpfs_engine::{
    format::{Time, BLOCK_SIZE},
    seam::Vector,
    Error, Write, MAX_ATOMIC_WRITE,
};

type Request = linux::fs::Request<Tpfs>;

/// A stream's cached data starts for the disk each time that this much has gathered.
const WRITE_BEHIND_BYTES: u64 = 8 << 20;

/// How often a step waits for the cache with no lock held, only to find that reclaim was quicker.
const MAX_MISSES: u32 = 3;

/// Repeats `step` until it returns 0. An error counts only if nothing was done.
#[inline]
fn in_steps(mut step: impl FnMut() -> Result<usize>, is_done: impl Fn() -> bool) -> Result<usize> {
    let mut done = 0;
    loop {
        match step() {
            Ok(0) => return Ok(done),
            Ok(count) => done += count,
            Err(errno) => return if done == 0 { Err(errno) } else { Ok(done) },
        }
        if is_done() || system::is_killed() {
            return Ok(done);
        }
        system::relax();
    }
}

/// The most of `iter` that one step can use.
fn step_len<D>(iter: &IovIter<D>) -> usize {
    iter.remaining().min(MAX_ATOMIC_WRITE as usize)
}

pub(super) fn read(request: &Request, to: &IovIter<Dest>) -> Result<usize> {
    let file = request.file();
    let (volume, body) = engine(file.inode())?;
    if to.remaining() == 0 {
        return Ok(0);
    }
    let reader = Reader {
        volume,
        body,
        file,
        request,
    };
    let read = in_steps(
        || {
            let count = match reader.attempt(to) {
                Err(Error::Fault) => reader.after_fault(to)?,
                outcome => outcome?,
            };
            request.set_position(request.position() + count as u64);
            Ok(count)
        },
        || to.remaining() == 0,
    );
    file.accessed();
    read
}

struct Reader<'a> {
    volume: &'a Volume,
    body: &'a Body,
    file: &'a File,
    request: &'a Request,
}

impl Reader<'_> {
    /// Takes one step, or leaves `iter` as it was.
    fn attempt(&self, iter: &IovIter<Dest>) -> Result<usize, Error> {
        let direct = self.request.is_direct();
        match self.read(iter, direct) {
            // A bad sector fails all of its folio, which may be 2 MiB.
            Err(Error::Io) if !direct => self.read(iter, true),
            outcome => outcome,
        }
    }

    #[inline]
    fn read(&self, iter: &IovIter<Dest>, direct: bool) -> Result<usize, Error> {
        let (position, len, mut misses) = (self.request.position(), iter.remaining(), 0);
        loop {
            let mut buffer = ReadBuffer {
                iter,
                file: self.file,
                may_wait: self.request.may_wait(),
                waits_locked: misses == MAX_MISSES,
                wanted: None,
            };
            let read = self
                .volume
                .read(self.body, position, len as u64, direct, &mut buffer)
                .inspect_err(|_| iter.rewind_to(len));
            let Some(first) = buffer.wanted else {
                return read.map(|count| count as usize);
            };
            let end = position.saturating_add(len.min(MAX_ATOMIC_WRITE as usize) as u64);
            let waits = read == Err(Error::WouldBlock) && buffer.may_wait;
            self.read_ahead(first..end.min(self.body.size()).div_ceil(BLOCK_SIZE), waits)?;
            if !waits {
                return read.map(|count| count as usize);
            }
            misses += 1;
        }
    }

    /// Starts to cache `blocks` and what follows, and if it `waits`, waits for `blocks`.
    #[inline(never)]
    fn read_ahead(&self, blocks: Range<u64>, waits: bool) -> Result<(), Error> {
        self.file
            .set_readahead(self.volume.disks().stream_readahead_blocks());
        if waits {
            return self.body.cache().fetch_for(Some(self.file), blocks);
        }
        if let Some(pages) = self.file.inode().page_cache() {
            pages.read_ahead(&blocks, Some(self.file));
        }
        Ok(())
    }

    #[cold]
    fn after_fault(&self, to: &IovIter<Dest>) -> Result<usize> {
        let len =
            step_len(to).min(self.body.size().saturating_sub(self.request.position()) as usize);
        to.fault_in(len);
        match self.attempt(to) {
            Err(Error::Fault) => {}
            outcome => return Ok(outcome?),
        }
        let mut bounce = Vec::try_filled(len, 0)?;
        // Kernel memory does not fault, so here a short copy means bad PM.
        let read = IovIter::over_mut(&mut bounce, |iter| self.attempt(iter));
        let count = read.map_err(|error| {
            if error == Error::Fault {
                EIO
            } else {
                error.into()
            }
        })?;
        match to.write_faulting(&bounce[..count]) {
            0 if count > 0 => Err(EFAULT),
            copied => Ok(copied),
        }
    }
}

pub(super) fn write(request: &Request, from: &IovIter<Source>) -> Result<usize> {
    let writer = Writer::new(request)?;
    if !request.is_append() {
        let write = writer.describe(writer.check(from)?);
        return writer.sync(writer.write_all(from, write)?);
    }
    // The inode's lock keeps an append that takes several steps in one piece.
    let written = despite_pins(|| {
        request.file().locked_if(request.may_wait(), |locked| {
            let len = request.check_write(from)?;
            if len > 0 {
                locked.remove_privileges()?;
            }
            writer.write_all(from, writer.describe(len))
        })
    })?;
    writer.sync(written)
}

pub(super) struct Writer<'a> {
    pub(super) volume: &'a Volume,
    pub(super) body: &'a Body,
    pub(super) request: &'a Request,
}

impl<'a> Writer<'a> {
    #[inline]
    pub(super) fn new(request: &'a Request) -> Result<Self> {
        let (volume, body) = engine(request.file().inode())?;
        // The sync would wait for a disk.
        if !request.may_wait() && request.is_sync() && body.has_unsynced_data() {
            return Err(EAGAIN);
        }
        Ok(Self {
            volume,
            body,
            request,
        })
    }

    /// Makes the checks for a write that is not an append, and returns its length.
    #[inline]
    pub(super) fn check(&self, from: &IovIter<Source>) -> Result<usize> {
        let (file, len) = (self.request.file(), self.request.check_write(from)?);
        if len > 0 && file.inode().may_have_privileges() {
            let may_wait = self.request.may_wait();
            file.locked_if(may_wait, |locked| Ok(locked.remove_privileges()?))?;
        }
        Ok(len)
    }

    /// The request's next `len` bytes, for the engine.
    #[inline]
    pub(super) fn describe(&self, len: usize) -> Write {
        let request = self.request;
        let offset = (!request.is_append()).then(|| request.position());
        let mut write = Write::new(offset, len as u64, request.file().inode().now());
        (write.sync, write.direct) = (request.is_sync(), request.is_direct());
        write.may_wait = request.may_wait();
        write
    }

    /// Makes the bytes just `written` durable, if the request asks for that.
    #[inline]
    pub(super) fn sync(&self, written: usize) -> Result<usize> {
        match written {
            1.. if self.request.is_sync() => Ok(self.request.sync_written(written)?),
            _ => Ok(written),
        }
    }

    /// Tells the request and the VFS inode of bytes that the engine has written at `time`.
    #[inline]
    pub(super) fn note_written(&self, written: &Range<u64>, time: Time) {
        let inode = self.request.file().inode();
        self.request.set_position(written.end);
        times::modified(inode, time);
        let blocks = written.start / BLOCK_SIZE..written.end.div_ceil(BLOCK_SIZE);
        self.body.cache().direct_maps.drop_copies(inode, blocks);
    }

    pub(super) fn write_all(&self, from: &IovIter<Source>, mut write: Write) -> Result<usize> {
        let Self { body, request, .. } = *self;
        let inode = request.file().inode();
        let mut step = || {
            let written = match self.attempt(&mut write, from) {
                Err(Error::Fault) => self.after_fault(&mut write, from),
                outcome => outcome.map_err(Into::into),
            };
            mirror_size(inode);
            let written = written?;
            if !written.is_empty() {
                self.note_written(&written, write.time);
                if write.may_wait && body.has_unsynced_data() {
                    self.after_cached_write(&written)?;
                }
            }
            Ok((written.end - written.start) as usize)
        };
        let is_done = || from.remaining() == 0;
        // An append meets pins only at its start, and waits for them outside the inode's lock.
        if request.is_append() {
            return in_steps(step, is_done);
        }
        in_steps(|| despite_pins(&mut step), is_done)
    }

    /// Takes one step, and leaves `iter` after the bytes that it wrote.
    fn attempt(&self, write: &mut Write, iter: &IovIter<Source>) -> Result<Range<u64>, Error> {
        let before = iter.remaining();
        let written = self.volume.write(self.body, write, &mut WriteBuffer(iter));
        iter.rewind_to(
            before
                - written
                    .as_ref()
                    .map_or(0, |bytes| (bytes.end - bytes.start) as usize),
        );
        written
    }

    #[cold]
    fn after_fault(&self, write: &mut Write, from: &IovIter<Source>) -> Result<Range<u64>> {
        let (before, len) = (from.remaining(), step_len(from));
        from.fault_in(len);
        match self.attempt(write, from) {
            Err(Error::Fault) => {}
            outcome => return Ok(outcome?),
        }
        let mut bounce = Vec::try_filled(len, 0)?;
        let readable = from.read_faulting(&mut bounce);
        let written = match readable {
            0 if system::is_killed() => Err(EINTR),
            0 => Err(EFAULT),
            _ => {
                if readable < len {
                    write.shorten(readable as u64);
                }
                IovIter::over(&bounce[..readable], |iter| Ok(self.attempt(write, iter)?))
            }
        };
        from.rewind_to(
            before
                - written
                    .as_ref()
                    .map_or(0, |bytes| (bytes.end - bytes.start) as usize),
        );
        written
    }

    /// Has the kernel commit the data in its own time, and holds back a writer that is too fast.
    fn after_cached_write(&self, written: &Range<u64>) -> Result {
        let inode = self.request.file().inode();
        inode.mark_dirty();
        let Some(pages) = inode.page_cache() else {
            return Ok(());
        };
        // Until they have been sent elsewhere, the file's folios cannot be reclaimed.
        if pages.has_write_failed() {
            return Ok(self.volume.sync(self.body)?);
        }
        let boundary = written.end - written.end % WRITE_BEHIND_BYTES;
        if boundary > written.start {
            pages.start_writing(
                &((boundary - WRITE_BEHIND_BYTES) / BLOCK_SIZE..boundary / BLOCK_SIZE),
            );
        }
        pages.balance_dirty();
        Ok(())
    }
}
