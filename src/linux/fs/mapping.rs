// SPDX-License-Identifier: GPL-2.0

//! Mapping a regular file, and the faults of mappings of its page cache.

use super::{dax, empty, DaxOperations, File, FolioRef, Inode, Outcome, PageCacheOperations};
use crate::{bindings, error::to_status, system, BLOCK_SIZE};
use core::{marker::PhantomData, ops::Range};
use kernel::prelude::*;

/// What a mapping leads to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum MappingKind {
    /// The page cache.
    Cached,
    /// PM, through [`DaxOperations`].
    Direct,
}

/// A mapping that is being made.
pub struct Area {
    /// The file blocks that it covers.
    pub blocks: Range<u64>,
    /// Whether it can be [`MappingKind::Direct`]: it is shared, and not an overlay's.
    pub may_be_direct: bool,
    /// Whether it has asked for `MAP_SYNC`.
    pub is_sync: bool,
    /// Whether other mappings can store to the page cache.
    pub meets_writers: bool,
}

/// What the VFS asks about mappings of a regular file.
pub trait MappingOperations: PageCacheOperations + DaxOperations {
    /// Lets a file be mapped, and says how.
    fn mmap(file: &File<Self>, area: &Area) -> Outcome<Self, MappingKind>;

    /// Whether writeback will find a place for `blocks`. Their folio is locked and dirty.
    fn takes_stores(inode: &Inode<Self>, blocks: Range<u64>) -> bool;

    /// Makes it likely that it will. No folio is locked. `ERESTARTSYS` has the fault taken again.
    fn prepare_stores(inode: &Inode<Self>, blocks: Range<u64>) -> Outcome<Self>;
}

/// What a fault that has failed with `error` ends in.
pub(super) fn verdict_of(error: Error) -> bindings::vm_fault_t {
    match error {
        ENOMEM => bindings::vm_fault_reason_VM_FAULT_OOM,
        ERESTARTSYS => bindings::vm_fault_reason_VM_FAULT_NOPAGE,
        _ => bindings::vm_fault_reason_VM_FAULT_SIGBUS,
    }
}

pub(super) struct Table<F>(PhantomData<F>);

/// Each function gets one of `F`'s regular files, or a fault in a mapping of its page cache, for
/// the length of the call. Only the kernel may call them.
#[allow(clippy::missing_safety_doc)]
impl<F: MappingOperations> Table<F> {
    const AREA: &'static bindings::vm_operations_struct = &bindings::vm_operations_struct {
        fault: Some(Self::fault),
        map_pages: Some(bindings::filemap_map_pages),
        page_mkwrite: Some(Self::page_mkwrite),
        // SAFETY: It is a table of operations.
        ..unsafe { empty() }
    };

    pub(super) unsafe extern "C" fn mmap_prepare(raw: *mut bindings::vm_area_desc) -> c_int {
        // SAFETY: The caller holds the file, and lends the description.
        let (file, area) = unsafe {
            let file = (*raw).file;
            let (first, len) = ((*raw).pgoff as u64, ((*raw).end - (*raw).start) as u64);
            // A stacked file system has put its own choice of file in the area.
            let is_stacked = (*file).f_mode & bindings::FMODE_BACKING != 0;
            let area = Area {
                blocks: first..first.saturating_add(len / BLOCK_SIZE),
                may_be_direct: bindings::shim_vma_desc_is_shared(raw) && !is_stacked,
                is_sync: bindings::shim_vma_desc_is_sync(raw),
                meets_writers: bindings::shim_vma_desc_meets_writers(raw),
            };
            (File::<F>::from_raw(file), area)
        };
        match F::mmap(file, &area) {
            Ok(MappingKind::Direct) if area.may_be_direct => {
                // SAFETY: This is the callback that was given both.
                to_status(unsafe { dax::Table::<F>::make_direct(raw, file) })
            }
            Ok(_) => {
                // SAFETY: This callback may set the area's operations.
                unsafe { (*raw).vm_ops = Self::AREA };
                0
            }
            Err(error) => error.into().to_errno(),
        }
    }

    /// The file that is mapped, and the block that was touched.
    unsafe fn place_of<'a>(raw: *mut bindings::vm_fault) -> (&'a File<F>, u64) {
        // SAFETY: The fault keeps the area live, and the area its file.
        unsafe {
            let place = &(*raw).__bindgen_anon_1;
            (File::from_raw((*place.vma).vm_file), place.pgoff as u64)
        }
    }

    unsafe extern "C" fn fault(raw: *mut bindings::vm_fault) -> bindings::vm_fault_t {
        // SAFETY: The fault is in progress.
        let verdict = unsafe { bindings::filemap_fault(raw) };
        if verdict != bindings::vm_fault_reason_VM_FAULT_SIGBUS {
            return verdict;
        }
        // SAFETY: With that verdict, it has kept the area locked.
        let (file, block) = unsafe { Self::place_of(raw) };
        // The bad sector may be only a neighbour's.
        let inode = file.inode();
        match inode
            .page_cache()
            .filter(|_| block < inode.size_in_blocks())
        {
            Some(pages) if pages.read_one(block).is_ok() => {
                bindings::vm_fault_reason_VM_FAULT_NOPAGE
            }
            _ => verdict,
        }
    }

    unsafe extern "C" fn page_mkwrite(raw: *mut bindings::vm_fault) -> bindings::vm_fault_t {
        // SAFETY: The fault is in progress, and holds a reference to its page.
        let ((file, block), folio) =
            unsafe { (Self::place_of(raw), bindings::shim_page_folio((*raw).page)) };
        let allowed = file.inode().sb().unfrozen_for_fault(|| {
            file.modified()?;
            // SAFETY: As above, which also keeps the folio from being split.
            unsafe { Self::allow_stores(file.inode(), folio, block) }
        });
        allowed.map_or_else(verdict_of, |()| bindings::vm_fault_reason_VM_FAULT_LOCKED)
    }

    /// Leaves `folio`, to which the caller holds a reference, dirty and locked.
    unsafe fn allow_stores(inode: &Inode<F>, folio: *mut bindings::folio, block: u64) -> Result {
        while !system::is_killed() {
            // SAFETY: The folio is live, and this takes a reference of its own.
            let folio = unsafe {
                bindings::shim_folio_get(folio);
                FolioRef::adopt(folio)
            };
            let locked = folio.and_then(|folio| folio.lock(inode.raw_mapping()));
            let end = inode.size_in_blocks();
            let Some(mut locked) = locked.filter(|it| it.is_valid() && block < end) else {
                return Err(ERESTARTSYS);
            };
            let blocks = locked.blocks().start..locked.blocks().end.min(end);
            locked.mark_valid(true);
            if F::takes_stores(inode, blocks.clone()) {
                locked.keep_locked();
                return Ok(());
            }
            drop(locked);
            F::prepare_stores(inode, blocks).map_err(Into::into)?;
            system::relax();
        }
        Err(EINTR)
    }
}
