//! Closing, copying and querying descriptors.

use std::ffi::{c_char, c_int, c_ulong, c_void};
use std::os::fd::RawFd;

use holdline_shim_channel::{Kind, Record};

use crate::state::{Guard, State, lock};
use crate::{real, tracked};

/// The state, if `fd` is ours and this is not a child of `vfork`.
fn owner(fd: RawFd) -> Option<Guard> {
    tracked::has(fd).then(lock).filter(|state| state.pid == std::process::id())
}

impl State {
    /// Call it while `fd` is still open.
    fn forget(&mut self, fd: RawFd) {
        tracked::remove(fd);
        self.epolls.remove(&fd);
        let Some(id) = self.ids.remove(&fd) else { return };
        self.epolls.iter_mut().for_each(|(&epoll, interests)| interests.forget(epoll, fd));
        let Some(fds) = self.fds_of(id) else { return };
        fds.retain(|&other| other != fd);
        if fds.is_empty() {
            let unaccepted = self.listeners.remove(&id).into_iter().flat_map(|listener| listener.queue);
            unaccepted.map(|(id, _)| id).chain([id]).for_each(|id| self.release(id));
            self.ring();
        }
    }

    fn release(&mut self, id: u64) {
        self.unheeded = 0;
        self.report_on(id);
        self.connections.remove(&id).and_then(|connection| self.ready.remove(&connection.ordinal));
        self.say(Record::new(Kind::Close, id, 0));
    }
}

/// Runs a call that closes `old`, if it is open.
fn closing(old: RawFd, call: impl FnOnce() -> c_int) -> c_int {
    let Some(mut state) = owner(old) else { return call() };
    state.forget(old);
    let result = call();
    state.flush(&[]);
    result
}

fn copied(fd: RawFd, copy: c_int) -> c_int {
    if let Some(mut state) = owner(fd).filter(|_| copy >= 0 && copy != fd)
        && let Some(&id) = state.ids.get(&fd)
    {
        state.track(copy, id);
    }
    copy
}

#[unsafe(no_mangle)]
extern "C-unwind" fn close(fd: c_int) -> c_int {
    // SAFETY: the same contract.
    closing(fd, || unsafe { real::close(fd) })
}

#[unsafe(no_mangle)]
extern "C-unwind" fn dup(fd: c_int) -> c_int {
    // SAFETY: the same contract.
    copied(fd, unsafe { real::dup(fd) })
}

#[unsafe(no_mangle)]
extern "C-unwind" fn dup2(fd: c_int, new: c_int) -> c_int {
    // SAFETY: the same contract.
    copied(fd, closing(if new == fd { -1 } else { new }, || unsafe { real::dup2(fd, new) }))
}

#[unsafe(no_mangle)]
extern "C-unwind" fn dup3(fd: c_int, new: c_int, flags: c_int) -> c_int {
    // SAFETY: the same contract.
    copied(fd, closing(if new == fd { -1 } else { new }, || unsafe { real::dup3(fd, new, flags) }))
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn fcntl(fd: c_int, command: c_int, argument: usize) -> c_int {
    // SAFETY: the same contract.
    let result = unsafe { real::fcntl(fd, command, argument) };
    if matches!(command, libc::F_DUPFD | libc::F_DUPFD_CLOEXEC) { copied(fd, result) } else { result }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn fcntl64(fd: c_int, command: c_int, argument: usize) -> c_int {
    // SAFETY: the same contract, on a 64-bit machine.
    unsafe { fcntl(fd, command, argument) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn ioctl(fd: c_int, request: c_ulong, argument: *mut c_void) -> c_int {
    if request == libc::FIONREAD
        && let Some(mut state) = owner(fd)
        && let Some((_, connection)) = state.connection(fd)
        // SAFETY: this request takes a pointer to an int.
        && let Some(count) = unsafe { argument.cast::<c_int>().as_mut() }
    {
        *count = connection.unread().map(<[u8]>::len).sum::<usize>() as c_int;
        return 0;
    }
    // SAFETY: the same contract.
    unsafe { real::ioctl(fd, request, argument) }
}

/// The socket stays open for reading, since the supervisor reads it.
#[unsafe(no_mangle)]
extern "C-unwind" fn shutdown(fd: c_int, how: c_int) -> c_int {
    let is_valid = (libc::SHUT_RD..=libc::SHUT_RDWR).contains(&how);
    // SAFETY: the call takes no pointer.
    let Some(mut state) = owner(fd).filter(|_| is_valid) else { return unsafe { real::shutdown(fd, how) } };
    let Some((id, connection)) = state.connection(fd) else { return 0 };
    if how != libc::SHUT_WR {
        (connection.has_ended, connection.edge) = (true, connection.edge + 1);
        state.review(id);
        state.ring();
    }
    if how != libc::SHUT_RD {
        // SAFETY: as above. It fails only on a broken socket, which the server is not to know of.
        unsafe { real::shutdown(fd, libc::SHUT_WR) };
    }
    0
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn fdopen(fd: c_int, mode: *const c_char) -> *mut libc::FILE {
    if let Some(mut state) = owner(fd) {
        state.violate("uses stdio on a connection, which no library can intercept");
    }
    // SAFETY: the same contract.
    unsafe { real::fdopen(fd, mode) }
}
