// SPDX-License-Identifier: GPL-2.0

//! PM and disks that keep what was not fenced or flushed apart from what was.

use super::{lock, Images, Platform};
use std::{
    cell::Cell,
    collections::{BTreeSet, HashMap},
    ops::Range,
    panic::Location,
    sync::{
        atomic::{AtomicU64, Ordering::Relaxed},
        Arc, Mutex, MutexGuard,
    },
};
use tpfs_engine::{
    format::{Addr, Device, DeviceSet, Run, BLOCK_BYTES, BLOCK_SIZE},
    seam::{Demand, Disks, Fence, Part, Pm, Transfer},
    Error, Result,
};

/// The line that asks for a fence or a flush.
pub type Site = &'static Location<'static>;

static THREADS: AtomicU64 = AtomicU64::new(0);

thread_local! {
    static THREAD: Cell<u64> = Cell::new(THREADS.fetch_add(1, Relaxed));
}

/// Carries on as a new thread, whose fences do not cover the stores made so far.
pub fn switch_thread() {
    THREAD.set(THREADS.fetch_add(1, Relaxed));
}

/// A word of PM that is stored but not fenced.
#[derive(Clone, Copy)]
pub struct Word {
    pub offset: u64,
    pub bytes: [u8; 8],
    /// Numbers the call that stored it.
    pub call: u64,
    thread: u64,
}

/// A disk block that is written but not flushed.
#[derive(Clone)]
pub struct Block {
    pub addr: Addr,
    pub bytes: Arc<[u8]>,
    /// Numbers the call that wrote it.
    pub call: u64,
}

/// A moment at which the power may fail. Any of the words and blocks may survive.
#[derive(Clone)]
pub struct CrashPoint {
    pub durable: Images,
    pub words: Vec<Word>,
    pub blocks: Vec<Block>,
    /// The fence or flush that was about to take effect.
    pub before: Option<Site>,
}

/// Failures to inject.
#[derive(Default)]
pub struct Faults {
    /// How many disk reads, writes and flushes succeed before one fails.
    pub disk_calls_left: Option<u64>,
    /// The bytes of PM that cannot be read.
    pub bad_pm: Range<u64>,
    /// Whether the driver has yet to learn of them.
    pub is_bad_pm_unlisted: bool,
    /// Whether a store of a whole sector of them clears it, as one through the driver does.
    pub stores_clear_bad_pm: bool,
    /// Counts the stores to their blocks.
    pub stores_to_bad_pm: u64,
    /// The disks that fail every request.
    pub dead_disks: DeviceSet,
    /// The disks whose next flush fails.
    pub failing_flush: DeviceSet,
    /// The disk blocks that cannot be read.
    pub unreadable: Vec<Addr>,
    /// Those that cannot be written.
    pub unwritable: Vec<Addr>,
    /// The fence or flush that does nothing.
    pub dropped: Option<Site>,
    /// Runs when a mover is about to copy, and has locked nothing.
    pub before_copy: Option<Interruption>,
    /// Runs when it has copied, and has not committed.
    pub after_copy: Option<Interruption>,
    /// Runs when a disk has been read, and its reader has yet to hear.
    pub after_read: Option<Interruption>,
    /// Runs when a flush has failed, and its caller has yet to hear.
    pub after_failed_flush: Option<Interruption>,
    /// The same for a flush that has succeeded.
    pub after_flush: Option<Interruption>,
}

impl Faults {
    fn has_bad_pm(&self, blocks: Range<u64>) -> bool {
        blocks.start * BLOCK_SIZE < self.bad_pm.end && self.bad_pm.start < blocks.end * BLOCK_SIZE
    }

    fn note_store(&mut self, bytes: Range<u64>) {
        let blocks = bytes.start / BLOCK_SIZE..bytes.end.div_ceil(BLOCK_SIZE);
        self.stores_to_bad_pm += u64::from(!bytes.is_empty() && self.has_bad_pm(blocks));
        let sector = self.bad_pm.start..self.bad_pm.start + 512;
        if self.stores_clear_bad_pm && bytes == sector {
            self.bad_pm = if sector.end < self.bad_pm.end {
                sector.end..self.bad_pm.end
            } else {
                0..0
            };
        }
    }
}

/// Fails if a request for `bytes` at `addr` meets one of the `bad` blocks.
fn avoid(bad: &[Addr], addr: Addr, bytes: &[u8]) -> Result {
    let blocks = addr..addr.plus((bytes.len() / BLOCK_BYTES) as u64);
    if bad.iter().any(|it| blocks.contains(it)) {
        return Err(Error::Io);
    }
    Ok(())
}

pub type Interruption = Box<dyn FnOnce() + Send>;

/// The background requests that a disk is given at once.
#[derive(Clone, Debug, Default)]
pub struct Round {
    #[cfg_attr(not(test), expect(dead_code))]
    pub reads: Vec<Run>,
    pub writes: Vec<Run>,
}

/// How busy the disks are.
#[derive(Default)]
pub struct Traffic {
    /// What programs ask of each.
    pub demand: Demand,
    /// Hears of each round. It may move the clock.
    pub watcher: Option<Arc<dyn Fn(Round) + Send + Sync>>,
    /// The flushes under way, and the most that there have been.
    flushes: u32,
    pub most_flushes: u32,
}

