// SPDX-License-Identifier: GPL-2.0

//! How far inputs get. One that is refused at the superblock cannot fail, however bad the rest is.

use std::{fmt, sync::Mutex};

/// A fuzzer prints its tally after each so many inputs.
const INPUTS_PER_LINE: u64 = 1000;

/// How far one input got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// It damaged nothing, or nothing that fsck would repair.
    Harmless,
    /// The volume did not mount, or fsck would not take it.
    Refused,
    /// The volume was read throughout, but could not be written.
    Read,
    /// The volume was read, changed and emptied.
    Changed,
}

/// How far many inputs got.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    /// All of them.
    pub inputs: u64,
    /// Those that got at least to [`Reach::Read`].
    pub read: u64,
    /// Those that got to [`Reach::Changed`].
    pub changed: u64,
}

impl Tally {
    /// Counts one input.
    pub fn add(&mut self, reach: Reach) {
        self.inputs += 1;
        self.read += u64::from(matches!(reach, Reach::Read | Reach::Changed));
        self.changed += u64::from(reach == Reach::Changed);
    }
}

/// `scripts/fuzz` reads this form.
impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            inputs,
            read,
            changed,
        } = self;
        write!(f, "tally: {inputs} inputs, {read} read, {changed} changed")
    }
}

/// Counts one input of a fuzzer, and now and then prints the sums.
pub fn report(reach: Reach) {
    static TALLY: Mutex<Option<Tally>> = Mutex::new(None);
    let mut guard = TALLY.lock().unwrap();
    let tally = guard.get_or_insert_default();
    tally.add(reach);
    if tally.inputs % INPUTS_PER_LINE == 0 {
        eprintln!("{tally}");
    }
}
