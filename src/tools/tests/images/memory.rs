// SPDX-License-Identifier: GPL-2.0

//! A volume in memory, so that thousands of them can be damaged in a few seconds.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    fmt,
    rc::Rc,
    time::Duration,
};
use tpfs_engine::{
    format::{mix, Addr, Device, Ino, Superblock, Time, BLOCK_BYTES, BLOCK_SIZE, SECOND},
    seam::{Disks, Event, Fence, Host, Pm, Transfer},
    Media, Result,
};
use tpfs_host::{Std, Uncached, World};

pub type Platform = Std<Memory>;
pub type Volume = tpfs_engine::Volume<Platform>;
pub type Inode = tpfs_engine::Inode<Platform>;

/// The size of each device.
pub const BLOCKS: u64 = 512;

/// PM, and then one disk. Blocks are shared until they are written.
#[derive(Clone, PartialEq)]
pub struct Image(Vec<Rc<[u8; BLOCK_BYTES]>>);

impl Image {
    pub fn blank() -> Self {
        let zeros = Rc::new([0; BLOCK_BYTES]);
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
            let rest = &mut Rc::make_mut(&mut self.0[at / BLOCK_BYTES])[at % BLOCK_BYTES..];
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
        let devices = Memory(Rc::new(State {
            image: self.clone().into(),
            history: None.into(),
        }));
        let host = Surroundings {
            inodes: RefCell::default(),
            ticks: Cell::new(self.word(SEQUENCE_OFFSET) << 20),
        };
        Media {
            pm: devices.clone(),
            disks: devices,
            host,
        }
    }

    /// Opens a copy of the image, as fsck would.
    pub fn open(&self) -> Volume {
        let media = self.media();
        let superblock = Superblock::read::<Platform>(&media.pm)
            .or_else(|_| Superblock::read_copy::<Platform>(&media.pm, BLOCKS - 1));
        Volume::new(media, &superblock.expect("a superblock is whole")).unwrap()
    }

    /// Opens a copy of the image, as a read-only mount would.
    pub fn mount(&self) -> Volume {
        let mut volume = self.open();
        volume.recover().expect("the volume mounts");
        assert_eq!(volume.damage_found(), 0);
        volume
    }
}

/// Starts the clock and the random numbers of each mount beyond those of the one before.
const SEQUENCE_OFFSET: u64 = 120;

struct State {
    image: RefCell<Image>,
    history: RefCell<Option<Vec<Image>>>,
}

#[derive(Clone)]
pub struct Memory(Rc<State>);

impl Memory {
    pub fn image(&self) -> Image {
        self.0.image.borrow().clone()
    }

    /// From now on, keeps the image as it is after each store.
    pub fn record(&self) {
        self.0.history.replace(Some(Vec::new()));
    }

    pub fn history(&self) -> Vec<Image> {
        self.0.history.take().unwrap_or_default()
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
        buffer.copy_from_slice(&self.0.image.borrow().read(offset, buffer.len()));
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) {
        self.0.image.borrow_mut().write(offset, bytes);
        if let Some(history) = &mut *self.0.history.borrow_mut() {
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
        let bytes = self.0.image.borrow().read(from, len);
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
    inodes: RefCell<HashMap<Ino, Rc<Inode>>>,
    /// Each look at the clock takes a second.
    ticks: Cell<u64>,
}

impl Surroundings {
    fn tick(&self) -> u64 {
        self.ticks.replace(self.ticks.get() + 1)
    }
}

impl Host<Platform> for Surroundings {
    type InodeRef<'a> = Rc<Inode>;

    fn inode(&self, volume: &Volume, ino: Ino) -> Result<Rc<Inode>> {
        if !self.inodes.borrow().contains_key(&ino) {
            let inode = Rc::new(volume.load(ino)?);
            self.inodes.borrow_mut().insert(ino, inode);
        }
        Ok(self.inodes.borrow()[&ino].clone())
    }

    fn now(&self) -> Time {
        (self.tick() as Time + 1) * SECOND
    }

    fn random(&self) -> u64 {
        mix(!self.tick())
    }

    fn memory_is_plentiful(&self) -> bool {
        false
    }

    fn in_parallel(&self, volume: &Volume, count: usize, work: &(dyn Fn(&Volume, usize) + Sync)) {
        (0..count).for_each(|index| work(volume, index));
    }

    fn wake_movers(&self) {}

    fn wait_for_movers(&self, _: &Volume, _: Duration) -> Result<bool> {
        Ok(false)
    }

    fn report(&self, _: fmt::Arguments<'_>) {}

    fn trace(&self, _: Event) {}
}