pub struct State {
    /// What reads see.
    pub current: Images,
    pub faults: Faults,
    pub traffic: Traffic,
    /// Every site that has fenced or flushed since recording began.
    pub sites: BTreeSet<Site>,
    /// If present, gathers the device and the offset of each word that is read.
    pub reads: Option<BTreeSet<(usize, u64)>>,
    /// Absent unless recording.
    pending: Option<CrashPoint>,
    points: Vec<CrashPoint>,
    calls: u64,
}

/// The devices of one volume.
#[derive(Clone)]
pub struct Machine(Arc<Mutex<State>>);

impl Machine {
    pub fn new(images: Images) -> Self {
        Self(Arc::new(Mutex::new(State {
            current: images,
            faults: Faults::default(),
            traffic: Traffic::default(),
            sites: BTreeSet::new(),
            reads: None,
            pending: None,
            points: Vec::new(),
            calls: 0,
        })))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.0)
    }

    /// Takes what the devices hold to be durable, and notes crash points from now on.
    pub fn record(&self) {
        let mut state = self.state();
        state.pending = Some(CrashPoint {
            durable: state.current.clone(),
            words: Vec::new(),
            blocks: Vec::new(),
            before: None,
        });
    }

    /// The crash points since the last call. The last of them is the present.
    pub fn take_crash_points(&self) -> Vec<CrashPoint> {
        let mut state = self.state();
        let mut points = std::mem::take(&mut state.points);
        points.extend(state.pending.clone());
        points
    }
}

impl State {
    /// Notes a crash point, and returns what the fence or flush at `site` is to act on.
    fn barrier(&mut self, site: Site) -> Option<&mut CrashPoint> {
        let pending = self.pending.as_mut()?;
        self.sites.insert(site);
        self.points.push(CrashPoint {
            before: Some(site),
            ..pending.clone()
        });
        (self.faults.dropped != Some(site)).then_some(pending)
    }

    fn read(&mut self, device: Device, offset: u64, buffer: &mut [u8]) {
        self.current.0[device.index()].read(offset, buffer);
        if let Some(reads) = &mut self.reads {
            let words = (offset & !7..offset + buffer.len() as u64).step_by(8);
            reads.extend(words.map(|offset| (device.index(), offset)));
        }
    }

    fn disk_call(&mut self, device: Device) -> Result {
        if self.faults.dead_disks.contains(device) {
            return Err(Error::Io);
        }
        let left = self.faults.disk_calls_left;
        self.faults.disk_calls_left = left.and_then(|left| left.checked_sub(1));
        (left != Some(0)).then_some(()).ok_or(Error::Io)
    }
}

impl Pm for Machine {
    fn blocks(&self) -> u64 {
        self.state().current.0[0].blocks()
    }

    fn is_bad(&self, blocks: Range<u64>) -> bool {
        let faults = &self.state().faults;
        !faults.is_bad_pm_unlisted && faults.has_bad_pm(blocks)
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result {
        let mut state = self.state();
        let bad = &state.faults.bad_pm;
        if offset < bad.end && bad.start < offset + buffer.len() as u64 {
            return Err(Error::Io);
        }
        state.read(Device::PM, offset, buffer);
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) {
        let state = &mut *self.state();
        state.faults.note_store(offset..offset + bytes.len() as u64);
        let pm = &mut state.current.0[0];
        pm.write(offset, bytes);
        let Some(pending) = state.pending.as_mut().filter(|_| !bytes.is_empty()) else {
            return;
        };
        state.calls += 1;
        for offset in (offset & !7..offset + bytes.len() as u64).step_by(8) {
            let mut word = Word {
                offset,
                bytes: [0; 8],
                call: state.calls,
                thread: THREAD.get(),
            };
            pm.read(offset, &mut word.bytes);
            pending.words.push(word);
        }
    }

    fn write_word(&self, offset: u64, word: u64) {
        assert_eq!(offset % 8, 0, "a word is not aligned");
        Pm::write(self, offset, &word.to_le_bytes());
    }

    fn zero(&self, offset: u64, len: usize) {
        Pm::write(self, offset, &vec![0; len]);
    }

    fn copy(&self, from: u64, to: u64, len: usize) -> Result {
        assert!(from.abs_diff(to) >= len as u64, "a copy overlaps itself");
        let mut bytes = vec![0; len];
        Pm::read(self, from, &mut bytes).map(|()| Pm::write(self, to, &bytes))
    }

    #[track_caller]
    fn fence(&self, _: Fence) {
        let mut state = self.state();
        let Some(CrashPoint { durable, words, .. }) = state.barrier(Location::caller()) else {
            return;
        };
        let thread = THREAD.get();
        let ours = || words.iter().filter(|word| word.thread == thread);
        ours().for_each(|word| durable.0[0].write(word.offset, &word.bytes));
        if ours().count() == words.len() {
            return words.clear();
        }
        // Another thread's store stays pending, unless one of ours has replaced it.
        let fenced: HashMap<_, _> = ours().map(|word| (word.offset, word.call)).collect();
        words.retain(|word| {
            fenced
                .get(&word.offset)
                .is_none_or(|&call| call < word.call)
        });
    }
}

impl Disks<Platform> for Machine {
    fn read(&self, from: Addr, buffer: &mut [u8]) -> Result {
        assert!(!from.is_pm() && buffer.len() % BLOCK_BYTES == 0);
        let mut state = self.state();
        state.disk_call(from.device())?;
        avoid(&state.faults.unreadable, from, buffer)?;
        state.read(from.device(), from.offset(), buffer);
        let after = state.faults.after_read.take();
        drop(state);
        after.into_iter().for_each(|interrupt| interrupt());
        Ok(())
    }

