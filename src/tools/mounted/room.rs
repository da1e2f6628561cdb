// SPDX-License-Identifier: GPL-2.0

//! Whether files would fit in a tier, before any of them is moved.

use super::{walk::walk_noting, Node};
use crate::text::{About, Size};
use anyhow::{anyhow, Result};
use std::{
    collections::{BTreeMap, HashSet},
    path::{Path, PathBuf},
};

/// What the files on one volume ask of a tier.
struct Demand<'a> {
    /// The first of them that the user named.
    path: &'a Path,
    /// Those that have been counted, since a file can have several names.
    inodes: HashSet<u64>,
    /// The bytes that would have to move.
    moving: u64,
    /// The bytes that are in PM already, but could have made way for others.
    resident: u64,
}

impl Demand<'_> {
    fn add(&mut self, node: &Node, tier: u32) -> Result<()> {
        if node.is_dir() || !self.inodes.insert(node.stat.st_ino) {
            return Ok(());
        }
        let could_leave = tier == 0 && node.info()?.pin != 0;
        for extent in node.extents()? {
            if extent.tier != tier {
                self.moving += extent.length;
            } else if could_leave {
                self.resident += extent.length;
            }
        }
        Ok(())
    }

    fn check(&self, tier: u32) -> Result<()> {
        if self.moving == 0 {
            return Ok(());
        }
        let wanted = self.moving + self.resident;
        let room = Node::open(self.path)?
            .room_on(tier, wanted)
            .about(self.path)?;
        if room < wanted {
            let (wanted, room) = (Size(wanted), Size(room));
            let refusal = anyhow!(
                "no space left in tier {tier}: {wanted} wanted, room for {room}; nothing was moved"
            );
            return Err(refusal).about(self.path);
        }
        Ok(())
    }
}

/// Fails unless `tier` could keep all the files under `paths`. It passes over those that cannot be
/// reached, which the move itself then reports.
pub fn check_room(paths: &[PathBuf], tier: u32) -> Result<()> {
    let mut by_volume = BTreeMap::new();
    for path in paths {
        let Some(top) = Node::open(path)
            .ok()
            .filter(|it| it.check_tier(tier).is_ok())
        else {
            continue;
        };
        let demand = by_volume.entry(top.stat.st_dev).or_insert(Demand {
            path,
            inodes: HashSet::new(),
            moving: 0,
            resident: 0,
        });
        walk_noting(top, path, |node, _| demand.add(node, tier), |_| ());
    }
    by_volume.values().try_for_each(|demand| demand.check(tier))
}
