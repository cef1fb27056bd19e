//! A server whose state can move to a replica that joins: `holdline exec -- numberer PORT`.
//!
//! It sends each line back with a number, counted over all connections. Only the part marked "hook" knows of Holdline,
//! and without the shim that does nothing.

use std::cell::RefCell;
use std::ffi::{CStr, c_int, c_void};
use std::fs::File;
use std::io::{self, Read, Write};
use std::mem::ManuallyDrop;
use std::net::{Ipv6Addr, TcpListener, TcpStream};
use std::os::fd::{AsRawFd, FromRawFd};

const MAX_LINE_BYTES: usize = 1 << 20;

#[derive(Default)]
struct State {
    lines: u64,
    /// Each with the part of a line that has come so far.
    clients: Vec<(TcpStream, Vec<u8>)>,
}

thread_local! {
    static STATE: RefCell<State> = RefCell::default();
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let port: u16 = std::env::args().nth(1).ok_or("usage: numberer PORT")?.parse()?;
    let listener = TcpListener::bind((Ipv6Addr::UNSPECIFIED, port))?;
    hook::install();
    loop {
        let clients = STATE.with_borrow(|state| {
            state.clients.iter().map(|(stream, _)| stream.as_raw_fd()).collect::<Vec<_>>()
        });
        let mut fds: Vec<_> = clients
            .into_iter()
            .chain([listener.as_raw_fd()])
            .map(|fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 })
            .collect();
        // The hook runs inside this call, so the state is not borrowed across it. After a restore it fails with EINTR.
        // SAFETY: `fds` has that many entries.
        if unsafe { libc::poll(fds.as_mut_ptr(), fds.len() as _, -1) } < 0 {
            continue;
        }
        let mut ready = fds.iter().map(|fd| fd.revents != 0);
        STATE.with_borrow_mut(|State { lines, clients }| {
            clients.retain_mut(|(stream, line)| {
                ready.next() != Some(true) || serve(stream, line, lines).is_ok()
            });
            clients.extend(
                (ready.next() == Some(true))
                    .then(|| listener.accept().ok())
                    .flatten()
                    .map(|(stream, _)| (stream, Vec::new())),
            );
        });
    }
}

fn serve(stream: &mut TcpStream, line: &mut Vec<u8>, lines: &mut u64) -> io::Result<()> {
    let (mut buffer, mut reply) = ([0; 16 << 10], Vec::new());
    let count = stream.read(&mut buffer)?;
    if count == 0 || line.len() > MAX_LINE_BYTES {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    for piece in buffer[..count].split_inclusive(|&byte| byte == b'\n') {
        line.extend_from_slice(piece);
        if line.ends_with(b"\n") {
            *lines += 1;
            write!(reply, "{lines} ")?;
            reply.append(line);
        }
    }
    stream.write_all(&reply)
}

mod hook {
    use super::*;

    type Callback = extern "C" fn(*mut c_void, c_int) -> c_int;
    /// The count, and each connection's id with its part of a line.
    type Saved = (u64, Vec<(u64, Vec<u8>)>);

    /// # Safety
    ///
    /// `Function` is the type of the shim's function of that name.
    unsafe fn find<Function>(name: &CStr) -> Option<Function> {
        // SAFETY: the caller's promise.
        unsafe { std::mem::transmute_copy(&libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr())) }
    }

    pub fn install() {
        // SAFETY: that is its type.
        let found = unsafe { find::<extern "C" fn(Callback, Callback, *mut c_void)>(c"holdline_keep_state") };
        if let Some(keep_state) = found {
            keep_state(save, restore, std::ptr::null_mut());
        }
    }

    extern "C" fn save(_: *mut c_void, file: c_int) -> c_int {
        // SAFETY: that is its type, and the file is lent for this call.
        let (Some(id_of), file) = (unsafe {
            (
                find::<extern "C" fn(c_int) -> u64>(c"holdline_connection_id"),
                ManuallyDrop::new(File::from_raw_fd(file)),
            )
        }) else {
            return -1;
        };
        let saved: Saved = STATE.with_borrow(|state| {
            (
                state.lines,
                state
                    .clients
                    .iter()
                    .map(|(stream, line)| (id_of(stream.as_raw_fd()), line.clone()))
                    .collect(),
            )
        });
        postcard::to_io(&saved, io::BufWriter::new(&*file)).map_or(-1, |_| 0)
    }

    extern "C" fn restore(_: *mut c_void, file: c_int) -> c_int {
        // SAFETY: as above.
        let (Some(fd_of), mut file) = (unsafe {
            (
                find::<extern "C" fn(u64) -> c_int>(c"holdline_connection_fd"),
                ManuallyDrop::new(File::from_raw_fd(file)),
            )
        }) else {
            return -1;
        };
        let mut bytes = Vec::new();
        let Some((lines, clients)) =
            file.read_to_end(&mut bytes).ok().and_then(|_| postcard::from_bytes::<Saved>(&bytes).ok())
        else {
            return -1;
        };
        // A connection that was not replicated has no descriptor here.
        let clients = clients.into_iter().map(|(id, line)| (fd_of(id), line)).filter(|&(fd, _)| fd >= 0);
        // SAFETY: the shim has made each descriptor for the server to own.
        let clients = clients.map(|(fd, line)| (unsafe { TcpStream::from_raw_fd(fd) }, line)).collect();
        STATE.set(State { lines, clients });
        0
    }
}
