//! `poll` and `select`.
//!
//! A server goes through their results in the order of its descriptors, whose numbers differ between replicas. So each
//! call shows input on one replicated socket alone.

use std::ffi::{c_int, c_short, c_ulong};
use std::time::Duration;

use libc::{
    POLLERR, POLLHUP, POLLIN, POLLNVAL, POLLOUT, POLLPRI, POLLWRNORM, fd_set, pollfd, sigset_t, timespec,
    timeval,
};
use nix::errno::Errno;

use crate::read::require_room;
use crate::state::{State, lock};
use crate::wait::{Look, Patience, interruption, wait};
use crate::{epoll, finish, real, tracked};

const WRITABLE: c_short = POLLOUT | POLLWRNORM;
const WORD_BITS: usize = c_ulong::BITS as usize;

impl State {
    /// The entries that are ready, each with its events.
    fn pick(&mut self, fds: &[pollfd]) -> Look<Vec<(usize, c_short)>> {
        let mut ready = Vec::new();
        for (index, entry) in fds.iter().enumerate() {
            let Some(&id) = self.ids.get(&entry.fd) else { continue };
            if entry.events & !WRITABLE != 0 {
                self.claim(entry.fd);
                self.await_connection(id);
            }
            let listener =
                self.listeners.get(&id).map(|each| ((0, each.rank(&self.connections)), each.events()));
            let connection =
                self.connections.get(&id).map(|connection| ((1, connection.ordinal), connection.events()));
            let (rank, events) = listener.or(connection).unwrap_or_default();
            let events = events as c_short & (entry.events | epoll::ALWAYS as c_short);
            ready.extend((events != 0).then_some((rank, index, events)));
        }
        ready.sort_unstable();
        ready.truncate(if self.is_ignored() { usize::MAX } else { 1 });
        if ready.is_empty() {
            Look::Nothing
        } else {
            Look::Found(ready.into_iter().map(|(_, index, events)| (index, events)).collect())
        }
    }
}

fn wait_on(fds: &mut [pollfd], patience: Patience) -> Result<c_int, Errno> {
    let mut state = lock();
    if fds.iter().any(|entry| state.epolls.contains_key(&entry.fd)) {
        state.violate("polls an epoll set");
    }
    let for_kernel = |entry: &pollfd| match entry.events & WRITABLE {
        _ if !tracked::has(entry.fd) => pollfd { revents: 0, ..*entry },
        events => pollfd {
            fd: if events != 0 && state.connection(entry.fd).is_some() { entry.fd } else { -1 },
            events,
            revents: 0,
        },
    };
    let mut kernel: Vec<_> = fds.iter().map(for_kernel).collect();
    drop(state);
    let waited = wait(&mut kernel, patience, |state| state.pick(fds)).map_err(interruption)?;
    if !waited.has_polled {
        // SAFETY: `kernel` has that many entries. On a failure none of them is ready.
        unsafe { real::poll(kernel.as_mut_ptr(), kernel.len() as c_ulong, 0) };
    }
    for (entry, kernel) in fds.iter_mut().zip(&kernel) {
        entry.revents =
            if kernel.revents != 0 && tracked::has(entry.fd) { kernel.events } else { kernel.revents };
    }
    waited.found.into_iter().flatten().for_each(|(index, events)| fds[index].revents |= events);
    Ok(fds.iter().filter(|entry| entry.revents != 0).count() as c_int)
}

