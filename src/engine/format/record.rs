// SPDX-License-Identifier: GPL-2.0

//! The records of a log.

use super::{
    Addr, Ino, Kind, Run, Tier, Time, BLOCK_SIZE, MAX_FILE_BLOCKS, MAX_FILE_SIZE, MAX_PAYLOAD,
    MAX_TIERS, U48,
};
use crate::{seam::Vector, Damage, Error, Result};
use core::ops::Range;

/// The longest name of a file or an extended attribute.
pub const MAX_NAME_LEN: usize = 255;

/// The longest target of a symbolic link.
pub const MAX_SYMLINK_LEN: usize = 4095;

/// The longest value of an extended attribute.
pub const MAX_XATTR_VALUE_LEN: usize = 64 << 10;

/// The most blocks in an extent that is not a hole.
pub const MAX_EXTENT_BLOCKS: u64 = 1 << 23;

/// The most extents in one record.
pub const MAX_RECORD_EXTENTS: usize = (MAX_PAYLOAD - RawMap::SIZE) / RawExtent::SIZE;

/// The highest value of an extent's write-size counter.
pub const MAX_SIZE_COUNTER: u8 = 15;

/// The cookie of a directory's first entry. `.` and `..` come before it.
pub const FIRST_COOKIE: u64 = 2;

/// One past the highest cookie.
pub const MAX_COOKIE: u64 = 1 << 62;

/// The most blocks in a log on disk.
pub const MAX_SPILL_BLOCKS: u64 = (64 << 20) / BLOCK_SIZE;

/// As the mtime in a [`Record::Attr`], leaves the mtime alone. A write may be setting it.
pub const KEEP_TIME: Time = Time::MIN;

/// An inode's changeable attributes, other than its size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attr {
    /// The permission bits of `st_mode`.
    pub mode: u16,
    /// The low bits of the `FS_IOC_GETFLAGS` word.
    pub flags: u32,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// How many names it has. For a directory, 1.
    pub links: u32,
    /// The last read.
    pub atime: Time,
    /// The last change of contents.
    pub mtime: Time,
    /// The last change of any kind.
    pub ctime: Time,
    /// For a directory, the one that holds it. Otherwise 0.
    pub parent: Ino,
    /// The tier on which its data must stay.
    pub pin: Option<Tier>,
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

    /// Whether the blocks are data in PM, outside the journal.
    #[inline]
    pub fn is_pm_data(&self) -> bool {
        self.state == State::Written && self.addr.is_pm()
    }
}

/// How a record changes a file's size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    /// It becomes at least this. Writes that commit out of order agree on the result.
    AtLeast(u64),
    /// It becomes exactly this.
    Exactly(u64),
}

/// A name in a directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dirent<'a> {
    /// Its position for `readdir`, which never changes.
    pub cookie: u64,
    /// The inode.
    pub ino: Ino,
    /// The inode's type.
    pub kind: Kind,
    /// The name.
    pub name: &'a [u8],
}

/// One committed change to an inode. A `time` becomes its mtime and ctime.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Record<'a> {
    /// All the attributes.
    Attr(Attr),
    /// A write, truncation, allocation or migration.
    Map {
        /// Replace what their file blocks held, in order.
        extents: &'a [Extent],
        /// The new size.
        size: Size,
        /// Absent if programs see no change.
        time: Option<Time>,
    },
    /// A collapse or insertion: what lay from file block `from` on now lies from `to` on.
    Shift {
        /// The first block that moves.
        from: u64,
        /// Where it moves to. If lower, the blocks in between are dropped.
        to: u64,
        /// The new size.
        size: u64,
        /// When.
        time: Time,
    },
    /// A name, replacing any with its cookie.
    Link {
        /// The name.
        entry: Dirent<'a>,
        /// When.
        time: Time,
    },
    /// The removal of a name.
    Unlink {
        /// The name's cookie.
        cookie: u64,
        /// When.
        time: Time,
    },
    /// A change to an extended attribute.
    Xattr {
        /// Its full name.
        name: &'a [u8],
        /// Its value, or nothing to remove it.
        value: Option<&'a [u8]>,
        /// The new ctime.
        ctime: Time,
    },
    /// The target of a symbolic link.
    Symlink(&'a [u8]),
    /// The log's earlier records, compacted and moved to a disk.
    Spill {
        /// The blocks. They hold each record as its frame word and payload.
        run: Run,
        /// How many bytes of them count.
        len: u32,
        /// The checksum of those bytes.
        checksum: u32,
    },
}

