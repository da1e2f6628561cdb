// SPDX-License-Identifier: GPL-2.0

//! Making a volume.

use crate::{
    atomic::Release,
    format::{
        seal, Attr, InodeState, Kind, Layout, Member, SuperHeader, Superblock, Uuid, BLOCK_BYTES,
        BLOCK_SIZE, FORMAT_VERSION, IDLE, MAX_DEVICES, MAX_LABEL_LEN, MAX_PM_BLOCKS,
        SUPERBLOCK_MAGIC, TRANSACTION_JOURNALS,
    },
    inode::Change,
    seam::{Fence, Host, Lock, Platform, Pm},
    space::Priority,
    Error, Media, NewInode, Result, Volume,
};

/// What a new volume is to be.
#[derive(Clone, Copy, Debug)]
pub struct FormatOptions<'a> {
    /// Its identity.
    pub uuid: Uuid,
    /// Its name.
    pub label: &'a [u8],
    /// Its disks, which become devices 1, 2 and so on.
    pub disks: &'a [Member],
    /// The data blocks of its journal. By default a volume with no disk has none.
    pub journal_blocks: Option<u64>,
    /// The owner and the group of its root directory.
    pub root_owner: (u32, u32),
}

impl FormatOptions<'_> {
    fn superblock(&self, pm_blocks: u64, salt: u64, created: i64) -> Result<Superblock> {
        let (mut label, mut members) = ([0; MAX_LABEL_LEN], [None; MAX_DEVICES]);
        label
            .get_mut(..self.label.len())
            .ok_or(Error::NameTooLong)?
            .copy_from_slice(self.label);
        let places = members
            .get_mut(1..=self.disks.len())
            .ok_or(Error::Invalid)?;
        for (place, disk) in places.iter_mut().zip(self.disks) {
            *place = Some(disk.is_possible().then_some(*disk).ok_or(Error::Invalid)?);
        }
        let usual_journal = match self.disks {
            [] => 0,
            _ => Layout::default_journal_blocks(pm_blocks),
        };
        let header = SuperHeader {
            magic: SUPERBLOCK_MAGIC,
            version: FORMAT_VERSION,
            block_size: BLOCK_SIZE as u32,
            compat: 0,
            ro_compat: 0,
            incompat: 0,
            uuid: self.uuid,
            label,
            sequence: 0,
            epoch: 0,
            salt,
            pm_blocks,
            journal_blocks: self.journal_blocks.unwrap_or(usual_journal),
            root: 0,
            saved_space: 0,
            created,
            reserved: [0; 72],
        };
        Ok(Superblock { header, members })
    }
}

impl<P: Platform> Volume<P> {
    /// Makes an empty volume on `media`, and returns it closed for writing.
    ///
    /// Options that cannot be met are refused before anything is written. The superblocks come
    /// last, so a crash leaves the whole volume or none.
    pub fn format(media: Media<P>, options: &FormatOptions<'_>) -> Result<Self> {
        let (pm_blocks, now) = (media.pm.blocks().min(MAX_PM_BLOCKS), media.host.now());
        let superblock = options.superblock(pm_blocks, media.host.random(), now)?;
        let mut volume = Self::new(media, &superblock)?;

        // The first block goes first: without its magic, no other copy counts.
        for block in [0, pm_blocks - 1] {
            volume.pm.write_word(block * BLOCK_SIZE, 0);
            volume.pm.fence(Fence::Superblock);
            volume.pm.zero(block * BLOCK_SIZE, BLOCK_BYTES);
        }
        let journals = (0..TRANSACTION_JOURNALS).map(|it| (Layout::transaction_offset(it), IDLE));
        let map = (0..volume.layout.map_words()).map(|it| (Layout::map_word_offset(it), 0));
        for (offset, payload) in journals.chain(map) {
            volume.pm.write_word(offset, seal(offset, payload));
        }
        volume.format_journal();
        volume.load_journal()?;
        volume
            .space
            .devices()
            .for_each(|device| volume.space.fill(device));
        volume.write_labels(&superblock, volume.space.disks())?;

        volume.writable.store(true, Release);
        let (uid, gid) = options.root_owner;
        let attr = Attr {
            mode: 0o755,
            uid,
            gid,
            atime: now,
            mtime: now,
            ctime: now,
            ..Attr::default()
        };
        let root = volume.new_inode(&NewInode::plain(Kind::Directory, attr))?;
        let mut change = Change::begin(&volume, [&root])?;
        change.edit_attr(&root, now, |attr| attr.parent = root.ino())?;
        change.set_life(&root, InodeState::Live)?;
        change.commit(Priority::Metadata)?;
        drop(change);

        volume.root = root.ino();
        volume.superblock.lock().header.root = root.ino();
        volume.stop_writing();
        Ok(volume)
    }
}
