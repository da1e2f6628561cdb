// SPDX-License-Identifier: GPL-2.0

//! The pass over the inode table that fills a report's tables.

use super::{
    blocks::Claim, parallel, report::Node, unless_out_of_memory, Loss, Observer, Owner, Problem,
    Report,
};
use crate::Checker;
use tpfs_engine::{
    format::{
        unseal, Identity, Ino, InodePlace, InodeState, Layout, Run, Tenant, BLOCKS_PER_MAP_WORD,
        IDENTITY_SIZE,
    },
    seam::{Platform, Vector},
    RawInode, Result,
};

/// An inode whose log is to be read.
type Used = (Ino, InodeState);

impl<P: Platform> Checker<P>
where
    Self: Sync,
    Report<P>: Send + Sync,
{
    pub(crate) fn survey(&self, report: &mut Report<P>, observer: &mut impl Observer<P>) -> Result {
        let pages = self.inode_pages(report)?;
        self.find_guests(&pages)?;
        let mut used = self.survey_pages(report, &pages)?;
        parallel::sort_by_key(self.store.host(), &mut used, |it| it.0);

        // It lends all the shares its index of log pages.
        let common = Report::<P>::new(report.root);
        let survey = |inodes: &[Used]| {
            let mut share = Report::new(common.root);
            for &(ino, life) in inodes {
                self.survey_inode(&mut share, ino, life, &common)?;
            }
            Ok(share)
        };
        parallel::for_shares(self.store.host(), &used, survey, |done, share| {
            observer.progress(done as u64, used.len() as u64);
            report.append(&share)
        })?;
        report.log_pages = common.log_pages;
        report.nodes.sort_unstable_by_key(|node| node.ino);
        Ok(())
    }

    /// Learns where each inode lies. Of two with one number, a guest is the later copy.
    fn find_guests(&self, pages: &[u64]) -> Result {
        let inodes = self.store.inodes();
        inodes.guests().clear();
        let find_strangers = |pages: &[u64]| {
            let pages = pages
                .iter()
                .filter(|it| self.store.layout().data.contains(it));
            let places = pages.flat_map(|&page| InodePlace::all_in(page));
            let tenants = places.map(|place| (place, self.read_tenant(place).map(|it| it.ino)));
            Ok(Vec::from_iter(
                tenants.filter(|&(place, ino)| ino != Some(place.ino())),
            ))
        };
        let mut illegible = Vec::new();
        parallel::for_shares(self.store.host(), pages, find_strangers, |_, strangers| {
            for (place, ino) in strangers {
                match ino {
                    Some(ino) => drop(inodes.guests().add(ino, place)),
                    None => illegible.push(place),
                }
            }
            Ok(())
        })?;
        // An identity outlasts its inode, so it counts only if nothing else has its number.
        for place in illegible {
            let ino = self.number_in(place);
            if inodes.state(ino) == Ok(InodeState::Free) {
                inodes.guests().add(ino, place);
            }
        }
        Ok(())
    }

    fn survey_pages(&self, report: &mut Report<P>, pages: &[u64]) -> Result<P::Vec<Used>> {
        let root = report.root;
        let survey = |pages: &[u64]| {
            let (mut share, mut used) = (Report::new(root), Vec::new());
            for &page in pages {
                self.survey_page(&mut share, page, &mut used)?;
            }
            Ok((share, used))
        };
        let mut all = P::Vec::<Used>::default();
        parallel::for_shares(self.store.host(), pages, survey, |_, (share, used)| {
            all.try_extend(&used)?;
            report.append(&share)
        })?;
        Ok(all)
    }
}

impl<P: Platform> Checker<P> {
    /// The pages that the inode map lists, or should.
    fn inode_pages(&self, report: &mut Report<P>) -> Result<P::Vec<u64>> {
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
        Ok(pages)
    }

