// SPDX-License-Identifier: GPL-2.0

//! The operations that inodes of every type have.

use super::{empty, xattr, Acl, AclKind, FileSystem, Idmap, Inode, Outcome, XattrOperations};
use crate::{
    bindings,
    error::{check, to_pointer, to_status},
    time::{from_timespec, to_timespec, Time},
    BLOCK_SIZE,
};
use core::{marker::PhantomData, ptr};
use kernel::{error::VTABLE_DEFAULT_ERROR, prelude::*};

/// What the VFS asks about attributes. The methods that change them hold the inode's lock.
#[vtable]
pub trait InodeOperations: XattrOperations {
    /// Adds to what the VFS knows of an inode.
    fn getattr(inode: &Inode<Self>, stat: &mut Stat<'_>) -> Outcome<Self>;

    /// Makes a change that the caller has been found entitled to.
    fn setattr(inode: &Inode<Self>, request: &mut AttrRequest<'_, Self>) -> Outcome<Self>;

    /// Updates times for a read, or for a store through a mapping. The inode is not locked.
    fn update_time(inode: &Inode<Self>, update: TimeUpdate<'_, Self>) -> Outcome<Self>;

    /// Reads one of an inode's lists.
    fn get_acl(inode: &Inode<Self>, kind: AclKind) -> Outcome<Self, Option<Acl>>;

    /// Sets or removes one of an inode's lists.
    fn set_acl(
        idmap: &Idmap,
        inode: &Inode<Self>,
        kind: AclKind,
        acl: Option<Acl>,
    ) -> Outcome<Self>;

    /// The `FS_IOC_GETFLAGS` word of a regular file or a directory.
    fn get_flags(_inode: &Inode<Self>) -> Outcome<Self, u32> {
        build_error!(VTABLE_DEFAULT_ERROR)
    }

    /// Sets that word.
    fn set_flags(_inode: &Inode<Self>, _flags: u32) -> Outcome<Self> {
        build_error!(VTABLE_DEFAULT_ERROR)
    }

    /// Lists the extents of a regular file that touch `len` bytes from `start`.
    fn fiemap(_inode: &Inode<Self>, _map: &Fiemap, _start: u64, _len: u64) -> Outcome<Self> {
        build_error!(VTABLE_DEFAULT_ERROR)
    }
}

/// The answer to `stat`, with what the VFS knows filled in.
pub struct Stat<'a> {
    raw: &'a mut bindings::kstat,
    request: u32,
}

impl Stat<'_> {
    /// Sets the size.
    pub fn set_size(&mut self, size: u64) {
        self.raw.size = size.min(i64::MAX as u64) as i64;
    }

    /// Sets how many blocks the data takes.
    pub fn set_blocks(&mut self, blocks: u64) {
        self.raw.blocks = blocks.saturating_mul(BLOCK_SIZE / 512);
    }

    /// Sets when the inode was made.
    pub fn set_birth(&mut self, time: Time) {
        self.raw.btime = to_timespec(time);
        self.raw.result_mask |= bindings::STATX_BTIME;
    }

    /// Shows the `FS_IOC_GETFLAGS` flags for which `statx` has the same bits.
    pub fn set_flags(&mut self, flags: u32) {
        let shown = bindings::FS_IMMUTABLE_FL | bindings::FS_APPEND_FL | bindings::FS_NODUMP_FL;
        self.raw.attributes |= u64::from(flags & shown);
        self.raw.attributes_mask |= u64::from(shown);
    }

    /// Says that the file can be mapped with `MAP_SYNC`.
    pub fn set_dax(&mut self) {
        self.raw.attributes |= u64::from(bindings::STATX_ATTR_DAX);
    }

    /// Sets how direct I/O should be aligned, if the caller asks: in memory and for reads to a
    /// `sector`, and for writes to a block.
    pub fn set_direct_io_alignment(&mut self, sector: u32) {
        if self.request & bindings::STATX_DIOALIGN != 0 {
            self.raw.dio_mem_align = sector;
            self.raw.dio_offset_align = crate::BLOCK_BYTES as u32;
            self.raw.result_mask |= bindings::STATX_DIOALIGN;
        }
        if self.request & bindings::STATX_DIO_READ_ALIGN != 0 {
            self.raw.dio_read_offset_align = sector;
            self.raw.result_mask |= bindings::STATX_DIO_READ_ALIGN;
        }
    }
}

/// What an inode will have after a `setattr`, where that names a change.
pub struct AttrChanges {
    /// Its mode.
    pub mode: Option<u16>,
    /// Its owner, changed or not.
    pub uid: u32,
    /// Its group, changed or not.
    pub gid: u32,
    /// Its size.
    pub size: Option<u64>,
    /// Its atime.
    pub atime: Option<Time>,
    /// Its mtime.
    pub mtime: Option<Time>,
    /// Its ctime, changed or not.
    pub ctime: Time,
}

/// A `setattr` in progress, on an inode that is locked.
pub struct AttrRequest<'a, F: FileSystem> {
    raw: &'a mut bindings::iattr,
    idmap: &'a Idmap,
    inode: &'a Inode<F>,
    now: Time,
}

