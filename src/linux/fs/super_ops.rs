// SPDX-License-Identifier: GPL-2.0

//! The operations of a mounted superblock.

use super::{empty, inode::Object, FileSystem, Inode, LockedSuperBlock, Outcome, SuperBlock};
use crate::{bindings, block::BlockDevice, error::to_status, text::Text, BLOCK_BYTES};
use core::{fmt, marker::PhantomData};
use kernel::{error::VTABLE_DEFAULT_ERROR, prelude::*};

/// What the VFS asks of a mounted superblock.
#[vtable]
pub trait SuperOperations: FileSystem {
    /// Makes durable what [`Inode::mark_dirty`] stood for: at once if someone `waits`, and otherwise
    /// soon, or by the next [`SuperOperations::sync_fs`].
    fn write_inode(inode: &Inode<Self>, waits: bool) -> Outcome<Self>;

    /// Finishes with an inode that has a name and is leaving the cache. Nothing maps it any more,
    /// and its page cache is dropped afterwards.
    fn evict_inode(inode: &Inode<Self>);

    /// Takes the data of an inode that has no name and no user. Its page cache is gone.
    fn delete_inode(sb: &SuperBlock<Self>, data: Self::InodeData);

    /// Finishes an unmount, after the inodes have gone.
    fn put_super(sb: &SuperBlock<Self>);

    /// Makes durable what is left once the dirty inodes have been written.
    fn sync_fs(sb: &SuperBlock<Self>) -> Outcome<Self>;

    /// Tells its size and use.
    fn statfs(sb: &SuperBlock<Self>) -> Outcome<Self, StatFs>;

    /// Lists its options for `/proc/mounts`.
    fn show_options(_sb: &SuperBlock<Self>, _list: &OptionList) {
        build_error!(VTABLE_DEFAULT_ERROR)
    }

    /// Stops its own writing, once the VFS has stopped the rest.
    fn freeze(_sb: &SuperBlock<Self>) -> Outcome<Self> {
        build_error!(VTABLE_DEFAULT_ERROR)
    }

    /// Undoes [`SuperOperations::freeze`].
    fn thaw(_sb: &SuperBlock<Self>) -> Outcome<Self> {
        build_error!(VTABLE_DEFAULT_ERROR)
    }

    /// Carries on without a device that is going. Failing brings [`SuperOperations::shut_down`].
    fn remove_device(_sb: &LockedSuperBlock<'_, Self>, _device: &BlockDevice) -> Outcome<Self> {
        build_error!(VTABLE_DEFAULT_ERROR)
    }

    /// Gives up, because a device is going.
    fn shut_down(_sb: &SuperBlock<Self>) {
        build_error!(VTABLE_DEFAULT_ERROR)
    }
}

/// The answer to `statfs`.
pub struct StatFs {
    /// All blocks.
    pub blocks: u64,
    /// Those that are free.
    pub free_blocks: u64,
    /// Those that any user may take.
    pub available_blocks: u64,
    /// All inodes, used or not.
    pub inodes: u64,
    /// Those that are free.
    pub free_inodes: u64,
    /// What tells this volume from others.
    pub id: u64,
    /// The length of the longest name.
    pub max_name_len: usize,
}

wrapper! {
    /// A line of `/proc/mounts` in the making.
    OptionList(seq_file)
}

impl OptionList {
    /// Adds one option.
    pub fn push(&self, option: fmt::Arguments<'_>) {
        let text = Text::<64>::new(format_args!(",{option}"));
        // SAFETY: It is live, and reads only the text. The caller starts again on overflow.
        unsafe { bindings::seq_write(self.raw(), text.as_ptr().cast(), text.as_bytes().len()) };
    }
}

pub(super) struct Table<F>(PhantomData<F>);

