// SPDX-License-Identifier: GPL-2.0

//! Atomics. The engine takes them from here, so that a model checker can bring its own.

pub use core::{
    hint::spin_loop,
    sync::atomic::{
        fence, AtomicBool, AtomicI64, AtomicU16, AtomicU32, AtomicU64, AtomicU8, AtomicUsize,
        Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst},
    },
};

/// How often a waiter spins before it sleeps: about as long as writing a block to PM takes.
pub(crate) const SPINS: u32 = 256;

/// A value with a cache line to itself.
#[derive(Default)]
#[repr(align(64))]
pub(crate) struct Padded<T>(pub(crate) T);

impl<T> core::ops::Deref for Padded<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0
    }
}
