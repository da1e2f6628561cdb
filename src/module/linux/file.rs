// SPDX-License-Identifier: GPL-2.0

//! Open files, and the requests made through them.

use super::{
    bindings,
    errno::{check, check_size, Result},
    inode::{Inode, InodeRef},
    inode_attr::Idmap,
    iov::IovIter,
    mapping::READAHEAD_BLOCKS,
};
use kernel::{
    ffi::c_void,
    uaccess::{UserPtr, UserSlice},
};
use tpfs_engine::DirEntry;

wrapper! {
    /// An open file or directory.
    File(file)
}

impl File {
    #[inline]
    pub(crate) fn inode(&self) -> &Inode {
        // SAFETY: A file holds its inode.
        unsafe { Inode::from_raw(get!(self, f_inode)) }
    }

    pub(crate) fn idmap(&self) -> &Idmap {
        // SAFETY: A file holds its mount, and the mount its map.
        unsafe { Idmap::from_raw(bindings::tpfs_file_mnt_idmap(self.raw())) }
    }

    /// For `open`: does the generic checks, and allows `O_DIRECT`.
    pub(crate) fn open_regular(&self) -> Result {
        set!(
            self,
            f_mode = get!(self, f_mode) | bindings::FMODE_CAN_ODIRECT
        );
        // SAFETY: The file is being opened on this inode.
        check(unsafe { bindings::generic_file_open(self.inode().raw(), self.raw()) })
    }

    /// For `tmpfile`: opens the file on a new inode that has one link, which this takes away.
    pub(crate) fn open_unnamed(&self, inode: InodeRef) -> Result {
        // SAFETY: The file is waiting to be opened, and `d_tmpfile` takes the reference.
        check(unsafe {
            bindings::d_tmpfile(self.raw(), inode.into_raw());
            bindings::finish_open(self.raw(), bindings::tpfs_file_dentry(self.raw()), None)
        })
    }

    /// The state of its readahead, which is made to suit a disk.
    pub(super) fn readahead_state(&self) -> *mut bindings::file_ra_state {
        // SAFETY: It lies within the file. Readers may race on it, and it is only a hint.
        unsafe {
            let state = bindings::tpfs_file_ra(self.raw());
            (&raw mut (*state).ra_pages).write_volatile(READAHEAD_BLOCKS);
            state
        }
    }

    /// Says whether it is read in no order, so that readahead is useless.
    pub(crate) fn set_random(&self, random: bool) {
        // SAFETY: The file is live.
        unsafe { bindings::tpfs_file_set_random(self.raw(), random) };
    }

    /// Updates the atime, if the mount asks for that.
    #[inline]
    pub(crate) fn accessed(&self) {
        // SAFETY: The file is live.
        unsafe { bindings::tpfs_file_accessed(self.raw()) };
    }

    /// Updates mtime and ctime, for a store through a mapping.
    pub(crate) fn modified(&self) -> Result {
        // SAFETY: The file is live.
        check(unsafe { bindings::file_update_time(self.raw()) })
    }

    /// Removes set-user-ID and the like before a write. The inode must be locked.
    pub(crate) fn remove_privileges(&self) -> Result {
        // SAFETY: The file is live.
        check(unsafe { bindings::file_remove_privs(self.raw()) })
    }

    /// Reports, once, a write that was lost since the file was opened.
    #[inline]
    pub(crate) fn take_error(&self) -> Result {
        // SAFETY: The file is live.
        check(unsafe { bindings::file_check_and_advance_wb_err(self.raw()) })
    }

    /// `SEEK_SET`, `SEEK_CUR` and `SEEK_END`.
    pub(crate) fn seek(&self, offset: i64, whence: i32) -> Result<u64> {
        // SAFETY: The file is live.
        let position = unsafe { bindings::generic_file_llseek(self.raw(), offset, whence) };
        check_size(position as isize).map(|position| position as u64)
    }

    /// A number of ours that the file carries. It starts as 0.
    pub(crate) fn private(&self) -> u64 {
        get!(self, private_data) as u64
    }

