// SPDX-License-Identifier: GPL-2.0

//! Error numbers. The type is our own so that the engine's errors can convert to it.

use super::bindings;
use kernel::ffi::c_int;
use tpfs_engine::Error;

/// A positive error number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Errno(c_int);

pub(crate) type Result<T = (), E = Errno> = core::result::Result<T, E>;

macro_rules! numbers {
    ($($name:ident)*) => {
        $(pub(crate) const $name: Errno = Errno(bindings::$name as c_int);)*
    };
}

numbers! {
    EACCES EBUSY ECHILD EEXIST EFAULT EFBIG EINTR EINVAL EIO EISDIR EMLINK ENAMETOOLONG ENODATA
    ENOENT ENOMEM ENOPARAM ENOSPC ENOTDIR ENOTEMPTY ENOTTY ENXIO EOPNOTSUPP EPERM ERANGE EROFS
    ESTALE EUCLEAN
}

const MAX_ERRNO: isize = 4095;

impl Errno {
    /// The negative form that C functions return.
    #[inline]
    pub(super) fn to_c(self) -> c_int {
        -self.0
    }
}

/// Checks a C function's result, which is an error if negative.
#[inline]
pub(super) fn check(result: c_int) -> Result {
    check_size(result as isize).map(drop)
}

/// Like [`check`], for a count.
#[inline]
pub(super) fn check_size(result: isize) -> Result<usize> {
    usize::try_from(result).map_err(|_| Errno(-(result as c_int)))
}

/// Checks a pointer that may hold an error. It may still be null.
#[inline]
pub(super) fn check_pointer<T>(pointer: *mut T) -> Result<*mut T> {
    match pointer as isize {
        error if (-MAX_ERRNO..0).contains(&error) => Err(Errno(-(error as c_int))),
        _ => Ok(pointer),
    }
}

impl From<Error> for Errno {
    fn from(error: Error) -> Self {
        match error {
            Error::NoMemory => ENOMEM,
            Error::NoSpace | Error::PmFull => ENOSPC,
            Error::Io => EIO,
            Error::Corrupt(_) => EUCLEAN,
            Error::Fault => EFAULT,
            Error::Interrupted => EINTR,
            Error::Busy => EBUSY,
            Error::ReadOnly => EROFS,
            Error::NotFound => ENOENT,
            Error::Stale => ESTALE,
            Error::Exists => EEXIST,
            Error::NotEmpty => ENOTEMPTY,
            Error::NotDirectory => ENOTDIR,
            Error::IsDirectory => EISDIR,
            Error::NameTooLong => ENAMETOOLONG,
            Error::TooManyLinks => EMLINK,
            Error::TooBig => EFBIG,
            Error::NoAttribute => ENODATA,
            Error::PastEnd => ENXIO,
            Error::Invalid => EINVAL,
        }
    }
}

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        match errno {
            ENOMEM => Self::NoMemory,
            EINTR => Self::Interrupted,
            ESTALE => Self::Stale,
            _ => Self::Io,
        }
    }
}

impl From<kernel::error::Error> for Errno {
    fn from(error: kernel::error::Error) -> Self {
        Self(-error.to_errno())
    }
}

impl From<kernel::alloc::AllocError> for Errno {
    fn from(_: kernel::alloc::AllocError) -> Self {
        ENOMEM
    }
}

impl From<Errno> for kernel::error::Error {
    fn from(errno: Errno) -> Self {
        Self::from_errno(errno.to_c())
    }
}

impl core::fmt::Display for Errno {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        match *self {
            ENOENT => f.write_str("no such device"),
            EBUSY => f.write_str("it is in use"),
            EACCES | EPERM => f.write_str("permission denied"),
            ENOMEM | EIO => Error::from(*self).fmt(f),
            Self(number) => write!(f, "error {number}"),
        }
    }
}
