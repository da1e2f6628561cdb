// SPDX-License-Identifier: GPL-2.0

//! The pass over the inode table that fills a report's tables.

use super::{
    blocks::Claim, report::Node, unless_out_of_memory, Loss, Observer, Owner, Problem, Report,
};
use crate::Checker;
use tpfs_engine::{
    format::{
        unseal, Identity, Ino, InodePlace, InodeState, Layout, Run, BLOCKS_PER_MAP_WORD,
        IDENTITY_SIZE, INODES_PER_PAGE,
    },
    seam::{Platform, Vector},
    RawInode, Result,
};

impl<P: Platform> Checker<P> {
    pub(crate) fn survey(&self, report: &mut Report<P>, observer: &mut impl Observer<P>) -> Result {
        let mut pages = P::Vec::default();
        for word in 0..self.store.layout().map_words() {
            let listed = match self.store.read_sealed(Layout::map_word_offset(word)) {
                Ok(listed) => listed,
                Err(_) => {
                    report.add(Problem::MapWord(word))?;
                    self.rebuild_map_word(word)
                }
            };
            for bit in (0..BLOCKS_PER_MAP_WORD).filter(|bit| listed & (1 << bit) != 0) {
                pages.try_push(word * BLOCKS_PER_MAP_WORD + bit)?;
            }
        }
        for (done, &page) in (0..).zip(pages.iter()) {
            observer.progress(done, pages.len() as u64);
            self.survey_page(report, page)?;
            P::relax();
        }
        Ok(())
    }

    fn survey_page(&self, report: &mut Report<P>, page: u64) -> Result {
        let is_inode = |place| self.read_state(place).is_ok() || self.read_identity(place).is_ok();
        // The map's word vouches for a page that cannot speak for itself.
        if !self.store.layout().data.contains(&page)
            || (self.check_block(report, page)? && !places(page).any(is_inode))
        {
            return report.add(Problem::InodePage { page, listed: true });
        }
        report.claims.try_push(Claim {
            run: Run::pm_block(page),
            owner: Owner::InodeTable,
        })?;

        let mut free = 0;
        for place in places(page) {
            let ino = place.ino();
            let life = match self.read_state(place) {
                Ok(life) => Some(life),
                Err(_) => {
                    let evident = self.mend_word(place.state(), |it| InodeState::decode(it).ok());
                    // Without one, the names have a say first.
                    if evident.is_some() {
                        report.add(Problem::State { ino, evident })?;
                    }
                    evident
                }
            };
            match life {
                Some(InodeState::Free) => free |= 1 << place.index,
                Some(life) => self.survey_inode(report, ino, life)?,
                None => report.nodes.try_push(Node::opaque(ino, None))?,
            }
        }
        if free != 0 {
            report.free_inodes.try_push((page, free))?;
        }
        Ok(())
    }

    fn survey_inode(&self, report: &mut Report<P>, ino: Ino, life: InodeState) -> Result {
        let mut node = Node::opaque(ino, Some(life));
        let as_log = |run| Claim {
            run,
            owner: Owner::Log(ino),
        };
        match unless_out_of_memory(RawInode::replay(&self.store, ino, life))? {
            Ok(inode) => {
                (node.whole, node.kind) = (true, Some(inode.kind()));
                inode.for_each_log_run(|run| report.claims.try_push(as_log(run)))?;
                report.add_contents(&mut node, &inode)?;
            }
            Err(cause) => {
                let salvage = self.salvage(ino, None, &report.log_pages)?;
                if let Some(device) = salvage.unread_disk {
                    report.unread_logs.try_push((ino, device))?;
                }
                let loss = salvage.loss;
                report.add(Problem::Inode { ino, cause, loss })?;
                if loss != Loss::All {
                    node.kind = salvage.is_kind_known.then(|| salvage.inode.kind());
                    for &run in salvage.sources.iter() {
                        report.claims.try_push(as_log(run))?;
                    }
                    report.add_contents(&mut node, &salvage.inode)?;
                }
            }
        }
        report.nodes.try_push(node)
    }

    fn read_state(&self, place: InodePlace) -> Result<InodeState> {
        InodeState::decode(self.store.read_sealed(place.state())?)
    }

    pub(crate) fn read_identity(&self, place: InodePlace) -> Result<Identity> {
        let mut bytes = [0; IDENTITY_SIZE];
        self.store.read_metadata(place.identity(), &mut bytes)?;
        Identity::decode::<P>(&bytes, place.ino(), self.store.salt())
    }

    /// What `accept` makes of a sealed word, once a single flipped bit is put right.
    pub(crate) fn mend_word<T>(
        &self,
        offset: u64,
        accept: impl FnMut(u64) -> Option<T>,
    ) -> Option<T> {
        let word = self.store.read_word(offset).ok()?;
        (0..u64::BITS)
            .filter_map(|bit| unseal(offset, word ^ (1 << bit)).ok())
            .find_map(accept)
    }

    /// Whether a block shows by itself that it holds an inode in use.
    ///
    /// A page leaves the table only when all its inodes are free, and no file's data can know the
    /// salt, so nothing else passes.
    pub(crate) fn holds_used_inode(&self, page: u64) -> bool {
        self.store.layout().data.contains(&page)
            && places(page).any(|place| {
                self.read_state(place)
                    .is_ok_and(|life| life != InodeState::Free)
                    && self.read_identity(place).is_ok()
            })
    }

    /// What word `index` of the inode map must hold for no inode to be lost.
    pub(crate) fn rebuild_map_word(&self, index: u64) -> u64 {
        (0..BLOCKS_PER_MAP_WORD)
            .filter(|bit| self.holds_used_inode(index * BLOCKS_PER_MAP_WORD + bit))
            .fold(0, |word, bit| word | (1 << bit))
    }
}

fn places(page: u64) -> impl Iterator<Item = InodePlace> {
    (0..INODES_PER_PAGE).map(move |index| InodePlace { page, index })
}

impl Node {
    /// An inode of which nothing has been read.
    fn opaque(ino: Ino, life: Option<InodeState>) -> Self {
        Self {
            ino,
            life,
            kind: None,
            whole: false,
            links: 0,
            parent: 0,
            holds_names: false,
            names: 0,
            name: None,
        }
    }
}

impl<P: Platform> Report<P> {
    fn add_contents(&mut self, node: &mut Node, inode: &RawInode<P>) -> Result {
        let (ino, attr) = (node.ino, inode.logged_attr());
        (node.links, node.parent) = (attr.links, attr.parent);
        inode.for_each_entry(|entry| {
            node.holds_names = true;
            self.add_name(ino, entry)
        })?;
        for extent in inode.extents() {
            let (run, start) = (extent.run(), extent.start);
            let owner = Owner::Data { ino, start };
            self.claims.try_push(Claim { run, owner })?;
        }
        Ok(())
    }
}
