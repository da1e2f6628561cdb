// SPDX-License-Identifier: GPL-2.0

//! A batch's I/O. A piece that cannot be read or written stays where it is, and the rest go on.

use super::{job::Job, Hosted};
use crate::{
    collections::sort_by_key,
    format::{Addr, DeviceSet, Run, BLOCK_BYTES},
    fs::file::Piece,
    seam::{Transfer, Vector},
    store::{Failure, Store},
    Error, Result,
};

/// How much goes through memory at once.
const BOUNCE_BLOCKS: u64 = 256;

/// Why pieces were left behind.
#[derive(Clone, Copy, Default)]
pub(super) struct Setbacks {
    /// A source has blocks that cannot be read. The next batch will go round them.
    pub(super) unreadable: bool,
    /// A disk failed a write or a flush.
    pub(super) unwritable: bool,
}

/// Makes a durable copy of each piece that has a place, or else takes that place away.
pub(super) fn copy<P: Hosted>(store: &Store<P>, jobs: &mut [Job<'_, P>]) -> Result<Setbacks> {
    let cursor = store.io().flush_cursor();
    let mut copier = Copier {
        store,
        bounce: P::Vec::default(),
        setbacks: Setbacks::default(),
    };
    copier.leave_behind(jobs, |to| store.is_out_of_order(to.device()));

    // PM goes to the disks all at once. If that fails, it goes piece by piece, as disk data does.
    let transfers = transfers_of(jobs)?;
    let transferred = store.io().transfer(&transfers).is_ok();
    let mut written = DeviceSet::default();
    for job in jobs.iter_mut() {
        for index in 0..job.pieces.len() {
            let Some((from, to)) = route(&job.pieces[index]) else {
                continue;
            };
            if (transferred && from.addr.is_pm()) || copier.copy_piece(job, index, from, to)? {
                written.insert(to.device());
            }
        }
    }
    if !transferred && !copier.setbacks.unreadable && !copier.setbacks.unwritable {
        blame_sole_target(store, &transfers);
    }

    for device in written.iter() {
        if store.flush(DeviceSet::of(device), cursor).is_err() {
            store.close_failing_disks();
            copier.leave_behind(jobs, |to| to.device() == device);
        }
    }
    Ok(copier.setbacks)
}

/// Where a piece's data comes from and goes to, if it has any and has a place.
fn route(piece: &Piece) -> Option<(Run, Addr)> {
    let to = piece.to?;
    piece.from.has_data().then(|| (piece.from.run(), to))
}

fn transfers_of<P: Hosted>(jobs: &[Job<'_, P>]) -> Result<P::Vec<Transfer>> {
    let mut transfers = P::Vec::default();
    let pieces = jobs.iter().flat_map(|job| job.pieces.iter());
    for (from, to) in pieces.filter_map(route) {
        if from.addr.is_pm() {
            let (from, blocks) = (from.addr.block(), from.len);
            transfers.try_push(Transfer { from, to, blocks })?;
        }
    }
    sort_by_key(&mut transfers, |transfer| transfer.to);
    Ok(transfers)
}

/// Counts a failure that did not come again, if it is clear whose it was.
fn blame_sole_target<P: Hosted>(store: &Store<P>, transfers: &[Transfer]) {
    if let (Some(first), Some(last)) = (transfers.first(), transfers.last()) {
        if first.to.device() == last.to.device() {
            store.io().note_failure(Failure::Write, first.to);
        }
    }
}

struct Copier<'a, P: Hosted> {
    store: &'a Store<P>,
    bounce: P::Vec<u8>,
    setbacks: Setbacks,
}

impl<P: Hosted> Copier<'_, P> {
    /// Gives up the pieces whose place is `lost`.
    fn leave_behind(&mut self, jobs: &mut [Job<'_, P>], lost: impl Fn(Addr) -> bool) {
        for job in jobs {
            for index in 0..job.pieces.len() {
                if job.pieces[index].to.is_some_and(&lost) {
                    job.give_up_place(index);
                    self.setbacks.unwritable = true;
                }
            }
        }
    }

    /// Copies one piece through memory, or gives it up. Says whether it was copied.
    fn copy_piece(
        &mut self,
        job: &mut Job<'_, P>,
        index: usize,
        from: Run,
        to: Addr,
    ) -> Result<bool> {
        let store = self.store;
        for done in (0..from.len).step_by(BOUNCE_BLOCKS as usize) {
            let len = (from.len - done).min(BOUNCE_BLOCKS);
            let addr = from.addr.plus(done);
            let part = Run { addr, len };
            self.bounce.try_grow(len as usize * BLOCK_BYTES, 0)?;
            let bytes = &mut self.bounce[..len as usize * BLOCK_BYTES];

            if !read(store, part, bytes) {
                job.leave_behind(index);
                self.setbacks.unreadable = true;
                return Ok(false);
            }
            if write(store, to.plus(done), bytes).is_err() {
                job.give_up_place(index);
                self.setbacks.unwritable = true;
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// Says whether all of `run` was read.
fn read<P: Hosted>(store: &Store<P>, run: Run, buffer: &mut [u8]) -> bool {
    // An earlier piece may have shown that the whole disk is dead.
    if store.readable_run(run) != (run.len, true) {
        return false;
    }
    store.io().read_blocks(run.addr, buffer).is_ok() || store.read_singly(run, buffer)
}

fn write<P: Hosted>(store: &Store<P>, to: Addr, bytes: &[u8]) -> Result {
    if store.is_out_of_order(to.device()) {
        return Err(Error::Io);
    }
    let written = store.io().write_blocks(to, bytes);
    written.inspect_err(|_| store.close_failing_disks())
}
