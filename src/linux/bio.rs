// SPDX-License-Identifier: GPL-2.0

//! Disk I/O: many pieces, merged into as few bios as can be, with one completion for them all.

use crate::{
    background::Foreground,
    bindings,
    block::{sector_of, OpenDevice},
    error::check,
    rundown::Rundown,
    sync::{wait_while, wake_address},
    BLOCK_BYTES,
};
use core::{
    ptr::{self, NonNull},
    sync::atomic::{
        AtomicBool, AtomicU32, AtomicU64,
        Ordering::{AcqRel, Acquire, Relaxed},
    },
};
use kernel::{prelude::*, sync::Arc, types::Opaque};

/// The block layer would only split a longer bio again.
const MAX_BIO_BYTES: usize = 4 << 20;
const VECTORS: u16 = 128;

/// How many bios, and how many completions, a pool can hand out with no memory free.
const RESERVED: u32 = 16;

/// The size of what [`IoPool::allocate`] gives.
pub(crate) const COMPLETION_BYTES: usize = 1024;

/// A read runs on over at most so many blocks that it does not need, rather than be cut in two.
const MAX_PASSED_BLOCKS: u64 = 64;
const SCRATCH_BLOCKS: usize = 16;

/// What lies before each bio.
#[derive(Clone, Copy)]
struct FrontPad {
    /// The count of I/O on its device, which the bio has entered.
    in_flight: *const Rundown,
    /// Its device's count of what programs ask, and how many blocks the bio has there.
    foreground: *const Foreground,
    blocks: u32,
    /// What [`Builder::tag`] was when it was begun.
    tag: u64,
}

/// What the I/O is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Read,
    Write,
    /// These two should give way to what programs wait for.
    BackgroundRead,
    BackgroundWrite,
    /// Anyone may be waiting for these two, so no cgroup's limit may hold them back.
    Metadata,
    Flush,
}

impl Purpose {
    fn flags(self) -> bindings::blk_opf_t {
        use bindings::{req_op_REQ_OP_READ as READ, req_op_REQ_OP_WRITE as WRITE};
        use bindings::{REQ_META, REQ_PREFLUSH, REQ_SYNC};
        match self {
            Self::Read | Self::BackgroundRead => READ,
            Self::Write => WRITE | REQ_SYNC,
            Self::BackgroundWrite => WRITE,
            Self::Metadata => WRITE | REQ_SYNC | REQ_META,
            Self::Flush => WRITE | REQ_SYNC | REQ_META | REQ_PREFLUSH,
        }
    }

    fn is_background(self) -> bool {
        matches!(self, Self::BackgroundRead | Self::BackgroundWrite)
    }

    fn is_foreground(self) -> bool {
        !self.is_background() && !matches!(self, Self::Metadata | Self::Flush)
    }
}

/// The memory that I/O needs, with a reserve, so that writeback can free memory when there is none.
///
/// Each file system has its own, since one may lie on a loop device in another.
#[pin_data(PinnedDrop)]
pub struct IoPool {
    #[pin]
    bios: Opaque<bindings::bio_set>,
    /// Zeroed, until `bios` is initialised together with it.
    #[pin]
    completions: Opaque<bindings::mempool>,
    /// Counts the completions that are out. Their bios are put before them.
    in_use: Rundown,
    /// Its spare capacity takes those blocks. Nothing ever looks at it.
    scratch: KVVec<u8>,
}

// SAFETY: Both C pools have their own locks, and belong to no thread.
unsafe impl Send for IoPool {}
// SAFETY: As above.
unsafe impl Sync for IoPool {}

