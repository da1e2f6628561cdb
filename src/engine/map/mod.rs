// SPDX-License-Identifier: GPL-2.0

//! Maps from file blocks to extents, in memory. They know nothing of devices or logs.

mod extents;
mod homes;
mod leaf;

pub(crate) use extents::{walk, ExtentMap};
pub(crate) use homes::Homes;
pub(crate) use leaf::Entry;
