// SPDX-License-Identifier: GPL-2.0

//! Directories: looking up, listing, linking, removing and renaming.

use super::{attr, create, create::Recipe, engine, get_inode, ioctl};
use crate::{
    linux::{
        bindings,
        callback::{callback, Empty, Table},
        dentry::{Dentry, DentryRef},
        errno::{Result, EINVAL, ESTALE, EUCLEAN},
        file::{File, Listing},
        inode::{Inode, InodeRef},
        inode_attr::Idmap,
        registration::THIS_MODULE,
        system,
    },
    platform::Body,
};
use tpfs_engine::{
    format::{Ino, Kind, Time},
    seam::Host,
    Damage, Rename, Replace,
};

pub(super) static INODE_OPERATIONS: Table<bindings::inode_operations> =
    Table(bindings::inode_operations {
        lookup: callback(lookup),
        create: callback(create::create),
        mknod: callback(create::mknod),
        symlink: callback(create::symlink),
        mkdir: callback(create::mkdir),
        tmpfile: callback(create::tmpfile),
        link: callback(link),
        unlink: callback(unlink),
        rmdir: callback(unlink),
        rename: callback(rename),
        ..attr::OPERATIONS_WITH_FLAGS
    });

pub(super) static OPERATIONS: Table<bindings::file_operations> = Table(bindings::file_operations {
    owner: THIS_MODULE,
    llseek: callback(seek),
    read: Some(bindings::generic_read_dir),
    iterate_shared: callback(list),
    fsync: callback(fsync),
    unlocked_ioctl: callback(ioctl::ioctl),
    compat_ioctl: callback(ioctl::ioctl),
    #[cfg(CONFIG_FILE_LOCKING)]
    setlease: Some(bindings::generic_setlease),
    ..Empty::EMPTY
});

fn lookup(dir: &Inode, name: &Dentry, _flags: u32) -> Result<Option<DentryRef>> {
    let found = engine(dir)?.1.lookup(name.name())?;
    name.splice(
        found
            .map(|(ino, kind)| follow(dir, ino, kind))
            .transpose()?,
    )
}

/// The inode that one of `dir`'s names leads to.
fn follow(dir: &Inode, ino: Ino, kind: Kind) -> Result<InodeRef> {
    match get_inode(dir.sb(), ino) {
        Ok(inode) if inode.body()?.kind() == kind && inode.link_count() > 0 => Ok(inode),
        Ok(_) | Err(ESTALE) => {
            let (volume, dir) = engine(dir)?;
            volume.host().report(format_args!(
                "directory {}: {} ({ino})",
                dir.ino(),
                Damage::DanglingName
            ));
            Err(EUCLEAN)
        }
        Err(errno) => Err(errno),
    }
}

/// Lists the entries that there were when the listing began, or the file was last rewound.
fn list(file: &File, listing: &Listing) -> Result {
    let dir = engine(file.inode())?.1;
    if file.private() == 0 {
        file.set_private(dir.end_cookie()?);
    }
    let mut has_room = listing.emit_dots(file);
    while has_room {
        let entry = dir
            .next_entry(listing.position())?
            .filter(|entry| entry.cookie < file.private());
        has_room = entry.is_some_and(|entry| listing.emit(&entry));
        system::relax();
    }
    Ok(())
}

fn seek(file: &File, offset: i64, whence: i32) -> Result<u64> {
    if (offset, whence) != (0, bindings::SEEK_CUR as i32) {
        file.set_private(0);
    }
    file.seek(offset, whence)
}

/// Names are durable already, so only the atime can be left.
fn fsync(file: &File, _start: i64, _end: i64, _data_only: i32) -> Result {
    let (volume, dir) = engine(file.inode())?;
    Ok(volume.sync(dir)?)
}

/// Mirrors a directory that has gained or lost a name of `child`.
fn changed(dir: &Inode, child: &Body, time: Time) -> Result {
    dir.set_modified(time);
    if child.kind() == Kind::Directory {
        dir.set_link_count(dir.body()?.link_count());
    }
    Ok(())
}

/// Mirrors an inode that has gained or lost a name.
fn relinked(inode: &Inode, time: Time) -> Result {
    inode.set_ctime(time);
    inode.set_link_count(inode.body()?.link_count());
    Ok(())
}

fn link(existing: &Dentry, dir: &Inode, name: &Dentry) -> Result {
    let ((volume, dir_body), inode, time) = (engine(dir)?, existing.inode()?, dir.now());
    volume.link(dir_body, name.name(), inode.body()?, time)?;
    dir.set_modified(time);
    name.instantiate(inode.share());
    relinked(inode, time)
}

fn unlink(dir: &Inode, name: &Dentry) -> Result {
    let ((volume, dir_body), inode, time) = (engine(dir)?, name.inode()?, dir.now());
    volume.unlink(dir_body, name.name(), inode.body()?, time)?;
    changed(dir, inode.body()?, time).and(relinked(inode, time))
}

fn rename(
    idmap: &Idmap,
    old_dir: &Inode,
    old: &Dentry,
    new_dir: &Inode,
    new: &Dentry,
    flags: u32,
) -> Result {
    use bindings::{RENAME_EXCHANGE, RENAME_NOREPLACE, RENAME_WHITEOUT};
    if flags & !(RENAME_NOREPLACE | RENAME_EXCHANGE | RENAME_WHITEOUT) != 0 {
        return Err(EINVAL);
    }
    let (volume, time) = (engine(old_dir)?.0, old_dir.now());
    let (inode, target) = (old.inode()?, new.try_inode());
    let commit = |whiteout: Option<&Body>| -> Result {
        let replace = match target.map(Inode::body).transpose()? {
            None => Replace::Nothing,
            Some(target) if flags & RENAME_EXCHANGE != 0 => Replace::Exchange(target),
            Some(target) => Replace::Unlink(target),
        };
        let (old_dir, new_dir, inode) = (old_dir.body()?, new_dir.body()?, inode.body()?);
        let (old_name, new_name) = (old.name(), new.name());
        Ok(volume.rename(&Rename {
            old_dir,
            old_name,
            inode,
            new_dir,
            new_name,
            replace,
            whiteout,
            time,
        })?)
    };
    if flags & RENAME_WHITEOUT == 0 {
        commit(None)?;
    } else {
        // A whiteout is a character device with the number 0.
        let mode = bindings::S_IFCHR as u16;
        let recipe = Recipe {
            idmap,
            dir: old_dir,
            name: Some(old),
            mode,
            rdev: 0,
            target: b"",
        };
        recipe.make(time, |whiteout| commit(Some(whiteout)))?;
    }
    inode.set_ctime(time);
    for moved in [inode].into_iter().chain(target) {
        changed(old_dir, moved.body()?, time).and(changed(new_dir, moved.body()?, time))?;
    }
    match target {
        Some(target) if flags & RENAME_EXCHANGE == 0 => relinked(target, time)?,
        Some(target) => target.set_ctime(time),
        None => {}
    }
    Ok(())
}