impl IoPool {
    /// Makes a pool, and fills its reserve.
    pub fn new() -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            bios: Opaque::zeroed(),
            completions: Opaque::zeroed(),
            in_use: Rundown::new(),
            scratch: KVVec::with_capacity(SCRATCH_BLOCKS * BLOCK_BYTES, GFP_KERNEL)?,
        })
        .pin_chain(|pool| {
            let (bios, completions) = (pool.bios.get(), pool.completions.get());
            let pad = size_of::<FrontPad>() as u32;
            // SAFETY: Both are zeroed and pinned, and `drop` copes with either staying zeroed.
            unsafe {
                check(bindings::shim_bioset_init(bios, RESERVED, pad))?;
                check(bindings::shim_mempool_init(
                    completions,
                    RESERVED,
                    COMPLETION_BYTES,
                ))
            }
        })
    }

    /// Reads whole blocks. Memory that a device cannot reach, such as the stack, gives `EINVAL`.
    pub fn read(&self, device: &Arc<OpenDevice>, block: u64, to: &mut [u8]) -> Result {
        // SAFETY: The buffer is borrowed exclusively until `run` has waited.
        self.run(Purpose::Read, |io| unsafe {
            io.add_buffer(device, block, to)
        })
    }

    /// Writes whole blocks of metadata, from memory such as [`IoPool::read`] takes.
    pub fn write(&self, device: &Arc<OpenDevice>, block: u64, from: &[u8]) -> Result {
        // SAFETY: The buffer is borrowed until `run` has waited, and a write does not change it.
        self.run(Purpose::Metadata, |io| unsafe {
            io.add_buffer(device, block, from)
        })
    }

    /// Makes the writes that have ended durable, and runs `meanwhile` while the disk works.
    pub fn flush(&self, device: &Arc<OpenDevice>, meanwhile: impl FnOnce()) -> Result {
        let add = |io: &mut Builder<'_>| {
            io.begin_bio(device, 0);
            Ok(())
        };
        self.run_while(Purpose::Flush, add, meanwhile)
    }

    /// Runs the I/O that `add` describes, and waits for it even if `add` fails.
    pub(crate) fn run(
        &self,
        purpose: Purpose,
        add: impl FnOnce(&mut Builder<'_>) -> Result,
    ) -> Result {
        self.run_while(purpose, add, || {})
    }

    /// Like [`IoPool::run`], and runs `meanwhile` before it waits.
    pub(crate) fn run_while(
        &self,
        purpose: Purpose,
        add: impl FnOnce(&mut Builder<'_>) -> Result,
        meanwhile: impl FnOnce(),
    ) -> Result {
        let completion = Completion::new(|this| wake_address(this.cast()));
        let added = plugged(|| {
            // SAFETY: The completion is new, and both it and the pool stay until the wait ends.
            let mut builder = unsafe { Builder::new(self, purpose, NonNull::from(&completion)) };
            add(&mut builder)
        });
        meanwhile();
        while let pending @ 1.. = completion.pending.load(Acquire) {
            wait_while(&completion.pending, pending);
        }
        added?;
        if completion.has_failed() {
            return Err(EIO);
        }
        Ok(())
    }

    /// Room for a completion that nobody waits for. The pool stays until it is given back.
    ///
    /// It may wait for another to end, so the caller must hold no [`Builder`].
    pub(crate) fn allocate(&self) -> NonNull<c_void> {
        self.in_use.enter();
        // SAFETY: The pool is initialised. An allocation that may sleep never gives null.
        unsafe { NonNull::new_unchecked(bindings::shim_mempool_alloc(self.completions.get())) }
    }

    /// # Safety
    ///
    /// `room` must have come from [`IoPool::allocate`] of `this`, and is given up.
    pub(crate) unsafe fn free(this: *const Self, room: *mut c_void) {
        // SAFETY: The room counts as a user, which keeps the pool until it leaves.
        unsafe {
            bindings::mempool_free(room, (*this).completions.get());
            Rundown::leave(&raw const (*this).in_use);
        }
    }
}

#[pinned_drop]
impl PinnedDrop for IoPool {
    fn drop(self: Pin<&mut Self>) {
        self.in_use.close();
        // SAFETY: Nothing is out, and each is initialised or zeroed.
        unsafe {
            bindings::bioset_exit(self.bios.get());
            bindings::mempool_exit(self.completions.get());
        }
    }
}

/// What happens when the last of some bios ends.
#[repr(C)]
pub(crate) struct Completion {
    /// The bios in flight, and one for the builder. It is first, so it has the same address.
    pending: AtomicU32,
    failed: AtomicBool,
    /// The tag of a bio that has failed, or 0.
    failed_tag: AtomicU64,
    /// Called once, perhaps in an interrupt, when nothing is pending.
    finish: unsafe fn(*const Completion),
}

impl Completion {
    pub(crate) fn new(finish: unsafe fn(*const Completion)) -> Self {
        Self {
            pending: AtomicU32::new(1),
            failed: AtomicBool::new(false),
            failed_tag: AtomicU64::new(0),
            finish,
        }
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.failed.load(Relaxed)
    }

    pub(crate) fn failed_tag(&self) -> Option<u64> {
        Some(self.failed_tag.load(Relaxed)).filter(|&tag| tag != 0)
    }

    /// # Safety
    ///
    /// The caller must count as pending in `this`, and gives that up.
    unsafe fn leave(this: *const Self) {
        // SAFETY: It is live while the caller counts. A waiter may free it as soon as the count is
        // 0, so `finish` is read first.
        unsafe {
            let finish = (*this).finish;
            if (*this).pending.fetch_sub(1, AcqRel) == 1 {
                finish(this);
            }
        }
    }
}

/// A bio that has not been submitted.
struct OpenBio {
    raw: *mut bindings::bio,
    device: Arc<OpenDevice>,
    next_block: u64,
    tag: u64,
}

/// Builds and submits the bios of one [`Completion`]. Dropping it submits the last.
///
/// # Invariants
///
/// `completion` counts this builder as pending.
pub(crate) struct Builder<'a> {
    pool: &'a IoPool,
    purpose: Purpose,
    completion: NonNull<Completion>,
    bio: Option<OpenBio>,
    /// Says what is being added, for [`Completion::failed_tag`].
    pub(crate) tag: u64,
    /// How many blocks of the file have been passed over since the last were added.
    pub(crate) passed: u64,
    /// Null, or the writeback that the bios are for, which outlives the builder.
    pub(crate) writeback: *mut bindings::writeback_control,
}

