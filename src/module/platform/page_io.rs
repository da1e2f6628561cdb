// SPDX-License-Identifier: GPL-2.0

//! Filling and writing back a file's page cache. Both only ask the engine where blocks lie.

use super::{Inode, Mount, Tpfs};
use core::ops::Range;
use linux::{
    bio::IoPool,
    fs::{FolioIo, PageCache, PageCacheOperations},
};
use tpfs_engine::{format::Addr, Failure};

impl PageCacheOperations for Tpfs {
    fn io_pool(mount: &Mount) -> &IoPool {
        mount.volume.disks().pool()
    }

    fn read_folio(file: &Inode, folio: &mut FolioIo<'_, '_>) {
        let (volume, body) = (&file.sb().data().volume, file.data());
        let has_write_failed = file.page_cache().is_some_and(PageCache::has_write_failed);
        let mut rest = folio.blocks();
        while !rest.is_empty() {
            // After a lost write, an unsynced block's place may still hold another file's data.
            let is_suspect = has_write_failed && body.unsynced_run(rest.start).1.is_some();
            let (Ok((len, addr)), false) = (volume.disk_run(body, rest.start), is_suspect) else {
                return folio.fail();
            };
            let blocks = take_front(&mut rest, len);
            match addr {
                Some(addr) => transfer(file, folio, blocks, addr, Failure::Read),
                None => folio.zero(blocks),
            }
        }
    }

    fn write_folio(file: &Inode, folio: &mut FolioIo<'_, '_>) {
        let mut rest = folio.blocks();
        while !rest.is_empty() {
            let (len, addr) = file.data().unsynced_run(rest.start);
            let blocks = take_front(&mut rest, len);
            if let Some(addr) = addr {
                transfer(file, folio, blocks, addr, Failure::Write);
            }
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
