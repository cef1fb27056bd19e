//! Sends prepared frames as cheaply as a socket can.

use std::io;
use std::os::fd::AsRawFd;

use anyhow::Result;
use socket2::{Domain, Socket, Type};

const BATCH: usize = 64;

/// Frames of one length, and the socket for them.
pub struct Load {
    socket: Socket,
    to: libc::sockaddr_ll,
    bytes: Vec<u8>,
    pub count: usize,
}

impl Load {
    /// Must be called in the namespace of `interface`.
    pub fn new(interface: &str, frames: &[Vec<u8>]) -> Result<Self> {
        let to = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: (libc::ETH_P_IP as u16).to_be(),
            sll_ifindex: nix::net::if_::if_nametoindex(interface)?.cast_signed(),
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        Ok(Self { socket, to, bytes: frames.concat(), count: frames.len() })
    }

    pub fn send(&mut self) -> io::Result<()> {
        let length = self.bytes.len() / self.count;
        // SAFETY: all zeros are valid for both types.
        let (mut parts, mut messages): ([libc::iovec; BATCH], [libc::mmsghdr; BATCH]) =
            unsafe { std::mem::zeroed() };
        for batch in self.bytes.chunks_mut(BATCH * length) {
            let count = batch.len() / length;
            for ((frame, part), message) in batch.chunks_mut(length).zip(&mut parts).zip(&mut messages) {
                *part = libc::iovec { iov_base: frame.as_mut_ptr().cast(), iov_len: length };
                let header = &mut message.msg_hdr;
                (header.msg_iov, header.msg_iovlen) = (part, 1);
                (header.msg_name, header.msg_namelen) =
                    ((&raw mut self.to).cast(), size_of_val(&self.to) as u32);
            }
            // SAFETY: the first `count` messages point to frames and to an address that outlive the call.
            if unsafe { libc::sendmmsg(self.socket.as_raw_fd(), messages.as_mut_ptr(), count as u32, 0) } < 0
            {
                return Err(io::Error::last_os_error());
            }
        }
        Ok(())
    }
}
