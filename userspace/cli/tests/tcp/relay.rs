//! A meddling wire between one host and its bridge, for what this kernel has no qdisc or device for.

use std::io::Read;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use etherparse::{PacketHeaders, TcpHeader, TransportHeader};
use holdline_lab::{Lab, SWITCH};
use socket2::{Domain, Protocol, SockAddr, SockAddrStorage, Socket, Type};

/// Turns one frame into the frames to send in its place. It is also called with none when the wire is quiet.
pub type Meddler = Box<dyn FnMut(Option<Vec<u8>>) -> Vec<Vec<u8>> + Send>;

pub fn faithful() -> Meddler {
    Box::new(|frame| frame.into_iter().collect())
}

/// Keeps a copy of each TCP header that passes.
pub fn recorder() -> (Meddler, Arc<Mutex<Vec<TcpHeader>>>) {
    let headers = Arc::<Mutex<Vec<_>>>::default();
    let kept = headers.clone();
    let record = move |frame: Option<Vec<u8>>| {
        kept.lock().unwrap().extend(frame.as_deref().and_then(tcp_header));
        frame.into_iter().collect()
    };
    (Box::new(record), headers)
}

pub fn tcp_header(frame: &[u8]) -> Option<TcpHeader> {
    match PacketHeaders::from_ethernet_slice(frame).ok()?.transport? {
        TransportHeader::Tcp(header) => Some(header),
        _ => None,
    }
}

/// A socket that sends and receives whole frames on an interface.
pub fn packet_socket(lab: &Lab, host: &str, interface: &str) -> Socket {
    let open = || {
        let every_protocol = (libc::ETH_P_ALL as u16).to_be();
        let socket =
            Socket::new(Domain::PACKET, Type::RAW, Some(Protocol::from(i32::from(every_protocol)))).unwrap();
        let mut storage = SockAddrStorage::zeroed();
        // SAFETY: `sockaddr_ll` is one of the types that the storage is for, and zeros are a valid one.
        let link = unsafe { storage.view_as::<libc::sockaddr_ll>() };
        (link.sll_family, link.sll_protocol) = (libc::AF_PACKET as u16, every_protocol);
        link.sll_ifindex = nix::net::if_::if_nametoindex(interface).unwrap().cast_signed();
        // SAFETY: the storage holds a whole `sockaddr_ll`.
        socket.bind(&unsafe { SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as u32) }).unwrap();
        // Until it was bound, it took frames from every interface.
        socket.set_nonblocking(true).unwrap();
        while (&socket).read(&mut [0]).is_ok() {}
        socket.set_nonblocking(false).unwrap();
        socket
    };
    lab.enter(host, open).unwrap()
}

/// Runs until it is dropped.
pub struct Relay(Arc<AtomicBool>);

impl Relay {
    pub fn insert(lab: &Lab, host: &str, network: &str, to_host: Meddler, from_host: Meddler) -> Self {
        let port = lab.port(host, network).unwrap();
        let wiring = format!(
            "link add name relay-in up type veth peer name relay-out\nlink set relay-out master {network} up\nlink set {port} nomaster"
        );
        lab.ip(SWITCH, &wiring).unwrap();
        // Whole checksums and no merged frames, as on a wire.
        lab.run(SWITCH, ["ethtool", "-K", "relay-out", "tx", "off"]).unwrap();
        lab.run(SWITCH, ["ethtool", "-K", &port, "gro", "off"]).unwrap();
        lab.run(host, ["ethtool", "-K", network, "tx", "off"]).unwrap();

        let stop = Arc::<AtomicBool>::default();
        let [near, far] =
            [&port, "relay-in"].map(|interface| Arc::new(packet_socket(lab, SWITCH, interface)));
        for (from, to, mut meddle) in [(far.clone(), near.clone(), to_host), (near, far, from_host)] {
            let stop = stop.clone();
            from.set_read_timeout(Some(Duration::from_millis(2))).unwrap();
            thread::spawn(move || {
                let mut buffer = [0; 2048];
                while !stop.load(SeqCst) {
                    let frame = (&*from).read(&mut buffer).ok().map(|length| buffer[..length].to_vec());
                    for frame in meddle(frame) {
                        // A full queue is a loss like any other.
                        let _ = to.send(&frame);
                    }
                }
            });
        }
        Self(stop)
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}
