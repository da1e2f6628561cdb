// SPDX-License-Identifier: GPL-2.0

//! Every copy to or from PM, and every disk request.

use super::health::{Failure, Health};
use crate::{
    atomic::{AtomicU32, SeqCst},
    format::{Addr, Device, DeviceSet, Run, BLOCK_SIZE, MAX_DEVICES},
    seam::{
        Demand, Disks, Fence, Host, Lock, LockClass, Part, Platform, Pm, Runtime, Sink, Source,
        Transfer, Vector,
    },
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
    pub(super) health: Health<P>,
    /// Numbers the flushes that have failed.
    flush_failures: AtomicU32,
    flushes: P::Vec<Flushes<P>>,
}

/// The flushes of one disk. They take turns, or one could succeed just after another had failed and
/// lost its writes, and return before that was known.
struct Flushes<R: Runtime> {
    turn: R::Mutex<()>,
    /// Counts those that have begun.
    begun: AtomicU32,
    /// The number of the last that failed.
    last_failure: AtomicU32,
}

impl<P: Platform> Io<P> {
    pub(super) fn new(media: Media<P>, forgotten: DeviceSet) -> Result<Self> {
        Ok(Self {
            media,
            health: Health::new(forgotten)?,
            flush_failures: AtomicU32::new(0),
            flushes: Vector::try_from_fn(MAX_DEVICES, |_| Flushes {
                turn: Lock::new((), LockClass::Flush),
                begun: AtomicU32::new(0),
                last_failure: AtomicU32::new(0),
            })?,
        })
    }

    /// The devices themselves, for the platform that gave them.
    #[inline]
    pub fn media(&self) -> &Media<P> {
        &self.media
    }

    pub(super) fn host(&self) -> &P::Host {
        &self.media.host
    }

    pub(super) fn into_media(self) -> Media<P> {
        self.media
    }

    /// Counts and logs a failed request that began at `addr`. It never sleeps.
    pub(crate) fn note_failure(&self, failure: Failure, addr: Addr) {
        self.health.note(&self.media.host, failure, addr);
    }

    /// Counts a copy out of PM that has failed, unless the fault was its reader's.
    #[cold]
    fn note_pm_failure(&self, error: Error, offset: u64) {
        if error == Error::Io {
            self.note_failure(Failure::Read, Addr::pm(offset / BLOCK_SIZE));
        }
    }

    /// Whether `device` has been given up for lost. Every request to it fails.
    #[inline]
    pub fn is_forgotten(&self, device: Device) -> bool {
        self.health.is_forgotten(device)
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

    /// Like [`Io::check_good`], for a store at `offset` in PM.
    #[inline]
    pub(crate) fn check_good_at(&self, offset: u64) -> Result {
        self.check_good(Run::pm_block(offset / BLOCK_SIZE))
    }

    /// Like [`Io::is_bad`], for the block that holds `offset` in PM.
    #[inline]
    pub(crate) fn is_bad_at(&self, offset: u64) -> bool {
        self.is_bad(Run::pm_block(offset / BLOCK_SIZE))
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
        let read = self.media.pm.read(offset, buffer);
        read.inspect_err(|&error| self.note_pm_failure(error, offset))
    }

    /// Hands `len` bytes of PM to a reader.
    #[inline]
    pub(crate) fn read_into(&self, offset: u64, len: usize, sink: &mut impl Sink<P>) -> Result {
        let read = sink.copy_from_pm(&self.media.pm, offset, len);
        read.inspect_err(|&error| self.note_pm_failure(error, offset))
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

    /// Copies within PM.
    pub(super) fn copy(&self, from: u64, to: u64, len: usize) -> Result {
        let copied = self.media.pm.copy(from, to, len);
        copied.inspect_err(|&error| self.note_pm_failure(error, from))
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
        self.request(Failure::Read, from, |disks| disks.read(from, buffer))
    }

    /// Reads all of `parts` at once in the background. The caller finds out whose a failure is.
    pub(super) fn read_together(&self, parts: &[Part], into: &mut [u8]) -> Result {
        let [read, _] = self.media.disks.exchange(parts, into, &[], &[]);
        read
    }

    /// Writes whole blocks of a disk.
    pub fn write_blocks(&self, to: Addr, buffer: &[u8]) -> Result {
        self.request(Failure::Write, to, |disks| disks.write(to, buffer))
    }

    /// Makes a request at `addr`, and counts it as `failure` if it fails.
    fn request(
        &self,
        failure: Failure,
        addr: Addr,
        run: impl FnOnce(&P::Disks) -> Result,
    ) -> Result {
        if self.is_forgotten(addr.device()) {
            return Err(Error::Io);
        }
        run(&self.media.disks).inspect_err(|_| self.note_failure(failure, addr))
    }

    /// Writes a block and flushes it. A dead disk is tested each second, so the write is not counted.
    pub(super) fn test_write(&self, to: Addr, block: &[u8]) -> Result {
        let cursor = self.flush_cursor();
        self.media.disks.write(to, block)?;
        Self::flush(self, DeviceSet::of(to.device()), cursor)
    }

    /// See [`Disks::write_from_pm`]. The caller finds out whose a failure is.
    pub(super) fn transfer(&self, transfers: &[Transfer]) -> Result {
        self.media.disks.write_from_pm(&self.media.pm, transfers)
    }

    /// See [`Disks::exchange`]. The caller finds out whose a failure is.
    pub(super) fn exchange(
        &self,
        reads: &[Part],
        into: &mut [u8],
        writes: &[Part],
        from: &[u8],
    ) -> [Result; 2] {
        self.media.disks.exchange(reads, into, writes, from)
    }

    /// What programs have asked of a disk.
    pub(super) fn demand(&self, device: Device) -> Demand {
        self.media.disks.demand(device)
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
            self.flush_disk(device, 0, &mut || {});
            if self.has_failed_since(device, cursor) {
                outcome = Err(Error::Io);
            }
        }
        outcome
    }

    /// Whether a flush of `device` has failed since `cursor` was taken.
    pub(crate) fn has_failed_since(&self, device: Device, cursor: FlushCursor) -> bool {
        self.flushes[device.index()].last_failure.load(SeqCst) > cursor.0
    }

    /// Waits for a flush that begins after the call. Callers that wait together share one.
    ///
    /// The caller has `depth` other flushes under way. If it makes this one, it does `meanwhile`.
    #[track_caller]
    pub(super) fn flush_disk(&self, device: Device, depth: u32, meanwhile: &mut dyn FnMut()) {
        let flushes = &self.flushes[device.index()];
        let arrival = flushes.begun.load(SeqCst);
        let _turn = flushes.turn.lock_nested(depth);
        if flushes.begun.load(SeqCst) != arrival {
            return;
        }
        flushes.begun.fetch_add(1, SeqCst);
        if self.media.disks.flush_while(device, meanwhile).is_err() {
            let number = self.flush_failures.fetch_add(1, SeqCst) + 1;
            flushes.last_failure.store(number, SeqCst);
            self.note_failure(Failure::Flush, Addr::new(device, 0));
        }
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
