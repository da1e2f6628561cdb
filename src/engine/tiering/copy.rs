// SPDX-License-Identifier: GPL-2.0

//! A batch's I/O. A piece that cannot be read or written stays where it is, and the rest go on.

use super::{job::Job, Hosted};
use crate::{
    format::{Addr, DeviceSet, Run, BLOCK_BYTES},
    fs::file::Piece,
    seam::{Host, Payer, Vector},
    store::{Effort, Mishap, Move, Store},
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

impl Setbacks {
    pub(super) fn are_any(self) -> bool {
        self.unreadable || self.unwritable
    }
}

/// Makes a durable copy of each piece that has a place, or else takes that place away. `payer` is
/// charged for it, and it gives way to programs unless it `is_pressing`.
///
/// If all went well, it says what that took.
pub(super) fn copy<P: Hosted>(
    store: &Store<P>,
    jobs: &mut [Job<'_, P>],
    payer: Payer,
    is_pressing: impl Fn() -> bool,
) -> Result<(Setbacks, Option<Effort>)> {
    let cursor = store.io().flush_cursor();
    let mut copier = Copier {
        store,
        bounce: P::Vec::default(),
        setbacks: Setbacks::default(),
    };
    copier.leave_behind(jobs, |to| store.is_out_of_order(to.device()));

    let mut moves = P::Vec::default();
    let pieces = jobs.iter().flat_map(|job| job.pieces.iter());
    for (from, to) in pieces.filter_map(route) {
        moves.try_push(Move { from, to })?;
    }
    let together = || store.io().copy_in_background(&mut moves, is_pressing);
    let copied = store.host().on_behalf_of(payer, together);

    // After a mishap they go one by one, to find out whose it was.
    let mut written = DeviceSet::default();
    for job in jobs.iter_mut() {
        for index in 0..job.pieces.len() {
            let Some((from, to)) = route(&job.pieces[index]) else {
                continue;
            };
            if copied.is_ok() || copier.copy_piece(job, index, from, to)? {
                written.insert(to.device());
            }
        }
    }
    if let (Err(Mishap::At(failure, addr)), false) = (&copied, copier.setbacks.are_any()) {
        store.io().note_failure(*failure, *addr);
    }

    let failed = store.flush_each(written, cursor);
    if failed != DeviceSet::default() {
        store.close_failing_disks();
        copier.leave_behind(jobs, |to| failed.contains(to.device()));
    }
    Ok((copier.setbacks, copied.ok()))
}

/// Where a piece's data comes from and goes to, if it has any and has a place.
fn route(piece: &Piece) -> Option<(Run, Addr)> {
    let to = piece.to?;
    piece.from.has_data().then(|| (piece.from.run(), to))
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