impl<'a> Builder<'a> {
    /// # Safety
    ///
    /// `completion` must be new. It and `pool` must stay live until nothing is pending, and its
    /// `finish` must then be safe to call.
    pub(crate) unsafe fn new(
        pool: &'a IoPool,
        purpose: Purpose,
        completion: NonNull<Completion>,
    ) -> Self {
        Self {
            pool,
            purpose,
            completion,
            bio: None,
            tag: 0,
            passed: 0,
            writeback: ptr::null_mut(),
        }
    }

    fn completion(&self) -> &Completion {
        // SAFETY: By the invariant, it is live.
        unsafe { self.completion.as_ref() }
    }

    /// Makes the I/O end in failure.
    pub(crate) fn fail(&self) {
        self.completion().failed.store(true, Relaxed);
    }

    /// Adds a buffer, if it is whole pages of the heap.
    ///
    /// # Safety
    ///
    /// It must stay allocated, and for a read otherwise unused, until the completion.
    pub(crate) unsafe fn add_buffer(
        &mut self,
        device: &Arc<OpenDevice>,
        block: u64,
        buffer: *const [u8],
    ) -> Result {
        let (memory, len) = (buffer.cast::<u8>(), buffer.len());
        // SAFETY: Both only look at the address.
        let (is_heap, is_scattered) = unsafe {
            (
                bindings::shim_is_heap_addr(memory.cast()),
                bindings::shim_is_vmalloc_addr(memory.cast()),
            )
        };
        if !is_heap || (memory as usize | len) % BLOCK_BYTES != 0 {
            return Err(EINVAL);
        }
        let step = if is_scattered {
            BLOCK_BYTES
        } else {
            len.max(1)
        };
        for done in (0..len).step_by(step) {
            let block = block + (done / BLOCK_BYTES) as u64;
            // SAFETY: As the caller promises. A vmalloc area is contiguous within each page.
            unsafe { self.add(device, block, memory.add(done), step) };
        }
        Ok(())
    }

