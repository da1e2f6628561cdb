// SPDX-License-Identifier: GPL-2.0

//! Every copy to or from PM, and every disk request.

use crate::{
    atomic::{AtomicU32, SeqCst},
    format::{Addr, Device, DeviceSet, Run, MAX_DEVICES},
    seam::{Disks, Fence, Host, Platform, Pm, Sink, Source, Transfer},
    Error, Result,
};

/// How much of a block [`Io::write_difference`] compares at once. Two pieces lie on the stack.
pub(crate) const DELTA_PIECE: usize = 512;

/// What a volume runs on.
pub struct Media<P: Platform> {
    /// Its persistent memory.
    pub pm: P::Pm,
    /// Its disks, each admitted by [`crate::format::Superblock::admit`].
    pub disks: P::Disks,
    /// Its surroundings.
    pub host: P::Host,
}

/// A moment before some writes to disks began. A flush that fails after it may have lost them,
/// whoever asked for that flush.
#[derive(Clone, Copy)]
pub struct FlushCursor(pub(crate) u32);

/// A volume's devices. [`Pm`] and [`Disks`] say when what is written becomes durable.
pub struct Io<P: Platform> {
    media: Media<P>,
    /// Numbers the flushes that have failed.
    flush_failures: AtomicU32,
    /// The number of each disk's last.
    last_flush_failure: [AtomicU32; MAX_DEVICES],
}

impl<P: Platform> Io<P> {
    pub(super) fn new(media: Media<P>) -> Self {
        Self {
            media,
            flush_failures: AtomicU32::new(0),
            last_flush_failure: Default::default(),
        }
    }

    /// The devices themselves, for the platform that gave them.
    #[inline]
    pub fn media(&self) -> &Media<P> {
        &self.media
    }

    pub(super) fn into_media(self) -> Media<P> {
        self.media
    }

    /// Whether `run` is PM of which some is known to be bad.
    #[inline]
    pub fn is_bad(&self, run: Run) -> bool {
        run.addr.is_pm() && self.media.pm.is_bad(run.addr.block()..run.end().block())
    }

    /// Refuses a store to blocks that are in use already, if it would be lost.
    #[inline]
    pub(crate) fn check_good(&self, run: Run) -> Result {
        if self.is_bad(run) {
            self.report_bad(run, "cannot be written");
            return Err(Error::Io);
        }
        Ok(())
    }

    #[cold]
    pub(crate) fn report_bad(&self, run: Run, consequence: &str) {
        let (first, len) = (run.addr.block(), run.len);
        self.media.host.report(format_args!(
            "PM at block {first} (+{len}) is bad, and {consequence}"
        ));
    }

    /// Copies out of PM.
    #[inline]
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result {
        self.media.pm.read(offset, buffer)
    }

    /// Hands `len` bytes of PM to a reader.
    #[inline]
    pub(crate) fn read_into(&self, offset: u64, len: usize, sink: &mut impl Sink<P>) -> Result {
        sink.copy_from_pm(&self.media.pm, offset, len)
    }

    /// Stores `bytes` in PM.
    #[inline]
    pub fn write(&self, offset: u64, bytes: &[u8]) {
        self.media.pm.write(offset, bytes);
    }

    /// Stores a writer's next `len` bytes in PM.
    #[inline]
    pub(crate) fn write_from(
        &self,
        offset: u64,
        len: usize,
        source: &mut impl Source<P>,
    ) -> Result {
        source.copy_to_pm(&self.media.pm, offset, len)
    }

    /// Stores one aligned word in PM, all or nothing.
    #[inline]
    pub fn write_word(&self, offset: u64, word: u64) {
        self.media.pm.write_word(offset, word);
    }

