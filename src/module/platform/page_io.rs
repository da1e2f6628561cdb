// SPDX-License-Identifier: GPL-2.0

//! Filling and writing back a file's page cache. Both only ask the engine where blocks lie.

use super::{Body, Inode, Mount, Tpfs};
use core::ops::Range;
use linux::{
    bio::IoPool,
    fs::{FolioIo, PageCache, PageCacheOperations},
};
use tpfs_engine::format::Addr;

impl PageCacheOperations for Tpfs {
    fn io_pool(mount: &Mount) -> &IoPool {
        mount.volume.disks().pool()
    }

    fn read_folio(file: &Inode, folio: &mut FolioIo<'_, '_>) {
        // After a lost write, an unsynced block's place may still hold another file's data.
        if file.page_cache().is_some_and(PageCache::has_write_failed)
            && runs(file, folio.blocks(), Body::unsynced_run).any(|(_, addr)| addr.is_some())
        {
            return folio.fail();
        }
        for (blocks, addr) in runs(file, folio.blocks(), Body::disk_run) {
            match addr {
                Some(addr) => transfer(file, folio, blocks, addr),
                None => folio.zero(blocks),
            }
        }
    }

    fn write_folio(file: &Inode, folio: &mut FolioIo<'_, '_>) {
        for (blocks, addr) in runs(file, folio.blocks(), Body::unsynced_run) {
            if let Some(addr) = addr {
                transfer(file, folio, blocks, addr);
            }
        }
    }
}

fn transfer(file: &Inode, folio: &mut FolioIo<'_, '_>, blocks: Range<u64>, addr: Addr) {
    match file.sb().data().volume.disks().get(addr.device()) {
        Ok(disk) => folio.transfer(blocks, &disk, addr.block()),
        Err(_) => folio.fail(),
    }
}

/// Divides `blocks` into runs, each with the address that `locate` finds for it.
fn runs(
    file: &Inode,
    mut blocks: Range<u64>,
    locate: fn(&Body, u64) -> (u64, Option<Addr>),
) -> impl Iterator<Item = (Range<u64>, Option<Addr>)> + '_ {
    core::iter::from_fn(move || {
        if blocks.is_empty() {
            return None;
        }
        let (len, addr) = locate(file.data(), blocks.start);
        let run = blocks.start..blocks.end.min(blocks.start + len);
        blocks.start = run.end;
        Some((run, addr))
    })
}
