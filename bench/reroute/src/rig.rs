//! The gateway's programs with one pool, attached to nothing and fed through the kernel's test-run call.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Result, ensure};
use etherparse::{IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder, PacketBuilderStep, VlanId};
use holdline_datapath::Object;
use holdline_datapath::gateway::{self, Maps};
use holdline_router::gateway::{Enrolment, Link, MAX_PEERS, Settings};
use holdline_router::heartbeat::{Beat, DEFAULT_PORT, Signs};
use holdline_router::steer::{Member, Pool, Protocol, Route, RouteKey, Spread, Subject};
use holdline_router::wire::{Mac, NO_VLAN};
use holdline_router::{Key, Reason};

/// The link address of the gateway's front.
pub const FRONT: [u8; 6] = [2, 0, 0, 0, 0xf, 1];
/// The link address of its back.
pub const BACK: [u8; 6] = [2, 0, 0, 0, 0xb, 1];

/// The session of every sender of heartbeats.
pub const SESSION: u64 = 77;
/// Stands in for every interface. A test run sends nothing.
const LOOPBACK: u32 = 1;

/// One end of a packet.
pub type End = ([u8; 6], SocketAddr);

/// The programs and their maps.
pub struct Rig {
    /// The programs.
    pub object: Object,
    /// Their maps.
    pub maps: Maps,
    /// What the settings map holds.
    pub settings: Settings,
    beats: u64,
}

/// The link address and the own address of a pool's member.
pub fn member(ipv6: bool, index: u8) -> End {
    let ip: IpAddr = if ipv6 {
        [0xfd00, 2, 0, 0, 0, 0, 0, 10 + u16::from(index)].into()
    } else {
        [10, 2, 0, 10 + index].into()
    };
    ([2, 0, 0, 0, 1, index], (ip, 7600 + u16::from(index)).into())
}

/// Somebody who sends to a pool.
pub fn sender(ipv6: bool, port: u16) -> End {
    let ip: IpAddr = if ipv6 { [0xfd00, 1, 0, 0, 0, 0, 0, 2].into() } else { [10, 1, 0, 2].into() };
    ([2, 0, 0, 0, 2, 1], (ip, port).into())
}

fn headers(from: End, to: End, vlan: u16) -> Result<PacketBuilderStep<IpHeaders>> {
    let ip = match (from.1.ip(), to.1.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => IpHeaders::Ipv4(
            Ipv4Header::new(0, 64, IpNumber::UDP, from.octets(), to.octets())?,
            <_>::default(),
        ),
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            let header = Ipv6Header {
                hop_limit: 64,
                source: from.octets(),
                destination: to.octets(),
                ..<_>::default()
            };
            IpHeaders::Ipv6(header, <_>::default())
        }
        _ => anyhow::bail!("the two ends are of different families"),
    };
    let link = PacketBuilder::ethernet2(from.0, to.0);
    Ok(if vlan == NO_VLAN { link.ip(ip) } else { link.single_vlan(VlanId::try_new(vlan)?).ip(ip) })
}

/// A frame with a UDP datagram.
pub fn udp(from: End, to: End, vlan: u16, payload: &[u8]) -> Result<Vec<u8>> {
    let mut frame = Vec::new();
    headers(from, to, vlan)?.udp(from.1.port(), to.1.port()).write(&mut frame, payload)?;
    Ok(frame)
}

/// A frame with an SCTP packet, of which the gateway reads only the ports.
pub fn sctp(from: End, to: End) -> Result<Vec<u8>> {
    let packet = [&from.1.port().to_be_bytes()[..], &to.1.port().to_be_bytes(), &[0x5c; 96]].concat();
    let mut frame = Vec::new();
    headers(from, to, NO_VLAN)?.write(&mut frame, IpNumber::SCTP, &packet)?;
    Ok(frame)
}

/// A steered datagram of 100 bytes, of which the gateway reads only the first 16.
pub fn datagram(key: u64, role: u8) -> Vec<u8> {
    [&b"HLD\x01"[..], &[role, 0, 0, 1], &key.to_be_bytes(), &[0xd9; 84]].concat()
}

impl Rig {
    /// Its clock gains at most 2 ms with each beat, so a busy machine makes no member late.
    pub fn new() -> Result<Self> {
        Self::holding(100)
    }

    /// The same, with room for this many connections.
    pub fn holding(connections: u32) -> Result<Self> {
        let mut object = gateway::open(None, connections)?;
        gateway::fill_broadcast_maps(&mut object, LOOPBACK)?;
        let link = |mac| Link { mac: Mac::new(mac), ifindex: LOOPBACK, ..Link::default() };
        let settings = Settings {
            key: Key::new(&[9; 32]),
            front: link(FRONT),
            back: link(BACK),
            route_ifindex: LOOPBACK,
            heartbeat_ms: 1,
            suspect_ms: 100,
            evict_ms: 400,
            port: DEFAULT_PORT,
            ..Settings::default()
        };
        let maps = Maps::of(&object)?;
        maps.settings.set(&0, &settings)?;
        Ok(Self { object, maps, settings, beats: 0 })
    }

    /// Puts a pool of `members` at [`listen`](crate::listen), and has each beat.
    pub fn pool(&mut self, protocol: Protocol, spread: Spread, members: &[End]) -> Result<Pool> {
        let mut pool =
            Pool { protocol, spread, number: 1, count: members.len().try_into()?, ..Pool::default() };
        for ((slot, &end), peer) in pool.members.iter_mut().zip(members).zip(MAX_PEERS as u32..) {
            *slot = Member::new(end.1, peer);
            self.maps.enrolments.set(&end.1.into(), &Enrolment { session: SESSION, generation: 0, peer })?;
            self.beat(end, Signs::empty())?;
        }
        self.maps.pools.set(&crate::listen(members[0].1.is_ipv6()).into(), &pool)?;
        Ok(pool)
    }

    /// Gives a key of that pool a route.
    pub fn route(&self, subject: Subject, members: &[End]) -> Result<()> {
        let members: Vec<_> = members.iter().map(|member| member.1).collect();
        Ok(self.maps.routes.set(&RouteKey { pool: 1, subject }, &Route::new(&members))?)
    }

    /// Feeds in one heartbeat. It is an error if the gateway does not count it.
    pub fn beat(&mut self, from: End, signs: Signs) -> Result<()> {
        self.beats += 1;
        let (mac, port) = (Mac::new(from.0), from.1.port());
        let beat = Beat { session: SESSION, number: self.beats, mac, port, signs, ..Beat::default() };
        let to = (self.settings.back.mac.octets(), sender(from.1.is_ipv6(), DEFAULT_PORT).1);
        let frame = udp(from, to, self.settings.back.vlan, &beat.to_bytes(&self.settings.key))?;
        self.run("xdp_back", &frame, Reason::Heartbeat).map(drop)
    }

    /// Gives a program's verdict and the frame as it left it. It is an error unless it counts as `reason`.
    pub fn run(&mut self, program: &str, frame: &[u8], reason: Reason) -> Result<(i32, Vec<u8>)> {
        let before = self.maps.counters.get(reason);
        let (verdict, frame, _) = self.object.test_run(program, frame, 1)?;
        let is_counted = self.maps.counters.get(reason) == before + 1;
        ensure!(is_counted, "{program} did not count {reason:?}: {:?}", self.maps.counters.all());
        Ok((verdict, frame))
    }
}
