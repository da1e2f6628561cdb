// SPDX-License-Identifier: GPL-2.0

//! Containers built on the seam's arrays.

mod ordered;
mod small;

pub(crate) use ordered::OrderedMap;
pub(crate) use small::SmallVec;
