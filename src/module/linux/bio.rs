// SPDX-License-Identifier: GPL-2.0

//! Disk I/O: many pieces, merged into as few bios as can be, with one completion for them all.

use super::{
    bindings,
    block::{BlockDevice, SECTORS_PER_BLOCK},
    errno::{Result, EIO},
    folio::Folio,
    memory::boxed,
    sync::{wait_while, wake},
};
use core::{
    marker::PhantomData,
    ops::Range,
    ptr,
    sync::atomic::{
        AtomicBool, AtomicU32,
        Ordering::{AcqRel, Acquire, Relaxed},
    },
};
use kernel::{alloc::KBox, types::Opaque};
use tpfs_engine::format::{BLOCK_BYTES, BLOCK_SIZE};

/// The block layer would only split a longer bio again.
const MAX_BIO_BYTES: usize = 4 << 20;
const VECTORS: u16 = 128;

/// The folios that end together. With the rest of a [`Completion`] they fill 1 KiB.
const MAX_FOLIOS: usize = 124;

/// What the I/O is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Read,
    Write,
    /// A write that should give way to those that programs wait for.
    Migration,
}

/// What happens when the last bio ends.
struct Completion {
    /// The bios in flight, and one for the builder.
    pending: AtomicU32,
    failed: AtomicBool,
    purpose: Purpose,
    /// If there are folios, the last to finish frees this. Otherwise the builder waits for it.
    folio_count: usize,
    folios: [*mut bindings::folio; MAX_FOLIOS],
}

/// Builds and submits the bios of one [`Completion`].
///
/// # Invariants
///
/// `completion` came from a box, and counts this builder as pending. `bio` is null, or has not been
/// submitted and continues at `next_block`.
struct Builder {
    completion: *mut Completion,
    bio: *mut bindings::bio,
    next_block: u64,
}

impl Builder {
    fn new(purpose: Purpose) -> Self {
        let completion = KBox::into_raw(boxed(Completion {
            pending: AtomicU32::new(1),
            failed: AtomicBool::new(false),
            purpose,
            folio_count: 0,
            folios: [ptr::null_mut(); MAX_FOLIOS],
        }));
        Self {
            completion,
            bio: ptr::null_mut(),
            next_block: 0,
        }
    }

    fn completion(&self) -> &Completion {
        // SAFETY: By the invariant, it is not freed while the builder counts as pending.
        unsafe { &*self.completion }
    }

    /// Adds whole blocks that are contiguous in physical memory.
    ///
    /// # Safety
    ///
    /// The memory must stay allocated, and for a read otherwise unused, until the completion.
    unsafe fn add(&mut self, device: &BlockDevice, block: u64, memory: *const u8, len: usize) {
        for done in (0..len).step_by(MAX_BIO_BYTES) {
            let (block, piece) = (
                block + (done / BLOCK_BYTES) as u64,
                MAX_BIO_BYTES.min(len - done),
            );
            let memory = memory.wrapping_add(done);
            // SAFETY: By the invariant the bio is ours to change; the caller vouches for the memory.
            let append = |bio: *mut bindings::bio| unsafe {
                let (page, offset) = (
                    bindings::tpfs_page_of(memory.cast()),
                    memory as usize % BLOCK_BYTES,
                );
                (*bio).bi_bdev == device.raw()
                    && (*bio).bi_iter.bi_size as usize + piece <= MAX_BIO_BYTES
                    && bindings::bio_add_page(bio, page, piece as u32, offset as u32) > 0
            };
            if self.bio.is_null() || block != self.next_block || !append(self.bio) {
                self.begin_bio(device, block);
                // An empty bio takes any one piece.
                append(self.bio);
            }
            self.next_block = block + (piece / BLOCK_BYTES) as u64;
        }
    }

    fn begin_bio(&mut self, device: &BlockDevice, block: u64) {
        // First, because allocating from the pool while holding a bio can deadlock.
        self.submit();
        let purpose = self.completion().purpose;
        let flags = match purpose {
            Purpose::Read => bindings::req_op_REQ_OP_READ,
            Purpose::Write => bindings::req_op_REQ_OP_WRITE | bindings::REQ_SYNC,
            Purpose::Migration => bindings::req_op_REQ_OP_WRITE,
        };
        // SAFETY: The device is open. An allocation that may sleep does not fail, and the bio is
        // ours until it is submitted.
        unsafe {
            self.bio = bindings::tpfs_bio_alloc(
                device.raw(),
                VECTORS,
                flags,
                purpose == Purpose::Migration,
            );
            (*self.bio).bi_iter.bi_sector = block * SECTORS_PER_BLOCK;
            (*self.bio).bi_end_io = Some(end_bio);
            (*self.bio).bi_private = self.completion.cast();
        }
    }

