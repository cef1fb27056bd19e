//! The daemon's ways to the programs and to eNodeBs.

use std::io::{self, Read};
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};

use etherparse::PacketBuilder;
use holdline_datapath::{Error, Interface};
use holdline_router::tunnel::gtp;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, SockAddr, SockAddrStorage, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

const RECEIVE_BUFFER_BYTES: usize = 8 << 20;

pub struct Sockets {
    address: Ipv4Addr,
    /// Gets what the device's program passes.
    from_kernel: AsyncFd<Socket>,
    /// Sends into the device.
    to_kernel: Socket,
    /// Gets only what the host has put together from fragments.
    udp: tokio::net::UdpSocket,
}

/// A packet socket on an interface. With protocol 0 it receives nothing.
fn packet_socket(interface: &Interface, protocol: u16) -> io::Result<Socket> {
    let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
    let mut storage = SockAddrStorage::zeroed();
    // SAFETY: `sockaddr_ll` is one of this platform's address types, and the length given is its own.
    let address = unsafe {
        let link = storage.view_as::<libc::sockaddr_ll>();
        (link.sll_family, link.sll_protocol) = (libc::AF_PACKET as u16, protocol.to_be());
        link.sll_ifindex = interface.index.cast_signed();
        SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as libc::socklen_t)
    };
    socket.bind(&address)?;
    setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER_BYTES)?;
    Ok(socket)
}

/// Bound to `access`, so that a phone cannot reach it through its own tunnel. A standby lacks the address.
pub fn udp_socket(address: Ipv4Addr, access: &Interface) -> Result<tokio::net::UdpSocket, Error> {
    let open = || {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), None)?;
        socket.set_freebind_v4(true)?;
        socket.bind_device(Some(access.name.as_bytes()))?;
        socket.bind(&SocketAddrV4::new(address, gtp::PORT).into())?;
        tokio::net::UdpSocket::from_std(socket.into())
    };
    let remedy = "stop the program that has the port (see `ss -ulpn`), or give it an address of its own";
    open().map_err(|error| Error::kernel(format!("listen on {address}:{}", gtp::PORT), error, remedy))
}

impl Sockets {
    pub fn open(
        address: Ipv4Addr,
        udp: tokio::net::UdpSocket,
        [device, peer]: &[Interface; 2],
    ) -> Result<Self, Error> {
        let open = || {
            let from_kernel = packet_socket(peer, libc::ETH_P_IP as u16)?;
            // SAFETY: the socket owns its descriptor, and never closes or replaces it.
            let from_kernel = unsafe { AsyncFd::register(from_kernel) }?;
            io::Result::Ok(Self { address, from_kernel, to_kernel: packet_socket(device, 0)?, udp })
        };
        open().map_err(|error| Error::kernel("open a packet socket", error, "run holdline as root"))
    }

    pub async fn next_frame(&self, buffer: &mut [u8]) -> io::Result<usize> {
        self.from_kernel.async_io(Interest::READABLE, |mut socket| socket.read(buffer)).await
    }

    /// A failure here, and in the other sends, loses one packet, as a network may.
    pub fn release(&self, frame: &[u8]) {
        let _ = self.to_kernel.send(frame);
    }

    pub fn send(&self, to: Ipv4Addr, message: &[u8]) {
        let _ = socket2::SockRef::from(&self.udp).send_to(message, &SocketAddrV4::new(to, gtp::PORT).into());
    }

    /// Hands the next reassembled datagram to the programs, as one frame.
    pub async fn relay_reassembled(&self, buffer: &mut [u8]) -> io::Result<()> {
        let (length, SocketAddr::V4(from)) = self.udp.recv_from(buffer).await? else { return Ok(()) };
        let headers = PacketBuilder::ethernet2([0; 6], [0; 6])
            .ipv4(from.ip().octets(), self.address.octets(), 64)
            .udp(from.port(), gtp::PORT);
        let mut frame = Vec::new();
        if headers.write(&mut frame, &buffer[..length]).is_ok() {
            self.release(&frame);
        }
        Ok(())
    }
}