    /// Has the open read run on to `block`, if just the blocks that were passed over lie between.
    pub(crate) fn bridge_to(&mut self, device: &Arc<OpenDevice>, block: u64) {
        let passed = core::mem::take(&mut self.passed);
        let reaches =
            |bio: &OpenBio| Arc::ptr_eq(&bio.device, device) && bio.next_block + passed == block;
        if self.purpose != Purpose::Read
            || !(1..=MAX_PASSED_BLOCKS).contains(&passed)
            || !self.bio.as_ref().is_some_and(reaches)
            // One that checks what it has read would find other requests' data there.
            || device.needs_stable_writes()
        {
            return;
        }
        for first in (block - passed..block).step_by(SCRATCH_BLOCKS) {
            let len = SCRATCH_BLOCKS.min((block - first) as usize) * BLOCK_BYTES;
            let scratch = ptr::slice_from_raw_parts(self.pool.scratch.as_ptr(), len);
            // SAFETY: The pool stays until the completion, and only devices touch its scratch.
            if unsafe { self.add_buffer(device, first, scratch) }.is_err() {
                return;
            }
        }
    }

    /// Adds whole pages that are contiguous in physical memory.
    ///
    /// # Safety
    ///
    /// They must stay allocated, and for a read otherwise unused, until the completion.
    pub(crate) unsafe fn add(
        &mut self,
        device: &Arc<OpenDevice>,
        block: u64,
        memory: *const u8,
        len: usize,
    ) {
        for done in (0..len).step_by(MAX_BIO_BYTES) {
            let block = block + (done / BLOCK_BYTES) as u64;
            let piece = MAX_BIO_BYTES.min(len - done);
            // SAFETY: It lies within the caller's pages.
            let page = unsafe { bindings::shim_page_of(memory.add(done).cast()) };
            let append = |bio: &mut OpenBio| {
                // SAFETY: The bio is ours until it is submitted.
                let fits = unsafe {
                    (*bio.raw).bi_iter.bi_size as usize + piece <= MAX_BIO_BYTES
                        && bindings::bio_add_page(bio.raw, page, piece as u32, 0) > 0
                };
                bio.next_block = block + (piece / BLOCK_BYTES) as u64;
                fits
            };
            let continued = self
                .bio
                .as_mut()
                .filter(|bio| Arc::ptr_eq(&bio.device, device) && bio.next_block == block);
            if !continued.is_some_and(append) {
                // An empty bio takes any one piece.
                append(self.begin_bio(device, block));
            }
        }
    }

    /// Submits `count` vectors of a caller's pages, for byte `offset` of `device` on.
    ///
    /// # Safety
    ///
    /// They must be whole sectors, stay allocated until the completion, and for a read be writable.
    #[inline]
    pub(crate) unsafe fn add_vectors(
        &mut self,
        device: &Arc<OpenDevice>,
        mut offset: u64,
        mut vectors: impl Iterator<Item = bindings::bio_vec>,
        mut count: usize,
        priority: u16,
    ) {
        self.submit();
        // This keeps a write from being throttled as writeback.
        let flags = self.purpose.flags() | bindings::REQ_IDLE;
        while count > 0 {
            let room = count.min(bindings::BIO_MAX_VECS as usize);
            count -= room;
            let pool = self.pool.bios.get();
            // SAFETY: The device is open. An allocation that may sleep does not fail, the bio is
            // ours until it is submitted, and it has room for so many vectors.
            unsafe {
                let raw = bindings::shim_bio_alloc(pool, device.raw(), room as u16, flags, false);
                (*raw).bi_iter.bi_sector = offset / 512;
                (*raw).bi_ioprio = priority;
                for vector in vectors.by_ref().take(room) {
                    bindings::__bio_add_page(raw, vector.bv_page, vector.bv_len, vector.bv_offset);
                    offset += u64::from(vector.bv_len);
                }
                self.submit_raw(raw, device, self.tag);
            }
        }
    }

