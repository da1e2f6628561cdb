// SPDX-License-Identifier: GPL-2.0

//! The tools and the checker, on images. `tests/guest` has what needs a mount.

mod cli;
mod damage;
mod fixture;
mod forge;
mod fsck;
mod members;
mod memory;
mod mkfs;
mod others;
mod repair;
mod spares;
mod uapi;
