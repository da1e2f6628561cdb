// SPDX-License-Identifier: GPL-2.0

//! Fuzzes [`tpfs_sim::fuzz::replay`].

#![no_main]

use tpfs_sim::fuzz::{replay, report};

libfuzzer_sys::fuzz_target!(|input: &[u8]| report(replay(input)));
