//! The socket on which a group talks.

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt};

use crate::group::{Group, Message};

const BUFFER_BYTES: usize = 4 << 20;
const MAX_BURST: usize = 256;

pub struct Peers {
    socket: UdpSocket,
    port: u16,
    key: [u8; 32],
}

impl Peers {
    pub fn bind(address: SocketAddr, key: [u8; 32]) -> io::Result<Self> {
        let socket = UdpSocket::bind(address)?;
        socket.set_nonblocking(true)?;
        // A smaller buffer only costs retries.
        let _ = setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES);
        match address {
            SocketAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4RecvErr, &true)?,
            SocketAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvErr, &true)?,
        }
        Ok(Self { socket, port: address.port(), key })
    }

    pub fn send(&self, to: IpAddr, message: &Message) {
        let datagram = message.seal(&self.key);
        // The first try may only report an earlier datagram's error. After that it counts as lost.
        let _ = self
            .socket
            .send_to(&datagram, (to, self.port))
            .or_else(|_| self.socket.send_to(&datagram, (to, self.port)));
    }

    pub fn receive(&self, group: &mut Group) {
        let mut buffer = [0; 2048];
        for (message, from) in std::iter::from_fn(|| {
            self.socket
                .recv_from(&mut buffer)
                .ok()
                .map(|(length, from)| (Message::open(&buffer[..length], &self.key), from))
        })
        .take(MAX_BURST)
        {
            message.into_iter().for_each(|message| group.on_message(from.ip(), message));
        }
    }

    /// Takes the ICMP errors that datagrams have caused.
    pub fn receive_errors(&self, group: &mut Group) {
        let mut control = [0; 256];
        let mut parts: [IoSliceMut<'_>; 0] = [];
        while let Ok(error) = recvmsg::<SockaddrStorage>(
            self.socket.as_raw_fd(),
            &mut parts,
            Some(&mut control),
            MsgFlags::MSG_ERRQUEUE,
        ) {
            let is_refusal = |control| match control {
                ControlMessageOwned::Ipv4RecvErr(cause, _) | ControlMessageOwned::Ipv6RecvErr(cause, _) => {
                    cause.ee_errno == libc::ECONNREFUSED as u32
                }
                _ => false,
            };
            let to = error.address.and_then(|to| {
                to.as_sockaddr_in().map(|v4| v4.ip().into()).or(to.as_sockaddr_in6().map(|v6| v6.ip().into()))
            });
            if let Some(to) = to.filter(|_| error.cmsgs().is_ok_and(|mut all| all.any(is_refusal))) {
                group.on_refused(to);
            }
        }
    }
}

impl AsFd for Peers {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