    fn begin_bio(&mut self, device: &Arc<OpenDevice>, block: u64) -> &mut OpenBio {
        // First, because allocating from the pool while holding a bio can deadlock.
        self.submit();
        let (flags, is_background) = (self.purpose.flags(), self.purpose.is_background());
        let vectors = match self.purpose {
            Purpose::Flush => 0,
            _ => VECTORS,
        };
        let pool = self.pool.bios.get();
        // SAFETY: The device is open. An allocation that may sleep does not fail, and the bio is
        // ours until it is submitted.
        let raw = unsafe {
            let raw = bindings::shim_bio_alloc(pool, device.raw(), vectors, flags, is_background);
            if !self.writeback.is_null() {
                bindings::shim_wbc_init_bio(self.writeback, raw);
            }
            (*raw).bi_iter.bi_sector = sector_of(block);
            raw
        };
        self.bio.insert(OpenBio {
            raw,
            device: device.clone(),
            next_block: block,
            tag: self.tag,
        })
    }

    fn submit(&mut self) {
        let Some(bio) = self.bio.take() else { return };
        // SAFETY: `begin_bio` made it for that device.
        unsafe { self.submit_raw(bio.raw, &bio.device, bio.tag) };
    }

    /// # Safety
    ///
    /// `raw` must be a filled bio from the pool, for `device`. The caller gives it up.
    #[inline]
    unsafe fn submit_raw(&self, raw: *mut bindings::bio, device: &OpenDevice, tag: u64) {
        self.completion().pending.fetch_add(1, Relaxed);
        device.in_flight().enter();
        // SAFETY: The bio is ready, and its pool puts a front pad before it. It now counts in its
        // completion and in its device, as `end_bio` needs.
        unsafe {
            let mut blocks = 0;
            if self.purpose.is_foreground() {
                blocks = (*raw).bi_iter.bi_size.div_ceil(BLOCK_BYTES as u32);
                device.foreground().begin(blocks);
            }
            (*raw).bi_end_io = Some(end_bio);
            (*raw).bi_private = self.completion.as_ptr().cast();
            raw.cast::<FrontPad>().sub(1).write(FrontPad {
                in_flight: ptr::from_ref(device.in_flight()),
                foreground: ptr::from_ref(device.foreground()),
                blocks,
                tag,
            });
            bindings::submit_bio(raw);
        }
    }
}

impl Drop for Builder<'_> {
    fn drop(&mut self) {
        self.submit();
        // SAFETY: By the invariant.
        unsafe { Completion::leave(self.completion.as_ptr()) };
    }
}

/// # Safety
///
/// Only the block layer may call it, for a bio that a [`Builder`] submitted.
unsafe extern "C" fn end_bio(bio: *mut bindings::bio) {
    // SAFETY: The bio is ours until it is put, and counts in its completion and its device.
    unsafe {
        let completion = (*bio).bi_private.cast::<Completion>();
        let pad = bio.cast::<FrontPad>().sub(1).read();
        if (*bio).bi_status != 0 {
            (*completion).failed.store(true, Relaxed);
            (*completion).failed_tag.store(pad.tag, Relaxed);
        }
        bindings::bio_put(bio);
        (*pad.foreground).end(pad.blocks);
        Rundown::leave(pad.in_flight);
        Completion::leave(completion);
    }
}

/// Holds back the bios that `submit` submits, so that they can merge.
pub(crate) fn plugged<T>(submit: impl FnOnce() -> T) -> T {
    let plug = Opaque::<bindings::blk_plug>::zeroed();
    // SAFETY: The plug stays in place on this stack until it is finished below.
    unsafe { bindings::blk_start_plug(plug.get()) };
    let outcome = submit();
    // SAFETY: This task started it.
    unsafe { bindings::blk_finish_plug(plug.get()) };
    outcome
}
