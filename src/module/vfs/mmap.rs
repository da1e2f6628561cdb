// SPDX-License-Identifier: GPL-2.0

//! Memory mappings: of the page cache, or straight to PM.

use super::{despite_pins, engine};
use crate::{
    errno::{Result, EAGAIN},
    platform::{File, Inode, Tpfs},
};
use core::ops::Range;
use linux::fs::{Area, DaxOperations, MappingKind, MappingOperations, PageFault};
use tpfs_engine::{
    format::{HUGE_BLOCKS, MAX_FILE_BLOCKS},
    Fault, Mapping,
};

impl MappingOperations for Tpfs {
    fn mmap(file: &File, area: &Area) -> Result<MappingKind> {
        let (volume, body) = engine(file.inode())?;
        file.accessed();
        // Two kinds of mapping would take a block from each other at every store.
        let suits_direct =
            || !area.meets_writers && volume.suits_direct_mapping(body, area.blocks.clone());
        if area.may_be_direct && (area.is_sync || suits_direct()) {
            return Ok(MappingKind::Direct);
        }
        file.set_readahead(volume.disks().readahead_blocks());
        Ok(MappingKind::Cached)
    }

    fn takes_stores(inode: &Inode, blocks: Range<u64>) -> bool {
        inode.data().takes_stores(blocks)
    }

    fn prepare_stores(inode: &Inode, blocks: Range<u64>) -> Result {
        let (volume, body) = engine(inode)?;
        let prepared = despite_pins(|| Ok(volume.prepare_stores(body, blocks.clone())?));
        inode.mark_dirty();
        prepared
    }
}

impl DaxOperations for Tpfs {
    fn fault(page_fault: &PageFault<'_, Self>) -> Result {
        let inode = page_fault.file().inode();
        let (volume, body) = engine(inode)?;
        let fault = Fault {
            block: page_fault.block(),
            huge: page_fault.is_huge(),
            write: page_fault.is_write(),
            wants_pm: page_fault.is_sync(),
            may_change: true,
            may_wait: !page_fault.may_retry(),
        };
        let resolved = beside_freezes(page_fault.file(), fault, |fault| {
            volume.fault(body, fault, |mapping| install(page_fault, mapping))?
        });
        if resolved == Err(EAGAIN) {
            // The fault that comes next finds all ready, or else the same error.
            page_fault.retry_after(|| {
                let prepare = |fault| Ok(volume.prepare_fault(body, fault)?);
                let _ = beside_freezes(page_fault.file(), fault, prepare);
            });
        }
        resolved
    }
}

/// Runs a store's fault once the volume is not frozen, and any other as the gate allows.
fn beside_freezes(file: &File, fault: Fault, resolve: impl Fn(Fault) -> Result) -> Result {
    let sb = file.inode().sb();
    if !fault.write {
        return sb.data().gate.pass(|may_change| {
            resolve(Fault {
                may_change,
                ..fault
            })
        });
    }
    sb.unfrozen_for_fault(|| {
        file.modified()?;
        resolve(fault)
    })
}

fn install(page_fault: &PageFault<'_, Tpfs>, mapping: Mapping<'_>) -> Result {
    let inode = page_fault.file().inode();
    let maps = &inode.data().cache().direct_maps;
    let len = if page_fault.is_huge() { HUGE_BLOCKS } else { 1 };
    let first = page_fault.block() - page_fault.block() % len;
    match mapping {
        Mapping::Pm(_) | Mapping::Hole => {
            if page_fault.is_huge() {
                maps.note_huge_page();
            }
            match page_fault.is_write() {
                true => maps.allow_stores(inode, first..first + len, || page_fault.map())?,
                false => page_fault.map(),
            }
            Ok(())
        }
        Mapping::Small => Ok(()),
        Mapping::Copy(read) => {
            // If another mapping has the block's PM, its next store must fault and drop this copy.
            flush_stores(inode, first..first + 1)?;
            maps.add_copy(inode, || page_fault.map_copy(|page| Ok(read(page)?)))
        }
    }
}

/// Makes stores through direct mappings of `blocks` durable.
#[inline]
pub(super) fn flush_stores(inode: &Inode, blocks: Range<u64>) -> Result {
    match inode.twin() {
        Some(twin) if twin.is_mapped() => Ok(twin.flush_stores(&blocks)?),
        _ => Ok(()),
    }
}

/// Empties the page tables from `block` on, of what processes have changed in private too.
pub(super) fn unmap_from(inode: &Inode, block: u64) {
    if let Some(pages) = inode.page_cache() {
        pages.unmap_from(block);
    }
    if let Some(twin) = inode.twin() {
        twin.unmap(&(block..MAX_FILE_BLOCKS));
    }
}