const ATTR: u8 = 1;
const MAP: u8 = 2;
const SHIFT: u8 = 3;
const LINK: u8 = 4;
const UNLINK: u8 = 5;
const XATTR: u8 = 6;
const SYMLINK: u8 = 7;
const SPILL: u8 = 8;

const MAP_EXACT_SIZE: u32 = 1 << 0;
const MAP_HAS_TIME: u32 = 1 << 1;
const NOT_PINNED: u8 = 0xff;

on_media! {
    struct RawAttr: 48 {
        0 => mode: u16,
        2 => flags: u16,
        4 => uid: u32,
        8 => gid: u32,
        12 => links: u32,
        16 => atime: i64,
        24 => mtime: i64,
        32 => ctime: i64,
        40 => parent: U48,
        46 => pin: u8,
        47 => high_flags: u8,
    }
}

on_media! {
    struct RawMap: 24 {
        0 => size: u64,
        8 => time: i64,
        16 => flags: u32,
        20 => data_checksum: u32,
    }
}

on_media! {
    struct RawExtent: 24 {
        0 => start: U48,
        6 => len: U48,
        12 => addr: U48,
        18 => state: u8,
        19 => counter: u8,
        20 => stamp: u32,
    }
}

on_media! {
    struct RawShift: 32 {
        0 => from: u64,
        8 => to: u64,
        16 => size: u64,
        24 => time: i64,
    }
}

on_media! {
    struct RawLink: 23 {
        0 => cookie: u64,
        8 => time: i64,
        16 => ino: U48,
        22 => kind: u8,
    }
}

on_media! {
    struct RawUnlink: 16 {
        0 => cookie: u64,
        8 => time: i64,
    }
}

on_media! {
    struct RawXattr: 10 {
        0 => ctime: i64,
        8 => name_len: u8,
        9 => removed: u8,
    }
}

on_media! {
    struct RawSpill: 16 {
        0 => addr: U48,
        6 => blocks: u16,
        8 => len: u32,
        12 => checksum: u32,
    }
}

impl<'a> Record<'a> {
    /// The length of the payload of a [`Record::Map`] with so many extents.
    #[inline]
    pub const fn map_len(extents: usize) -> usize {
        RawMap::SIZE + extents * RawExtent::SIZE
    }

    /// The record's type and the length of its payload.
    #[inline]
    pub fn shape(&self) -> (u8, usize) {
        match self {
            Self::Attr(_) => (ATTR, RawAttr::SIZE),
            Self::Map { extents, .. } => (MAP, Self::map_len(extents.len())),
            Self::Shift { .. } => (SHIFT, RawShift::SIZE),
            Self::Link { entry, .. } => (LINK, RawLink::SIZE + entry.name.len()),
            Self::Unlink { .. } => (UNLINK, RawUnlink::SIZE),
            Self::Xattr { name, value, .. } => (
                XATTR,
                RawXattr::SIZE + name.len() + value.map_or(0, <[u8]>::len),
            ),
            Self::Symlink(target) => (SYMLINK, target.len()),
            Self::Spill { .. } => (SPILL, RawSpill::SIZE),
        }
    }

    /// Hands the payload to `put`, piece by piece.
    #[inline]
    pub fn encode(&self, mut put: impl FnMut(&[u8])) {
        match *self {
            Self::Attr(attr) => put(&encode_attr(&attr)),
            Self::Map {
                extents,
                size,
                time,
            } => {
                put(&encode_map(size, time));
                extents
                    .iter()
                    .for_each(|extent| put(&encode_extent(extent)));
            }
            Self::Shift {
                from,
                to,
                size,
                time,
            } => put(&RawShift {
                from,
                to,
                size,
                time,
            }
            .encode()),
            Self::Link {
                entry:
                    Dirent {
                        cookie,
                        ino,
                        kind,
                        name,
                    },
                time,
            } => {
                put(&RawLink {
                    cookie,
                    time,
                    ino: U48(ino),
                    kind: kind as u8,
                }
                .encode());
                put(name);
            }
            Self::Unlink { cookie, time } => put(&RawUnlink { cookie, time }.encode()),
            Self::Xattr { name, value, ctime } => {
                let removed = value.is_none().into();
                put(&RawXattr {
                    ctime,
                    name_len: name.len() as u8,
                    removed,
                }
                .encode());
                put(name);
                put(value.unwrap_or_default());
            }
            Self::Symlink(target) => put(target),
            Self::Spill { run, len, checksum } => {
                let (addr, blocks) = (U48(run.addr.bits()), run.len as u16);
                put(&RawSpill {
                    addr,
                    blocks,
                    len,
                    checksum,
                }
                .encode());
            }
        }
    }

