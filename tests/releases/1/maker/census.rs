// SPDX-License-Identifier: GPL-2.0

//! Reads an image's raw bytes, to show that it holds what it is meant to pin.

use crate::world::{Image, Platform};
use std::collections::BTreeSet;
use tpfs_engine::{format::*, seam::Runtime};

/// What all three volumes hold.
const ALWAYS: &[&str] = &[
    "kind File",
    "kind Directory",
    "kind Symlink",
    "kind Fifo",
    "kind Socket",
    "kind CharDevice",
    "kind BlockDevice",
    "hard link",
    "flags",
    "high flags",
    "pin 0",
    "pin 1",
    "pin 2",
    "exact size",
    "least size",
    "map with no time",
    "map of several extents",
    "Written on tier 0",
    "Written on tier 1",
    "Written on tier 2",
    "Written on a removed disk",
    "Unwritten on tier 0",
    "Unwritten on tier 1",
    "Journalled on tier 0",
    "hole",
    "shift up",
    "shift down",
    "link",
    "unlink",
    "xattr",
    "removed xattr",
    "system.posix_acl_access",
    "system.posix_acl_default",
    "symlink",
    "log that starts in its inode",
    "log that starts in a page",
    "record that crosses pages",
    "spilled File",
    "spilled Directory",
    "spilled Symlink",
    "spill of several blocks",
    "record after a spill",
];

// What each holds besides.
pub const UNMOUNTED: &[&str] = &["saved free space"];
pub const CRASHED: &[&str] = &[
    "orphan File",
    "orphan Directory",
    "live journalled block",
    "record with no mark",
];
pub const IN_TRANSACTION: &[&str] = &[
    "orphan File",
    "orphan Directory",
    "live journalled block",
    "record with no mark",
    "committed transaction with no store made",
];

pub struct Census<'a> {
    image: &'a Image,
    superblock: Superblock,
    found: BTreeSet<String>,
}

impl<'a> Census<'a> {
    pub fn of(image: &'a Image) -> Self {
        let mut census = Self {
            image,
            superblock: image.superblock(),
            found: BTreeSet::new(),
        };
        census.note_if(census.superblock.header.snapshot != 0, "saved free space");
        (0..TRANSACTION_JOURNALS).for_each(|index| census.transaction(index));

        let mut volume = image.open();
        volume.recover().unwrap();
        census.note_if(
            volume.journal_usage().live_blocks > 0,
            "live journalled block",
        );
        let mut next = 0;
        while let Some(ino) = volume.next_inode(next).unwrap() {
            census.inode(ino);
            next = ino + 1;
        }
        census
    }

    /// Panics unless the image holds the usual things and `besides`, and nothing else.
    pub fn expect(&self, name: &str, besides: &[&str]) {
        let expected = BTreeSet::from_iter(ALWAYS.iter().chain(besides).map(|it| it.to_string()));
        let missing = Vec::from_iter(expected.difference(&self.found));
        let unexpected = Vec::from_iter(self.found.difference(&expected));
        assert!(
            missing.is_empty() && unexpected.is_empty(),
            "{name} lacks {missing:?}, and should not have {unexpected:?}"
        );
    }

    fn note(&mut self, thing: impl Into<String>) {
        self.found.insert(thing.into());
    }

    fn note_if(&mut self, is_there: bool, thing: &str) {
        if is_there {
            self.note(thing);
        }
    }

