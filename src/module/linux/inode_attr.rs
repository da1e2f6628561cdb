// SPDX-License-Identifier: GPL-2.0

//! The attributes that the VFS keeps in an inode, and the requests that read and change them.

use super::{
    bindings,
    dentry::Dentry,
    errno::{check, Result},
    inode::{Inode, NewInode},
    system::{from_timespec, to_timespec},
};
use tpfs_engine::format::{Attr, Time};

/// Each `FS_IOC_GETFLAGS` flag that the VFS enforces, and its bit in `i_flags`.
const ENFORCED_FLAGS: [(u32, u32); 5] = [
    (bindings::FS_SYNC_FL, bindings::S_SYNC),
    (bindings::FS_IMMUTABLE_FL, bindings::S_IMMUTABLE),
    (bindings::FS_APPEND_FL, bindings::S_APPEND),
    (bindings::FS_NOATIME_FL, bindings::S_NOATIME),
    (bindings::FS_DIRSYNC_FL, bindings::S_DIRSYNC),
];

const PERMISSION_BITS: u16 = 0o7777;

wrapper! {
    /// How the mount that an operation came through maps user and group ids.
    Idmap(mnt_idmap)
}

// Volumes are mounted only in the initial user namespace, where a kernel id is the id itself.
impl Inode {
    /// The clock, as this inode's times should have it.
    #[inline]
    pub(crate) fn now(&self) -> Time {
        // SAFETY: The inode is live.
        from_timespec(unsafe { bindings::current_time(self.raw()) })
    }

    pub(crate) fn mode(&self) -> u16 {
        get!(self, i_mode)
    }

    pub(crate) fn set_permissions(&self, mode: u16) {
        set!(
            self,
            i_mode = (self.mode() & !PERMISSION_BITS) | (mode & PERMISSION_BITS)
        );
    }

    /// The owner and the group.
    pub(crate) fn ids(&self) -> (u32, u32) {
        (get!(self, i_uid.val), get!(self, i_gid.val))
    }

    pub(crate) fn atime(&self) -> Time {
        from_timespec(bindings::timespec64 {
            tv_sec: get!(self, i_atime_sec),
            tv_nsec: get!(self, i_atime_nsec) as isize,
        })
    }

    #[inline]
    pub(crate) fn mtime(&self) -> Time {
        from_timespec(bindings::timespec64 {
            tv_sec: get!(self, i_mtime_sec),
            tv_nsec: get!(self, i_mtime_nsec) as isize,
        })
    }

    #[inline]
    fn ctime(&self) -> Time {
        from_timespec(bindings::timespec64 {
            tv_sec: get!(self, i_ctime_sec),
            tv_nsec: get!(self, i_ctime_nsec) as isize,
        })
    }

    pub(crate) fn set_ctime(&self, time: Time) {
        // SAFETY: The inode is live.
        unsafe { bindings::inode_set_ctime_to_ts(self.raw(), to_timespec(time)) };
    }

    fn set_mtime(&self, time: Time) {
        let time = to_timespec(time);
        set!(self, i_mtime_sec = time.tv_sec);
        set!(self, i_mtime_nsec = time.tv_nsec as u32);
    }

    /// Sets mtime and ctime, storing nothing if they are already so.
    #[inline]
    pub(crate) fn set_modified(&self, time: Time) {
        if self.mtime() != time || self.ctime() != time {
            self.set_mtime(time);
            self.set_ctime(time);
        }
    }

    /// For `update_time`: sets the times of `kind` to now, and marks the inode as that requires.
    pub(crate) fn update_time(
        &self,
        kind: bindings::fs_update_time,
        flags: u32,
        note: impl FnOnce(),
    ) -> Result {
        // SAFETY: The inode is live.
        let dirty = unsafe { bindings::inode_update_time(self.raw(), kind, flags) };
        if dirty > 0 {
            note();
            // SAFETY: The inode is live.
            unsafe { bindings::__mark_inode_dirty(self.raw(), dirty) };
        }
        check(dirty)
    }

    pub(crate) fn link_count(&self) -> u32 {
        get!(self, __bindgen_anon_1.i_nlink)
    }

    pub(crate) fn set_link_count(&self, count: u32) {
        // SAFETY: The inode is live.
        unsafe { bindings::set_nlink(self.raw(), count) };
    }

