// SPDX-License-Identifier: GPL-2.0

//! The operations of open files.

use super::{
    direct, empty, mapping, DirectOperations, File, FileSystem, Inode, MappingOperations, Outcome,
    Request, UserArgument,
};
use crate::{
    bindings,
    error::{to_size, to_status},
    iov::{Dest, IovIter, Source},
};
use core::marker::PhantomData;
use kernel::{error::VTABLE_DEFAULT_ERROR, prelude::*};

/// What the VFS asks of an open regular file. No lock is held.
///
/// Files take `O_DIRECT`, `RWF_NOWAIT`, and writes from several threads at once.
#[vtable]
pub trait FileOperations: FileSystem {
    /// Lets a file be opened.
    fn open(inode: &Inode<Self>) -> Outcome<Self>;

    /// Moves the position of a file or a directory, and returns it.
    fn seek(file: &File<Self>, offset: i64, whence: u32) -> Outcome<Self, u64>;

    /// Reads, moves the request's position, and returns how many bytes `to` has taken.
    fn read(request: &Request<Self>, to: &IovIter<Dest>) -> Outcome<Self, usize>;

    /// Writes, moves the request's position, and returns how many bytes of `from` that took.
    fn write(_request: &Request<Self>, _from: &IovIter<Source>) -> Outcome<Self, usize> {
        build_error!(VTABLE_DEFAULT_ERROR)
    }

    /// Makes a directory durable, or bytes `first..=last` of a file.
    fn fsync(_file: &File<Self>, _first: i64, _last: i64) -> Outcome<Self> {
        build_error!(VTABLE_DEFAULT_ERROR)
    }

    /// `fallocate`, with a range that the VFS has checked.
    fn fallocate(_file: &File<Self>, _mode: u32, _offset: u64, _len: u64) -> Outcome<Self> {
        build_error!(VTABLE_DEFAULT_ERROR)
    }

    /// `posix_fadvise`, with its arguments unchecked.
    fn fadvise(_file: &File<Self>, _offset: i64, _len: i64, _advice: u32) -> Outcome<Self> {
        build_error!(VTABLE_DEFAULT_ERROR)
    }

    /// An ioctl on a file or a directory, from a program of either word size.
    fn ioctl(_file: &File<Self>, _command: u32, _argument: UserArgument) -> Outcome<Self> {
        build_error!(VTABLE_DEFAULT_ERROR)
    }
}

pub(super) struct Table<F>(PhantomData<F>);

impl<F: DirectOperations + MappingOperations> Table<F> {
    pub(super) const FILE: &'static bindings::file_operations = &bindings::file_operations {
        fop_flags: bindings::FOP_MMAP_SYNC
            | bindings::FOP_BUFFER_WASYNC
            | bindings::FOP_DIO_PARALLEL_WRITE,
        open: Some(Self::open),
        read_iter: Some(Self::read_iter),
        write_iter: optional!(F::HAS_WRITE, Self::write_iter),
        splice_read: Some(bindings::copy_splice_read),
        splice_write: optional!(F::HAS_WRITE, bindings::iter_file_splice_write),
        mmap_prepare: Some(mapping::Table::<F>::mmap_prepare),
        #[cfg(CONFIG_TRANSPARENT_HUGEPAGE)]
        get_unmapped_area: Some(bindings::thp_get_unmapped_area),
        fallocate: optional!(F::HAS_FALLOCATE, Self::fallocate),
        fadvise: optional!(F::HAS_FADVISE, Self::fadvise),
        ..Self::COMMON
    };
}

