//! The user plane's bearers. Its programs look routes up, so they run on a host that has some.

use std::net::Ipv4Addr;

use anyhow::Result;
use holdline_bench_userplane::frames::{self, Direction, ENODEB, GATEWAY, GATEWAY_MAC, phone, teid};
use holdline_datapath::Object;
use holdline_datapath::tunnel::{self, Maps};
use holdline_lab::Lab;
use holdline_router::tunnel::{Fate, Settings, Tunnel};
use holdline_router::wire::Mac;

use crate::{Costs, Load, time};

const HOST: &str = "gateway";
const ACCESS: u32 = 10;
const NETWORK: u32 = 11;
/// About 10 Gbit/s, which drops nothing and keeps the cost of policing in the figures.
const NS_PER_KIB: u64 = 800;

pub struct Bearers {
    object: Object,
    maps: Maps,
    lab: Lab,
}

impl Bearers {
    pub fn write(lab: Lab, count: u32) -> Result<Self> {
        lab.add_host(HOST, HOST, &[])?;
        lab.forward(HOST)?;
        lab.ip(HOST, &format!("link add access index {ACCESS} type veth peer network index {NETWORK}"))?;
        for (side, number) in frames::SIDES {
            lab.ip(HOST, &format!("link set {side} up\n{}", frames::addressing(side, number)))?;
        }
        let object = tunnel::open(None, count)?;
        let (maps, mac) = (Maps::of(&object)?, Mac::new(GATEWAY_MAC));
        let word = |address: Ipv4Addr| u32::from_ne_bytes(address.octets());
        let settings = Settings {
            access_mac: mac,
            network_mac: mac,
            access_ifindex: ACCESS,
            network_ifindex: NETWORK,
            address: word(GATEWAY.into()),
            mtu: 1464,
            ..Settings::default()
        };
        maps.settings.set(&0, &settings)?;
        for slot in 0..count {
            let tunnel = Tunnel {
                uplink_ns_per_kib: NS_PER_KIB,
                downlink_ns_per_kib: NS_PER_KIB,
                teid: teid(slot),
                address: word(phone(slot)),
                enodeb: word(ENODEB.into()),
                enodeb_teid: slot,
                slot,
                ..Tunnel::default()
            };
            maps.by_teid.set(&tunnel.teid, &tunnel)?;
            maps.by_address.set(&tunnel.address, &tunnel)?;
        }
        Ok(Self { object, maps, lab })
    }
}

impl Load for Bearers {
    fn run(&mut self, order: &[u32]) -> Result<Costs> {
        let paths = [
            ("GTP-U from a phone", "xdp_access", Direction::Uplink, Fate::UplinkDirect),
            ("GTP-U to a phone", "xdp_network", Direction::Downlink, Fate::DownlinkDirect),
        ];
        let measure = |(name, program, direction, fate)| {
            let frames = order.iter().map(|&bearer| frames::tunnelled(direction, bearer));
            Ok((name, time(&mut self.object, program, || self.maps.counters.get(fate), frames)?))
        };
        self.lab.enter(HOST, || paths.into_iter().map(measure).collect())?
    }
}