    #[inline]
    pub(crate) fn size(&self) -> u64 {
        get!(self, i_size) as u64
    }

    /// Makes `i_size` what `wanted` says of it, however many threads do so at once.
    #[inline]
    pub(crate) fn update_size(&self, wanted: impl Fn(u64) -> u64) {
        while wanted(self.size()) != self.size() {
            // SAFETY: The inode is live, and this thread unlocks what it locks.
            unsafe { bindings::tpfs_inode_spin_lock(self.raw()) };
            set!(self, i_size = wanted(self.size()) as i64);
            // SAFETY: As above.
            unsafe { bindings::tpfs_inode_spin_unlock(self.raw()) };
        }
    }

    /// Makes a regular file's `i_size` the engine's.
    #[inline]
    pub(crate) fn mirror_size(&self) {
        if let Some(body) = self.try_body() {
            self.update_size(|_| body.size());
        }
    }

    /// Checks a size that a file is to grow to against the caller's limit.
    pub(crate) fn check_new_size(&self, size: u64) -> Result {
        // SAFETY: The inode is live.
        check(unsafe { bindings::inode_newsize_ok(self.raw(), size as i64) })
    }

    /// Has the VFS enforce `FS_IOC_SETFLAGS` flags.
    pub(crate) fn set_flags(&self, flags: u32) {
        let bits = |flags: u32| {
            ENFORCED_FLAGS
                .iter()
                .filter(|it| flags & it.0 != 0)
                .fold(0, |all, it| all | it.1)
        };
        // SAFETY: The inode is live.
        unsafe { bindings::inode_set_flags(self.raw(), bits(flags), bits(u32::MAX)) };
    }

    /// Whether a write could have privileges to remove.
    #[inline]
    pub(crate) fn may_have_privileges(&self) -> bool {
        get!(self, i_flags) & bindings::S_NOSEC == 0
    }

    /// Whether every write is to be synchronous, by its flag or the mount's.
    #[inline]
    pub(crate) fn is_sync(&self) -> bool {
        get!(self, i_flags) & bindings::S_SYNC != 0 || self.sb().has_flag(bindings::SB_SYNCHRONOUS)
    }

    /// Whether the caller owns it, or may act as if it did.
    pub(crate) fn is_owned_by_caller(&self, idmap: &Idmap) -> bool {
        // SAFETY: Both are live.
        unsafe { bindings::inode_owner_or_capable(idmap.raw(), self.raw()) }
    }

    /// Fills in what every file system reports.
    pub(crate) fn fill_stat(&self, idmap: &Idmap, request: u32, stat: &mut bindings::kstat) {
        // SAFETY: All are live.
        unsafe { bindings::generic_fillattr(idmap.raw(), request, self.raw(), stat) };
    }
}

impl NewInode {
    /// Gives it the owner, group and mode that the caller's new inode in `dir` should have.
    pub(crate) fn init_owner(&mut self, idmap: &Idmap, dir: &Inode, mode: u16) {
        // SAFETY: All are live, and nobody else can use this inode.
        unsafe { bindings::inode_init_owner(idmap.raw(), self.raw(), dir.raw(), mode) };
    }

    pub(crate) fn set_attr(&mut self, attr: &Attr) {
        self.set_permissions(attr.mode);
        set!(self, i_uid.val = attr.uid);
        set!(self, i_gid.val = attr.gid);
        let atime = to_timespec(attr.atime);
        set!(self, i_atime_sec = atime.tv_sec);
        set!(self, i_atime_nsec = atime.tv_nsec as u32);
        self.set_mtime(attr.mtime);
        self.set_ctime(attr.ctime);
        if attr.flags != 0 {
            self.set_flags(attr.flags);
        }
    }
}

wrapper! {
    /// What `setattr` is asked to change.
    AttrRequest(iattr)
}

impl AttrRequest {
    fn has(&self, bit: u32) -> bool {
        get!(self, ia_valid) & bit != 0
    }

    /// Checks that the caller may.
    pub(crate) fn prepare(&self, idmap: &Idmap, dentry: &Dentry) -> Result {
        // SAFETY: All are live, and the inode is locked.
        check(unsafe { bindings::setattr_prepare(idmap.raw(), dentry.raw(), self.raw()) })
    }