    fn submit(&mut self) {
        let bio = core::mem::replace(&mut self.bio, ptr::null_mut());
        if !bio.is_null() {
            self.completion().pending.fetch_add(1, Relaxed);
            // SAFETY: By the invariant the bio is ready, and it now counts as pending.
            unsafe { bindings::submit_bio(bio) };
        }
    }
}

/// # Safety
///
/// Only the block layer may call it, for a bio that a [`Builder`] submitted.
unsafe extern "C" fn end_bio(bio: *mut bindings::bio) {
    // SAFETY: The bio is ours until it is put, and its completion counts it as pending.
    unsafe {
        let completion = (*bio).bi_private.cast::<Completion>();
        if (*bio).bi_status != 0 {
            (*completion).failed.store(true, Relaxed);
        }
        bindings::bio_put(bio);
        finish_one(completion);
    }
}

/// # Safety
///
/// The caller must count as pending in `completion`, and gives that up.
unsafe fn finish_one(completion: *mut Completion) {
    // SAFETY: It is live while the caller counts. A waiter frees it once the count is 0, so what
    // is needed of it is read first. One with folios has no waiter, and its builder, which alone
    // changes `folio_count`, has finished by the time that the count is 0.
    unsafe {
        let (pending, waited_for) = (
            &raw const (*completion).pending,
            (*completion).folios[0].is_null(),
        );
        if (*pending).fetch_sub(1, AcqRel) > 1 {
            return;
        }
        if waited_for {
            return wake(pending);
        }
        let completion = KBox::from_raw(completion);
        let succeeded = !completion.failed.load(Relaxed);
        for &folio in &completion.folios[..completion.folio_count] {
            match completion.purpose {
                Purpose::Read => bindings::folio_end_read(folio, succeeded),
                _ => Folio::from_raw(folio).end_writeback(succeeded),
            }
        }
    }
}

/// I/O on borrowed memory. It has ended when [`BufferIo::run`] returns.
pub(crate) struct BufferIo<'a>(Builder, PhantomData<&'a mut [u8]>);

impl<'a> BufferIo<'a> {
    /// Runs the I/O that `add` describes, and waits for it.
    pub(crate) fn run(purpose: Purpose, add: impl FnOnce(&mut Self) -> Result) -> Result {
        let mut io = Self(Builder::new(purpose), PhantomData);
        let added = plugged(|| {
            let added = add(&mut io);
            io.0.submit();
            added
        });
        let pending = &io.0.completion().pending;
        let mut count = pending.fetch_sub(1, AcqRel) - 1;
        while count > 0 {
            wait_while(pending, count);
            count = pending.load(Acquire);
        }
        // SAFETY: It came from a box, has no folios, and every bio has ended.
        let completion = unsafe { KBox::from_raw(io.0.completion) };
        added.and((!completion.failed.load(Relaxed)).then_some(()).ok_or(EIO))
    }

    /// Reads whole blocks into heap memory.
    pub(crate) fn read(&mut self, device: &BlockDevice, block: u64, to: &'a mut [u8]) {
        // SAFETY: It is borrowed exclusively until `run` has waited.
        unsafe { self.add(device, block, to.as_mut_ptr(), to.len()) };
    }

    /// Writes whole blocks from heap memory.
    pub(crate) fn write(&mut self, device: &BlockDevice, block: u64, from: &'a [u8]) {
        debug_assert!(self.0.completion().purpose != Purpose::Read);
        // SAFETY: It is borrowed until `run` has waited, and a write does not change it.
        unsafe { self.add(device, block, from.as_ptr(), from.len()) };
    }

