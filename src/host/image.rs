// SPDX-License-Identifier: GPL-2.0

//! PM and disks that are open files: images, or block devices that nobody has mounted.

use crate::{drive::SECTOR, Drive, Fuse, Std};
use std::{
    fs::File,
    io,
    ops::Range,
    sync::{
        atomic::{AtomicBool, Ordering::SeqCst},
        Mutex, MutexGuard, PoisonError,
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
    /// Which of its sectors cannot be read.
    bad: [bool; BLOCK_BYTES / SECTOR],
}

/// The sectors of a block that its `bytes` touch.
fn sectors_of(bytes: &Range<usize>) -> Range<usize> {
    bytes.start / SECTOR..bytes.end.div_ceil(SECTOR)
}

/// PM in a file.
///
/// A small write-back cache stands where the CPU's would, and a fence is an `fdatasync`. A mapping
/// would be simpler, but it turns a bad block or a full host file system into SIGBUS.
///
/// A store to a bad sector zeros the rest of it, and has the driver clear it.
pub struct ImagePm {
    drive: Drive,
    blocks: u64,
    lines: Vec<Mutex<Line>>,
    unfenced: AtomicBool,
    /// Stores cannot fail, so they blow it too.
    fuse: Fuse,
}

impl ImagePm {
    /// Uses all the whole blocks of `file`.
    pub fn new(file: File) -> io::Result<Self> {
        let drive = Drive::new(file)?;
        Ok(Self {
            blocks: drive.bytes() / BLOCK_SIZE,
            drive,
            lines: (0..CACHE_LINES).map(|_| Mutex::default()).collect(),
            unfenced: AtomicBool::new(false),
            fuse: Fuse::default(),
        })
    }

    /// What tells whether the volume's devices can still be trusted.
    pub fn fuse(&self) -> &Fuse {
        &self.fuse
    }

    /// Makes every store durable, or says why some were lost.
    pub fn sync(&self) -> io::Result<()> {
        self.fence(Fence::Body);
        self.fuse.check()
    }

    fn unless_failed(&self, write: impl FnOnce() -> io::Result<()>) {
        if let Err(error) = self.fuse.check().and_then(|()| write()) {
            self.fuse.blow(error);
        }
    }

    /// Writes all of a line but its bad sectors, whose loss must stay visible.
    fn write_back(&self, line: &mut Line) {
        let (Some(block), true) = (line.block, std::mem::take(&mut line.dirty)) else {
            return;
        };
        let mut start = 0;
        for alike in line.bad.chunk_by(PartialEq::eq) {
            let bytes = &line.bytes[start..][..alike.len() * SECTOR];
            if !alike[0] {
                self.unless_failed(|| self.drive.write(block * BLOCK_SIZE + start as u64, bytes));
            }
            start += bytes.len();
        }
    }

    /// The line for `block`. Unless `fill`, the caller is about to replace all of it.
    fn line(&self, block: u64, fill: bool) -> Result<MutexGuard<'_, Line>> {
        let mut line = lock(&self.lines[block as usize % CACHE_LINES]);
        if line.block != Some(block) {
            self.write_back(&mut line);
            line.block = None;
            line.bytes.resize(BLOCK_BYTES, 0);
            line.bad.fill(false);
            if fill {
                for bytes in read(&self.drive, &self.fuse, block * BLOCK_SIZE, &mut line.bytes)? {
                    line.bad[sectors_of(&bytes)].fill(true);
                }
            }
            line.block = Some(block);
        }
        Ok(line)
    }

    /// Has `fill` make each piece of a range, given how far into the range it starts.
    fn store(&self, offset: u64, len: usize, fill: impl Fn(&mut [u8], usize)) {
        for (block, within, done) in pieces(offset, len) {
            // A failure has blown the fuse.
            if let Ok(mut line) = self.line(block, within.len() < BLOCK_BYTES) {
                line.bad[sectors_of(&within)].fill(false);
                fill(&mut line.bytes[within], done);
                line.dirty = true;
            }
        }
        self.unfenced.store(true, SeqCst);
    }
}

