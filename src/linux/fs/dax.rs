// SPDX-License-Identifier: GPL-2.0

//! The faults of mappings that lead straight to PM. All such mappings are shared.

use super::{empty, mapping::verdict_of, twin, DaxTwin, File, FileSystem, Inode, Outcome};
use crate::{bindings, pmem::Pmem, BLOCK_BYTES, BLOCK_SIZE};
use core::{cell::Cell, marker::PhantomData, ptr};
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
/// offset no other block, until [`DaxTwin::try_unmap`] has succeeded there or the inode is evicted.
/// For a huge fault this holds for all [`HUGE_BLOCKS`] blocks from the one given, and no call of
/// `try_unmap` may cover only some of them.
pub unsafe trait DaxLayout: FileSystem {
    /// A superblock's PM. It must be the same each time.
    fn pmem(data: &Self::Data) -> &Pmem;

    /// The PM block that holds a file's `block`, or nothing for a hole. Only [`PageFault::map`]
    /// asks, so the locks of its caller are held.
    fn locate(inode: &Inode<Self>, block: u64) -> Option<u64>;
}

/// What the VFS asks about direct mappings.
pub trait DaxOperations: DaxLayout {
    /// Maps what was touched. If it does not, a huge fault is tried again for one page, and any
    /// other ends in `SIGBUS`.
    fn fault(fault: &PageFault<'_, Self>) -> Outcome<Self>;
}

/// A page fault in progress.
///
/// # Invariants
///
/// `raw` is a fault of `order` on a mapping of `twin`, which is that of `file`. `verdict` is what
/// the one attempt to resolve it gave, and until there is one the area is locked.
pub struct PageFault<'a, F: FileSystem> {
    raw: *mut bindings::vm_fault,
    file: &'a File<F>,
    twin: &'a DaxTwin<F>,
    is_sync: bool,
    order: c_uint,
    verdict: Cell<Option<bindings::vm_fault_t>>,
    /// Null, or a reference to the area's file.
    held: Cell<*mut bindings::file>,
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

    /// Whether it is a store.
    pub fn is_write(&self) -> bool {
        get!(self, flags) & bindings::fault_flag_FAULT_FLAG_WRITE != 0
    }

    /// Whether the mapping has asked for `MAP_SYNC`.
    pub fn is_sync(&self) -> bool {
        self.is_sync
    }

    /// Whether [`PageFault::retry_after`] can be used.
    pub fn may_retry(&self) -> bool {
        // SAFETY: The fault is in progress.
        self.verdict.get().is_none() && unsafe { bindings::shim_fault_may_unlock(self.raw) }
    }

    /// Unlocks the process's mappings for a long `wait`, after which the fault is taken again.
    pub fn retry_after(&self, wait: impl FnOnce()) {
        if !self.may_retry() {
            return;
        }
        self.verdict
            .set(Some(bindings::vm_fault_reason_VM_FAULT_RETRY));
        // SAFETY: The area is locked, and the verdict now says that it is not. The reference keeps
        // `file` and `twin` until the handler has returned.
        let file = unsafe { bindings::shim_fault_unlock(self.raw) };
        self.held.set(file);
        wait();
    }

    fn suits_huge_page(&self) -> bool {
        // SAFETY: The fault keeps the area live.
        let fits = unsafe {
            bindings::shim_vma_fits_pmd(self.area(), get!(self, __bindgen_anon_1.address))
        };
        self.order == HUGE_ORDER && fits
    }

    /// Maps what [`DaxLayout::locate`] finds, whose metadata must be durable already.
    pub fn map(&self) {
        if self.verdict.get().is_some() {
            return;
        }
        let (pfn, error) = (ptr::null_mut(), ptr::null_mut());
        // SAFETY: The fault is in progress, on a DAX inode, and holds the invalidate lock. No
        // answer of `iomap_begin` is dirty, so no page number is handed back for a later sync.
        let verdict = self.twin.beside_faults(|| unsafe {
            bindings::dax_iomap_fault(self.raw, self.order, pfn, error, Table::<F>::IOMAP)
        });
        self.verdict.set(Some(verdict));
    }

