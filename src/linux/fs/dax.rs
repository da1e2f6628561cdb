// SPDX-License-Identifier: GPL-2.0

//! Memory mappings that lead straight to PM. Ranges count file blocks.

use super::{empty, page_cache::byte_bounds, pins, File, FileSystem, Inode, Outcome};
use crate::{
    bindings,
    error::{check, to_status},
    pmem::Pmem,
    BLOCK_BYTES, BLOCK_SIZE,
};
use core::{cell::Cell, marker::PhantomData, ops::Range, ptr};
use kernel::prelude::*;

/// The blocks of a huge page.
pub const HUGE_BLOCKS: u64 = 512;

const HUGE_ORDER: c_uint = HUGE_BLOCKS.ilog2();

/// Where in PM a file system's mapped blocks lie.
///
/// # Safety
///
/// The kernel keeps each mapped block's file and offset in its `struct page`. So once
/// [`PageFault::map`] has been given a block, no other file or offset may be given it, and that
/// offset no other block, until [`Inode::try_unmap`] has succeeded there or the inode is evicted.
/// For a huge fault this holds for all [`HUGE_BLOCKS`] blocks from the one given, and no call of
/// `try_unmap` may cover only some of them.
pub unsafe trait DaxLayout: FileSystem {
    /// A superblock's PM. It must be the same each time.
    fn pmem(data: &Self::Data) -> &Pmem;

    /// The PM block that holds a file's `block`, or nothing for a hole. Only [`PageFault::map`]
    /// asks, so the locks of its caller are held.
    fn locate(inode: &Inode<Self>, block: u64) -> Option<u64>;
}

/// What the VFS asks about mappings of a regular file.
pub trait DaxOperations: DaxLayout {
    /// Lets a file be mapped.
    fn mmap(file: &File<Self>) -> Outcome<Self>;

    /// Maps what was touched. If it does not, a huge fault is tried again for one page, and any
    /// other ends in `SIGBUS`.
    fn fault(fault: &PageFault<'_, Self>) -> Outcome<Self>;
}

/// A page fault in progress.
///
/// # Invariants
///
/// `raw` is a fault of `order` on a mapping of `file`, which is a DAX file. `verdict` is what the
/// one attempt to map it gave.
pub struct PageFault<'a, F: FileSystem> {
    raw: *mut bindings::vm_fault,
    file: &'a File<F>,
    order: c_uint,
    verdict: Cell<Option<bindings::vm_fault_t>>,
}

impl<F: DaxLayout> PageFault<'_, F> {
    fn raw(&self) -> *mut bindings::vm_fault {
        self.raw
    }

    fn area(&self) -> *mut bindings::vm_area_struct {
        get!(self, __bindgen_anon_1.vma)
    }

    /// The file that is mapped.
    pub fn file(&self) -> &File<F> {
        self.file
    }

    /// The file block that was touched.
    pub fn block(&self) -> u64 {
        get!(self, __bindgen_anon_1.pgoff) as u64
    }

    /// Whether it is for all the aligned [`HUGE_BLOCKS`] round that block.
    pub fn is_huge(&self) -> bool {
        self.order != 0
    }

    fn is_write(&self) -> bool {
        get!(self, flags) & bindings::fault_flag_FAULT_FLAG_WRITE != 0
    }

    /// Whether it is a store that the file is to see.
    pub fn is_shared_write(&self) -> bool {
        // SAFETY: The fault keeps the area live.
        self.is_write() && unsafe { bindings::shim_vma_is_shared(self.area()) }
    }

    fn suits_huge_page(&self) -> bool {
        // SAFETY: The fault keeps the area live.
        let fits = unsafe {
            bindings::shim_vma_fits_pmd(self.area(), get!(self, __bindgen_anon_1.address))
        };
        self.order == HUGE_ORDER && fits && self.is_write() == self.is_shared_write()
    }

    /// Maps what [`DaxLayout::locate`] finds, whose metadata must be durable already.
    pub fn map(&self) {
        if self.verdict.get().is_some() {
            return;
        }
        let (pfn, error) = (ptr::null_mut(), ptr::null_mut());
        // SAFETY: The fault is in progress, on a DAX inode, and holds the invalidate lock. No
        // answer of `iomap_begin` is dirty, so no page number is handed back for a later sync.
        let verdict = self.file.inode().beside_faults(|| unsafe {
            bindings::dax_iomap_fault(self.raw, self.order, pfn, error, Table::<F>::IOMAP)
        });
        self.verdict.set(Some(verdict));
    }

    /// Maps a private copy of the block, which `fill` makes. It serves neither a huge fault nor a
    /// shared write.
    pub fn map_copy(&self, fill: impl FnOnce(&mut [u8]) -> Outcome<F>) -> Outcome<F> {
        // SAFETY: It only allocates.
        let folio = unsafe { bindings::shim_folio_alloc() };
        // SAFETY: A new folio comes with a reference.
        let folio = unsafe { super::FolioRef::adopt(folio) }.ok_or(ENOMEM)?;
        // SAFETY: It is one page, which nobody else has.
        fill(unsafe { core::slice::from_raw_parts_mut(folio.address(), BLOCK_BYTES) })?;
        if self.verdict.get().is_some() || self.is_huge() || self.is_shared_write() {
            return Err(EINVAL.into());
        }
        let page = folio.raw().cast::<bindings::page>();
        let verdict = if get!(self, cow_page).is_null() {
            // SAFETY: The fault is in progress. The mapping takes a reference of its own.
            unsafe { bindings::vmf_insert_page_mkwrite(self.raw, page, false) }
        } else {
            // The caller copies it to the process's own page, and puts the reference.
            set!(self, page = page);
            core::mem::forget(folio);
            0
        };
        self.verdict.set(Some(verdict));
        Ok(())
    }
}

