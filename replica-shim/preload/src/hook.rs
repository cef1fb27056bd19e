//! How a server gives its state to a replica that joins. `docs/shim.md` has the C declarations.

use std::ffi::{c_int, c_void};
use std::os::fd::{AsRawFd, IntoRawFd, OwnedFd};

use holdline_shim_channel::{Kind, Record};
use nix::errno::Errno;
use nix::sys::memfd::{MFdFlags, memfd_create};

use crate::connection::Output;
use crate::state::{Guard, State, lock};
use crate::{LAUNCH, real};

type Callback = unsafe extern "C" fn(context: *mut c_void, file: c_int) -> c_int;

#[derive(Clone, Copy)]
pub struct Hook {
    save: Callback,
    restore: Callback,
    context: usize,
}

pub enum Request {
    Save(u64),
    Restore(OwnedFd),
}

#[unsafe(no_mangle)]
extern "C" fn holdline_keep_state(save: Callback, restore: Callback, context: *mut c_void) {
    if LAUNCH.get().is_some() {
        let mut state = lock();
        state.hook = Some(Hook { save, restore, context: context.expose_provenance() });
        state.tell(Record::new(Kind::Hook, 0, 0), None);
    }
}

#[unsafe(no_mangle)]
extern "C" fn holdline_connection_id(fd: c_int) -> u64 {
    lock().connection(fd).map_or(0, |(id, _)| id)
}

#[unsafe(no_mangle)]
extern "C" fn holdline_connection_fd(id: u64) -> c_int {
    lock().connections.get(&id).and_then(|connection| connection.fds.first().copied()).unwrap_or(-1)
}

fn call(state: Guard, which: fn(&Hook) -> Callback, file: &OwnedFd) -> (Guard, u64) {
    let hook = state.hook;
    drop(state);
    // SAFETY: the server has promised that its callbacks take its context and a file.
    let status = hook.map(|hook| unsafe {
        which(&hook)(std::ptr::with_exposed_provenance_mut(hook.context), file.as_raw_fd())
    });
    (lock(), u64::from(status != Some(0)))
}

pub fn run(state: Guard, request: Request) -> Result<Guard, Errno> {
    match request {
        Request::Restore(file) => {
            let (mut state, failed) = call(state, |hook| hook.restore, &file);
            state.tell(Record::new(Kind::Restored, 0, failed), None);
            Err(Errno::ERESTART)
        }
        Request::Save(attempt) => {
            let file = memfd_create(c"holdline-state", MFdFlags::MFD_CLOEXEC)?;
            let (mut state, failed) = call(state, |hook| hook.save, &file);
            state.list_connections();
            state.tell(Record::new(Kind::Saved, attempt, failed), Some(file.as_raw_fd()));
            state.stand_still();
            Ok(state)
        }
    }
}

impl State {
    fn list_connections(&mut self) {
        let accepted = self.connections.iter().filter_map(|(&id, connection)| {
            let (Output { written, crc, is_blind, .. }, fd) = (connection.output, *connection.fds.first()?);
            let numbers = [written, crc.into(), is_blind.into(), real::is_blocking(fd).into()];
            Some((id, connection.consumed, numbers.map(u64::to_le_bytes)))
        });
        for (id, consumed, numbers) in accepted.collect::<Vec<_>>() {
            self.say(Record::new(Kind::Kept, id, consumed).with(numbers.as_flattened()));
        }
    }

    /// The sockets are being copied, so nothing may be written. The lock is kept, for other threads' sake.
    fn stand_still(&mut self) {
        let resumes = |message: &[u8]| Record::all_in(message).any(|record| record.kind == Kind::Resume);
        while !self.inbox.iter().any(|batch| resumes(&batch.message)) {
            let fd = self.channel.as_ref().map_or(-1, AsRawFd::as_raw_fd);
            // SAFETY: there is one entry.
            unsafe { real::poll(&mut libc::pollfd { fd, events: libc::POLLIN, revents: 0 }, 1, -1) };
            self.receive();
        }
    }

    /// Takes a connection out of its listener's queue, as it was on the replica that gave the state.
    pub fn adopt(&mut self, record: Record<'_>) {
        let queued = self.listeners.values_mut().find_map(|listener| {
            let index = listener.queue.iter().rposition(|(id, _)| *id == record.id)?;
            listener.queue.remove(index)
        });
        let (Some((id, socket)), &[written, crc, is_blind, is_blocking]) =
            (queued, record.payload.as_chunks().0)
        else {
            return;
        };
        let [written, crc, is_blind, is_blocking] =
            [written, crc, is_blind, is_blocking].map(u64::from_le_bytes);
        let fd = socket.into_raw_fd();
        real::set_flags(fd, libc::SOCK_CLOEXEC | if is_blocking == 0 { libc::SOCK_NONBLOCK } else { 0 });
        self.track(fd, id);
        if let Some(connection) = self.connections.get_mut(&id) {
            connection.output =
                Output { written, crc: crc as u32, is_blind: is_blind != 0, ..Output::default() };
            connection.consumed = record.number;
        }
    }
}
