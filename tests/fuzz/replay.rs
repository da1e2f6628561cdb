// SPDX-License-Identifier: GPL-2.0

//! Fuzzes [`tpfs_sim::fuzz::replay`].

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| tpfs_sim::fuzz::replay(input));
