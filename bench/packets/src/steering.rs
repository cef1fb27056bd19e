//! A pool whose keys have routes.

use anyhow::Result;
use holdline_bench_reroute::listen;
use holdline_bench_reroute::rig::{self, FRONT, Rig};
use holdline_router::Reason;
use holdline_router::heartbeat::Signs;
use holdline_router::steer::{Protocol, Spread, Subject};
use holdline_router::wire::NO_VLAN;

use crate::{Costs, Load, time};

/// Above every key that has a route.
const UNROUTED: u64 = 1 << 32;

pub struct Routes(Rig);

impl Routes {
    pub fn write(count: u32) -> Result<Self> {
        let rig = Rig::new()?;
        for key in 0..count {
            rig.route(Subject::of_number(key.into()), &[rig::member(false, 0), rig::member(false, 1)])?;
        }
        Ok(Self(rig))
    }

    fn pool(&mut self, protocol: Protocol, spread: Spread, count: u8) -> Result<()> {
        self.0
            .pool(protocol, spread, &(0..count).map(|index| rig::member(false, index)).collect::<Vec<_>>())
            .map(drop)
    }

    fn send(&mut self, order: &[u32], reason: Reason, frame: impl Fn(u32) -> Result<Vec<u8>>) -> Result<f64> {
        time(
            &mut self.0.object,
            "xdp_front",
            || self.0.maps.counters.get(reason),
            order.iter().map(|&key| frame(key)),
        )
    }
}

impl Load for Routes {
    fn run(&mut self, order: &[u32]) -> Result<Costs> {
        let (from, pool) = (rig::sender(false, 9), (FRONT, listen(false)));
        let datagram =
            |to, base: u64| move |key| rig::udp(from, to, NO_VLAN, &rig::datagram(base + u64::from(key), 0));
        let elsewhere = (FRONT, rig::member(false, 0).1);
        let mut costs =
            vec![("Not ours, passed on", self.send(order, Reason::NotOurs, datagram(elsewhere, 0))?)];
        self.pool(Protocol::Sctp, Spread::First, 2)?;
        let association = |key| rig::sctp(rig::sender(false, key as u16), pool);
        costs.push(("SCTP to a pair", self.send(order, Reason::Steered, association)?));
        self.pool(Protocol::Datagram, Spread::Hash, 16)?;
        costs.push((
            "A datagram, hashed over 16",
            self.send(order, Reason::Steered, datagram(pool, UNROUTED))?,
        ));
        self.pool(Protocol::Datagram, Spread::Hash, 3)?;
        costs.push((
            "A datagram, hashed over 3",
            self.send(order, Reason::Steered, datagram(pool, UNROUTED))?,
        ));
        costs.push(("A datagram to its primary", self.send(order, Reason::Steered, datagram(pool, 0))?));
        self.0.beat(rig::member(false, 0), Signs::UNAVAILABLE)?;
        costs.push(("A datagram to its backup", self.send(order, Reason::Rerouted, datagram(pool, 0))?));
        Ok(costs)
    }
}