    pub(crate) fn size(&self) -> Option<u64> {
        self.has(bindings::ATTR_SIZE)
            .then(|| get!(self, ia_size) as u64)
    }

    /// Also asks for mtime and ctime to become `time`, unless it names them already.
    pub(crate) fn imply_modified(&self, time: Time) {
        if !self.has(bindings::ATTR_MTIME) {
            set!(self, ia_mtime = to_timespec(time));
        }
        if !self.has(bindings::ATTR_CTIME) {
            set!(self, ia_ctime = to_timespec(time));
        }
        set!(
            self,
            ia_valid = get!(self, ia_valid) | bindings::ATTR_MTIME | bindings::ATTR_CTIME
        );
    }

    /// What [`AttrRequest::apply`] would do, for the engine to do first.
    pub(crate) fn preview(&self, idmap: &Idmap, inode: &Inode) -> tpfs_engine::AttrChange<'static> {
        let (mut uid, mut gid, mut mode) = (0, 0, 0);
        // SAFETY: All are live, and the last three are ours to fill.
        unsafe {
            bindings::tpfs_setattr_preview(
                idmap.raw(),
                inode.raw(),
                self.raw(),
                &mut uid,
                &mut gid,
                &mut mode,
            )
        };
        let time = |bit, time| self.has(bit).then(|| from_timespec(time));
        tpfs_engine::AttrChange {
            ctime: time(bindings::ATTR_CTIME, get!(self, ia_ctime)).unwrap_or(inode.ctime()),
            mode: self.has(bindings::ATTR_MODE).then_some(mode),
            uid: Some(uid),
            gid: Some(gid),
            atime: time(bindings::ATTR_ATIME, get!(self, ia_atime)),
            mtime: time(bindings::ATTR_MTIME, get!(self, ia_mtime)),
            size: self.size(),
            ..Default::default()
        }
    }

    /// Changes everything but the size in the VFS inode.
    pub(crate) fn apply(&self, idmap: &Idmap, inode: &Inode) {
        // SAFETY: All are live, and the inode is locked.
        unsafe { bindings::setattr_copy(idmap.raw(), inode.raw(), self.raw()) };
    }
}

wrapper! {
    /// The argument of `fileattr_get` and `fileattr_set`.
    FileAttr(file_kattr)
}

impl FileAttr {
    pub(crate) fn fill(&self, flags: u32) {
        // SAFETY: It is lent for filling.
        unsafe { bindings::fileattr_fill_flags(self.raw(), flags) };
    }

    /// The flags to set, unless it asks for something that flags cannot say.
    pub(crate) fn flags(&self) -> Option<u32> {
        // SAFETY: It is live.
        (!unsafe { bindings::tpfs_fileattr_has_fsx(self.raw()) }).then(|| get!(self, flags))
    }
}

wrapper! {
    /// Where `fiemap` puts its extents.
    Fiemap(fiemap_extent_info)
}

impl Fiemap {
    /// Checks the request, and returns how much of `len` lies within a file's limit.
    pub(crate) fn prepare(&self, inode: &Inode, start: u64, mut len: u64) -> Result<u64> {
        // SAFETY: Both are live, and `len` is ours.
        check(unsafe {
            bindings::fiemap_prep(
                inode.raw(),
                self.raw(),
                start,
                &mut len,
                bindings::FIEMAP_FLAG_XATTR,
            )
        })?;
        Ok(len)
    }

    pub(crate) fn wants_sync(&self) -> bool {
        get!(self, fi_flags) & bindings::FIEMAP_FLAG_SYNC != 0
    }

    pub(crate) fn wants_xattrs(&self) -> bool {
        get!(self, fi_flags) & bindings::FIEMAP_FLAG_XATTR != 0
    }

    /// Reports an extent, and says whether there is room for more. It may fault.
    pub(crate) fn push(&self, offset: u64, physical: u64, len: u64, flags: u32) -> Result<bool> {
        // SAFETY: It is live.
        let full =
            unsafe { bindings::fiemap_fill_next_extent(self.raw(), offset, physical, len, flags) };
        check(full).map(|()| full == 0)
    }
}
