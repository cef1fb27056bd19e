//! phone ~ enb --[access]-- gateway --[network]-- internet

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use etherparse::{PacketBuilder, SlicedPacket, TransportSlice};
use holdline_lab::{Lab, PATIENCE, wait_for};
use holdline_userplane::{Bearer, Config, Error, HookChoice, Need, Session, Status, UserPlane};
use nix::sys::socket::{setsockopt, sockopt};
use tokio::runtime::Runtime;
use tokio::sync::mpsc::Receiver;

pub const GATEWAY: Ipv4Addr = Ipv4Addr::new(10, 1, 0, 1);
pub const ENODEB: Ipv4Addr = Ipv4Addr::new(10, 1, 0, 2);
pub const SERVER: Ipv4Addr = Ipv4Addr::new(10, 2, 0, 2);
pub const PHONE: Ipv4Addr = Ipv4Addr::new(10, 45, 0, 7);
pub const OWNER: u64 = 5;
pub const BEARER: Bearer = Bearer {
    teid: 0x0102_0304,
    address: PHONE,
    enodeb: Some((ENODEB, 0xa1)),
    uplink_kbps: 0,
    downlink_kbps: 0,
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Path {
    Host,
    Nat,
    Tcx,
    Xdp,
}

pub struct Daemon {
    pub plane: UserPlane,
    needs: Receiver<Need>,
    runtime: Runtime,
}

pub struct Site {
    pub daemon: Option<Daemon>,
    pub config: Config,
    pub lab: Lab,
}

impl Site {
    pub fn wired(path: Path) -> Self {
        let lab = Lab::new().unwrap();
        lab.add_network("access").unwrap();
        lab.add_network("network").unwrap();
        lab.add_host("gateway", "gateway", &[("access", 1), ("network", 1)]).unwrap();
        lab.add_host("enb", "enb", &[("access", 2)]).unwrap();
        lab.add_host("internet", "internet", &[("network", 2)]).unwrap();
        lab.add_host("phone", "phone", &[]).unwrap();
        lab.forward("gateway").unwrap();
        lab.sysctl("gateway", "net.ipv4.conf.all.rp_filter", "1").unwrap();
        if path != Path::Nat {
            lab.route_via("internet", "network", 1).unwrap();
        }
        let mut config = Config::new(GATEWAY, "access", "10.45.0.0/16".parse().unwrap());
        (config.max_bearers, config.nat) = (16, path == Path::Nat);
        config.network = matches!(path, Path::Tcx | Path::Xdp).then(|| "network".into());
        if path == Path::Xdp {
            config.hook = HookChoice::Xdp;
            ["access", "network"].iter().for_each(|side| lab.prepare_for_xdp("gateway", side).unwrap());
        }
        assert_eq!(config.validate(), []);
        Self { daemon: None, config, lab }
    }

    pub fn new(path: Path) -> Self {
        let mut site = Self::wired(path);
        site.start().unwrap();
        site.set(1, BEARER);
        site
    }

    /// Runs async work on the gateway. Tasks that it starts stay there.
    pub fn on_gateway<T: Send>(&self, work: impl Future<Output = T> + Send) -> (T, Runtime) {
        let run = || {
            let runtime =
                tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
            (runtime.block_on(work), runtime)
        };
        self.lab.enter("gateway", run).unwrap()
    }

    pub fn start(&mut self) -> Result<(), Error> {
        self.daemon = None;
        let (started, runtime) =
            self.on_gateway(UserPlane::start(&self.lab.run_dir("gateway"), self.config.clone()));
        self.daemon = Some(started.map(|(plane, needs)| Daemon { plane, needs, runtime })?);
        Ok(())
    }

    pub fn plane(&self) -> &UserPlane {
        &self.daemon.as_ref().unwrap().plane
    }

    pub fn set(&self, version: u64, bearer: Bearer) {
        self.plane().update(&Session { owner: OWNER, version, bearers: vec![bearer] });
    }

    pub fn next_need(&mut self) -> Need {
        let Daemon { needs, runtime, .. } = self.daemon.as_mut().unwrap();
        runtime.block_on(async { tokio::time::timeout(PATIENCE, needs.recv()).await }).unwrap().unwrap()
    }

    pub fn count(&self, name: &str) -> u64 {
        let Status { counters, .. } = self.plane().status();
        *counters.values().find_map(|group| group.get(name)).unwrap()
    }

    pub fn wait_for_count(&self, name: &str, count: u64) {
        let reached = wait_for(name, || self.count(name) >= count);
        assert!(
            reached.is_ok() && self.count(name) == count,
            "{name} is not {count}: {:?}",
            self.plane().status()
        );
    }

    pub fn udp(&self, host: &str, address: impl Into<SocketAddr>) -> UdpSocket {
        let address = address.into();
        let socket = self.lab.enter(host, || UdpSocket::bind(address)).unwrap().unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        setsockopt(&socket, sockopt::RcvBufForce, &(16 << 20)).unwrap();
        socket
    }

    /// The eNodeB's GTP-U socket and a server's socket, each pointed at the gateway, with every neighbour known.
    pub fn ends(&self) -> (UdpSocket, UdpSocket) {
        let (enodeb, server) = (self.udp("enb", (ENODEB, 2152)), self.udp("internet", (SERVER, 7)));
        enodeb.connect((GATEWAY, 2152)).unwrap();
        server.connect((PHONE, 9)).unwrap();
        enodeb.send(&g_pdu(0x30, BEARER.teid, &[], &from_phone(PHONE, b"hello"))).unwrap();
        assert_eq!(receive(&server), b"hello");
        server.send(b"welcome").unwrap();
        assert_eq!(unwrapped(&receive(&enodeb)).1, b"welcome");
        (enodeb, server)
    }
}

pub fn receive(socket: &UdpSocket) -> Vec<u8> {
    let mut buffer = vec![0; 1 << 16];
    let length = socket.recv(&mut buffer).unwrap();
    buffer[..length].to_vec()
}

pub fn from_phone(source: Ipv4Addr, text: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    PacketBuilder::ipv4(source.octets(), SERVER.octets(), 64).udp(9, 7).write(&mut packet, text).unwrap();
    packet
}

pub fn g_pdu(flags: u8, teid: u32, options: &[u8], packet: &[u8]) -> Vec<u8> {
    let length = (options.len() + packet.len()) as u16;
    [&[flags, 255][..], &length.to_be_bytes(), &teid.to_be_bytes(), options, packet].concat()
}

/// The TEID of a G-PDU and the text of the UDP datagram in it, having checked lengths, hops and checksums.
pub fn unwrapped(message: &[u8]) -> (u32, Vec<u8>) {
    assert_eq!(message[..4], [0x30, 255, ((message.len() - 8) >> 8) as u8, (message.len() - 8) as u8]);
    let packet = SlicedPacket::from_ip(&message[8..]).unwrap();
    let ip = packet.net.as_ref().unwrap().ipv4_ref().unwrap().header().to_header();
    let Some(TransportSlice::Udp(udp)) = packet.transport else { panic!("{packet:?}") };
    assert_eq!((ip.header_checksum, ip.time_to_live), (ip.calc_header_checksum(), 63));
    assert_eq!(udp.checksum(), udp.to_header().calc_checksum_ipv4(&ip, udp.payload()).unwrap());
    (u32::from_be_bytes(message[4..8].try_into().unwrap()), udp.payload().to_vec())
}
