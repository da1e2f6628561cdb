// SPDX-License-Identifier: GPL-2.0

//! A volume with a disk and one sparse file, whose mover is the caller.

use crate::{take_costs, Memory};
use std::{
    cell::{Cell, RefCell},
    fmt,
    rc::Rc,
    time::Duration,
};
use tpfs_engine::{
    format::{Addr, Attr, Device, Ino, Kind, Member, Time, BLOCK_BYTES, BLOCK_SIZE, SECOND},
    seam::{Disks, Event, Host, Pm, Transfer},
    AttrChange, Counter, Error, FormatOptions, Inode, InodeCache, Media, NewInode, Result, Tunable,
    Volume, Write,
};
use tpfs_host::{Std, Uncached, World};

/// The blocks at the start of the disk, which hold its label, have memory to themselves.
const PRIVATE_BLOCKS: u64 = 1024;

/// With these, every write goes to PM, all data leaves it as soon as it can, and the log stays.
const TUNING: [(Tunable, &str); 3] = [
    (Tunable::Journal, "off"),
    (Tunable::MaxUtilization, "1"),
    (Tunable::LogUtilization, "95"),
];

type Platform = Std<Tiered>;

struct Tiered {
    clock: Cell<Time>,
    file: RefCell<Option<Rc<Inode<Platform>>>>,
}

/// A disk of any size. Its blocks take turns in the memory, so it forgets what they held.
struct FoldedDisk(Memory);

/// A file in which each even block can be an extent.
pub struct Sparse(Volume<Platform>);

impl Sparse {
    /// Formats `pm` and a disk of 1 TiB, which is folded into `disk`.
    pub fn new(pm: Memory, disk: Memory) -> Result<Self> {
        let member = Member {
            uuid: [2; 16],
            blocks: 1 << 28,
            tier: 1,
            evacuating: false,
        };
        let options = FormatOptions {
            uuid: [1; 16],
            label: b"",
            disks: &[member],
            journal_blocks: None,
            root_owner: (0, 0),
        };
        let host = Tiered {
            clock: Cell::new(1000 * SECOND),
            file: RefCell::default(),
        };
        let disks = FoldedDisk(disk);
        let volume = Volume::<Platform>::format(Media { pm, disks, host }, &options)?;
        volume.start_writing()?;
        for (tunable, value) in TUNING {
            volume.tunables().set(tunable.parse(value).expect(value));
        }
        let root = volume.load(volume.root())?;
        let file = volume.new_inode(&NewInode::plain(Kind::File, Attr::default()))?;
        volume.link(&root, b"file", &file, SECOND)?;
        volume.host().file.replace(Some(Rc::new(file)));
        Ok(Self(volume))
    }

    fn file(&self) -> Rc<Inode<Platform>> {
        self.0.host().file.borrow().clone().expect("a file")
    }

    /// Writes the extent with this number.
    pub fn write(&self, extent: u32, mut bytes: &[u8]) -> Result {
        let offset = 2 * u64::from(extent) * BLOCK_SIZE;
        let mut write = Write::new(Some(offset), bytes.len() as u64, self.0.host().now());
        write.sync = true;
        self.0.write(&self.file(), &mut write, &mut bytes).map(drop)
    }

    /// Reads the extent with this number, directly.
    pub fn read(&self, extent: u32, buffer: &mut [u8]) -> Result {
        let offset = 2 * u64::from(extent) * BLOCK_SIZE;
        let sink = &mut std::hint::black_box(buffer);
        self.0
            .read(&self.file(), offset, BLOCK_SIZE, true, sink)
            .map(drop)
    }

    /// Lets a second pass, and runs the mover until it rests. Returns the blocks that it moved.
    pub fn demote(&self) -> u64 {
        let moved = || self.0.counter(Counter::BasicBlocks) + self.0.counter(Counter::GroupBlocks);
        let (before, clock) = (moved(), &self.0.host().clock);
        clock.set(clock.get() + SECOND);
        while self.0.background_step() {}
        moved() - before
    }

    /// Drops the file from memory and loads it again. Returns the bytes of heap that it held.
    pub fn reload(&self) -> Result<u64> {
        let (ino, cached) = (self.file().ino(), &self.0.host().file);
        take_costs();
        drop(cached.take());
        let held = take_costs().freed;
        cached.replace(Some(Rc::new(self.0.load(ino)?)));
        Ok(held)
    }

    /// Cuts the file to nothing.
    pub fn truncate(&self) -> Result {
        let emptied = AttrChange {
            size: Some(0),
            ..Default::default()
        };
        self.0.set_attr(&self.file(), &emptied)
    }
}

impl World for Tiered {
    const CPUS: usize = 2;

    type Pm = Memory;
    type Disks = FoldedDisk;
    type Host = Self;
    type Cache = Uncached;
}

impl FoldedDisk {
    fn offset_of(&self, addr: Addr) -> u64 {
        let folded = match addr.block().checked_sub(PRIVATE_BLOCKS) {
            Some(later) => PRIVATE_BLOCKS + later % (self.0.blocks() - PRIVATE_BLOCKS),
            None => addr.block(),
        };
        folded * BLOCK_SIZE
    }
}

impl Disks<Platform> for FoldedDisk {
    fn read(&self, from: Addr, buffer: &mut [u8]) -> Result {
        let mut blocks = (0..).zip(buffer.chunks_mut(BLOCK_BYTES));
        blocks.try_for_each(|(index, block)| self.0.read(self.offset_of(from.plus(index)), block))
    }

    fn write(&self, to: Addr, buffer: &[u8]) -> Result {
        for (index, block) in (0..).zip(buffer.chunks(BLOCK_BYTES)) {
            self.0.write(self.offset_of(to.plus(index)), block);
        }
        Ok(())
    }

    fn write_from_pm(&self, pm: &Memory, transfers: &[Transfer]) -> Result {
        let mut block = [0; BLOCK_BYTES];
        for transfer in transfers {
            for index in 0..transfer.blocks {
                pm.read((transfer.from + index) * BLOCK_SIZE, &mut block)?;
                self.write(transfer.to.plus(index), &block)?;
            }
        }
        Ok(())
    }

    fn flush(&self, _: Device) -> Result {
        Ok(())
    }
}

impl InodeCache<Platform> for Tiered {
    type InodeRef<'a> = Rc<Inode<Platform>>;

    fn inode(
        &self,
        ino: Ino,
        _: impl FnOnce() -> Result<Inode<Platform>>,
    ) -> Result<Self::InodeRef<'_>> {
        let file = self.file.borrow().clone();
        file.filter(|file| file.ino() == ino).ok_or(Error::Busy)
    }
}

impl Host for Tiered {
    fn now(&self) -> Time {
        self.clock.get()
    }

    fn random(&self) -> u64 {
        std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0)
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

    fn report(&self, message: fmt::Arguments<'_>) {
        eprintln!("{message}");
    }

    fn trace(&self, _: Event) {}
}
