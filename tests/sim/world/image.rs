// SPDX-License-Identifier: GPL-2.0

//! The contents of devices, copied on write so that a crash state costs only what it changes.

use std::{
    array,
    sync::{Arc, LazyLock, OnceLock},
};
use tpfs_engine::format::{mix, Field, BLOCK_BYTES, BLOCK_SIZE};

const CHUNK_BLOCKS: usize = 32;

/// A value that remembers its digest until it changes.
#[derive(Clone)]
struct Digested<T>(T, OnceLock<u64>);

impl<T: Clone> Digested<T> {
    fn new(value: T) -> Arc<Self> {
        Arc::new(Self(value, OnceLock::new()))
    }

    fn edit(this: &mut Arc<Self>) -> &mut T {
        let Self(value, digest) = Arc::make_mut(this);
        digest.take();
        value
    }
}

type Block = Digested<[u8; BLOCK_BYTES]>;
type Chunk = Digested<[Arc<Block>; CHUNK_BLOCKS]>;

static GARBAGE: LazyLock<Arc<Chunk>> = LazyLock::new(|| {
    let mut rng = fastrand::Rng::with_seed(0);
    Chunk::new(array::from_fn(|_| {
        Block::new(array::from_fn(|_| rng.u8(1..)))
    }))
});

/// One device.
#[derive(Clone)]
pub struct Image(Vec<Arc<Chunk>>);

impl Image {
    pub fn blocks(&self) -> u64 {
        (self.0.len() * CHUNK_BLOCKS) as u64
    }

    pub fn read(&self, mut offset: u64, mut buffer: &mut [u8]) {
        while !buffer.is_empty() {
            let (chunk, block, start) = locate(offset);
            let (now, rest) = buffer.split_at_mut(buffer.len().min(BLOCK_BYTES - start));
            now.copy_from_slice(&self.0[chunk].0[block].0[start..][..now.len()]);
            (offset, buffer) = (offset + now.len() as u64, rest);
        }
    }

    pub fn write(&mut self, mut offset: u64, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (chunk, block, start) = locate(offset);
            let (now, rest) = bytes.split_at(bytes.len().min(BLOCK_BYTES - start));
            let block = Block::edit(&mut Chunk::edit(&mut self.0[chunk])[block]);
            block[start..][..now.len()].copy_from_slice(now);
            (offset, bytes) = (offset + now.len() as u64, rest);
        }
    }

    /// A hash of every byte.
    pub fn digest(&self) -> u64 {
        let of_block = |block: &Arc<Block>| {
            *block
                .1
                .get_or_init(|| digest(block.0.chunks_exact(8).map(u64::get)))
        };
        let of_chunk =
            |chunk: &Arc<Chunk>| *chunk.1.get_or_init(|| digest(chunk.0.iter().map(of_block)));
        digest(self.0.iter().map(of_chunk))
    }
}

/// PM and the disks, by device index.
#[derive(Clone)]
pub struct Images(pub Vec<Image>);

impl Images {
    /// The word at `offset` on the device with this index.
    pub fn word(&self, device: usize, offset: u64) -> u64 {
        let mut bytes = [0; 8];
        self.0[device].read(offset, &mut bytes);
        u64::from_le_bytes(bytes)
    }

    /// Devices of these sizes in blocks, full of bytes that are not zero.
    pub fn garbage(sizes: impl IntoIterator<Item = u64>) -> Self {
        let image = |blocks| Image(vec![GARBAGE.clone(); blocks as usize / CHUNK_BLOCKS]);
        Self(sizes.into_iter().map(image).collect())
    }

    /// A hash of every byte.
    pub fn digest(&self) -> u64 {
        digest(self.0.iter().map(Image::digest))
    }
}

fn locate(offset: u64) -> (usize, usize, usize) {
    let block = (offset / BLOCK_SIZE) as usize;
    (
        block / CHUNK_BLOCKS,
        block % CHUNK_BLOCKS,
        (offset % BLOCK_SIZE) as usize,
    )
}

fn digest(words: impl Iterator<Item = u64>) -> u64 {
    let placed = words
        .zip(1u64..)
        .map(|(word, place)| mix(word ^ place.wrapping_mul(0x9e37_79b9_7f4a_7c15)));
    placed.fold(0, u64::wrapping_add)
}
