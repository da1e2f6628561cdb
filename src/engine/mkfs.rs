// SPDX-License-Identifier: GPL-2.0

//! Making a volume.

use crate::{
    format::{
        padded_label, Attr, InodeState, Kind, Layout, Member, Record, SuperHeader, Superblock,
        Uuid, BLOCK_SIZE, FORMAT_VERSION, INCOMPAT_GUARDS, INCOMPAT_GUEST_INODES,
        INCOMPAT_JOURNAL_BORROWS, INCOMPAT_TRIMMED_LOGS, MAX_DEVICES, MAX_PM_BLOCKS,
        RO_COMPAT_SAVED_OVERLAYS, SUPERBLOCK_MAGIC,
    },
    fs::{NewInode, RawInode},
    seam::{Host, Platform, Pm},
    store::{Media, Store},
    Error, Result,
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
        let label = padded_label(self.label).ok_or(Error::NameTooLong)?;
        if self.disks.len() >= MAX_DEVICES || !self.disks.iter().all(Member::is_possible) {
            return Err(Error::Invalid);
        }
        let mut members = [None; MAX_DEVICES];
        for (place, disk) in members[1..].iter_mut().zip(self.disks) {
            *place = Some(*disk);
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
            ro_compat: RO_COMPAT_SAVED_OVERLAYS,
            incompat: INCOMPAT_GUARDS
                | INCOMPAT_GUEST_INODES
                | INCOMPAT_JOURNAL_BORROWS
                | INCOMPAT_TRIMMED_LOGS,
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
            reserved: [0; 8],
        };
        Ok(Superblock {
            header,
            members,
            forgotten: Default::default(),
        })
    }
}

/// See [`crate::Volume::format`].
pub(crate) fn format<P: Platform>(
    media: Media<P>,
    options: &FormatOptions<'_>,
) -> Result<Store<P>> {
    let (pm_blocks, now) = (media.pm.blocks().min(MAX_PM_BLOCKS), media.host.now());
    let superblock = options.superblock(pm_blocks, media.host.random(), now)?;
    let store = Store::new(media, &superblock)?;
    store.format()?;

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
    let root = RawInode::create(&store, &NewInode::plain(Kind::Directory, attr))?;
    let own_parent = Record::Attr(Attr {
        parent: root.ino(),
        ..root.logged_attr()
    });
    root.append(
        &store,
        &own_parent,
        Some(store.inodes().state_store(root.ino(), InodeState::Live)),
    )?;
    store.set_root(root.ino());
    store.stop_writing();
    Ok(store)
}
