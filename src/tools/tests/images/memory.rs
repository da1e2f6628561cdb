// SPDX-License-Identifier: GPL-2.0

//! A volume in memory, so that thousands of them can be damaged in a few seconds.

use std::{
    collections::{hash_map::Entry, HashMap},
    fmt,
    sync::{
        atomic::{AtomicU64, Ordering::Relaxed},
        Arc, Mutex,
    },
    time::Duration,
};
use tpfs_check::Checker;
use tpfs_engine::{
    format::{
        mix, Addr, Device, Ino, Superblock, Time, BLOCK_BYTES, BLOCK_SIZE, SECOND, SEQUENCE_OFFSET,
    },
    seam::{Disks, Event, Fence, Host, Pm, Transfer},
    InodeCache, Media, Result,
};
use tpfs_host::{Std, Uncached, World};

pub type Platform = Std<Memory>;
pub type Volume = tpfs_engine::Volume<Platform>;
pub type Inode = tpfs_engine::Inode<Platform>;

/// The size of each device.
pub const BLOCKS: u64 = 512;

/// PM, and then one disk. Blocks are shared until they are written.
#[derive(Clone, PartialEq)]
pub struct Image(Vec<Arc<[u8; BLOCK_BYTES]>>);

impl Image {
    pub fn blank() -> Self {
        let zeros = Arc::new([0; BLOCK_BYTES]);
        Self(vec![zeros; 2 * BLOCKS as usize])
    }

    /// Where in the image a block lies.
    pub fn offset_of(addr: Addr) -> u64 {
        addr.device().index() as u64 * BLOCKS * BLOCK_SIZE + addr.offset()
    }

    pub fn read(&self, offset: u64, len: usize) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(len);
        while bytes.len() < len {
            let at = offset as usize + bytes.len();
            let rest = &self.0[at / BLOCK_BYTES][at % BLOCK_BYTES..];
            bytes.extend(&rest[..rest.len().min(len - bytes.len())]);
        }
        bytes
    }

    pub fn write(&mut self, offset: u64, mut bytes: &[u8]) {
        let mut at = offset as usize;
        while !bytes.is_empty() {
            let rest = &mut Arc::make_mut(&mut self.0[at / BLOCK_BYTES])[at % BLOCK_BYTES..];
            let len = rest.len().min(bytes.len());
            rest[..len].copy_from_slice(&bytes[..len]);
            (at, bytes) = (at + len, &bytes[len..]);
        }
    }

    pub fn word(&self, offset: u64) -> u64 {
        u64::from_le_bytes(self.read(offset, 8).try_into().unwrap())
    }

    pub fn set_word(&mut self, offset: u64, word: u64) {
        self.write(offset, &word.to_le_bytes());
    }

    pub fn flip(&mut self, offset: u64, bits: u8) {
        self.write(offset, &[self.read(offset, 1)[0] ^ bits]);
    }

    pub fn media(&self) -> Media<Platform> {
        let devices = Memory(Arc::new(State {
            image: self.clone().into(),
            history: None.into(),
        }));
        let host = Surroundings {
            inodes: Mutex::default(),
            // The clock and the random numbers start beyond those of the mount before.
            ticks: AtomicU64::new(self.word(SEQUENCE_OFFSET) << 20),
        };
        Media {
            pm: devices.clone(),
            disks: devices,
            host,
        }
    }

    fn superblock(&self) -> Superblock {
        let pm = self.media().pm;
        Superblock::read::<Platform>(&pm)
            .or_else(|_| Superblock::read_copy::<Platform>(&pm, BLOCKS - 1))
            .expect("a superblock is whole")
    }

    /// Opens a copy of the image, as fsck would.
    pub fn checker(&self) -> Checker<Platform> {
        Checker::new(self.media(), &self.superblock()).unwrap()
    }

    /// Opens a copy of the image, reading only its superblock.
    pub fn open(&self) -> Volume {
        Volume::new(self.media(), &self.superblock()).unwrap()
    }

    /// Opens a copy of the image, as a read-only mount would.
    pub fn mount(&self) -> Volume {
        let mut volume = self.open();
        volume.recover().expect("the volume mounts");
        assert_eq!(volume.damage_found(), 0);
        volume
    }
}