impl<F: FileSystem> AttrRequest<'_, F> {
    fn has(&self, bit: u32) -> bool {
        self.raw.ia_valid & bit != 0
    }

    /// The size that it asks for.
    pub fn size(&self) -> Option<u64> {
        self.has(bindings::ATTR_SIZE)
            .then_some(self.raw.ia_size as u64)
    }

    /// Also asks for mtime and ctime to become now, unless it names them already.
    pub fn imply_modified(&mut self) {
        self.raw.ia_valid |= bindings::ATTR_MTIME | bindings::ATTR_CTIME;
    }

    /// The time that it gives, or now, or nothing, as the two bits say.
    fn time(&self, given: u32, changed: u32, time: bindings::timespec64) -> Option<Time> {
        if self.has(given) {
            return Some(from_timespec(time));
        }
        self.has(changed).then_some(self.now)
    }

    /// What [`AttrRequest::apply`] will do, for the file system to make durable first.
    pub fn preview(&self) -> AttrChanges {
        let (idmap, inode) = (self.idmap.raw(), self.inode.raw());
        let (mut uid, mut gid, mut mode) = (0, 0, 0);
        // SAFETY: All are live, and the last three are ours to fill.
        unsafe {
            bindings::shim_setattr_preview(idmap, inode, self.raw, &mut uid, &mut gid, &mut mode)
        };
        AttrChanges {
            mode: self.has(bindings::ATTR_MODE).then_some(mode),
            uid,
            gid,
            size: self.size(),
            atime: self.atime(),
            mtime: self.mtime(),
            ctime: self.ctime().unwrap_or(self.inode.ctime()),
        }
    }

    fn atime(&self) -> Option<Time> {
        self.time(
            bindings::ATTR_ATIME_SET,
            bindings::ATTR_ATIME,
            self.raw.ia_atime,
        )
    }

    fn mtime(&self) -> Option<Time> {
        self.time(
            bindings::ATTR_MTIME_SET,
            bindings::ATTR_MTIME,
            self.raw.ia_mtime,
        )
    }

    /// The holder of a delegation may give one, but not to go back or into the future.
    fn ctime(&self) -> Option<Time> {
        let time = self.time(
            bindings::ATTR_CTIME_SET,
            bindings::ATTR_CTIME,
            self.raw.ia_ctime,
        )?;
        Some(time.max(self.inode.ctime()).min(self.now))
    }

    /// Changes everything but the size in the VFS inode. Returns what [`Inode::set_changed`] does.
    #[must_use]
    pub fn apply(&self) -> Option<Time> {
        // `setattr_copy` would read the clock again.
        let others = bindings::iattr {
            ia_valid: self.raw.ia_valid
                & (bindings::ATTR_MODE | bindings::ATTR_UID | bindings::ATTR_GID),
            ..*self.raw
        };
        // SAFETY: All are live, and the inode is locked.
        unsafe { bindings::setattr_copy(self.idmap.raw(), self.inode.raw(), &others) };
        if let Some(atime) = self.atime() {
            self.inode.set_atime(atime);
        }
        if let Some(mtime) = self.mtime() {
            self.inode.set_mtime(mtime);
        }
        self.inode.set_changed(self.ctime()?)
    }
}

