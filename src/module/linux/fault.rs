// SPDX-License-Identifier: GPL-2.0

//! Memory mappings of a DAX inode.

use super::{
    bindings,
    callback::Table,
    errno::{check, Errno, Result, ENOMEM},
    file::File,
    folio::FolioRef,
    mapping::{byte_bounds, Mapping, Writeback},
    pmem::Pmem,
};
use core::{ops::Range, ptr};
use tpfs_engine::{
    format::{BLOCK_BYTES, HUGE_BLOCKS},
    seam::{Fence, Pm},
};

/// The order of a fault for 2 MiB.
pub(crate) const HUGE_ORDER: u32 = HUGE_BLOCKS.ilog2();

/// How a fault ended: a `vm_fault_t`.
pub(crate) type Verdict = bindings::vm_fault_t;

/// Try again with a single page.
pub(crate) const FALL_BACK: Verdict = bindings::vm_fault_reason_VM_FAULT_FALLBACK;

/// The verdict for a fault that failed.
pub(crate) fn failure(errno: Errno) -> Verdict {
    match errno {
        ENOMEM => bindings::vm_fault_reason_VM_FAULT_OOM,
        _ => bindings::vm_fault_reason_VM_FAULT_SIGBUS,
    }
}

wrapper! {
    /// A mapping that `mmap` is about to make.
    NewMapping(vm_area_desc)
}

impl NewMapping {
    pub(crate) fn file(&self) -> &File {
        // SAFETY: The caller of `mmap_prepare` holds the file.
        unsafe { File::from_raw(get!(self, file)) }
    }

    /// Sets its operations, and asks for huge pages.
    pub(crate) fn set_operations(
        &self,
        operations: &'static Table<bindings::vm_operations_struct>,
    ) {
        set!(self, vm_ops = &raw const operations.0);
        // SAFETY: `mmap_prepare` may change the flags.
        unsafe { bindings::tpfs_vma_desc_want_huge(self.raw()) };
    }
}

wrapper! {
    /// A page fault in progress.
    PageFault(vm_fault)
}

/// What `iomap_begin` fills in.
pub(crate) struct Iomap(*mut bindings::iomap);

impl super::callback::Argument<*mut bindings::iomap> for Iomap {
    unsafe fn from_c(raw: *mut bindings::iomap) -> Self {
        Self(raw)
    }
}

impl Iomap {
    /// Says that `len` bytes from `offset` in the file lie from `block` on in PM, or are a hole.
    pub(crate) fn set(self, offset: i64, len: i64, pm: &Pmem, block: Option<u64>) {
        let (dax_dev, address) = pm.dax_location(block.unwrap_or(0));
        let iomap = bindings::iomap {
            addr: block.map_or(u64::MAX, |_| address),
            offset,
            length: len as u64,
            type_: block.map_or(bindings::IOMAP_HOLE, |_| bindings::IOMAP_MAPPED) as u16,
            dax_dev,
            ..Default::default()
        };
        // SAFETY: The caller of `iomap_begin` lent it for filling.
        unsafe { self.0.write(iomap) };
    }
}

impl PageFault {
    fn area(&self) -> *mut bindings::vm_area_struct {
        get!(self, __bindgen_anon_1.vma)
    }

    pub(crate) fn file(&self) -> &File {
        // SAFETY: The fault keeps the area live, and the area its file.
        unsafe { File::from_raw((*self.area()).vm_file) }
    }

    /// The file block that was touched.
    pub(crate) fn block(&self) -> u64 {
        get!(self, __bindgen_anon_1.pgoff) as u64
    }

    fn is_write(&self) -> bool {
        get!(self, flags) & bindings::fault_flag_FAULT_FLAG_WRITE != 0
    }

    /// Whether it is a store that the file is to see.
    pub(crate) fn is_shared_write(&self) -> bool {
        // SAFETY: The fault keeps the area live.
        self.is_write() && unsafe { bindings::tpfs_vma_is_shared(self.area()) }
    }

    /// Whether a huge page could be mapped here.
    pub(crate) fn suits_huge_page(&self) -> bool {
        // SAFETY: The fault keeps the area live.
        let fits = unsafe {
            bindings::tpfs_vma_fits_pmd(self.area(), get!(self, __bindgen_anon_1.address))
        };
        fits && self.is_write() == self.is_shared_write()
    }

