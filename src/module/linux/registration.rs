// SPDX-License-Identifier: GPL-2.0

//! The file system type, and the callbacks that own our private data.

use super::{
    bindings,
    callback::{callback, Empty, Outcome, Table},
    context::Context,
    errno::{check, Result},
    inode::Slab,
    memory::try_box,
    super_block::{NewSuperBlock, SuperBlock},
};
use crate::{platform::Mount, vfs};
use kernel::str::CStrExt as _;
use kernel::{alloc::KBox, ffi::c_int, types::Opaque};

struct Type(Opaque<bindings::file_system_type>);

// SAFETY: It is filled before it is registered, and then belongs to the VFS.
unsafe impl Sync for Type {}

// Lockdep needs the keys within it to be static.
static TYPE: Type = Type(Opaque::zeroed());

static CONTEXT_OPERATIONS: Table<bindings::fs_context_operations> =
    Table(bindings::fs_context_operations {
        free: Some(free_context),
        parse_param: callback(vfs::parse_option),
        get_tree: Some(get_tree),
        reconfigure: callback(vfs::remount),
        ..Empty::EMPTY
    });

/// Lets `mount -t tpfs` load the module.
#[used]
#[link_section = ".modinfo"]
static ALIAS: [u8; 14] = *b"alias=fs-tpfs\0";

extern "C" {
    static mut __this_module: u8;
}

/// This module, as the owner of a table of operations.
pub(crate) const THIS_MODULE: *mut bindings::module = (&raw mut __this_module).cast();

/// Keeps the file system type registered. There can be only one.
pub(crate) struct Registration(Slab);

impl Registration {
    pub(crate) fn new() -> Result<Self> {
        let (slab, raw) = (Slab::new()?, TYPE.0.get());
        // SAFETY: The type is not registered, so it is ours to fill, and it is static.
        check(unsafe {
            (*raw).name = c"tpfs".as_char_ptr();
            (*raw).fs_flags = (bindings::FS_REQUIRES_DEV | bindings::FS_ALLOW_IDMAP) as c_int;
            (*raw).init_fs_context = Some(init_context);
            (*raw).kill_sb = Some(kill);
            (*raw).owner = THIS_MODULE;
            bindings::register_filesystem(raw)
        })?;
        Ok(Self(slab))
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: It is registered.
        unsafe { bindings::unregister_filesystem(TYPE.0.get()) };
    }
}

/// # Safety
///
/// Only the VFS may call it, for a new context.
unsafe extern "C" fn init_context(context: *mut bindings::fs_context) -> c_int {
    // SAFETY: As the caller promises.
    let context = unsafe { Context::from_raw(context) };
    let options = try_box(vfs::Options::default()).map(|options| {
        set!(context, fs_private = KBox::into_raw(options).cast());
        set!(context, ops = &raw const CONTEXT_OPERATIONS.0);
    });
    options.map_err(Into::into).into_c()
}

/// # Safety
///
/// Only the VFS may call it, once, for a context that `init_context` set up.
unsafe extern "C" fn free_context(context: *mut bindings::fs_context) {
    // SAFETY: The options came from a box, and nothing else frees them.
    drop(unsafe { KBox::<vfs::Options>::from_raw((*context).fs_private.cast()) });
}

/// # Safety
///
/// Only the VFS may call it, for a context of ours.
unsafe extern "C" fn get_tree(context: *mut bindings::fs_context) -> c_int {
    /// # Safety
    ///
    /// Only `get_tree_bdev` may call it, for a new superblock.
    unsafe extern "C" fn fill(
        sb: *mut bindings::super_block,
        context: *mut bindings::fs_context,
    ) -> c_int {
        // SAFETY: Both are live for the call.
        let (sb, context) = unsafe { (SuperBlock::from_raw(sb), Context::from_raw(context)) };
        vfs::mount(NewSuperBlock(sb), context).into_c()
    }
    // SAFETY: As the caller promises.
    unsafe { bindings::get_tree_bdev(context, Some(fill)) }
}

/// # Safety
///
/// Only the VFS may call it, once, for a superblock of ours that is no longer in use.
unsafe extern "C" fn kill(raw: *mut bindings::super_block) {
    // SAFETY: As the caller promises.
    let sb = unsafe { SuperBlock::from_raw(raw) };
    if let Ok(mount) = sb.mount() {
        vfs::prepare_unmount(mount);
    }
    let mount = get!(sb, s_fs_info).cast::<Mount>();
    // SAFETY: This evicts every inode, and the caller keeps the superblock's memory. After that
    // nothing refers to the mount, which came from a box.
    unsafe {
        bindings::kill_block_super(raw);
        if !mount.is_null() {
            drop(KBox::from_raw(mount));
        }
    }
}