    /// # Safety
    ///
    /// The memory must be heap or PM, and stay as [`Builder::add`] requires for `'a`.
    pub(super) unsafe fn add(
        &mut self,
        device: &BlockDevice,
        block: u64,
        memory: *const u8,
        len: usize,
    ) {
        // SAFETY: It only compares the address.
        let scattered = unsafe { bindings::tpfs_is_vmalloc_addr(memory.cast()) };
        let step = if scattered { BLOCK_BYTES } else { len.max(1) };
        for done in (0..len).step_by(step) {
            // SAFETY: As the caller promises. A vmalloc area is contiguous within each page.
            unsafe {
                self.0.add(
                    device,
                    block + (done / BLOCK_BYTES) as u64,
                    memory.add(done),
                    step,
                )
            };
        }
    }
}

/// I/O on folios, which ends their read or their writeback. Dropping it submits the rest.
pub(crate) struct FolioIo {
    purpose: Purpose,
    builder: Option<Builder>,
}

/// The folio that a [`FolioIo`] took last.
pub(crate) struct FolioSlot<'a>(&'a mut Builder, &'a Folio);

impl FolioIo {
    pub(super) fn new(purpose: Purpose) -> Self {
        Self {
            purpose,
            builder: None,
        }
    }

    /// Takes on the job of ending a folio's read or writeback.
    ///
    /// # Safety
    ///
    /// For a read the folio must be locked, and for a write under writeback.
    pub(super) unsafe fn take<'a>(&'a mut self, folio: &'a Folio) -> FolioSlot<'a> {
        if self
            .builder
            .as_ref()
            .is_some_and(|it| it.completion().folio_count == MAX_FOLIOS)
        {
            self.finish();
        }
        let builder = self
            .builder
            .get_or_insert_with(|| Builder::new(self.purpose));
        // SAFETY: Only the builder writes these fields. The first folio is there before any bio is
        // submitted, and a bio reads no other until the builder has finished.
        unsafe {
            let count = (*builder.completion).folio_count;
            (*builder.completion).folios[count] = folio.raw();
            (*builder.completion).folio_count = count + 1;
        }
        FolioSlot(builder, folio)
    }

    fn finish(&mut self) {
        if let Some(mut builder) = self.builder.take() {
            builder.submit();
            // SAFETY: By its invariant the builder counts as pending, and it is used no more.
            unsafe { finish_one(builder.completion) };
        }
    }
}

impl Drop for FolioIo {
    fn drop(&mut self) {
        self.finish();
    }
}

impl FolioSlot<'_> {
    pub(crate) fn folio(&self) -> &Folio {
        self.1
    }

    /// The memory of the part of `blocks` that the folio holds.
    fn memory(&self, blocks: Range<u64>) -> (*mut u8, usize) {
        let held = self.1.blocks();
        let [start, end] =
            [blocks.start, blocks.end].map(|it| it.clamp(held.start, held.end) - held.start);
        let memory = self.1.address().wrapping_add((start * BLOCK_SIZE) as usize);
        (memory, (end.saturating_sub(start) * BLOCK_SIZE) as usize)
    }

    /// Reads or writes the folio's file `blocks` at `disk_block`.
    pub(crate) fn transfer(&mut self, blocks: Range<u64>, device: &BlockDevice, disk_block: u64) {
        let (memory, len) = self.memory(blocks);
        // SAFETY: The folio's lock or writeback flag keeps it until the completion ends that.
        unsafe { self.0.add(device, disk_block, memory, len) };
    }

    /// Zeros file `blocks` of a folio that is being read.
    pub(crate) fn zero(&mut self, blocks: Range<u64>) {
        let (memory, len) = self.memory(blocks);
        // SAFETY: It lies within the folio, which is locked.
        unsafe { memory.write_bytes(0, len) };
    }

    /// Makes the folio's I/O end in failure.
    pub(crate) fn fail(&mut self) {
        self.0.completion().failed.store(true, Relaxed);
    }
}

/// Holds back the bios that `submit` submits, so that they can merge.
pub(super) fn plugged<T>(submit: impl FnOnce() -> T) -> T {
    let plug = Opaque::<bindings::blk_plug>::zeroed();
    // SAFETY: The plug stays in place on this stack until it is finished below.
    unsafe { bindings::blk_start_plug(plug.get()) };
    let outcome = submit();
    // SAFETY: This task started it.
    unsafe { bindings::blk_finish_plug(plug.get()) };
    outcome
}