/// Returns the parts of `buffer` that are on bad sectors. Any other failure blows the fuse.
fn read(drive: &Drive, fuse: &Fuse, offset: u64, buffer: &mut [u8]) -> Result<Vec<Range<usize>>> {
    drive.read_around_damage(offset, buffer).map_err(|error| {
        fuse.blow(error);
        Error::Io
    })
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

    fn is_bad(&self, mut blocks: Range<u64>) -> bool {
        blocks.any(|block| {
            self.line(block, true)
                .is_ok_and(|it| it.bad.contains(&true))
        })
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result {
        for (block, within, done) in pieces(offset, buffer.len()) {
            let line = self.line(block, true)?;
            if line.bad[sectors_of(&within)].contains(&true) {
                return Err(Error::Io);
            }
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
            self.unless_failed(|| self.drive.sync());
        }
    }
}

/// Disks in files. I/O to one that was not attached fails.
#[derive(Default)]
pub struct ImageDisks {
    drives: [Option<Drive>; MAX_DEVICES],
    pub(crate) fuse: Fuse,
}

impl ImageDisks {
    /// Makes `file` the disk with this place in the device table.
    pub fn attach(&mut self, device: Device, file: File) -> io::Result<()> {
        self.drives[device.index()] = Some(Drive::new(file)?);
        Ok(())
    }

    fn drive(&self, device: Device) -> Result<&Drive> {
        self.drives[device.index()].as_ref().ok_or(Error::Io)
    }

    fn change(&self, device: Device, change: impl FnOnce(&Drive) -> io::Result<()>) -> Result {
        self.fuse.check().map_err(|_| Error::Io)?;
        change(self.drive(device)?).map_err(|_| Error::Io)
    }
}

impl Disks<Std<crate::Unmounted>> for ImageDisks {
    /// If it fails for a bad sector, `buffer` has what comes before that, and then zeros.
    fn read(&self, from: Addr, buffer: &mut [u8]) -> Result {
        let bad = read(
            self.drive(from.device())?,
            &self.fuse,
            from.offset(),
            buffer,
        )?;
        let Some(first) = bad.first() else {
            return Ok(());
        };
        buffer[first.start..].fill(0);
        Err(Error::Io)
    }

    fn write(&self, to: Addr, buffer: &[u8]) -> Result {
        self.change(to.device(), |it| it.write(to.offset(), buffer))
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
        self.change(device, Drive::sync)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rustix::fs::{memfd_create, MemfdFlags};
    use std::os::unix::fs::FileExt;

    fn image(blocks: u64) -> File {
        let file = File::from(memfd_create("image", MemfdFlags::CLOEXEC).unwrap());
        file.set_len(blocks * BLOCK_SIZE).unwrap();
        file
    }

    #[test]
    fn after_a_read_fails_for_no_bad_sector_no_device_is_written() {
        let (pm, disk, device) = (image(4), image(4), Device::new(1).unwrap());
        let mut disks = ImageDisks::default();
        disks.attach(device, disk.try_clone().unwrap()).unwrap();
        let media = crate::Unmounted::media(ImagePm::new(pm.try_clone().unwrap()).unwrap(), disks);

        disk.set_len(BLOCK_SIZE).unwrap();
        let mut block = [1; BLOCK_BYTES];
        assert_eq!(
            media.disks.read(Addr::new(device, 2), &mut block),
            Err(Error::Io)
        );
        assert_eq!(
            media.disks.write(Addr::new(device, 0), &[1; BLOCK_BYTES]),
            Err(Error::Io)
        );
        media.pm.write(0, &[1; 8]);
        assert!(media.pm.sync().is_err());
        for file in [pm, disk] {
            file.read_exact_at(&mut block, 0).unwrap();
            assert_eq!(block, [0; BLOCK_BYTES]);
        }
    }
}
