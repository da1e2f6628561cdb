// SPDX-License-Identifier: GPL-2.0

//! Filling and writing back the folios of a [`super::PageCache`].

use super::{empty, folio, inode::Object, FileSystem, Inode, SuperBlock};
use crate::{
    bindings,
    bio::{plugged, Builder, Completion, IoPool, Purpose, COMPLETION_BYTES},
    block::OpenDevice,
    BLOCK_SIZE,
};
use core::{
    marker::PhantomData,
    ops::Range,
    ptr,
    sync::atomic::{
        fence,
        Ordering::{Acquire, Release, SeqCst},
    },
};
use kernel::{prelude::*, sync::Arc};

/// How a file system moves cached data to and from its disks.
///
/// Reclaim waits for writeback, so neither method should need memory.
pub trait PageCacheOperations: FileSystem {
    /// The memory for a superblock's I/O.
    fn io_pool(data: &Self::Data) -> &IoPool;

    /// Says where to get each block of one of `file`'s folios.
    fn read_folio(file: &Inode<Self>, folio: &mut FolioIo<'_, '_>);

    /// Says where to put those blocks of one of `file`'s folios that need writing.
    fn write_folio(file: &Inode<Self>, folio: &mut FolioIo<'_, '_>);

    /// Hears that I/O from the transfer with this `tag` on has failed. It must not sleep.
    fn transfer_failed(data: &Self::Data, tag: u64, is_write: bool);

    /// Whether `file`, whose writeback has failed, needs its folios kept. Reclaim asks, so it must
    /// take no lock.
    fn needs_folios(file: &Inode<Self>) -> bool;
}

/// A locked folio whose read or writeback is being described.
///
/// Where its methods take file blocks, they use those of them that the folio holds.
///
/// # Invariants
///
/// The builder's completion is to end the folio's read or writeback.
pub struct FolioIo<'a, 'pool> {
    builder: &'a mut Builder<'pool>,
    folio: *mut bindings::folio,
    garbage: &'a mut Option<*mut [u8]>,
}

impl FolioIo<'_, '_> {
    /// The file blocks that the folio holds.
    pub fn blocks(&self) -> Range<u64> {
        // SAFETY: The folio is locked.
        unsafe { folio::blocks_of(self.folio) }
    }

    fn memory(&self, blocks: Range<u64>) -> *mut [u8] {
        let bytes = blocks.start.saturating_mul(BLOCK_SIZE)..blocks.end.saturating_mul(BLOCK_SIZE);
        // SAFETY: The folio is locked.
        unsafe { folio::memory_of(self.folio, bytes) }
    }

    /// Reads or writes `blocks` at `disk_block`. A `tag` that is not 0 is told of a failure.
    pub fn transfer(
        &mut self,
        blocks: Range<u64>,
        device: &Arc<OpenDevice>,
        disk_block: u64,
        tag: u64,
    ) {
        self.builder.tag = tag;
        self.builder.bridge_to(device, disk_block);
        let (memory, writeback) = (self.memory(blocks), self.builder.writeback);
        // SAFETY: These are whole pages of one folio, which is locked in its mapping. By the
        // invariant, its lock or its writeback keeps it until the completion, and during a read the
        // lock keeps out every slice.
        unsafe {
            if !writeback.is_null() {
                bindings::shim_wbc_account(writeback, self.folio, memory.len());
                if device.needs_stable_writes() {
                    bindings::shim_mapping_set_stable_writes(bindings::shim_folio_mapping(
                        self.folio,
                    ));
                }
            }
            self.builder
                .add(device, disk_block, memory.cast(), memory.len())
        };
    }

    /// Says that `blocks` come from elsewhere. If the disk has their place between two reads, those
    /// may be made one.
    pub fn pass_over(&mut self, blocks: Range<u64>) {
        self.builder.passed += (self.memory(blocks).len() as u64) / BLOCK_SIZE;
    }

    /// Lends `blocks` to `copy`, which does their I/O at once. A transfer must not cover them too.
    pub fn with_bytes<T>(&mut self, blocks: Range<u64>, copy: impl FnOnce(&mut [u8]) -> T) -> T {
        // SAFETY: It lies within the folio, whose lock keeps out every other slice and writer. One
        // that is being read is not mapped, and one that is being written is write-protected.
        copy(unsafe { &mut *self.memory(blocks) })
    }

