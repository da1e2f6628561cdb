// SPDX-License-Identifier: GPL-2.0

//! A PM-only volume in DRAM, written as the module writes PM, that counts what it is asked to do.

use std::{
    alloc::{GlobalAlloc, Layout, System},
    arch::x86_64::{_mm_sfence, _mm_stream_si64},
    cell::Cell,
    fmt,
    time::Duration,
};
use tpfs_engine::{
    format::{Addr, Device, Ino, Time, BLOCK_SIZE, SECOND},
    seam::{Disks, Event, Fence, Host, Pm, Transfer},
    Error, Inode, InodeCache, Result,
};
use tpfs_host::{Std, Uncached, World};

pub type Native = Std<Dram>;

/// What one thread has done.
#[derive(Clone, Copy, Default)]
pub struct Costs {
    /// Waits for stores to be durable.
    pub fences: u64,
    /// Cache lines stored to PM.
    pub lines: u64,
    /// Bytes stored to PM.
    pub bytes: u64,
    /// Calls of the heap's allocator.
    pub allocations: u64,
    /// Bytes given back to it.
    pub freed: u64,
}

thread_local! {
    static COSTS: Cell<Costs> = const {
        Cell::new(Costs { fences: 0, lines: 0, bytes: 0, allocations: 0, freed: 0 })
    };
}

/// Returns this thread's costs since the last call.
pub fn take_costs() -> Costs {
    COSTS.take()
}

fn count(add: impl FnOnce(&mut Costs)) {
    let mut costs = COSTS.get();
    add(&mut costs);
    COSTS.set(costs);
}

struct CountingAllocator;

// SAFETY: Every call is passed on to the system's allocator unchanged.
unsafe impl GlobalAlloc for CountingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(|costs| costs.allocations += 1);
        // SAFETY: The caller's promise is the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        count(|costs| costs.freed += layout.size() as u64);
        // SAFETY: It came from `alloc` above.
        unsafe { System.dealloc(memory, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator;

/// Page-aligned memory that is never freed.
#[derive(Clone, Copy)]
pub struct Memory {
    base: *mut u8,
    len: usize,
}

// SAFETY: It is only copied to and from, and the engine's locks keep those copies apart.
unsafe impl Sync for Memory {}
// SAFETY: As above.
unsafe impl Send for Memory {}

impl Memory {
    /// At least `len` bytes, already touched.
    pub fn new(len: usize) -> Self {
        let pages = vec![1; len + BLOCK_SIZE as usize].leak().as_mut_ptr();
        Self {
            base: pages.wrapping_add(pages.align_offset(BLOCK_SIZE as usize)),
            len,
        }
    }

    fn at(&self, offset: u64, len: usize) -> *mut u8 {
        assert!(offset as usize + len <= self.len);
        self.base.wrapping_add(offset as usize)
    }
}

impl Pm for Memory {
    fn blocks(&self) -> u64 {
        self.len as u64 / BLOCK_SIZE
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result {
        // SAFETY: `at` checks the range, which no reference covers.
        unsafe {
            self.at(offset, buffer.len())
                .copy_to(buffer.as_mut_ptr(), buffer.len())
        };
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) {
        count(|costs| {
            costs.bytes += bytes.len() as u64;
            costs.lines += (offset + bytes.len() as u64).div_ceil(64) - offset / 64;
        });
        let to = self.at(offset, bytes.len());
        // SAFETY: `at` checks the range, which no reference covers. Words go to aligned places.
        unsafe {
            if (offset as usize | bytes.len()) % 8 != 0 {
                return to.copy_from(bytes.as_ptr(), bytes.len());
            }
            for word in 0..bytes.len() / 8 {
                let value = bytes.as_ptr().cast::<i64>().add(word).read_unaligned();
                _mm_stream_si64(to.cast::<i64>().add(word), value);
            }
        }
    }

    fn write_word(&self, offset: u64, word: u64) {
        self.write(offset, &word.to_le_bytes());
    }

    fn zero(&self, offset: u64, len: usize) {
        for done in (0..len).step_by(4096) {
            self.write(offset + done as u64, &[0; 4096][..4096.min(len - done)]);
        }
    }

    fn copy(&self, from: u64, to: u64, len: usize) -> Result {
        // SAFETY: `at` checks the range, which the engine keeps from changing meanwhile.
        self.write(to, unsafe {
            std::slice::from_raw_parts(self.at(from, len), len)
        });
        Ok(())
    }

    fn fence(&self, _: Fence) {
        count(|costs| costs.fences += 1);
        // SAFETY: Every x86-64 CPU has the instruction.
        unsafe { _mm_sfence() };
    }
}

/// No disks, no movers, and a clock that stands still, as a coarse one does between ticks.
pub struct Dram;

impl World for Dram {
    const CPUS: usize = 2;

    type Pm = Memory;
    type Disks = Self;
    type Host = Self;
    type Cache = Uncached;
}

impl Disks<Native> for Dram {
    fn read(&self, _: Addr, _: &mut [u8]) -> Result {
        Err(Error::Io)
    }

    fn write(&self, _: Addr, _: &[u8]) -> Result {
        Err(Error::Io)
    }

    fn write_from_pm(&self, _: &Memory, _: &[Transfer]) -> Result {
        Err(Error::Io)
    }

    fn flush(&self, _: Device) -> Result {
        Err(Error::Io)
    }
}

impl InodeCache<Native> for Dram {
    type InodeRef<'a> = &'a Inode<Native>;

    fn inode(&self, _: Ino, _: impl FnOnce() -> Result<Inode<Native>>) -> Result<&Inode<Native>> {
        Err(Error::Busy)
    }
}

impl Host for Dram {
    fn now(&self) -> Time {
        SECOND
    }

    fn random(&self) -> u64 {
        std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0)
    }

    fn memory_is_plentiful(&self) -> bool {
        false
    }

    fn in_parallel(&self, count: usize, work: &(impl Fn(usize) + Sync)) {
        (0..count).for_each(work);
    }

    fn wake_movers(&self) {}

    fn wait_for_movers(&self, _: Duration, _: impl FnOnce() -> bool) -> Result<bool> {
        Ok(false)
    }

    fn report(&self, message: fmt::Arguments<'_>) {
        eprintln!("{message}");
    }

    fn trace(&self, _: Event) {}
}