    pub(crate) fn set_private(&self, value: u64) {
        set!(self, private_data = value as usize as *mut c_void);
    }

    /// Runs `work` with the mount held writable and thawed.
    pub(crate) fn while_writable<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        // SAFETY: The file is live.
        check(unsafe { bindings::mnt_want_write_file(self.raw()) })?;
        let outcome = work();
        // SAFETY: This thread took it above.
        unsafe { bindings::mnt_drop_write_file(self.raw()) };
        outcome
    }
}

/// An argument that is a file or null, and is of no use either way.
pub(crate) struct NoFile;

impl super::callback::Argument<*mut bindings::file> for NoFile {
    unsafe fn from_c(_: *mut bindings::file) -> Self {
        Self
    }
}

wrapper! {
    /// A read or a write in progress.
    Request(kiocb)
}

impl Request {
    #[inline]
    pub(crate) fn file(&self) -> &File {
        // SAFETY: A request holds its file.
        unsafe { File::from_raw(get!(self, ki_filp)) }
    }

    #[inline]
    pub(crate) fn position(&self) -> u64 {
        get!(self, ki_pos) as u64
    }

    #[inline]
    pub(crate) fn set_position(&self, position: u64) {
        set!(self, ki_pos = position as i64);
    }

    #[inline]
    pub(crate) fn is_append(&self) -> bool {
        get!(self, ki_flags) & bindings::IOCB_APPEND != 0
    }

    #[inline]
    pub(crate) fn is_direct(&self) -> bool {
        get!(self, ki_flags) & bindings::IOCB_DIRECT as i32 != 0
    }

    #[inline]
    pub(crate) fn is_sync(&self) -> bool {
        get!(self, ki_flags) & bindings::IOCB_DSYNC != 0 || self.file().inode().is_sync()
    }

    /// Checks a write against the limits, cutting `from` to fit. Returns its length.
    #[inline]
    pub(crate) fn check_write(&self, from: &IovIter) -> Result<usize> {
        // SAFETY: Both are live.
        check_size(unsafe { bindings::generic_write_checks(self.raw(), from.raw()) })
    }

    /// Syncs the `len` bytes before the position, if the request is synchronous.
    #[inline]
    pub(crate) fn sync_written(&self, len: usize) -> Result<usize> {
        // SAFETY: The request is live.
        check_size(unsafe { bindings::tpfs_generic_write_sync(self.raw(), len as isize) })
    }
}

wrapper! {
    /// Where `iterate_shared` puts its entries. Doing so may fault.
    Listing(dir_context)
}

impl Listing {
    pub(crate) fn position(&self) -> u64 {
        get!(self, pos) as u64
    }

    /// Emits `.` and `..` if they are due. Says whether there is room for more.
    pub(crate) fn emit_dots(&self, dir: &File) -> bool {
        // SAFETY: Both are live.
        unsafe { bindings::tpfs_dir_emit_dots(dir.raw(), self.raw()) }
    }

    /// Emits an entry and moves past it. Says whether there was room.
    pub(crate) fn emit(&self, entry: &DirEntry) -> bool {
        let (name, len) = (entry.name().as_ptr(), entry.name().len() as i32);
        set!(self, pos = entry.cookie as i64);
        // SAFETY: It is live, and reads only `len` bytes of the name.
        let fitted =
            unsafe { bindings::tpfs_dir_emit(self.raw(), name, len, entry.ino, entry.kind as u32) };
        set!(self, pos = entry.cookie as i64 + i64::from(fitted));
        fitted
    }
}

/// The memory that an ioctl's argument points to.
#[derive(Clone, Copy)]
pub(crate) struct UserArgument(pub(crate) usize);

impl UserArgument {
    pub(crate) fn read<const N: usize>(self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        UserSlice::new(UserPtr::from_addr(self.0), N)
            .reader()
            .read_slice(&mut bytes)?;
        Ok(bytes)
    }

    pub(crate) fn write(self, bytes: &[u8]) -> Result {
        Ok(UserSlice::new(UserPtr::from_addr(self.0), bytes.len())
            .writer()
            .write_slice(bytes)?)
    }
}
