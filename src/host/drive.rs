// SPDX-License-Identifier: GPL-2.0

//! Reads and writes that reach just the sectors that they name, and errors that are pinned down.
//!
//! The page cache reads ahead, in large folios, and fails all of a folio for one bad sector. So a
//! block device is used directly. A sector counts as bad only if it fails by itself each time that
//! it is tried, with the error of a bad medium, on a device that answers meanwhile. After any other
//! failure nothing is known, and nothing more may be written.

use rustix::{fs::OFlags, io::Errno};
use std::{
    fs::File,
    io::{self, Seek, SeekFrom},
    ops::Range,
    os::{
        fd::AsRawFd,
        unix::fs::{FileExt, FileTypeExt},
    },
    sync::{Arc, OnceLock},
};
use tpfs_engine::format::BLOCK_BYTES;

/// The smallest unit that a device can lose.
pub(crate) const SECTOR: usize = 512;

/// How often a sector must fail.
const TRIES: usize = 3;

/// What the kernel makes of a bad medium, and of a failed check of its integrity.
const MEDIUM_ERRORS: [Errno; 3] = [Errno::IO, Errno::NODATA, Errno::ILSEQ];

/// The first failure of a volume's devices that was not pinned down. It acts as a power cut.
#[derive(Clone, Default)]
pub struct Fuse(Arc<OnceLock<io::Error>>);

impl Fuse {
    /// Fails if it has blown.
    pub fn check(&self) -> io::Result<()> {
        match self.0.get() {
            Some(error) => Err(io::Error::new(error.kind(), error.to_string())),
            None => Ok(()),
        }
    }

    pub(crate) fn blow(&self, error: io::Error) {
        self.0.get_or_init(|| error);
    }
}

/// An image file, or a block device that is used past the page cache.
pub struct Drive {
    file: File,
    /// The handle that keeps others from claiming the device.
    _claim: Option<File>,
    geometry: Geometry,
}

#[derive(Clone, Copy)]
struct Geometry {
    bytes: u64,
    sector: usize,
}

impl Drive {
    /// Uses the file or the device that `file` has open, with the same rights.
    pub fn new(mut file: File) -> io::Result<Self> {
        let (bytes, mut sector) = (file.seek(SeekFrom::End(0))?, SECTOR);
        let mut claim = None;
        if file.metadata()?.file_type().is_block_device() {
            sector = rustix::fs::ioctl_blksszget(&file)? as usize;
            // The caller's other handles share this one's flags, so it is opened afresh.
            let rights = rustix::fs::fcntl_getfl(&file)? & (OFlags::RWMODE | OFlags::NONBLOCK);
            let path = format!("/proc/self/fd/{}", file.as_raw_fd());
            let flags = rights | OFlags::DIRECT | OFlags::CLOEXEC;
            let direct = rustix::fs::open(path, flags, rustix::fs::Mode::empty())?;
            claim = Some(std::mem::replace(&mut file, direct.into()));
        }
        Ok(Self {
            file,
            _claim: claim,
            geometry: Geometry { bytes, sector },
        })
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.geometry.bytes
    }

    /// Fills `buffer` from `offset`, which starts a sector, reading no further sector.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let mut space = Vec::new();
        let sectors = aligned(
            &mut space,
            buffer.len().next_multiple_of(self.geometry.sector),
        );
        self.file.read_exact_at(sectors, offset)?;
        buffer.copy_from_slice(&sectors[..buffer.len()]);
        Ok(())
    }

    /// Reads whole blocks, and returns the parts of `buffer` that are on bad sectors, as zeros.
    pub(crate) fn read_around_damage(
        &self,
        offset: u64,
        buffer: &mut [u8],
    ) -> io::Result<Vec<Range<usize>>> {
        let read = |offset, buffer: &mut [u8]| self.read(offset, buffer);
        self.geometry.read_around_damage(read, offset, buffer)
    }

    /// Writes whole sectors.
    pub(crate) fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut space = Vec::new();
        let sectors = aligned(&mut space, bytes.len());
        sectors.copy_from_slice(bytes);
        self.file.write_all_at(sectors, offset)
    }

    pub(crate) fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}