/// An update of an inode's times that is due.
pub struct TimeUpdate<'a, F: FileSystem> {
    inode: &'a Inode<F>,
    kind: bindings::fs_update_time,
    flags: c_uint,
}

impl<F: FileSystem> TimeUpdate<'_, F> {
    /// Whether it is of the atime, rather than of mtime and ctime.
    pub fn is_access(&self) -> bool {
        self.kind == bindings::fs_update_time_FS_UPD_ATIME
    }

    /// Sets the times to now. If that changes them, it calls `note` and marks the inode dirty.
    pub fn apply(self, note: impl FnOnce()) -> Result {
        // SAFETY: The inode is live, and the rest is what the VFS asked for.
        let dirty = unsafe { bindings::inode_update_time(self.inode.raw(), self.kind, self.flags) };
        if dirty > 0 {
            note();
            // SAFETY: The inode is live.
            unsafe { bindings::__mark_inode_dirty(self.inode.raw(), dirty) };
        }
        check(dirty)
    }
}

wrapper! {
    /// Where `fiemap` puts its extents, during that callback.
    Fiemap(fiemap_extent_info)
}

impl Fiemap {
    /// Whether the file is to be synced first.
    pub fn wants_sync(&self) -> bool {
        get!(self, fi_flags) & bindings::FIEMAP_FLAG_SYNC != 0
    }

    /// Whether it asks about the extended attributes rather than the data.
    pub fn wants_xattrs(&self) -> bool {
        get!(self, fi_flags) & bindings::FIEMAP_FLAG_XATTR != 0
    }

    /// Reports an extent, and says whether there is room for more. It may fault.
    pub fn push(&self, offset: u64, physical: u64, len: u64, flags: u32) -> Result<bool> {
        // SAFETY: It is live, and the function keeps within the caller's array.
        let full =
            unsafe { bindings::fiemap_fill_next_extent(self.raw(), offset, physical, len, flags) };
        check(full).map(|()| full == 0)
    }
}

pub(super) struct Table<F>(PhantomData<F>);

/// Each function gets one of `F`'s inodes, or a positive dentry of one, and its other arguments,
/// for the length of the call. Only the VFS may call them.
#[allow(clippy::missing_safety_doc)]
impl<F: InodeOperations> Table<F> {
    const COMMON: bindings::inode_operations = bindings::inode_operations {
        getattr: Some(Self::getattr),
        setattr: Some(Self::setattr),
        update_time: Some(Self::update_time),
        listxattr: Some(xattr::Table::<F>::list),
        get_inode_acl: Some(Self::get_inode_acl),
        set_acl: Some(Self::set_acl),
        // SAFETY: It is a table of operations.
        ..unsafe { empty() }
    };

    pub(super) const WITH_FLAGS: bindings::inode_operations = bindings::inode_operations {
        fileattr_get: optional!(F::HAS_GET_FLAGS, Self::fileattr_get),
        fileattr_set: optional!(F::HAS_SET_FLAGS, Self::fileattr_set),
        ..Self::COMMON
    };

    pub(super) const SPECIAL: &'static bindings::inode_operations = &Self::COMMON;

