// SPDX-License-Identifier: GPL-2.0

//! Visits a tree, staying on its volume.
//!
//! Each name is opened relative to its directory and never through a symbolic link, so nobody can
//! lead the walk elsewhere by renaming things under it.

use super::{room::check_room, Node};
use crate::text::{complain, About};
use anyhow::{Error, Result};
use rustix::{
    fs::{Dir, FileType, OFlags},
    io::{self, Errno},
};
use std::{
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

/// A directory, and the names in it that are still to be visited, last first.
struct Level {
    dir: Node,
    path: PathBuf,
    names: Vec<PathBuf>,
}

/// Visits `top`, and all directories and regular files under it, in order of name.
///
/// A failure is reported and the walk goes on. Returns whether there was none.
pub fn walk(top: Node, path: &Path, visit: impl FnMut(&Node, &Path) -> Result<()>) -> bool {
    let mut all_well = true;
    walk_noting(top, path, visit, |error| {
        complain("tpfs", &error);
        all_well = false;
    });
    all_well
}

/// Like [`walk`], handing each failure to `failed`.
pub(super) fn walk_noting(
    top: Node,
    path: &Path,
    mut visit: impl FnMut(&Node, &Path) -> Result<()>,
    mut failed: impl FnMut(Error),
) {
    let mut levels = Vec::<Level>::new();
    let mut note = |outcome: Result<()>, path: &Path| {
        if let Err(error) = outcome.about(path) {
            failed(error);
        }
    };
    let mut next = Some((top, path.to_owned()));
    loop {
        if let Some((node, path)) = next.take() {
            note(visit(&node, &path), &path);
            match node.is_dir().then(|| list(&node)) {
                Some(Ok(names)) => levels.push(Level {
                    dir: node,
                    path,
                    names,
                }),
                Some(Err(errno)) => note(Err(errno.into()), &path),
                None => {}
            }
        }
        let Some(level) = levels.last_mut() else {
            return;
        };
        let Some(name) = level.names.pop() else {
            levels.pop();
            continue;
        };
        let path = level.path.join(&name);
        match Node::open_at(&level.dir.fd, &name, OFlags::NOFOLLOW) {
            Ok(node) if node.stat.st_dev == level.dir.stat.st_dev => next = Some((node, path)),
            // Another volume is mounted there, or the name has changed since it was listed.
            Ok(_) | Err(Errno::NOENT | Errno::LOOP) => {}
            Err(errno) => note(Err(errno.into()), &path),
        }
    }
}

/// Walks each of `paths` whose volume has `tier`, if there is room there for all. Returns
/// whether nothing failed.
pub fn walk_each(
    paths: &[PathBuf],
    tier: Option<u32>,
    visit: impl Fn(&Node) -> Result<()>,
) -> bool {
    if let Some(Err(error)) = tier.map(|tier| check_room(paths, tier)) {
        complain("tpfs", &error);
        return false;
    }
    let open = |path: &Path| {
        let top = Node::open(path)?;
        tier.map_or(Ok(()), |it| top.check_tier(it)).about(path)?;
        Ok(top)
    };
    let mut all_well = true;
    for path in paths {
        let top = open(path).inspect_err(|error| complain("tpfs", error));
        all_well &= top.is_ok_and(|top| walk(top, path, |node, _| visit(node)));
    }
    all_well
}

fn list(dir: &Node) -> io::Result<Vec<PathBuf>> {
    let mut names = Vec::new();
    for entry in Dir::read_from(&dir.fd)? {
        let entry = entry?;
        let name = entry.file_name().to_bytes();
        let has_data = matches!(
            entry.file_type(),
            FileType::RegularFile | FileType::Directory
        );
        if has_data && name != b"." && name != b".." {
            names.push(PathBuf::from(OsStr::from_bytes(name)));
        }
    }
    names.sort_unstable_by(|a, b| b.cmp(a));
    Ok(names)
}
