// SPDX-License-Identifier: GPL-2.0

//! The bytes of each type of record.

use super::{
    is_valid_name, is_valid_target, is_valid_xattr, Addr, Attr, Dirent, Extent, Kind, Record, Run,
    Size, State, Time, BLOCK_SIZE, FIRST_COOKIE, MAX_COOKIE, MAX_EXTENT_BLOCKS, MAX_FILE_BLOCKS,
    MAX_FILE_SIZE, MAX_PAYLOAD, MAX_SIZE_COUNTER, MAX_SPILL_BLOCKS, MAX_TIERS, U48,
};
use crate::{vector::Vector, Damage, Error, Result};

/// The most extents in one record.
pub const MAX_RECORD_EXTENTS: usize = (MAX_PAYLOAD - RawMap::SIZE) / RawExtent::SIZE;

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
