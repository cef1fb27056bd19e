//! Servers that give every replica's client the same bytes.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::thread;

use anyhow::Result;
use holdline_lab::{Lab, Ready, Service};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use socket2::{Domain, Socket, Type};

/// Sends back what it gets.
pub const ECHO: u16 = 7;
/// Keeps connections open, and says nothing.
pub const HOLD: u16 = 9;
/// Sends [`pattern`] again and again.
pub const SOURCE: u16 = 19;

const BACKLOG: i32 = 4096;
/// A prime, so that no slip by a whole number of segments or buffers goes unseen.
const PATTERN_BYTES: u32 = 65_521;

pub fn pattern() -> Vec<u8> {
    (0..PATTERN_BYTES).map(|at| (at.wrapping_mul(at).wrapping_mul(0x9e37_79b1) >> 24) as u8).collect()
}

/// Lets this process have as many sockets as it may.
pub fn raise_file_limit() -> nix::Result<()> {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)
}

/// Serves the echo, hold and source ports
#[derive(Debug, clap::Args)]
pub struct Peer {
    /// The address to listen on
    address: Ipv4Addr,
}

impl Peer {
    pub(crate) fn start(lab: &Lab, host: &str) -> Result<()> {
        let argv = lab.holdline_argv(host, &["bench", "peer", "tcp", "0.0.0.0"])?;
        lab.add_service(host, Service::new("peer", argv, Ready::Listening(HOLD)))?;
        Ok(())
    }

    /// Serves until it is killed. The limit on open files bounds its connections.
    pub fn serve(&self) -> Result<()> {
        raise_file_limit()?;
        for (port, talk) in [(ECHO, echo as fn(_) -> _), (SOURCE, source)] {
            let listener = self.listen(port)?;
            thread::spawn(move || {
                for stream in listener.incoming().flatten() {
                    thread::spawn(move || talk(stream));
                }
            });
        }
        let held: io::Result<Vec<_>> = self.listen(HOLD)?.incoming().collect();
        Ok(held.map(drop)?)
    }

    fn listen(&self, port: u16) -> io::Result<TcpListener> {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.set_tcp_nodelay(true)?;
        socket.bind(&SocketAddr::from((self.address, port)).into())?;
        socket.listen(BACKLOG)?;
        Ok(socket.into())
    }
}

fn echo(mut stream: TcpStream) -> io::Result<()> {
    let mut buffer = [0; 4096];
    while let length @ 1.. = stream.read(&mut buffer)? {
        stream.write_all(&buffer[..length])?;
    }
    Ok(())
}

fn source(mut stream: TcpStream) -> io::Result<()> {
    let pattern = pattern();
    loop {
        stream.write_all(&pattern)?;
    }
}
