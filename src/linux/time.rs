// SPDX-License-Identifier: GPL-2.0

//! Clocks.

use crate::bindings;
use core::time::Duration;

/// Nanoseconds since 1970, as in a `ktime_t`.
pub type Time = i64;

pub(crate) const SECOND: Time = 1_000_000_000;

/// The time of the last clock tick.
#[inline]
pub fn now() -> Time {
    let mut now = bindings::timespec64::default();
    // SAFETY: `now` is ours to fill.
    unsafe { bindings::ktime_get_coarse_real_ts64(&mut now) };
    from_timespec(now)
}

/// The time since boot, finely, without what was spent suspended.
pub fn uptime() -> Duration {
    // SAFETY: It takes no argument, and may be called anywhere.
    Duration::from_nanos(unsafe { bindings::ktime_get() } as u64)
}

#[inline]
pub(crate) fn from_parts(seconds: i64, nanoseconds: u32) -> Time {
    seconds
        .saturating_mul(SECOND)
        .saturating_add(nanoseconds.into())
}

#[inline]
pub(crate) fn from_timespec(time: bindings::timespec64) -> Time {
    from_parts(time.tv_sec, time.tv_nsec as u32)
}

#[inline]
pub(crate) fn to_timespec(time: Time) -> bindings::timespec64 {
    bindings::timespec64 {
        tv_sec: time.div_euclid(SECOND),
        tv_nsec: time.rem_euclid(SECOND) as isize,
    }
}
