// SPDX-License-Identifier: GPL-2.0

//! Reads what is left of a damaged log.
//!
//! Replay stops at the first flaw. This reader steps over it: each record vouches for itself, and
//! each page says where in which log it belongs.

use super::unless_out_of_memory;
use std::collections::HashSet;
use tpfs_engine::{
    format::{
        mix, slots_for, spill_checksum, unframe, Device, Epoch, Field, Ino, LogHead, LogKey,
        PageHeader, Record, Run, BLOCK_BYTES, BLOCK_SIZE, CONTINUATION_PAYLOAD, END_OF_LOG,
        HEAD_CHECKSUM, HEAD_FRAME, HEAD_PAYLOAD, INCOMPAT_TRIMMED_LOGS, INLINE_SLOTS,
        NEAR_MISS_BITS, PAGE_HEADER_OFFSET, PAGE_HEADER_SIZE, SLOTS_PER_PAGE, SLOT_BYTES,
        SLOT_SIZE,
    },
    seam::{Once, Platform, Vector},
    store::Store,
    Damage, Error, Result,
};

/// Every log page in PM, dead ones included, by inode and position. Made when first needed.
pub(crate) type PageIndex<P> = <P as tpfs_engine::seam::Runtime>::Once<Pages<P>>;

type Pages<P> = <P as tpfs_engine::seam::Runtime>::Vec<(PageHeader, u64)>;

/// The records of a log that can still be read.
pub(crate) struct Remains<P: Platform> {
    /// Each record's frame word and payload, as in a log on disk.
    stream: P::Vec<u8>,
    /// The blocks that they came from.
    pub(crate) sources: P::Vec<Run>,
    /// Whether a record is, or may be, missing.
    pub(crate) has_gaps: bool,
    /// Whether some come from a log on disk that fails its checksum.
    pub(crate) is_unverified: bool,
    /// The disk that the log starts on, if some of it cannot be read there.
    pub(crate) unread_disk: Option<Device>,
}

impl<P: Platform> Remains<P> {
    pub(crate) fn none() -> Self {
        Self {
            stream: Default::default(),
            sources: Default::default(),
            has_gaps: true,
            is_unverified: false,
            unread_disk: None,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.stream.is_empty()
    }

    /// Visits each record in order, or nothing in place of one that makes no sense.
    pub(crate) fn for_each(&self, mut visit: impl FnMut(Option<&Record<'_>>)) -> Result {
        let (mut rest, mut extents) = (&*self.stream, P::Vec::default());
        while let Some((record_type, payload, after)) = split_record(rest) {
            let record = unless_out_of_memory(Record::decode(record_type, payload, &mut extents))?;
            visit(record.as_ref().ok());
            rest = after;
        }
        Ok(())
    }
}

fn split_record(stream: &[u8]) -> Option<(u8, &[u8], &[u8])> {
    let (frame, rest) = stream.split_first_chunk::<4>()?;
    let (record_type, len) = unframe(u32::get(frame)).ok()?;
    let (payload, after) = rest.split_at_checked(len)?;
    Some((record_type, payload, after))
}

/// Reads the logs that one inode may have.
pub(crate) struct Digger<'a, P: Platform> {
    pub(crate) store: &'a Store<P>,
    pub(crate) index: &'a PageIndex<P>,
    pub(crate) ino: Ino,
}

impl<'a, P: Platform> Digger<'a, P> {
    /// Reads the log that starts at `head`. Unless that `is_guess`, no earlier page is missed.
    pub(crate) fn read(&self, head: LogHead, is_guess: bool) -> Result<Remains<P>> {
        let mut remains = Remains::none();
        let Some(epoch) = self.epoch(head) else {
            return Ok(remains);
        };
        remains.has_gaps = false;
        let slots = self.follow_chain(head, epoch, is_guess, &mut remains)?;

        let key = LogKey::new(self.store.salt(), self.ino, epoch);
        let (mut payload, mut may_spill) = (P::Vec::default(), true);
        for (index, &offset) in slots.iter().enumerate() {
            let distance = self.store.read_word(offset).map(|it| it ^ key.mark(offset));
            if distance.is_ok_and(|bits| bits.count_ones() > NEAR_MISS_BITS) {
                continue;
            }
            match unless_out_of_memory(self.read_record(&slots[index..], key, &mut payload))? {
                Ok(frame) => self.keep(frame, &payload, &mut may_spill, &mut remains)?,
                // The word only happens to be near the mark.
                Err(Error::Corrupt(_)) if distance.is_ok_and(|bits| bits != 0) => {}
                Err(_) => remains.has_gaps = true,
            }
        }
        Ok(remains)
    }

