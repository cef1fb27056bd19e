//! The read and recv families.

use std::ffi::{c_int, c_uint, c_void};
use std::os::fd::RawFd;

use libc::{iovec, msghdr, sockaddr, socklen_t};
use nix::errno::Errno;

use crate::state::State;
use crate::wait::block;
use crate::{finish, real, tracked};

/// Copies `bytes` into `parts` from position `skip` on, and says how many fitted.
unsafe fn scatter(bytes: &[u8], parts: &[iovec], mut skip: usize) -> usize {
    let mut rest = bytes;
    for part in parts {
        // SAFETY: the server's promise.
        let room = unsafe { real::slice_mut(part.iov_base.cast::<u8>(), part.iov_len) };
        let start = skip.min(room.len());
        let (now, later) = rest.split_at(rest.len().min(room.len() - start));
        room[start..][..now.len()].copy_from_slice(now);
        (skip, rest) = (skip - start, later);
    }
    bytes.len() - rest.len()
}

/// One attempt, with `done` of `room` bytes in place. None means that it would have to wait.
unsafe fn take(
    state: &mut State,
    fd: RawFd,
    parts: &[iovec],
    [done, room]: [usize; 2],
    flags: c_int,
) -> Option<Result<usize, Errno>> {
    state.claim(fd);
    let Some((id, connection)) = state.connection(fd) else { return Some(Err(Errno::ENOTCONN)) };
    let copy = |bytes: &[u8], at: usize| {
        if flags & libc::MSG_TRUNC == 0 {
            // SAFETY: the caller's promise.
            unsafe { scatter(bytes, parts, at) }
        } else {
            bytes.len().min(room - at)
        }
    };
    if flags & libc::MSG_PEEK != 0 && !connection.chunks.is_empty() {
        let count = connection.unread().fold(0, |at, bytes| at + copy(bytes, at));
        let lacks =
            flags & libc::MSG_WAITALL != 0 && count < room && !connection.has_ended && !connection.is_aborted;
        return (!lacks).then_some(Ok(count));
    }
    let Some(count) = connection.unread().next().map(|bytes| copy(bytes, done)) else {
        // An error after some bytes is kept for the next call.
        if done != 0 && connection.events() != 0 {
            return Some(Ok(0));
        }
        let ending = connection.ending()?;
        // Only the first time is progress, or one half-closed connection could hold the order up for ever.
        if !std::mem::replace(&mut connection.is_end_read, true) {
            state.unheeded = 0;
        }
        return Some(ending);
    };
    let edge = connection.edge;
    connection.consume(count);
    // The thread that waits for the next edge may be another, and asleep.
    if connection.edge != edge && connection.events() != 0 {
        state.ring();
    }
    state.note_read(id, count);
    Some(Ok(count))
}

unsafe fn receive(fd: RawFd, parts: &[iovec], flags: c_int) -> isize {
    if flags & (libc::MSG_OOB | libc::MSG_ERRQUEUE) != 0 {
        return finish(Err(if flags & libc::MSG_OOB != 0 { Errno::EINVAL } else { Errno::EAGAIN }));
    }
    let (room, mut done) = (parts.iter().fold(0, |room: usize, part| room.saturating_add(part.iov_len)), 0);
    while done < room {
        let taken = block(
            fd,
            flags & libc::MSG_DONTWAIT == 0,
            |state| Some(&mut state.connection(fd)?.1.refused_at),
            // SAFETY: the caller's promise.
            |state| unsafe { take(state, fd, parts, [done, room], flags) },
        );
        match taken {
            Err(errno) if done == 0 => return finish(Err(errno)),
            Err(_) | Ok(0) => break,
            Ok(count) => done += count,
        }
        if flags & (libc::MSG_WAITALL | libc::MSG_PEEK) != libc::MSG_WAITALL {
            break;
        }
    }
    done as isize
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn read(fd: c_int, buffer: *mut c_void, length: usize) -> isize {
    // SAFETY: the same contract.
    unsafe { if tracked::has(fd) { recv(fd, buffer, length, 0) } else { real::read(fd, buffer, length) } }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn readv(fd: c_int, parts: *const iovec, count: c_int) -> isize {
    // SAFETY: the same contract.
    unsafe {
        if tracked::has(fd) && count >= 0 {
            receive(fd, real::slice(parts, count as usize), 0)
        } else {
            real::readv(fd, parts, count)
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn recv(fd: c_int, buffer: *mut c_void, length: usize, flags: c_int) -> isize {
    // SAFETY: the same contract.
    unsafe { recvfrom(fd, buffer, length, flags, std::ptr::null_mut(), std::ptr::null_mut()) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn recvfrom(
    fd: c_int,
    buffer: *mut c_void,
    length: usize,
    flags: c_int,
    address: *mut sockaddr,
    room: *mut socklen_t,
) -> isize {
    // SAFETY: the same contract.
    unsafe {
        if !tracked::has(fd) {
            return real::recvfrom(fd, buffer, length, flags, address, room);
        }
        if let Some(room) = room.as_mut() {
            *room = 0;
        }
        receive(fd, &[iovec { iov_base: buffer, iov_len: length }], flags)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn recvmsg(fd: c_int, message: *mut msghdr, flags: c_int) -> isize {
    // SAFETY: the same contract.
    unsafe {
        let Some(header) = message.as_mut().filter(|_| tracked::has(fd)) else {
            return real::recvmsg(fd, message, flags);
        };
        (header.msg_namelen, header.msg_controllen, header.msg_flags) = (0, 0, 0);
        receive(fd, real::slice(header.msg_iov, header.msg_iovlen), flags)
    }
}

/// It fills only the first message, as it may.
#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn recvmmsg(
    fd: c_int,
    messages: *mut libc::mmsghdr,
    count: c_uint,
    flags: c_int,
    timeout: *mut libc::timespec,
) -> c_int {
    // SAFETY: the same contract.
    unsafe {
        let Some(first) = messages.as_mut().filter(|_| count != 0 && tracked::has(fd)) else {
            return real::recvmmsg(fd, messages, count, flags, timeout);
        };
        c_uint::try_from(recvmsg(fd, &mut first.msg_hdr, flags)).map_or(-1, |length| {
            first.msg_len = length;
            1
        })
    }
}

/// What `_FORTIFY_SOURCE` does about a buffer that is too small.
pub fn require_room(length: usize, room: usize) {
    if length > room {
        std::process::abort();
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn __read_chk(fd: c_int, buffer: *mut c_void, length: usize, room: usize) -> isize {
    require_room(length, room);
    // SAFETY: the same contract.
    unsafe { read(fd, buffer, length) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn __recv_chk(
    fd: c_int,
    buffer: *mut c_void,
    length: usize,
    room: usize,
    flags: c_int,
) -> isize {
    require_room(length, room);
    // SAFETY: the same contract.
    unsafe { recv(fd, buffer, length, flags) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn __recvfrom_chk(
    fd: c_int,
    buffer: *mut c_void,
    length: usize,
    room: usize,
    flags: c_int,
    address: *mut sockaddr,
    address_room: *mut socklen_t,
) -> isize {
    require_room(length, room);
    // SAFETY: the same contract.
    unsafe { recvfrom(fd, buffer, length, flags, address, address_room) }
}
