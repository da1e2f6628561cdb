// SPDX-License-Identifier: GPL-2.0

//! A volume in DRAM, and the operations that the native benchmarks repeat on it.

mod tiered;
mod world;

pub use tiered::Sparse;
pub use world::{take_costs, Costs, Memory};

use tpfs_engine::{
    format::{Attr, Kind, BLOCK_BYTES, SECOND},
    AttrChange, FormatOptions, Inode, Media, NewInode, Result, Tunable, Volume, Write,
};
use world::{Dram, Native};

/// Enough PM for any of the benchmarks.
pub const PM_BYTES: usize = 128 << 20;

/// A file that is appended to for ever starts again at this size.
const LONGEST_FILE: u64 = 64 << 20;

/// A buffer that is aligned as a program's would be.
#[repr(align(4096))]
pub struct Page(pub [u8; BLOCK_BYTES]);

/// Something that can be repeated for ever.
pub type Operation = fn(&Subject, &mut Page) -> Result;

/// What is measured, by name.
pub const OPERATIONS: [(&str, Operation); 4] = [
    ("128-byte append", |it, page| it.append(&page.0[..128])),
    ("4 KiB overwrite", |it, page| it.write(Some(0), &page.0)),
    ("4 KiB read", |it, page| it.read(0, &mut page.0)),
    ("Create and delete", |it, _| it.create_and_delete()),
];

/// A volume with one file.
pub struct Subject {
    volume: Volume<Native>,
    root: Inode<Native>,
    file: Inode<Native>,
}

impl Subject {
    /// Formats `pm`. The file starts with one block.
    pub fn new(pm: Memory, range_lock: &str) -> Result<Self> {
        let options = FormatOptions {
            uuid: [1; 16],
            label: b"",
            disks: &[],
            journal_blocks: None,
            root_owner: (0, 0),
        };
        let (disks, host) = (Dram, Dram);
        let volume = Volume::format(Media { pm, disks, host }, &options)?;
        volume.start_writing()?;
        let range_lock = Tunable::RangeLock.parse(range_lock);
        volume.tunables().set(range_lock.expect("a range lock"));
        let root = volume.load(volume.root())?;
        let file = volume.new_inode(&NewInode::plain(Kind::File, Attr::default()))?;
        volume.link(&root, b"file", &file, SECOND)?;
        let subject = Self { volume, root, file };
        subject.append(&[1; BLOCK_BYTES])?;
        Ok(subject)
    }

    /// Writes at `offset`, or at the end of the file.
    pub fn write(&self, offset: Option<u64>, mut bytes: &[u8]) -> Result {
        let mut write = Write::new(offset, bytes.len() as u64, SECOND);
        self.volume
            .write(&self.file, &mut write, &mut bytes)
            .map(drop)
    }

    /// Fills `buffer` from `offset` on.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result {
        let mut buffer = std::hint::black_box(buffer);
        self.volume
            .read(&self.file, offset, buffer.len() as u64, false, &mut buffer)
            .map(drop)
    }

    fn append(&self, bytes: &[u8]) -> Result {
        if self.file.size() >= LONGEST_FILE {
            let emptied = AttrChange {
                size: Some(0),
                ..Default::default()
            };
            self.volume.set_attr(&self.file, &emptied)?;
        }
        self.write(None, bytes)
    }

    fn create_and_delete(&self) -> Result {
        let Self { volume, root, .. } = self;
        let inode = volume.new_inode(&NewInode::plain(Kind::File, Attr::default()))?;
        volume.link(root, b"other", &inode, SECOND)?;
        volume.unlink(root, b"other", &inode, SECOND)?;
        volume.evict(&inode);
        Ok(())
    }
}
