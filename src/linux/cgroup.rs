// SPDX-License-Identifier: GPL-2.0

//! The cgroups that pay for I/O. They are known by ID, which is never reused and pins nothing.

use crate::bindings;

/// The cgroup that pays for the caller's I/O, or 0 for the root.
#[inline]
pub fn io_payer() -> u64 {
    // SAFETY: It only looks at the current task.
    unsafe { bindings::shim_io_cgroup_id() }
}

/// Has `payer` pay for the I/O of `work`, if it still exists and the caller is a kernel thread.
pub fn charge_io_to<T>(payer: u64, work: impl FnOnce() -> T) -> T {
    if payer == 0 {
        return work();
    }
    // SAFETY: Any ID is safe to look up, and the thread holds what it finds until the next call.
    unsafe { bindings::shim_charge_io_to(payer) };
    let outcome = work();
    // SAFETY: As above.
    unsafe { bindings::shim_charge_io_to(0) };
    outcome
}