impl<F: DaxLayout> Inode<F> {
    fn is_dax(&self) -> bool {
        get!(self, i_flags) & bindings::S_DAX != 0
    }

    fn beside_faults<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: The mapping is live, and this thread unlocks what it locks.
        unsafe { bindings::down_read(&raw mut (*self.raw_mapping()).invalidate_lock) };
        let outcome = work();
        // SAFETY: As above.
        unsafe { bindings::up_read(&raw mut (*self.raw_mapping()).invalidate_lock) };
        outcome
    }

    fn without_faults<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: The mapping is live, and this thread unlocks what it locks.
        unsafe { bindings::down_write(&raw mut (*self.raw_mapping()).invalidate_lock) };
        let outcome = work();
        // SAFETY: As above.
        unsafe { bindings::up_write(&raw mut (*self.raw_mapping()).invalidate_lock) };
        outcome
    }

    /// Whether any process maps the file, or the kernel remembers PM that one did.
    #[inline]
    pub fn is_mapped(&self) -> bool {
        // SAFETY: The mapping is live.
        unsafe { bindings::shim_mapping_in_use(self.raw_mapping()) }
    }

    /// Makes stores through mappings durable, if `control` is for a sync.
    ///
    /// # Safety
    ///
    /// `control` must be live, and this must be a DAX file.
    unsafe fn flush_for(&self, control: *mut bindings::writeback_control) -> Result {
        let pm = F::pmem(self.sb().data());
        let dax = pm.dax_location(0).0;
        // SAFETY: All are live, and the mapping's entries are of this device.
        let status =
            unsafe { bindings::dax_writeback_mapping_range(self.raw_mapping(), dax, control) };
        pm.fence();
        check(status)
    }

    /// Makes stores through mappings of `blocks` durable.
    pub fn flush_stores(&self, blocks: &Range<u64>) -> Result {
        let Some((range_start, range_end)) = byte_bounds(blocks).filter(|_| self.is_dax()) else {
            return Ok(());
        };
        let mut control = bindings::writeback_control {
            range_start,
            range_end,
            sync_mode: bindings::writeback_sync_modes_WB_SYNC_ALL,
            ..Default::default()
        };
        // SAFETY: It is on this stack for the whole call, and the file is a DAX one.
        unsafe { self.flush_for(&mut control) }
    }

    /// Flushes, unmaps and forgets the PM of `blocks`. Says false if a page is pinned.
    pub fn try_unmap(&self, blocks: &Range<u64>) -> Result<bool> {
        let Some((first, last)) = byte_bounds(blocks) else {
            return Ok(true);
        };
        self.without_faults(|| {
            self.flush_stores(blocks)?;
            // SAFETY: The inode is live, and faults are shut out.
            Ok(unsafe { bindings::dax_break_layout(self.raw(), first, last, None) } == 0)
        })
    }

    /// Empties the page tables from `block` on, with or without what processes have changed in
    /// private mappings.
    pub fn unmap_from(&self, block: u64, private_too: bool) {
        if let Some((first, _)) = byte_bounds(&(block..u64::MAX)) {
            // SAFETY: The mapping is live.
            unsafe {
                bindings::unmap_mapping_range(self.raw_mapping(), first, 0, private_too.into())
            };
        }
    }
}

pub(super) struct Table<F>(PhantomData<F>);