    fn write(&self, to: Addr, buffer: &[u8]) -> Result {
        assert!(!to.is_pm() && buffer.len() % BLOCK_BYTES == 0);
        let state = &mut *self.state();
        state.disk_call(to.device())?;
        avoid(&state.faults.unwritable, to, buffer)?;
        state.current.0[to.device().index()].write(to.offset(), buffer);
        state.calls += 1;
        if let Some(pending) = &mut state.pending {
            let blocks = buffer.chunks(BLOCK_BYTES).zip(0..);
            pending.blocks.extend(blocks.map(|(bytes, index)| Block {
                addr: to.plus(index),
                bytes: bytes.into(),
                call: state.calls,
            }));
        }
        Ok(())
    }

    fn write_from_pm(&self, pm: &Self, transfers: &[Transfer]) -> Result {
        let mut round = Round::default();
        for &Transfer { to, blocks, .. } in transfers {
            match round.writes.last_mut() {
                Some(last) if last.end() == to => last.len += blocks,
                _ => round.writes.push(Run {
                    addr: to,
                    len: blocks,
                }),
            }
        }
        self.begin_round(round);
        transfers.iter().try_for_each(|transfer| {
            let mut bytes = vec![0; transfer.blocks as usize * BLOCK_BYTES];
            Pm::read(pm, transfer.from * BLOCK_SIZE, &mut bytes)?;
            Disks::write(self, transfer.to, &bytes)
        })?;
        self.end_copy();
        Ok(())
    }

    fn exchange(
        &self,
        reads: &[Part],
        into: &mut [u8],
        writes: &[Part],
        from: &[u8],
    ) -> [Result; 2] {
        self.begin_round(Round {
            reads: reads.iter().map(|it| it.run).collect(),
            writes: writes.iter().map(|it| it.run).collect(),
        });
        let read = |it: &Part| Disks::read(self, it.run.addr, &mut into[it.bytes()]);
        let read = reads.iter().try_for_each(read);
        let write = |it: &Part| Disks::write(self, it.run.addr, &from[it.bytes()]);
        let written = writes.iter().try_for_each(write);
        if reads.is_empty() {
            self.end_copy();
        }
        [read, written]
    }

    fn demand(&self, _: Device) -> Demand {
        self.state().traffic.demand
    }

    /// The flush takes effect last, so those of other disks overtake it.
    #[track_caller]
    fn flush_while(&self, device: Device, meanwhile: &mut dyn FnMut()) -> Result {
        let mut state = self.state();
        state.traffic.flushes += 1;
        state.traffic.most_flushes = state.traffic.most_flushes.max(state.traffic.flushes);
        drop(state);
        meanwhile();
        self.state().traffic.flushes -= 1;
        Disks::flush(self, device)
    }

    #[track_caller]
    fn flush(&self, device: Device) -> Result {
        let outcome = self.flush_now(device);
        let after = match outcome {
            Ok(()) => self.state().faults.after_flush.take(),
            Err(_) => self.state().faults.after_failed_flush.take(),
        };
        after.into_iter().for_each(|interrupt| interrupt());
        outcome
    }
}

impl Machine {
    fn begin_round(&self, round: Round) {
        let before = self.state().faults.before_copy.take();
        before.into_iter().for_each(|interrupt| interrupt());
        let watcher = self.state().traffic.watcher.clone();
        if let Some(watcher) = watcher {
            watcher(round);
        }
    }

    fn end_copy(&self) {
        let after = self.state().faults.after_copy.take();
        after.into_iter().for_each(|interrupt| interrupt());
    }

    #[track_caller]
    fn flush_now(&self, device: Device) -> Result {
        let (state, index) = (&mut *self.state(), device.index());
        let mut outcome = state.disk_call(device);
        if state.faults.failing_flush.contains(device) {
            state.faults.failing_flush.remove(device);
            outcome = Err(Error::Io);
        }
        let Some(CrashPoint {
            durable, blocks, ..
        }) = state.barrier(Location::caller())
        else {
            return outcome;
        };
        let ours = |block: &Block| block.addr.device() == device;
        for block in blocks.iter().filter(|block| ours(block) && outcome.is_ok()) {
            durable.0[index].write(block.addr.offset(), &block.bytes);
        }
        blocks.retain(|block| !ours(block));
        // A flush that fails loses the writes that it should have covered.
        state.current.0[index] = durable.0[index].clone();
        outcome
    }
}
