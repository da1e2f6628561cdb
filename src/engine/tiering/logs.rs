// SPDX-License-Identifier: GPL-2.0

//! When logs are cleaned, and when they move between PM and the disks.

use super::{temperature::List, Hosted, Tiering};
use crate::{
    format::{stamp_of, INCOMPAT_TRIMMED_LOGS},
    fs::{
        inode::{LogSize, SLICES_PER_STEP},
        Inode,
    },
    seam::Vector,
    store::{Priority, ANY_DISK_TIER},
    Error, Result,
};

/// The pages of garbage that a log may hold for free.
const SLACK: u64 = 4;

/// More for a shared file, since cleaning stops all its users.
const SHARED_SLACK: u64 = 64;

/// A long log is dear to rewrite, so it may also hold garbage in one of so many free blocks of PM.
const FREE_PER_SPARE_PAGE: u64 = 256;

/// A log counts as in use for so long after it last grew.
pub(super) const LOG_REST_SECONDS: u32 = 2;

/// The most logs that one step moves to disk.
const LOGS_PER_STEP: usize = 64;

/// The most that it tidies.
const TIDIED_PER_STEP: usize = 256;

/// A writer takes a renewal a step on each time that the log has gained so many pages.
const PAGES_PER_RENEWAL_STEP: u64 = 2;

/// The steps of a renewal that a mover takes as one of its own.
const RENEWAL_STEPS: usize = 16;

impl<P: Hosted> Tiering<P> {
    /// Cleans the log if it is mostly dead. Called after each change, with no lock held.
    #[inline]
    pub(crate) fn review_log(&self, inode: &Inode<P>) {
        self.list_log(inode);
        if inode.is_due_for_review() {
            self.clean_if_mostly_dead(inode);
        }
    }

    #[inline(never)]
    fn clean_if_mostly_dead(&self, inode: &Inode<P>) {
        let (space, levels) = (self.store.space(), self.levels());
        // A page out of the reserve goes back at once, or a few dozen deletions would use it up.
        if space.check_pm_room(0, Priority::Metadata).is_err() {
            let _ = self.tidy_log_at_once(inode);
        }
        // A file that has been cut short need not finish.
        if inode.is_being_renewed() && inode.log_size().live_pages > SLICES_PER_STEP {
            let _ = self.renew_log(inode, Inode::is_due_for_review);
            return;
        }
        let shared = inode.file().ok().filter(|file| file.is_shared());
        if let Some(file) = shared {
            file.spread_index();
        }
        let spare = space.pm_free_estimate() / FREE_PER_SPARE_PAGE;
        let (slack, spare) = match shared.is_some() {
            _ if levels.is_pm_tight() => (0, 0),
            true => (SHARED_SLACK, spare),
            false => (SLACK, spare),
        };
        let is_due = |log: LogSize| {
            let limit = 2 * log.live_pages + slack.max(spare.min(2 * log.live_pages));
            // Cleaning may fail, so wait for a while in any case.
            inode.review_at(limit.max(log.pages + log.pages / 8 + 1));
            let returns =
                log.spill.is_some() && log.is_live && levels.has_room_for_log(log.live_pages);
            log.pages >= limit || returns
        };
        let size = inode.log_size();
        if !is_due(size) {
            return;
        }
        // Whatever stops the cleaner leaves the old log whole.
        let stays_on_disk = size.spill.is_some() && !levels.has_room_for_log(size.live_pages);
        if !stays_on_disk && self.prefers_renewal(inode, size) {
            let _ = self.renew_log(inode, |inode| inode.log_pages() >= size.pages);
            return;
        }
        let _ = inode.with_log_alone(&self.store, |mut log| match log.size() {
            size if !is_due(size) => Ok(()),
            size if size.spill.is_some() && !levels.has_room_for_log(size.live_pages) => {
                log.spill()
            }
            _ => log.compact(false),
        });
    }

    /// Whether a log is better renewed than rewritten at once. One that is left half renewed for
    /// lack of PM would be worse than before.
    fn prefers_renewal(&self, inode: &Inode<P>, size: LogSize) -> bool {
        inode.needs_renewal_steps()
            && self.store.space().room_to_grow() >= 2 * size.live_pages as i64
            && self.store.has_feature(INCOMPAT_TRIMMED_LOGS)
    }

    /// Takes one step of a log's renewal, if that `is_wanted` once nobody else can.
    fn renew_log(&self, inode: &Inode<P>, is_wanted: impl Fn(&Inode<P>) -> bool) -> Result {
        let outcome = inode.with_log_alone(&self.store, |mut log| {
            if !is_wanted(inode) {
                return Ok(());
            }
            let renewed = log.renew();
            let pages = inode.log_pages();
            let pause = if renewed.is_ok() { 0 } else { pages / 8 };
            inode.review_at(pages + PAGES_PER_RENEWAL_STEP + pause);
            renewed
        });
        if inode.is_being_renewed() {
            self.temperature
                .enlist_once(inode, List::RENEWING, self.store.stamp());
        }
        outcome
    }