impl<F: DaxLayout> Table<F> {
    const IOMAP: &'static bindings::iomap_ops = &bindings::iomap_ops {
        iomap_begin: Some(Self::iomap_begin),
        // SAFETY: It is a table of operations.
        ..unsafe { empty() }
    };

    /// # Safety
    ///
    /// Only `dax_iomap_fault` may call it, for a fault on one of `F`'s files.
    unsafe extern "C" fn iomap_begin(
        inode: *mut bindings::inode,
        offset: i64,
        len: i64,
        _flags: c_uint,
        answer: *mut bindings::iomap,
        _source: *mut bindings::iomap,
    ) -> c_int {
        // SAFETY: The mapping's file holds the inode.
        let inode = unsafe { Inode::<F>::from_raw(inode) };
        let pm = F::pmem(inode.sb().data());
        let mut iomap = bindings::iomap {
            addr: u64::MAX,
            offset,
            length: len as u64,
            type_: bindings::IOMAP_HOLE as u16,
            ..Default::default()
        };
        if let Some(block) = F::locate(inode, offset as u64 / BLOCK_SIZE) {
            if block.saturating_add(iomap.length.div_ceil(BLOCK_SIZE)) > pm.blocks() {
                return EIO.to_errno();
            }
            (iomap.dax_dev, iomap.addr) = pm.dax_location(block);
            iomap.type_ = bindings::IOMAP_MAPPED as u16;
        }
        // SAFETY: It is lent for filling.
        unsafe { answer.write(iomap) };
        0
    }
}

/// Each function gets one of `F`'s DAX files, or a mapping of one, for the length of the call.
/// Only the kernel may call them.
#[allow(clippy::missing_safety_doc)]
impl<F: DaxOperations> Table<F> {
    pub(super) const MAPPING: &'static bindings::address_space_operations =
        &bindings::address_space_operations {
            writepages: Some(Self::writepages),
            dirty_folio: Some(bindings::noop_dirty_folio),
            // SAFETY: It is a table of operations.
            ..unsafe { empty() }
        };

    const AREA: &'static bindings::vm_operations_struct = &bindings::vm_operations_struct {
        fault: Some(Self::small_fault),
        huge_fault: Some(Self::fault),
        page_mkwrite: Some(Self::small_fault),
        pfn_mkwrite: Some(Self::small_fault),
        // SAFETY: It is a table of operations.
        ..unsafe { empty() }
    };

    unsafe extern "C" fn writepages(
        mapping: *mut bindings::address_space,
        control: *mut bindings::writeback_control,
    ) -> c_int {
        // SAFETY: The file has had its data since it got this table, and eviction waits for
        // writeback.
        to_status(unsafe { Inode::<F>::from_raw((*mapping).host).flush_for(control) })
    }

    pub(super) unsafe extern "C" fn mmap_prepare(area: *mut bindings::vm_area_desc) -> c_int {
        // SAFETY: The caller holds the file, and this callback may set the operations and flags.
        unsafe {
            to_status(F::mmap(File::from_raw((*area).file)).map(|()| {
                File::<F>::from_raw((*area).file).note_mapped();
                (*area).vm_ops = Self::AREA;
                bindings::shim_vma_desc_want_huge(area);
            }))
        }
    }

    pub(super) unsafe extern "C" fn release(
        _: *mut bindings::inode,
        file: *mut bindings::file,
    ) -> c_int {
        // SAFETY: It is one of `F`'s DAX files, and is being released.
        unsafe {
            if File::<F>::from_raw(file).was_mapped() {
                pins::keep_while_pinned(file);
            }
        }
        0
    }

    unsafe extern "C" fn small_fault(raw: *mut bindings::vm_fault) -> bindings::vm_fault_t {
        // SAFETY: It is a fault on one page.
        unsafe { Self::fault(raw, 0) }
    }

    unsafe extern "C" fn fault(
        raw: *mut bindings::vm_fault,
        order: c_uint,
    ) -> bindings::vm_fault_t {
        let fault = PageFault {
            raw,
            // SAFETY: The fault keeps the area live, and the area its file.
            file: unsafe { File::<F>::from_raw((*(*raw).__bindgen_anon_1.vma).vm_file) },
            order,
            verdict: Cell::new(None),
        };
        if fault.is_huge() && !fault.suits_huge_page() {
            return bindings::vm_fault_reason_VM_FAULT_FALLBACK;
        }
        let outcome = F::fault(&fault).map_err(Into::into);
        match fault.verdict.get() {
            Some(verdict) => verdict,
            None if fault.is_huge() => bindings::vm_fault_reason_VM_FAULT_FALLBACK,
            None if outcome == Err(ENOMEM) => bindings::vm_fault_reason_VM_FAULT_OOM,
            None => bindings::vm_fault_reason_VM_FAULT_SIGBUS,
        }
    }
}
