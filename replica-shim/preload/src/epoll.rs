//! `epoll`. The kernel's set watches a replicated socket only for room to write.

use std::collections::BTreeMap;
use std::ffi::c_int;
use std::os::fd::RawFd;

use libc::{EPOLL_CTL_ADD, EPOLL_CTL_DEL, EPOLL_CTL_MOD, epoll_event, pollfd, sigset_t};
use nix::errno::Errno;

use crate::state::{State, lock};
use crate::wait::{Look, Patience, interruption, wait};
use crate::{finish, real, tracked};

const OUT: u32 = libc::EPOLLOUT as u32;
const EDGE: u32 = libc::EPOLLET as u32;
const ONE_SHOT: u32 = libc::EPOLLONESHOT as u32;
pub const ALWAYS: u32 = (libc::EPOLLERR | libc::EPOLLHUP) as u32;
/// The upper half of the data of our entries in the kernel's set. No pointer has it.
const OURS: u64 = 0xa86c_5e01 << 32;
/// After this many full results, other descriptors get a turn.
const MAX_CROWDED: u32 = 16;

#[derive(Default)]
pub struct Epoll {
    interests: BTreeMap<RawFd, Interest>,
    crowded: u32,
}

struct Interest {
    events: u32,
    data: u64,
    /// The socket's edge when it was last reported.
    seen: u64,
    is_armed: bool,
    is_in_kernel: bool,
    /// It dates from before a fork, so the kernel's entry is also the parent's.
    is_inherited: bool,
}

fn tell_kernel(epoll: RawFd, operation: c_int, fd: RawFd, events: u32) -> Result<c_int, Errno> {
    let mut event = epoll_event { events: events & (OUT | EDGE | ONE_SHOT), u64: OURS | fd as u64 };
    // SAFETY: the event is valid.
    Errno::result(unsafe { real::epoll_ctl(epoll, operation, fd, &mut event) })
}

impl Epoll {
    pub fn inherit(&mut self) {
        self.interests.values_mut().for_each(|interest| interest.is_inherited = true);
    }

    /// For a descriptor that is being closed. A child's close leaves the parent's entry alone.
    pub fn forget(&mut self, epoll: RawFd, fd: RawFd) {
        self.interests.entry(fd).and_modify(|interest| interest.is_in_kernel &= !interest.is_inherited);
        self.remove(epoll, fd);
    }

    fn remove(&mut self, epoll: RawFd, fd: RawFd) {
        if self.interests.remove(&fd).is_some_and(|interest| interest.is_in_kernel) {
            // It fails only if the set has been closed.
            let _ = tell_kernel(epoll, EPOLL_CTL_DEL, fd, 0);
        }
    }
}

impl Interest {
    fn fire(&mut self, events: u32, edge: u64) -> Option<epoll_event> {
        let events = events & (self.events | ALWAYS);
        (events != 0 && self.is_armed && (self.events & EDGE == 0 || self.seen != edge)).then(|| {
            (self.seen, self.is_armed) = (edge, self.events & ONE_SHOT == 0);
            epoll_event { events, u64: self.data }
        })
    }
}

impl State {
    fn control(
        &mut self,
        epoll: RawFd,
        operation: c_int,
        fd: RawFd,
        event: Option<epoll_event>,
    ) -> Result<c_int, Errno> {
        let is_connection = self.connection(fd).is_some();
        self.claim(fd);
        let set = self.epolls.entry(epoll).or_default();
        tracked::add(epoll);
        let was_in_kernel = match (operation, set.interests.get(&fd)) {
            (EPOLL_CTL_ADD, None) => false,
            (EPOLL_CTL_ADD, Some(_)) => return Err(Errno::EEXIST),
            (EPOLL_CTL_MOD | EPOLL_CTL_DEL, None) => return Err(Errno::ENOENT),
            (EPOLL_CTL_MOD, Some(old)) => old.is_in_kernel,
            (EPOLL_CTL_DEL, Some(_)) => {
                set.remove(epoll, fd);
                return Ok(0);
            }
            _ => return Err(Errno::EINVAL),
        };
        let epoll_event { events, u64: data } = event.ok_or(Errno::EFAULT)?;
        let is_in_kernel = is_connection && events & OUT != 0;
        match (was_in_kernel, is_in_kernel) {
            (false, false) => 0,
            (false, true) => tell_kernel(epoll, EPOLL_CTL_ADD, fd, events)?,
            (true, true) => tell_kernel(epoll, EPOLL_CTL_MOD, fd, events)?,
            (true, false) => tell_kernel(epoll, EPOLL_CTL_DEL, fd, events)?,
        };
        let interest = Interest { events, data, seen: 0, is_armed: true, is_in_kernel, is_inherited: false };
        set.interests.insert(fd, interest);
        self.ring();
        Ok(0)
    }