    /// Zeros what lies after the end of a file of `size` bytes: now, and again when a read has ended.
    pub fn zero_after(&mut self, size: u64) {
        // SAFETY: The folio is locked, and no slice of it is lent.
        unsafe {
            let memory = folio::memory_of(self.folio, size..u64::MAX);
            memory.cast::<u8>().write_bytes(0, memory.len());
            if self.builder.writeback.is_null() && !memory.is_empty() {
                let last_block = size..size.next_multiple_of(BLOCK_SIZE);
                *self.garbage = Some(folio::memory_of(self.folio, last_block));
            }
        }
    }

    /// Makes the folio's I/O end in failure.
    pub fn fail(&mut self) {
        self.builder.fail();
    }
}

/// As many as fill the room that the pool gives.
const MAX_FOLIOS: usize = 119;

/// The folios whose I/O ends together.
#[repr(C)]
struct Batch {
    completion: Completion,
    pool: *const IoPool,
    purpose: Purpose,
    /// What a disk brings after the end of the file, within the last folio.
    garbage: Option<*mut [u8]>,
    count: usize,
    folios: [*mut bindings::folio; MAX_FOLIOS],
}

const _: () = assert!(size_of::<Batch>() <= COMPLETION_BYTES);

/// Gathers folios into batches. Dropping it submits the last.
struct Batcher<'a, F> {
    pool: &'a IoPool,
    /// Null for a read.
    writeback: *mut bindings::writeback_control,
    open: Option<(*mut Batch, Builder<'a>)>,
    fs: PhantomData<F>,
}

impl<'a, F: PageCacheOperations> Batcher<'a, F> {
    /// # Safety
    ///
    /// `mapping` must be that of one of `F`'s page caches, and be live throughout `'a`, as must
    /// `writeback` unless it is null.
    unsafe fn new(
        mapping: *mut bindings::address_space,
        writeback: *mut bindings::writeback_control,
    ) -> Self {
        // SAFETY: An inode's superblock is mounted.
        let sb = unsafe { SuperBlock::<F>::from_raw((*(*mapping).host).i_sb) };
        Self {
            pool: F::io_pool(sb.data()),
            writeback,
            open: None,
            fs: PhantomData,
        }
    }

    /// Has the file system describe a folio's I/O, and takes on the job of ending that.
    ///
    /// # Safety
    ///
    /// The folio must be locked in one of `F`'s page caches, and for a write be under writeback.
    unsafe fn add(&mut self, folio: *mut bindings::folio) {
        // SAFETY: An open batch is live, and only this thread uses these fields.
        let is_full = |open: &mut (*mut Batch, _)| unsafe {
            (*open.0).count == MAX_FOLIOS || (*open.0).garbage.is_some()
        };
        self.open.take_if(is_full);
        let (pool, writeback) = (self.pool, self.writeback);
        let purpose = match writeback.is_null() {
            true => Purpose::Read,
            false => Purpose::Write,
        };
        let (batch, builder) = self.open.get_or_insert_with(|| {
            let batch = pool.allocate().cast::<Batch>();
            // SAFETY: The room is ours, is large enough, and keeps the pool. It stays until
            // `finish`, which suits a completion that starts a batch.
            unsafe {
                batch.write(Batch {
                    completion: Completion::new(Self::finish),
                    pool,
                    purpose,
                    garbage: None,
                    count: 0,
                    folios: [ptr::null_mut(); MAX_FOLIOS],
                });
                (batch.as_ptr(), Builder::new(pool, purpose, batch.cast()))
            }
        });
        builder.writeback = writeback;
        // SAFETY: Nobody else reads the batch's folios until its builder is dropped. The folio's
        // lock keeps it in its page cache, and until that is empty its file keeps its data.
        let (file, garbage) = unsafe {
            (**batch).folios[(**batch).count] = folio;
            (**batch).count += 1;
            let file = Inode::<F>::from_raw((*bindings::shim_folio_mapping(folio)).host);
            (file, &mut (**batch).garbage)
        };
        let mut io = FolioIo {
            builder,
            folio,
            garbage,
        };
        match purpose {
            Purpose::Read => {
                // Pairs with `PageCache::is_empty`.
                fence(SeqCst);
                F::read_folio(file, &mut io);
            }
            _ => F::write_folio(file, &mut io),
        }
    }

