// SPDX-License-Identifier: GPL-2.0

//! Reading disks in the background to make overlays, in the rounds that their budget allows.

use super::{Admission, Store};
use crate::{
    format::{DeviceSet, BLOCK_BYTES},
    seam::{Part, Platform, Vector},
    store::{Budget, Load},
    Result,
};

/// A round needs a buffer of about this size at most.
const ROUND_BLOCKS: u64 = 512;

impl<P: Platform> Store<P> {
    /// Reads the blocks of each admission, and returns how many overlays that made. Blocks that
    /// cannot be read get none, and are not tried again for a while.
    pub(crate) fn fetch_overlays<'a>(
        &'a self,
        admissions: impl Iterator<Item = Admission<'a, P>>,
    ) -> Result<u64> {
        let mut admissions = admissions.peekable();
        let Some(disk) = admissions.peek().map(|it| it.run().addr.device()) else {
            return Ok(0);
        };
        let mut budget = Budget::new(&self.io, DeviceSet::of(disk));
        let (mut round, mut parts) = (P::Vec::default(), P::Vec::default());
        let (mut buffer, mut made) = (P::Vec::default(), 0);
        while admissions.peek().is_some() {
            let (allowed, mut load) = (budget.next_round(false), Load::default());
            while load.requests < allowed.requests && load.blocks < allowed.blocks.min(ROUND_BLOCKS)
            {
                let Some(admission) = admissions.next() else {
                    break;
                };
                let (run, offset) = (admission.run(), load.blocks as usize * BLOCK_BYTES);
                parts.try_push(Part { run, offset })?;
                round.try_push(admission)?;
                load.requests += 1;
                load.blocks += run.len;
            }
            buffer.try_grow(load.blocks as usize * BLOCK_BYTES, 0)?;
            let read = budget.spend(load, || self.io.read_together(&parts, &mut buffer));
            while let (Some(admission), Some(part)) = (round.pop(), parts.pop()) {
                let bytes = &mut buffer[part.bytes()];
                if read.is_ok() || self.read_again(part, bytes) {
                    made += admission.fill(bytes);
                }
            }
        }
        Ok(made)
    }

    /// Finds out whether `part` is to blame for a round that failed. Says whether it has been read.
    #[cold]
    fn read_again(&self, Part { run, .. }: Part, bytes: &mut [u8]) -> bool {
        self.readable_run(run) == (run.len, true)
            && (self.io.read_blocks(run.addr, bytes).is_ok() || self.read_singly(run, bytes))
    }
}
