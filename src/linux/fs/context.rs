// SPDX-License-Identifier: GPL-2.0

//! Mounting, remounting and unmounting.

use super::{
    empty, super_block::Private, ExportOperations, InodeRef, LockedSuperBlock, New, Opened,
    Outcome, SuperBlock, SuperOperations, Type, XattrOperations,
};
use crate::{
    bindings,
    error::to_status,
    memory::{try_box, Box},
    text::Text,
};
use core::{fmt, marker::PhantomData};
use kernel::prelude::*;

/// The life of a superblock, in the order of the calls.
pub trait MountOperations: SuperOperations + ExportOperations + XattrOperations {
    /// The options of one mount or remount.
    type Options: Default + Send;

    /// Takes one option. `ENOPARAM` leaves it to the VFS.
    fn parse_option(
        context: &Context,
        options: &mut Self::Options,
        option: &Parameter,
    ) -> Outcome<Self>;

    /// Reads a new superblock's devices, and makes its data.
    fn open(
        sb: &SuperBlock<Self, New>,
        context: &Context,
        options: &Self::Options,
    ) -> Outcome<Self, Opened<Self>>;

    /// Gets the root directory.
    fn root<'a>(sb: &'a SuperBlock<Self>, context: &Context) -> Outcome<Self, InodeRef<'a, Self>>;

    /// Does what is left before the mount is used.
    fn start(sb: &SuperBlock<Self>, context: &Context) -> Outcome<Self>;

    /// Changes a mount's options.
    fn remount(
        sb: &LockedSuperBlock<'_, Self>,
        context: &Context,
        options: &Self::Options,
    ) -> Outcome<Self>;

    /// Does what must come before the inodes go, whether or not the mount succeeded.
    ///
    /// The unmount then waits until nobody holds the superblock through a weak reference.
    fn stop(sb: &LockedSuperBlock<'_, Self>);
}

wrapper! {
    /// A mount or a remount in the making, during one of its callbacks.
    Context(fs_context)
}

impl Context {
    /// The device, as the user named it.
    pub fn source(&self) -> &CStr {
        match get!(self, source) {
            source if source.is_null() => c"",
            // SAFETY: It is a string that the context owns, and never replaces.
            source => unsafe { CStr::from_char_ptr(source) },
        }
    }

    /// Whether a remount asks for read-only, for read-write, or for neither.
    pub fn wants_read_only(&self) -> Option<bool> {
        let flag = bindings::SB_RDONLY as u32;
        (get!(self, sb_flags_mask) & flag != 0).then(|| get!(self, sb_flags) & flag != 0)
    }

    /// Whether it is an emergency remount, which does not wait for files to close.
    pub fn is_forced(&self) -> bool {
        get!(self, sb_flags) & bindings::SB_FORCE as u32 != 0
    }

    /// Tells the user, and the kernel log, why the mount fails. Returns `error`.
    pub fn refuse<E>(&self, error: E, reason: fmt::Arguments<'_>) -> E {
        let text = Text::<384>::new(reason);
        // SAFETY: The context is live, and the text is terminated.
        unsafe { bindings::shim_fs_context_error(self.raw(), text.as_ptr()) };
        error
    }

    /// Tells the same of something that does not stop the mount.
    pub fn warn(&self, warning: fmt::Arguments<'_>) {
        let text = Text::<384>::new(warning);
        // SAFETY: The context is live, and the text is terminated.
        unsafe { bindings::shim_fs_context_warn(self.raw(), text.as_ptr()) };
    }
}

wrapper! {
    /// One mount option, while it is parsed.
    Parameter(fs_parameter)
}

impl Parameter {
    /// Its name.
    pub fn key(&self) -> &CStr {
        // SAFETY: The VFS has checked that there is one, and it outlives the call.
        unsafe { CStr::from_char_ptr(get!(self, key)) }
    }

    /// Its value, if that is a string.
    pub fn value(&self) -> Option<&CStr> {
        // SAFETY: The parameter is live, and its type says which member of the union counts.
        unsafe {
            let is_string = (*self.raw()).type_() == bindings::fs_value_type_fs_value_is_string;
            is_string.then(|| CStr::from_char_ptr((*self.raw()).__bindgen_anon_1.string))
        }
    }
}

struct Table<F>(PhantomData<F>);

impl<F: MountOperations> Table<F> {
    const CONTEXT: &'static bindings::fs_context_operations = &bindings::fs_context_operations {
        free: Some(free::<F>),
        parse_param: Some(parse_param::<F>),
        get_tree: Some(get_tree::<F>),
        reconfigure: Some(reconfigure::<F>),
        // SAFETY: It is a table of operations.
        ..unsafe { empty() }
    };
}