    /// Everywhere that the inode's log may start, for when its head word is no help.
    pub(crate) fn possible_heads(&self) -> Result<impl Iterator<Item = LogHead> + 'a> {
        let slots = self.store.inodes().place(self.ino).slots();
        let inline = (0..INLINE_SLOTS).find_map(|it| self.epoch_of_mark(slots + it * SLOT_SIZE));
        // A log that was trimmed starts at any position, and its dropped pages do no harm.
        let mut epochs = Vec::from_iter(inline);
        let paged = self.pages()?.iter().filter(move |(header, _)| {
            let is_new = !epochs.contains(&header.epoch);
            if is_new {
                epochs.push(header.epoch);
            }
            is_new
        });
        let paged = paged.map(|&(_, page)| LogHead::Page(page));
        Ok(paged.chain(inline.map(LogHead::Inline)))
    }

    fn epoch(&self, head: LogHead) -> Option<Epoch> {
        match head {
            LogHead::Inline(epoch) => Some(epoch),
            LogHead::Page(page) if self.store.layout().data.contains(&page) => {
                let header = self.header(page).filter(|it| it.ino == self.ino);
                let from_marks = || slots_of(page).find_map(|slot| self.epoch_of_mark(slot));
                header.map(|it| it.epoch).or_else(from_marks)
            }
            LogHead::Page(_) => None,
        }
    }

    /// Works back from the word at `offset` to the epoch in which it would be a mark.
    fn epoch_of_mark(&self, offset: u64) -> Option<Epoch> {
        let (word, salt) = (self.store.read_word(offset).ok()?, self.store.salt());
        // A mark has lost its lowest bit. Nearly all wrong guesses are too wide for an epoch.
        [word, word ^ 1].into_iter().find_map(|guess| {
            let key = LogKey(unmix(guess) ^ offset);
            let epoch = Epoch::from_bits(unmix(key.0) ^ mix(salt ^ self.ino));
            (LogKey::new(salt, self.ino, epoch).mark(offset) == word).then_some(epoch)
        })
    }

    /// The offsets of all the log's slots, in order.
    fn follow_chain(
        &self,
        head: LogHead,
        epoch: Epoch,
        is_guess: bool,
        remains: &mut Remains<P>,
    ) -> Result<P::Vec<u64>> {
        let (mut slots, place) = (P::Vec::default(), self.store.inodes().place(self.ino));
        let mut link = match head {
            LogHead::Page(page) => Ok(page),
            LogHead::Inline(_) => {
                (0..INLINE_SLOTS)
                    .try_for_each(|it| slots.try_push(place.slots() + it * SLOT_SIZE))?;
                self.store.read_sealed(place.next())
            }
        };
        let may_be_trimmed = !is_guess
            && matches!(head, LogHead::Page(_))
            && self.store.has_feature(INCOMPAT_TRIMMED_LOGS);
        let (mut seen, mut position) = (HashSet::new(), (!may_be_trimmed).then_some(0));
        let has_marks = |page| slots_of(page).any(|slot| self.epoch_of_mark(slot) == Some(epoch));
        let is_ours = |header: &PageHeader| header.ino == self.ino && header.epoch == epoch;
        while link != Ok(END_OF_LOG) {
            let is_new = |page: u64| !seen.contains(&page);
            // A guess may start at a dropped page, whose link leads to anything by now.
            let is_next = |page| match self.header(page) {
                Some(it) => is_ours(&it) && position.is_none_or(|at| at == it.position),
                None => !is_guess || has_marks(page),
            };
            let linked = link.ok().filter(|&page| {
                self.store.layout().data.contains(&page) && is_new(page) && is_next(page)
            });
            let found = match linked {
                Some(page) => Some(page),
                None => {
                    let pages = self.pages()?;
                    let later =
                        &pages[pages.partition_point(|(it, _)| Some(it.position) < position)..];
                    let mut ours = later
                        .iter()
                        .filter(|(it, page)| is_ours(it) && is_new(*page));
                    ours.next().map(|&(_, page)| page)
                }
            };
            let Some(page) = found else {
                // A whole link to the wrong place once led somewhere.
                remains.has_gaps |= link.is_ok();
                break;
            };
            let stated = self.header(page).map(|it| it.position);
            remains.has_gaps |= stated.is_none() || position.is_some_and(|it| stated != Some(it));
            position = position.max(stated).map(|it| it.saturating_add(1));
            seen.insert(page);
            remains.sources.try_push(Run::pm_block(page))?;
            slots_of(page).try_for_each(|slot| slots.try_push(slot))?;
            link = self.store.read_sealed(page * BLOCK_SIZE);
        }
        Ok(slots)
    }