/// Each function gets a file on one of `F`'s inodes, and its other arguments, for the length of
/// the call. Only the VFS may call them.
///
/// The tables name no owner: a file holds its mount, and that holds the module.
#[allow(clippy::missing_safety_doc)]
impl<F: FileOperations> Table<F> {
    pub(super) const COMMON: bindings::file_operations = bindings::file_operations {
        llseek: Some(Self::llseek),
        fsync: optional!(F::HAS_FSYNC, Self::fsync),
        unlocked_ioctl: optional!(F::HAS_IOCTL, Self::ioctl),
        compat_ioctl: optional!(F::HAS_IOCTL, Self::ioctl),
        #[cfg(CONFIG_FILE_LOCKING)]
        setlease: Some(bindings::generic_setlease),
        // SAFETY: It is a table of operations.
        ..unsafe { empty() }
    };

    unsafe extern "C" fn open(inode: *mut bindings::inode, file: *mut bindings::file) -> c_int {
        // SAFETY: The file is being opened on this inode, and nobody else has it yet.
        unsafe {
            if let Err(error) = F::open(Inode::from_raw(inode)) {
                return error.into().to_errno();
            }
            (*file).f_mode |= bindings::FMODE_CAN_ODIRECT | bindings::FMODE_NOWAIT;
            bindings::generic_file_open(inode, file)
        }
    }

    unsafe extern "C" fn llseek(file: *mut bindings::file, offset: i64, whence: c_int) -> i64 {
        // SAFETY: The file is held.
        let position = F::seek(unsafe { File::from_raw(file) }, offset, whence as u32);
        to_size(position.map(|position| position as usize)) as i64
    }

    unsafe extern "C" fn fsync(
        file: *mut bindings::file,
        first: i64,
        last: i64,
        _data_only: c_int,
    ) -> c_int {
        // SAFETY: The file is held.
        to_status(F::fsync(unsafe { File::from_raw(file) }, first, last))
    }

    unsafe extern "C" fn fallocate(
        file: *mut bindings::file,
        mode: c_int,
        offset: i64,
        len: i64,
    ) -> c_long {
        // SAFETY: The file is held.
        let file = unsafe { File::from_raw(file) };
        to_status(F::fallocate(file, mode as u32, offset as u64, len as u64)) as c_long
    }

    unsafe extern "C" fn fadvise(
        file: *mut bindings::file,
        offset: i64,
        len: i64,
        advice: c_int,
    ) -> c_int {
        // SAFETY: The file is held.
        let file = unsafe { File::from_raw(file) };
        to_status(F::fadvise(file, offset, len, advice as u32))
    }

    unsafe extern "C" fn ioctl(
        file: *mut bindings::file,
        command: c_uint,
        address: c_ulong,
    ) -> c_long {
        // SAFETY: The file is held.
        let file = unsafe { File::from_raw(file) };
        to_status(F::ioctl(file, command, UserArgument(address))) as c_long
    }
}

/// These are like those above.
#[allow(clippy::missing_safety_doc)]
impl<F: DirectOperations> Table<F> {
    unsafe extern "C" fn read_iter(
        raw: *mut bindings::kiocb,
        to: *mut bindings::iov_iter,
    ) -> isize {
        // SAFETY: Both are ours for the call, and a read's iterator takes bytes.
        let (request, to) = unsafe { (Request::from_raw(raw), IovIter::new(to)) };
        if request.is_direct() {
            // SAFETY: These are the call's arguments, and this is its result.
            return unsafe { direct::read::<F>(raw, &to) };
        }
        // Callers in the kernel trust the count to lie within what has been filled.
        to_size(F::read(request, &to).map(|count| count.min(to.used())))
    }

    unsafe extern "C" fn write_iter(
        raw: *mut bindings::kiocb,
        from: *mut bindings::iov_iter,
    ) -> isize {
        // SAFETY: Both are ours for the call, and a write's iterator yields bytes.
        let (request, from) = unsafe { (Request::from_raw(raw), IovIter::new(from)) };
        if request.is_direct() {
            // SAFETY: These are the call's arguments, and this is its result.
            return unsafe { direct::write::<F>(raw, &from) };
        }
        to_size(F::write(request, &from).map(|count| count.min(from.used())))
    }
}
