// SPDX-License-Identifier: GPL-2.0

//! Superblocks.

use super::{
    bindings,
    block::BlockDevice,
    callback::Table,
    errno::{check, Result, ENOMEM},
    inode::InodeRef,
    text::Text,
    xattr::Handlers,
};
use crate::platform::Mount;
use core::fmt;
use kernel::str::CStrExt as _;
use kernel::{alloc::KBox, ffi::CStr};
use tpfs_engine::{
    abi::SUPER_MAGIC,
    format::{Time, Uuid, BLOCK_SIZE, MAX_FILE_SIZE, SECOND},
    MAX_LINKS,
};

wrapper! {
    /// A superblock.
    SuperBlock(super_block)
}

// SAFETY: The kernel shares superblocks between threads, under its own locks.
unsafe impl Sync for SuperBlock {}

/// The stages of a freeze that an operation can hold up.
#[derive(Clone, Copy)]
pub(crate) enum Writer {
    PageFault = bindings::SB_FREEZE_PAGEFAULT as isize,
    Internal = bindings::SB_FREEZE_FS as isize,
}

impl SuperBlock {
    /// Our part of it, once it has that.
    #[inline]
    pub(crate) fn mount(&self) -> Result<&Mount> {
        // SAFETY: It is null or from `set_mount`, and is freed only when the superblock is killed.
        unsafe { get!(self, s_fs_info).cast::<Mount>().as_ref() }.ok_or(super::errno::EIO)
    }

    /// The name of its PM device.
    pub(crate) fn name(&self) -> &CStr {
        // SAFETY: `s_id` is terminated, and is set before we see the superblock.
        unsafe { CStr::from_char_ptr((&raw const (*self.raw()).s_id).cast()) }
    }

    /// Its PM device.
    pub(crate) fn device(&self) -> &BlockDevice {
        // SAFETY: `get_tree_bdev` opened it for the superblock's life.
        unsafe { BlockDevice::from_raw(get!(self, s_bdev)) }
    }

    #[inline]
    pub(crate) fn trace(&self, event: tpfs_engine::seam::Event) {
        super::system::trace(get!(self, s_dev), event);
    }

    #[inline]
    pub(super) fn has_flag(&self, flag: usize) -> bool {
        get!(self, s_flags) & flag != 0
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.has_flag(bindings::SB_RDONLY)
    }

    /// Runs `work` unfrozen, waiting for a thaw if need be.
    pub(crate) fn unfrozen<T>(&self, writer: Writer, work: impl FnOnce() -> T) -> T {
        // SAFETY: The superblock is live, and this thread ends what it starts.
        unsafe { bindings::tpfs_sb_start_write(self.raw(), writer as i32) };
        let outcome = work();
        // SAFETY: As above.
        unsafe { bindings::tpfs_sb_end_write(self.raw(), writer as i32) };
        outcome
    }

    /// Writes back everything. Only for a callback that holds `s_umount`.
    pub(crate) fn sync(&self) -> Result {
        // SAFETY: The superblock is live.
        check(unsafe { bindings::sync_filesystem(self.raw()) })
    }

    /// Writes back everything, and runs `work` with the file system frozen if it can be.
    pub(crate) fn frozen(&self, work: impl FnOnce()) {
        // SAFETY: The device is open.
        let frozen = unsafe { bindings::bdev_freeze(self.device().raw()) } == 0;
        work();
        if frozen {
            // SAFETY: This froze it.
            unsafe { bindings::bdev_thaw(self.device().raw()) };
        }
    }
}

/// A superblock that is being filled, which nobody else can use yet.
#[derive(Clone, Copy)]
pub(crate) struct NewSuperBlock<'a>(pub(super) &'a SuperBlock);

impl<'a> NewSuperBlock<'a> {
    /// The superblock, for our private data to keep.
    ///
    /// # Safety
    ///
    /// The result must be kept only in the [`Mount`] given to this superblock.
    pub(crate) unsafe fn for_mount(self) -> &'static SuperBlock {
        // SAFETY: A superblock outlives its mount.
        unsafe { SuperBlock::from_raw(self.0.raw()) }
    }

    /// Sets its limits and its operations.
    pub(crate) fn describe(
        self,
        uuid: &Uuid,
        operations: &'static Table<bindings::super_operations>,
        export: &'static Table<bindings::export_operations>,
        xattrs: &'static Handlers,
    ) {
        set!(self, s_magic = SUPER_MAGIC as usize);
        set!(self, s_blocksize = BLOCK_SIZE as usize);
        set!(self, s_blocksize_bits = BLOCK_SIZE.ilog2() as u8);
        set!(self, s_maxbytes = MAX_FILE_SIZE as i64);
        set!(self, s_max_links = MAX_LINKS);
        set!(self, s_time_gran = 1);
        set!(self, s_time_min = Time::MIN / SECOND);
        set!(self, s_time_max = Time::MAX / SECOND);
        set!(
            self,
            s_flags = get!(self, s_flags) | bindings::SB_POSIXACL | bindings::SB_NOSEC
        );
        set!(
            self,
            s_iflags = get!(self, s_iflags) | bindings::SB_I_CGROUPWB as usize
        );
        set!(self, s_op = &raw const operations.0);
        set!(self, s_export_op = &raw const export.0);
        set!(self, s_xattr = xattrs.as_ptr());
        // SAFETY: Nobody else can use the superblock, and `uuid` has the size of one.
        unsafe { bindings::tpfs_super_set_identity(self.raw(), uuid.as_ptr()) };
    }

    /// Gives it our private data, which is freed when it is killed.
    pub(crate) fn set_mount(self, mount: KBox<Mount>) -> &'a Mount {
        let mount = KBox::into_raw(mount);
        set!(self, s_fs_info = mount.cast());
        // SAFETY: It has just left its box.
        unsafe { &*mount }
    }

    pub(crate) fn set_root(self, root: InodeRef) -> Result {
        // SAFETY: The function takes the reference.
        let root = unsafe { bindings::d_make_root(root.into_raw()) };
        set!(self, s_root = root);
        (!root.is_null()).then_some(()).ok_or(ENOMEM)
    }
}

impl core::ops::Deref for NewSuperBlock<'_> {
    type Target = SuperBlock;

    fn deref(&self) -> &SuperBlock {
        self.0
    }
}

wrapper! {
    /// A line of `/proc/mounts` in the making.
    Line(seq_file)
}

impl Line {
    pub(crate) fn push(&self, text: fmt::Arguments<'_>) {
        let text = Text::<64>::new(text);
        // SAFETY: It is live, and reads only the text. The caller starts again on overflow.
        unsafe { bindings::seq_write(self.raw(), text.as_ptr().cast(), text.as_bytes().len()) };
    }
}
