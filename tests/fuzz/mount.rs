// SPDX-License-Identifier: GPL-2.0

//! Fuzzes [`tpfs_sim::fuzz::mount`].

#![no_main]

use tpfs_sim::fuzz::{mount, report};

libfuzzer_sys::fuzz_target!(|input: &[u8]| report(mount(input)));