/// The table is installed together with the data, so each of its functions gets a mounted
/// superblock of `F`'s, or an inode of one, that is live for the call. Only the VFS may call them.
#[allow(clippy::missing_safety_doc)]
impl<F: SuperOperations> Table<F> {
    pub(super) const SUPER: &'static bindings::super_operations = &bindings::super_operations {
        alloc_inode: Some(Object::<F>::allocate),
        free_inode: Some(Object::<F>::free),
        write_inode: Some(Self::write_inode),
        drop_inode: Some(Self::drop_inode),
        evict_inode: Some(Self::evict_inode),
        put_super: Some(Self::put_super),
        sync_fs: Some(Self::sync_fs),
        statfs: Some(Self::statfs),
        show_options: optional!(F::HAS_SHOW_OPTIONS, Self::show_options),
        freeze_fs: optional!(F::HAS_FREEZE, Self::freeze_fs),
        unfreeze_fs: optional!(F::HAS_THAW, Self::unfreeze_fs),
        remove_bdev: optional!(F::HAS_REMOVE_DEVICE, Self::remove_bdev),
        shutdown: optional!(F::HAS_SHUT_DOWN, Self::shutdown),
        // SAFETY: It is a table of operations.
        ..unsafe { empty() }
    };

    unsafe extern "C" fn write_inode(
        raw: *mut bindings::inode,
        control: *mut bindings::writeback_control,
    ) -> c_int {
        // SAFETY: It is lent for the call.
        let control = unsafe { &*control };
        let waits = control.sync_mode == bindings::writeback_sync_modes_WB_SYNC_ALL
            && control.for_sync() == 0;
        // SAFETY: It is one of `F`'s, and eviction waits for writeback.
        match unsafe { Object::<F>::from_raw(raw) }.as_inode() {
            Some(inode) => to_status(F::write_inode(inode, waits)),
            None => 0,
        }
    }

    /// Says whether an inode that is no longer used should go at once. It holds a spinlock.
    unsafe extern "C" fn drop_inode(raw: *mut bindings::inode) -> c_int {
        // SAFETY: It is one of `F`'s, and is live for the call.
        unsafe {
            let is_bare = Object::<F>::from_raw(raw).as_inode().is_none();
            (is_bare || bindings::shim_inode_generic_drop(raw)).into()
        }
    }

    unsafe extern "C" fn evict_inode(raw: *mut bindings::inode) {
        // SAFETY: It is one of `F`'s, and is being evicted, so nobody else uses it or its mapping.
        // `F::evict_inode` has returned, and its borrow ended, when the data is taken.
        unsafe {
            let (object, sb) = (
                Object::<F>::from_raw(raw),
                SuperBlock::from_raw((*raw).i_sb),
            );
            let named = object.as_inode().filter(|inode| inode.link_count() > 0);
            let has_name = named.map(F::evict_inode).is_some();
            match object.take_data() {
                Some(data) if !has_name => F::delete_inode(sb, data),
                _ => {}
            }
            bindings::clear_inode(raw);
        }
    }

    unsafe extern "C" fn put_super(sb: *mut bindings::super_block) {
        // SAFETY: It is mounted, and its device is closed only afterwards.
        F::put_super(unsafe { SuperBlock::from_raw(sb) });
        // SAFETY: The superblock is live.
        unsafe { bindings::shim_sb_wait_for_inodes(sb) };
    }

    unsafe extern "C" fn sync_fs(sb: *mut bindings::super_block, wait: c_int) -> c_int {
        if wait == 0 {
            return 0;
        }
        // SAFETY: It is mounted.
        to_status(F::sync_fs(unsafe { SuperBlock::from_raw(sb) }))
    }

    unsafe extern "C" fn statfs(
        dentry: *mut bindings::dentry,
        answer: *mut bindings::kstatfs,
    ) -> c_int {
        // SAFETY: The dentry keeps its superblock mounted, and the answer is lent for filling.
        let (sb, answer) = unsafe { (SuperBlock::from_raw((*dentry).d_sb), &mut *answer) };
        to_status(F::statfs(sb).map(|stat| {
            answer.f_type = get!(sb, s_magic) as isize;
            answer.f_bsize = BLOCK_BYTES as isize;
            answer.f_blocks = stat.blocks;
            answer.f_bfree = stat.free_blocks;
            answer.f_bavail = stat.available_blocks;
            answer.f_files = stat.inodes;
            answer.f_ffree = stat.free_inodes;
            answer.f_fsid.val = [stat.id as i32, (stat.id >> 32) as i32];
            answer.f_namelen = stat.max_name_len as isize;
        }))
    }

    unsafe extern "C" fn show_options(
        line: *mut bindings::seq_file,
        root: *mut bindings::dentry,
    ) -> c_int {
        // SAFETY: The dentry keeps its superblock mounted, and the line is lent for the call.
        unsafe {
            F::show_options(
                SuperBlock::from_raw((*root).d_sb),
                OptionList::from_raw(line),
            )
        };
        0
    }

    unsafe extern "C" fn freeze_fs(sb: *mut bindings::super_block) -> c_int {
        // SAFETY: It is mounted.
        to_status(F::freeze(unsafe { SuperBlock::from_raw(sb) }))
    }

    unsafe extern "C" fn unfreeze_fs(sb: *mut bindings::super_block) -> c_int {
        // SAFETY: It is mounted.
        to_status(F::thaw(unsafe { SuperBlock::from_raw(sb) }))
    }

    unsafe extern "C" fn remove_bdev(
        sb: *mut bindings::super_block,
        device: *mut bindings::block_device,
    ) -> c_int {
        // SAFETY: It is mounted, and the caller holds its `s_umount` and the device.
        to_status(unsafe {
            F::remove_device(&LockedSuperBlock::new(sb), BlockDevice::from_raw(device))
        })
    }

    unsafe extern "C" fn shutdown(sb: *mut bindings::super_block) {
        // SAFETY: It is mounted.
        F::shut_down(unsafe { SuperBlock::from_raw(sb) });
    }
}
