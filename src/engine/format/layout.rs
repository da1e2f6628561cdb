// SPDX-License-Identifier: GPL-2.0

//! Where the fixed areas of PM lie.

use super::{BLOCK_SIZE, HUGE_BLOCKS, JOURNAL_HEADER_SIZE, TRANSACTION_SIZE, WORD_PAYLOAD_BITS};
use core::ops::Range;

/// The smallest PM device: 2 MiB. Such a volume suits tests; mkfs asks for more.
pub const MIN_PM_BLOCKS: u64 = HUGE_BLOCKS;

/// The most blocks that PM contributes: 64 TiB.
pub const MAX_PM_BLOCKS: u64 = 1 << 34;

/// The smallest disk: 2 MiB.
pub const MIN_DISK_BLOCKS: u64 = HUGE_BLOCKS;

/// The first block of a disk that holds data. The label and some spare blocks come before it.
pub const DISK_DATA_START: u64 = 16;

/// The spare block of a disk that is written to test it. Its contents mean nothing.
pub const DISK_TEST_BLOCK: u64 = DISK_DATA_START - 1;

/// The most data blocks in the journal: 64 GiB.
pub const MAX_JOURNAL_BLOCKS: u64 = 1 << 24;

/// How many transaction journals a volume has, whatever the number of CPUs.
pub const TRANSACTION_JOURNALS: usize = 64;

/// How many blocks one word of the inode map covers.
pub const BLOCKS_PER_MAP_WORD: u64 = WORD_PAYLOAD_BITS as u64;

const TRANSACTIONS_START: u64 = 1;
const INODE_MAP_START: u64 =
    TRANSACTIONS_START + (TRANSACTION_JOURNALS * TRANSACTION_SIZE) as u64 / BLOCK_SIZE;

/// The areas of PM, in order. It follows from two numbers in the superblock.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    /// The size of PM.
    pub pm_blocks: u64,
    /// The block that holds the data journal's superblock, if there is a journal.
    pub journal_superblock: u64,
    /// The data journal's data blocks.
    pub journal_data: Range<u64>,
    /// The blocks that hold inodes, logs and file data.
    pub data: Range<u64>,
}

impl Layout {
    /// Lays PM out, unless a size is out of range or the journal would take over half of it.
    pub fn new(pm_blocks: u64, journal_blocks: u64) -> Option<Self> {
        let possible = (MIN_PM_BLOCKS..=MAX_PM_BLOCKS).contains(&pm_blocks)
            && journal_blocks <= MAX_JOURNAL_BLOCKS.min(pm_blocks / 2);
        if !possible {
            return None;
        }
        let map_bytes = pm_blocks.div_ceil(BLOCKS_PER_MAP_WORD) * 8;
        let journal_superblock = INODE_MAP_START + map_bytes.div_ceil(BLOCK_SIZE);
        let header_blocks = (journal_blocks * JOURNAL_HEADER_SIZE).div_ceil(BLOCK_SIZE);
        let journal_start = journal_superblock + u64::from(journal_blocks > 0) + header_blocks;
        let journal_end = journal_start + journal_blocks;
        Some(Self {
            pm_blocks,
            journal_superblock,
            journal_data: journal_start..journal_end,
            data: journal_end..pm_blocks - 1,
        })
    }

    /// The size of the journal that mkfs chooses: 128 MiB, or an eighth of PM if that is less.
    pub fn default_journal_blocks(pm_blocks: u64) -> u64 {
        ((128 << 20) / BLOCK_SIZE).min(pm_blocks / 8)
    }

    /// The offset of transaction journal `index`.
    pub fn transaction_offset(index: usize) -> u64 {
        TRANSACTIONS_START * BLOCK_SIZE + (index * TRANSACTION_SIZE) as u64
    }

    /// How many words the inode map has.
    pub fn map_words(&self) -> u64 {
        self.pm_blocks.div_ceil(BLOCKS_PER_MAP_WORD)
    }

    /// The offset of word `index` of the inode map.
    pub fn map_word_offset(index: u64) -> u64 {
        INODE_MAP_START * BLOCK_SIZE + index * 8
    }

    /// How many data blocks the journal has.
    pub fn journal_blocks(&self) -> u64 {
        self.journal_data.end - self.journal_data.start
    }

    /// The offset of the header of the journal's data block `index`.
    pub fn journal_header_offset(&self, index: u64) -> u64 {
        (self.journal_superblock + 1) * BLOCK_SIZE + index * JOURNAL_HEADER_SIZE
    }
}
