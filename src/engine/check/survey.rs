// SPDX-License-Identifier: GPL-2.0

//! The pass over the inode table that fills a report's tables.

use super::{
    blocks::Claim, report::Node, unless_out_of_memory, Loss, Observer, Owner, Problem, Report,
};
use crate::{
    format::{
        unseal, Identity, Ino, InodePlace, InodeState, Layout, Run, BLOCKS_PER_MAP_WORD,
        IDENTITY_SIZE, INODES_PER_PAGE,
    },
    seam::{Lock, Platform, Vector},
    Inode, Result, Volume,
};

impl<P: Platform> Volume<P> {
    pub(super) fn survey(&self, report: &mut Report<P>, observer: &mut impl Observer<P>) -> Result {
        let mut pages = P::Vec::default();
        for word in 0..self.layout.map_words() {
            let listed = self
                .read_sealed(Layout::map_word_offset(word))
                .or_else(|_| {
                    report.add(Problem::MapWord(word))?;
                    Result::<_>::Ok(self.rebuild_map_word(word))
                })?;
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
        if !self.layout.data.contains(&page) || !places(page).any(is_inode) {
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
        match unless_out_of_memory(self.replay(ino, life))? {
            Ok(inode) => {
                (node.whole, node.kind) = (true, Some(inode.kind()));
                let claim = |page| report.claims.try_push(as_log(Run::pm_block(page)));
                inode.log.for_each_page(claim)?;
                report.add_contents(&mut node, &inode)?;
            }
            Err(cause) => {
                let salvage = self.salvage(ino, None, &report.log_pages)?;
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
        InodeState::decode(self.read_sealed(place.state())?)
    }

    pub(super) fn read_identity(&self, place: InodePlace) -> Result<Identity> {
        let mut bytes = [0; IDENTITY_SIZE];
        self.read_metadata(place.identity(), &mut bytes)?;
        Identity::decode::<P>(&bytes, place.ino(), self.salt)
    }

    /// What `accept` makes of a sealed word, once a single flipped bit is put right.
    pub(super) fn mend_word<T>(
        &self,
        offset: u64,
        accept: impl FnMut(u64) -> Option<T>,
    ) -> Option<T> {
        let word = self.read_word(offset).ok()?;
        (0..u64::BITS)
            .filter_map(|bit| unseal(offset, word ^ (1 << bit)).ok())
            .find_map(accept)
    }

    /// Whether a block shows by itself that it holds an inode in use.
    ///
    /// A page leaves the table only when all its inodes are free, and no file's data can know the
    /// salt, so nothing else passes.
    pub(super) fn holds_used_inode(&self, page: u64) -> bool {
        self.layout.data.contains(&page)
            && places(page).any(|place| {
                self.read_state(place)
                    .is_ok_and(|life| life != InodeState::Free)
                    && self.read_identity(place).is_ok()
            })
    }

    /// What word `index` of the inode map must hold for no inode to be lost.
    pub(super) fn rebuild_map_word(&self, index: u64) -> u64 {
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
    fn add_contents(&mut self, node: &mut Node, inode: &Inode<P>) -> Result {
        let (ino, meta) = (node.ino, inode.state.meta.lock());
        let attr = inode.state.attr(&meta);
        (node.links, node.parent) = (attr.links, attr.parent);
        for entry in meta.directory().into_iter().flat_map(|it| it.iter_from(0)) {
            node.holds_names = true;
            self.add_name(ino, entry)?;
        }

        let spill = meta.spill().map(|run| (run, Owner::Log(ino)));
        let extents = inode
            .file()
            .into_iter()
            .flat_map(|it| it.committed_extents());
        let data = extents.map(|extent| {
            let start = extent.start;
            (extent.run(), Owner::Data { ino, start })
        });
        data.chain(spill)
            .try_for_each(|(run, owner)| self.claims.try_push(Claim { run, owner }))
    }
}
