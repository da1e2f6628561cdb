// SPDX-License-Identifier: GPL-2.0

//! Extents: ranges of a file, and where they lie.

use super::{Addr, Run, Time, BLOCK_SIZE, SECOND};
use core::ops::Range;

/// The most blocks in an extent that is not a hole.
pub const MAX_EXTENT_BLOCKS: u64 = 1 << 23;

/// The highest value of an extent's write-size counter.
pub const MAX_SIZE_COUNTER: u8 = 15;

/// A time, as an [`Extent::stamp`].
#[inline]
pub fn stamp_of(time: Time) -> u32 {
    (time / SECOND).clamp(0, u32::MAX.into()) as u32
}

/// What the blocks of an extent are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// The file's data.
    Written = 0,
    /// Allocated, and read as zeros.
    Unwritten = 1,
    /// Blocks of the data journal. They stand in for written disk blocks, which the file keeps.
    Journalled = 2,
    /// Nothing; the address is 0.
    Hole = 3,
}

impl State {
    /// The state in the low two bits of `bits`.
    #[inline]
    pub const fn from_bits(bits: u8) -> Self {
        match bits & 3 {
            0 => Self::Written,
            1 => Self::Unwritten,
            2 => Self::Journalled,
            _ => Self::Hole,
        }
    }
}

/// A range of a file and where it lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// The first file block.
    pub start: u64,
    /// How many blocks.
    pub len: u64,
    /// Where the first one lies.
    pub addr: Addr,
    /// What the blocks are.
    pub state: State,
    /// How many large writes in a row led to this one.
    pub counter: u8,
    /// When it was written, in seconds since 1970. Only migration uses it.
    pub stamp: u32,
}

impl Extent {
    /// A hole over `blocks`.
    #[inline]
    pub const fn hole(blocks: Range<u64>) -> Self {
        Self::new(
            blocks.start,
            Run {
                addr: Addr::pm(0),
                len: blocks.end - blocks.start,
            },
            State::Hole,
        )
    }

    /// An extent with no history that maps file blocks from `start` to `run`.
    #[inline]
    pub const fn new(start: u64, run: Run, state: State) -> Self {
        Self {
            start,
            len: run.len,
            addr: run.addr,
            state,
            counter: 0,
            stamp: 0,
        }
    }

    /// The file block after the last.
    #[inline]
    pub const fn end(&self) -> u64 {
        self.start + self.len
    }

    /// The file blocks.
    #[inline]
    pub const fn blocks(&self) -> Range<u64> {
        self.start..self.end()
    }

    /// The device blocks.
    #[inline]
    pub const fn run(&self) -> Run {
        Run {
            addr: self.addr,
            len: self.len,
        }
    }

    /// Where file block `block` lies.
    #[inline]
    pub const fn addr_of(&self, block: u64) -> Addr {
        self.addr.plus(block - self.start)
    }

    /// Where on its device byte `offset` of the file lies, which is in the extent or at its end.
    #[inline]
    pub const fn offset_of(&self, offset: u64) -> u64 {
        self.addr.offset() + (offset - self.start * BLOCK_SIZE)
    }

    /// The part within `blocks`, which must overlap the extent.
    #[inline]
    pub fn clip(&self, blocks: Range<u64>) -> Self {
        let start = self.start.max(blocks.start);
        let addr = if self.state == State::Hole {
            self.addr
        } else {
            self.addr_of(start)
        };
        Self {
            start,
            len: self.end().min(blocks.end) - start,
            addr,
            ..*self
        }
    }

    /// Whether the blocks hold data, rather than read as zeros.
    #[inline]
    pub fn has_data(&self) -> bool {
        matches!(self.state, State::Written | State::Journalled)
    }

    /// Whether the blocks are data on a disk.
    #[inline]
    pub fn is_disk_data(&self) -> bool {
        self.state == State::Written && !self.addr.is_pm()
    }

    /// Whether it has blocks on a disk, written or not.
    #[inline]
    pub fn is_on_disk(&self) -> bool {
        self.state != State::Hole && !self.addr.is_pm()
    }

    /// Whether the blocks are data in PM, outside the journal.
    #[inline]
    pub fn is_pm_data(&self) -> bool {
        self.state == State::Written && self.addr.is_pm()
    }
}
