//! The library that `holdline exec` loads into a server, in front of the C library.
//!
//! The supervisor accepts and reads the replicated sockets, agrees with the other replicas on batches of what has
//! arrived, and sends each batch here. The server's accepts, reads and waits are answered from those batches. Its
//! writes go straight to the sockets.
//!
//! A batch is applied only when the server waits and nothing that it waits for is ready. So what it sees is a function
//! of the batches, and not of when they came.
//!
//! # Safety
//!
//! Every exported function has the contract of the C function of its name, and relies on its caller keeping it.

mod accept;
mod connection;
mod descriptors;
mod epoll;
mod fork;
mod hook;
mod poll;
mod read;
mod real;
mod state;
mod tracked;
mod wait;
mod write;

use std::os::fd::RawFd;
use std::sync::OnceLock;

use nix::errno::Errno;
use nix::sys::socket::{SockaddrStorage, getsockname};

/// What the supervisor has put in the environment.
struct Launch {
    door: RawFd,
    ports: Vec<u16>,
}

static LAUNCH: OnceLock<Launch> = OnceLock::new();

#[used]
#[unsafe(link_section = ".init_array")]
static ON_LOAD: extern "C" fn() = on_load;

extern "C" fn on_load() {
    let read = || {
        let value = std::env::var(holdline_shim_channel::VARIABLE).ok()?;
        holdline_shim_channel::read_variable(&value).map(|(door, ports)| Launch { door, ports })
    };
    if read().is_some_and(|launch| LAUNCH.set(launch).is_ok()) && is_on_service_port(libc::STDIN_FILENO) {
        state::lock().violate("hands a connection to another program");
    }
}

/// Whether `fd` is a TCP socket with the local port of a service.
fn is_on_service_port(fd: RawFd) -> bool {
    let Ok(address) = getsockname::<SockaddrStorage>(fd) else { return false };
    let port = address.as_sockaddr_in().map(|v4| v4.port()).or(address.as_sockaddr_in6().map(|v6| v6.port()));
    port.zip(LAUNCH.get()).is_some_and(|(port, launch)| launch.ports.contains(&port))
        && real::option::<libc::c_int>(fd, libc::SO_PROTOCOL)
            .is_some_and(|protocol| protocol != libc::IPPROTO_UDP)
}

/// Turns a result into C's.
fn finish<T: From<i8>>(result: Result<T, Errno>) -> T {
    result.unwrap_or_else(|errno| {
        errno.set();
        T::from(-1)
    })
}