    /// Goes on with a renewal that the file's writers have left. Says whether that got anywhere.
    pub(super) fn renew_logs(&self) -> bool {
        // The writers of a file that is in use pace its renewal, and a mover would crowd them out.
        let (now, is_urgent) = (self.store.stamp(), self.levels().is_pm_tight());
        let rest = if is_urgent { 0 } else { LOG_REST_SECONDS };
        let Some((key, inode)) = self.pop_listed_up_to(List::RENEWING, now.saturating_sub(rest))
        else {
            return false;
        };
        let is_at_rest = now.abs_diff(stamp_of(inode.mtime())) >= rest;
        let step = |_| self.renew_log(&inode, Inode::is_being_renewed).is_ok();
        let progress = is_at_rest && (0..RENEWAL_STEPS).all(step);
        if inode.is_being_renewed() {
            let key = if progress { key } else { now };
            self.temperature.enlist(List::RENEWING, key, inode.ino());
        }
        progress
    }

    /// Makes the log of an inode that has gone cold as small as it can be in PM, or begins to.
    fn tidy_log(&self, inode: &Inode<P>) -> Result {
        if inode.log_pages() == 0 {
            return Ok(());
        }
        let size = inode.log_size();
        if !self.prefers_renewal(inode, size) {
            return self.tidy_log_at_once(inode);
        }
        // A renewal beside writers leaves a quarter more than it must.
        let is_untidy = size.live_pages + size.live_pages / 2 < size.pages;
        if !is_untidy || inode.is_being_renewed() {
            return Ok(());
        }
        self.renew_log(inode, |inode| inode.log_pages() >= size.pages)
    }

    fn tidy_log_at_once(&self, inode: &Inode<P>) -> Result {
        if inode.log_pages() == 0 {
            return Ok(());
        }
        inode.with_log_alone(&self.store, |mut log| {
            let size = log.size();
            if size.fits_inode || size.live_pages + size.live_pages / 4 < size.pages {
                log.compact(size.fits_inode)?;
            }
            Ok(())
        })
    }

    /// Tidies a log, and lists it as one that could move to disk if it still has pages.
    pub(super) fn shelve_log(&self, inode: &Inode<P>) {
        inode.take_outgrown();
        // A log that cannot be tidied is still whole.
        let _ = self.tidy_log(inode);
        if inode.log_pages() > 0 {
            self.temperature
                .enlist(List::LOGS, stamp_of(inode.mtime()), inode.ino());
        }
    }

    /// Shelves logs that outgrew their inodes no later than `cutoff`. Says whether there were any.
    pub(super) fn shelve_logs(&self, cutoff: u32) -> bool {
        for done in 0..TIDIED_PER_STEP {
            let Some((_, inode)) = self.pop_listed_up_to(List::UNTIDY, cutoff) else {
                return done > 0;
            };
            self.shelve_log(&inode);
        }
        true
    }

    /// Moves the coldest logs to disk, if PM is nearly full and has no data left to give.
    pub(super) fn demote_logs(&self) -> Result<bool> {
        let (mut freed, mut kept, mut failed) = (0, P::Vec::default(), false);
        while !failed && kept.len() + freed < LOGS_PER_STEP {
            if !self.levels().is_pm_tight() || self.store.space().free_in(&ANY_DISK_TIER) == 0 {
                break;
            }
            let Some((_, inode)) = self.pop_listed(List::LOGS) else {
                break;
            };
            match self.demote_log(&inode) {
                Ok(1..) => freed += 1,
                Err(Error::Io) => failed = true,
                _ => {}
            }
            if inode.log_pages() > 0 {
                kept.push(inode.ino());
            }
        }
        for &ino in kept.iter() {
            self.temperature.enlist(List::LOGS, self.store.stamp(), ino);
        }
        if failed {
            return Err(Error::Io);
        }
        Ok(freed > 0)
    }

    /// Moves a log to a disk, unless it has grown little since it last went. Returns the pages
    /// that this freed.
    fn demote_log(&self, inode: &Inode<P>) -> Result<u64> {
        // Its writers would wait for the disk, so one in use stays until new names need the room.
        let is_in_use = self.store.stamp().abs_diff(stamp_of(inode.mtime())) < LOG_REST_SECONDS;
        if is_in_use && self.store.space().check_pm_room(1, Priority::Names).is_ok() {
            return Ok(0);
        }
        inode.with_log_alone(&self.store, |mut log| {
            let before = log.size();
            if before.pages > before.spill.map_or(0, |run| run.len / 8) {
                log.spill()?;
            }
            Ok(before.pages.saturating_sub(inode.log_pages()))
        })
    }

    /// Moves a log off the disk that it is on: to PM, or to another disk if PM is short.
    pub(super) fn relocate_log(&self, inode: &Inode<P>) -> Result {
        inode.with_log_alone(&self.store, |mut log| {
            if log.size().spill.is_none() {
                return Ok(());
            }
            if !self.levels().has_room_for_log(log.size().live_pages) && log.spill().is_ok() {
                return Ok(());
            }
            log.compact(false)
        })
    }
}