    /// Maps the `2^order` blocks that `operations` find.
    pub(crate) fn map(&self, order: u32, operations: &Table<bindings::iomap_ops>) -> Verdict {
        let mapping = self.file().inode().mapping();
        // SAFETY: The fault is in progress, on a DAX inode, and holds the invalidate lock. An
        // `Iomap` is never dirty, so no page number is handed back for a synchronous fault.
        mapping.with_faults(Faults::Allowed, || unsafe {
            bindings::dax_iomap_fault(
                self.raw(),
                order,
                ptr::null_mut(),
                ptr::null_mut(),
                &operations.0,
            )
        })
    }

    /// Maps a private copy of the block, which `fill` makes, read-only.
    pub(crate) fn map_copy(&self, fill: impl FnOnce(&mut [u8]) -> Result) -> Result<Verdict> {
        // SAFETY: A new folio comes with a reference.
        let folio = unsafe { FolioRef::adopt(bindings::tpfs_folio_alloc()) }.ok_or(ENOMEM)?;
        // SAFETY: It is one page, which nobody else has.
        fill(unsafe { core::slice::from_raw_parts_mut(folio.address(), BLOCK_BYTES) })?;
        let page = folio.raw().cast::<bindings::page>();
        if get!(self, cow_page).is_null() {
            // SAFETY: The fault is in progress. The mapping takes a reference of its own.
            return Ok(unsafe { bindings::vmf_insert_page_mkwrite(self.raw(), page, false) });
        }
        // The caller copies it to the private page, and puts the reference.
        set!(self, page = page);
        core::mem::forget(folio);
        Ok(0)
    }
}

#[derive(PartialEq)]
enum Faults {
    Allowed,
    Excluded,
}

impl Mapping {
    fn with_faults<T>(&self, faults: Faults, work: impl FnOnce() -> T) -> T {
        let [lock, unlock] = match faults {
            Faults::Allowed => [bindings::down_read, bindings::up_read],
            Faults::Excluded => [bindings::down_write, bindings::up_write],
        };
        // SAFETY: The mapping is live, and this thread unlocks what it locks.
        unsafe { lock(&raw mut (*self.raw()).invalidate_lock) };
        let outcome = work();
        // SAFETY: As above.
        unsafe { unlock(&raw mut (*self.raw()).invalidate_lock) };
        outcome
    }

    /// Whether any process maps the file, or the mapping remembers PM that one did.
    #[inline]
    pub(crate) fn is_in_use(&self) -> bool {
        // SAFETY: The mapping is live.
        unsafe { bindings::tpfs_mapping_in_use(self.raw()) }
    }

    /// For `writepages`: makes stores through mappings durable, if `control` is for a sync.
    pub(crate) fn flush_for(&self, pm: &Pmem, control: &Writeback) -> Result {
        let dax = pm.dax_location(0).0;
        // SAFETY: All are live, and the mapping's entries are of this device.
        let code = unsafe { bindings::dax_writeback_mapping_range(self.raw(), dax, control.raw()) };
        pm.fence(Fence::Body);
        check(code)
    }

    /// Makes stores through mappings of `blocks` durable.
    pub(crate) fn flush_stores(&self, pm: &Pmem, blocks: &Range<u64>) -> Result {
        let (range_start, range_end) = byte_bounds(blocks);
        let sync_mode = bindings::writeback_sync_modes_WB_SYNC_ALL;
        let mut control = bindings::writeback_control {
            range_start,
            range_end,
            sync_mode,
            ..Default::default()
        };
        // SAFETY: It is on this stack for the whole call.
        self.flush_for(pm, unsafe { Writeback::from_raw(&raw mut control) })
    }

    /// Flushes, unmaps and forgets the PM of `blocks`. Says false if a page is pinned.
    pub(crate) fn try_break(&self, pm: &Pmem, blocks: &Range<u64>) -> Result<bool> {
        let (first, last) = byte_bounds(blocks);
        self.with_faults(Faults::Excluded, || {
            self.flush_stores(pm, blocks)?;
            // SAFETY: The inode is live, and faults are shut out.
            Ok(unsafe { bindings::dax_break_layout(get!(self, host), first, last, None) } == 0)
        })
    }

    /// Unmaps everything from `block` on, with or without the processes' private copies.
    pub(crate) fn unmap_from(&self, block: u64, private_too: bool) {
        // SAFETY: The mapping is live.
        unsafe {
            bindings::unmap_mapping_range(
                self.raw(),
                block as i64 * BLOCK_BYTES as i64,
                0,
                private_too.into(),
            )
        };
    }

    /// Has the next `fsync` of each open file report `errno`.
    pub(crate) fn set_error(&self, errno: Errno) {
        // SAFETY: The mapping is live.
        unsafe { bindings::tpfs_mapping_set_error(self.raw(), errno.to_c()) };
    }
}
