// SPDX-License-Identifier: GPL-2.0

//! Reads the committed records of a log.

use super::{Chain, Log, Tail};
use crate::{
    format::{
        slots_for, unframe, Epoch, Field, Ino, LogHead, LogKey, PageHeader, Record, BLOCK_SIZE,
        CONTINUATION_PAYLOAD, END_OF_LOG, HEAD_CHECKSUM, HEAD_FRAME, HEAD_PAYLOAD,
        INCOMPAT_TRIMMED_LOGS, INLINE_SLOTS, INODES_PER_PAGE, NEAR_MISS_BITS, PAGE_HEADER_OFFSET,
        PAGE_HEADER_SIZE, SLOT_BYTES, SLOT_SIZE,
    },
    seam::{Platform, Vector},
    store::Store,
    Damage, Error, Result,
};

impl<P: Platform> Log<P> {
    /// Hands each committed record of inode `ino` to `apply`, in order, and returns its log.
    pub(crate) fn replay(
        store: &Store<P>,
        ino: Ino,
        mut apply: impl FnMut(&Record<'_>) -> Result,
    ) -> Result<Self> {
        let mut reader = Reader::open(store, ino)?;
        let mut extents = P::Vec::default();
        while let Some(Found { record_type, .. }) = reader.next_record()? {
            apply(&Record::decode(record_type, &reader.payload, &mut extents)?)?;
        }
        let Cursor { unused, end, .. } = reader.at;
        let tail = Tail::new(unused, (end - unused) / SLOT_SIZE);
        Ok(Self::new(store, ino, reader.chain, tail))
    }
}

/// A committed record, whose payload the reader holds.
pub(super) struct Found {
    /// Its head slot.
    pub(super) offset: u64,
    record_type: u8,
}

/// How far a reader has come.
#[derive(Clone, Copy)]
struct Cursor {
    /// The next slot to read.
    offset: u64,
    /// The end of the current page, or of the inline slots.
    end: u64,
    /// The slot after the last committed one there.
    unused: u64,
    /// The word that leads to the next page.
    link: u64,
}

pub(super) struct Reader<'a, P: Platform> {
    store: &'a Store<P>,
    ino: Ino,
    chain: Chain<P>,
    at: Cursor,
    /// The payload of the last record read.
    pub(super) payload: P::Vec<u8>,
}

impl<'a, P: Platform> Reader<'a, P> {
    pub(super) fn open(store: &'a Store<P>, ino: Ino) -> Result<Self> {
        let place = store.inodes().place(ino);
        // Those who read logs without loading them may have a number from a damaged state word.
        if place.index >= INODES_PER_PAGE || !store.layout().data.contains(&place.page) {
            return Err(Damage::Address.into());
        }
        let head = LogHead::decode(store.read_sealed(place.head())?);
        let mut reader = Self {
            store,
            ino,
            chain: Chain {
                epoch: Epoch::from_bits(0),
                starts_inline: matches!(head, LogHead::Inline(_)),
                has_strays: true,
                dropped: 0,
                pages: Default::default(),
                renewal: None,
            },
            at: Cursor {
                offset: place.slots(),
                end: place.slots() + INLINE_SLOTS * SLOT_SIZE,
                unused: place.slots(),
                link: place.next(),
            },
            payload: Default::default(),
        };
        match head {
            LogHead::Inline(epoch) => reader.chain.epoch = epoch,
            LogHead::Page(page) => {
                let header = reader.page_header(page)?;
                reader.chain.epoch = header.epoch;
                if header.position > 0 && store.has_feature(INCOMPAT_TRIMMED_LOGS) {
                    reader.chain.dropped = header.position;
                }
                reader.enter(page)?;
            }
        }
        Ok(reader)
    }

