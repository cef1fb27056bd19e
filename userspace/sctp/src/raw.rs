//! The raw IP socket, and what keeps the kernel and other processes off our port.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt, sockopt,
};
use socket2::{Domain, Protocol, SockFilter, Socket, Type};

use crate::config::ConfigError;
use crate::types::Packet;

const BUFFER_BYTES: usize = 4 << 20;

/// Why a port could not be opened.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message is the documentation")]
pub enum BindError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error("SCTP needs a raw socket: run as root, or grant CAP_NET_RAW")]
    Permission,
    #[error("{0} is in use, by SCTP or by TCP, whose port of the same number serves as a lock")]
    InUse(SocketAddr),
    #[error("{0} is not an address of this host: add it with `ip address add {0} dev lo`")]
    NotLocal(IpAddr),
    #[error("cannot open SCTP on {0}: {1}")]
    Io(SocketAddr, io::Error),
}

/// A non-blocking raw socket that receives the SCTP packets for one port.
pub struct RawSocket {
    socket: Socket,
    local: SocketAddr,
    buffer: Box<[u8]>,
    _port_lock: Socket,
    _kernel_muzzle: Option<Socket>,
}

fn instruction(code: u32, jump_true: u8, jump_false: u8, operand: u32) -> SockFilter {
    SockFilter::new(code as u16, jump_true, jump_false, operand)
}

fn port_filter(local: SocketAddr) -> [SockFilter; 5] {
    use libc::{BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JEQ, BPF_JMP, BPF_LD, BPF_LDX, BPF_MSH, BPF_RET};
    // An IPv4 raw socket sees the IP header, and an IPv6 one does not.
    let header_length = if local.is_ipv4() { BPF_B | BPF_MSH } else { BPF_IMM };
    [
        instruction(BPF_LDX | header_length, 0, 0, 0),
        instruction(BPF_LD | BPF_H | BPF_IND, 0, 0, 2),
        instruction(BPF_JMP | BPF_JEQ, 0, 1, local.port().into()),
        instruction(BPF_RET, 0, 0, u32::MAX),
        instruction(BPF_RET, 0, 0, 0),
    ]
}

fn bound(local: SocketAddr, kind: Type, protocol: Protocol) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(local), kind, Some(protocol))?;
    if local.is_ipv6() && kind != Type::RAW {
        socket.set_only_v6(true)?;
    }
    socket.bind(&local.into())?;
    Ok(socket)
}

/// A kernel with SCTP gets our packets too, and would answer them with ABORT. It hands them to a listener on
/// the port instead, whose filter drops them all.
fn muzzle_kernel(local: SocketAddr) -> io::Result<Option<Socket>> {
    let socket = match bound(local, Type::STREAM, Protocol::SCTP) {
        Err(error) if matches!(error.raw_os_error(), Some(libc::EPROTONOSUPPORT | libc::ESOCKTNOSUPPORT)) => {
            return Ok(None);
        }
        other => other?,
    };
    socket.attach_filter(&[instruction(libc::BPF_RET, 0, 0, 0)])?;
    socket.listen(1)?;
    Ok(Some(socket))
}

impl RawSocket {
    /// Opens `local`. Port 0 picks a free port.
    pub fn bind(local: SocketAddr) -> Result<Self, BindError> {
        Self::open(local).map_err(|error| match error.kind() {
            io::ErrorKind::PermissionDenied => BindError::Permission,
            io::ErrorKind::AddrInUse => BindError::InUse(local),
            io::ErrorKind::AddrNotAvailable => BindError::NotLocal(local.ip()),
            _ => BindError::Io(local, error),
        })
    }

