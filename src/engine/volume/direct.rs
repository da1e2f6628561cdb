// SPDX-License-Identifier: GPL-2.0

//! The calls for direct I/O. Between its beginning and its end no lock is held, the host does the
//! disks' part, and any other call may come. The host keeps the inode meanwhile.

use super::Volume;
use crate::{
    fs::{
        file::{DirectRead, MAX_ATOMIC_WRITE},
        Inode,
    },
    seam::DirectSink,
    tiering::Hosted,
    Result,
};

impl<P: Hosted> Volume<P> {
    /// Reads `len` bytes, or up to the end of the file, but for those that are on disks.
    ///
    /// On failure `sink` may hold some of the bytes.
    #[inline]
    pub fn begin_direct_read(
        &self,
        inode: &Inode<P>,
        offset: u64,
        len: u64,
        sink: &mut impl DirectSink<P>,
    ) -> Result<DirectRead<P>> {
        let (file, mut read) = (inode.file()?, DirectRead::at(offset));
        loop {
            let next = read.bytes.end;
            let left = len - (next - offset);
            let step = self.read(inode, next, left, true, &mut read.sink(file, sink));
            let count = match step {
                Ok(count) => count,
                Err(error) => return read.end(self.store(), file).and(Err(error)),
            };
            read.bytes.end += count;
            if count == left || count < MAX_ATOMIC_WRITE {
                return Ok(read);
            }
        }
    }

    /// Ends a read whose pieces are no longer in flight. If this fails, what they gave is wrong.
    #[inline]
    pub fn end_direct_read(&self, inode: &Inode<P>, read: DirectRead<P>) -> Result {
        read.end(self.store(), inode.file()?)
    }

    /// Like [`Volume::end_direct_read`], where nothing may sleep. Says whether it has succeeded,
    /// and otherwise leaves the read to that.
    #[inline]
    pub fn try_end_direct_read(&self, inode: &Inode<P>, read: &mut DirectRead<P>) -> bool {
        inode
            .file()
            .is_ok_and(|file| read.try_end(self.store(), file))
    }
}