    /// Maps a private copy of the block, which `fill` makes. It serves neither a huge fault nor a
    /// store.
    pub fn map_copy(&self, fill: impl FnOnce(&mut [u8]) -> Outcome<F>) -> Outcome<F> {
        // SAFETY: It only allocates.
        let folio = unsafe { bindings::shim_folio_alloc() };
        // SAFETY: A new folio comes with a reference.
        let folio = unsafe { super::FolioRef::adopt(folio) }.ok_or(ENOMEM)?;
        // SAFETY: It is one page, which nobody else has.
        fill(unsafe { core::slice::from_raw_parts_mut(folio.address(), BLOCK_BYTES) })?;
        if self.verdict.get().is_some() || self.is_huge() || self.is_write() {
            return Err(EINVAL.into());
        }
        let page = folio.raw().cast::<bindings::page>();
        // SAFETY: The fault is in progress. The mapping takes a reference of its own.
        let verdict = unsafe { bindings::vmf_insert_page_mkwrite(self.raw, page, false) };
        self.verdict.set(Some(verdict));
        Ok(())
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
        // SAFETY: It is a twin, which leads to the inode that the mapping's file holds.
        let inode = unsafe { Inode::<F>::from_raw((*inode).i_private.cast()) };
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

/// Each function gets a mapping of one of `F`'s twins for the length of the call.
/// Only the kernel may call them.
#[allow(clippy::missing_safety_doc)]
impl<F: DaxOperations> Table<F> {
    const AREA: &'static bindings::vm_operations_struct = &bindings::vm_operations_struct {
        fault: Some(Self::small_fault),
        huge_fault: Some(Self::fault),
        page_mkwrite: Some(Self::small_fault),
        pfn_mkwrite: Some(Self::small_fault),
        // SAFETY: It is a table of operations.
        ..unsafe { empty() }
    };

    /// Has the area that `mmap_prepare` was given for `file` lead to its twin.
    pub(super) unsafe fn make_direct(area: *mut bindings::vm_area_desc, file: &File<F>) -> Result {
        let twin_file = twin::open(file)?;
        // SAFETY: That callback may set all these, and the area takes the reference.
        unsafe {
            (*area).vm_file = twin_file;
            Self::lead_to_pm(area);
        }
        Ok(())
    }

    /// Gives its operations to an area that is being made of a twin's file.
    pub(super) unsafe fn lead_to_pm(area: *mut bindings::vm_area_desc) {
        // SAFETY: `mmap_prepare` may set both.
        unsafe {
            (*area).vm_ops = Self::AREA;
            bindings::shim_vma_desc_want_huge(area);
        }
    }

    unsafe extern "C" fn small_fault(raw: *mut bindings::vm_fault) -> bindings::vm_fault_t {
        // SAFETY: It is a fault on one page.
        unsafe { Self::fault(raw, 0) }
    }

    unsafe extern "C" fn fault(
        raw: *mut bindings::vm_fault,
        order: c_uint,
    ) -> bindings::vm_fault_t {
        // SAFETY: The fault keeps the area live, and the area its file, which `twin::open` made.
        let ((file, twin), is_sync) = unsafe {
            let area = (*raw).__bindgen_anon_1.vma;
            (
                twin::parts_of((*area).vm_file),
                bindings::shim_vma_is_sync(area),
            )
        };
        let fault = PageFault {
            raw,
            file,
            twin,
            is_sync,
            order,
            verdict: Cell::new(None),
            held: Cell::new(ptr::null_mut()),
        };
        if fault.is_huge() && !fault.suits_huge_page() {
            return bindings::vm_fault_reason_VM_FAULT_FALLBACK;
        }
        let outcome = F::fault(&fault).map_err(Into::into);
        if !fault.held.get().is_null() {
            // SAFETY: The reference is ours, and the file is not used again.
            unsafe { bindings::fput(fault.held.get()) };
        }
        match fault.verdict.get() {
            Some(verdict) => verdict,
            None if fault.is_huge() => bindings::vm_fault_reason_VM_FAULT_FALLBACK,
            None => verdict_of(outcome.err().unwrap_or(EIO)),
        }
    }
}
