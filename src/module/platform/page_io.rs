// SPDX-License-Identifier: GPL-2.0

//! Filling and writing back the folios of a hidden inode. Both only ask the engine where blocks lie.

use super::Body;
use crate::linux::{
    bindings,
    bio::FolioSlot,
    callback::{callback, Empty, Table},
    errno::Result,
    file::NoFile,
    mapping::{FolioToFill, Mapping, Readahead, Writeback},
};
use core::ops::Range;
use tpfs_engine::format::Addr;

pub(super) static OPERATIONS: Table<bindings::address_space_operations> =
    Table(bindings::address_space_operations {
        read_folio: callback(read_folio),
        readahead: callback(readahead),
        writepages: callback(writepages),
        dirty_folio: Some(bindings::filemap_dirty_folio),
        #[cfg(CONFIG_MIGRATION)]
        migrate_folio: Some(bindings::filemap_migrate_folio),
        ..Empty::EMPTY
    });

fn read_folio(_: NoFile, folio: FolioToFill) -> Result {
    folio.fill(fill);
    Ok(())
}

fn readahead(folios: &Readahead) {
    folios.fill(fill);
}

fn writepages(pages: &Mapping, control: &Writeback) -> Result {
    pages.write_back(control, |mut slot| {
        transfer_runs(pages, &mut slot, Body::unsynced_run, |_, _| ())
    });
    Ok(())
}

fn fill(pages: &Mapping, mut slot: FolioSlot<'_>) {
    // After a lost write, an unsynced block's place may still hold another file's data.
    if pages.host().write_failed() {
        let mut suspect = false;
        for_each_run(pages, &mut slot, Body::unsynced_run, |_, _, addr| {
            suspect |= addr.is_some()
        });
        if suspect {
            return slot.fail();
        }
    }
    transfer_runs(pages, &mut slot, Body::disk_run, FolioSlot::zero);
}

type Locate = fn(&Body, u64) -> (u64, Option<Addr>);

/// Transfers the runs of a folio that `locate` finds on a disk, and hands the others to `absent`.
fn transfer_runs<'a>(
    pages: &Mapping,
    slot: &mut FolioSlot<'a>,
    locate: Locate,
    absent: fn(&mut FolioSlot<'a>, Range<u64>),
) {
    let disks = pages.host().mount().volume.disks();
    for_each_run(pages, slot, locate, |slot, blocks, addr| {
        match addr.map(|addr| (addr, disks.get(addr.device()))) {
            Some((addr, Ok(disk))) => slot.transfer(blocks, &disk, addr.block()),
            Some(_) => slot.fail(),
            None => absent(slot, blocks),
        }
    });
}

fn for_each_run<'a>(
    pages: &Mapping,
    slot: &mut FolioSlot<'a>,
    locate: Locate,
    mut visit: impl FnMut(&mut FolioSlot<'a>, Range<u64>, Option<Addr>),
) {
    // SAFETY: The slot's folio is locked until this returns.
    let Some(body) = unsafe { pages.host().cached_file() }.try_body() else {
        return slot.fail();
    };
    let mut blocks = slot.folio().blocks();
    while !blocks.is_empty() {
        let (len, addr) = locate(body, blocks.start);
        let end = blocks.end.min(blocks.start + len);
        visit(slot, blocks.start..end, addr);
        blocks.start = end;
    }
}