    /// Checks a payload. `extents` lends room for those of a [`Record::Map`].
    pub fn decode(
        record_type: u8,
        payload: &'a [u8],
        extents: &'a mut impl Vector<Extent>,
    ) -> Result<Self> {
        let record = match record_type {
            ATTR => decode_attr(payload),
            MAP => {
                extents.truncate(0);
                extents.try_reserve(payload.len() / RawExtent::SIZE)?;
                decode_map(payload, extents)
            }
            SHIFT => decode_shift(payload),
            LINK => decode_link(payload),
            UNLINK => payload.try_into().ok().map(|bytes| {
                let RawUnlink { cookie, time } = RawUnlink::decode(bytes);
                Self::Unlink { cookie, time }
            }),
            XATTR => decode_xattr(payload),
            SYMLINK => is_valid_target(payload).then_some(Self::Symlink(payload)),
            SPILL => decode_spill(payload),
            _ => None,
        };
        record.ok_or(Error::Corrupt(Damage::Record))
    }
}

/// Whether a directory can hold this name.
pub fn is_valid_name(name: &[u8]) -> bool {
    (1..=MAX_NAME_LEN).contains(&name.len())
        && !matches!(name, b"." | b"..")
        && name.iter().all(|&byte| byte != 0 && byte != b'/')
}

/// Whether a symbolic link can have this target.
pub fn is_valid_target(target: &[u8]) -> bool {
    (1..=MAX_SYMLINK_LEN).contains(&target.len()) && !target.contains(&0)
}

/// Whether an extended attribute can have this name and value.
pub fn is_valid_xattr(name: &[u8], value: &[u8]) -> bool {
    (1..=MAX_NAME_LEN).contains(&name.len())
        && !name.contains(&0)
        && value.len() <= MAX_XATTR_VALUE_LEN
}

fn encode_attr(attr: &Attr) -> [u8; RawAttr::SIZE] {
    RawAttr {
        mode: attr.mode,
        flags: attr.flags as u16,
        uid: attr.uid,
        gid: attr.gid,
        links: attr.links,
        atime: attr.atime,
        mtime: attr.mtime,
        ctime: attr.ctime,
        parent: U48(attr.parent),
        pin: attr.pin.unwrap_or(NOT_PINNED),
        high_flags: (attr.flags >> 16) as u8,
    }
    .encode()
}

fn decode_attr(payload: &[u8]) -> Option<Record<'_>> {
    let raw = RawAttr::decode(payload.try_into().ok()?);
    let pin = (raw.pin != NOT_PINNED).then_some(raw.pin);
    let possible = raw.mode <= 0o7777 && pin.is_none_or(|tier| usize::from(tier) < MAX_TIERS);
    possible.then_some(Record::Attr(Attr {
        mode: raw.mode,
        flags: u32::from(raw.flags) | (u32::from(raw.high_flags) << 16),
        uid: raw.uid,
        gid: raw.gid,
        links: raw.links,
        atime: raw.atime,
        mtime: raw.mtime,
        ctime: raw.ctime,
        parent: raw.parent.0,
        pin,
    }))
}

#[inline]
fn encode_map(size: Size, time: Option<Time>) -> [u8; RawMap::SIZE] {
    let (size, exact) = match size {
        Size::AtLeast(size) => (size, 0),
        Size::Exactly(size) => (size, MAP_EXACT_SIZE),
    };
    let flags = exact | time.map_or(0, |_| MAP_HAS_TIME);
    RawMap {
        size,
        time: time.unwrap_or(0),
        flags,
        data_checksum: 0,
    }
    .encode()
}

