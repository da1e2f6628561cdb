// SPDX-License-Identifier: GPL-2.0

//! Saves free space at a clean unmount, and loads it at the next mount.

use crate::{
    format::{
        Device, Field, SnapshotHeader, SnapshotItem, SuperHeader, BLOCK_BYTES, BLOCK_SIZE,
        SNAPSHOT_ITEM_SIZE, SNAPSHOT_PAGE_ITEMS,
    },
    seam::{Platform, Pm, Vector},
    Damage, Error, Result, Volume,
};

impl<P: Platform> Volume<P> {
    /// Visits everything that a snapshot of the volume would hold.
    pub(crate) fn for_each_snapshot_item(
        &self,
        mut visit: impl FnMut(SnapshotItem) -> Result,
    ) -> Result {
        visit(SnapshotItem::InodeCount(self.inodes.count()))?;
        visit(SnapshotItem::UnlinkReserve(self.space.promised()))?;
        self.inodes
            .for_each_free(|page, mask| visit(SnapshotItem::FreeInodes { page, mask }))?;
        self.space.devices().try_for_each(|device| {
            self.space
                .for_each_free(device, |run| visit(SnapshotItem::Free(run)))
        })
    }

    /// Writes the snapshot into free PM, without a fence, and returns its first page.
    pub(super) fn save_snapshot(&self, epoch: u64) -> Result<u64> {
        let mut items = 0usize;
        self.for_each_snapshot_item(|_| {
            items += 1;
            Ok(())
        })?;
        let pages = self.free_pages(items.div_ceil(SNAPSHOT_PAGE_ITEMS))?;

        let mut bytes = P::Vec::try_filled(BLOCK_BYTES, 0)?;
        let mut written = 0;
        self.for_each_snapshot_item(|item| {
            let (position, index) = (written / SNAPSHOT_PAGE_ITEMS, written % SNAPSHOT_PAGE_ITEMS);
            let end = page_len(index + 1);
            bytes[page_len(index)..end].copy_from_slice(&item.encode());
            written += 1;
            if index + 1 == SNAPSHOT_PAGE_ITEMS || written == items {
                let page = *pages.get(position).ok_or(Error::Busy)?;
                let header = SnapshotHeader {
                    checksum: 0,
                    items: index as u32 + 1,
                    next: pages.get(position + 1).copied().unwrap_or(0),
                    epoch,
                    position: position as u64,
                };
                bytes[..SnapshotHeader::SIZE].copy_from_slice(&header.encode());
                self.page_checksum(page, &bytes[..end]).put(&mut bytes);
                self.pm.write(page * BLOCK_SIZE, &bytes[..end]);
            }
            Ok(())
        })?;
        pages
            .first()
            .copied()
            .filter(|_| written == items)
            .ok_or(Error::Busy)
    }

    /// Finds `count` good, free blocks of PM, leaving them free.
    fn free_pages(&self, count: usize) -> Result<P::Vec<u64>> {
        let mut pages = P::Vec::default();
        pages.try_reserve(count)?;
        self.space.for_each_free(Device::PM, |run| {
            let good =
                (run.addr.block()..run.end().block()).filter(|&it| !self.pm.is_bad(it..it + 1));
            good.take(count - pages.len())
                .for_each(|page| pages.push(page));
            Ok(())
        })?;
        (pages.len() == count).then_some(pages).ok_or(Error::PmFull)
    }

    fn page_checksum(&self, page: u64, bytes: &[u8]) -> u32 {
        P::crc32c((self.salt ^ page) as u32, &bytes[u32::SIZE..])
    }

    /// Visits the items of the snapshot that `superblock` names.
    pub(crate) fn read_snapshot(
        &self,
        superblock: &SuperHeader,
        mut visit: impl FnMut(SnapshotItem) -> Result,
    ) -> Result {
        let mut bytes = P::Vec::try_filled(BLOCK_BYTES, 0)?;
        let (mut page, mut position) = (superblock.snapshot, 0);
        while page != 0 {
            if !self.layout.data.contains(&page) {
                return Err(Damage::Snapshot.into());
            }
            self.read_metadata(page * BLOCK_SIZE, &mut bytes)?;
            let header = SnapshotHeader::decode(&Field::get(&bytes));
            let used = bytes
                .get(..page_len(header.items as usize))
                .ok_or(Damage::Snapshot)?;
            let whole = header.checksum == self.page_checksum(page, used);
            if !whole || header.epoch != superblock.epoch || header.position != position {
                return Err(Damage::Snapshot.into());
            }
            for item in used[SnapshotHeader::SIZE..].chunks_exact(SNAPSHOT_ITEM_SIZE) {
                let item = SnapshotItem::decode(&Field::get(item))?;
                if !self.is_within_bounds(item) {
                    return Err(Damage::Snapshot.into());
                }
                visit(item)?;
            }
            (page, position) = (header.next, position + 1);
            P::relax();
        }
        Ok(())
    }

    /// Judged as it is read, so that a check accepts no item that a mount would refuse.
    fn is_within_bounds(&self, item: SnapshotItem) -> bool {
        match item {
            SnapshotItem::Free(run) => run.len > 0 && self.space.contains(run),
            // `add_free_inodes` bounds these, and a check compares them with the true ones.
            SnapshotItem::FreeInodes { .. } => true,
            SnapshotItem::InodeCount(count) => count < self.layout.pm_blocks * BLOCK_SIZE,
            SnapshotItem::UnlinkReserve(blocks) => blocks < 1 << 40,
        }
    }

    pub(super) fn load_snapshot(&self, superblock: &SuperHeader) -> Result {
        self.read_snapshot(superblock, |item| {
            match item {
                SnapshotItem::Free(run) if self.space.release(run) => {}
                SnapshotItem::Free(_) => return Err(Damage::Snapshot.into()),
                SnapshotItem::FreeInodes { page, mask } => self.add_free_inodes(page, mask)?,
                SnapshotItem::InodeCount(count) => self.inodes.add_to_count(count),
                SnapshotItem::UnlinkReserve(blocks) => {
                    self.space.repromise(self.space.promised(), blocks);
                }
            }
            Ok(())
        })
    }
}

/// The bytes of a page that holds so many items.
fn page_len(items: usize) -> usize {
    SnapshotHeader::SIZE + items * SNAPSHOT_ITEM_SIZE
}
