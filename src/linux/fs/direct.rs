// SPDX-License-Identifier: GPL-2.0

//! Requests with `O_DIRECT`.
//!
//! The file system begins a *transfer*, and then holds no lock. This takes the caller's pages, has
//! the bios described, and when they have all ended has the file system end the transfer. For an
//! asynchronous request that happens in the disk's interrupt if it can, and otherwise in a worker.

use super::{
    direct_io::{Bounce, DirectIo, SpentBuffer},
    FileOperations, Outcome, PageCacheOperations, Request,
};
use crate::{
    bindings,
    bio::{plugged, Builder, Completion, Purpose},
    error::{check, to_size},
    iov::{Dest, IovIter, Source},
    memory::Vec,
    pages::Pages,
    system,
};
use core::{mem::offset_of, ptr::NonNull};
use kernel::{prelude::*, types::Opaque};

/// The most bytes in a transfer. A longer request waits for each of its transfers but the last.
pub const MAX_TRANSFER: usize = 32 << 20;

/// How a file system has begun on the next bytes of a request.
pub enum Begun<T> {
    /// It has done so many bytes by itself, as [`FileOperations`] would.
    Done(usize),
    /// Disks have a part in so many bytes, of which it has done the rest.
    Transfer(T, usize),
}

/// How a file system serves `O_DIRECT`. The request goes on if a method has dealt with just
/// [`MAX_TRANSFER`] bytes.
pub trait DirectOperations: FileOperations + PageCacheOperations {
    /// What it keeps during a transfer.
    type Transfer: Send;

    /// Begins on a read.
    fn begin_read(
        request: &Request<Self>,
        to: &IovIter<Dest>,
    ) -> Outcome<Self, Begun<Self::Transfer>>;

    /// Begins on a write.
    fn begin_write(
        request: &Request<Self>,
        from: &IovIter<Source>,
    ) -> Outcome<Self, Begun<Self::Transfer>>;

    /// Gives up a transfer whose buffer no disk can use. [`FileOperations`] then has the request.
    fn abandon(request: &Request<Self>, transfer: Self::Transfer);

    /// Says where on the disks the transfer's bytes lie.
    fn describe(
        request: &Request<Self>,
        transfer: &Self::Transfer,
        io: &mut DirectIo<'_, '_>,
    ) -> Result;

    /// Ends a transfer whose I/O has come to `outcome`, moves the request's position, and returns
    /// how many of its bytes count.
    fn end(
        request: &Request<Self>,
        transfer: Self::Transfer,
        outcome: Result,
        buffer: SpentBuffer<'_>,
    ) -> Outcome<Self, usize>;

    /// Ends a read that has succeeded, and says so, unless that needs [`DirectOperations::end`].
    /// Neither this nor dropping the transfer afterwards may sleep.
    fn try_end(request: &Request<Self>, transfer: &mut Self::Transfer) -> bool;
}

/// Serves a direct read.
///
/// # Safety
///
/// `request` and `to` must be the arguments of a call of `read_iter` on one of `F`'s files, and
/// the result must be its result.
pub(super) unsafe fn read<F: DirectOperations>(
    request: *mut bindings::kiocb,
    to: &IovIter<Dest>,
) -> isize {
    // SAFETY: As the caller promises.
    unsafe { serve::<F, _>(request, to, Purpose::Read, F::begin_read, F::read) }
}

/// Serves a direct write.
///
/// # Safety
///
/// As for [`read`], in a call of `write_iter`.
pub(super) unsafe fn write<F: DirectOperations>(
    request: *mut bindings::kiocb,
    from: &IovIter<Source>,
) -> isize {
    // SAFETY: As the caller promises.
    unsafe { serve::<F, _>(request, from, Purpose::Write, F::begin_write, F::write) }
}

/// # Safety
///
/// As for [`read`] or [`write`], whichever `purpose` says.
#[inline]
unsafe fn serve<F: DirectOperations, D>(
    raw: *mut bindings::kiocb,
    iter: &IovIter<D>,
    purpose: Purpose,
    begin: impl Fn(&Request<F>, &IovIter<D>) -> Outcome<F, Begun<F::Transfer>>,
    do_without: impl Fn(&Request<F>, &IovIter<D>) -> Outcome<F, usize>,
) -> isize {
    // SAFETY: It is live until it is completed, after which this is not used.
    let request = unsafe { Request::<F>::from_raw(raw) };
    let is_async = get!(request, ki_complete).is_some();
    if is_async && !request.may_wait() && iter.remaining() > MAX_TRANSFER {
        return EAGAIN.to_errno() as isize;
    }
    let mut done = 0;
    loop {
        let used = iter.used();
        let outcome = match begin(request, iter) {
            Err(error) => Err(error),
            Ok(Begun::Done(count)) => Ok(count),
            Ok(Begun::Transfer(transfer, len)) => {
                iter.rewind_to_used(used);
                // SAFETY: As the caller promises. The flight ends before the request does.
                match unsafe { Flight::<F>::prepare(raw, iter, purpose, transfer, len) } {
                    Ok(flight) if is_async && (len < MAX_TRANSFER || iter.remaining() == 0) => {
                        // SAFETY: The request is asynchronous, and is not used again.
                        unsafe { Flight::launch(flight, done) };
                        return EIOCBQUEUED.to_errno() as isize;
                    }
                    Ok(flight) => {
                        let outcome = Flight::run(flight);
                        iter.rewind_to_used(used + outcome.as_ref().map_or(0, |&count| count));
                        outcome
                    }
                    Err(transfer) => {
                        F::abandon(request, transfer);
                        iter.rewind_to_used(used);
                        do_without(request, iter)
                    }
                }
            }
        };
        match outcome {
            Ok(MAX_TRANSFER) if iter.remaining() > 0 && !system::is_killed() => {
                done += MAX_TRANSFER;
            }
            // Callers in the kernel trust the count to lie within what has been used.
            _ => return total::<F>(done, outcome).min(iter.used() as isize),
        }
    }
}