    /// Makes the PM at `offset` hold `wanted`, storing only the words that differ. Returns the
    /// bytes stored.
    pub(crate) fn write_difference(&self, offset: u64, wanted: &[u8; DELTA_PIECE]) -> Result<u64> {
        const WORD: usize = 8;
        let mut present = [0; DELTA_PIECE];
        self.read(offset, &mut present)?;
        let differs = |at: &usize| wanted[*at..][..WORD] != present[*at..][..WORD];
        let words_from = |first: usize| (first..DELTA_PIECE).step_by(WORD);

        let (mut end, mut stored) = (0, 0);
        while let Some(start) = words_from(end).find(differs) {
            end = words_from(start)
                .find(|at| !differs(at))
                .unwrap_or(DELTA_PIECE);
            self.write(offset + start as u64, &wanted[start..end]);
            stored += (end - start) as u64;
        }
        Ok(stored)
    }

    #[inline]
    pub(crate) fn zero(&self, offset: u64, len: usize) {
        self.media.pm.zero(offset, len);
    }

    /// A sink that stores what it is given in PM, from `offset` on.
    #[inline]
    pub(crate) fn pm_sink(&self, offset: u64) -> impl Sink<P> + '_ {
        PmSink { io: self, offset }
    }

    /// Waits until this thread's stores to PM are durable.
    ///
    /// It tracks its caller so that the simulator can drop each caller's fence in turn.
    #[inline]
    #[track_caller]
    pub fn fence(&self, purpose: Fence) {
        Pm::fence(&self.media.pm, purpose);
    }

    /// Reads whole blocks of any device.
    pub fn read_blocks(&self, from: Addr, buffer: &mut [u8]) -> Result {
        if from.is_pm() {
            return self.read(from.offset(), buffer);
        }
        self.media.disks.read(from, buffer)
    }

    /// Writes whole blocks of a disk.
    pub fn write_blocks(&self, to: Addr, buffer: &[u8]) -> Result {
        self.media.disks.write(to, buffer)
    }

    /// Copies blocks from PM to the disks, all at once.
    pub(crate) fn transfer(&self, transfers: &[Transfer]) -> Result {
        self.media.disks.write_from_pm(&self.media.pm, transfers)
    }

    /// What to pass to [`super::Store::flush`] for writes that begin now.
    pub fn flush_cursor(&self) -> FlushCursor {
        FlushCursor(self.flush_failures.load(SeqCst))
    }

    /// Makes durable the writes to `devices` that began after `cursor` was taken and have ended.
    ///
    /// Like [`Io::fence`], it tracks its caller.
    #[track_caller]
    pub(super) fn flush(&self, devices: DeviceSet, cursor: FlushCursor) -> Result {
        let mut outcome = Ok(());
        for device in devices.iter() {
            let last_failure = &self.last_flush_failure[device.index()];
            if let Err(error) = Disks::flush(&self.media.disks, device) {
                last_failure.fetch_max(self.flush_failures.fetch_add(1, SeqCst) + 1, SeqCst);
                let (host, index) = (&self.media.host, device.index());
                host.report(format_args!("disk {index}: cannot flush: {error}"));
            }
            if self.has_failed_since(device, cursor) {
                outcome = Err(Error::Io);
            }
        }
        outcome
    }

    /// Whether a flush of `device` has failed since `cursor` was taken.
    pub(super) fn has_failed_since(&self, device: Device, cursor: FlushCursor) -> bool {
        self.last_flush_failure[device.index()].load(SeqCst) > cursor.0
    }
}

struct PmSink<'a, P: Platform> {
    io: &'a Io<P>,
    offset: u64,
}

impl<P: Platform> PmSink<'_, P> {
    fn advance(&mut self, len: usize) -> u64 {
        let offset = self.offset;
        self.offset += len as u64;
        offset
    }
}

impl<P: Platform> Sink<P> for PmSink<'_, P> {
    fn copy_from_pm(&mut self, pm: &P::Pm, offset: u64, len: usize) -> Result {
        pm.copy(offset, self.advance(len), len)
    }

    fn copy_from(&mut self, bytes: &[u8]) -> Result {
        self.io.write(self.advance(bytes.len()), bytes);
        Ok(())
    }

    fn zero(&mut self, len: usize) -> Result {
        self.io.zero(self.advance(len), len);
        Ok(())
    }
}
