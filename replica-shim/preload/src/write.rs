//! Output. It goes straight to the socket, and into the digest.
//!
//! This replica's socket may be broken while the others carry on. Its server must then go on as theirs do, so a
//! write fails only once the connection is broken everywhere.

use std::ffi::{c_int, c_uint, c_void};
use std::os::fd::RawFd;
use std::time::{Duration, Instant};

use holdline_shim_channel::{Kind, Record};
use libc::{iovec, msghdr, off_t, sockaddr, socklen_t};
use nix::errno::Errno;

use crate::state::{State, lock};
use crate::{finish, real, tracked};

/// A server that only writes, and so never comes to the abort, is told of it after this much more output or time.
const MAX_IN_VAIN_BYTES: u64 = 16 << 20;
const MAX_IN_VAIN_TIME: Duration = Duration::from_secs(5);

impl State {
    /// Whether a write that the socket has refused is to fail. Failing before the abort's place in the order
    /// would let one replica drop input, or a client, that another still has.
    fn is_doomed(&mut self, fd: RawFd, bytes: usize) -> bool {
        self.claim(fd);
        while self.receive() {}
        let Some(&id) = self.ids.get(&fd) else { return true };
        let aborts = self
            .inbox
            .iter()
            .flat_map(|batch| Record::all_in(&batch.message))
            .any(|record| record.id == id && record.kind == Kind::Abort);
        let Some(connection) = self.connections.get_mut(&id) else { return true };
        if !aborts && !connection.is_aborted {
            return false;
        }
        connection.output.in_vain += bytes as u64;
        let since = *connection.output.in_vain_since.get_or_insert_with(Instant::now);
        (connection.is_aborted && connection.chunks.is_empty())
            || connection.output.in_vain > MAX_IN_VAIN_BYTES
            || since.elapsed() > MAX_IN_VAIN_TIME
    }
}

/// What the server is told of an attempt to write `wanted` bytes.
fn judge(state: &mut State, fd: RawFd, result: Result<isize, Errno>, wanted: usize) -> Result<isize, Errno> {
    match result {
        Err(Errno::EPIPE | Errno::ECONNRESET | Errno::ENOTCONN | Errno::ETIMEDOUT)
            if !state.is_doomed(fd, wanted) =>
        {
            Ok(wanted as isize)
        }
        Err(Errno::ECONNRESET | Errno::ENOTCONN | Errno::ETIMEDOUT) => Err(Errno::EPIPE),
        other => other,
    }
}

unsafe fn transmit(fd: RawFd, parts: &[iovec], flags: c_int) -> isize {
    // SAFETY: all zeros is an empty header, and the parts are the server's.
    let result = Errno::result(unsafe {
        let mut header: msghdr = std::mem::zeroed();
        (header.msg_iov, header.msg_iovlen) = (parts.as_ptr().cast_mut(), parts.len());
        real::sendmsg(fd, &header, flags | libc::MSG_NOSIGNAL)
    });
    let mut state = lock();
    let result = judge(&mut state, fd, result, parts.iter().map(|part| part.iov_len).sum());
    let (mut left, mut marks) = (result.unwrap_or(0) as usize, Vec::new());
    if let Some((id, connection)) = state.connection(fd) {
        for part in parts {
            // SAFETY: the server's promise.
            let bytes = unsafe { real::slice(part.iov_base.cast::<u8>(), part.iov_len.min(left)) };
            left -= bytes.len();
            connection.output.add(bytes, |length, crc| marks.push((length, crc)));
        }
        marks.into_iter().for_each(|(length, crc)| {
            state.say(Record::new(Kind::Mark, id, length).with(&crc.to_ne_bytes()))
        });
        state.touched.insert(id);
    }
    drop(state);
    finish(result)
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn write(fd: c_int, buffer: *const c_void, length: usize) -> isize {
    // SAFETY: the same contract.
    unsafe { if tracked::has(fd) { send(fd, buffer, length, 0) } else { real::write(fd, buffer, length) } }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn writev(fd: c_int, parts: *const iovec, count: c_int) -> isize {
    // SAFETY: the same contract.
    unsafe {
        if tracked::has(fd) && count >= 0 {
            transmit(fd, real::slice(parts, count as usize), 0)
        } else {
            real::writev(fd, parts, count)
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn send(fd: c_int, buffer: *const c_void, length: usize, flags: c_int) -> isize {
    // SAFETY: the same contract.
    unsafe { sendto(fd, buffer, length, flags, std::ptr::null(), 0) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn sendto(
    fd: c_int,
    buffer: *const c_void,
    length: usize,
    flags: c_int,
    address: *const sockaddr,
    room: socklen_t,
) -> isize {
    // SAFETY: the same contract.
    unsafe {
        if tracked::has(fd) {
            transmit(fd, &[iovec { iov_base: buffer.cast_mut(), iov_len: length }], flags)
        } else {
            real::sendto(fd, buffer, length, flags, address, room)
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn sendmsg(fd: c_int, message: *const msghdr, flags: c_int) -> isize {
    // SAFETY: the same contract.
    unsafe {
        match message.as_ref().filter(|_| tracked::has(fd)) {
            Some(header) => transmit(fd, real::slice(header.msg_iov, header.msg_iovlen), flags),
            None => real::sendmsg(fd, message, flags),
        }
    }
}

/// For output that does not pass through the server's memory. `skip` passes over what a broken socket did not take.
fn transmit_blind(fd: RawFd, result: isize, wanted: usize, skip: impl FnOnce() -> isize) -> isize {
    let (result, mut state) = (Errno::result(result), lock());
    state.connection(fd).into_iter().for_each(|(_, connection)| connection.output.is_blind = true);
    let judged = judge(&mut state, fd, result, wanted);
    drop(state);
    if result.is_err() && judged.is_ok() { skip() } else { finish(judged) }
}

/// Runs a transfer into `/dev/null`.
fn discard(transfer: impl FnOnce(RawFd) -> isize) -> isize {
    let null = std::fs::File::options().write(true).open("/dev/null");
    null.map_or(-1, |null| transfer(std::os::fd::AsRawFd::as_raw_fd(&null)))
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn sendfile(fd: c_int, from: c_int, offset: *mut off_t, length: usize) -> isize {
    // SAFETY: the same contract.
    let transfer = |to| unsafe { real::sendfile(to, from, offset, length) };
    if tracked::has(fd) {
        transmit_blind(fd, transfer(fd), length, || discard(transfer))
    } else {
        transfer(fd)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn sendfile64(fd: c_int, from: c_int, offset: *mut off_t, length: usize) -> isize {
    // SAFETY: the same contract, on a 64-bit machine.
    unsafe { sendfile(fd, from, offset, length) }
}

#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn splice(
    from: c_int,
    from_offset: *mut off_t,
    fd: c_int,
    offset: *mut off_t,
    length: usize,
    flags: c_uint,
) -> isize {
    if tracked::has(from) {
        lock().violate("reads a connection with splice");
    }
    // SAFETY: the same contract.
    let transfer = |to| unsafe { real::splice(from, from_offset, to, offset, length, flags) };
    if tracked::has(fd) {
        transmit_blind(fd, transfer(fd), length, || discard(transfer))
    } else {
        transfer(fd)
    }
}
