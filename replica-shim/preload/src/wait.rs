//! The one place where the server waits, and so where the order advances.

use std::mem::ManuallyDrop;
use std::os::fd::{AsRawFd, RawFd};
use std::time::{Duration, Instant};

use libc::{POLLIN, pollfd, sigset_t, timespec};
use nix::errno::Errno;
use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::state::{Guard, State, lock};
use crate::{hook, real};

/// A server that is told of something this often and takes nothing is not allowed to hold the rest up.
const MAX_UNHEEDED: u32 = 8;
/// How long the server rests before its progress is reported.
const REST: Duration = Duration::from_millis(50);

/// What a waiter finds in the state.
pub enum Look<T> {
    Found(T),
    Nothing,
    /// It waits for no replicated socket, so it must not advance the order.
    Unconcerned,
}

#[derive(Clone, Copy)]
pub struct Patience {
    pub deadline: Option<Instant>,
    pub mask: *const sigset_t,
}

pub struct Waited<T> {
    /// None if the time is up or another descriptor is ready.
    pub found: Option<T>,
    /// Whether the `revents` of the other descriptors are current.
    pub has_polled: bool,
}

impl Patience {
    pub fn new(limit: Option<Duration>, mask: *const sigset_t) -> Self {
        Self { deadline: limit.and_then(|limit| Instant::now().checked_add(limit)), mask }
    }

    pub fn milliseconds(limit: i32, mask: *const sigset_t) -> Self {
        Self::new(u64::try_from(limit).ok().map(Duration::from_millis), mask)
    }

    pub fn precise(limit: Option<&timespec>, mask: *const sigset_t) -> Self {
        let length = |limit: &timespec| {
            Duration::new(limit.tv_sec.max(0) as u64, limit.tv_nsec.clamp(0, 999_999_999) as u32)
        };
        Self::new(limit.map(length), mask)
    }

    pub fn left(self) -> Option<Duration> {
        self.deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()))
    }

    pub fn is_over(self) -> bool {
        self.left() == Some(Duration::ZERO)
    }
}

impl State {
    pub fn is_ignored(&self) -> bool {
        self.unheeded >= MAX_UNHEEDED
    }
}

/// Applies the next batch if one has been received. The hook runs with the lock released.
fn advance(mut state: Guard) -> Result<Guard, Errno> {
    match state.inbox.pop_front().and_then(|batch| state.apply(batch)) {
        Some(request) => hook::run(state, request),
        None => Ok(state),
    }
}

/// Waits until `look` finds something, one of `others` is ready, or the time is up.
///
/// After a restore it fails with `ERESTART`, which the server is to see as `EINTR`.
pub fn wait<T>(
    others: &mut [pollfd],
    patience: Patience,
    mut look: impl FnMut(&mut State) -> Look<T>,
) -> Result<Waited<T>, Errno> {
    let (mut state, mut has_polled, mut is_over) = (lock(), false, false);
    state.waits += 1;
    if state.is_ignored() && (!state.inbox.is_empty() || state.receive()) {
        state = advance(state)?;
    }
    loop {
        let is_concerned = match look(&mut state) {
            Look::Found(found) => {
                state.unheeded = state.unheeded.saturating_add(1);
                return Ok(Waited { found: Some(found), has_polled });
            }
            Look::Nothing => true,
            Look::Unconcerned => false,
        };
        if is_concerned && !state.inbox.is_empty() {
            state = advance(state)?;
        } else if is_over {
            return Ok(Waited { found: None, has_polled });
        } else {
            state = sleep(state, others, patience, is_concerned)?;
            (has_polled, is_over) =
                (true, patience.is_over() || others.iter().any(|other| other.revents != 0));
        }
    }
}