    /// Fills in the replicated sockets that are ready: listeners, and then connections from the oldest.
    fn gather(&mut self, epoll: RawFd, out: &mut [epoll_event]) -> Look<usize> {
        let Some(set) = self.epolls.get_mut(&epoll).filter(|set| !set.interests.is_empty()) else {
            return Look::Unconcerned;
        };
        if set.crowded >= MAX_CROWDED {
            set.crowded = 0;
            return Look::Found(0);
        }
        let is_watched = |fds: &[RawFd]| fds.iter().any(|fd| set.interests.contains_key(fd));
        let awaited: Vec<_> = self
            .listeners
            .iter()
            .filter(|(_, each)| !each.is_idle && is_watched(&each.fds))
            .map(|(&id, _)| id)
            .collect();
        let mut listeners: Vec<_> = self.listeners.values().filter(|each| each.events() != 0).collect();
        listeners.sort_unstable_by_key(|each| each.rank(&self.connections));
        let listeners = listeners.into_iter().map(|each| (&each.fds, each.events(), each.edge));
        let connections = self
            .ready
            .values()
            .filter_map(|id| self.connections.get(id))
            .map(|each| (&each.fds, each.events(), each.edge));
        let sockets = listeners
            .chain(connections)
            .flat_map(|(fds, events, edge)| fds.iter().map(move |fd| (fd, events, edge)));
        let fired = sockets.filter_map(|(fd, events, edge)| set.interests.get_mut(fd)?.fire(events, edge));
        let count = out.iter_mut().zip(fired).map(|(slot, event)| *slot = event).count();
        set.crowded = if count == out.len() { set.crowded + 1 } else { 0 };
        awaited.into_iter().for_each(|id| self.await_connection(id));
        if count == 0 { Look::Nothing } else { Look::Found(count) }
    }

    /// Puts the kernel's events, which follow `count` of ours, into the server's terms. Gives the new count.
    fn translate(&mut self, epoll: RawFd, events: &mut [epoll_event], mut count: usize) -> usize {
        let ours = count;
        for index in ours..events.len() {
            let mut event = events[index];
            if event.u64 >> 32 << 32 == OURS {
                let found =
                    self.epolls.get_mut(&epoll).and_then(|set| set.interests.get_mut(&(event.u64 as RawFd)));
                let Some(interest) = found else { continue };
                if let Some(same) = events[..ours].iter_mut().find(|each| { each.u64 } == interest.data) {
                    same.events |= OUT;
                    continue;
                }
                if !std::mem::replace(&mut interest.is_armed, interest.events & ONE_SHOT == 0) {
                    continue;
                }
                event = epoll_event { events: OUT, u64: interest.data };
            }
            events[count] = event;
            count += 1;
        }
        count
    }
}

fn wait_on(epoll: RawFd, out: &mut [epoll_event], patience: Patience) -> Result<c_int, Errno> {
    loop {
        let mut kernel = [pollfd { fd: epoll, events: libc::POLLIN, revents: 0 }];
        let waited = wait(&mut kernel, patience, |state| state.gather(epoll, out)).map_err(interruption)?;
        let mut count = waited.found.unwrap_or(0);
        if count < out.len() && (!waited.has_polled || kernel[0].revents != 0) {
            let rest = &mut out[count..];
            // SAFETY: `rest` has that many entries.
            match Errno::result(unsafe {
                real::epoll_pwait(epoll, rest.as_mut_ptr(), rest.len() as c_int, 0, std::ptr::null())
            }) {
                Ok(more) => count = lock().translate(epoll, &mut out[..count + more as usize], count),
                Err(errno) if count == 0 => return Err(errno),
                Err(_) => {}
            }
        }
        if count != 0 || patience.is_over() {
            return Ok(count as c_int);
        }
    }
}

unsafe fn wait_into(epoll: c_int, events: *mut epoll_event, room: c_int, patience: Patience) -> c_int {
    // SAFETY: the server gives that many entries.
    match unsafe { real::slice_mut(events, room.max(0) as usize) } {
        [] => finish(Err(Errno::EINVAL)),
        _ if epoll < 0 => finish(Err(Errno::EBADF)),
        out => finish(wait_on(epoll, out, patience)),
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn epoll_ctl(
    epoll: c_int,
    operation: c_int,
    fd: c_int,
    event: *mut epoll_event,
) -> c_int {
    if !tracked::has(fd) {
        // SAFETY: the same contract.
        return unsafe { real::epoll_ctl(epoll, operation, fd, event) };
    }
    let mut state = lock();
    if state.epolls.contains_key(&fd) {
        state.violate("puts one epoll set inside another");
    }
    // SAFETY: the event is valid, unless the operation has no use for it.
    let event = if operation == EPOLL_CTL_DEL { None } else { unsafe { event.as_ref() }.copied() };
    let result = state.control(epoll, operation, fd, event);
    drop(state);
    finish(result)
}

// Every set is waited on here, since another thread may add a connection to it meanwhile.

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn epoll_wait(
    epoll: c_int,
    events: *mut epoll_event,
    room: c_int,
    timeout: c_int,
) -> c_int {
    // SAFETY: the same contract.
    unsafe { epoll_pwait(epoll, events, room, timeout, std::ptr::null()) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn epoll_pwait(
    epoll: c_int,
    events: *mut epoll_event,
    room: c_int,
    timeout: c_int,
    mask: *const sigset_t,
) -> c_int {
    // SAFETY: the same contract.
    unsafe { wait_into(epoll, events, room, Patience::milliseconds(timeout, mask)) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn epoll_pwait2(
    epoll: c_int,
    events: *mut epoll_event,
    room: c_int,
    timeout: *const libc::timespec,
    mask: *const sigset_t,
) -> c_int {
    // SAFETY: the same contract.
    unsafe { wait_into(epoll, events, room, Patience::precise(timeout.as_ref(), mask)) }
}
