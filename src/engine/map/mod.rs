// SPDX-License-Identifier: GPL-2.0

//! Maps from file blocks to extents, in memory. They know nothing of tiers or logs.
//!
//! A map is a B+tree. Its leaves divide the file between them, and each says which blocks it
//! covers, so the branches above are only a hint. Lookups therefore take no lock and store nothing,
//! and writers meet only if they change the same leaf. Nodes are reused but not freed before the
//! map is, which is what lets a reader follow a route that has just gone stale.
//!
//! | File | Job |
//! |---|---|
//! | `tree`, `lazy` | The calls: of a map that lies in its owner, and of one that is made on first use |
//! | `entry`, `leaf`, `branch`, `arena` | The nodes |
//! | `index`, `reshape` | Finding a leaf; splitting and merging |
//! | `summary`, `search`, `totals` | Answering for a whole file without walking it |

mod arena;
mod branch;
mod entry;
mod index;
mod lazy;
mod leaf;
mod reshape;
mod search;
mod summary;
mod totals;
mod tree;

pub(crate) use entry::Entry;
pub(crate) use lazy::ExtentMap;
pub(crate) use summary::Filter;
pub(crate) use totals::Share;
pub(crate) use tree::{walk, ExtentTree};
