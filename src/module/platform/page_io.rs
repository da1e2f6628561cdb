// SPDX-License-Identifier: GPL-2.0

//! Filling and writing back a file's page cache. Both only ask the engine where blocks lie.

use super::{Inode, Mount, Tpfs};
use crate::errno::for_engine;
use core::ops::Range;
use linux::{
    bio::IoPool,
    fs::{FolioIo, PageCache, PageCacheOperations},
};
use tpfs_engine::{
    format::{Addr, BLOCK_SIZE},
    seam::Backing,
    Error, Failure, Result,
};

impl PageCacheOperations for Tpfs {
    fn io_pool(mount: &Mount) -> &IoPool {
        mount.volume.disks().pool()
    }

    fn read_folio(file: &Inode, folio: &mut FolioIo<'_, '_>) {
        let backing = file.sb().data().volume.backing(file.data());
        if backing.and_then(|it| fill(file, &it, folio)).is_err() {
            folio.fail();
        }
    }

    fn write_folio(file: &Inode, folio: &mut FolioIo<'_, '_>) {
        let volume = &file.sb().data().volume;
        // Some blocks are written where they lie, which must not happen after a shutdown.
        let backing = volume
            .backing(file.data())
            .ok()
            .filter(|_| volume.is_writable());
        if backing.is_none_or(|it| write_back(file, &it, folio).is_err()) {
            folio.fail();
        }
    }

    fn transfer_failed(mount: &Mount, tag: u64, is_write: bool) {
        let failure = if is_write {
            Failure::Write
        } else {
            Failure::Read
        };
        mount.volume.note_failure(failure, Addr::from_bits(tag));
    }

    fn needs_folios(file: &Inode) -> bool {
        file.data().has_unsynced_data()
    }
}

fn fill(file: &Inode, backing: &impl Backing, folio: &mut FolioIo<'_, '_>) -> Result {
    let has_write_failed = file.page_cache().is_some_and(PageCache::has_write_failed);
    let size = backing.size();
    let mut rest = folio.blocks();
    rest.end = rest.end.min(size.div_ceil(BLOCK_SIZE));
    if let Some(twin) = file.twin() {
        twin.flush_stores(&rest).map_err(for_engine)?;
    }
    while !rest.is_empty() {
        // After a lost write, an unsynced block's place may still hold another file's data.
        if has_write_failed && backing.unsynced_run(rest.start).1.is_some() {
            return Err(Error::Io);
        }
        let (len, addr) = backing.data_run(rest.start)?;
        let blocks = take_front(&mut rest, len);
        let Some(addr) = addr else {
            folio.with_bytes(blocks, |bytes| bytes.fill(0));
            continue;
        };
        backing.fill_from(blocks, addr, |blocks, addr| {
            if addr.is_pm() {
                folio.pass_over(blocks.clone());
                return folio.with_bytes(blocks, |bytes| backing.read_blocks(addr, bytes));
            }
            transfer(file, folio, blocks, addr, Failure::Read);
            Ok(())
        })?;
    }
    folio.zero_after(size);
    Ok(())
}

fn write_back(file: &Inode, backing: &impl Backing, folio: &mut FolioIo<'_, '_>) -> Result {
    folio.zero_after(backing.size());
    let (mut rest, mut outcome) = (folio.blocks(), Ok(()));
    while !rest.is_empty() {
        let (len, addr) = backing.unsynced_run(rest.start);
        let blocks = take_front(&mut rest, len);
        match addr {
            Some(addr) if addr.is_pm() => {
                let written = folio.with_bytes(blocks, |bytes| backing.write_blocks(addr, bytes));
                outcome = outcome.and(written);
            }
            Some(addr) => transfer(file, folio, blocks, addr, Failure::Write),
            None => {}
        }
    }
    outcome
}

fn transfer(
    file: &Inode,
    folio: &mut FolioIo<'_, '_>,
    blocks: Range<u64>,
    addr: Addr,
    failure: Failure,
) {
    let volume = &file.sb().data().volume;
    match volume.disks().get(addr.device()) {
        Ok(disk) => folio.transfer(blocks, &disk, addr.block(), addr.bits()),
        Err(_) => {
            volume.note_failure(failure, addr);
            folio.fail();
        }
    }
}

/// Takes up to `len` blocks off the start of `blocks`.
fn take_front(blocks: &mut Range<u64>, len: u64) -> Range<u64> {
    let front = blocks.start..blocks.end.min(blocks.start + len);
    blocks.start = front.end;
    front
}