    fn open(local: SocketAddr) -> io::Result<Self> {
        // Two processes on one port would abort each other's associations, and raw sockets have no ports.
        let port_lock = bound(local, Type::STREAM, Protocol::TCP)?;
        let local = port_lock.local_addr()?.as_socket().unwrap_or(local);
        let mut portless = local;
        portless.set_port(0);
        let socket = bound(portless, Type::RAW, Protocol::SCTP)?;
        socket.attach_filter(&port_filter(local))?;
        socket.set_nonblocking(true)?;
        if setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES).is_err() {
            socket.set_recv_buffer_size(BUFFER_BYTES)?;
        }
        if setsockopt(&socket, sockopt::SndBufForce, &BUFFER_BYTES).is_err() {
            socket.set_send_buffer_size(BUFFER_BYTES)?;
        }
        if local.is_ipv6() {
            setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
        }
        let buffer = vec![0; 1 << 16].into();
        Ok(Self { socket, local, buffer, _port_lock: port_lock, _kernel_muzzle: muzzle_kernel(local)? })
    }

    /// The address, with the port that was picked.
    pub fn local(&self) -> SocketAddr {
        self.local
    }

    /// Sets the firewall mark of the packets sent. Needs CAP_NET_ADMIN.
    pub fn set_mark(&self, mark: u32) -> io::Result<()> {
        self.socket.set_mark(mark)
    }

    /// The next packet, or `WouldBlock`.
    pub fn recv(&mut self) -> io::Result<Packet> {
        let mut control = nix::cmsg_space!(libc::in6_pktinfo);
        let mut parts = [IoSliceMut::new(&mut self.buffer)];
        let received = recvmsg::<SockaddrStorage>(
            self.socket.as_raw_fd(),
            &mut parts,
            Some(&mut control),
            MsgFlags::empty(),
        )?;
        let from = received.address.and_then(|address| address.as_sockaddr_in6().map(|v6| v6.ip()));
        let to = received.cmsgs()?.find_map(|message| match message {
            ControlMessageOwned::Ipv6PacketInfo(info) => Some(Ipv6Addr::from(info.ipi6_addr.s6_addr)),
            _ => None,
        });
        let length = received.bytes;
        let bytes = &self.buffer[..length];
        match from.zip(to) {
            Some((from, to)) => Ok(Packet { from: from.into(), to: to.into(), bytes: bytes.to_vec() }),
            None => strip_ipv4_header(bytes).ok_or_else(|| io::ErrorKind::InvalidData.into()),
        }
    }

    /// Sends without waiting. A failure is a lost packet, which SCTP repairs.
    pub fn send(&self, packet: &Packet) {
        let to = SockaddrStorage::from(SocketAddr::new(packet.to, 0));
        let (v4, v6);
        let source = match packet.from {
            IpAddr::V4(from) => {
                let from = libc::in_addr { s_addr: u32::from_ne_bytes(from.octets()) };
                v4 = libc::in_pktinfo { ipi_ifindex: 0, ipi_spec_dst: from, ipi_addr: from };
                ControlMessage::Ipv4PacketInfo(&v4)
            }
            IpAddr::V6(from) => {
                v6 = libc::in6_pktinfo {
                    ipi6_ifindex: 0,
                    ipi6_addr: libc::in6_addr { s6_addr: from.octets() },
                };
                ControlMessage::Ipv6PacketInfo(&v6)
            }
        };
        let parts = [IoSlice::new(&packet.bytes)];
        if let Err(error) = sendmsg(self.socket.as_raw_fd(), &parts, &[source], MsgFlags::empty(), Some(&to))
        {
            tracing::debug!(to = %packet.to, %error, "cannot send an SCTP packet");
        }
    }
}

pub(crate) fn strip_ipv4_header(bytes: &[u8]) -> Option<Packet> {
    let address = |at: usize| Some(IpAddr::from(*bytes.get(at..)?.first_chunk::<4>()?));
    let header_bytes = usize::from(bytes.first()? & 0x0f) * 4;
    Some(Packet { from: address(12)?, to: address(16)?, bytes: bytes.get(header_bytes..)?.to_vec() })
}

impl AsRawFd for RawSocket {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

impl AsFd for RawSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
