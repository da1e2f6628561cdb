// SPDX-License-Identifier: GPL-2.0

//! Saves free space at a clean unmount, and loads it at the next mount.

use super::Store;
use crate::{
    format::{
        Device, Field, Ino, Run, SavedItem, SavedPageHeader, SuperHeader, BLOCK_BYTES, BLOCK_SIZE,
        INODES_PER_PAGE, SAVED_ITEM_SIZE, SAVED_PAGE_ITEMS,
    },
    seam::{Platform, Vector},
    Damage, Error, Result,
};

impl<P: Platform> Store<P> {
    /// Visits everything that is to be saved.
    fn for_each_item_to_save(
        &self,
        header: &SuperHeader,
        mut visit: impl FnMut(SavedItem) -> Result,
    ) -> Result {
        visit(SavedItem::InodeCount(self.inodes().count()))?;
        visit(SavedItem::UnlinkReserve(self.space.promised()))?;
        self.inode_pools
            .for_each_free(|page, mask| visit(SavedItem::FreeInodes { page, mask }))?;
        self.journal().for_each_item_to_save(&mut visit)?;
        let inodes = self.inodes();
        inodes
            .guests()
            .for_each(|ino, place| visit(SavedItem::Guest(ino, place)))?;
        self.space.devices().try_for_each(|device| {
            self.space
                .for_each_free(device, |run| visit(SavedItem::Free(run)))
        })?;
        if header.saves_overlays() {
            self.for_each_overlay_to_save(visit)?;
        }
        Ok(())
    }

    /// Writes the saved space into free PM, without a fence, and returns its first page.
    pub(super) fn save_space(&self, superblock: &SuperHeader) -> Result<u64> {
        let mut pages =
            self.free_pages(self.count_items(superblock)?.div_ceil(SAVED_PAGE_ITEMS))?;
        // The pages may have held some of the overlays that were counted.
        pages
            .iter()
            .for_each(|&page| self.vacate(Run::pm_block(page)));
        let items = self.count_items(superblock)?;
        pages.truncate(items.div_ceil(SAVED_PAGE_ITEMS));

        let mut bytes = P::Vec::try_filled(BLOCK_BYTES, 0)?;
        let mut written = 0;
        self.for_each_item_to_save(superblock, |item| {
            let (position, index) = (written / SAVED_PAGE_ITEMS, written % SAVED_PAGE_ITEMS);
            let end = page_len(index + 1);
            bytes[page_len(index)..end].copy_from_slice(&item.encode());
            written += 1;
            if index + 1 == SAVED_PAGE_ITEMS || written == items {
                let page = *pages.get(position).ok_or(Error::Busy)?;
                let header = SavedPageHeader {
                    checksum: 0,
                    items: index as u32 + 1,
                    next: pages.get(position + 1).copied().unwrap_or(0),
                    epoch: superblock.epoch,
                    position: position as u64,
                };
                bytes[..SavedPageHeader::SIZE].copy_from_slice(&header.encode());
                self.page_checksum(page, &bytes[..end]).put(&mut bytes);
                self.io.write(page * BLOCK_SIZE, &bytes[..end]);
            }
            Ok(())
        })?;
        match pages.first() {
            Some(&first) if written == items => Ok(first),
            _ => Err(Error::Busy),
        }
    }

    fn count_items(&self, superblock: &SuperHeader) -> Result<usize> {
        let mut items = 0;
        self.for_each_item_to_save(superblock, |_| {
            items += 1;
            Ok(())
        })?;
        Ok(items)
    }

    /// Finds `count` good, free blocks of PM, leaving them free.
    fn free_pages(&self, count: usize) -> Result<P::Vec<u64>> {
        let mut pages = P::Vec::default();
        pages.try_reserve(count)?;
        self.space.for_each_free(Device::PM, |run| {
            let good = (run.addr.block()..run.end().block())
                .filter(|&it| !self.io.is_bad(Run::pm_block(it)));
            good.take(count - pages.len())
                .for_each(|page| pages.push(page));
            Ok(())
        })?;
        if pages.len() < count {
            return Err(Error::PmFull);
        }
        Ok(pages)
    }

    fn page_checksum(&self, page: u64, bytes: &[u8]) -> u32 {
        P::crc32c((self.salt ^ page) as u32, &bytes[u32::SIZE..])
    }

