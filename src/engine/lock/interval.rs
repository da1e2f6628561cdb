// SPDX-License-Identifier: GPL-2.0

//! The range lock that keeps holders and waiters in an interval tree.
//!
//! A newcomer counts the conflicting ranges already there and waits for that many to leave, so
//! conflicts are served in order of arrival. It is exact, but every user takes one mutex twice.

use super::{word::Sleepers, Access};
use crate::{
    atomic::{fence, SeqCst},
    format::mix,
    seam::{Lock, LockClass, Runtime, Vector},
    Error, Result,
};
use core::ops::Range;

pub(super) struct IntervalLock<R: Runtime> {
    tree: R::Mutex<Tree<R>>,
    sleepers: Sleepers<R>,
}

impl<R: Runtime> Default for IntervalLock<R> {
    fn default() -> Self {
        let tree = Tree {
            nodes: Default::default(),
            root: None,
            unused: None,
            arrivals: 0,
        };
        Self {
            tree: Lock::new(tree, LockClass::Innermost),
            sleepers: Sleepers::default(),
        }
    }
}

impl<R: Runtime> IntervalLock<R> {
    /// Locks `blocks`, and returns the node that stands for them.
    pub(super) fn acquire(&self, blocks: Range<u64>, access: Access) -> Result<u32> {
        let (id, blockers) = self.tree.lock().arrive(blocks, access);
        if blockers > 0 {
            let waited = self
                .sleepers
                .wait_until(|| self.tree.lock().node(id).blockers == 0);
            waited.inspect_err(|_| self.release(id))?;
        }
        Ok(id)
    }

    /// Like [`IntervalLock::acquire`], if that takes no waiting.
    pub(super) fn try_acquire(&self, blocks: Range<u64>, access: Access) -> Result<u32> {
        let mut tree = self.tree.lock();
        let (id, blockers) = tree.arrive(blocks, access);
        if blockers > 0 {
            // Nobody has come since, so this frees no waiter.
            tree.leave(id);
            return Err(Error::WouldBlock);
        }
        Ok(id)
    }

    pub(super) fn release(&self, id: u32) {
        if self.tree.lock().leave(id) {
            fence(SeqCst);
            self.sleepers.wake();
        }
    }
}

type Link = Option<u32>;

#[derive(Clone, Copy)]
struct Node {
    start: u64,
    end: u64,
    access: Access,
    arrival: u64,
    /// How many earlier conflicting ranges are still in the tree.
    blockers: u32,
    /// The highest `end` in this subtree.
    reach: u64,
    left: Link,
    right: Link,
}

impl Node {
    fn key(&self) -> (u64, u64) {
        (self.start, self.arrival)
    }

    fn conflicts_with(&self, other: &Self) -> bool {
        let overlap = self.start < other.end && other.start < self.end;
        overlap && (self.access == Access::Exclusive || other.access == Access::Exclusive)
    }
}

/// A treap, balanced by a hash of each node's arrival.
struct Tree<R: Runtime> {
    nodes: R::Vec<Node>,
    root: Link,
    /// Nodes to reuse, chained through `left`.
    unused: Link,
    arrivals: u64,
}

impl<R: Runtime> Tree<R> {
    fn node(&mut self, id: u32) -> &mut Node {
        &mut self.nodes[id as usize]
    }

    fn arrive(&mut self, Range { start, end }: Range<u64>, access: Access) -> (u32, u32) {
        self.arrivals += 1;
        let arrival = self.arrivals;
        let mut node = Node {
            start,
            end,
            access,
            arrival,
            blockers: 0,
            reach: end,
            left: None,
            right: None,
        };
        let mut blockers = 0;
        self.visit_conflicts(self.root, &node, &mut |_| blockers += 1);
        node.blockers = blockers;

        let id = self.unused.unwrap_or_else(|| {
            self.nodes.push(node);
            self.nodes.len() as u32 - 1
        });
        self.unused = core::mem::replace(self.node(id), node).left;
        let (lower, higher) = self.split(self.root, node.key());
        let lower = self.join(lower, Some(id));
        self.root = self.join(lower, higher);
        (id, blockers)
    }

    /// Removes a holder or a waiter, and says whether that freed a waiter.
    fn leave(&mut self, id: u32) -> bool {
        let node = *self.node(id);
        let (lower, rest) = self.split(self.root, node.key());
        let (_, higher) = self.split(rest, (node.start, node.arrival + 1));
        self.root = self.join(lower, higher);
        self.node(id).left = self.unused.replace(id);

        let mut freed = false;
        self.visit_conflicts(self.root, &node, &mut |waiter| {
            // Only those who came later counted it.
            if waiter.arrival > node.arrival {
                waiter.blockers -= 1;
                freed |= waiter.blockers == 0;
            }
        });
        freed
    }

    fn visit_conflicts(&mut self, root: Link, with: &Node, visit: &mut impl FnMut(&mut Node)) {
        let Some(id) = root else { return };
        let node = *self.node(id);
        if node.reach <= with.start {
            return;
        }
        self.visit_conflicts(node.left, with, visit);
        if node.conflicts_with(with) {
            visit(self.node(id));
        }
        if node.start < with.end {
            self.visit_conflicts(node.right, with, visit);
        }
    }

    /// Splits a subtree into the nodes below `key` and the rest.
    fn split(&mut self, root: Link, key: (u64, u64)) -> (Link, Link) {
        let Some(id) = root else { return (None, None) };
        let node = *self.node(id);
        if node.key() < key {
            let (lower, higher) = self.split(node.right, key);
            (self.adopt(id, node.left, lower), higher)
        } else {
            let (lower, higher) = self.split(node.left, key);
            (lower, self.adopt(id, higher, node.right))
        }
    }

    fn join(&mut self, lower: Link, higher: Link) -> Link {
        let (Some(low_id), Some(high_id)) = (lower, higher) else {
            return lower.or(higher);
        };
        let (low, high) = (*self.node(low_id), *self.node(high_id));
        if mix(low.arrival) > mix(high.arrival) {
            let right = self.join(low.right, higher);
            self.adopt(low_id, low.left, right)
        } else {
            let left = self.join(lower, high.left);
            self.adopt(high_id, left, high.right)
        }
    }

    fn adopt(&mut self, id: u32, left: Link, right: Link) -> Link {
        let reach = [left, right].map(|child| child.map_or(0, |child| self.node(child).reach));
        let node = self.node(id);
        *node = Node {
            left,
            right,
            reach: node.end.max(reach[0]).max(reach[1]),
            ..*node
        };
        Some(id)
    }
}
