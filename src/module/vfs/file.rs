// SPDX-License-Identifier: GPL-2.0

//! Regular files: everything but reading, writing and mapping.

use super::{attr, engine, io, ioctl, mmap};
use crate::linux::{
    bindings,
    callback::{callback, Empty, Table},
    errno::{Result, EFBIG, EINVAL, ENXIO, EOPNOTSUPP},
    file::File,
    inode::Inode,
    inode_attr::Fiemap,
    registration::THIS_MODULE,
    system,
};
use crate::platform::Body;
use core::ops::Range;
use tpfs_engine::{
    format::{InodePlace, BLOCK_SIZE, HUGE_BLOCKS, MAX_FILE_SIZE},
    Seek,
};

pub(super) static INODE_OPERATIONS: Table<bindings::inode_operations> =
    Table(bindings::inode_operations {
        fiemap: callback(fiemap),
        ..attr::OPERATIONS_WITH_FLAGS
    });

pub(super) static OPERATIONS: Table<bindings::file_operations> = Table(bindings::file_operations {
    owner: THIS_MODULE,
    fop_flags: bindings::FOP_MMAP_SYNC | bindings::FOP_DIO_PARALLEL_WRITE,
    open: callback(open),
    llseek: callback(seek),
    read_iter: callback(io::read),
    write_iter: callback(io::write),
    splice_read: Some(bindings::copy_splice_read),
    splice_write: Some(bindings::iter_file_splice_write),
    mmap_prepare: callback(mmap::mmap),
    #[cfg(CONFIG_TRANSPARENT_HUGEPAGE)]
    get_unmapped_area: Some(bindings::thp_get_unmapped_area),
    fsync: callback(fsync),
    fallocate: callback(fallocate),
    fadvise: callback(fadvise),
    unlocked_ioctl: callback(ioctl::ioctl),
    compat_ioctl: callback(ioctl::ioctl),
    #[cfg(CONFIG_FILE_LOCKING)]
    setlease: Some(bindings::generic_setlease),
    ..Empty::EMPTY
});

fn open(inode: &Inode, file: &File) -> Result {
    engine(inode).and_then(|_| file.open_regular())
}

fn seek(file: &File, offset: i64, whence: i32) -> Result<u64> {
    let wanted = match whence as u32 {
        bindings::SEEK_DATA => Seek::Data,
        bindings::SEEK_HOLE => Seek::Hole,
        _ => return file.seek(offset, whence),
    };
    let (volume, body) = engine(file.inode())?;
    let found = volume.seek(body, offset.try_into().map_err(|_| ENXIO)?, wanted)?;
    file.seek(found as i64, bindings::SEEK_SET as i32)
}

/// The blocks that `len` bytes from `offset` touch, within a file's limit.
fn blocks_of(offset: u64, len: u64) -> Range<u64> {
    offset.min(MAX_FILE_SIZE) / BLOCK_SIZE
        ..offset
            .saturating_add(len)
            .min(MAX_FILE_SIZE)
            .div_ceil(BLOCK_SIZE)
}

fn fsync(file: &File, first: i64, last: i64, _data_only: i32) -> Result {
    let inode = file.inode();
    let (volume, body) = engine(inode)?;
    if inode.mapping().is_in_use() {
        let blocks = blocks_of(
            first as u64,
            (last.saturating_sub(first) as u64).saturating_add(1),
        );
        if !blocks.is_empty() {
            inode.mapping().flush_stores(volume.pm(), &blocks)?;
        }
    }
    let synced = volume.fsync(body);
    // Taken in any case, so that one loss is reported once.
    file.take_error().and(synced.map_err(Into::into))
}

