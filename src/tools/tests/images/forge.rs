// SPDX-License-Identifier: GPL-2.0

//! Finds the records in an image, and changes them with their checksums kept valid.

use crate::memory::{Image, Platform, Volume};
use tpfs_engine::format::{
    slots_for, unframe, unseal, Checksum, Ino, InodePlace, LogHead, LogKey, PageHeader, Record,
    BLOCK_SIZE, CONTINUATION_PAYLOAD, HEAD_CHECKSUM, HEAD_FRAME, HEAD_PAYLOAD, INLINE_SLOTS,
    PAGE_HEADER_OFFSET, PAGE_HEADER_SIZE, SLOTS_PER_PAGE, SLOT_SIZE,
};
use tpfs_host::StdVec;

/// Where a committed record lies.
pub struct Place {
    pub head: u64,
    seed: u32,
    /// The offset of each byte of its frame word and payload.
    pub bytes: Vec<u64>,
}

/// Where a log lies.
pub struct Log {
    pub pages: Vec<u64>,
    pub records: Vec<Place>,
}

pub fn all_inodes(volume: &Volume) -> impl Iterator<Item = Ino> + '_ {
    let next = |from| volume.next_inode(from).unwrap();
    std::iter::successors(next(0), move |ino| next(ino + 1))
}

impl Log {
    pub fn of(image: &Image, ino: Ino) -> Self {
        let salt = image.open().with_superblock(|it| it.header.salt);
        let sealed = |offset| unseal(offset, image.word(offset)).unwrap();
        let place = InodePlace::of(ino);
        let (epoch, mut page, inline) = match LogHead::decode(sealed(place.head())) {
            LogHead::Inline(epoch) => (epoch, sealed(place.next()), INLINE_SLOTS),
            LogHead::Page(page) => {
                let bytes = image.read(page * BLOCK_SIZE + PAGE_HEADER_OFFSET, PAGE_HEADER_SIZE);
                let header = PageHeader::decode::<Platform>(&bytes.try_into().unwrap(), page, salt);
                (header.unwrap().epoch, page, 0)
            }
        };
        let mut slots: Vec<u64> = (0..inline)
            .map(|it| place.slots() + it * SLOT_SIZE)
            .collect();
        let mut pages = Vec::new();
        while page != 0 {
            pages.push(page);
            slots.extend((1..SLOTS_PER_PAGE).map(|it| page * BLOCK_SIZE + it * SLOT_SIZE));
            page = sealed(page * BLOCK_SIZE);
        }

        let key = LogKey::new(salt, ino, epoch);
        let heads = slots
            .iter()
            .enumerate()
            .filter(|(_, &it)| image.word(it) == key.mark(it));
        let records = heads.map(|(index, &head)| {
            let (_, len) = unframe((image.word(head + HEAD_CHECKSUM as u64) >> 32) as u32).unwrap();
            let later = slots[index..][1..slots_for(len) as usize].iter();
            let later = later.flat_map(|it| it + CONTINUATION_PAYLOAD as u64..it + SLOT_SIZE);
            let bytes = (head + HEAD_FRAME as u64..head + SLOT_SIZE).chain(later);
            let bytes = bytes.take(HEAD_PAYLOAD - HEAD_FRAME + len).collect();
            Place {
                head,
                seed: key.seed(head),
                bytes,
            }
        });
        let records = records.collect();
        Self { pages, records }
    }
}

impl Place {
    fn read(&self, image: &Image) -> Vec<u8> {
        self.bytes.iter().map(|&it| image.read(it, 1)[0]).collect()
    }

    pub fn record_type(&self, image: &Image) -> u8 {
        self.read(image)[0]
    }

    /// Makes the checksum fit what the record now holds.
    pub fn reseal(&self, image: &mut Image) {
        let checksum = Platform::crc32c(self.seed, &self.read(image));
        image.write(self.head + HEAD_CHECKSUM as u64, &checksum.to_le_bytes());
    }

    /// Shows `look` the record.
    pub fn decode<T>(&self, image: &Image, look: impl FnOnce(Record<'_>) -> T) -> T {
        let (bytes, mut extents) = (
            self.read(image),
            StdVec::<_, crate::memory::Memory>::default(),
        );
        look(Record::decode(bytes[0], &bytes[HEAD_PAYLOAD - HEAD_FRAME..], &mut extents).unwrap())
    }
}

/// The payload of a record.
pub fn payload(record: Record<'_>) -> Vec<u8> {
    let mut bytes = Vec::new();
    record.encode(|piece| bytes.extend(piece));
    bytes
}

/// Replaces the payload of the last record of `ino` for which `edit` offers one, of equal length.
pub fn edit_record(image: &mut Image, ino: Ino, edit: impl Fn(Record<'_>) -> Option<Vec<u8>>) {
    let log = Log::of(image, ino);
    let edited = log
        .records
        .iter()
        .rev()
        .find_map(|it| Some((it, it.decode(image, &edit)?)));
    let (place, payload) = edited.expect("the log has such a record");
    let offsets = &place.bytes[HEAD_PAYLOAD - HEAD_FRAME..];
    assert_eq!(offsets.len(), payload.len());
    offsets
        .iter()
        .zip(payload)
        .for_each(|(&offset, byte)| image.write(offset, &[byte]));
    place.reseal(image);
}