/// The entries, if a replicated socket is among them.
unsafe fn concerning<'a>(fds: *mut pollfd, count: c_ulong) -> Option<&'a mut [pollfd]> {
    // SAFETY: the server gives that many entries.
    Some(unsafe { real::slice_mut(fds, count as usize) })
        .filter(|fds| fds.iter().any(|entry| tracked::has(entry.fd)))
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn poll(fds: *mut pollfd, count: c_ulong, timeout: c_int) -> c_int {
    // SAFETY: the same contract.
    unsafe {
        match concerning(fds, count) {
            Some(fds) => finish(wait_on(fds, Patience::milliseconds(timeout, std::ptr::null()))),
            None => real::poll(fds, count, timeout),
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn ppoll(
    fds: *mut pollfd,
    count: c_ulong,
    timeout: *const timespec,
    mask: *const sigset_t,
) -> c_int {
    // SAFETY: the same contract.
    unsafe {
        match concerning(fds, count) {
            Some(fds) => finish(wait_on(fds, Patience::precise(timeout.as_ref(), mask))),
            None => real::ppoll(fds, count, timeout, mask),
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn __poll_chk(
    fds: *mut pollfd,
    count: c_ulong,
    timeout: c_int,
    room: usize,
) -> c_int {
    require_room(count as usize, room / size_of::<pollfd>());
    // SAFETY: the same contract.
    unsafe { poll(fds, count, timeout) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn __ppoll_chk(
    fds: *mut pollfd,
    count: c_ulong,
    timeout: *const timespec,
    mask: *const sigset_t,
    room: usize,
) -> c_int {
    require_room(count as usize, room / size_of::<pollfd>());
    // SAFETY: the same contract.
    unsafe { ppoll(fds, count, timeout, mask) }
}

/// Does a `select` as a `poll`, if a replicated socket is in one of its sets.
unsafe fn select_by_poll(count: c_int, sets: [*mut fd_set; 3], patience: Patience) -> Option<c_int> {
    let count = usize::try_from(count).ok()?;
    // SAFETY: each set is null, or has that many bits.
    let mut sets =
        sets.map(|set| unsafe { real::slice_mut(set.cast::<c_ulong>(), count.div_ceil(WORD_BITS)) });
    let has = |set: &[c_ulong], fd: usize| {
        set.get(fd / WORD_BITS).is_some_and(|word| word >> (fd % WORD_BITS) & 1 != 0)
    };
    (0..count).find(|&fd| tracked::has(fd as c_int) && sets.iter().any(|set| has(set, fd)))?;

    let asked = [POLLIN, POLLOUT, POLLPRI];
    let events =
        |fd| sets.iter().zip(asked).filter(|(set, _)| has(set, fd)).fold(0, |all, (_, event)| all | event);
    let mut fds: Vec<_> = (0..count)
        .map(|fd| pollfd { fd: fd as c_int, events: events(fd), revents: 0 })
        .filter(|entry| entry.events != 0)
        .collect();
    let outcome = wait_on(&mut fds, patience).and_then(|_| {
        if fds.iter().any(|entry| entry.revents & POLLNVAL != 0) {
            return Err(Errno::EBADF);
        }
        let mut ready = 0;
        for ((set, asked), shown) in
            sets.iter_mut().zip(asked).zip([POLLIN | POLLHUP | POLLERR, POLLOUT | POLLERR, POLLPRI])
        {
            set.fill(0);
            for entry in fds.iter().filter(|entry| entry.events & asked != 0 && entry.revents & shown != 0) {
                set[entry.fd as usize / WORD_BITS] |= 1 << (entry.fd as usize % WORD_BITS);
                ready += 1;
            }
        }
        Ok(ready)
    });
    Some(finish(outcome))
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn select(
    count: c_int,
    read: *mut fd_set,
    write: *mut fd_set,
    except: *mut fd_set,
    timeout: *mut timeval,
) -> c_int {
    // SAFETY: the same contract.
    unsafe {
        let length = |limit: &timeval| {
            Duration::from_secs(limit.tv_sec.max(0) as u64)
                .saturating_add(Duration::from_micros(limit.tv_usec.max(0) as u64))
        };
        let patience = Patience::new(timeout.as_ref().map(length), std::ptr::null());
        let Some(ready) = select_by_poll(count, [read, write, except], patience) else {
            return real::select(count, read, write, except, timeout);
        };
        if let Some((timeout, left)) = timeout.as_mut().zip(patience.left()) {
            *timeout = timeval { tv_sec: left.as_secs() as _, tv_usec: left.subsec_micros().into() };
        }
        ready
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn pselect(
    count: c_int,
    read: *mut fd_set,
    write: *mut fd_set,
    except: *mut fd_set,
    timeout: *const timespec,
    mask: *const sigset_t,
) -> c_int {
    // SAFETY: the same contract.
    unsafe {
        select_by_poll(count, [read, write, except], Patience::precise(timeout.as_ref(), mask))
            .unwrap_or_else(|| real::pselect(count, read, write, except, timeout, mask))
    }
}
