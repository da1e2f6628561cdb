// SPDX-License-Identifier: GPL-2.0

//! Where data should be: the predictors, thresholds and temperature lists of TPFS.
//!
//! Nothing here moves data or writes to a device.

mod predict;
mod temperature;
mod thresholds;

pub(crate) use predict::{History, Plan};
pub use predict::{Placement, Prediction};
pub(crate) use temperature::{List, Survey, Temperature};
pub(crate) use thresholds::{Flow, Thresholds};