fn fallocate(file: &File, mode: i32, offset: i64, len: i64) -> Result<usize> {
    use bindings::{
        FALLOC_FL_COLLAPSE_RANGE, FALLOC_FL_INSERT_RANGE, FALLOC_FL_KEEP_SIZE,
        FALLOC_FL_PUNCH_HOLE, FALLOC_FL_ZERO_RANGE,
    };
    let inode = file.inode();
    let (volume, body) = engine(inode)?;
    let bytes = offset as u64..(offset as u64).checked_add(len as u64).ok_or(EFBIG)?;
    let (operation, extend) = (
        mode as u32 & !FALLOC_FL_KEEP_SIZE,
        mode as u32 & FALLOC_FL_KEEP_SIZE == 0,
    );

    inode.locked(|| {
        if extend && matches!(operation, 0 | FALLOC_FL_ZERO_RANGE) {
            inode.check_new_size(bytes.end)?;
        }
        file.remove_privileges()?;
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
        inode.mirror_size();
        done?;
        inode.set_modified(time);
        if matches!(operation, FALLOC_FL_COLLAPSE_RANGE | FALLOC_FL_INSERT_RANGE) {
            inode.mapping().unmap_from(offset as u64 / BLOCK_SIZE, true);
        }
        Ok(0)
    })
}

/// The VFS ignores advice for a DAX inode, but it applies to the hidden one.
fn fadvise(file: &File, offset: i64, len: i64, advice: i32) -> Result {
    let (volume, body) = engine(file.inode())?;
    let len = u64::try_from(len).map_err(|_| EINVAL)?;
    let blocks = blocks_of(offset.max(0) as u64, if len == 0 { u64::MAX } else { len });
    match advice as u32 {
        bindings::POSIX_FADV_NORMAL | bindings::POSIX_FADV_SEQUENTIAL => file.set_random(false),
        bindings::POSIX_FADV_RANDOM => file.set_random(true),
        bindings::POSIX_FADV_NOREUSE => {}
        bindings::POSIX_FADV_DONTNEED => {
            if let Some(pages) = body.cache().pages().filter(|_| !blocks.is_empty()) {
                pages.start_writing(&blocks);
                pages.drop_clean(&blocks);
            }
        }
        bindings::POSIX_FADV_WILLNEED => {
            // As elsewhere, only the start of a long range is fetched.
            let (mut next, end) = (blocks.start, blocks.end.min(blocks.start + 8 * HUGE_BLOCKS));
            while next < end {
                let (len, on_disk) = body.disk_run(next);
                let run = next..end.min(next + len);
                next = run.end;
                if on_disk.is_some() {
                    let pages = body.cache().pages_up_to(body.size())?;
                    volume.with_range_held(
                        body,
                        run.start * BLOCK_SIZE..next * BLOCK_SIZE,
                        || pages.prefetch(run),
                    )?;
                }
            }
        }
        _ => return Err(EINVAL),
    }
    Ok(())
}

/// Physical addresses carry the device's index above their low 52 bits.
fn fiemap(inode: &Inode, map: &Fiemap, start: u64, len: u64) -> Result {
    let (volume, body) = engine(inode)?;
    let blocks = blocks_of(start, map.prepare(inode, start, len)?);
    if map.wants_xattrs() {
        return map_xattrs(body, map, start);
    }
    if map.wants_sync() {
        volume.sync(body)?;
    }
    let mut next = volume.next_extent(body, blocks.start)?;
    while let Some(extent) = next.filter(|extent| extent.start < blocks.end && !system::is_killed())
    {
        next = volume.next_extent(body, extent.start + extent.run.len)?;
        let flag = |is_so: bool, flag: u32| if is_so { flag } else { 0 };
        let flags = flag(extent.unwritten, bindings::FIEMAP_EXTENT_UNWRITTEN)
            | flag(next.is_none(), bindings::FIEMAP_EXTENT_LAST);
        let [offset, physical, len] =
            [extent.start, extent.run.addr.bits(), extent.run.len].map(|it| it * BLOCK_SIZE);
        if !map.push(offset, physical, len, flags)? {
            break;
        }
    }
    Ok(())
}

/// Extended attributes lie in the log, which starts in the inode. They show as one extent there.
fn map_xattrs(body: &Body, map: &Fiemap, start: u64) -> Result {
    let mut len = 0;
    body.for_each_xattr(|name, value| len += (name.len() + value.len()) as u64);
    if start < len {
        let flags = bindings::FIEMAP_EXTENT_DATA_INLINE | bindings::FIEMAP_EXTENT_LAST;
        map.push(0, InodePlace::of(body.ino()).slots(), len, flags)?;
    }
    Ok(())
}