/// A context and its options.
///
/// # Safety
///
/// [`init`] must have set `raw` up for `F`, and `'a` must lie within one of its callbacks. Those
/// run one at a time, and each may call this once.
unsafe fn open_context<'a, F: MountOperations>(
    raw: *mut bindings::fs_context,
) -> (&'a Context, &'a mut F::Options) {
    // SAFETY: As the caller promises. Nothing else leads to the options.
    unsafe { (Context::from_raw(raw), &mut *(*raw).fs_private.cast()) }
}

/// # Safety
///
/// Only the VFS may call it, for a new context.
pub(super) unsafe extern "C" fn init<F: MountOperations>(raw: *mut bindings::fs_context) -> c_int {
    // SAFETY: As the caller promises.
    let context = unsafe { Context::from_raw(raw) };
    to_status(try_box(F::Options::default()).map(|options| {
        set!(context, fs_private = Box::into_raw(options).cast());
        set!(context, ops = Table::<F>::CONTEXT);
    }))
}

/// # Safety
///
/// Only the VFS may call it, through `F`'s table.
unsafe extern "C" fn free<F: MountOperations>(raw: *mut bindings::fs_context) {
    // SAFETY: The options came from a box, and this is the context's last callback.
    drop(unsafe { Box::<F::Options>::from_raw((*raw).fs_private.cast()) });
}

/// # Safety
///
/// Only the VFS may call it, through `F`'s table.
unsafe extern "C" fn parse_param<F: MountOperations>(
    raw: *mut bindings::fs_context,
    option: *mut bindings::fs_parameter,
) -> c_int {
    // SAFETY: Both are lent for this callback.
    let ((context, options), option) =
        unsafe { (open_context::<F>(raw), Parameter::from_raw(option)) };
    to_status(F::parse_option(context, options, option))
}

/// # Safety
///
/// Only the VFS may call it, through `F`'s table.
unsafe extern "C" fn get_tree<F: MountOperations>(raw: *mut bindings::fs_context) -> c_int {
    // SAFETY: The context is live, and is `F`'s.
    unsafe { bindings::get_tree_bdev(raw, Some(fill_super::<F>)) }
}

/// # Safety
///
/// Only `get_tree_bdev` may call it, for a new superblock and a context of `F`'s.
unsafe extern "C" fn fill_super<F: MountOperations>(
    raw: *mut bindings::super_block,
    context: *mut bindings::fs_context,
) -> c_int {
    let fill = || -> Outcome<F> {
        // SAFETY: The context is lent for this callback, and nobody else can use the superblock.
        let ((context, options), new) =
            unsafe { (open_context::<F>(context), SuperBlock::begin(raw)?) };
        let opened = F::open(new, context, options)?;
        // SAFETY: This is the one call for this superblock.
        let sb = unsafe { new.complete(opened) };
        let root = F::root(sb, context)?.into_raw_in(sb, Some(bindings::S_IFDIR))?;
        // SAFETY: The function takes the reference.
        let root = unsafe { bindings::d_make_root(root) };
        if root.is_null() {
            return Err(ENOMEM.into());
        }
        set!(sb, s_root = root);
        F::start(sb, context)
    };
    to_status(fill())
}

/// # Safety
///
/// Only the VFS may call it, through `F`'s table.
unsafe extern "C" fn reconfigure<F: MountOperations>(raw: *mut bindings::fs_context) -> c_int {
    // SAFETY: The context is lent for this callback. It holds the root of a mounted superblock,
    // whose `s_umount` the caller holds.
    let ((context, options), sb) = unsafe {
        (
            open_context::<F>(raw),
            LockedSuperBlock::new((*(*raw).root).d_sb),
        )
    };
    to_status(F::remount(&sb, context, options))
}

/// # Safety
///
/// Only the VFS may call it, once, for a superblock of `F`'s that is no longer in use.
pub(super) unsafe extern "C" fn kill<F: MountOperations>(raw: *mut bindings::super_block) {
    // SAFETY: The caller keeps the superblock's memory, and holds its `s_umount` until
    // `kill_block_super`. That evicts every inode, after which nothing leads to the private data.
    unsafe {
        let private = (*raw).s_fs_info.cast::<Private<F>>();
        if private.is_null() {
            return bindings::kill_block_super(raw);
        }
        if (*private).has_data() {
            F::stop(&LockedSuperBlock::new(raw));
        }
        let anchor = (*private).anchor.clone();
        anchor.users.close();
        bindings::kill_block_super(raw);
        drop(Box::from_raw(private));
        anchor.devices.close();
        crate::rundown::Rundown::leave(&Type::of(raw).superblocks);
    }
}
