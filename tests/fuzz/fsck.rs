// SPDX-License-Identifier: GPL-2.0

//! Fuzzes [`tpfs_sim::fuzz::fsck`].

#![no_main]

use tpfs_sim::fuzz::{fsck, report};

libfuzzer_sys::fuzz_target!(|input: &[u8]| report(fsck(input)));
