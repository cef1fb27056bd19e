//! The heartbeats of a pool member.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering::Relaxed;

use holdline_node::Secret;
use holdline_router::Key;
use holdline_router::heartbeat::{KEY_LABEL, Signs};
use holdline_router::wire::Mac;
use nix::ifaddrs::{InterfaceAddress, getifaddrs};

use crate::{Heart, Plan, socket};

/// What a member says of itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// It takes packets.
    Ready,
    /// It takes only those that no ready candidate can.
    Overloaded,
    /// It takes none.
    Unavailable,
}

/// Why heartbeats could not start.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message is the documentation")]
pub enum StartError {
    #[error("{0} cannot name a pool member; give the address and port that the gateway's pool lists")]
    NoPort(SocketAddr),
    #[error("no Ethernet interface has the address {0}; give this host's own address on the back segment")]
    NoInterface(IpAddr),
    #[error("the member {0} cannot reach the gateway {1}; name both in the same IP family")]
    Family(SocketAddr, SocketAddr),
    #[error("cannot start heartbeats: {0}")]
    Io(#[from] io::Error),
}

/// Keeps one process in its pools. Dropping it tells the gateways at once that the member is unavailable.
#[derive(Debug)]
pub struct Presence(Heart);

impl Presence {
    /// Starts to beat for `member`, as [`Condition::Unavailable`], in the calling thread's network namespace.
    ///
    /// Each of `gateways` is a gateway's own address on the back segment, with its heartbeat port.
    pub fn start(member: SocketAddr, gateways: &[SocketAddr], secret: &Secret) -> Result<Self, StartError> {
        if member.port() == 0 {
            return Err(StartError::NoPort(member));
        }
        if let Some(&gateway) = gateways.iter().find(|gateway| gateway.is_ipv4() != member.is_ipv4()) {
            return Err(StartError::Family(member, gateway));
        }
        let (interface, mac) = find_interface(member.ip())?;
        let open = |&gateway| Ok((gateway, socket::to_gateway(&interface, member.ip())?));
        let plan = Plan {
            gateways: gateways.iter().map(open).collect::<io::Result<_>>()?,
            key: Key::new(&secret.derive(KEY_LABEL)),
            mac,
            port: member.port(),
            first_signs: Signs::UNAVAILABLE,
            last_signs: Signs::UNAVAILABLE,
        };
        Ok(Self(Heart::start(plan, |_| <_>::default(), |_| {})?))
    }

    /// Tells the gateways of a change without waiting for the next beat. With no change it costs one atomic swap.
    pub fn set(&self, condition: Condition) {
        self.0.say(match condition {
            Condition::Ready => Signs::empty(),
            Condition::Overloaded => Signs::OVERLOADED,
            Condition::Unavailable => Signs::UNAVAILABLE,
        });
    }

    /// Each gateway, and whether it answers. One that does not list this member, or has another secret, is silent.
    pub fn gateways(&self) -> impl Iterator<Item = (IpAddr, bool)> {
        self.0.vitals.contacts.iter().map(|contact| (contact.address, contact.answering.load(Relaxed)))
    }
}

fn find_interface(address: IpAddr) -> Result<(String, Mac), StartError> {
    let all: Vec<_> = getifaddrs().map_err(io::Error::from)?.collect();
    let ip_of = |entry: &InterfaceAddress| {
        let stored = entry.address?;
        let v4 = stored.as_sockaddr_in().map(|v4| IpAddr::V4(v4.ip()));
        v4.or_else(|| stored.as_sockaddr_in6().map(|v6| IpAddr::V6(v6.ip())))
    };
    let find = || {
        // An IPv4 address may have a label, such as `eth0:1`.
        let name =
            all.iter().find(|entry| ip_of(entry) == Some(address))?.interface_name.split(':').next()?;
        let mut same = all.iter().filter(|entry| entry.interface_name == name);
        let mac = Mac::new(same.find_map(|entry| entry.address?.as_link_addr()?.addr())?);
        mac.is_known().then(|| (name.to_owned(), mac))
    };
    find().ok_or(StartError::NoInterface(address))
}