    /// Reads the record that starts in the first of `slots`, and returns its frame word.
    fn read_record(&self, slots: &[u64], key: LogKey, payload: &mut P::Vec<u8>) -> Result<u32> {
        let (mut head, mut slot) = ([0; SLOT_BYTES], [0; SLOT_BYTES]);
        self.store.read_metadata(slots[0], &mut head)?;
        let frame = u32::get(&head[HEAD_FRAME..]);
        let (_, len) = unframe(frame)?;
        payload.truncate(0);
        payload.try_extend(&head[HEAD_PAYLOAD..])?;
        for &offset in slots.iter().take(slots_for(len) as usize).skip(1) {
            self.store.read_metadata(offset, &mut slot)?;
            payload.try_extend(&slot[CONTINUATION_PAYLOAD..])?;
        }
        payload.truncate(len);
        let checksum = P::crc32c(P::crc32c(key.seed(slots[0]), &frame.to_le_bytes()), payload);
        let whole = payload.len() == len && checksum == u32::get(&head[HEAD_CHECKSUM..]);
        if !whole {
            return Err(Damage::Checksum.into());
        }
        Ok(frame)
    }

    /// Adds a record to the remains, or those that it stands for.
    fn keep(
        &self,
        frame: u32,
        payload: &[u8],
        may_spill: &mut bool,
        remains: &mut Remains<P>,
    ) -> Result {
        let mut extents = P::Vec::default();
        let Ok(Record::Spill { run, len, checksum }) =
            Record::decode(frame as u8, payload, &mut extents)
        else {
            remains.stream.try_extend(&frame.to_le_bytes())?;
            return remains.stream.try_extend(payload);
        };
        if !std::mem::take(may_spill) || !self.store.space().contains(run) {
            remains.has_gaps = true;
            return Ok(());
        }
        remains.sources.try_push(run)?;
        let mut bytes = P::Vec::try_filled(run.len as usize * BLOCK_BYTES, 0)?;
        for (index, block) in (0..).zip(bytes.chunks_mut(BLOCK_BYTES)) {
            if self
                .store
                .io()
                .read_blocks(run.addr.plus(index), block)
                .is_err()
            {
                remains.unread_disk = Some(run.addr.device());
                break;
            }
        }
        bytes.truncate(len as usize);
        remains.is_unverified =
            checksum != spill_checksum::<P>(self.store.salt(), self.ino, &bytes);
        // What precedes a bad sector is still of use. The zeros from there on were never read.
        if remains.is_unverified && remains.unread_disk.is_some() {
            let last_read = bytes.iter().rposition(|&byte| byte != 0);
            bytes.truncate(last_read.map_or(0, |it| it + 1));
        }

        let mut rest = &*bytes;
        while let Some((.., after)) = split_record(rest) {
            rest = after;
        }
        remains.has_gaps |= remains.is_unverified || !rest.is_empty();
        remains
            .stream
            .try_extend(&bytes[..bytes.len() - rest.len()])
    }

    fn header(&self, page: u64) -> Option<PageHeader> {
        let mut bytes = [0; PAGE_HEADER_SIZE];
        self.store
            .read_metadata(page * BLOCK_SIZE + PAGE_HEADER_OFFSET, &mut bytes)
            .ok()?;
        PageHeader::decode::<P>(&bytes, page, self.store.salt()).ok()
    }

    /// The pages that say they are the inode's, by position.
    fn pages(&self) -> Result<&'a [(PageHeader, u64)]> {
        let all = match self.index.get() {
            Some(all) => all,
            None => self.index.try_set(self.find_all_pages()?)?,
        };
        let ours = &all[all.partition_point(|(it, _)| it.ino < self.ino)..];
        Ok(&ours[..ours.partition_point(|(it, _)| it.ino == self.ino)])
    }

    fn find_all_pages(&self) -> Result<Pages<P>> {
        let mut all = Pages::<P>::default();
        for page in self.store.layout().data.clone() {
            if let Some(header) = self.header(page) {
                all.try_push((header, page))?;
            }
            P::relax();
        }
        all.sort_unstable_by_key(|(header, _)| (header.ino, header.position));
        Ok(all)
    }
}

fn slots_of(page: u64) -> impl Iterator<Item = u64> {
    (1..SLOTS_PER_PAGE).map(move |slot| page * BLOCK_SIZE + slot * SLOT_SIZE)
}

/// The inverse of [`mix`].
const fn unmix(mut bits: u64) -> u64 {
    bits = (bits ^ (bits >> 31) ^ (bits >> 62)).wrapping_mul(0x3196_42b2_d24d_8ec3);
    bits = (bits ^ (bits >> 27) ^ (bits >> 54)).wrapping_mul(0x96de_1b17_3f11_9089);
    bits ^ (bits >> 30) ^ (bits >> 60)
}

const _: () = assert!(unmix(mix(0x0123_4567_89ab_cdef)) == 0x0123_4567_89ab_cdef);
