// SPDX-License-Identifier: GPL-2.0

//! Raising the events of `include/trace.h`.

use linux::block::DeviceNumber;
use tpfs_engine::seam::Event;

// In trace.c. Each reads so many bytes of a name.
extern "C" {
    fn tpfs_trace_place(
        device: u32,
        ino: u64,
        offset: u64,
        len: u64,
        name: *const u8,
        name_len: usize,
    );
    fn tpfs_trace_migrate(
        device: u32,
        ino: u64,
        blocks: u64,
        tier: u8,
        name: *const u8,
        name_len: usize,
    );
}

/// Raises an event for the volume on `device`.
#[inline]
pub(super) fn raise(device: DeviceNumber, event: Event) {
    let device = device.as_raw();
    match event {
        Event::Placed {
            ino,
            offset,
            len,
            placement,
        } => {
            let name = placement.name();
            // SAFETY: It reads only `name`, within its length.
            unsafe { tpfs_trace_place(device, ino, offset, len, name.as_ptr(), name.len()) }
        }
        Event::Migrated {
            ino,
            blocks,
            to,
            kind,
        } => {
            let name = kind.name();
            // SAFETY: It reads only `name`, within its length.
            unsafe { tpfs_trace_migrate(device, ino, blocks, to, name.as_ptr(), name.len()) }
        }
    }
}