    fn pm<const N: usize>(&self, offset: u64) -> &'a [u8; N] {
        self.image.bytes(Device::PM, offset, N).try_into().unwrap()
    }

    fn word(&self, offset: u64) -> u64 {
        u64::from_le_bytes(*self.pm(offset))
    }

    fn sealed(&self, offset: u64) -> u64 {
        unseal(offset, self.word(offset)).unwrap()
    }

    fn transaction(&mut self, index: usize) {
        let journal = Layout::transaction_offset(index);
        for store in 0..committed_stores(self.sealed(journal)) {
            let place = journal + TRANSACTION_STORES + (store * Store::SIZE) as u64;
            let Store { offset, word } = Store::decode(self.pm(place));
            assert_ne!(self.word(offset), word, "a store was made");
            self.note("committed transaction with no store made");
        }
    }

    fn inode(&mut self, ino: Ino) {
        let (place, salt) = (InodePlace::of(ino), self.superblock.header.salt);
        let identity = Identity::decode::<Platform>(self.pm(place.identity()), ino, salt);
        let kind = identity.unwrap().kind;
        self.note(format!("kind {kind:?}"));
        if self.sealed(place.state()) == InodeState::Orphan as u64 {
            self.note(format!("orphan {kind:?}"));
        }

        let mut has_spill = false;
        for (record_type, payload) in self.records(place) {
            self.note_if(has_spill, "record after a spill");
            has_spill |= self.record(kind, record_type, &payload);
        }
    }

    /// The epoch of a log, and the offset of each of its slots.
    fn slots(&mut self, place: InodePlace) -> (Epoch, Vec<u64>) {
        let mut slots = Vec::new();
        let (epoch, mut page) = match LogHead::decode(self.sealed(place.head())) {
            LogHead::Inline(epoch) => {
                self.note("log that starts in its inode");
                slots.extend((0..INLINE_SLOTS).map(|slot| place.slots() + slot * SLOT_SIZE));
                (epoch, self.sealed(place.next()))
            }
            LogHead::Page(page) => {
                self.note("log that starts in a page");
                let bytes = self.pm(page * BLOCK_SIZE + PAGE_HEADER_OFFSET);
                let salt = self.superblock.header.salt;
                let header = PageHeader::decode::<Platform>(bytes, page, salt).unwrap();
                (header.epoch, page)
            }
        };
        while page != END_OF_LOG {
            slots.extend((1..SLOTS_PER_PAGE).map(|slot| page * BLOCK_SIZE + slot * SLOT_SIZE));
            page = self.sealed(page * BLOCK_SIZE);
        }
        (epoch, slots)
    }

    /// The type and the payload of each committed record.
    fn records(&mut self, place: InodePlace) -> Vec<(u8, Vec<u8>)> {
        let (epoch, slots) = self.slots(place);
        let key = LogKey::new(self.superblock.header.salt, place.ino(), epoch);
        let mut records = Vec::new();
        for (index, &head) in slots.iter().enumerate() {
            let Some(record) = self.checked_record(key, &slots[index..]) else {
                continue;
            };
            if self.word(head) == key.mark(head) {
                let last = slots[index + slots_for(record.1.len()) as usize - 1];
                self.note_if(
                    last / BLOCK_SIZE != head / BLOCK_SIZE,
                    "record that crosses pages",
                );
                records.push(record);
            } else {
                self.note("record with no mark");
            }
        }
        records
    }

    /// The record that starts in the first of `slots`, if its checksum is right.
    fn checked_record(&self, key: LogKey, slots: &[u64]) -> Option<(u8, Vec<u8>)> {
        let head: &[u8; SLOT_BYTES] = self.pm(slots[0]);
        let (record_type, len) = unframe(u32::get(&head[HEAD_FRAME..])).ok()?;
        let mut payload = head[HEAD_PAYLOAD..].to_vec();
        for &slot in slots.get(1..slots_for(len) as usize)? {
            payload.extend(&self.pm::<SLOT_BYTES>(slot)[CONTINUATION_PAYLOAD..]);
        }
        payload.truncate(len);
        let framed = Platform::crc32c(key.seed(slots[0]), &head[HEAD_FRAME..HEAD_PAYLOAD]);
        let is_whole = Platform::crc32c(framed, &payload) == u32::get(&head[HEAD_CHECKSUM..]);
        is_whole.then_some((record_type, payload))
    }

    /// Notes what a record is, and says whether that is a spill.
    fn record(&mut self, kind: Kind, record_type: u8, payload: &[u8]) -> bool {
        let mut room = <Platform as Runtime>::Vec::default();
        match Record::decode(record_type, payload, &mut room).unwrap() {
            Record::Attr(attr) => self.attr(attr),
            Record::Map {
                extents,
                size,
                time,
            } => {
                self.note(match size {
                    Size::Exactly(_) => "exact size",
                    Size::AtLeast(_) => "least size",
                });
                self.note_if(time.is_none(), "map with no time");
                self.note_if(extents.len() > 1, "map of several extents");
                extents.iter().for_each(|extent| self.extent(extent));
            }
            Record::Shift { from, to, .. } if from < to => self.note("shift up"),
            Record::Shift { .. } => self.note("shift down"),
            Record::Link { .. } => self.note("link"),
            Record::Unlink { .. } => self.note("unlink"),
            Record::Xattr { value: None, .. } => self.note("removed xattr"),
            Record::Xattr { name, .. } if name.starts_with(b"system.") => {
                self.note(String::from_utf8_lossy(name));
            }
            Record::Xattr { .. } => self.note("xattr"),
            Record::Symlink(_) => self.note("symlink"),
            Record::Spill { run, .. } => {
                self.note(format!("spilled {kind:?}"));
                self.note_if(run.len > 1, "spill of several blocks");
                return true;
            }
        }
        false
    }

    fn attr(&mut self, attr: Attr) {
        self.note_if(attr.links > 1, "hard link");
        self.note_if(attr.flags != 0, "flags");
        self.note_if(attr.flags > u16::MAX.into(), "high flags");
        if let Some(tier) = attr.pin {
            self.note(format!("pin {tier}"));
        }
    }

    fn extent(&mut self, extent: &Extent) {
        let Extent { state, addr, .. } = *extent;
        self.note(match self.superblock.members[addr.device().index()] {
            _ if state == State::Hole => "hole".to_owned(),
            _ if addr.is_pm() => format!("{state:?} on tier 0"),
            Some(disk) => format!("{state:?} on tier {}", disk.tier),
            None => format!("{state:?} on a removed disk"),
        });
    }
}
