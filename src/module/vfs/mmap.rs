// SPDX-License-Identifier: GPL-2.0

//! Memory mappings. The engine promotes and locks what is touched; DAX maps it.

use super::engine;
use crate::linux::{
    bindings,
    callback::{callback, Empty, Table},
    errno::{Result, EIO},
    fault::{failure, Iomap, NewMapping, PageFault, Verdict, FALL_BACK, HUGE_ORDER},
    inode::Inode,
    mapping::{Mapping as AddressSpace, Writeback},
    super_block::Writer,
};
use tpfs_engine::{format::BLOCK_SIZE, Fault, Mapping};

pub(super) static MAPPING_OPERATIONS: Table<bindings::address_space_operations> =
    Table(bindings::address_space_operations {
        writepages: callback(flush_stores),
        dirty_folio: Some(bindings::noop_dirty_folio),
        ..Empty::EMPTY
    });

static AREA_OPERATIONS: Table<bindings::vm_operations_struct> =
    Table(bindings::vm_operations_struct {
        fault: callback(small_fault),
        huge_fault: callback(fault),
        page_mkwrite: callback(small_fault),
        pfn_mkwrite: callback(small_fault),
        ..Empty::EMPTY
    });

static IOMAP_OPERATIONS: Table<bindings::iomap_ops> = Table(bindings::iomap_ops {
    iomap_begin: callback(locate),
    ..Empty::EMPTY
});

pub(super) fn mmap(mapping: &NewMapping) -> Result {
    engine(mapping.file().inode())?;
    mapping.file().accessed();
    mapping.set_operations(&AREA_OPERATIONS);
    Ok(())
}

fn flush_stores(mapping: &AddressSpace, control: &Writeback) -> Result {
    mapping.flush_for(mapping.host().mount().volume.pm(), control)
}

fn small_fault(page_fault: &PageFault) -> Verdict {
    fault(page_fault, 0)
}

fn fault(page_fault: &PageFault, order: u32) -> Verdict {
    if order != 0 && (order != HUGE_ORDER || !page_fault.suits_huge_page()) {
        return FALL_BACK;
    }
    let inode = page_fault.file().inode();
    let verdict = if page_fault.is_shared_write() {
        inode.sb().unfrozen(Writer::PageFault, || {
            page_fault.file().modified()?;
            resolve(page_fault, order, true)
        })
    } else {
        inode
            .mount()
            .gate
            .pass(|may_change| resolve(page_fault, order, may_change))
    };
    verdict.unwrap_or_else(|errno| {
        if order == 0 {
            failure(errno)
        } else {
            FALL_BACK
        }
    })
}

fn resolve(page_fault: &PageFault, order: u32, may_change: bool) -> Result<Verdict> {
    let inode = page_fault.file().inode();
    let (volume, body) = engine(inode)?;
    let (huge, write) = (order != 0, page_fault.is_shared_write());
    volume.fault(
        body,
        Fault {
            block: page_fault.block(),
            huge,
            write,
            may_change,
        },
        |mapping| match mapping {
            Mapping::Pm(_) | Mapping::Hole => {
                inode.mirror_size();
                if huge {
                    body.cache().note_huge_page();
                }
                if write {
                    body.cache().drop_copies();
                }
                Ok(page_fault.map(order, &IOMAP_OPERATIONS))
            }
            Mapping::Small => huge.then_some(FALL_BACK).ok_or(EIO),
            Mapping::Copy(read) => {
                body.cache().note_copy();
                page_fault.map_copy(|page| Ok(read(page)?))
            }
        },
    )?
}

/// Tells DAX what the engine has just found, and still holds locked.
fn locate(
    inode: &Inode,
    offset: i64,
    len: i64,
    _flags: u32,
    answer: Iomap,
    _source: Iomap,
) -> Result {
    let block = inode.body()?.pm_block(offset as u64 / BLOCK_SIZE);
    answer.set(offset, len, inode.mount().volume.pm(), block);
    Ok(())
}