fn sleep(
    mut state: Guard,
    others: &mut [pollfd],
    patience: Patience,
    is_concerned: bool,
) -> Result<Guard, Errno> {
    let new_bell = || EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK);
    // If the thread is cancelled, its bell must stay open, since it may still be rung.
    let bell = ManuallyDrop::new(state.spare_bells.pop().map_or_else(new_bell, Ok)?);
    state.ringing.push(bell.as_raw_fd());
    state.flush(&[]);
    let channel = state.channel.as_ref().filter(|_| is_concerned).map_or(-1, AsRawFd::as_raw_fd);
    let limit = patience.left().into_iter().chain((!state.touched.is_empty()).then_some(REST)).min();
    drop(state);

    let mut all = [channel, bell.as_raw_fd()].map(|fd| pollfd { fd, events: POLLIN, revents: 0 }).to_vec();
    all.extend_from_slice(others);
    let limit =
        limit.map(|limit| timespec { tv_sec: limit.as_secs() as _, tv_nsec: limit.subsec_nanos().into() });
    let limit = limit.as_ref().map_or(std::ptr::null(), std::ptr::from_ref);
    // SAFETY: the count is that of `all`, and the mask is the caller's.
    let ready = Errno::result(unsafe { real::ppoll(all.as_mut_ptr(), all.len() as _, limit, patience.mask) });
    others.copy_from_slice(&all[2..]);

    let mut state = lock();
    match state.ringing.iter().position(|&each| each == bell.as_raw_fd()) {
        Some(index) => _ = state.ringing.swap_remove(index),
        None => _ = bell.read(),
    }
    state.spare_bells.push(ManuallyDrop::into_inner(bell));
    if ready? == 0 && !limit.is_null() {
        state.report();
    } else if all[0].revents != 0 {
        state.receive();
    }
    Ok(state)
}

/// Whether a call that a signal has interrupted goes on. Which signal it was is unknown, so all handlers must agree.
fn is_restarted() -> bool {
    let is_fault = |signal: &i32| {
        [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE, libc::SIGABRT].contains(signal)
    };
    (1..=libc::SIGRTMAX()).filter(|signal| !is_fault(signal)).all(|signal| {
        // SAFETY: all zeros is a valid `sigaction`, and the call only writes to it.
        let action = unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            libc::sigaction(signal, std::ptr::null(), &mut action);
            action
        };
        [libc::SIG_DFL, libc::SIG_IGN].contains(&action.sa_sigaction)
            || action.sa_flags & libc::SA_RESTART != 0
    })
}

/// Runs `take` as `read` or `accept` would on `fd`, which may block or not.
///
/// `refused_at` says where the socket keeps the number of waits at its last `EAGAIN`.
pub fn block<T>(
    fd: RawFd,
    may_block: bool,
    refused_at: impl Fn(&mut State) -> Option<&mut Option<u64>>,
    mut take: impl FnMut(&mut State) -> Option<Result<T, Errno>>,
) -> Result<T, Errno> {
    let mut state = lock();
    if let Some(taken) = take(&mut state) {
        return taken;
    }
    let is_blocking = may_block && real::is_blocking(fd);
    let waits = Some(state.waits);
    // Only a server that asks again without having waited is one that never waits.
    if !is_blocking && refused_at(&mut state).is_none_or(|at| std::mem::replace(at, waits) != waits) {
        return Err(Errno::EAGAIN);
    }
    drop(state);
    let limit = real::option::<libc::timeval>(fd, libc::SO_RCVTIMEO)
        .filter(|limit| limit.tv_sec != 0 || limit.tv_usec != 0);
    let limit = limit.map(|limit| Duration::new(limit.tv_sec as u64, limit.tv_usec as u32 * 1000));
    let patience = Patience::new(if is_blocking { limit } else { Some(Duration::ZERO) }, std::ptr::null());
    loop {
        let waited = wait(&mut [], patience, |state| take(state).map_or(Look::Nothing, Look::Found));
        let mut state = lock();
        state.waits -= u64::from(!is_blocking);
        state.unheeded = 0;
        match waited {
            Err(Errno::EINTR) if limit.is_none() && is_restarted() => {}
            Err(Errno::ERESTART) => return Err(Errno::EINTR),
            waited => return waited?.found.unwrap_or(Err(Errno::EAGAIN)),
        }
    }
}

/// What the server is to see of a wait's error.
pub fn interruption(errno: Errno) -> Errno {
    if errno == Errno::ERESTART { Errno::EINTR } else { errno }
}
