// SPDX-License-Identifier: GPL-2.0

//! Results, to and from their C forms.

use kernel::{
    error::{Error, Result},
    ffi::c_int,
};

pub(crate) use kernel::error::{from_err_ptr as check_pointer, to_result as check};

/// Checks a C function's result, which is a count unless it is negative.
#[inline]
pub(crate) fn check_size(result: isize) -> Result<usize> {
    usize::try_from(result).map_err(|_| Error::from_errno(result as c_int))
}

/// 0, or a negative error number.
#[inline]
pub(crate) fn to_status(result: Result<(), impl Into<Error>>) -> c_int {
    match result {
        Ok(()) => 0,
        Err(error) => error.into().to_errno(),
    }
}

/// A count, or a negative error number.
#[inline]
pub(crate) fn to_size(result: Result<usize, impl Into<Error>>) -> isize {
    match result {
        Ok(count) => count.min(isize::MAX as usize) as isize,
        Err(error) => error.into().to_errno() as isize,
    }
}

/// A pointer, or an error in the place of one.
#[inline]
pub(crate) fn to_pointer<T>(result: Result<*mut T, impl Into<Error>>) -> *mut T {
    result.unwrap_or_else(|error| error.into().to_errno() as isize as *mut T)
}
