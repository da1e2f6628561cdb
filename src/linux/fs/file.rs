// SPDX-License-Identifier: GPL-2.0

//! Open files, and the requests made through them.

use super::{FileSystem, Idmap, Inode, Outcome};
use crate::{
    bindings,
    error::{check, check_size},
    iov::{IovIter, Source},
};
use core::marker::PhantomData;
use kernel::{
    error::{code::EAGAIN, Result},
    ffi::c_void,
    types::NotThreadSafe,
    uaccess::{UserPtr, UserSlice},
};

wrapper! {
    /// A regular file or a directory of `F`'s, open.
    File<F>(file)
}

impl<F: FileSystem> File<F> {
    /// Its inode.
    #[inline]
    pub fn inode(&self) -> &Inode<F> {
        // SAFETY: A file holds a dentry of its inode.
        unsafe { Inode::from_raw(get!(self, f_inode)) }
    }

    /// How the mount that it was opened through maps ids.
    pub fn idmap(&self) -> &Idmap {
        // SAFETY: A file holds its mount, and the mount its map.
        unsafe { Idmap::from_raw(bindings::shim_file_mnt_idmap(self.raw())) }
    }

    #[inline]
    pub(super) fn readahead_state(&self) -> *mut bindings::file_ra_state {
        // SAFETY: The file is live.
        unsafe { bindings::shim_file_ra(self.raw()) }
    }

    /// Sets how far it is read ahead. It starts with the setting of the superblock's own device.
    pub fn set_readahead(&self, blocks: u32) {
        // SAFETY: It lies within the file. Readers may race on it, and it is only a hint.
        unsafe { (&raw mut (*self.readahead_state()).ra_pages).write_volatile(blocks) };
    }

    /// Tells readahead that a read goes up to byte `end`, and returns how far the last one went.
    #[inline]
    pub fn note_read(&self, end: u64) -> u64 {
        // SAFETY: As above.
        unsafe {
            let previous = &raw mut (*self.readahead_state()).prev_pos;
            let last_end = previous.read_volatile();
            previous.write_volatile(end as i64);
            last_end as u64
        }
    }

    /// Takes advice as a file in the page cache does.
    pub fn advise(&self, offset: i64, len: i64, advice: u32) -> Result {
        // SAFETY: The file is live.
        check(unsafe { bindings::generic_fadvise(self.raw(), offset, len, advice as i32) })
    }

    /// Updates the atime, if the mount asks for that.
    #[inline]
    pub fn accessed(&self) {
        // SAFETY: The file is live.
        unsafe { bindings::shim_file_accessed(self.raw()) };
    }

    /// Updates mtime and ctime, for a store through a mapping.
    pub fn modified(&self) -> Result {
        // SAFETY: The file is live.
        check(unsafe { bindings::file_update_time(self.raw()) })
    }