/// The result of a request whose last transfer has `outcome`. An error counts only if nothing was
/// `done` before.
#[inline]
fn total<F: DirectOperations>(done: usize, outcome: Outcome<F, usize>) -> isize {
    match outcome {
        Err(_) if done > 0 => done as isize,
        outcome => to_size(outcome.map(|count| done.saturating_add(count))),
    }
}

/// A transfer in flight.
///
/// # Invariants
///
/// `request` is on one of `F`'s files and has not ended, so it keeps the file and the superblock.
/// It is a read or a write as `purpose` says, and `pages` are its own. If it is asynchronous, the
/// superblock has its queue for direct I/O.
#[repr(C)]
struct Flight<F: DirectOperations> {
    /// It is first, so it has the same address.
    completion: Completion,
    request: *mut bindings::kiocb,
    purpose: Purpose,
    /// The bytes of the request's earlier transfers.
    done: usize,
    /// Whether all its bios could be described.
    described: Result,
    pages: Pages,
    bounces: Vec<Bounce>,
    /// There until it is ended.
    transfer: Option<F::Transfer>,
    /// For whoever waits for it, or else for the worker.
    ended: Opaque<bindings::completion>,
    work: Opaque<bindings::work_struct>,
}

impl<F: DirectOperations> Flight<F> {
    /// Takes the next `len` bytes of `iter`, or gives the transfer back.
    ///
    /// # Safety
    ///
    /// As for [`serve`]. The request must not end while the result lives.
    #[inline]
    unsafe fn prepare<D>(
        request: *mut bindings::kiocb,
        iter: &IovIter<D>,
        purpose: Purpose,
        transfer: F::Transfer,
        len: usize,
    ) -> Result<KBox<Self>, F::Transfer> {
        let Ok(place) = KBox::new_uninit(GFP_KERNEL) else {
            return Err(transfer);
        };
        let mut this = KBox::write(
            place,
            Self {
                completion: Completion::new(Self::wake),
                request,
                purpose,
                done: 0,
                described: Ok(()),
                pages: Pages::new(),
                bounces: Vec::default(),
                transfer: None,
                ended: Opaque::uninit(),
                work: Opaque::uninit(),
            },
        );
        // SAFETY: The pages are new, and by the caller's promise are dropped in time.
        if unsafe { this.pages.take(iter, len) }
            .and_then(|()| this.need_queue())
            .is_err()
        {
            return Err(transfer);
        }
        this.transfer = Some(transfer);
        Ok(this)
    }

    #[inline]
    fn need_queue(&self) -> Result {
        let request = self.request();
        if get!(request, ki_complete).is_none() {
            return Ok(());
        }
        // SAFETY: The superblock is live.
        check(unsafe { bindings::shim_sb_need_dio_queue(request.file().inode().sb().raw()) })
    }

    /// The result must not be used once the request has ended.
    #[inline]
    fn request<'a>(&self) -> &'a Request<F> {
        // SAFETY: By the invariant.
        unsafe { Request::from_raw(self.request) }
    }

    /// Submits the bios. The completion may come before this returns.
    ///
    /// # Safety
    ///
    /// `this` must be new and the caller's alone, and stay live until its completion.
    #[inline]
    unsafe fn submit(this: NonNull<Self>) {
        let flight = this.as_ptr();
        // SAFETY: Until the builder is dropped, bios touch only the completion. The request keeps
        // the superblock's data, and so the pool, until after the completion.
        plugged(|| unsafe {
            let (request, purpose) = (Request::<F>::from_raw((*flight).request), (*flight).purpose);
            let pool = F::io_pool(request.file().inode().sb().data());
            let mut builder = Builder::new(pool, purpose, this.cast());
            // INVARIANT: The flight stays until its completion, and its own invariant has the rest.
            let mut io = DirectIo {
                builder: &mut builder,
                pages: &(*flight).pages,
                bounces: &mut (*flight).bounces,
                is_write: purpose != Purpose::Read,
                priority: get!(request, ki_ioprio),
            };
            if let Some(transfer) = &(*flight).transfer {
                (*flight).described = F::describe(request, transfer, &mut io);
            }
        });
    }