struct State {
    image: Mutex<Image>,
    history: Mutex<Option<Vec<Image>>>,
}

#[derive(Clone)]
pub struct Memory(Arc<State>);

impl Memory {
    pub fn image(&self) -> Image {
        self.0.image.lock().unwrap().clone()
    }

    /// From now on, keeps the image as it is after each store.
    pub fn record(&self) {
        *self.0.history.lock().unwrap() = Some(Vec::new());
    }

    pub fn history(&self) -> Vec<Image> {
        self.0.history.lock().unwrap().take().unwrap_or_default()
    }
}

impl World for Memory {
    const CPUS: usize = 1;

    type Pm = Self;
    type Disks = Self;
    type Host = Surroundings;
    type Cache = Uncached;
}

impl Pm for Memory {
    fn blocks(&self) -> u64 {
        BLOCKS
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result {
        buffer.copy_from_slice(&self.0.image.lock().unwrap().read(offset, buffer.len()));
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) {
        self.0.image.lock().unwrap().write(offset, bytes);
        if let Some(history) = &mut *self.0.history.lock().unwrap() {
            history.push(self.image());
        }
    }

    fn write_word(&self, offset: u64, word: u64) {
        Pm::write(self, offset, &word.to_le_bytes());
    }

    fn zero(&self, offset: u64, len: usize) {
        Pm::write(self, offset, &vec![0; len]);
    }

    fn copy(&self, from: u64, to: u64, len: usize) -> Result {
        let bytes = self.0.image.lock().unwrap().read(from, len);
        Pm::write(self, to, &bytes);
        Ok(())
    }

    fn fence(&self, _: Fence) {}
}

impl Disks<Platform> for Memory {
    fn read(&self, from: Addr, buffer: &mut [u8]) -> Result {
        Pm::read(self, Image::offset_of(from), buffer)
    }

    fn write(&self, to: Addr, buffer: &[u8]) -> Result {
        Pm::write(self, Image::offset_of(to), buffer);
        Ok(())
    }

    fn write_from_pm(&self, _: &Self, transfers: &[Transfer]) -> Result {
        transfers.iter().try_for_each(|it| {
            let len = it.blocks as usize * BLOCK_BYTES;
            self.copy(it.from * BLOCK_SIZE, Image::offset_of(it.to), len)
        })
    }

    fn flush(&self, _: Device) -> Result {
        Ok(())
    }
}

pub struct Surroundings {
    inodes: Mutex<HashMap<Ino, Arc<Inode>>>,
    /// Each look at the clock takes a second.
    ticks: AtomicU64,
}

impl Surroundings {
    fn tick(&self) -> u64 {
        self.ticks.fetch_add(1, Relaxed)
    }
}

impl InodeCache<Platform> for Surroundings {
    type InodeRef<'a> = Arc<Inode>;

    fn inode(&self, ino: Ino, load: impl FnOnce() -> Result<Inode>) -> Result<Arc<Inode>> {
        let mut inodes = self.inodes.lock().unwrap();
        if let Entry::Vacant(place) = inodes.entry(ino) {
            place.insert(Arc::new(load()?));
        }
        Ok(inodes[&ino].clone())
    }
}

impl Host for Surroundings {
    fn now(&self) -> Time {
        (self.tick() as Time + 1) * SECOND
    }

    fn random(&self) -> u64 {
        mix(!self.tick())
    }

    fn memory_is_plentiful(&self) -> bool {
        false
    }

    fn in_parallel(&self, count: usize, work: &(impl Fn(usize) + Sync)) {
        (0..count).for_each(work);
    }

    fn wake_movers(&self) {}

    fn wait_for_movers(&self, _: Duration, _: impl FnOnce() -> bool) -> Result<bool> {
        Ok(false)
    }

    fn report(&self, _: fmt::Arguments<'_>) {}

    fn trace(&self, _: Event) {}
}
