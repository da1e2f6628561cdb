// SPDX-License-Identifier: GPL-2.0

//! Cuts a record into slots.

use crate::{
    format::{
        frame, Field, LogKey, Record, WordStore, BLOCK_SIZE, CONTINUATION_PAYLOAD, HEAD_CHECKSUM,
        HEAD_FRAME, HEAD_PAYLOAD, SLOT_BYTES, SLOT_SIZE,
    },
    seam::Platform,
    store::Io,
};

/// Writes `record` from `offset` on, running on into `later_pages`, and returns its mark.
#[inline]
pub(super) fn write<P: Platform>(
    io: &Io<P>,
    key: LogKey,
    offset: u64,
    later_pages: &[u64],
    record: &Record<'_>,
) -> WordStore {
    let (record_type, len) = record.shape();
    let mut head = [0; SLOT_BYTES];
    frame(record_type, len).put(&mut head[HEAD_FRAME..]);

    let checksum = if len <= SLOT_BYTES - HEAD_PAYLOAD {
        let mut end = HEAD_PAYLOAD;
        record.encode(|bytes| {
            head[end..end + bytes.len()].copy_from_slice(bytes);
            end += bytes.len();
        });
        P::crc32c(key.seed(offset), &head[HEAD_FRAME..end])
    } else {
        write_long::<P>(io, key.seed(offset), &mut head, offset, later_pages, record)
    };
    checksum.put(&mut head[HEAD_CHECKSUM..]);
    io.write(offset, &head);
    WordStore {
        offset,
        word: key.mark(offset),
    }
}

/// Fills in the payload of `head`, writes the slots after it, and returns the checksum.
fn write_long<P: Platform>(
    io: &Io<P>,
    seed: u32,
    head: &mut [u8; SLOT_BYTES],
    mut offset: u64,
    later_pages: &[u64],
    record: &Record<'_>,
) -> u32 {
    let mut checksum = P::crc32c(seed, &head[HEAD_FRAME..HEAD_PAYLOAD]);
    let mut later_pages = later_pages.iter();
    let mut emit = |slot: &[u8; SLOT_BYTES]| {
        offset += SLOT_SIZE;
        if offset % BLOCK_SIZE == 0 {
            offset = later_pages
                .next()
                .map_or(offset, |page| page * BLOCK_SIZE + SLOT_SIZE);
        }
        io.write(offset, slot);
    };

    let (mut slot, mut filled, mut in_head) = (*head, HEAD_PAYLOAD, true);
    record.encode(|mut bytes| {
        checksum = P::crc32c(checksum, bytes);
        while !bytes.is_empty() {
            if filled == SLOT_BYTES {
                if core::mem::take(&mut in_head) {
                    *head = slot;
                } else {
                    emit(&slot);
                }
                (slot, filled) = ([0; SLOT_BYTES], CONTINUATION_PAYLOAD);
            }
            let (now, rest) = bytes.split_at(bytes.len().min(SLOT_BYTES - filled));
            slot[filled..filled + now.len()].copy_from_slice(now);
            filled += now.len();
            bytes = rest;
        }
    });
    emit(&slot);
    checksum
}
