// SPDX-License-Identifier: GPL-2.0

//! Open files: everything but reading, writing and mapping.

use super::{despite_pins, engine, flush_pm_deeply, io, ioctl, mmap, times};
use crate::{
    errno::{Result, EFBIG, ENXIO, EOPNOTSUPP},
    platform::{mirror_size, Body, File, Inode, Tpfs, Volume},
};
use core::ops::Range;
use kernel::macros::vtable;
use linux::{
    fs::{Fiemap, FileOperations, Request, UserArgument},
    iov::{Dest, IovIter, Source},
    system, uapi,
};
use tpfs_engine::{
    format::{Kind, BLOCK_SIZE, MAX_FILE_SIZE},
    Seek,
};

#[vtable]
impl FileOperations for Tpfs {
    fn open(inode: &Inode) -> Result {
        engine(inode).map(drop)
    }

    fn seek(file: &File, offset: i64, whence: u32) -> Result<u64> {
        let is_directory = file.inode().data().kind() == Kind::Directory;
        // A listing that is rewound sees the entries that have come since it began.
        if is_directory && (offset, whence) != (0, uapi::SEEK_CUR) {
            file.set_private(0);
        }
        let wanted = match whence {
            uapi::SEEK_DATA if !is_directory => Seek::Data,
            uapi::SEEK_HOLE if !is_directory => Seek::Hole,
            _ => return Ok(file.seek(offset, whence)?),
        };
        let (volume, body) = engine(file.inode())?;
        let found = volume.seek(body, offset.try_into().map_err(|_| ENXIO)?, wanted)?;
        Ok(file.seek(found as i64, uapi::SEEK_SET)?)
    }

    #[inline]
    fn read(request: &Request<Self>, to: &IovIter<Dest>) -> Result<usize> {
        io::read(request, to)
    }

    #[inline]
    fn write(request: &Request<Self>, from: &IovIter<Source>) -> Result<usize> {
        io::write(request, from)
    }

    fn fsync(file: &File, first: i64, last: i64) -> Result {
        let inode = file.inode();
        let (volume, body) = engine(inode)?;
        // Names are durable already, so only the atime can be left.
        if body.kind() == Kind::Directory {
            volume.sync(body)?;
            return flush_pm_deeply(inode.sb());
        }
        let len = (last.saturating_sub(first) as u64).saturating_add(1);
        mmap::flush_stores(inode, blocks_of(first as u64, len))?;
        let synced = volume.fsync(body);
        // Taken in any case, so that one loss is reported once.
        file.take_error()?;
        synced?;
        flush_pm_deeply(inode.sb())
    }

    fn fallocate(file: &File, mode: u32, offset: u64, len: u64) -> Result {
        let end = offset.checked_add(len).ok_or(EFBIG)?;
        despite_pins(|| fallocate(file, mode, offset..end))
    }

    fn fadvise(file: &File, offset: i64, len: i64, advice: u32) -> Result {
        fadvise(file, offset, len, advice)
    }

    fn ioctl(file: &File, command: u32, argument: UserArgument) -> Result {
        ioctl::ioctl(file, command, argument)
    }
}

/// The blocks that `len` bytes from `offset` touch, within a file's limit.
fn blocks_of(offset: u64, len: u64) -> Range<u64> {
    offset.min(MAX_FILE_SIZE) / BLOCK_SIZE
        ..offset
            .saturating_add(len)
            .min(MAX_FILE_SIZE)
            .div_ceil(BLOCK_SIZE)
}

fn fallocate(file: &File, mode: u32, bytes: Range<u64>) -> Result {
    use uapi::{
        FALLOC_FL_COLLAPSE_RANGE, FALLOC_FL_INSERT_RANGE, FALLOC_FL_KEEP_SIZE,
        FALLOC_FL_PUNCH_HOLE, FALLOC_FL_ZERO_RANGE,
    };
    let inode = file.inode();
    let (volume, body) = engine(inode)?;
    let (operation, extend) = (mode & !FALLOC_FL_KEEP_SIZE, mode & FALLOC_FL_KEEP_SIZE == 0);
    let first_block = bytes.start / BLOCK_SIZE;

    file.locked(|locked| {
        if extend && matches!(operation, 0 | FALLOC_FL_ZERO_RANGE) {
            inode.check_new_size(bytes.end)?;
        }
        locked.remove_privileges()?;
        let time = inode.now();
        let done = match operation {
            0 => volume.preallocate(body, bytes, extend, time),
            FALLOC_FL_PUNCH_HOLE => volume.punch_hole(body, bytes, time),
            FALLOC_FL_ZERO_RANGE => volume
                .punch_hole(body, bytes.clone(), time)
                .and_then(|()| volume.preallocate(body, bytes, extend, time)),
            FALLOC_FL_COLLAPSE_RANGE => volume.collapse_range(body, bytes, time),
            FALLOC_FL_INSERT_RANGE => volume.insert_range(body, bytes, time),
            _ => return Err(EOPNOTSUPP),
        };
        mirror_size(inode);
        done?;
        times::modified(inode, time);
        if matches!(operation, FALLOC_FL_COLLAPSE_RANGE | FALLOC_FL_INSERT_RANGE) {
            mmap::unmap_from(inode, first_block);
        }
        Ok(())
    })
}

fn fadvise(file: &File, offset: i64, len: i64, advice: u32) -> Result {
    let (volume, body) = engine(file.inode())?;
    if advice == uapi::POSIX_FADV_WILLNEED && offset >= 0 && len >= 0 {
        let wanted = blocks_of(offset as u64, if len == 0 { u64::MAX } else { len as u64 });
        // What lies in PM is read from there, and needs no second copy.
        if !volume.has_disk_data(body, wanted) {
            return Ok(());
        }
        file.set_readahead(volume.disks().stream_readahead_blocks());
    }
    Ok(file.advise(offset, len, advice)?)
}

/// Physical addresses carry the device's index above their low 52 bits.
pub(super) fn fiemap(inode: &Inode, map: &Fiemap, start: u64, len: u64) -> Result {
    let (volume, body) = engine(inode)?;
    let blocks = blocks_of(start, len);
    if map.wants_xattrs() {
        return map_xattrs(volume, body, map, start);
    }
    if map.wants_sync() {
        volume.sync(body)?;
    }
    let mut next = volume.next_extent(body, blocks.start)?;
    while let Some(extent) = next.filter(|extent| extent.start < blocks.end && !system::is_killed())
    {
        next = volume.next_extent(body, extent.start + extent.run.len)?;
        let flag = |is_so: bool, flag: u32| if is_so { flag } else { 0 };
        let flags = flag(extent.unwritten, uapi::FIEMAP_EXTENT_UNWRITTEN)
            | flag(next.is_none(), uapi::FIEMAP_EXTENT_LAST);
        let [offset, physical, len] =
            [extent.start, extent.run.addr.bits(), extent.run.len].map(|it| it * BLOCK_SIZE);
        if !map.push(offset, physical, len, flags)? {
            break;
        }
    }
    Ok(())
}

/// Extended attributes lie in the log, which starts in the inode. They show as one extent there.
fn map_xattrs(volume: &Volume, body: &Body, map: &Fiemap, start: u64) -> Result {
    let mut len = 0;
    body.for_each_xattr(|name, value| len += (name.len() + value.len()) as u64);
    if start < len {
        let flags = uapi::FIEMAP_EXTENT_DATA_INLINE | uapi::FIEMAP_EXTENT_LAST;
        map.push(0, volume.place_of(body.ino()).slots(), len, flags)?;
    }
    Ok(())
}
