//! A phone's radio and its eNodeB's end of the tunnel, for labs.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, UdpSocket};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;

use holdline_lab::Lab;
use holdline_node::RoleError;
use holdline_router::tunnel::gtp;
use nix::sys::socket::{setsockopt, sockopt};

use crate::Bearer;

const INTERFACE: &str = "radio";
const HEADER_BYTES: usize = 8;
const POLL_MS: i32 = 50;

/// Carries a lab host's packets through one bearer, until it is dropped.
pub struct Radio {
    is_over: Arc<AtomicBool>,
    relay: Option<JoinHandle<()>>,
}

fn open_tun() -> io::Result<File> {
    let tun = File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun")?;
    let mut request = [0_u8; size_of::<libc::ifreq>()];
    request[..INTERFACE.len()].copy_from_slice(INTERFACE.as_bytes());
    request[libc::IFNAMSIZ..][..2].copy_from_slice(&((libc::IFF_TUN | libc::IFF_NO_PI) as u16).to_ne_bytes());
    // SAFETY: `request` has the size of an `ifreq`, with the name and the flags in their places.
    match unsafe { libc::ioctl(tun.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) } {
        0 => Ok(tun),
        _ => Err(io::Error::last_os_error()),
    }
}

impl Radio {
    /// Gives the host `phone` the bearer's address and a default route. The host `enodeb` has the other end's
    /// address, and sends to `gateway`.
    pub fn start(
        lab: &Lab,
        [phone, enodeb]: [&str; 2],
        gateway: Ipv4Addr,
        bearer: &Bearer,
    ) -> Result<Self, RoleError> {
        let (own, downlink_teid) = bearer.enodeb.ok_or("the phone is idle")?;
        let socket = lab.enter(enodeb, || UdpSocket::bind((own, gtp::PORT)))??;
        socket.connect((gateway, gtp::PORT))?;
        socket.set_nonblocking(true)?;
        setsockopt(&socket, sockopt::RcvBufForce, &(16 << 20))?;
        let tun = lab.enter(phone, open_tun)??;
        lab.sysctl(phone, &format!("net.ipv6.conf.{INTERFACE}.disable_ipv6"), "1")?;
        let (address, dev) = (bearer.address, format!("dev {INTERFACE}"));
        lab.ip(
            phone,
            &format!(
                "address add {address} {dev}\nlink set {dev} txqueuelen 10000 up\nroute add default {dev}"
            ),
        )?;

        let (is_over, teids) = (Arc::new(AtomicBool::new(false)), [bearer.teid, downlink_teid]);
        let stop = is_over.clone();
        let relay = std::thread::spawn(move || {
            let mut buffer = vec![0; 1 << 16];
            while !stop.load(Relaxed) {
                relay(&tun, &socket, teids, &mut buffer);
            }
        });
        Ok(Self { is_over, relay: Some(relay) })
    }
}

/// Moves a packet each way, or waits a little for one. A failure loses that packet, as a radio may.
fn relay(mut tun: &File, socket: &UdpSocket, [uplink_teid, downlink_teid]: [u32; 2], buffer: &mut [u8]) {
    let up = tun.read(&mut buffer[HEADER_BYTES..]).inspect(|&length| {
        let [high, low] = (length as u16).to_be_bytes();
        buffer[..4].copy_from_slice(&[gtp::VERSION, gtp::G_PDU, high, low]);
        buffer[4..HEADER_BYTES].copy_from_slice(&uplink_teid.to_be_bytes());
        let _ = socket.send(&buffer[..HEADER_BYTES + length]);
    });
    let down = socket.recv(buffer).inspect(|&length| {
        if let [gtp::VERSION, gtp::G_PDU, high, low, a, b, c, d, ref packet @ ..] = buffer[..length]
            && u32::from_be_bytes([a, b, c, d]) == downlink_teid
            && usize::from(u16::from_be_bytes([high, low])) == packet.len()
        {
            let _ = tun.write(packet);
        }
    });
    if up.is_err() && down.is_err() {
        let mut both = [tun.as_raw_fd(), socket.as_raw_fd()].map(|fd| libc::pollfd {
            fd,
            events: libc::POLLIN,
            revents: 0,
        });
        // SAFETY: `both` holds two entries.
        unsafe { libc::poll(both.as_mut_ptr(), 2, POLL_MS) };
    }
}

impl Drop for Radio {
    fn drop(&mut self) {
        self.is_over.store(true, Relaxed);
        let _ = self.relay.take().map(JoinHandle::join);
    }
}
