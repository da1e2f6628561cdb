// SPDX-License-Identifier: GPL-2.0

//! Direct reads, and steering a direct write straight to a disk.
//!
//! Whatever stands in a write's way, at its beginning or its end, has one remedy: the write takes
//! the ordinary way, which knows how to wait for room and to get round a failure.

use super::{Hosted, Tiering, Write};
use crate::{
    format::{BLOCK_SIZE, MAX_FILE_SIZE},
    fs::{
        file::{blocks_of, DirectRead, DirectWrite, FileOp, MAX_ATOMIC_WRITE},
        Inode,
    },
    seam::{DirectSink, Placement},
    Counter, Error, Result,
};

impl<P: Hosted> Tiering<P> {
    /// See [`crate::Volume::begin_direct_read`].
    #[inline]
    pub(crate) fn begin_direct_read(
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
            let step = self.read(
                inode,
                next,
                left,
                true,
                &mut read.sink(self.store(), file, sink),
            );
            let count = match step {
                Ok(count) => count,
                Err(error) => return read.end(&self.store, file).and(Err(error)),
            };
            read.bytes.end += count;
            if count == left || count < MAX_ATOMIC_WRITE {
                return Ok(read);
            }
        }
    }

    /// See [`crate::Volume::begin_direct_write`].
    #[inline]
    pub(crate) fn begin_direct_write(
        &self,
        inode: &Inode<P>,
        write: &mut Write,
    ) -> Option<DirectWrite<P>> {
        let (offset, len) = (write.offset?, write.remaining());
        let bytes = offset..offset.checked_add(len)?;
        if (offset | len) % BLOCK_SIZE != 0 || len == 0 || bytes.end > MAX_FILE_SIZE {
            return None;
        }
        let op = FileOp::new(&self.store, inode).ok()?;
        let sync = write.sync;
        let make_plan = || self.predictor().plan_write(&op, offset, len, sync);
        let plan = *write.plan.get_or_insert_with(make_plan);
        let tier = match plan.disk_tier {
            // In PM it would have to wait for a flush of the data that it overtakes.
            None if op.file().would_overtake(&bytes) && inode.pin() != Some(0) => 1,
            tier => tier?,
        };
        op.set_may_wait(write.may_wait);
        op.begin_direct_write(blocks_of(&bytes), tier, plan.priority())
            .ok()
    }

    /// See [`crate::Volume::end_direct_write`].
    pub(crate) fn end_direct_write(
        &self,
        inode: &Inode<P>,
        write: &mut Write,
        mut direct: DirectWrite<P>,
        is_written: bool,
    ) -> Result {
        let (op, bytes) = (FileOp::new(&self.store, inode)?, direct.bytes());
        while is_written && write.remaining() > 0 {
            if self.install_step(inode, write, &mut direct).is_err() {
                break;
            }
        }
        op.end_direct_write(direct);
        if write.remaining() > 0 {
            self.store.stats().add(Counter::DirectWritesRedone, 1);
        } else if op.hoards_old_blocks(&bytes) {
            // A failure is for the file's next fsync to report.
            let _ = self.settle(inode);
            self.review_log(inode);
        }
        Ok(())
    }

    fn install_step(
        &self,
        inode: &Inode<P>,
        write: &mut Write,
        direct: &mut DirectWrite<P>,
    ) -> Result {
        let plan = write.plan.ok_or(Error::Invalid)?;
        let written = self.on_file(inode, |op| {
            let mut step = op.lock_step(write.offset, write.remaining(), write.time, false)?;
            (step.counter, step.priority) = (plan.counter, plan.priority());
            step.install(direct)?;
            Ok(step.bytes.clone())
        })?;
        let len = written.end - written.start;
        self.store.stats().add(Counter::WriteDirectBytes, len);
        self.advance(inode, write, &written, Placement::Disk);
        Ok(())
    }
}