    fn survey_page(&self, report: &mut Report<P>, page: u64, used: &mut Vec<Used>) -> Result {
        let is_inode =
            |place| self.store.inodes().tenant(place).is_ok() || self.read_identity(place).is_ok();
        // The map's word vouches for a page that cannot speak for itself.
        if !self.store.layout().data.contains(&page)
            || (self.check_block(report, page)? && !InodePlace::all_in(page).any(is_inode))
        {
            return report.add(Problem::InodePage { page, listed: true });
        }
        report.claims.try_push(Claim {
            run: Run::pm_block(page),
            owner: Owner::InodeTable,
        })?;

        let mut free = 0;
        for place in InodePlace::all_in(page) {
            let tenant = self.read_tenant(place);
            let ino = tenant.map_or_else(|| self.number_in(place), |it| it.ino);
            let life = tenant.map(|it| it.life);
            let is_legible = self.store.inodes().tenant(place).is_ok();
            let is_vacant = life == Some(InodeState::Free);
            if self.store.inodes().place(ino) != place && !(is_vacant && is_legible) {
                report.add(Problem::Twin { ino, place })?;
                continue;
            }
            // If nothing is evident, the names have a say first.
            if !is_legible && life.is_some() {
                report.add(Problem::State { ino, evident: life })?;
            }
            match life {
                Some(InodeState::Free) => free |= 1 << place.index,
                Some(life) => used.push((ino, life)),
                None => report.nodes.try_push(Node::opaque(ino, None))?,
            }
        }
        if free != 0 {
            report.free_inodes.try_push((page, free))?;
        }
        Ok(())
    }

    fn survey_inode(
        &self,
        report: &mut Report<P>,
        ino: Ino,
        life: InodeState,
        common: &Report<P>,
    ) -> Result {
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
                let salvage = self.salvage(ino, None, &common.log_pages)?;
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

    /// What the state word of `place` says, or evidently said.
    fn read_tenant(&self, place: InodePlace) -> Option<Tenant> {
        let mended = || self.mend_word(place.state(), |it| Tenant::decode(it, place).ok());
        self.store.inodes().tenant(place).ok().or_else(mended)
    }

    /// The best guess at whose place it is, without its state word.
    fn number_in(&self, place: InodePlace) -> Ino {
        self.read_identity(place).map_or(place.ino(), |it| it.ino)
    }

    /// The identity in `place`, whichever inode's it is.
    fn read_identity(&self, place: InodePlace) -> Result<Identity> {
        let mut bytes = [0; IDENTITY_SIZE];
        self.store.read_metadata(place.identity(), &mut bytes)?;
        Identity::decode::<P>(&bytes, Identity::number(&bytes), self.store.salt())
    }

    /// The identity of an inode, unless it is damaged.
    pub(crate) fn identity_of(&self, ino: Ino) -> Option<Identity> {
        let identity = self.read_identity(self.store.inodes().place(ino));
        identity.ok().filter(|it| it.ino == ino)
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
        self.used_inodes(page).next().is_some()
    }

    /// The inodes in use that a block shows by itself.
    pub(crate) fn used_inodes(&self, page: u64) -> impl Iterator<Item = Ino> + '_ {
        InodePlace::all_in(page).filter_map(|place| {
            let Tenant { ino, life } = self.store.inodes().tenant(place).ok()?;
            let is_used = life != InodeState::Free && self.read_identity(place).ok()?.ino == ino;
            is_used.then_some(ino)
        })
    }

    /// What word `index` of the inode map must hold for no inode to be lost.
    pub(crate) fn rebuild_map_word(&self, index: u64) -> u64 {
        (0..BLOCKS_PER_MAP_WORD)
            .filter(|bit| self.holds_used_inode(index * BLOCKS_PER_MAP_WORD + bit))
            .fold(0, |word, bit| word | (1 << bit))
    }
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
            journalled: 0,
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
        node.journalled = inode.journalled(0).map(|it| it.len).sum();
        for extent in inode.extents() {
            let (run, start) = (extent.run(), extent.start);
            let owner = Owner::Data { ino, start };
            self.claims.try_push(Claim { run, owner })?;
        }
        Ok(())
    }
}
