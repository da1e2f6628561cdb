// SPDX-License-Identifier: GPL-2.0

//! Devices in memory that can be copied at a fence, and a host in which nothing is left to chance.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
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

pub type Platform = Std<Devices>;
pub type Volume = tpfs_engine::Volume<Platform>;
pub type Inode = tpfs_engine::Inode<Platform>;

/// The size of each device: 16 MiB, the least that mkfs takes.
pub const BLOCKS: u64 = 4096;

/// What mkfs erases at each end of a device.
const ERASED_BYTES: usize = 1 << 20;

/// The clock starts in November 2023, and each look at it takes about a millisecond.
const START: Time = 1_700_000_000 * SECOND;
const TICK: Time = 1_000_003;

/// PM and three disks, and how far the clock and the random numbers have come.
#[derive(Clone)]
pub struct Image {
    pub devices: [Vec<u8>; 4],
    ticks: u64,
}

impl Image {
    /// Devices full of old bytes, which show wherever zeros are wrongly taken for granted.
    pub fn used_before() -> Self {
        let size = BLOCKS as usize * BLOCK_BYTES;
        let mut device = vec![0; size];
        device[ERASED_BYTES..size - ERASED_BYTES].fill(0xa5);
        Self {
            devices: std::array::from_fn(|_| device.clone()),
            ticks: 0,
        }
    }

    pub fn bytes(&self, device: Device, offset: u64, len: usize) -> &[u8] {
        &self.devices[device.index()][offset as usize..][..len]
    }

    /// Media that start as a copy of the image.
    pub fn media(&self) -> Media<Platform> {
        let devices = Devices(Rc::new(Shared {
            image: self.clone().into(),
            power_fails_at: None.into(),
            left_by_power_cut: None.into(),
        }));
        Media {
            pm: devices.clone(),
            disks: devices.clone(),
            host: Surroundings {
                devices,
                inodes: RefCell::default(),
            },
        }
    }

    pub fn superblock(&self) -> Superblock {
        Superblock::read::<Platform>(&self.media().pm).unwrap()
    }

    pub fn open(&self) -> Volume {
        Volume::new(self.media(), &self.superblock()).unwrap()
    }
}

struct Shared {
    image: RefCell<Image>,
    power_fails_at: Cell<Option<Fence>>,
    left_by_power_cut: RefCell<Option<Image>>,
}

#[derive(Clone)]
pub struct Devices(Rc<Shared>);

impl Devices {
    pub fn image(&self) -> Image {
        self.0.image.borrow().clone()
    }

    /// The image as it is at the first `fence` of `work`.
    pub fn image_at(&self, fence: Fence, work: impl FnOnce()) -> Image {
        self.0.power_fails_at.set(Some(fence));
        work();
        self.0.left_by_power_cut.take().expect("the fence came")
    }

    fn load(&self, device: Device, offset: u64, buffer: &mut [u8]) {
        buffer.copy_from_slice(self.0.image.borrow().bytes(device, offset, buffer.len()));
    }

    fn store(&self, device: Device, offset: u64, bytes: &[u8]) {
        let device = &mut self.0.image.borrow_mut().devices[device.index()];
        device[offset as usize..][..bytes.len()].copy_from_slice(bytes);
    }

    fn copy_from_pm(&self, from: u64, device: Device, to: u64, len: usize) {
        let mut bytes = vec![0; len];
        self.load(Device::PM, from, &mut bytes);
        self.store(device, to, &bytes);
    }

    fn tick(&self) -> u64 {
        let mut image = self.0.image.borrow_mut();
        image.ticks += 1;
        image.ticks
    }
}

impl World for Devices {
    type Pm = Self;
    type Disks = Self;
    type Host = Surroundings;
    type Cache = Uncached;
}

impl Pm for Devices {
    fn blocks(&self) -> u64 {
        BLOCKS
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result {
        self.load(Device::PM, offset, buffer);
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) {
        self.store(Device::PM, offset, bytes);
    }

    fn write_word(&self, offset: u64, word: u64) {
        self.store(Device::PM, offset, &word.to_le_bytes());
    }

    fn zero(&self, offset: u64, len: usize) {
        self.store(Device::PM, offset, &vec![0; len]);
    }

    fn copy(&self, from: u64, to: u64, len: usize) -> Result {
        self.copy_from_pm(from, Device::PM, to, len);
        Ok(())
    }

    fn fence(&self, purpose: Fence) {
        if self.0.power_fails_at.get() == Some(purpose) {
            self.0.power_fails_at.set(None);
            self.0.left_by_power_cut.replace(Some(self.image()));
        }
    }
}

impl Disks<Platform> for Devices {
    fn read(&self, from: Addr, buffer: &mut [u8]) -> Result {
        self.load(from.device(), from.offset(), buffer);
        Ok(())
    }

    fn write(&self, to: Addr, buffer: &[u8]) -> Result {
        self.store(to.device(), to.offset(), buffer);
        Ok(())
    }

    fn write_from_pm(&self, _: &Self, transfers: &[Transfer]) -> Result {
        for &Transfer { from, to, blocks } in transfers {
            let len = blocks as usize * BLOCK_BYTES;
            self.copy_from_pm(from * BLOCK_SIZE, to.device(), to.offset(), len);
        }
        Ok(())
    }

    fn flush(&self, _: Device) -> Result {
        Ok(())
    }
}

pub struct Surroundings {
    devices: Devices,
    pub inodes: RefCell<BTreeMap<Ino, Rc<Inode>>>,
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
        START + self.devices.tick() as Time * TICK
    }

    fn random(&self) -> u64 {
        mix(!self.devices.tick())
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

    fn report(&self, message: fmt::Arguments<'_>) {
        panic!("the engine reports: {message}");
    }

    fn trace(&self, _: Event) {}
}
