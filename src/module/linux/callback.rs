// SPDX-License-Identifier: GPL-2.0

//! Turns safe functions into the entries of the kernel's operation tables.
//!
//! `lookup: callback(lookup)` makes a C function with the signature of the table's field. It
//! converts each argument, calls `lookup`, and converts the result. A function whose arguments do
//! not fit the field fails to compile.

use super::{bindings, errno::Result};
use core::ops::Deref;
use kernel::ffi::{c_char, c_int, CStr};
use kernel::str::CStrExt as _;

/// A callback's argument, of which `C` is the C form.
pub(crate) trait Argument<C> {
    /// # Safety
    ///
    /// `raw` must be what the kernel passed to a callback of ours that is still running.
    unsafe fn from_c(raw: C) -> Self;
}

/// A callback's result, of which `C` is the C form.
pub(crate) trait Outcome<C> {
    fn into_c(self) -> C;
}

macro_rules! by_value {
    ($($type:ty),*) => {$(
        impl Argument<$type> for $type {
            #[inline]
            unsafe fn from_c(raw: $type) -> Self {
                raw
            }
        }

        impl Outcome<$type> for $type {
            #[inline]
            fn into_c(self) -> $type {
                self
            }
        }
    )*};
}

by_value!((), bool, u16, u32, u64, usize, i32, i64);

macro_rules! by_exclusive_reference {
    ($($type:ident),*) => {$(
        impl Argument<*mut bindings::$type> for &mut bindings::$type {
            #[inline]
            unsafe fn from_c(raw: *mut bindings::$type) -> Self {
                // SAFETY: This is plain data on the caller's stack, lent for the call.
                unsafe { &mut *raw }
            }
        }
    )*};
}

by_exclusive_reference!(kstat, kstatfs);

impl Argument<*const c_char> for &CStr {
    #[inline]
    unsafe fn from_c(raw: *const c_char) -> Self {
        // SAFETY: Strings that the VFS passes are terminated, and outlive the call.
        unsafe { CStr::from_char_ptr(raw) }
    }
}

impl Outcome<c_int> for Result {
    #[inline]
    fn into_c(self) -> c_int {
        self.map_or_else(|errno| errno.to_c(), |()| 0)
    }
}

impl Outcome<isize> for Result<usize> {
    #[inline]
    fn into_c(self) -> isize {
        self.map_or_else(|errno| errno.to_c() as isize, |count| count as isize)
    }
}

impl Outcome<i64> for Result<u64> {
    #[inline]
    fn into_c(self) -> i64 {
        self.map_or_else(|errno| errno.to_c().into(), |offset| offset as i64)
    }
}

impl<T, C> Outcome<*mut C> for Result<Option<T>>
where
    T: Outcome<*mut C>,
{
    #[inline]
    fn into_c(self) -> *mut C {
        match self {
            Ok(found) => found.map_or(core::ptr::null_mut(), T::into_c),
            Err(errno) => errno.to_c() as isize as *mut C,
        }
    }
}

/// A function that can be the C function `Pointer`. `Signature` only keeps the impls apart.
pub(crate) trait Callback<Pointer, Signature>: Copy {
    const POINTER: Pointer;
}

macro_rules! arity {
    ($($value:ident: $Rust:ident / $C:ident),*) => {
        impl<F, R, CR, $($Rust, $C),*> Callback<unsafe extern "C" fn($($C),*) -> CR, fn($($Rust),*) -> R>
            for F
        where
            F: Fn($($Rust),*) -> R + Copy,
            R: Outcome<CR>,
            $($Rust: Argument<$C>,)*
        {
            const POINTER: unsafe extern "C" fn($($C),*) -> CR = {
                /// # Safety
                ///
                /// Only the kernel may call it, through one of our tables.
                unsafe extern "C" fn enter<F, R, CR, $($Rust, $C),*>($($value: $C),*) -> CR
                where
                    F: Fn($($Rust),*) -> R + Copy,
                    R: Outcome<CR>,
                    $($Rust: Argument<$C>,)*
                {
                    const { assert!(size_of::<F>() == 0) };
                    // SAFETY: `F` has no bytes and is `Copy`, and `callback` was given one.
                    let function: F = unsafe { core::mem::zeroed() };
                    // SAFETY: These are the arguments of a callback that is running.
                    let ($($value,)*) = unsafe { ($($Rust::from_c($value),)*) };
                    function($($value),*).into_c()
                }
                enter::<F, R, CR, $($Rust, $C),*>
            };
        }
    };
}

arity!(a: A / CA);
arity!(a: A / CA, b: B / CB);
arity!(a: A / CA, b: B / CB, d: D / CD);
arity!(a: A / CA, b: B / CB, d: D / CD, e: E / CE);
arity!(a: A / CA, b: B / CB, d: D / CD, e: E / CE, g: G / CG);
arity!(a: A / CA, b: B / CB, d: D / CD, e: E / CE, g: G / CG, h: H / CH);

/// The table entry that calls `function`, whose references must have elided lifetimes so that it
/// cannot keep them.
pub(crate) const fn callback<F, Pointer, Signature>(_function: F) -> Option<Pointer>
where
    F: Callback<Pointer, Signature>,
{
    Some(F::POINTER)
}

/// A table of operations, fit to be a static.
#[repr(transparent)]
pub(crate) struct Table<T>(pub(crate) T);

// SAFETY: A table holds only pointers to functions and to other statics, and never changes.
unsafe impl<T> Sync for Table<T> {}

impl<T> Deref for Table<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

/// A C structure for which all zeros is a valid, empty value.
pub(crate) trait Empty {
    const EMPTY: Self;
}

macro_rules! empty {
    ($($type:ident),*) => {$(
        impl Empty for bindings::$type {
            // SAFETY: Its fields are integers, raw pointers and optional function pointers.
            const EMPTY: Self = unsafe { core::mem::zeroed() };
        }
    )*};
}

empty!(
    address_space_operations,
    export_operations,
    file_operations,
    fs_context_operations,
    inode_operations,
    iomap_ops,
    super_operations,
    vm_operations_struct,
    xattr_handler
);