    fn page_header(&self, page: u64) -> Result<PageHeader> {
        if !self.store.layout().data.contains(&page) {
            return Err(Damage::Address.into());
        }
        let mut bytes = [0; PAGE_HEADER_SIZE];
        self.store
            .read_metadata(page * BLOCK_SIZE + PAGE_HEADER_OFFSET, &mut bytes)?;
        PageHeader::decode::<P>(&bytes, page, self.store.salt())
    }

    fn enter(&mut self, page: u64) -> Result {
        let position = self
            .chain
            .dropped
            .wrapping_add(self.chain.pages.len() as u64);
        let expected = PageHeader {
            ino: self.ino,
            epoch: self.chain.epoch,
            position,
        };
        if self.page_header(page)? != expected {
            return Err(Damage::LogPage.into());
        }
        self.chain.pages.try_push(page)?;
        let link = page * BLOCK_SIZE;
        self.at = Cursor {
            offset: link + SLOT_SIZE,
            end: link + BLOCK_SIZE,
            unused: link + SLOT_SIZE,
            link,
        };
        P::relax();
        Ok(())
    }

    /// The offset of the next slot, following the chain.
    fn next_slot(&mut self) -> Result<Option<u64>> {
        if self.at.offset == self.at.end {
            match self.store.read_sealed(self.at.link)? {
                END_OF_LOG => return Ok(None),
                page => self.enter(page)?,
            }
        }
        self.at.offset += SLOT_SIZE;
        Ok(Some(self.at.offset - SLOT_SIZE))
    }

    /// Reads the next committed record into `payload`.
    pub(super) fn next_record(&mut self) -> Result<Option<Found>> {
        let key = LogKey::new(self.store.salt(), self.ino, self.chain.epoch);
        while let Some(offset) = self.next_slot()? {
            match (self.store.read_word(offset)? ^ key.mark(offset)).count_ones() {
                0 => return self.read_record(offset, key.seed(offset)).map(Some),
                1..=NEAR_MISS_BITS if self.holds_record(offset, key.seed(offset))? => {
                    return Err(Damage::Mark.into())
                }
                _ => {}
            }
        }
        Ok(None)
    }

    /// Whether a whole record starts in the slot just read, which tells a damaged mark from a word
    /// that is near it by chance. The reader stays where it is.
    #[cold]
    fn holds_record(&mut self, offset: u64, seed: u32) -> Result<bool> {
        let (at, pages) = (self.at, self.chain.pages.len());
        let outcome = self.read_record(offset, seed);
        self.at = at;
        self.chain.pages.truncate(pages);
        match outcome {
            Ok(_) => Ok(true),
            Err(Error::Corrupt(_)) => Ok(false),
            Err(error) => Err(error),
        }
    }

    fn read_record(&mut self, offset: u64, seed: u32) -> Result<Found> {
        let mut head = [0; SLOT_BYTES];
        self.store.read_metadata(offset, &mut head)?;
        let (record_type, len) = unframe(u32::get(&head[HEAD_FRAME..]))?;
        self.payload.truncate(0);
        self.payload.try_reserve(len + SLOT_BYTES)?;
        self.payload.extend(&head[HEAD_PAYLOAD..]);
        for _ in 1..slots_for(len) {
            let mut slot = [0; SLOT_BYTES];
            let offset = self.next_slot()?.ok_or(Damage::Checksum)?;
            self.store.read_metadata(offset, &mut slot)?;
            self.payload.extend(&slot[CONTINUATION_PAYLOAD..]);
        }
        self.payload.truncate(len);
        self.at.unused = self.at.offset;

        if self.checksum(seed, &head) != u32::get(&head[HEAD_CHECKSUM..]) {
            return Err(Damage::Checksum.into());
        }
        Ok(Found {
            offset,
            record_type,
        })
    }

    /// The checksum of the last record read, which starts with `head`.
    pub(super) fn checksum(&self, seed: u32, head: &[u8]) -> u32 {
        let frame = &head[HEAD_FRAME..HEAD_PAYLOAD];
        P::crc32c(P::crc32c(seed, frame), &self.payload)
    }
}
