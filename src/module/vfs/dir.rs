// SPDX-License-Identifier: GPL-2.0

//! Directories: looking up, listing, linking, removing and renaming.

use super::{create::make, engine, inode::get_inode, times};
use crate::{
    errno::{Result, EINVAL, ESTALE, EUCLEAN},
    platform::{Body, File, Inode, InodeRef, Tpfs},
};
use kernel::macros::vtable;
use linux::{
    block::DeviceNumber,
    fs::{Created, Creation, DirectoryOperations, Idmap, Link, Listing, Name},
    system,
    uapi::{RENAME_EXCHANGE, RENAME_NOREPLACE, RENAME_WHITEOUT, S_IFCHR},
};
use tpfs_engine::{
    format::{Kind, Time},
    seam::Host,
    Damage, Rename, Replace,
};

#[vtable]
impl DirectoryOperations for Tpfs {
    fn lookup<'a>(dir: &'a Inode, name: Name<'_>) -> Result<Option<InodeRef<'a>>> {
        let (volume, dir_body) = engine(dir)?;
        let Some((ino, kind)) = dir_body.lookup(name.as_bytes())? else {
            return Ok(None);
        };
        match get_inode(dir.sb(), ino) {
            Ok(inode) if inode.data().kind() == kind && inode.link_count() > 0 => Ok(Some(inode)),
            Ok(_) | Err(ESTALE) => {
                let (dir, damage) = (dir_body.ino(), Damage::DanglingName);
                volume
                    .host()
                    .report(format_args!("directory {dir}: {damage} ({ino})"));
                Err(EUCLEAN)
            }
            Err(errno) => Err(errno),
        }
    }

    /// Lists the entries that there were when the listing began, or the file was last rewound.
    fn list(file: &File, listing: &Listing<'_, Self>) -> Result {
        let dir = engine(file.inode())?.1;
        if file.private() == 0 {
            file.set_private(dir.end_cookie()?);
        }
        if !listing.emit_dots() {
            return Ok(());
        }
        while let Some(entry) = dir.next_entry(listing.position())? {
            if entry.cookie >= file.private()
                || !listing.emit(entry.cookie, entry.name(), entry.ino, entry.kind as u8)
            {
                break;
            }
            system::relax();
        }
        Ok(())
    }

    fn create<'a>(creation: &Creation<'a, Self>) -> Result<Created<'a, Self>> {
        let (volume, dir) = engine(creation.dir)?;
        let time = creation.dir.now();
        let Some(name) = creation.name else {
            return make(creation, time, |body| Ok(volume.publish_unnamed(body)?));
        };
        let inode = make(creation, time, |body| {
            Ok(volume.link(dir, name.as_bytes(), body, time)?)
        })?;
        mirror_directory(creation.dir, &inode, time);
        Ok(inode)
    }

    fn link(new: &Link<'_, Self>) -> Result {
        let ((volume, dir), time) = (engine(new.dir)?, times::now([new.dir, new.inode]));
        volume.link(dir, new.name.as_bytes(), new.inode.data(), time)?;
        mirror_directory(new.dir, new.inode, time);
        relinked(new.inode, time);
        Ok(())
    }

    fn unlink(old: &Link<'_, Self>) -> Result {
        let ((volume, dir), time) = (engine(old.dir)?, times::now([old.dir, old.inode]));
        volume.unlink(dir, old.name.as_bytes(), old.inode.data(), time)?;
        mirror_directory(old.dir, old.inode, time);
        relinked(old.inode, time);
        Ok(())
    }

    fn rename(
        idmap: &Idmap,
        old: &Link<'_, Self>,
        new_dir: &Inode,
        new_name: Name<'_>,
        target: Option<&Inode>,
        flags: u32,
    ) -> Result {
        if flags & !(RENAME_NOREPLACE | RENAME_EXCHANGE | RENAME_WHITEOUT) != 0 {
            return Err(EINVAL);
        }
        let (volume, old_dir) = engine(old.dir)?;
        let time = times::now([old.dir, new_dir, old.inode].into_iter().chain(target));
        let commit = |whiteout: Option<&Body>| -> Result {
            let replace = match target.map(Inode::data) {
                None => Replace::Nothing,
                Some(target) if flags & RENAME_EXCHANGE != 0 => Replace::Exchange(target),
                Some(target) => Replace::Unlink(target),
            };
            Ok(volume.rename(&Rename {
                old_dir,
                old_name: old.name.as_bytes(),
                inode: old.inode.data(),
                new_dir: new_dir.data(),
                new_name: new_name.as_bytes(),
                replace,
                whiteout,
                time,
            })?)
        };
        if flags & RENAME_WHITEOUT == 0 {
            commit(None)?;
        } else {
            // A whiteout is a character device with the number 0.
            let whiteout = Creation {
                idmap,
                dir: old.dir,
                name: Some(old.name),
                mode: S_IFCHR as u16,
                device: DeviceNumber::default(),
                target: b"",
            };
            make(&whiteout, time, |whiteout| commit(Some(whiteout)))?;
        }
        times::changed(old.inode, time);
        for moved in [old.inode].into_iter().chain(target) {
            mirror_directory(old.dir, moved, time);
            mirror_directory(new_dir, moved, time);
        }
        match target {
            Some(target) if flags & RENAME_EXCHANGE == 0 => relinked(target, time),
            Some(target) => times::changed(target, time),
            None => {}
        }
        Ok(())
    }
}

/// Mirrors a directory that has gained or lost a name of `child`.
fn mirror_directory(dir: &Inode, child: &Inode, time: Time) {
    times::modified(dir, time);
    if child.data().kind() == Kind::Directory {
        dir.set_link_count(dir.data().link_count());
    }
}

/// Mirrors an inode that has gained or lost a name.
fn relinked(inode: &Inode, time: Time) {
    times::changed(inode, time);
    inode.set_link_count(inode.data().link_count());
}