    /// Visits the items of the saved space that `superblock` names.
    pub fn read_saved_space(
        &self,
        superblock: &SuperHeader,
        mut visit: impl FnMut(SavedItem) -> Result,
    ) -> Result {
        let mut bytes = P::Vec::try_filled(BLOCK_BYTES, 0)?;
        let (mut page, mut position) = (superblock.saved_space, 0);
        while page != 0 {
            if !self.layout.data.contains(&page) {
                return Err(Damage::SavedSpace.into());
            }
            self.read_metadata(page * BLOCK_SIZE, &mut bytes)?;
            let header = SavedPageHeader::decode(&Field::get(&bytes));
            let used = bytes
                .get(..page_len(header.items as usize))
                .ok_or(Damage::SavedSpace)?;
            let whole = header.checksum == self.page_checksum(page, used);
            if !whole || header.epoch != superblock.epoch || header.position != position {
                return Err(Damage::SavedSpace.into());
            }
            for item in used[SavedPageHeader::SIZE..].chunks_exact(SAVED_ITEM_SIZE) {
                let item = SavedItem::decode(&Field::get(item))?;
                if !self.is_within_bounds(superblock, item) {
                    return Err(Damage::SavedSpace.into());
                }
                visit(item)?;
            }
            (page, position) = (header.next, position + 1);
            P::relax();
        }
        Ok(())
    }

    /// Judged as it is read, so that a check accepts no item that a mount would refuse.
    fn is_within_bounds(&self, superblock: &SuperHeader, item: SavedItem) -> bool {
        match item {
            SavedItem::Free(run) => run.len > 0 && self.space.contains(run),
            // `InodeTable::add_free` bounds these, and a check compares them with the true ones.
            SavedItem::FreeInodes { .. } => true,
            SavedItem::InodeCount(count) => count < self.layout.pm_blocks * BLOCK_SIZE,
            SavedItem::UnlinkReserve(blocks) => blocks < 1 << 40,
            SavedItem::Overlay { block, home, .. } => {
                let places = [Run::pm_block(block), Run { addr: home, len: 1 }];
                superblock.saves_overlays()
                    && self.layout.data.contains(&block)
                    && !home.is_pm()
                    && places.into_iter().all(|it| self.space.contains(it))
            }
            SavedItem::Journalled(run) => {
                let area = &self.layout.journal_data;
                self.allows_borrowing()
                    && area.contains(&run.addr.bits())
                    && (1..=area.end - run.addr.bits()).contains(&run.len)
            }
            SavedItem::JournalOwner(ino) => self.allows_borrowing() && ino < Ino::MAX,
            SavedItem::Borrowed(blocks) => {
                self.allows_borrowing() && blocks < self.layout.pm_blocks
            }
            SavedItem::Guest(_, place) => {
                self.layout.data.contains(&place.page) && place.index < INODES_PER_PAGE
            }
        }
    }

    /// Takes the free space to be what `superblock` says was saved.
    pub(crate) fn load_saved_space(&self, superblock: &SuperHeader) -> Result {
        self.read_saved_space(superblock, |item| {
            match item {
                SavedItem::Free(run) if self.space.give(run) => {}
                SavedItem::Guest(ino, place) if self.inodes().guests().add(ino, place) => {}
                SavedItem::Free(_) | SavedItem::Guest(..) => return Err(Damage::SavedSpace.into()),
                SavedItem::FreeInodes { page, mask } => self.inodes().add_free(page, mask)?,
                SavedItem::Overlay { block, home, heat } => self.load_overlay(block, home, heat)?,
                SavedItem::Journalled(run) => self.journal().claim_in_area(run)?,
                SavedItem::JournalOwner(ino) => self.journal().owners().add(ino),
                SavedItem::Borrowed(blocks) => self.borrowed.add(blocks as i64),
                SavedItem::InodeCount(count) => self.inodes().add_to_count(count),
                SavedItem::UnlinkReserve(blocks) => {
                    self.repromise(self.space.promised(), blocks);
                }
            }
            Ok(())
        })
    }
}

/// The bytes of a page that holds so many items.
fn page_len(items: usize) -> usize {
    SavedPageHeader::SIZE + items * SAVED_ITEM_SIZE
}