    pub(super) const SYMLINK: &'static bindings::inode_operations = &bindings::inode_operations {
        get_link: Some(bindings::simple_get_link),
        get_inode_acl: None,
        set_acl: None,
        ..Self::COMMON
    };

    pub(super) const FILE: &'static bindings::inode_operations = &bindings::inode_operations {
        fiemap: optional!(F::HAS_FIEMAP, Self::fiemap),
        ..Self::WITH_FLAGS
    };

    unsafe extern "C" fn getattr(
        idmap: *mut bindings::mnt_idmap,
        path: *const bindings::path,
        raw: *mut bindings::kstat,
        mut request: u32,
        _flags: c_uint,
    ) -> c_int {
        // A ctime that has been seen moves with the next change, so it serves as the cookie.
        let wants_cookie = request & bindings::STATX_CHANGE_COOKIE != 0;
        if wants_cookie {
            request |= bindings::STATX_CTIME;
        }
        // SAFETY: The path holds a positive dentry, and the answer is lent for filling.
        let (inode, raw) = unsafe {
            let inode = Inode::<F>::of_dentry((*path).dentry);
            bindings::generic_fillattr(idmap, request, inode.raw(), raw);
            (inode, &mut *raw)
        };
        if wants_cookie {
            raw.change_cookie = from_timespec(raw.ctime) as u64;
            raw.result_mask |= bindings::STATX_CHANGE_COOKIE;
        }
        to_status(F::getattr(inode, &mut Stat { raw, request }))
    }

    unsafe extern "C" fn setattr(
        idmap: *mut bindings::mnt_idmap,
        dentry: *mut bindings::dentry,
        raw: *mut bindings::iattr,
    ) -> c_int {
        // SAFETY: All are live, the inode is locked, and the request is on the caller's stack.
        let mut request = unsafe {
            if let refusal @ ..0 = bindings::setattr_prepare(idmap, dentry, raw) {
                return refusal;
            }
            AttrRequest {
                raw: &mut *raw,
                idmap: Idmap::from_raw(idmap),
                inode: Inode::of_dentry(dentry),
                now: Inode::<F>::of_dentry(dentry).now(),
            }
        };
        to_status(F::setattr(request.inode, &mut request))
    }

    unsafe extern "C" fn update_time(
        inode: *mut bindings::inode,
        kind: bindings::fs_update_time,
        flags: c_uint,
    ) -> c_int {
        // SAFETY: A dentry holds the inode.
        let inode = unsafe { Inode::from_raw(inode) };
        to_status(F::update_time(inode, TimeUpdate { inode, kind, flags }))
    }

    unsafe extern "C" fn get_inode_acl(
        inode: *mut bindings::inode,
        kind: c_int,
        is_rcu_walk: bool,
    ) -> *mut bindings::posix_acl {
        // Such a walk may not sleep, and may see an inode whose data is gone.
        if is_rcu_walk {
            return ECHILD.to_ptr();
        }
        // SAFETY: Any other caller holds the inode.
        let found = F::get_acl(unsafe { Inode::from_raw(inode) }, AclKind::from_c(kind));
        to_pointer(found.map(|acl| acl.map_or(ptr::null_mut(), Acl::into_raw)))
    }

    unsafe extern "C" fn set_acl(
        idmap: *mut bindings::mnt_idmap,
        dentry: *mut bindings::dentry,
        acl: *mut bindings::posix_acl,
        kind: c_int,
    ) -> c_int {
        // SAFETY: All are live, and the list is null or held.
        let (idmap, inode, acl) = unsafe {
            (
                Idmap::from_raw(idmap),
                Inode::of_dentry(dentry),
                Acl::share(acl),
            )
        };
        to_status(F::set_acl(idmap, inode, AclKind::from_c(kind), acl))
    }

    unsafe extern "C" fn fileattr_get(
        dentry: *mut bindings::dentry,
        answer: *mut bindings::file_kattr,
    ) -> c_int {
        // SAFETY: The dentry is positive and held.
        let flags = F::get_flags(unsafe { Inode::of_dentry(dentry) });
        // SAFETY: The answer is lent for filling.
        to_status(flags.map(|flags| unsafe { bindings::fileattr_fill_flags(answer, flags) }))
    }

    unsafe extern "C" fn fileattr_set(
        _: *mut bindings::mnt_idmap,
        dentry: *mut bindings::dentry,
        request: *mut bindings::file_kattr,
    ) -> c_int {
        // SAFETY: The dentry is positive and held, and the request is live.
        unsafe {
            if bindings::shim_fileattr_has_fsx(request) {
                return -(bindings::EOPNOTSUPP as c_int);
            }
            to_status(F::set_flags(Inode::of_dentry(dentry), (*request).flags))
        }
    }

    unsafe extern "C" fn fiemap(
        inode: *mut bindings::inode,
        map: *mut bindings::fiemap_extent_info,
        start: u64,
        mut len: u64,
    ) -> c_int {
        // SAFETY: A file holds the inode, and the map is lent for the call.
        unsafe {
            match bindings::fiemap_prep(inode, map, start, &mut len, bindings::FIEMAP_FLAG_XATTR) {
                0 => to_status(F::fiemap(
                    Inode::from_raw(inode),
                    Fiemap::from_raw(map),
                    start,
                    len,
                )),
                refusal => refusal,
            }
        }
    }
}
