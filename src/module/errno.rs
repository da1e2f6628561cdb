// SPDX-License-Identifier: GPL-2.0

//! Error numbers. The type is our own so that both the engine's and the kernel's convert to it.

use kernel::ffi::c_int;
use linux::uapi;
use tpfs_engine::Error;

/// A positive error number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Errno(c_int);

pub(crate) type Result<T = (), E = Errno> = core::result::Result<T, E>;

macro_rules! numbers {
    ($($name:ident)*) => {
        $(pub(crate) const $name: Errno = Errno(uapi::$name as c_int);)*
    };
}

numbers! {
    EACCES EAGAIN EBUSY EEXIST EFAULT EFBIG EINTR EINVAL EIO EISDIR EMLINK ENAMETOOLONG ENODATA
    ENOENT ENOMEM ENOPARAM ENOSPC ENOTDIR ENOTEMPTY ENOTTY ENXIO EOPNOTSUPP EPERM ERESTARTSYS EROFS
    ESTALE EUCLEAN
}

/// One of the kernel's errors, as the engine knows it.
#[inline]
pub(crate) fn for_engine(error: kernel::error::Error) -> Error {
    Errno::from(error).into()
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
            Error::WouldBlock => EAGAIN,
            Error::ReadOnly => EROFS,
            Error::Pinned => ERESTARTSYS,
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
    #[inline]
    fn from(errno: Errno) -> Self {
        match errno {
            ENOMEM => Self::NoMemory,
            EFAULT => Self::Fault,
            EINTR => Self::Interrupted,
            EAGAIN => Self::WouldBlock,
            ESTALE => Self::Stale,
            _ => Self::Io,
        }
    }
}

impl From<kernel::error::Error> for Errno {
    #[inline]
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
        Self::from_errno(-errno.0)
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
