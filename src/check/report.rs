// SPDX-License-Identifier: GPL-2.0

//! All that one check has learned.

use super::{blocks::Claim, remains::PageIndex, Problem};
use std::fmt;
use tpfs_engine::{
    format::{Device, Dirent, Ino, InodeState, Kind},
    seam::{Platform, Vector},
    Result,
};

/// Longer paths are shown without their start.
const MAX_PATH_LEN: usize = 4096;

/// An inode that is not known to be free.
#[derive(Clone, Copy)]
pub(crate) struct Node {
    pub(crate) ino: Ino,
    /// Absent if its state word is beyond mending.
    pub(crate) life: Option<InodeState>,
    /// Absent if damage hides it.
    pub(crate) kind: Option<Kind>,
    /// Whether it loads. If not, the fields below and its claims are what salvage made of it.
    pub(crate) whole: bool,
    pub(crate) links: u32,
    pub(crate) parent: Ino,
    pub(crate) holds_names: bool,
    /// How many of its blocks have a version in the journal.
    pub(crate) journalled: u64,
    /// How many good names lead to it.
    pub(crate) names: u32,
    /// The best of them, as an index into [`Report::names`].
    pub(crate) name: Option<usize>,
}

/// An entry of a directory.
#[derive(Clone, Copy)]
pub(crate) struct Name {
    pub(crate) dir: Ino,
    pub(crate) cookie: u64,
    pub(crate) ino: Ino,
    pub(crate) kind: Kind,
    /// Where its bytes start in [`Report::text`].
    start: usize,
    len: u8,
}

/// The outcome of a check. It displays as a line for each problem.
pub struct Report<P: Platform> {
    pub(crate) root: Ino,
    pub(crate) problems: P::Vec<Problem>,
    /// In order of number.
    pub(crate) nodes: P::Vec<Node>,
    /// In order of directory and cookie.
    pub(crate) names: P::Vec<Name>,
    text: P::Vec<u8>,
    /// In order of address, once the survey is over.
    pub(crate) claims: P::Vec<Claim>,
    /// Each inode page that has free inodes, in order, with a bit for each.
    pub(crate) free_inodes: P::Vec<(u64, u64)>,
    /// Each inode whose log starts on a disk and cannot be read there, with that disk.
    pub(crate) unread_logs: P::Vec<(Ino, Device)>,
    pub(crate) log_pages: PageIndex<P>,
}

impl<P: Platform> Report<P> {
    pub(crate) fn new(root: Ino) -> Self {
        Self {
            root,
            problems: Default::default(),
            nodes: Default::default(),
            names: Default::default(),
            text: Default::default(),
            claims: Default::default(),
            free_inodes: Default::default(),
            unread_logs: Default::default(),
            log_pages: Default::default(),
        }
    }

    /// Everything that was found wrong.
    pub fn problems(&self) -> &[Problem] {
        &self.problems
    }

    /// Whether the volume is undamaged: at worst, it is as a crash left it.
    pub fn is_sound(&self) -> bool {
        self.problems.iter().all(Problem::is_harmless)
    }

    /// Whether an inode is in use and loads.
    pub(crate) fn is_whole(&self, ino: Ino) -> bool {
        self.node(ino).is_some_and(|it| it.whole)
    }

    /// How many inodes are in use.
    pub fn inodes(&self) -> u64 {
        self.nodes.len() as u64
    }

    /// How many blocks hold inodes, logs and data.
    pub fn used_blocks(&self) -> u64 {
        let lengths = self.claims.iter().map(|claim| claim.run.len);
        lengths.fold(0, u64::saturating_add)
    }

    /// Shows `look` the path of each file that `problem` is about, if it has one.
    ///
    /// A path that does not reach the root starts with `?`.
    pub fn for_each_path(&self, problem: &Problem, mut look: impl FnMut(&[u8])) {
        let inodes = match *problem {
            Problem::Name { dir, cookie, .. } => {
                let found = self
                    .names
                    .binary_search_by_key(&(dir, cookie), |it| (it.dir, it.cookie));
                return found.into_iter().for_each(|name| look(&self.path(name)));
            }
            Problem::State { ino, .. }
            | Problem::Twin { ino, .. }
            | Problem::Inode { ino, .. }
            | Problem::Hoard { ino, .. }
            | Problem::WantedOrphan(ino)
            | Problem::LinkCount { ino, .. }
            | Problem::Parent { ino, .. } => [Some(ino), None],
            Problem::Shared { keeper, loser, .. } => [keeper.ino(), loser.ino()],
            _ => return,
        };
        let paths = inodes
            .into_iter()
            .flatten()
            .filter_map(|it| self.path_of(it));
        paths.for_each(|path| look(&path));
    }

    /// One path of an inode, if it has a name. One that does not reach the root starts with `?`.
    pub fn path_of(&self, ino: Ino) -> Option<P::Vec<u8>> {
        if ino == self.root {
            return Some(Vector::copy_of(b"/"));
        }
        Some(self.path(self.node(ino)?.name?))
    }

    fn path(&self, mut name: usize) -> P::Vec<u8> {
        let mut backwards = P::Vec::<u8>::default();
        loop {
            let Name {
                dir, start, len, ..
            } = self.names[name];
            let text = &self.text[start..][..len.into()];
            backwards.extend_with(text.len(), |index| text[text.len() - 1 - index]);
            backwards.push(b'/');
            match self.node(dir).and_then(|node| node.name) {
                _ if dir == self.root => break,
                Some(next) if backwards.len() < MAX_PATH_LEN => name = next,
                _ => break backwards.push(b'?'),
            }
        }
        backwards.reverse();
        backwards
    }

    pub(crate) fn add(&mut self, problem: Problem) -> Result {
        self.problems.try_push(problem)
    }

    /// Adds what was found in the next share of a pass.
    pub(crate) fn append(&mut self, share: &Self) -> Result {
        self.names.try_reserve(share.names.len())?;
        self.names.extend_with(share.names.len(), |index| Name {
            start: share.names[index].start + self.text.len(),
            ..share.names[index]
        });
        self.text.try_extend(&share.text)?;
        self.problems.try_extend(&share.problems)?;
        self.nodes.try_extend(&share.nodes)?;
        self.claims.try_extend(&share.claims)?;
        self.free_inodes.try_extend(&share.free_inodes)?;
        self.unread_logs.try_extend(&share.unread_logs)
    }

    pub(crate) fn add_name(&mut self, dir: Ino, entry: Dirent<'_>) -> Result {
        let start = self.text.len();
        self.text.try_extend(entry.name)?;
        self.names.try_push(Name {
            dir,
            cookie: entry.cookie,
            ino: entry.ino,
            kind: entry.kind,
            start,
            len: entry.name.len() as u8,
        })
    }

    /// The index of an inode in [`Report::nodes`].
    pub(crate) fn find(&self, ino: Ino) -> Option<usize> {
        self.nodes.binary_search_by_key(&ino, |node| node.ino).ok()
    }

    pub(crate) fn node(&self, ino: Ino) -> Option<&Node> {
        self.nodes.get(self.find(ino)?)
    }
}

impl<P: Platform> fmt::Display for Report<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.problems.iter().try_for_each(|it| writeln!(f, "{it}"))
    }
}