    /// Runs `work` with the inode's `i_rwsem` held exclusively. A fatal signal ends the wait.
    #[inline]
    pub fn locked<T>(
        &self,
        work: impl FnOnce(&LockedFile<'_, F>) -> Outcome<F, T>,
    ) -> Outcome<F, T> {
        self.locked_if(true, work)
    }

    /// Like [`File::locked`], but gives `EAGAIN` rather than wait unless it `may_wait`.
    #[inline]
    pub fn locked_if<T>(
        &self,
        may_wait: bool,
        work: impl FnOnce(&LockedFile<'_, F>) -> Outcome<F, T>,
    ) -> Outcome<F, T> {
        let inode = self.inode().raw();
        // SAFETY: The inode is live, and this thread unlocks what it locks.
        unsafe {
            if may_wait {
                check(bindings::down_write_killable(&raw mut (*inode).i_rwsem))?;
            } else if bindings::down_write_trylock(&raw mut (*inode).i_rwsem) == 0 {
                return Err(EAGAIN.into());
            }
        }
        let outcome = work(&LockedFile(self, PhantomData));
        // SAFETY: As above.
        unsafe { bindings::up_write(&raw mut (*inode).i_rwsem) };
        outcome
    }

    /// Reports, once, a write that was lost since the file was opened.
    #[inline]
    pub fn take_error(&self) -> Result {
        // SAFETY: The file is live.
        check(unsafe { bindings::file_check_and_advance_wb_err(self.raw()) })
    }

    /// `SEEK_SET`, `SEEK_CUR` and `SEEK_END`.
    pub fn seek(&self, offset: i64, whence: u32) -> Result<u64> {
        // SAFETY: The file is live.
        let position = unsafe { bindings::generic_file_llseek(self.raw(), offset, whence as i32) };
        check_size(position as isize).map(|position| position as u64)
    }

    /// A number that an open directory carries for the file system. It starts as 0.
    pub fn private(&self) -> u64 {
        get!(self, private_data) as u64
    }

    /// Sets that number, if this is a directory.
    pub fn set_private(&self, value: u64) {
        if u32::from(self.inode().mode()) & bindings::S_IFMT == bindings::S_IFDIR {
            set!(self, private_data = value as usize as *mut c_void);
        }
    }

    /// Runs `work` with the mount held writable and thawed.
    pub fn while_writable<T>(&self, work: impl FnOnce() -> Outcome<F, T>) -> Outcome<F, T> {
        // SAFETY: The file is live.
        check(unsafe { bindings::mnt_want_write_file(self.raw()) })?;
        let outcome = work();
        // SAFETY: This thread took it above.
        unsafe { bindings::mnt_drop_write_file(self.raw()) };
        outcome
    }
}

/// A file whose inode this thread has locked.
pub struct LockedFile<'a, F>(&'a File<F>, NotThreadSafe);

impl<F> LockedFile<'_, F> {
    /// Removes set-user-ID and the like, as a write must.
    pub fn remove_privileges(&self) -> Result {
        // SAFETY: The file is live, and its inode is locked.
        check(unsafe { bindings::file_remove_privs(self.0.raw()) })
    }
}

wrapper! {
    /// A read or a write in progress, on one of `F`'s files.
    Request<F>(kiocb)
}

impl<F: FileSystem> Request<F> {
    /// Its file.
    #[inline]
    pub fn file(&self) -> &File<F> {
        // SAFETY: A request holds its file.
        unsafe { File::from_raw(get!(self, ki_filp)) }
    }

    /// Where in the file it has got to.
    #[inline]
    pub fn position(&self) -> u64 {
        get!(self, ki_pos) as u64
    }

    /// Moves it on.
    #[inline]
    pub fn set_position(&self, position: u64) {
        set!(self, ki_pos = position as i64);
    }

    /// Whether it is a write at the end of the file.
    #[inline]
    pub fn is_append(&self) -> bool {
        get!(self, ki_flags) & bindings::IOCB_APPEND != 0
    }

    /// Whether it is to leave nothing in the page cache.
    #[inline]
    pub fn is_direct(&self) -> bool {
        get!(self, ki_flags) & bindings::IOCB_DIRECT as i32 != 0
    }

    /// Whether it may wait for a lock or a disk, rather than fail with `EAGAIN`.
    #[inline]
    pub fn may_wait(&self) -> bool {
        get!(self, ki_flags) & bindings::IOCB_NOWAIT == 0
    }

    /// Whether it is to be durable when it returns.
    #[inline]
    pub fn is_sync(&self) -> bool {
        get!(self, ki_flags) & bindings::IOCB_DSYNC != 0 || self.file().inode().is_sync()
    }

    /// Checks a write against the limits, cutting `from` to fit. Returns its length.
    #[inline]
    pub fn check_write(&self, from: &IovIter<Source>) -> Result<usize> {
        // SAFETY: Both are live.
        check_size(unsafe { bindings::generic_write_checks(self.raw(), from.raw()) })
    }

    /// Syncs the `len` bytes before the position, if the request is synchronous.
    #[inline]
    pub fn sync_written(&self, len: usize) -> Result<usize> {
        // SAFETY: The request is live.
        check_size(unsafe { bindings::shim_generic_write_sync(self.raw(), len as isize) })
    }
}

/// The memory that an ioctl's argument points to.
#[derive(Clone, Copy)]
pub struct UserArgument(pub(super) usize);

impl UserArgument {
    /// Copies from it.
    pub fn read<const N: usize>(self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        UserSlice::new(UserPtr::from_addr(self.0), N)
            .reader()
            .read_slice(&mut bytes)?;
        Ok(bytes)
    }

    /// Copies to it.
    pub fn write(self, bytes: &[u8]) -> Result {
        UserSlice::new(UserPtr::from_addr(self.0), bytes.len())
            .writer()
            .write_slice(bytes)
    }
}
