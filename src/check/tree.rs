// SPDX-License-Identifier: GPL-2.0

//! Whether the names make one tree that holds every inode.

use super::{
    report::{Name, Node},
    NameFault, Problem, Report,
};
use crate::Checker;
use std::{cell::OnceCell, collections::HashMap};
use tpfs_engine::{
    format::{Ino, InodeState, Kind, Run},
    seam::{Platform, Vector},
    Result,
};

impl<P: Platform> Checker<P> {
    pub(crate) fn check_tree(&self, report: &mut Report<P>) -> Result {
        let unlisted = OnceCell::new();
        let root = report.node(self.root());
        if root.is_none_or(|it| it.kind.is_some_and(|kind| kind != Kind::Directory)) {
            let problem = self.unlisted_page(report, self.root(), &unlisted);
            report.add(problem.unwrap_or(Problem::Root))?;
        }
        for index in 0..report.names.len() {
            let name = report.names[index];
            let fits = |&node: &usize| report.nodes[node].kind.is_none_or(|it| it == name.kind);
            match report.find(name.ino).filter(fits) {
                Some(node) => report.attach(index, node)?,
                None => {
                    let problem = self.unlisted_page(report, name.ino, &unlisted);
                    report.add(problem.unwrap_or(name.problem(NameFault::Dangling)))?;
                }
            }
        }
        for index in 0..report.nodes.len() {
            report.check_node(report.nodes[index])?;
        }
        report.check_loops()
    }

    /// Blames the inode map if that is all that hides `ino`. A guest may be anywhere, so the first
    /// call looks through all free PM.
    fn unlisted_page(
        &self,
        report: &Report<P>,
        ino: Ino,
        unlisted: &OnceCell<HashMap<Ino, u64>>,
    ) -> Option<Problem> {
        let is_unclaimed = |&page: &u64| {
            let addr = Run::pm_block(page).addr;
            let found = report.claims.binary_search_by_key(&addr, |it| it.run.addr);
            found.is_err()
        };
        let pages = unlisted.get_or_init(|| {
            let pages = self.store.layout().data.clone().filter(is_unclaimed);
            let inodes_in = |page| self.used_inodes(page).map(move |ino| (ino, page));
            pages.flat_map(inodes_in).collect()
        });
        let (&page, listed) = (pages.get(&ino)?, false);
        Some(Problem::InodePage { page, listed })
    }
}

impl Name {
    fn problem(&self, fault: NameFault) -> Problem {
        let Self {
            dir, cookie, ino, ..
        } = *self;
        Problem::Name {
            dir,
            cookie,
            ino,
            fault,
        }
    }
}

impl<P: Platform> Report<P> {
    /// Counts a name for the inode that it leads to.
    fn attach(&mut self, index: usize, node: usize) -> Result {
        let (name, node) = (self.names[index], &mut self.nodes[node]);
        let extra = match node.name {
            _ if node.ino == self.root => index,
            Some(other) if name.kind == Kind::Directory && name.dir == node.parent => {
                node.name = Some(index);
                other
            }
            Some(_) if name.kind == Kind::Directory => index,
            _ => {
                node.names = node.names.saturating_add(1);
                node.name.get_or_insert(index);
                return Ok(());
            }
        };
        self.add(self.names[extra].problem(NameFault::Extra))
    }

    fn check_node(&mut self, node: Node) -> Result {
        let ino = node.ino;
        let (names, holder) = match node.name {
            _ if ino == self.root => (1, ino),
            Some(name) => (node.names, self.names[name].dir),
            None => (0, 0),
        };
        match node.life {
            None => {
                let evident = (names > 0).then_some(InodeState::Live);
                return self.add(Problem::State { ino, evident });
            }
            Some(InodeState::Live) if names == 0 => return self.add(Problem::Unreachable(ino)),
            Some(InodeState::Orphan) if names > 0 || node.holds_names => {
                return self.add(Problem::WantedOrphan(ino));
            }
            Some(InodeState::Live) if node.whole => {}
            _ => return Ok(()),
        }
        if node.links != names {
            let (recorded, found) = (node.links, names);
            self.add(Problem::LinkCount {
                ino,
                recorded,
                found,
            })?;
        }
        if node.kind == Some(Kind::Directory) && node.parent != holder {
            let (recorded, found) = (node.parent, holder);
            self.add(Problem::Parent {
                ino,
                recorded,
                found,
            })?;
        }
        Ok(())
    }

    /// Climbs from each inode until it meets an earlier climb, a top, or its own track.
    fn check_loops(&mut self) -> Result {
        let mut climbers = P::Vec::<Option<usize>>::try_filled(self.nodes.len(), None)?;
        for start in 0..self.nodes.len() {
            let mut at = start;
            while climbers[at].is_none() {
                climbers[at] = Some(start);
                let Some(name) = self.nodes[at].name.map(|it| self.names[it]) else {
                    break;
                };
                at = self.find(name.dir).unwrap_or(at);
                if climbers[at] == Some(start) {
                    self.add(name.problem(NameFault::Loop))?;
                }
            }
        }
        Ok(())
    }
}
