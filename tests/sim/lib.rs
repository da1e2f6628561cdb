// SPDX-License-Identifier: GPL-2.0

//! The crash simulator. `docs/testing.md` says what it models.
//!
//! A `Rig` applies each operation both to the engine, which runs in a simulated `world`, and to a
//! reference `model`. At every fence and flush the world notes what a power cut could leave, and
//! `crash` recovers those states and holds them against the model.

mod apply;
mod crash;
mod explore;
pub mod fuzz;
mod model;
mod observe;
mod op;
mod rig;
mod workload;
mod world;

#[cfg(test)]
mod tests;

pub use explore::Explorer;
