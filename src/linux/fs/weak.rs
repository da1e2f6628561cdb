// SPDX-License-Identifier: GPL-2.0

//! References to a superblock that may outlive it, for threads, sysfs files and its own data.

use super::{FileSystem, Inode, InodeRef, SuperBlock};
use crate::{bindings, rundown::Rundown};
use core::{
    marker::PhantomData,
    ops::Deref,
    sync::atomic::{AtomicBool, Ordering::Acquire},
};
use kernel::sync::Arc;

/// What stays of a superblock for those who point to it.
///
/// # Invariants
///
/// `sb` is not freed while either count has users. While `users` has, and once `is_mounted` is
/// set, it is in the state [`super::Mounted`].
pub(crate) struct Anchor {
    pub(crate) sb: *mut bindings::super_block,
    pub(super) is_mounted: AtomicBool,
    /// Closed before the inodes go.
    pub(super) users: Rundown,
    /// Closed after the data has been dropped.
    pub(crate) devices: Rundown,
}

// SAFETY: The pointer never changes, and any thread may use a superblock.
unsafe impl Send for Anchor {}
// SAFETY: As above.
unsafe impl Sync for Anchor {}

/// A reference that does not keep a superblock mounted.
///
/// # Invariants
///
/// The anchor's superblock is `F`'s.
pub struct WeakSuperBlock<F>(pub(super) Arc<Anchor>, pub(super) PhantomData<fn(F) -> F>);

impl<F> Clone for WeakSuperBlock<F> {
    fn clone(&self) -> Self {
        Self(self.0.clone(), PhantomData)
    }
}

impl<F: FileSystem> WeakSuperBlock<F> {
    /// Holds up an unmount. It fails before [`super::MountOperations::open`] has returned, and
    /// after [`super::MountOperations::stop`] has.
    pub fn hold(&self) -> Option<HeldSuperBlock<'_, F>> {
        let is_held = self.0.is_mounted.load(Acquire) && self.0.users.try_enter();
        is_held.then(|| HeldSuperBlock(self))
    }
}

/// A superblock whose unmount waits for this to be dropped.
///
/// # Invariants
///
/// It counts among the users of an anchor that is mounted.
pub struct HeldSuperBlock<'a, F: FileSystem>(&'a WeakSuperBlock<F>);

impl<'a, F: FileSystem> HeldSuperBlock<'a, F> {
    /// Keeps the inode that `get` finds, together with this hold.
    pub fn with_inode<E>(
        self,
        get: impl for<'sb> FnOnce(&'sb SuperBlock<F>) -> Result<InodeRef<'sb, F>, E>,
    ) -> Result<HeldInode<'a, F>, E> {
        // SAFETY: By the invariant it is mounted. `get` cannot keep the reference except in its
        // result, which is dropped before the hold and is only lent meanwhile.
        let inode = get(unsafe { SuperBlock::from_raw(self.0 .0.sb) })?;
        Ok(HeldInode { inode, _sb: self })
    }
}

impl<F: FileSystem> Deref for HeldSuperBlock<'_, F> {
    type Target = SuperBlock<F>;

    fn deref(&self) -> &SuperBlock<F> {
        // SAFETY: By the invariants, it is `F`'s and is mounted.
        unsafe { SuperBlock::from_raw(self.0 .0.sb) }
    }
}

impl<F: FileSystem> Drop for HeldSuperBlock<'_, F> {
    fn drop(&mut self) {
        // SAFETY: By the invariant, it has entered.
        unsafe { Rundown::leave(&self.0 .0.users) };
    }
}

/// An inode, and the hold on its superblock. They are dropped in that order.
pub struct HeldInode<'a, F: FileSystem> {
    inode: InodeRef<'a, F>,
    _sb: HeldSuperBlock<'a, F>,
}

impl<F: FileSystem> Deref for HeldInode<'_, F> {
    type Target = Inode<F>;

    #[inline]
    fn deref(&self) -> &Inode<F> {
        &self.inode
    }
}
