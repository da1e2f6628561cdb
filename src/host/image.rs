// SPDX-License-Identifier: GPL-2.0

//! PM and disks that are open files: images, or block devices that nobody has mounted.

use crate::Std;
use std::{
    fs::File,
    io::{self, Seek, SeekFrom},
    ops::Range,
    os::unix::fs::FileExt,
    sync::{
        atomic::{AtomicBool, Ordering::SeqCst},
        Mutex, MutexGuard, OnceLock, PoisonError,
    },
};
use tpfs_engine::{
    format::{Addr, Device, BLOCK_BYTES, BLOCK_SIZE, MAX_DEVICES},
    seam::{Disks, Fence, Pm, Transfer},
    Error, Result,
};

const CACHE_LINES: usize = 1024;

/// One block of the file, held in memory.
#[derive(Default)]
struct Line {
    block: Option<u64>,
    dirty: bool,
    bytes: Vec<u8>,
}

/// PM in a file.
///
/// A small write-back cache stands where the CPU's would, and a fence is an `fdatasync`. A mapping
/// would be simpler, but it turns a bad block or a full host file system into SIGBUS.
pub struct ImagePm {
    file: File,
    blocks: u64,
    lines: Vec<Mutex<Line>>,
    unfenced: AtomicBool,
    /// Stores cannot fail, so the first failure acts as a power cut: nothing more is written.
    failure: OnceLock<io::Error>,
}

impl ImagePm {
    /// Uses all the whole blocks of `file`.
    pub fn new(mut file: File) -> io::Result<Self> {
        Ok(Self {
            blocks: file.seek(SeekFrom::End(0))? / BLOCK_SIZE,
            file,
            lines: (0..CACHE_LINES).map(|_| Mutex::default()).collect(),
            unfenced: AtomicBool::new(false),
            failure: OnceLock::new(),
        })
    }

    /// Makes every store durable, or says why some were lost.
    pub fn sync(&self) -> io::Result<()> {
        self.fence(Fence::Body);
        match self.failure.get() {
            Some(error) => Err(io::Error::new(error.kind(), error.to_string())),
            None => Ok(()),
        }
    }

    fn unless_failed(&self, write: impl FnOnce() -> io::Result<()>) {
        if self.failure.get().is_none() {
            if let Err(error) = write() {
                self.failure.get_or_init(|| error);
            }
        }
    }

    fn write_back(&self, line: &mut Line) {
        if let (Some(block), true) = (line.block, std::mem::take(&mut line.dirty)) {
            self.unless_failed(|| self.file.write_all_at(&line.bytes, block * BLOCK_SIZE));
        }
    }

    /// The line for `block`. Unless `fill`, the caller is about to replace all of it.
    fn line(&self, block: u64, fill: bool) -> io::Result<MutexGuard<'_, Line>> {
        let mut line = lock(&self.lines[block as usize % CACHE_LINES]);
        if line.block != Some(block) {
            self.write_back(&mut line);
            line.block = None;
            line.bytes.resize(BLOCK_BYTES, 0);
            if fill {
                self.file
                    .read_exact_at(&mut line.bytes, block * BLOCK_SIZE)?;
            }
            line.block = Some(block);
        }
        Ok(line)
    }

    /// Has `fill` make each piece of a range, given how far into the range it starts.
    fn store(&self, offset: u64, len: usize, fill: impl Fn(&mut [u8], usize)) {
        for (block, within, done) in pieces(offset, len) {
            match self.line(block, within.len() < BLOCK_BYTES) {
                Ok(mut line) => {
                    fill(&mut line.bytes[within], done);
                    line.dirty = true;
                }
                Err(error) => self.unless_failed(|| Err(error)),
            }
        }
        self.unfenced.store(true, SeqCst);
    }
}

fn lock(line: &Mutex<Line>) -> MutexGuard<'_, Line> {
    line.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Cuts a range at block boundaries, giving each block, its bytes, and the bytes before them.
fn pieces(offset: u64, len: usize) -> impl Iterator<Item = (u64, Range<usize>, usize)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = offset + done as u64;
        let start = (at % BLOCK_SIZE) as usize;
        let size = (len - done).min(BLOCK_BYTES - start);
        let piece = (at / BLOCK_SIZE, start..start + size, done);
        done += size;
        (size > 0).then_some(piece)
    })
}

impl Pm for ImagePm {
    fn blocks(&self) -> u64 {
        self.blocks
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result {
        for (block, within, done) in pieces(offset, buffer.len()) {
            let line = self.line(block, true).map_err(|_| Error::Io)?;
            buffer[done..][..within.len()].copy_from_slice(&line.bytes[within]);
        }
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) {
        self.store(offset, bytes.len(), |piece, done| {
            piece.copy_from_slice(&bytes[done..][..piece.len()]);
        });
    }

    fn write_word(&self, offset: u64, word: u64) {
        self.write(offset, &word.to_le_bytes());
    }

    fn zero(&self, offset: u64, len: usize) {
        self.store(offset, len, |piece, _| piece.fill(0));
    }

    fn copy(&self, from: u64, to: u64, len: usize) -> Result {
        let mut buffer = [0; BLOCK_BYTES];
        for (_, within, done) in pieces(to, len) {
            let piece = &mut buffer[within];
            self.read(from + done as u64, piece)?;
            self.write(to + done as u64, piece);
        }
        Ok(())
    }

    fn fence(&self, _: Fence) {
        if self.unfenced.swap(false, SeqCst) {
            for line in &self.lines {
                self.write_back(&mut lock(line));
            }
            self.unless_failed(|| self.file.sync_data());
        }
    }
}

/// Disks in files. I/O to one that was not attached fails.
#[derive(Default)]
pub struct ImageDisks([Option<File>; MAX_DEVICES]);

impl ImageDisks {
    /// Makes `file` the disk with this place in the device table.
    pub fn attach(&mut self, device: Device, file: File) {
        self.0[device.index()] = Some(file);
    }

    fn run(&self, device: Device, io: impl FnOnce(&File) -> io::Result<()>) -> Result {
        let file = self.0[device.index()].as_ref().ok_or(Error::Io)?;
        io(file).map_err(|_| Error::Io)
    }
}

impl Disks<Std<crate::Unmounted>> for ImageDisks {
    fn read(&self, from: Addr, buffer: &mut [u8]) -> Result {
        self.run(from.device(), |it| it.read_exact_at(buffer, from.offset()))
    }

    fn write(&self, to: Addr, buffer: &[u8]) -> Result {
        self.run(to.device(), |it| it.write_all_at(buffer, to.offset()))
    }

    fn write_from_pm(&self, pm: &ImagePm, transfers: &[Transfer]) -> Result {
        let mut buffer = [0; BLOCK_BYTES];
        for transfer in transfers {
            for block in 0..transfer.blocks {
                pm.read((transfer.from + block) * BLOCK_SIZE, &mut buffer)?;
                self.write(transfer.to.plus(block), &buffer)?;
            }
        }
        Ok(())
    }

    fn flush(&self, device: Device) -> Result {
        self.run(device, File::sync_data)
    }
}