/// `len` bytes of `space` that suit direct I/O.
fn aligned(space: &mut Vec<u8>, len: usize) -> &mut [u8] {
    space.resize(len + BLOCK_BYTES, 0);
    let start = (space.as_ptr() as usize).wrapping_neg() % BLOCK_BYTES;
    &mut space[start..][..len]
}

impl Geometry {
    fn read_around_damage(
        self,
        read: impl Fn(u64, &mut [u8]) -> io::Result<()>,
        offset: u64,
        buffer: &mut [u8],
    ) -> io::Result<Vec<Range<usize>>> {
        let mut bad = Vec::new();
        if read(offset, buffer).is_ok() {
            return Ok(bad);
        }
        for (index, sector) in buffer.chunks_mut(self.sector).enumerate() {
            let start = index * self.sector;
            if !self.read_sector(&read, offset + start as u64, sector)? {
                sector.fill(0);
                bad.push(start..start + sector.len());
            }
        }
        Ok(bad)
    }

    /// Says whether the sector was read, or else is bad.
    fn read_sector(
        self,
        read: &impl Fn(u64, &mut [u8]) -> io::Result<()>,
        offset: u64,
        sector: &mut [u8],
    ) -> io::Result<bool> {
        let size = self.sector as u64;
        let ends = [0, (self.bytes / size).saturating_sub(1) * size];
        for _ in 0..TRIES {
            let Err(error) = read(offset, sector) else {
                return Ok(true);
            };
            let is_medium =
                Errno::from_io_error(&error).is_some_and(|it| MEDIUM_ERRORS.contains(&it));
            if !is_medium || ends.iter().all(|&end| read(end, sector).is_err()) {
                let cause =
                    format!("a read at byte {offset} failed, and not for a bad sector: {error}");
                return Err(io::Error::new(error.kind(), cause));
            }
        }
        Ok(false)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::cell::Cell;

    /// Reads the second block of a device of ones, whose requests `fail` may refuse, given their
    /// number and their sectors. Returns the bad sectors of the block.
    fn read_with(fail: impl Fn(u32, Range<u64>) -> Option<Errno>) -> io::Result<Vec<usize>> {
        let calls = Cell::new(0);
        let read = |offset: u64, buffer: &mut [u8]| {
            let sectors = offset / 512..(offset + buffer.len() as u64) / 512;
            buffer.fill(1);
            let failure = fail(calls.replace(calls.get() + 1), sectors);
            failure.map_or(Ok(()), |errno| Err(errno.into()))
        };
        let (bytes, sector) = (1 << 20, SECTOR);
        let mut block = [9; BLOCK_BYTES];
        let bad = Geometry { bytes, sector }.read_around_damage(read, 4096, &mut block)?;
        for (offset, &byte) in block.iter().enumerate() {
            assert_eq!(byte == 0, bad.iter().any(|it| it.contains(&offset)));
        }
        Ok(bad.iter().map(|it| it.start / SECTOR).collect())
    }

    #[test]
    fn a_bad_sector_costs_only_itself() {
        let is_bad = |sectors: Range<u64>| sectors.contains(&0) || sectors.contains(&11);
        let found = read_with(|_, sectors| is_bad(sectors).then_some(Errno::IO));
        assert_eq!(found.unwrap(), [3]);
    }

    #[test]
    fn a_sector_that_reads_at_the_last_try_is_good() {
        let found =
            read_with(|call, sectors| (call < 5 && sectors.start == 8).then_some(Errno::IO));
        assert_eq!(found.unwrap(), []);
    }

    #[test]
    fn no_outage_passes_for_a_bad_sector() {
        for calls in 1..40 {
            let found = read_with(|call, _| (call < calls).then_some(Errno::IO));
            assert_eq!(found.unwrap_or_default(), [], "with {calls} calls failing");
        }
        assert!(read_with(|_, _| Some(Errno::IO)).is_err());
    }

    #[test]
    fn a_lost_link_is_not_a_bad_sector() {
        let found = read_with(|_, sectors| sectors.contains(&11).then_some(Errno::NOLINK));
        assert!(found.is_err());
    }
}