    /// # Safety
    ///
    /// `completion` must start a batch that [`Batcher::add`] made, and in which nothing is pending.
    unsafe fn finish(completion: *const Completion) {
        let batch = completion.cast::<Batch>();
        // SAFETY: The batch is now ours alone, and its folios are ours to end. Writeback keeps a
        // folio in its mapping, as the lock does for a read, and so the mapping's inode live and
        // its superblock mounted. A batch has at least one.
        unsafe {
            if let Some(tag) = (*completion).failed_tag() {
                let cache = (*bindings::shim_folio_mapping((*batch).folios[0])).host;
                let sb = SuperBlock::<F>::from_raw((*cache).i_sb);
                F::transfer_failed(sb.data(), tag, (*batch).purpose != Purpose::Read);
            }
            if let Some(garbage) = (*batch).garbage {
                garbage.cast::<u8>().write_bytes(0, garbage.len());
            }
            let succeeded = !(*completion).has_failed();
            for &folio in (*batch).folios.iter().take((*batch).count) {
                if (*batch).purpose == Purpose::Read {
                    bindings::folio_end_read(folio, succeeded);
                    continue;
                }
                if !succeeded {
                    let mapping = bindings::shim_folio_mapping(folio);
                    let cache = Object::<F>::from_raw((*mapping).host);
                    cache.write_failed.store(true, Release);
                    // The folio is clean, but from now on reclaim must ask before it drops one.
                    bindings::shim_mapping_set_release_always(mapping);
                }
                bindings::folio_end_writeback(folio);
            }
            IoPool::free((*batch).pool, batch.cast_mut().cast());
        }
    }
}

pub(super) struct Table<F>(PhantomData<F>);

/// Each function gets the mapping of one of `F`'s page caches, or locked folios in one, for the
/// length of the call. Only the kernel may call them.
#[allow(clippy::missing_safety_doc)]
impl<F: PageCacheOperations> Table<F> {
    pub(super) const MAPPING: &'static bindings::address_space_operations =
        &bindings::address_space_operations {
            read_folio: Some(Self::read_folio),
            readahead: Some(Self::readahead),
            writepages: Some(Self::writepages),
            release_folio: Some(Self::release_folio),
            dirty_folio: Some(bindings::filemap_dirty_folio),
            #[cfg(CONFIG_MIGRATION)]
            migrate_folio: Some(bindings::filemap_migrate_folio),
            // SAFETY: It is a table of operations.
            ..unsafe { empty() }
        };

    unsafe extern "C" fn read_folio(_: *mut bindings::file, folio: *mut bindings::folio) -> c_int {
        // SAFETY: The folio is locked, and is ours to unlock. The reader holds the mapping.
        unsafe {
            Batcher::<F>::new(bindings::shim_folio_mapping(folio), ptr::null_mut()).add(folio)
        };
        0
    }

    unsafe extern "C" fn release_folio(folio: *mut bindings::folio, _: bindings::gfp_t) -> bool {
        // SAFETY: The folio's lock keeps it in its page cache, and until that is empty its file
        // keeps its data.
        let file = unsafe { Inode::<F>::from_raw((*bindings::shim_folio_mapping(folio)).host) };
        !(file.0.write_failed.load(Acquire) && F::needs_folios(file))
    }

    unsafe extern "C" fn readahead(control: *mut bindings::readahead_control) {
        // SAFETY: The reader holds the mapping. Each folio comes locked, and is ours to unlock.
        unsafe {
            let mut batcher = Batcher::<F>::new((*control).mapping, ptr::null_mut());
            while let Some(folio) = ptr::NonNull::new(bindings::shim_readahead_folio(control)) {
                batcher.add(folio.as_ptr());
            }
        }
    }

    unsafe extern "C" fn writepages(
        mapping: *mut bindings::address_space,
        control: *mut bindings::writeback_control,
    ) -> c_int {
        let (mut folio, mut error) = (ptr::null_mut(), 0);
        // SAFETY: The caller holds the mapping. The iterator gets back the folio that it last
        // returned, until it ends, and returns each locked and ready for writeback.
        plugged(|| unsafe {
            let mut batcher = Batcher::<F>::new(mapping, control);
            loop {
                folio = bindings::writeback_iter(mapping, control, folio, &mut error);
                if folio.is_null() {
                    return 0;
                }
                bindings::shim_folio_start_writeback(folio);
                batcher.add(folio);
                bindings::folio_unlock(folio);
            }
        })
    }
}
