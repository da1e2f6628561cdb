// SPDX-License-Identifier: GPL-2.0

//! Transaction journals, which make several word stores one.
//!
//! A journal is a sealed commit word, a spare word, and the stores. The commit word holds their
//! count and checksum, or [`IDLE`].

use super::Checksum;

/// The size of one journal.
pub const TRANSACTION_SIZE: usize = 128;

/// The offset of the stores in a journal.
pub const TRANSACTION_STORES: u64 = 16;

/// The most stores in a transaction.
pub const MAX_STORES: usize = (TRANSACTION_SIZE - TRANSACTION_STORES as usize) / WordStore::SIZE;

/// The payload of the commit word of a journal that holds nothing.
pub const IDLE: u64 = 0;

on_media! {
    /// One word to store: a commit mark, an inode's state or a log's head.
    pub struct WordStore: 16 {
        /// Where in PM.
        0 => pub offset: u64,
        /// What.
        8 => pub word: u64,
    }
}

/// The payload of the word that commits `stores`.
pub fn commit_payload<C: Checksum>(stores: &[WordStore], salt: u64) -> u64 {
    let checksum = stores
        .iter()
        .fold(salt as u32, |crc, store| C::crc32c(crc, &store.encode()));
    ((stores.len() as u64) << 32) | u64::from(checksum)
}

/// How many stores a commit word's payload claims.
pub fn committed_stores(payload: u64) -> usize {
    (payload >> 32) as usize
}
