// SPDX-License-Identifier: GPL-2.0

//! The C declarations that `bindings.allow` asks for.
//!
//! They stand alone: a type here and its namesake in `kernel::bindings` have one layout but are
//! distinct to Rust, so a pointer that passes between the two needs a cast.

#![allow(
    clippy::all,
    clippy::as_underscore,
    clippy::cast_lossless,
    clippy::ptr_as_ptr,
    clippy::ref_as_ptr,
    clippy::undocumented_unsafe_blocks,
    dead_code,
    improper_ctypes,
    missing_docs,
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    unreachable_pub,
    unsafe_op_in_unsafe_fn
)]
// Only compilers newer than the oldest supported one know this lint.
#![allow(unknown_lints, unnecessary_transmutes)]

type __kernel_size_t = usize;
type __kernel_ssize_t = isize;
type __kernel_ptrdiff_t = isize;

include!(env!("LINUX_BINDINGS"));