    /// Does the transfer, and waits for it.
    #[inline]
    fn run(this: KBox<Self>) -> Outcome<F, usize> {
        let this = NonNull::from(KBox::leak(this));
        // SAFETY: It is new, and is taken back only after its completion has signalled `ended`.
        unsafe {
            let ended = (*this.as_ptr()).ended.get();
            bindings::shim_init_completion(ended);
            Self::submit(this);
            bindings::wait_for_completion_io(ended);
            KBox::from_raw(this.as_ptr()).end()
        }
    }

    /// # Safety
    ///
    /// It is the completion's `finish`, for a flight that [`Flight::run`] waits for.
    unsafe fn wake(completion: *const Completion) {
        // SAFETY: The flight starts with its completion, and stays until this has signalled.
        unsafe { bindings::complete((*completion.cast::<Self>()).ended.get()) };
    }

    /// Starts the transfer, which will end the request. So many bytes were `done` before.
    ///
    /// # Safety
    ///
    /// The request must be asynchronous. The caller gives it up, and tells the VFS so.
    #[inline]
    unsafe fn launch(mut this: KBox<Self>, done: usize) {
        this.completion = Completion::new(Self::land);
        this.done = done;
        // SAFETY: It is new, and only its completion frees it.
        unsafe { Self::submit(NonNull::from(KBox::leak(this))) };
    }

    /// # Safety
    ///
    /// It is the completion's `finish`, for a flight that was launched.
    unsafe fn land(completion: *const Completion) {
        let this = completion.cast::<Self>().cast_mut();
        // SAFETY: The flight starts with its completion, and is now ours alone. By the invariant
        // the queue is there, and the work takes the flight over.
        unsafe {
            match (*this).try_end() {
                Some(count) => Self::complete(KBox::from_raw(this), Ok(count)),
                None => {
                    let (request, work) = ((*this).request, (*this).work.get());
                    bindings::shim_queue_dio_work(request, work, Some(Self::land_in_task));
                }
            }
        }
    }

    /// # Safety
    ///
    /// Only the work queue may call it, for the work of a flight.
    unsafe extern "C" fn land_in_task(work: *mut bindings::work_struct) {
        // SAFETY: The work owns the flight in which it lies, which was launched. A work item may
        // free itself.
        unsafe {
            let mut this = KBox::<Self>::from_raw(work.byte_sub(offset_of!(Self, work)).cast());
            let outcome = this.end();
            Self::complete(this, outcome);
        }
    }

    /// Ends the request.
    ///
    /// # Safety
    ///
    /// The flight must have been launched, and its transfer have ended.
    #[inline]
    unsafe fn complete(this: KBox<Self>, outcome: Outcome<F, usize>) {
        let (request, result) = (this.request, total::<F>(this.done, outcome));
        drop(this);
        // SAFETY: The request was given up to the flight, and nothing of it is in use any more.
        unsafe {
            if let Some(complete) = (*request).ki_complete {
                complete(request, result);
            }
        }
    }

    /// Ends a plain read without sleeping, if it can, and returns its length.
    #[inline]
    fn try_end(&mut self) -> Option<usize> {
        let (request, len) = (self.request(), self.pages.len());
        let is_plain = self.purpose == Purpose::Read
            && self.described.is_ok()
            && !self.completion.has_failed()
            && self.bounces.is_empty()
            && self.pages.are_dirty();
        // SAFETY: It only looks at the CPU's state. Anywhere else, freeing an array may sleep.
        let may_free = unsafe { bindings::shim_in_interrupt() };
        (is_plain && may_free && F::try_end(request, self.transfer.as_mut()?)).then_some(len)
    }

    /// Ends the transfer, whose bios have ended.
    fn end(&mut self) -> Outcome<F, usize> {
        let (request, len) = (self.request(), self.pages.len());
        let is_write = self.purpose != Purpose::Read;
        let mut outcome = self.described;
        if let Some(tag) = self.completion.failed_tag() {
            F::transfer_failed(request.file().inode().sb().data(), tag, is_write);
        }
        if self.completion.has_failed() {
            outcome = Err(EIO);
        }
        if !is_write {
            for Bounce { blocks, wanted, at } in self.bounces.iter().filter(|_| outcome.is_ok()) {
                // SAFETY: By the invariant, they are a read's pages.
                unsafe { self.pages.write(*at, &blocks[wanted.clone()]) };
            }
            self.pages.release(true);
        }
        let transfer = self.transfer.take().ok_or(EINVAL)?;
        let count = F::end(
            request,
            transfer,
            outcome,
            SpentBuffer(&mut self.pages, &self.bounces),
        )?;
        Ok(count.min(len))
    }
}
