// SPDX-License-Identifier: GPL-2.0

//! Keeping a file in use while its pages are.
//!
//! A pipe or a device can hold a page of a mapping after the mapping has gone. Eviction would wait
//! for that page and could not be killed, whether it came of `unlink`, an unmount or reclaim. So
//! the last close of such a file passes its path to a work item, which puts it once the pages are
//! idle. Until then the file counts as open: its space is not freed, and its mount is busy.

use super::Type;
use crate::{
    bindings,
    memory::{boxed, Box},
};
use kernel::types::Opaque;

const POLL_MILLISECONDS: u32 = 100;

/// # Invariants
///
/// It owns a reference to `path`, which keeps `twin`, and its work is queued or running.
#[repr(C)]
struct Keeper {
    work: Opaque<bindings::delayed_work>,
    path: bindings::path,
    twin: *mut bindings::inode,
}

/// Keeps the file in use for as long as nothing maps it and a page of it is pinned.
///
/// # Safety
///
/// `file` must be a twin's file that is being released, of a type that this crate registered.
pub(super) unsafe fn keep_while_pinned(file: *mut bindings::file) {
    // SAFETY: The file still holds its path, and so its inode and the twin. The keeper stays in its box until
    // its work frees it.
    unsafe {
        let twin = (*(*file).f_mapping).host;
        if !bindings::shim_dax_has_stray_pins(twin) {
            return;
        }
        let keeper = Box::into_raw(boxed(Keeper {
            work: Opaque::zeroed(),
            path: bindings::shim_file_get_path(file),
            twin,
        }));
        bindings::shim_init_delayed_work((*keeper).work.get(), Some(poll));
        queue(keeper);
    }
}

/// # Safety
///
/// The caller must own `keeper`, and gives it to its work.
unsafe fn queue(keeper: *mut Keeper) {
    // SAFETY: The path keeps its superblock, which counts in its type, which so has its queue.
    unsafe {
        let queue = Type::of((*(*keeper).path.dentry).d_sb).work_queue();
        bindings::shim_queue_delayed_work(queue, (*keeper).work.get(), POLL_MILLISECONDS);
    }
}

/// # Safety
///
/// Only the work queue may call it, for the work of a [`Keeper`].
unsafe extern "C" fn poll(work: *mut bindings::work_struct) {
    let keeper = work.cast::<Keeper>();
    // SAFETY: A keeper starts with its work, and by the invariant holds the twin. A work item may
    // free itself.
    unsafe {
        if bindings::shim_dax_has_stray_pins((*keeper).twin) {
            return queue(keeper);
        }
        bindings::path_put(&Box::from_raw(keeper).path);
    }
}