fn decode_map<'a>(payload: &[u8], extents: &'a mut impl Vector<Extent>) -> Option<Record<'a>> {
    let (header, mut rest) = payload.split_first_chunk()?;
    let raw = RawMap::decode(header);
    if raw.size > MAX_FILE_SIZE || raw.flags & !(MAP_EXACT_SIZE | MAP_HAS_TIME) != 0 {
        return None;
    }
    while !rest.is_empty() {
        let (bytes, after) = rest.split_first_chunk()?;
        extents.push(decode_extent(bytes)?);
        rest = after;
    }
    let size = if raw.flags & MAP_EXACT_SIZE == 0 {
        Size::AtLeast
    } else {
        Size::Exactly
    };
    let time = (raw.flags & MAP_HAS_TIME != 0).then_some(raw.time);
    Some(Record::Map {
        extents,
        size: size(raw.size),
        time,
    })
}

#[inline]
fn encode_extent(extent: &Extent) -> [u8; RawExtent::SIZE] {
    RawExtent {
        start: U48(extent.start),
        len: U48(extent.len),
        addr: U48(extent.addr.bits()),
        state: extent.state as u8,
        counter: extent.counter,
        stamp: extent.stamp,
    }
    .encode()
}

fn decode_extent(bytes: &[u8; RawExtent::SIZE]) -> Option<Extent> {
    let RawExtent {
        start: U48(start),
        len: U48(len),
        addr,
        state,
        counter,
        stamp,
    } = RawExtent::decode(bytes);
    let state = Some(State::from_bits(state)).filter(|&known| known as u8 == state)?;
    let possible = len > 0
        && start + len <= MAX_FILE_BLOCKS
        && counter <= MAX_SIZE_COUNTER
        && if state == State::Hole {
            addr.0 == 0
        } else {
            len <= MAX_EXTENT_BLOCKS
        };
    let addr = decode_addr(addr)?;
    possible.then_some(Extent {
        start,
        len,
        addr,
        state,
        counter,
        stamp,
    })
}

fn decode_addr(U48(bits): U48) -> Option<Addr> {
    (bits >> Addr::BITS == 0).then_some(Addr::from_bits(bits))
}

fn decode_shift(payload: &[u8]) -> Option<Record<'_>> {
    let RawShift {
        from,
        to,
        size,
        time,
    } = RawShift::decode(payload.try_into().ok()?);
    let possible = from.max(to) < MAX_FILE_BLOCKS && from != to && size <= MAX_FILE_SIZE;
    possible.then_some(Record::Shift {
        from,
        to,
        size,
        time,
    })
}

fn decode_link(payload: &[u8]) -> Option<Record<'_>> {
    let (header, name) = payload.split_first_chunk()?;
    let RawLink {
        cookie,
        time,
        ino,
        kind,
    } = RawLink::decode(header);
    let entry = Dirent {
        cookie,
        ino: ino.0,
        kind: Kind::decode(kind)?,
        name,
    };
    let possible = (FIRST_COOKIE..MAX_COOKIE).contains(&cookie) && is_valid_name(name);
    possible.then_some(Record::Link { entry, time })
}

fn decode_xattr(payload: &[u8]) -> Option<Record<'_>> {
    let (header, rest) = payload.split_first_chunk()?;
    let RawXattr {
        ctime,
        name_len,
        removed,
    } = RawXattr::decode(header);
    let (name, value) = rest.split_at_checked(name_len.into())?;
    let possible = is_valid_xattr(name, value) && (removed == 0 || value.is_empty());
    possible.then_some(Record::Xattr {
        name,
        value: (removed == 0).then_some(value),
        ctime,
    })
}

fn decode_spill(payload: &[u8]) -> Option<Record<'_>> {
    let RawSpill {
        addr,
        blocks,
        len,
        checksum,
    } = RawSpill::decode(payload.try_into().ok()?);
    let run = Run {
        addr: decode_addr(addr)?,
        len: blocks.into(),
    };
    let possible = !run.addr.is_pm()
        && (1..=MAX_SPILL_BLOCKS).contains(&run.len)
        && u64::from(len).div_ceil(BLOCK_SIZE) == run.len;
    possible.then_some(Record::Spill { run, len, checksum })
}
