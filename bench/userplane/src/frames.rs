//! The packets of numbered bearers, and the addresses that they need.

use std::net::Ipv4Addr;

use anyhow::Result;
use etherparse::PacketBuilder;

/// The link address of both of the gateway's interfaces.
pub const GATEWAY_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
/// Our end of every tunnel.
pub const GATEWAY: [u8; 4] = [10, 1, 0, 1];
/// The other end.
pub const ENODEB: [u8; 4] = [10, 1, 0, 2];
/// The gateway's interfaces, and the numbers of their networks.
pub const SIDES: [(&str, u8); 2] = [("access", 1), ("network", 2)];

pub(crate) const NOBODY_MAC: [u8; 6] = [2, 0, 0, 0, 0, 9];
const SERVER: [u8; 4] = [10, 2, 0, 2];
/// A phone's packets have 64 bytes.
const TEXT: [u8; 36] = [7; 36];

/// Which way a packet goes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Direction {
    /// From a phone.
    Uplink,
    /// To a phone.
    Downlink,
}

impl Direction {
    /// The interface that packets come in by, and the one that they leave by.
    pub(crate) fn interfaces(self) -> [&'static str; 2] {
        if self == Self::Uplink { ["access", "network"] } else { ["network", "access"] }
    }
}

/// The `ip` commands that give one of [`SIDES`] its address and its neighbour.
pub fn addressing(side: &str, number: u8) -> String {
    format!(
        "address add 10.{number}.0.1/24 dev {side}\nneighbour add 10.{number}.0.2 lladdr 02:00:00:00:00:09 dev {side}"
    )
}

/// The address of a bearer's phone.
pub fn phone(bearer: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(Ipv4Addr::new(10, 32, 0, 2).to_bits() + bearer)
}

/// Our TEID for a bearer.
pub fn teid(bearer: u32) -> u32 {
    (bearer + 1).wrapping_mul(0x9e37_79b9)
}

pub(crate) fn plain(mac: [u8; 6], direction: Direction, bearer: u32) -> Result<Vec<u8>> {
    let (phone, mut frame) = (phone(bearer).octets(), Vec::new());
    let (from, to) = if direction == Direction::Uplink { (phone, SERVER) } else { (SERVER, phone) };
    PacketBuilder::ethernet2(NOBODY_MAC, mac).ipv4(from, to, 64).udp(9, 7).write(&mut frame, &TEXT)?;
    Ok(frame)
}

/// A frame as the user plane gets it, which is in GTP-U on the uplink.
pub fn tunnelled(direction: Direction, bearer: u32) -> Result<Vec<u8>> {
    if direction == Direction::Downlink {
        return plain(GATEWAY_MAC, direction, bearer);
    }
    let (mut message, mut frame) = ([[0x30, 255, 0, 64], teid(bearer).to_be_bytes()].concat(), Vec::new());
    PacketBuilder::ipv4(phone(bearer).octets(), SERVER, 64).udp(9, 7).write(&mut message, &TEXT)?;
    PacketBuilder::ethernet2(NOBODY_MAC, GATEWAY_MAC)
        .ipv4(ENODEB, GATEWAY, 64)
        .udp(2152, 2152)
        .write(&mut frame, &message)?;
    Ok(frame)
}
